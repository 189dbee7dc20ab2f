//! The protocol state of one connection to a broker, with no socket and no clock.

use std::collections::{HashMap, VecDeque};
use std::mem::replace;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::codec::{BrokerLimits, Packet, PacketCodec, Publish};
use super::inbound::Inbound;
use super::message_age::{MIN_PING_INTERVAL, MessageAge};
use super::outgoing::Outgoing;
use super::quarantine::Quarantine;
use super::rate_limit::Share;
use super::send_window::{Due, Fence, PING_TIMEOUT, SendWindow};
use super::{Ack, ConnectOptions, Delivery, Error, Incoming, Message, Version, Will};
use crate::model::Moment;

/// The most bytes of a PUBLISH without properties, besides its topic and payload.
const MAX_HEADERS: usize = 10;

/// The caller gives it the broker's bytes with [`Self::receive`], and then calls [`Self::poll_incoming`] until that gives
/// `None`. Before each wait it calls [`Self::poll_timeout`] and writes [`Self::poll_transmit`]. Any error is final.
pub struct Connection {
    codec: PacketCodec,
    limits: BrokerLimits,
    inbound: Inbound,
    outgoing: Outgoing,
    window: SendWindow,
    message_age: MessageAge,
    last_id: u16,
    /// Publishes that get no PUBACK, each with whether it was sent at all. A PINGRESP acknowledges them.
    local_acks: VecDeque<(u16, Ack, Fence)>,
    /// The filters that wait for a SUBACK, by packet id.
    subscribing: HashMap<u16, String>,
    /// Banned filters that are still to be reported as refused.
    banned_filters: Vec<String>,
    has_warned: bool,
}

impl Connection {
    /// Queues CONNECT. Publish nothing until [`Self::poll_connack`] gives true.
    pub fn new(options: &ConnectOptions, client_id: &str, will: Option<&Will>, now: Instant) -> Result<Self, Error> {
        let mut connection = Self {
            codec: PacketCodec::new(options),
            limits: BrokerLimits::default(),
            inbound: Inbound::default(),
            outgoing: Outgoing::new(options.max_rate.clone()),
            window: SendWindow::new(now),
            message_age: MessageAge::new(now),
            last_id: 0,
            local_acks: VecDeque::new(),
            subscribing: HashMap::new(),
            banned_filters: Vec::new(),
            has_warned: false,
        };
        connection.codec.connect(options, client_id, will, &mut connection.outgoing.bytes)?;
        Ok(connection)
    }

    /// Whether the broker has accepted the connection.
    pub fn poll_connack(&mut self, now: Instant) -> Result<bool, Error> {
        let Some(packet) = self.inbound.take_packet(&self.codec)? else { return Ok(false) };
        let Packet::ConnAck(limits) = packet else {
            return Err(Error::Protocol("the first packet is not CONNACK".into()));
        };
        self.message_age.answered(self.window.last_ping, now);
        self.limits = limits;
        self.outgoing.quota = limits.receive_max;
        self.window.keep_alive(limits.keep_alive);
        Ok(true)
    }

    pub fn version(&self) -> Version {
        self.codec.version
    }

    pub(super) fn max_delivery(&self) -> Delivery {
        self.limits.max_delivery
    }

    pub(super) fn limit_delivery(&mut self, max_delivery: Delivery) {
        self.limits.max_delivery = self.limits.max_delivery.at_most(max_delivery);
    }

    /// For a probe, to which a refusal is an answer and no fault.
    pub(super) fn mute_warnings(&mut self) {
        self.has_warned = true;
    }

    pub(super) fn set_quarantine(&mut self, quarantine: Arc<Mutex<Quarantine>>) {
        self.outgoing.set_quarantine(quarantine);
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.inbound.unread.extend_from_slice(bytes);
    }

    /// The bytes to write now. They stay here until they are reported as [`Self::transmitted`].
    pub fn poll_transmit(&self) -> &[u8] {
        self.outgoing.sendable()
    }

    pub fn transmitted(&mut self, length: usize) {
        self.outgoing.advance(length);
    }

