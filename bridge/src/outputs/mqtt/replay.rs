//! Publishes the backlog on `event` and `history`, and settles each parcel when the broker has acknowledged all of it.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use tokio::time::Instant;

use super::topics::Topics;
use crate::journal::{Content, OutboxEntry, Queue};
use crate::model;
use crate::model::message::Object;
use crate::net::mqtt::{Connection, Delivery, Error};
use crate::outputs::backlog::Backlog;

const MAX_UNACKED: usize = 1024;
const ACK_TIMEOUT: Duration = Duration::from_secs(60);
/// An event that has waited this long behind others is late, even with no outage.
const LATE: SignedDuration = SignedDuration::from_secs(5);

pub struct Replay {
    pub backlog: Backlog,
    /// By lane: a parcel, and how many of its messages are out.
    begun: [Option<(OutboxEntry, usize)>; 3],
    unacked: VecDeque<Unacked>,
    /// By lane: the broker has refused a message of the parcel that it is answering.
    is_refused: [bool; 3],
    connected: Timestamp,
    is_closing: bool,
    payload: Vec<u8>,
}

struct Unacked {
    packet: u16,
    since: Instant,
    /// Once the broker has answered.
    is_taken: Option<bool>,
    lane: Queue,
    /// The parcel that this message completes.
    completes: Option<i64>,
}

impl Replay {
    pub fn new(backlog: Backlog) -> Self {
        let (begun, unacked, is_refused, is_closing, payload) = Default::default();
        Self { backlog, begun, unacked, is_refused, connected: model::now(), is_closing, payload }
    }

    pub fn acked(&mut self, packet: u16, is_taken: bool) {
        let Some(unacked) = self.unacked.iter_mut().find(|unacked| unacked.packet == packet) else { return };
        unacked.is_taken = Some(is_taken);
        while let Some(Unacked { lane, completes, is_taken, .. }) =
            self.unacked.pop_front_if(|it| it.is_taken.is_some())
        {
            let is_refused = &mut self.is_refused[lane as usize];
            *is_refused |= is_taken == Some(false);
            completes.into_iter().for_each(|id| self.backlog.settle(lane, id, !std::mem::take(is_refused)));
        }
    }

    /// From now on only a parcel that is half out goes on, so that a restart repeats none of it.
    pub fn close(&mut self) {
        self.is_closing = true;
    }

    pub fn publish(&mut self, connection: &mut Connection, topics: &Topics) -> Result<(), Error> {
        if self.unacked.front().is_some_and(|oldest| oldest.since.elapsed() > ACK_TIMEOUT) {
            return Err(Error::Silent(ACK_TIMEOUT));
        }
        for lane in [Queue::Events, Queue::Records, Queue::Changes] {
            // History leaves half of the window to live values. An event may open a door, and does not wait for room.
            while self.unacked.len() < MAX_UNACKED
                && (self.is_closing || self.backlog.may_spend())
                && (lane == Queue::Events || connection.has_spare_room())
                && let Some((parcel, sent)) = self.next_of(lane)
            {
                self.publish_one(lane, parcel, sent, connection, topics)?;
            }
        }
        Ok(())
    }

    fn next_of(&mut self, lane: Queue) -> Option<(OutboxEntry, usize)> {
        let begun = self.begun[lane as usize].take();
        if self.is_closing { begun } else { begun.or_else(|| Some((self.backlog.take(lane)?, 0))) }
    }

    fn publish_one(
        &mut self,
        lane: Queue,
        mut parcel: OutboxEntry,
        sent: usize,
        connection: &mut Connection,
        topics: &Topics,
    ) -> Result<(), Error> {
        let is_last = sent + 1 >= parcel.count();
        self.payload.clear();
        let topic = match &mut parcel.content {
            Content::Event(event) => {
                event.late |= parcel.written < self.connected || model::now().duration_since(parcel.written) > LATE;
                Object::new(&mut self.payload).event(event);
                topics.of(&parcel.device, "event/", &event.kind)
            }
            Content::Values(records) => {
                let Some(record) = records.get(sent) else {
                    self.backlog.settle(lane, parcel.id, true);
                    return Ok(());
                };
                Object::new(&mut self.payload).record(record);
                topics.of(&parcel.device, "history/", &record.point.name)
            }
        };
        let (packet, completes) =
            (connection.publish(&topic, &self.payload, Delivery::ACKED)?, is_last.then_some(parcel.id));
        self.unacked.push_back(Unacked { packet, since: Instant::now(), is_taken: None, lane, completes });
        self.backlog.spend(1);
        self.begun[lane as usize] = (!is_last).then_some((parcel, sent + 1));
        Ok(())
    }
}
