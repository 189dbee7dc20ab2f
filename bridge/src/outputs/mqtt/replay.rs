//! Delivers what the journal owes the broker, and tells the journal what the broker has confirmed.
//!
//! Events and device records always come this way, so they are on disk first and keep their order. Live changes come
//! from the feed; only those that it skipped, or that a dead link swallowed, are replayed, as history.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use jiff::{SignedDuration, Timestamp};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::client::{Connection, Delivery, Error, Fence};
use super::topics::Topics;
use crate::hub::Seal;
use crate::journal::{Content, Journal, Lane, Outbox, Parcel};
use crate::model;
use crate::model::message::Object;

const MAX_UNACKED: usize = 1024;
const ACK_TIMEOUT: Duration = Duration::from_secs(60);
/// An event that has waited this long behind others is late, even with no outage.
const LATE: SignedDuration = SignedDuration::from_secs(5);
/// How much of a second's allowance may go out at once.
const BURST: Duration = Duration::from_millis(40);

type Read = (Lane, Result<Vec<Parcel>, String>);

pub struct Replay {
    journal: Journal,
    recorded: watch::Receiver<u64>,
    /// In the order of their priority.
    lanes: [Backlog; 3],
    reads: FuturesUnordered<BoxFuture<'static, Read>>,
    /// Seals of the feed that wait for the broker to have received their changes.
    seals: VecDeque<(Seal, Fence)>,
    unacked: VecDeque<Unacked>,
    connected: Timestamp,
    /// The time that one message costs, and how much is spent.
    interval: Duration,
    spent_until: Instant,
    is_closing: bool,
    payload: Vec<u8>,
}

struct Backlog {
    lane: Lane,
    /// The ids that are still to be read. Those of changes end at the last seal that is settled.
    ids: std::ops::Range<i64>,
    /// That of the journal when `ids` last started from zero.
    generation: u64,
    may_have_more: bool,
    is_reading: bool,
    parcels: VecDeque<Parcel>,
    /// How many messages of the first parcel are out.
    sent: usize,
    /// The broker has refused a message of the parcel that it is answering.
    is_refused: bool,
}

struct Unacked {
    packet: u16,
    since: Instant,
    /// Once the broker has answered.
    is_taken: Option<bool>,
    lane: Lane,
    /// The parcel that this message completes.
    completes: Option<i64>,
}

impl Replay {
    /// `rate` is in messages a second.
    pub fn new(journal: &Journal, rate: u32) -> Self {
        let mut recorded = journal.recorded();
        let generation = *recorded.borrow_and_update();
        let backlog = |lane, end| Backlog {
            lane,
            ids: 0..end,
            generation,
            may_have_more: true,
            is_reading: false,
            parcels: VecDeque::new(),
            sent: 0,
            is_refused: false,
        };
        Self {
            journal: journal.clone(),
            recorded,
            lanes: [backlog(Lane::Events, i64::MAX), backlog(Lane::Records, i64::MAX), backlog(Lane::Changes, 0)],
            reads: FuturesUnordered::new(),
            seals: VecDeque::new(),
            unacked: VecDeque::new(),
            connected: model::now(),
            interval: Duration::from_secs(1) / rate.max(1),
            spent_until: Instant::now(),
            is_closing: false,
            payload: Vec::new(),
        }
    }

    /// `fence` lies after all that was published of the seal's changes.
    pub fn sealed(&mut self, seal: Seal, fence: Fence) {
        self.seals.push_back((seal, fence));
    }

    /// What the broker did not take stays owed, and is offered again on the next connection.
    pub fn acked(&mut self, packet: u16, is_taken: bool) {
        let Some(unacked) = self.unacked.iter_mut().find(|unacked| unacked.packet == packet) else {
            return;
        };
        unacked.is_taken = Some(is_taken);
        while let Some(Unacked { lane, completes, is_taken, .. }) =
            self.unacked.pop_front_if(|unacked| unacked.is_taken.is_some())
        {
            let is_refused = &mut self.lanes[lane as usize].is_refused;
            *is_refused |= is_taken == Some(false);
            if let Some(id) = completes.filter(|_| !std::mem::take(is_refused)) {
                self.journal.confirm(Outbox::Mqtt, lane, id..id + 1);
            }
        }
    }

    /// From now on only a parcel that is half out goes on, so that a restart repeats none of it.
    pub fn close(&mut self) {
        self.is_closing = true;
    }

    /// Whether the broker has confirmed all that was begun.
    pub fn is_settled(&self) -> bool {
        self.seals.is_empty() && self.unacked.is_empty() && self.lanes.iter().all(|backlog| backlog.sent == 0)
    }