    /// Queues a PINGREQ if one is due, and gives the time of the next timeout. Fails if the broker is silent.
    pub fn poll_timeout(&mut self, now: Instant) -> Result<Instant, Error> {
        match (self.window.due(now), self.outgoing.release(now)) {
            (Due::NothingUntil(deadline), slot) => Ok(slot.map_or(deadline, |slot| slot.min(deadline))),
            (Due::Timeout, _) => Err(Error::Timeout(PING_TIMEOUT)),
            // Behind publishes that wait for their slots, a ping would make the link look slow.
            (Due::Ping, Some(slot)) => Ok(slot),
            (Due::Ping, None) => {
                self.outgoing.ping();
                self.window.pinged(now);
                Ok(now + PING_TIMEOUT)
            }
        }
    }

    /// Pings often enough to tell a command that has waited for `timeout` from a fresh one. `None` expects no commands.
    pub fn set_command_timeout(&mut self, timeout: Option<Duration>) {
        self.window.command_interval = timeout.map_or(Duration::MAX, |timeout| MIN_PING_INTERVAL.max(timeout / 4));
    }

    /// As [`Self::set_command_timeout`], but never makes pings rarer.
    pub fn shorten_command_timeout(&mut self, timeout: Option<Duration>) {
        let before = self.window.command_interval;
        self.set_command_timeout(timeout);
        self.window.command_interval = self.window.command_interval.min(before);
    }

    /// The earliest moment at which the message that [`Self::poll_incoming`] gave last may have been sent.
    pub fn sent_since(&self, message: &Message, now: Moment) -> Moment {
        let by_broker = now.instant.checked_sub(message.age_at_broker()).unwrap_or(self.message_age.pinged);
        let instant = self.message_age.earliest(now.instant).min(by_broker);
        Moment { instant, wall: now.wall_at(instant) }
    }

    /// Whether the send window is open. It is a soft limit: an urgent message may still be published.
    pub fn has_room(&self) -> bool {
        self.window.has_room() && self.outgoing.has_room(Share::Values)
    }

    /// Whether a message that is published now leaves at once, as far as we can tell.
    pub fn is_flowing(&self, now: Instant) -> bool {
        !self.window.is_stalled(now) && self.outgoing.has_room(Share::Backlog)
    }

    /// Whether there is room for low-priority messages, such as history.
    pub fn has_spare_room(&self) -> bool {
        self.window.has_spare_room() && self.outgoing.has_room(Share::Backlog)
    }

    /// Whether the rate limit has room for the result of a command.
    pub fn has_rate_for_result(&self) -> bool {
        self.outgoing.has_share(Share::Results)
    }

    /// How many publishes the broker lets us have unacknowledged.
    pub fn receive_max(&self) -> usize {
        self.limits.receive_max.into()
    }

    /// Whether a publish with this many bytes of topic and payload is within the broker's packet size, and is not banned.
    pub fn fits(&self, topic: &str, bytes: usize) -> bool {
        bytes + MAX_HEADERS <= self.limits.max_packet && !self.outgoing.is_banned(&[topic], bytes)
    }

    /// Marks the end of all that has been published so far.
    pub fn fence(&self) -> Fence {
        self.window.fence()
    }

    /// Whether the broker has received all that was published before the fence.
    pub fn has_passed(&self, fence: Fence) -> bool {
        self.window.has_passed(fence)
    }

    /// Gives the id that will be [`Incoming::Acked`], or 0 at QoS 0. The topic comes in parts, to save joining them.
    pub fn publish(&mut self, topic: &[&str], payload: &[u8], delivery: Delivery) -> Result<u16, Error> {
        self.respond(topic, payload, delivery, None)
    }

