//! Reads one outbox of the journal for one connection, at a limited rate, and acknowledges what the broker has received.
//!
//! Events and archive records always come this way, so they are on disk first and keep their order. Live changes come
//! from the feed; only those that it skipped, or that were lost with a connection, are read from here.
//! Devices take turns at events and records, so that one with a flood of them delays no other.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use tokio::sync::watch;
use tokio::time::Instant;

use super::turns::Turns;
use crate::hub::Checkpoint;
use crate::journal::{DeviceKey, EntriesByDevice, Journal, Outbox, OutboxEntry, Queue};
use crate::net::mqtt::{Connection, Fence};

/// How far sending may run ahead of the rate limit.
const BURST: Duration = Duration::from_millis(40);
/// After the feed has skipped live values, old changes wait this long: the link has no room for them.
const PAUSE_AFTER_SKIP: Duration = Duration::from_secs(3);

pub struct Backlog {
    journal: Journal,
    outbox: Outbox,
    recorded: watch::Receiver<u64>,
    generation: u64,
    queues: [QueueState; 3],
    reads: FuturesUnordered<BoxFuture<'static, (Queue, EntriesByDevice)>>,
    /// The feed's checkpoints that wait for the broker to receive their changes.
    checkpoints: VecDeque<(Checkpoint, Fence)>,
    /// Changes are read up to this id: the end of the last checkpoint that the broker has received.
    changes_end: i64,
    has_caught_up: bool,
    /// While acknowledgements need a further proof: those that wait for it, oldest first.
    held: Option<Vec<Received>>,
    changes_paused_until: Instant,
    /// The rate limit: each message moves `spent_until` on by `interval`.
    interval: Duration,
    spent_until: Instant,
}

/// What the broker has received.
enum Received {
    Entry(Queue, i64),
    Checkpoint(Checkpoint),
}

#[derive(Default)]
struct QueueState {
    /// The id from which each device's entries are still to be read. All changes are under the empty key.
    starts: HashMap<DeviceKey, i64>,
    may_have_more: bool,
    is_reading: bool,
    must_rewind: bool,
    entries: Turns<DeviceKey, OutboxEntry>,
    /// How many entries are taken and not finished yet.
    in_flight: usize,
}

impl QueueState {
    fn unread() -> Self {
        Self { may_have_more: true, ..Self::default() }
    }
}

impl Backlog {
    /// `rate` is in messages a second.
    pub fn new(journal: &Journal, outbox: Outbox, rate: u32, now: Instant) -> Self {
        let mut recorded = journal.recorded();
        let generation = *recorded.borrow_and_update();
        Self {
            journal: journal.clone(),
            outbox,
            generation,
            recorded,
            queues: std::array::from_fn(|_| QueueState::unread()),
            reads: FuturesUnordered::new(),
            checkpoints: VecDeque::new(),
            changes_end: 0,
            has_caught_up: false,
            held: None,
            changes_paused_until: now,
            interval: Duration::from_secs(1) / rate.max(1),
            spent_until: now,
        }
    }

    /// `fence` must lie after all the changes that the checkpoint covers.
    pub fn add_checkpoint(&mut self, checkpoint: Checkpoint, fence: Fence, now: Instant) {
        // The first checkpoints of a connection are incomplete because of the outage before it.
        if !checkpoint.is_complete && self.has_caught_up {
            self.changes_paused_until = now + PAUSE_AFTER_SKIP;
        }
        self.has_caught_up |= checkpoint.is_complete;
        self.checkpoints.push_back((checkpoint, fence));
    }

    /// Acknowledges the live changes that the broker has received.
    pub fn ack_checkpoints(&mut self, connection: &Connection) {
        while let Some((checkpoint, _)) = self.checkpoints.pop_front_if(|(_, fence)| connection.has_passed(*fence)) {
            self.ack(Received::Checkpoint(checkpoint));
        }
    }

    fn ack(&mut self, received: Received) {
        match &mut self.held {
            Some(held) => held.push(received),
            None => self.apply(received),
        }
    }

    fn apply(&mut self, received: Received) {
        match received {
            Received::Entry(queue, id) => self.journal.ack(self.outbox, queue, id..id + 1),
            Received::Checkpoint(checkpoint) => {
                self.changes_end = checkpoint.ids.end;
                self.queues[Queue::Changes as usize].may_have_more |= !checkpoint.is_complete;
                if checkpoint.is_complete {
                    self.journal.ack(self.outbox, Queue::Changes, checkpoint.ids);
                }
            }
        }
    }

    /// From now on, acknowledgements reach the journal only through [`Self::release_acks`].
    pub fn hold_acks(&mut self) {
        self.held.get_or_insert_default();
    }

    pub fn held_acks(&self) -> usize {
        self.held.as_ref().map_or(0, Vec::len)
    }

    /// Whether an acknowledgement of an entry is held, and not only those of checkpoints.
    pub fn holds_entries(&self) -> bool {
        self.held.iter().flatten().any(|received| matches!(received, Received::Entry(..)))
    }

