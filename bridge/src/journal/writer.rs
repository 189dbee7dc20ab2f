//! The journal's thread: it gathers what arrives, and decides when to write.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};

use super::Dropped;
use super::health::{Cause, Monitor};
use super::ids::Ids;
use super::storage::Storage;
use super::store::{Confirmed, Job};
use crate::hub::{Changes, Device, Hub, JournalSink, Records};

/// Half of the second that a power cut may cost. The other half is the disk's.
const GATHER: Duration = Duration::from_millis(500);
/// This many changes are written at once, so that few are held in memory.
const GATHER_AT_MOST: usize = 16_384;
const PRUNE_EVERY: Duration = Duration::from_secs(60);
/// How many samples may wait for a stalled disk. Records may go twice as far, since they have no later copy.
const MAX_WAITING: usize = 500_000;

pub enum Message {
    Changes(Arc<Changes>),
    Checkpoint(Range<i64>),
    Records(Arc<Device>, Records, oneshot::Sender<()>),
    Confirm(Confirmed),
    Cleared(Arc<str>, Vec<Arc<str>>),
    /// Runs once all that came before it is written, except changes that are not sealed yet.
    Read(Box<dyn FnOnce(&mut Storage) + Send>),
    /// Writes everything, and then drops the sender.
    Flush(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

/// The hub's end of the queue.
pub struct Intake {
    pub messages: Sender<Message>,
    pub waiting: Arc<AtomicUsize>,
    pub monitor: Arc<Monitor>,
}

impl Intake {
    fn admit(&self, values: usize, events: usize, limit: usize) -> bool {
        let has_room = self.waiting.load(Relaxed) < limit;
        if has_room {
            self.waiting.fetch_add(1 + values + events, Relaxed);
        } else {
            let dropped =
                Dropped { unconfirmed_values: values as u64, unconfirmed_events: events as u64, ..Dropped::default() };
            self.monitor.count(Cause::TooSlow, dropped);
        }
        has_room
    }
}

impl JournalSink for Intake {
    fn store_changes(&self, changes: &Arc<Changes>) {
        // Descriptions always go through: without them, later values would be filed under an old unit.
        let describes = || changes.points.iter().any(|change| change.described);
        let limit = if self.waiting.load(Relaxed) >= MAX_WAITING && describes() { usize::MAX } else { MAX_WAITING };
        if self.admit(changes.points.len(), 0, limit) {
            let _ = self.messages.send(Message::Changes(changes.clone()));
        }
    }

    fn checkpoint(&self, numbers: Range<i64>) {
        let _ = self.messages.send(Message::Checkpoint(numbers));
    }

    fn store_records(&self, device: &Arc<Device>, records: Records, kept: oneshot::Sender<()>) {
        if self.admit(records.values.len(), records.events.len(), 2 * MAX_WAITING) {
            let _ = self.messages.send(Message::Records(device.clone(), records, kept));
        }
    }
}

pub struct Writer {
    hub: Arc<Hub>,
    storage: Storage,
    waiting: Arc<AtomicUsize>,
    monitor: Arc<Monitor>,
    recorded: watch::Sender<u64>,
    unsealed: Vec<Arc<Changes>>,
    unsealed_count: usize,
    seal_at: Option<Instant>,
    /// A seal is on its way through the queue.
    is_sealing: bool,
    jobs: Vec<Job>,
    /// Dropped once the jobs are written.
    kept: Vec<oneshot::Sender<()>>,
    commit_at: Option<Instant>,
    prune_at: Instant,
}

impl Writer {
    pub fn new(hub: Arc<Hub>, storage: Storage, intake: &Intake, recorded: watch::Sender<u64>) -> Self {
        let (waiting, monitor, prune_at) = (intake.waiting.clone(), intake.monitor.clone(), Instant::now());
        let (unsealed, unsealed_count, seal_at, is_sealing, jobs, kept, commit_at) = Default::default();
        Self {
            hub,
            storage,
            waiting,
            monitor,
            recorded,
            unsealed,
            unsealed_count,
            seal_at,
            is_sealing,
            jobs,
            kept,
            commit_at,
            prune_at,
        }
    }

    pub fn run(mut self, messages: &Receiver<Message>) {
        loop {
            let wake = [self.seal_at, self.commit_at, self.storage.retry_at]
                .into_iter()
                .flatten()
                .fold(self.prune_at, Instant::min);
            let first = match messages.recv_timeout(wake.saturating_duration_since(Instant::now())) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            // What has queued up shares one write, yet no flood puts the timers off.
            for message in first.into_iter().chain(messages.try_iter().take(256)) {
                if let Some(closed) = self.take(message) {
                    self.finish();
                    return drop(closed);
                }
            }
            self.do_what_is_due();
        }
    }

    /// Gives the sender of a [`Message::Close`].
    fn take(&mut self, message: Message) -> Option<oneshot::Sender<()>> {
        match message {
            Message::Changes(changes) => {
                self.waiting.fetch_sub(1 + changes.points.len(), Relaxed);
                self.unsealed_count += changes.points.len();
                self.unsealed.push(changes);
                self.seal_at.get_or_insert_with(|| Instant::now() + GATHER);
                if self.unsealed_count >= GATHER_AT_MOST {
                    self.seal();
                }
            }
            Message::Checkpoint(numbers) => {
                let batches = std::mem::take(&mut self.unsealed);
                (self.unsealed_count, self.seal_at, self.is_sealing) = (0, None, false);
                self.add(Job::Changes { ids: Ids::rows_before(numbers.end), batches }, Duration::ZERO);
            }
            Message::Records(device, records, kept) => {
                self.waiting.fetch_sub(1 + records.values.len() + records.events.len(), Relaxed);
                // A cursor that covers nothing new costs nothing if it is lost, so it waits for company and nobody waits for it.
                let wait = if records.is_empty() { GATHER } else { Duration::ZERO };
                self.kept.extend(wait.is_zero().then_some(kept));
                let ids = if records.is_empty() { 0..0 } else { self.storage.ids.next_rows() };
                self.add(Job::Records { ids, device, records }, wait);
            }
            Message::Confirm(confirmed) => self.add(Job::Confirm(confirmed), GATHER),
            Message::Cleared(device, points) => self.add(Job::Cleared(device, points), GATHER),
            Message::Read(read) => {
                self.commit();
                read(&mut self.storage);
            }
            Message::Flush(flushed) => {
                self.seal();
                self.kept.push(flushed);
            }
            Message::Close(closed) => return Some(closed),
        }
        None
    }

    fn add(&mut self, job: Job, wait: Duration) {
        let due = Instant::now() + wait;
        self.commit_at = Some(self.commit_at.map_or(due, |earlier| earlier.min(due)));
        self.jobs.push(job);
    }

    fn seal(&mut self) {
        if !std::mem::replace(&mut self.is_sealing, true) {
            self.hub.checkpoint(self.storage.ids.next_rows().end);
        }
    }

    fn do_what_is_due(&mut self) {
        let now = Instant::now();
        let is_due = |moment: Option<Instant>| moment.is_some_and(|moment| moment <= now);
        if is_due(self.seal_at) {
            // The seal comes back at once, and takes the other jobs along.
            self.seal();
        }
        if is_due(self.commit_at) {
            self.commit();
        }
        if is_due(self.storage.retry_at) {
            self.storage.retry();
            let is_back = self.storage.retry_at.is_none();
            self.recorded.send_modify(|generation| *generation += u64::from(is_back));
        }
        if is_due(Some(self.prune_at)) {
            self.prune_at = if self.storage.prune() { now } else { now + PRUNE_EVERY };
        }
        self.monitor.report(false);
    }

    fn commit(&mut self) {
        if self.commit_at.take().is_none() {
            return;
        }
        self.storage.commit(&self.jobs);
        for job in self.jobs.drain(..) {
            if let Job::Records { device, records, .. } = job
                && !records.is_empty()
            {
                device.publish_records(records);
                self.recorded.send_modify(|_| {});
            }
        }
        if !self.is_sealing {
            self.kept.clear();
        }
        if self.storage.is_full() {
            self.prune_at = Instant::now();
        }
    }

    fn finish(mut self) {
        let (ids, batches) = (self.storage.ids.next_rows(), std::mem::take(&mut self.unsealed));
        self.add(Job::Changes { ids, batches }, Duration::ZERO);
        self.commit();
        if self.storage.retry_at.is_some() {
            self.storage.retry();
        }
        self.monitor.report(true);
    }
}
