//! The journal's thread: it batches messages, and decides when to commit.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};

use super::Queue;
use super::sink::{self, QueueSize};
use super::storage::Storage;
use super::store::{Ack, Job};
use crate::hub::{Changes, Device, Hub, Records, StoreError, StoreReply};

/// How long a small write waits for others to share its commit, and how old a change may be that a read does not see.
const SHORT_DELAY: Duration = Duration::from_millis(500);
/// Acks of values wait this much longer than `sync`, so that on a busy site they share the next checkpoint's commit.
const ACK_DELAY: Duration = Duration::from_millis(1500);
/// This many changes are written at once, so that few are held in memory.
const MAX_BATCH: usize = 16_384;
const PRUNE_EVERY: Duration = Duration::from_secs(60);
/// With nothing else to write, the journal notes this often that the bridge runs. It costs one page.
const HEARTBEAT: Duration = Duration::from_secs(30);

pub type Read = Box<dyn FnOnce(&mut Storage) + Send>;

pub enum Message {
    Changes(Arc<Changes>),
    /// The hub has put the requested checkpoint here among the changes.
    Checkpoint,
    Records(Arc<Device>, Vec<Records>, StoreReply),
    Ack(Ack),
    Cleared(Arc<str>, Vec<Arc<str>>),
    /// Runs after all earlier messages are written, except the changes since the last checkpoint.
    Read(Read),
    /// Drops the sender once the earlier records are written, and the device's changes but for the newest.
    Barrier(Option<Arc<str>>, Sender<()>),
    /// A read for a client that the reader's thread cannot do. It waits until no other message does.
    ReadHistory(Read),
    /// Writes everything, and then drops the sender.
    Flush(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

/// Called once the jobs so far are written, or have failed.
type Waiter = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

/// The changes since the last checkpoint.
#[derive(Default)]
struct PendingChanges {
    /// Those that are in no job yet, and their number.
    batches: Vec<Arc<Changes>>,
    count: usize,
    since: Option<Instant>,
    /// Set while the checkpoint is requested, and has not come through the channel yet.
    request: Option<CheckpointRequest>,
}

struct CheckpointRequest {
    at: Instant,
    /// For the changes that come through the channel before the checkpoint.
    ids: Range<i64>,
}

pub struct Writer {
    hub: Arc<Hub>,
    storage: Storage,
    queue_size: Arc<QueueSize>,
    recorded: watch::Sender<u64>,
    pending: PendingChanges,
    jobs: Vec<Job>,
    history_reads: VecDeque<Read>,
    waiters: Vec<Waiter>,
    /// The cursors that this run has stored, by device and key.
    known_cursors: HashSet<(Arc<str>, String)>,
    commit_at: Option<Instant>,
    prune_at: Instant,
    heartbeat_at: Instant,
}

impl Writer {
    pub fn new(hub: Arc<Hub>, storage: Storage, queue_size: Arc<QueueSize>, recorded: watch::Sender<u64>) -> Self {
        let pending = PendingChanges::default();
        let prune_at = Instant::now();
        let heartbeat_at = prune_at + HEARTBEAT;
        Self {
            hub,
            storage,
            queue_size,
            recorded,
            pending,
            jobs: Vec::new(),
            history_reads: VecDeque::new(),
            waiters: Vec::new(),
            known_cursors: HashSet::new(),
            commit_at: None,
            prune_at,
            heartbeat_at,
        }
    }

    pub fn run(mut self, messages: &Receiver<Message>) {
        loop {
            let timers = [self.checkpoint_at(), self.commit_at, self.storage.retry_at];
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
            for message in first.into_iter().chain(messages.try_iter().take(2048)) {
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
                self.queue_size.remove(&changes.device, sink::size_of_changes(&changes));
                self.storage.run.note_changes(&changes);
                self.pending.count += changes.points.len();
                self.pending.batches.push(changes);
                self.pending.since.get_or_insert_with(Instant::now);
                if self.pending.count >= MAX_BATCH {
                    self.request_checkpoint();
                }
            }
            Message::Checkpoint => {
                self.add_changes();
                if let Some(request) = std::mem::take(&mut self.pending).request {
                    self.storage.run.note_complete(request.at.into());
                }
            }
            Message::Records(device, all, reply) => {
                self.queue_size.remove(&device, sink::size_of_records(&all));
                all.into_iter().for_each(|records| self.add_records(&device, records));
                self.wait_for_commit(Box::new(|result| _ = reply.send(result)));
            }
            Message::Ack(ack) => {
                let wait = if ack.queue == Queue::Changes { self.storage.sync() + ACK_DELAY } else { SHORT_DELAY };
                self.add(Job::Ack(ack), wait);
            }
            Message::Cleared(device, points) => self.add(Job::Cleared(device, points), SHORT_DELAY),
            Message::Read(read) => {
                self.commit();
                read(&mut self.storage);
            }
            Message::Barrier(device, done) => {
                let is_old = self.pending.since.is_some_and(|since| since.elapsed() > SHORT_DELAY);
                if is_old && self.pending.batches.iter().any(|batch| Some(batch.device.name()) == device.as_ref()) {
                    self.request_checkpoint();
                }
                self.wait_for_commit(Box::new(|_| drop(done)));
            }
            Message::ReadHistory(read) => self.history_reads.push_back(read),
            Message::Flush(flushed) => {
                self.request_checkpoint();
                self.waiters.push(Box::new(|_| drop(flushed)));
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

    /// Makes a job of the pending changes. Their ids lie within the next checkpoint, by which outputs acknowledge them.
    fn add_changes(&mut self) {
        let ids = self.pending.request.as_ref().map_or_else(|| self.storage.ids.next_rows(), |it| it.ids.clone());
        let batches = std::mem::take(&mut self.pending.batches);
        self.pending.count = 0;
        self.add(Job::Changes { ids, batches }, Duration::ZERO);
    }

    fn add_records(&mut self, device: &Arc<Device>, records: Records) {
        let is_new_cursor = |(key, _): &(String, _)| self.known_cursors.insert((device.name().clone(), key.clone()));
        let wait = match (records.is_empty(), records.cursor.as_ref().is_some_and(is_new_cursor)) {
            (false, _) => Duration::ZERO,
            // A first start begins here, so this cursor must not be lost.
            (true, true) => SHORT_DELAY,
            // A cursor with no new records is written with the next commit: losing it only repeats a read.
            (true, false) => self.heartbeat(),
        };
        // Samples reach the disk in the order of arrival. Otherwise a kill could leave recovered values without the
        // `offline` samples that began their gap.
        if !records.values.is_empty() && !self.pending.batches.is_empty() {
            self.add_changes();
        }
        let ids = if records.is_empty() { 0..0 } else { self.storage.ids.next_rows() };
        self.add(Job::Records { ids, device: device.clone(), records }, wait);
    }

    /// Waits only for what is due now, and not for the jobs that may wait.
    fn wait_for_commit(&mut self, waiter: Waiter) {
        if self.pending.request.is_some() || self.commit_at.is_some_and(|due| due <= Instant::now()) {
            self.waiters.push(waiter);
        } else {
            waiter(Ok(()));
        }
    }

    fn checkpoint_at(&self) -> Option<Instant> {
        self.pending.since.map(|since| since + self.storage.sync())
    }

    /// Longer than the time between two checkpoints, so that it adds no commit to theirs.
    fn heartbeat(&self) -> Duration {
        HEARTBEAT.max(self.storage.sync() + 2 * ACK_DELAY)
    }

    fn request_checkpoint(&mut self) {
        if self.pending.request.is_none() {
            let request = CheckpointRequest { at: Instant::now(), ids: self.storage.ids.next_rows() };
            self.hub.checkpoint(request.ids.end);
            self.pending.request = Some(request);
        }
    }

    fn run_timers(&mut self) {
        let now = Instant::now();
        let is_due = |moment: Option<Instant>| moment.is_some_and(|moment| moment <= now);
        if is_due(self.checkpoint_at()) {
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
        self.heartbeat_at = now + self.heartbeat();
        let result = self.storage.commit(&self.jobs);
        for job in self.jobs.drain(..) {
            if let Job::Records { device, records, .. } = job
                && !records.is_empty()
            {
                device.publish_records(records);
                self.recorded.send_modify(|_| {});
            }
        }
        // A requested checkpoint is on its way, and some of them wait for it.
        if self.pending.request.is_none() || result.is_err() {
            self.waiters.drain(..).for_each(|waiter| waiter(result));
        }
        if self.storage.is_full() {
            self.prune_at = Instant::now();
        }
    }

    fn finish(mut self) {
        self.add_changes();
        self.commit();
        if self.storage.retry_at.is_some() {
            self.storage.retry();
        }
        self.storage.monitor.report(true);
    }
}
