//! Checks by the bridge's own status that the broker passes our messages on.
//!
//! Under MQTT 5 the PUBACK of the status tells. Under 3.1.1 a broker acknowledges also what its ACL drops, so the bridge
//! subscribes to the status, and holds the outbox's acknowledgements until it comes back. Later ones wait for a repeated
//! SUBSCRIBE, which brings the retained status again and shows other clients nothing. If the status never comes, the ACL
//! may only forbid reading it: a probe under MQTT 5 asks.

use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

use super::replay::Replay;
use super::topics::ONLINE;
use crate::net::mqtt::{Ack, Connection, Delivery, Error, Fence, Message, Version};
use crate::outputs::StatusHandle;

/// For how long an answer is awaited after the broker has received the question.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The shortest time between two repeated subscriptions.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const PROBE_INTERVAL: Duration = Duration::from_secs(10);
/// During a denial under 3.1.1 the backlog is still sent, since the denial may be of the status alone. It is sent only for
/// this long after a retry, so that a new event does not overtake the dropped ones once the ACL is mended.
const SEND_TIME: Duration = Duration::from_millis(500);

pub struct DeliveryCheck {
    topic: String,
    status: StatusHandle,
    /// The connection is MQTT 3.1.1.
    needs_echo: bool,
    may_subscribe: bool,
    state: State,
    /// The packet id of the last status.
    packet: u16,
    probe_at: Option<Instant>,
    is_mended: bool,
}

enum State {
    /// The status is not published yet.
    Starting,
    Checking(Wait),
    Probing,
    /// With the repeated subscription that is under way, and how many held acknowledgements it covers.
    Watching {
        next: Instant,
        pending: Option<(Wait, usize)>,
        has_worked: bool,
    },
    Trusted,
    Denied {
        retry_at: Instant,
        send_until: Instant,
    },
}

struct Wait {
    fence: Fence,
    deadline: Option<Instant>,
}

impl Wait {
    fn new(connection: &Connection) -> Self {
        Self { fence: connection.fence(), deadline: None }
    }

    fn is_over(&mut self, connection: &Connection, now: Instant) -> bool {
        connection.has_passed(self.fence) && *self.deadline.get_or_insert(now + TIMEOUT) <= now
    }
}

impl DeliveryCheck {
    pub fn new(
        topic: String,
        status: StatusHandle,
        connection: &mut Connection,
        replay: &mut Replay,
    ) -> Result<Self, Error> {
        let needs_echo = connection.version() == Version::V311;
        if needs_echo {
            connection.subscribe(topic.clone(), false)?;
            replay.backlog.hold_acks();
        }
        let state = State::Starting;
        Ok(Self { topic, status, needs_echo, may_subscribe: true, state, packet: 0, probe_at: None, is_mended: false })
    }

    pub fn is_denied(&self) -> bool {
        matches!(self.state, State::Denied { .. })
    }

    /// Whether the last check has shown that messages get through.
    pub fn is_confirmed(&self) -> bool {
        matches!(self.state, State::Watching { .. } | State::Trusted)
    }

    pub fn may_replay(&self, now: Instant) -> bool {
        !matches!(self.state, State::Denied { send_until, .. } if self.needs_echo && send_until <= now)
    }

    /// Gives true once after each denial has ended.
    pub fn take_mended(&mut self) -> bool {
        std::mem::take(&mut self.is_mended)
    }

    /// Gives true when a probe is to start. Its answer goes to [`Self::handle_probe`].
    pub fn take_probe(&mut self, now: Instant) -> bool {
        self.probe_at.take_if(|due| *due <= now).is_some()
    }

    pub fn publish_online(&mut self, connection: &mut Connection) -> Result<(), Error> {
        self.packet = connection.publish(&[&self.topic], ONLINE, Delivery::RETAINED_ACKED)?;
        if matches!(self.state, State::Starting) || (matches!(self.state, State::Trusted) && !self.needs_echo) {
            self.state = State::Checking(Wait::new(connection));
        }
        Ok(())
    }