    /// Waits until there may be more to publish. Nothing is lost if the wait is cancelled.
    pub async fn wait(&mut self) {
        let is_held_back =
            self.spent_until > Instant::now() && self.lanes.iter().any(|backlog| !backlog.parcels.is_empty());
        tokio::select! {
            Some((lane, read)) = self.reads.next() => {
                let backlog = &mut self.lanes[lane as usize];
                // After an error the journal has said why, and it announces its recovery.
                backlog.parcels.extend(read.unwrap_or_default());
                backlog.is_reading = false;
                if let Some(last) = backlog.parcels.back() {
                    (backlog.ids.start, backlog.may_have_more) = (last.id + 1, true);
                }
            }
            Ok(()) = self.recorded.changed() => self.lanes[..2].iter_mut().for_each(|backlog| backlog.may_have_more = true),
            () = sleep_until(self.spent_until), if is_held_back => {}
        }
    }

    pub fn settle(&mut self, connection: &Connection) -> Result<(), Error> {
        while let Some((seal, _)) = self.seals.pop_front_if(|(_, fence)| connection.has_passed(*fence)) {
            let changes = &mut self.lanes[Lane::Changes as usize];
            (changes.ids.end, changes.may_have_more) = (seal.numbers.end, changes.may_have_more || !seal.whole);
            if seal.whole {
                self.journal.confirm(Outbox::Mqtt, Lane::Changes, seal.numbers);
            }
        }
        let is_overdue = self.unacked.front().is_some_and(|oldest| oldest.since.elapsed() > ACK_TIMEOUT);
        if is_overdue { Err(Error::Silent(ACK_TIMEOUT)) } else { Ok(()) }
    }

    pub fn publish(&mut self, connection: &mut Connection, topics: &Topics) -> Result<(), Error> {
        let now = Instant::now();
        for index in 0..self.lanes.len() {
            while self.may_send(&self.lanes[index], connection, now) {
                self.publish_next(index, connection, topics, now)?;
                self.spent_until = self.spent_until.max(now.checked_sub(BURST).unwrap_or(now)) + self.interval;
            }
            self.read_on(index);
        }
        Ok(())
    }

    fn may_send(&self, backlog: &Backlog, connection: &Connection, now: Instant) -> bool {
        let is_due =
            if self.is_closing { backlog.sent > 0 } else { !backlog.parcels.is_empty() && self.spent_until <= now };
        // History leaves half of the window to live values. An event may open a door, and waits for nothing.
        is_due && self.unacked.len() < MAX_UNACKED && (backlog.lane == Lane::Events || connection.has_spare_room())
    }

    fn publish_next(
        &mut self,
        index: usize,
        connection: &mut Connection,
        topics: &Topics,
        now: Instant,
    ) -> Result<(), Error> {
        let backlog = &mut self.lanes[index];
        let Some(parcel) = backlog.parcels.front_mut() else { return Ok(()) };
        let (id, lane, is_last) = (parcel.id, backlog.lane, backlog.sent + 1 >= parcel.count());
        self.payload.clear();
        let topic = match &mut parcel.content {
            Content::Event(event) => {
                event.late |= parcel.written < self.connected || model::now().duration_since(parcel.written) > LATE;
                Object::new(&mut self.payload).event(event);
                Some(topics.of(&parcel.device, "event/", &event.kind))
            }
            Content::Values(records) => records.get(backlog.sent).map(|record| {
                Object::new(&mut self.payload).record(record);
                topics.of(&parcel.device, "history/", &record.point.name)
            }),
        };
        match topic {
            Some(topic) => {
                let packet = connection.publish(&topic, &self.payload, Delivery::ACKED)?;
                self.unacked.push_back(Unacked {
                    packet,
                    since: now,
                    is_taken: None,
                    lane,
                    completes: is_last.then_some(id),
                });
            }
            None => self.journal.confirm(Outbox::Mqtt, lane, id..id + 1),
        }
        backlog.sent = if is_last { 0 } else { backlog.sent + 1 };
        backlog.parcels.pop_front_if(|_| is_last);
        Ok(())
    }

    fn read_on(&mut self, index: usize) {
        let backlog = &mut self.lanes[index];
        if backlog.is_reading || !backlog.parcels.is_empty() {
            return;
        }
        // A file that is back after a failure may owe rows from before the ones that were read meanwhile.
        let (lane, generation) = (backlog.lane, *self.recorded.borrow());
        if backlog.generation != generation && self.unacked.iter().all(|unacked| unacked.lane != lane) {
            (backlog.generation, backlog.ids.start, backlog.may_have_more) = (generation, 0, true);
        }
        if std::mem::take(&mut backlog.may_have_more) {
            backlog.is_reading = true;
            self.reads
                .push(self.journal.owed(Outbox::Mqtt, lane, backlog.ids.clone()).map(move |read| (lane, read)).boxed());
        }
    }
}