    /// A publish with MQTT 5's correlation data.
    pub fn respond(
        &mut self,
        topic: &[&str],
        payload: &[u8],
        wanted: Delivery,
        correlation: Option<&Bytes>,
    ) -> Result<u16, Error> {
        let id = if wanted.acked { self.next_id() } else { 0 };
        let Delivery { acked, retained } = wanted.at_most(self.limits.max_delivery);
        let publish = Publish { topic, payload, retained, id: if acked { id } else { 0 }, correlation };
        let start = self.outgoing.bytes.len();
        let length = self.codec.publish(&publish, &mut self.outgoing.bytes)?;
        let bytes = topic.iter().map(|part| part.len()).sum::<usize>() + payload.len();
        let is_too_large = length > self.limits.max_packet;
        let fits = !is_too_large && !self.outgoing.is_banned(topic, bytes);
        if fits {
            self.window.sent(length);
            self.outgoing.pace(length);
            if acked {
                self.outgoing.charge(length);
            }
            self.outgoing.isolate(topic, bytes);
        } else {
            self.outgoing.bytes.truncate(start);
            if is_too_large && !replace(&mut self.has_warned, true) {
                warn!("MQTT: {:?} has {length} bytes and is left out: raise the broker's packet size", topic.concat());
            }
        }
        if wanted.acked && !(fits && acked) {
            self.local_acks.push_back((id, if fits { Ack::Accepted } else { Ack::LeftOut }, self.fence()));
        }
        Ok(id)
    }

    pub fn subscribe(&mut self, filter: String, acked: bool) -> Result<(), Error> {
        if self.outgoing.is_banned(&[&filter], 0) {
            self.banned_filters.push(filter);
            return Ok(());
        }
        let id = self.next_id();
        self.window.sent(self.codec.subscribe(id, filter.clone(), acked, &mut self.outgoing.bytes)?);
        self.outgoing.isolate(&[&filter], 0);
        self.subscribing.insert(id, filter);
        Ok(())
    }

    /// Parses the received bytes up to the next thing to report.
    pub fn poll_incoming(&mut self, now: Instant) -> Result<Option<Incoming>, Error> {
        if let Some(filter) = self.banned_filters.pop() {
            return Ok(Some(Incoming::SubscriptionRefused(filter)));
        }
        loop {
            if let Some((id, ack, _)) = self.local_acks.pop_front_if(|ack| self.window.has_passed(ack.2)) {
                return Ok(Some(Incoming::Acked { id, ack }));
            }
            let Some(packet) = self.inbound.take_packet(&self.codec)? else {
                return Ok(self.outgoing.end_round().then_some(Incoming::Released));
            };
            return Ok(Some(match packet {
                Packet::Publish(message, id, is_duplicate) => {
                    id.map(|id| PacketCodec::ack(id, &mut self.outgoing.bytes)).transpose()?;
                    // A duplicate may be a command that has already run.
                    if is_duplicate {
                        continue;
                    }
                    Incoming::Message(message)
                }
                Packet::PubAck(id, ack, error) => {
                    self.outgoing.acked();
                    if let Some(reason) = error.as_ref().filter(|_| !replace(&mut self.has_warned, true)) {
                        warn!(
                            "MQTT: the broker refuses messages ({reason}): check this user's ACL and quota, and the size limit"
                        );
                    }
                    Incoming::Acked { id, ack }
                }
                Packet::SubAck(id, is_granted) => match self.subscribing.remove(&id) {
                    Some(filter) if !is_granted => Incoming::SubscriptionRefused(filter),
                    _ => continue,
                },
                Packet::PingResp if self.outgoing.end_trial() => Incoming::Released,
                Packet::PingResp => {
                    self.message_age.answered(self.window.last_ping, now);
                    self.window.answered(now);
                    Incoming::PingResp
                }
                Packet::ConnAck(_) | Packet::Other => continue,
            }));
        }
    }

    /// Queues DISCONNECT and gives true, unless publishes are still held back. Only MQTT 5 honours `wants_will`.
    pub fn disconnect(&mut self, wants_will: bool) -> bool {
        let is_ready = !self.outgoing.is_held_back();
        if is_ready {
            self.outgoing.bytes.extend_from_slice(self.codec.disconnect(wants_will));
        }
        is_ready
    }

    fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }
}
