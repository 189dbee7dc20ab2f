//! The journal's thread: it batches messages, and decides when to commit.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};

use super::Dropped;
use super::health::{Cause, Monitor};
use super::ids::Ids;
use super::storage::Storage;
use super::store::{Ack, Job};
use crate::hub::{Changes, Device, Hub, JournalSink, Records};

/// A power cut may lose one second of changes: half for batching, and half for the write itself.
const BATCH_DELAY: Duration = Duration::from_millis(500);
/// This many changes are written at once, so that few are held in memory.
const MAX_BATCH: usize = 16_384;
const PRUNE_EVERY: Duration = Duration::from_secs(60);
/// With nothing else to write, the journal notes this often that the bridge runs. It costs one page.
const HEARTBEAT: Duration = Duration::from_secs(30);
/// How many samples may wait for a stalled disk. The limit for records is double: no later value replaces them.
const MAX_QUEUED: usize = 500_000;

pub type Read = Box<dyn FnOnce(&mut Storage) + Send>;

pub enum Message {
    Changes(Arc<Changes>),
    Checkpoint(Range<i64>),
    Records(Arc<Device>, Records, oneshot::Sender<()>),
    Ack(Ack),
    Cleared(Arc<str>, Vec<Arc<str>>),
    /// Runs after all earlier messages are written, except the changes since the last checkpoint.
    Read(Read),
    /// A read for a client, which waits until no other message does.
    ReadHistory(Read),
    /// Writes everything, and then drops the sender.
    Flush(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

/// The hub's end of the channel.
pub struct Sink {
    pub messages: Sender<Message>,
    pub monitor: Arc<Monitor>,
}

impl Sink {
    fn admit(&self, values: usize, events: usize, limit: usize) -> bool {
        let has_room = self.monitor.queued.load(Relaxed) < limit;
        if has_room {
            self.monitor.queued.fetch_add(1 + values + events, Relaxed);
        } else {
            self.monitor.count(Cause::TooSlow, Dropped::unacked(values, events));
        }
        has_room
    }
}

impl JournalSink for Sink {
    fn store_changes(&self, changes: &Arc<Changes>) {
        // Descriptions always go through: without them, later values would be filed under an old unit.
        let describes = || changes.points.iter().any(|change| change.described);
        let limit =
            if self.monitor.queued.load(Relaxed) >= MAX_QUEUED && describes() { usize::MAX } else { MAX_QUEUED };
        if self.admit(changes.points.len(), 0, limit) {
            let _ = self.messages.send(Message::Changes(changes.clone()));
        }
    }

    fn checkpoint(&self, numbers: Range<i64>) {
        let _ = self.messages.send(Message::Checkpoint(numbers));
    }

    fn store_records(&self, device: &Arc<Device>, records: Records, stored: oneshot::Sender<()>) {
        if self.admit(records.values.len(), records.events.len(), 2 * MAX_QUEUED) {
            let _ = self.messages.send(Message::Records(device.clone(), records, stored));
        }
    }
}

/// The changes since the last checkpoint.
#[derive(Default)]
struct PendingChanges {
    batches: Vec<Arc<Changes>>,
    count: usize,
    checkpoint_at: Option<Instant>,
    /// Set while the checkpoint is requested, and has not come through the channel yet.
    requested_at: Option<Instant>,
}

pub struct Writer {
    hub: Arc<Hub>,
    storage: Storage,
    recorded: watch::Sender<u64>,
    pending: PendingChanges,
    jobs: Vec<Job>,
    history_reads: VecDeque<Read>,
    /// Dropped once the jobs are written, which wakes their receivers.
    waiters: Vec<oneshot::Sender<()>>,
    commit_at: Option<Instant>,
    prune_at: Instant,
    heartbeat_at: Instant,
}

impl Writer {
    pub fn new(hub: Arc<Hub>, storage: Storage, recorded: watch::Sender<u64>) -> Self {
        let pending = PendingChanges::default();
        let prune_at = Instant::now();
        let heartbeat_at = prune_at + HEARTBEAT;
        Self {
            hub,
            storage,
            recorded,
            pending,
            jobs: Vec::new(),
            history_reads: VecDeque::new(),
            waiters: Vec::new(),
            commit_at: None,
            prune_at,
            heartbeat_at,
        }
    }

    pub fn run(mut self, messages: &Receiver<Message>) {
        loop {
            let timers = [self.pending.checkpoint_at, self.commit_at, self.storage.retry_at];
            let wake = timers.into_iter().flatten().fold(self.prune_at.min(self.heartbeat_at), Instant::min);
            let wait = if self.history_reads.is_empty() {
                wake.saturating_duration_since(Instant::now())
            } else {
                Duration::ZERO
            };
            let first = match messages.recv_timeout(wait) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            // Queued messages share one commit. The bound keeps a flood of them from delaying the timers.
            for message in first.into_iter().chain(messages.try_iter().take(256)) {
                if let Some(closed) = self.handle(message) {
                    self.finish();
                    return drop(closed);
                }
            }
            self.run_timers();
            // One at a time, so that an event waits for at most one.
            if let Some(read) = self.history_reads.pop_front() {
                self.handle(Message::Read(read));
            }
        }
    }

    /// Returns the sender of a [`Message::Close`].
    fn handle(&mut self, message: Message) -> Option<oneshot::Sender<()>> {
        match message {
            Message::Changes(changes) => {
                self.storage.monitor.queued.fetch_sub(1 + changes.points.len(), Relaxed);
                self.storage.run.note_changes(&changes);
                self.pending.count += changes.points.len();
                self.pending.batches.push(changes);
                self.pending.checkpoint_at.get_or_insert_with(|| Instant::now() + BATCH_DELAY);
                if self.pending.count >= MAX_BATCH {
                    self.request_checkpoint();
                }
            }
            Message::Checkpoint(numbers) => {
                let PendingChanges { batches, requested_at, .. } = std::mem::take(&mut self.pending);
                if let Some(instant) = requested_at {
                    self.storage.run.note_complete(instant.into());
                }
                self.add(Job::Changes { ids: Ids::rows_before(numbers.end), batches }, Duration::ZERO);
            }
            Message::Records(device, records, stored) => {
                self.storage.monitor.queued.fetch_sub(1 + records.values.len() + records.events.len(), Relaxed);
                // A cursor with no new records is written with the next commit: losing it is harmless.
                let wait = if records.is_empty() { BATCH_DELAY } else { Duration::ZERO };
                self.waiters.extend(wait.is_zero().then_some(stored));
                let ids = if records.is_empty() { 0..0 } else { self.storage.ids.next_rows() };
                self.add(Job::Records { ids, device, records }, wait);
            }
            Message::Ack(ack) => self.add(Job::Ack(ack), BATCH_DELAY),
            Message::Cleared(device, points) => self.add(Job::Cleared(device, points), BATCH_DELAY),
            Message::Read(read) => {
                self.commit();
                read(&mut self.storage);
            }
            Message::ReadHistory(read) => self.history_reads.push_back(read),
            Message::Flush(flushed) => {
                self.request_checkpoint();
                self.waiters.push(flushed);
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

    fn request_checkpoint(&mut self) {
        if self.pending.requested_at.is_none() {
            self.pending.requested_at = Some(Instant::now());
            self.hub.checkpoint(self.storage.ids.next_rows().end);
        }
    }

    fn run_timers(&mut self) {
        let now = Instant::now();
        let is_due = |moment: Option<Instant>| moment.is_some_and(|moment| moment <= now);
        if is_due(self.pending.checkpoint_at) {
            // The checkpoint arrives at once, and its commit includes the other jobs.
            self.request_checkpoint();
        }
        if is_due(Some(self.heartbeat_at)) {
            self.commit_at = Some(now);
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
        self.storage.monitor.report(false);
    }

    fn commit(&mut self) {
        if self.commit_at.take().is_none() {
            return;
        }
        let now = Instant::now();
        if self.pending.batches.is_empty() && self.storage.monitor.queued.load(Relaxed) == 0 {
            self.storage.run.note_complete(now.into());
        }
        self.heartbeat_at = now + HEARTBEAT;
        self.storage.commit(&self.jobs);
        for job in self.jobs.drain(..) {
            if let Job::Records { device, records, .. } = job
                && !records.is_empty()
            {
                device.publish_records(records);
                self.recorded.send_modify(|_| {});
            }
        }
        if self.pending.requested_at.is_none() {
            self.waiters.clear();
        }
        if self.storage.is_full() {
            self.prune_at = Instant::now();
        }
    }

    fn finish(mut self) {
        let ids = self.storage.ids.next_rows();
        let batches = std::mem::take(&mut self.pending).batches;
        self.add(Job::Changes { ids, batches }, Duration::ZERO);
        self.commit();
        if self.storage.retry_at.is_some() {
            self.storage.retry();
        }
        self.storage.monitor.report(true);
    }
}
