//! Publishes the backlog on `event` and `history`, and acks each entry when the broker has accepted all its messages.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::topics::Topics;
use crate::hub::Hub;
use crate::journal::{Content, OutboxEntry, Queue};
use crate::model::Moment;
use crate::model::message::Object;
use crate::net::mqtt::{Connection, Delivery, Error};
use crate::outputs::backlog::Backlog;

const MAX_UNACKED: usize = 1024;
pub const ACK_TIMEOUT: Duration = Duration::from_secs(60);
/// After this many events in a row, history gets one message: a flood of events must not use up all of `replay_rate`.
const MAX_EVENTS_IN_A_ROW: usize = 7;

pub struct Replay<'a> {
    pub backlog: Backlog,
    hub: &'a Hub,
    topics: &'a Topics,
    /// By queue: a partly published entry, and how many of its messages are sent.
    partial: [Option<(OutboxEntry, usize)>; 3],
    unacked: VecDeque<Unacked>,
    /// By queue: the broker has refused a message of the oldest entry in flight.
    is_refused: [bool; 3],
    events_in_a_row: usize,
    connected: Instant,
    /// Only partly published entries go on, so that a restart repeats none of their messages.
    pub is_closing: bool,
    payload: Vec<u8>,
}

struct Unacked {
    packet: u16,
    since: Instant,
    /// Set once the broker has answered.
    is_accepted: Option<bool>,
    queue: Queue,
    /// The id of the entry, if this is its last message.
    completes: Option<i64>,
}

impl<'a> Replay<'a> {
    pub fn new(backlog: Backlog, hub: &'a Hub, topics: &'a Topics, connected: Instant) -> Self {
        Self {
            backlog,
            hub,
            topics,
            partial: Default::default(),
            unacked: VecDeque::new(),
            is_refused: [false; 3],
            events_in_a_row: 0,
            connected,
            is_closing: false,
            payload: Vec::new(),
        }
    }

    pub fn acked(&mut self, packet: u16, is_accepted: bool) {
        let Some(unacked) = self.unacked.iter_mut().find(|unacked| unacked.packet == packet) else { return };
        unacked.is_accepted = Some(is_accepted);
        while let Some(oldest) = self.unacked.pop_front_if(|oldest| oldest.is_accepted.is_some()) {
            let is_refused = &mut self.is_refused[oldest.queue as usize];
            *is_refused |= oldest.is_accepted == Some(false);
            if let Some(id) = oldest.completes {
                self.backlog.finish(oldest.queue, id, !std::mem::take(is_refused));
            }
        }
    }

    pub fn publish(&mut self, connection: &mut Connection, now: Moment) -> Result<(), Error> {
        if self.unacked.front().is_some_and(|oldest| now.instant - oldest.since > ACK_TIMEOUT) {
            return Err(Error::Timeout(ACK_TIMEOUT));
        }
        while self.unacked.len() < MAX_UNACKED
            && (self.is_closing || self.backlog.may_spend(now.instant))
            && self.publish_one(connection, now)?
        {}
        Ok(())
    }

    /// Publishes from the first queue that may and can. Gives false if there is none.
    fn publish_one(&mut self, connection: &mut Connection, now: Moment) -> Result<bool, Error> {
        let mut queues = [Queue::Events, Queue::Records, Queue::Changes];
        queues.rotate_left(usize::from(self.events_in_a_row >= MAX_EVENTS_IN_A_ROW));
        for queue in queues {
            // History leaves half of the window to live values. An event may open a door, and does not wait for room.
            // But while the link is stalled it stays in the outbox, where it can still be marked late.
            let is_event = queue == Queue::Events;
            let may_send = if is_event { connection.is_flowing(now.instant) } else { connection.has_spare_room() };
            if may_send && self.publish_next(queue, connection, now)? {
                self.events_in_a_row = if is_event { self.events_in_a_row.saturating_add(1) } else { 0 };
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Publishes the next message of a queue. Gives false if the queue has no entry ready.
    fn publish_next(&mut self, queue: Queue, connection: &mut Connection, now: Moment) -> Result<bool, Error> {
        let partial = self.partial[queue as usize].take();
        let fresh = || if self.is_closing { None } else { Some((self.backlog.take(queue, now.instant)?, 0)) };
        let Some((mut entry, sent)) = partial.or_else(fresh) else { return Ok(false) };
        let is_last = sent + 1 >= entry.count();
        self.payload.clear();
        let topic = match &mut entry.content {
            Content::Event(event) => {
                let device = self.hub.device(&entry.device);
                event.late = device.is_none_or(|device| device.is_stored_event_late(event, self.connected, now));
                Object::new(&mut self.payload).event(event);
                self.topics.of(&entry.device, "event/", &event.kind)
            }
            Content::Values(records) => {
                let Some(record) = records.get(sent) else {
                    self.backlog.finish(queue, entry.id, true);
                    return Ok(true);
                };
                Object::new(&mut self.payload).record(record);
                self.topics.of(&entry.device, "history/", &record.point.name)
            }
        };
        let packet = connection.publish(&topic, &self.payload, Delivery::ACKED)?;
        let completes = is_last.then_some(entry.id);
        self.unacked.push_back(Unacked { packet, since: now.instant, is_accepted: None, queue, completes });
        self.backlog.spend(1, now.instant);
        self.partial[queue as usize] = (!is_last).then_some((entry, sent + 1));
        Ok(true)
    }
}
