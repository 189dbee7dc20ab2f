//! Publishes the backlog on `event` and `history`, and acks each entry when the broker has accepted all its messages.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::refusals::Refusals;
use super::topics::Topics;
use crate::hub::Hub;
use crate::journal::{Content, OutboxEntry, Queue};
use crate::model::message::Object;
use crate::model::{Event, Moment};
use crate::net::mqtt::{Ack, Connection, Delivery, Error};
use crate::outputs::backlog::Backlog;

const MAX_UNACKED: usize = 1024;
pub const ACK_TIMEOUT: Duration = Duration::from_secs(60);
/// After this many events in a row, history gets one message: a flood of events must not use up all of `replay_rate`.
const MAX_EVENTS_IN_A_ROW: usize = 7;

pub struct Replay<'a> {
    pub backlog: Backlog,
    hub: &'a Hub,
    topics: &'a Topics,
    /// By queue: the next message of an entry that has been taken.
    partial: [Option<Part>; 3],
    refusals: [Refusals<Part>; 3],
    unacked: VecDeque<Unacked>,
    /// By queue: a message of the oldest entry in flight was not delivered.
    is_incomplete: [bool; 3],
    events_in_a_row: usize,
    connected: Instant,
    /// Only partly published entries go on, so that a restart repeats none of their messages.
    pub is_closing: bool,
    payload: Vec<u8>,
}

/// One message of an entry.
#[derive(Clone)]
struct Part {
    queue: Queue,
    entry: Arc<OutboxEntry>,
    index: usize,
}

impl Part {
    fn is_last(&self) -> bool {
        self.index + 1 >= self.entry.count()
    }

    fn topic<'a>(&'a self, topics: &'a Topics) -> Option<[&'a str; 5]> {
        Some(match &self.entry.content {
            Content::Event(event) => topics.of(&self.entry.device, "event/", &event.kind),
            Content::Values(records) => topics.of(&self.entry.device, "history/", &records.get(self.index)?.point.name),
        })
    }
}

struct Unacked {
    /// 0 if it was not sent.
    packet: u16,
    since: Instant,
    /// Set once the broker has answered.
    ack: Option<Ack>,
    part: Part,
    is_retry: bool,
}

impl Unacked {
    fn unsent(part: Part, since: Instant) -> Self {
        Self { packet: 0, since, ack: Some(Ack::LeftOut), part, is_retry: false }
    }
}

impl<'a> Replay<'a> {
    pub fn new(backlog: Backlog, hub: &'a Hub, topics: &'a Topics, connected: Instant) -> Self {
        Self {
            backlog,
            hub,
            topics,
            partial: Default::default(),
            refusals: Default::default(),
            unacked: VecDeque::new(),
            is_incomplete: [false; 3],
            events_in_a_row: 0,
            connected,
            is_closing: false,
            payload: Vec::new(),
        }
    }

    /// Gives whether the packet was one of the backlog.
    pub fn acked(&mut self, packet: u16, ack: Ack, now: Instant) -> bool {
        let Some(unacked) = self.unacked.iter_mut().find(|unacked| unacked.packet == packet) else { return false };
        unacked.ack = Some(ack);
        self.finish_answered(now);
        true
    }

    fn finish_answered(&mut self, now: Instant) {
        while let Some(Unacked { ack, part, is_retry, .. }) = self.unacked.pop_front_if(|oldest| oldest.ack.is_some()) {
            let queue = part.queue as usize;
            let is_accepted = ack == Some(Ack::Accepted);
            if is_retry {
                self.backlog.finish(part.queue, part.entry.id, is_accepted && part.entry.count() == 1);
                if is_accepted {
                    self.restart();
                } else {
                    self.refusals[queue].retry_failed(now);
                }
                continue;
            }
            self.is_incomplete[queue] |= !is_accepted;
            if part.is_last() {
                self.backlog.finish(part.queue, part.entry.id, !std::mem::take(&mut self.is_incomplete[queue]));
            }
            if ack == Some(Ack::Refused) {
                self.refusals[queue].add(part.topic(self.topics).unwrap_or_default().concat(), part, now);
            }
        }
    }

    /// Sends all that is unacked again from its start, after the broker has begun to accept messages.
    pub fn restart(&mut self) {
        self.refusals = Default::default();
        self.backlog.rewind();
        for part in self.partial.iter_mut().filter_map(Option::take) {
            // The entry ends as not delivered, behind its messages that are in flight.
            let part = Part { index: part.entry.count(), ..part };
            self.unacked.push_back(Unacked::unsent(part, self.connected));
        }
        self.finish_answered(self.connected);
    }

    pub fn has_refusals(&self) -> bool {
        !self.refusals.iter().all(Refusals::is_empty)
    }

    pub fn next_timeout(&self, now: Instant) -> Option<Instant> {
        let retries = self.refusals.iter().filter_map(Refusals::next_timeout).filter(|&due| due > now);
        retries.chain(self.backlog.next_timeout(now)).min()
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

    /// Publishes or skips the next message of a queue. Gives false if the queue has none ready.
    fn publish_next(&mut self, queue: Queue, connection: &mut Connection, now: Moment) -> Result<bool, Error> {
        if !self.is_closing
            && let Some(part) = self.refusals[queue as usize].take_retry(now.instant)
        {
            self.backlog.retake(queue);
            return self.send(part, true, connection, now).map(|()| true);
        }
        let partial = self.partial[queue as usize].take();
        let fresh = || Some(Part { queue, entry: self.backlog.take(queue, now.instant)?.into(), index: 0 });
        let Some(part) = (if self.is_closing { partial } else { partial.or_else(fresh) }) else { return Ok(false) };
        let Some(topic) = part.topic(self.topics) else {
            self.backlog.finish(queue, part.entry.id, true);
            return Ok(true);
        };
        let refusals = &mut self.refusals[queue as usize];
        let is_refused = refusals.contains(&topic);
        if !is_refused && !self.is_closing && !refusals.lets_pass(now.instant) {
            self.partial[queue as usize] = Some(part);
            let Some(retry) = refusals.take_retry(now.instant) else { return Ok(false) };
            self.backlog.retake(queue);
            return self.send(retry, true, connection, now).map(|()| true);
        }
        self.partial[queue as usize] = (!part.is_last()).then(|| Part { index: part.index + 1, ..part.clone() });
        if is_refused {
            self.unacked.push_back(Unacked::unsent(part, now.instant));
            self.finish_answered(now.instant);
            return Ok(true);
        }
        self.send(part, false, connection, now).map(|()| true)
    }

    fn send(&mut self, part: Part, is_retry: bool, connection: &mut Connection, now: Moment) -> Result<(), Error> {
        self.payload.clear();
        match &part.entry.content {
            Content::Event(event) => {
                let device = self.hub.device(&part.entry.device);
                let late = device.is_none_or(|device| device.is_stored_event_late(event, self.connected, now));
                Object::new(&mut self.payload).event(&Event { late, ..Event::clone(event) });
            }
            Content::Values(records) => {
                records
                    .get(part.index)
                    .into_iter()
                    .for_each(|record| _ = Object::new(&mut self.payload).record(record));
            }
        }
        let packet =
            connection.publish(&part.topic(self.topics).unwrap_or_default(), &self.payload, Delivery::ACKED)?;
        self.unacked.push_back(Unacked { packet, since: now.instant, ack: None, part, is_retry });
        self.backlog.spend(1, now.instant);
        Ok(())
    }
}