    pub fn holds_events(&self) -> bool {
        self.held.iter().flatten().any(|received| matches!(received, Received::Entry(Queue::Events, _)))
    }

    /// Releases the oldest `count`.
    pub fn release_acks(&mut self, count: usize) {
        let count = count.min(self.held_acks());
        let released: Vec<_> = self.held.iter_mut().flat_map(|held| held.drain(..count)).collect();
        released.into_iter().for_each(|received| self.apply(received));
    }

    /// Releases all, and holds no more.
    pub fn trust_acks(&mut self) {
        self.held.take().into_iter().flatten().for_each(|received| self.apply(received));
    }

    /// Forgets the checkpoints and the held acknowledgements, so that what they cover stays in the outbox.
    pub fn discard_acks(&mut self) {
        self.discard_checkpoints();
        self.held.iter_mut().for_each(Vec::clear);
    }

    /// Their changes stay in the outbox, and are read after the first checkpoint of a new feed.
    pub fn discard_checkpoints(&mut self) {
        self.checkpoints.clear();
    }

    /// The next entry of a queue, if one has been read. Each must be [finished](Self::finish).
    pub fn take(&mut self, queue: Queue, now: Instant) -> Option<OutboxEntry> {
        let state = &mut self.queues[queue as usize];
        if state.must_rewind {
            state.entries = Turns::default();
            // An entry in flight is still unacked, and would be read a second time.
            if state.in_flight > 0 || state.is_reading {
                return None;
            }
            *state = QueueState::unread();
        }
        let devices = state.entries.keys().len();
        let is_paused = queue == Queue::Changes && now < self.changes_paused_until;
        let entry = if is_paused { None } else { state.entries.pop() };
        state.in_flight += usize::from(entry.is_some());
        // A device that has run out of entries here may have more in the journal.
        state.may_have_more |= state.entries.keys().len() < devices;
        self.start_read(queue);
        entry
    }

    /// Asks for the entries of the devices that have none here.
    fn start_read(&mut self, queue: Queue) {
        let state = &mut self.queues[queue as usize];
        if state.is_reading || !std::mem::take(&mut state.may_have_more) {
            return;
        }
        state.is_reading = true;
        let mut starts = state.starts.clone();
        starts.extend(state.entries.keys().map(|device| (device.clone(), i64::MAX)));
        let read = if queue == Queue::Changes {
            let key = DeviceKey::default();
            let ids = starts.get(&key).copied().unwrap_or(0)..self.changes_end;
            self.journal.unacked(self.outbox, queue, ids).map_ok(|entries| vec![(key, entries)]).boxed()
        } else {
            self.journal.unacked_by_device(self.outbox, queue, starts).boxed()
        };
        // An error is ignored here: the journal logs it, and announces its recovery.
        self.reads.push(read.map(move |entries| (queue, entries.unwrap_or_default())).boxed());
    }

    /// Takes an entry again that was finished as not delivered.
    pub fn retake(&mut self, queue: Queue) {
        self.queues[queue as usize].in_flight += 1;
    }

    /// An entry that is not delivered stays unacked, for the next connection or [`Self::rewind`].
    pub fn finish(&mut self, queue: Queue, id: i64, is_delivered: bool) {
        self.queues[queue as usize].in_flight -= 1;
        if is_delivered {
            self.ack(Received::Entry(queue, id));
        }
    }

    /// Offers every unacked entry again.
    pub fn rewind(&mut self) {
        self.queues.iter_mut().for_each(|state| state.must_rewind = true);
    }

    /// Whether no entry or checkpoint waits for the broker.
    pub fn is_drained(&self) -> bool {
        self.checkpoints.is_empty() && self.queues.iter().all(|state| state.in_flight == 0)
    }

    /// Whether the rate limit allows another message.
    pub fn may_spend(&self, now: Instant) -> bool {
        self.spent_until <= now + BURST
    }

    pub fn spend(&mut self, messages: usize, now: Instant) {
        self.spent_until = self.spent_until.max(now) + self.interval.saturating_mul(messages as u32);
    }

    pub fn next_timeout(&self, now: Instant) -> Option<Instant> {
        [self.spent_until, self.changes_paused_until].into_iter().filter(|&until| until > now).min()
    }

    /// Waits for the journal to finish a read or to store new records. Cancel safe.
    pub async fn wait(&mut self) {
        tokio::select! {
            Some((queue, by_device)) = self.reads.next() => {
                let state = &mut self.queues[queue as usize];
                for (device, entries) in by_device {
                    state.starts.extend(entries.last().map(|last| (device.clone(), last.id + 1)));
                    entries.into_iter().for_each(|entry| state.entries.push(&device, entry));
                }
                state.is_reading = false;
            }
            Ok(()) = self.recorded.changed() => {
                self.queues[..Queue::Changes as usize].iter_mut().for_each(|state| state.may_have_more = true);
                // A file that is back after a failure may have unacked entries older than those read meanwhile.
                if std::mem::replace(&mut self.generation, *self.recorded.borrow()) != self.generation {
                    self.rewind();
                }
            }
            else => std::future::pending().await,
        }
    }
}

#[cfg(test)]
pub mod tests;
