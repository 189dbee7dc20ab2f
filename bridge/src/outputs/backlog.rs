//! What the journal owes one receiver, for as long as one connection to it lasts.
//!
//! Events and device records always come this way, so they are on disk first and keep their order. Live changes come
//! from the feed; only those that it skipped, or that a dead link swallowed, are owed.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use crate::hub::Checkpoint;
use crate::journal::{Journal, Outbox, OutboxEntry, Queue};
use crate::net::mqtt::{Connection, Fence};

/// How much of a second's allowance goes out at once.
const BURST: Duration = Duration::from_millis(40);
/// A receiver that has just missed live values has no room for old ones, and would only miss more.
const AFTER_SKIPPING: Duration = Duration::from_secs(3);

pub struct Backlog {
    journal: Journal,
    outbox: Outbox,
    recorded: watch::Receiver<u64>,
    generation: u64,
    lanes: [LaneState; 3],
    reads: FuturesUnordered<BoxFuture<'static, (Queue, Vec<OutboxEntry>)>>,
    /// Seals of the feed that wait for the broker to have received their changes.
    seals: VecDeque<(Checkpoint, Fence)>,
    has_had_a_whole_seal: bool,
    changes_rest_until: Instant,
    /// The time that one message costs, and how much is spent.
    interval: Duration,
    spent_until: Instant,
}

#[derive(Default)]
struct LaneState {
    /// The ids that are still to be read. Those of changes end at the last seal that is settled.
    ids: Range<i64>,
    may_have_more: bool,
    is_reading: bool,
    must_rewind: bool,
    parcels: VecDeque<OutboxEntry>,
    /// Parcels that are taken and not settled yet.
    under_way: usize,
}

impl Backlog {
    /// `rate` is in messages a second.
    pub fn new(journal: &Journal, outbox: Outbox, rate: u32) -> Self {
        let (mut recorded, now) = (journal.recorded(), Instant::now());
        let generation = *recorded.borrow_and_update();
        let lane = |end| LaneState { ids: 0..end, may_have_more: true, ..LaneState::default() };
        Self {
            journal: journal.clone(),
            outbox,
            generation,
            recorded,
            lanes: [lane(i64::MAX), lane(i64::MAX), lane(0)],
            reads: FuturesUnordered::new(),
            seals: VecDeque::new(),
            has_had_a_whole_seal: false,
            changes_rest_until: now,
            interval: Duration::from_secs(1) / rate.max(1),
            spent_until: now,
        }
    }

    /// To be called when all that the seal covers has been published.
    pub fn sealed(&mut self, seal: Checkpoint, connection: &Connection) {
        // The first seals of a connection tell of the outage before it.
        if !seal.is_complete && self.has_had_a_whole_seal {
            self.changes_rest_until = Instant::now() + AFTER_SKIPPING;
        }
        self.has_had_a_whole_seal |= seal.is_complete;
        self.seals.push_back((seal, connection.fence()));
    }

    /// Confirms the live changes that the broker has received.
    pub fn settle_seals(&mut self, connection: &Connection) {
        while let Some((seal, _)) = self.seals.pop_front_if(|(_, fence)| connection.has_passed(*fence)) {
            let changes = &mut self.lanes[Queue::Changes as usize];
            (changes.ids.end, changes.may_have_more) = (seal.ids.end, changes.may_have_more || !seal.is_complete);
            if seal.is_complete {
                self.journal.ack(self.outbox, Queue::Changes, seal.ids);
            }
        }
    }

    /// The next parcel of a lane, if one is at hand. Each that is taken must be [settled](Self::settle).
    pub fn take(&mut self, lane: Queue) -> Option<OutboxEntry> {
        let state = &mut self.lanes[lane as usize];
        if state.must_rewind {
            state.parcels.clear();
            // What is under way is not confirmed yet, and would be read a second time.
            if state.under_way > 0 || state.is_reading {
                return None;
            }
            (state.ids.start, state.may_have_more, state.must_rewind) = (0, true, false);
        }
        if state.parcels.is_empty() && !state.is_reading && std::mem::take(&mut state.may_have_more) {
            state.is_reading = true;
            // After an error the journal has said why, and it announces its recovery.
            let read = self.journal.unacked(self.outbox, lane, state.ids.clone());
            self.reads.push(read.map(move |parcels| (lane, parcels.unwrap_or_default())).boxed());
        }
        let parcel =
            state.parcels.pop_front_if(|_| lane != Queue::Changes || self.changes_rest_until <= Instant::now())?;
        state.under_way += 1;
        Some(parcel)
    }

    /// A parcel that is not delivered stays owed, for the next connection or [`Self::rewind`].
    pub fn settle(&mut self, lane: Queue, id: i64, is_delivered: bool) {
        self.lanes[lane as usize].under_way -= 1;
        if is_delivered {
            self.journal.ack(self.outbox, lane, id..id + 1);
        }
    }

    /// Offers again all that is still owed.
    pub fn rewind(&mut self) {
        self.lanes.iter_mut().for_each(|state| state.must_rewind = true);
    }

    /// Whether the broker has confirmed all that was begun.
    pub fn is_settled(&self) -> bool {
        self.seals.is_empty() && self.lanes.iter().all(|state| state.under_way == 0)
    }

    /// Whether the rate allows another message now.
    pub fn may_spend(&self) -> bool {
        self.spent_until <= Instant::now() + BURST
    }

    pub fn spend(&mut self, messages: usize) {
        self.spent_until = self.spent_until.max(Instant::now()) + self.interval.saturating_mul(messages as u32);
    }

    /// Waits until there may be more to publish. Nothing is lost if the wait is cancelled.
    pub async fn wait(&mut self) {
        let now = Instant::now();
        let pause = [self.spent_until, self.changes_rest_until].into_iter().filter(|&until| until > now).min();
        tokio::select! {
            Some((lane, parcels)) = self.reads.next() => {
                let state = &mut self.lanes[lane as usize];
                if let Some(last) = parcels.last() {
                    (state.ids.start, state.may_have_more) = (last.id + 1, true);
                }
                (state.parcels, state.is_reading) = (parcels.into(), false);
            }
            Ok(()) = self.recorded.changed() => {
                self.lanes[..Queue::Changes as usize].iter_mut().for_each(|state| state.may_have_more = true);
                // A file that is back after a failure may owe rows from before the ones that were read meanwhile.
                if std::mem::replace(&mut self.generation, *self.recorded.borrow()) != self.generation {
                    self.rewind();
                }
            }
            () = sleep_until(pause.unwrap_or(now)), if pause.is_some() => {}
        }
    }
}