    pub fn poll(&mut self, connection: &mut Connection, replay: &mut Replay, now: Instant) -> Result<(), Error> {
        match &mut self.state {
            State::Checking(wait) => match (wait.is_over(connection, now), self.needs_echo) {
                (true, true) => {
                    self.state = State::Probing;
                    self.probe_at = Some(now);
                }
                (true, false) => self.deny(now),
                (false, _) => {}
            },
            State::Watching { pending: Some((wait, _)), has_worked, .. } => {
                match (wait.is_over(connection, now), *has_worked) {
                    (true, true) => self.deny(now),
                    // This broker does not repeat retained messages.
                    (true, false) => self.trust(replay),
                    (false, _) => {}
                }
            }
            State::Watching { next, pending, .. } if *next <= now && replay.backlog.held_acks() > 0 => {
                connection.subscribe(self.topic.clone(), false)?;
                *pending = Some((Wait::new(connection), replay.backlog.held_acks()));
                *next = now + WATCH_INTERVAL;
            }
            State::Denied { retry_at, .. } if *retry_at <= now => {
                *retry_at = now + RETRY_INTERVAL;
                self.publish_online(connection)?;
            }
            _ => {}
        }
        Ok(())
    }

    pub fn next_timeout(&self, now: Instant) -> Option<Instant> {
        let due = match &self.state {
            State::Checking(wait) | State::Watching { pending: Some((wait, _)), .. } => wait.deadline,
            State::Watching { next: due, .. } | State::Denied { retry_at: due, .. } => Some(*due),
            State::Starting | State::Probing | State::Trusted => None,
        };
        due.into_iter().chain(self.probe_at).filter(|&due| due > now).min()
    }

    /// Gives whether the packet was the status.
    pub fn acked(&mut self, packet: u16, ack: Ack, replay: &mut Replay, now: Instant) -> bool {
        if packet != self.packet {
            return false;
        }
        self.packet = 0;
        match (ack, &mut self.state) {
            (Ack::Refused, _) => self.deny(now),
            (Ack::Accepted, State::Denied { send_until, .. }) if self.needs_echo => *send_until = now + SEND_TIME,
            (Ack::Accepted, _) if self.needs_echo => {}
            (Ack::Accepted | Ack::LeftOut, _) => self.trust(replay),
        }
        true
    }

    pub fn handle_message(&mut self, message: &Message, replay: &mut Replay, now: Instant) {
        if message.topic != self.topic {
            return;
        }
        match &mut self.state {
            State::Watching { pending, has_worked, .. } if message.retained => {
                if let Some((_, count)) = pending.take() {
                    replay.backlog.release_acks(count);
                    *has_worked = true;
                }
            }
            State::Checking(_) | State::Probing | State::Denied { .. }
                if !message.retained && message.payload == ONLINE =>
            {
                self.confirm(State::Watching { next: now, pending: None, has_worked: false }, replay);
            }
            _ => {}
        }
    }

    /// Gives whether the filter was that of the status.
    pub fn handle_refusal(&mut self, filter: &str) -> bool {
        self.may_subscribe &= filter != self.topic;
        filter == self.topic
    }

    /// `may_publish` is `None` if the broker has not said.
    pub fn handle_probe(&mut self, may_publish: Option<bool>, replay: &mut Replay, now: Instant) {
        match (&self.state, may_publish) {
            (State::Probing | State::Denied { .. }, Some(true)) => self.trust(replay),
            // With no subscription and no answer, nothing speaks against the PUBACKs.
            (State::Probing, None) if !self.may_subscribe => self.trust(replay),
            (State::Probing | State::Denied { .. }, _) => self.deny(now),
            _ => {}
        }
    }

    fn deny(&mut self, now: Instant) {
        self.probe_at = self.needs_echo.then_some(now + PROBE_INTERVAL);
        if !self.is_denied() {
            self.state = State::Denied { retry_at: now + RETRY_INTERVAL, send_until: now };
            let cause = self.cause();
            warn!("MQTT: {cause}. Events and history stay in the outbox");
            self.status.set_offline(&cause);
        }
    }

    fn cause(&self) -> String {
        let rights =
            if self.needs_echo { "publish under the prefix and read that topic" } else { "publish under the prefix" };
        format!(
            "the broker does not pass on {:?}: let this user {rights} in its ACL, or set `max_rate` if it has a limit",
            self.topic
        )
    }

    fn trust(&mut self, replay: &mut Replay) {
        self.confirm(State::Trusted, replay);
        replay.backlog.trust_acks();
    }

    fn confirm(&mut self, state: State, replay: &mut Replay) {
        if self.is_denied() {
            info!("MQTT: the broker passes our messages on again");
            replay.backlog.discard_acks();
            replay.restart();
            self.is_mended = true;
            self.status.set_online();
        }
        self.state = state;
        self.probe_at = None;
    }
}
