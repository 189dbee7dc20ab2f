//! Checks by the bridge's own status that the broker passes our messages on.
//!
//! Under MQTT 5 the PUBACK of the status tells. Under 3.1.1 a broker acknowledges also what its ACL drops, so the bridge
//! subscribes to the status, and holds the outbox's acknowledgements until it comes back. Later ones of entries
//! wait for the echo of another status. Those of live changes, which never cease, mostly wait for a repeated SUBSCRIBE: it
//! brings the retained status again and shows other clients nothing, but proves only the right to read. If the first status
//! never comes, the ACL may only forbid reading it: a probe under MQTT 5 asks.

use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

use super::delivery_watch::{CHANGE_ECHO_INTERVAL, Question, Wait, Watch};
use super::replay::Replay;
use super::topics::ONLINE;
use crate::net::mqtt::{Ack, Connection, Delivery, Error, Message, Version};
use crate::outputs::StatusHandle;

/// Under MQTT 5 a value is sampled this often: it is published at QoS 1, so that the broker answers.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// After a refused sample, since the ACL may forbid that one topic on purpose.
const SAMPLE_PAUSE: Duration = Duration::from_secs(60);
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
    /// The answer to a probe under our own client id, just before this connection.
    own_probe: Option<bool>,
    sample: Sample,
    is_mended: bool,
}

enum Sample {
    Due,
    /// With its packet id.
    Sent(u16),
    Refused,
    PausedUntil(Instant),
}

enum State {
    /// The status is not published yet.
    Starting,
    Checking(Wait),
    Probing,
    /// The probe was refused, perhaps only for its client id. The connection is to end, and lend it its own.
    LendingId,
    Watching(Watch),
    Trusted,
    Denied {
        retry_at: Instant,
        send_until: Instant,
    },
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
        Ok(Self {
            topic,
            status,
            needs_echo,
            may_subscribe: true,
            state: State::Starting,
            packet: 0,
            probe_at: None,
            own_probe: None,
            sample: Sample::Due,
            is_mended: false,
        })
    }

    pub fn set_own_probe(&mut self, may_publish: Option<bool>) {
        self.own_probe = may_publish;
    }

    pub fn is_lending_id(&self) -> bool {
        matches!(self.state, State::LendingId)
    }

    /// Whether an entry waits for the echo of a status.
    pub fn awaits_echo(&self, replay: &Replay) -> bool {
        matches!(self.state, State::Watching(_)) && replay.backlog.holds_entries()
    }

    /// Whether the next value is to be a sample. Its packet id goes to [`Self::sampled`].
    pub fn wants_sample(&self) -> bool {
        !self.needs_echo && self.is_confirmed() && matches!(self.sample, Sample::Due)
    }

    pub fn sampled(&mut self, packet: u16) {
        self.sample = Sample::Sent(packet);
    }

    pub fn is_denied(&self) -> bool {
        matches!(self.state, State::Denied { .. })
    }

    /// Whether the last check has shown that messages get through.
    pub fn is_confirmed(&self) -> bool {
        matches!(self.state, State::Watching(_) | State::Trusted)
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
        match self.sample {
            Sample::PausedUntil(until) if until <= now => self.sample = Sample::Due,
            Sample::Refused => {
                self.sample = Sample::PausedUntil(now + SAMPLE_PAUSE);
                self.publish_online(connection)?;
            }
            _ => {}
        }
        match &mut self.state {
            State::Checking(_) if self.own_probe == Some(false) => {
                // The PUBACK of this status must not start sending, since the denial is certain.
                self.packet = 0;
                self.deny(now);
            }
            State::Checking(wait) => match (wait.is_over(connection, now), self.needs_echo) {
                (true, true) if self.own_probe == Some(true) => self.trust(replay),
                (true, true) => {
                    self.state = State::Probing;
                    self.probe_at = Some(now);
                }
                (true, false) => self.deny(now),
                (false, _) => {}
            },
            State::Watching(watch) => match watch.pending.take_if(|it| it.wait.is_over(connection, now)) {
                Some(Question { is_live: false, .. }) if watch.repeats_retained.is_none() => {
                    // The broker may have no retain, or the ACL may have just changed. A status tells which.
                    watch.repeats_retained = Some(false);
                    watch.published = now.checked_sub(CHANGE_ECHO_INTERVAL).unwrap_or(watch.published);
                    watch.ask(&self.topic, connection, replay, now)?;
                }
                Some(_) => self.deny(now),
                None if watch.pending.is_none() => watch.ask(&self.topic, connection, replay, now)?,
                None => {}
            },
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
            State::Checking(wait) => wait.deadline,
            State::Watching(watch) => watch.next_timeout(now),
            State::Denied { retry_at, .. } => Some(*retry_at),
            State::Starting | State::Probing | State::LendingId | State::Trusted => None,
        };
        due.into_iter().chain(self.probe_at).filter(|&due| due > now).min()
    }

    /// Gives whether the packet was the status or a sample.
    pub fn acked(&mut self, packet: u16, ack: Ack, replay: &mut Replay, now: Instant) -> bool {
        if matches!(self.sample, Sample::Sent(sent) if sent == packet) {
            self.sample =
                if ack == Ack::Refused { Sample::Refused } else { Sample::PausedUntil(now + SAMPLE_INTERVAL) };
            return true;
        }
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
            State::Watching(watch) => {
                if let Some(Question { count, is_live, .. }) =
                    watch.pending.take_if(|it| it.is_live != message.retained)
                {
                    replay.backlog.release_acks(count);
                    watch.repeats_retained = if is_live { watch.repeats_retained } else { Some(true) };
                }
            }
            State::Checking(_) | State::Probing | State::Denied { .. }
                if !message.retained && message.payload == ONLINE =>
            {
                // This is the echo of the probe, so our own status was dropped, and the ACL has been mended since.
                if matches!(self.state, State::Probing) {
                    self.resend(replay);
                }
                let watch =
                    Watch { asked: now, published: now, history_due: None, pending: None, repeats_retained: None };
                self.confirm(State::Watching(watch), replay);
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
            (State::Probing, Some(false)) => self.state = State::LendingId,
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

    fn resend(&mut self, replay: &mut Replay) {
        replay.backlog.discard_acks();
        replay.restart();
        self.sample = Sample::Due;
        self.is_mended = true;
    }

    fn confirm(&mut self, state: State, replay: &mut Replay) {
        if self.is_denied() {
            info!("MQTT: the broker passes our messages on again");
            self.resend(replay);
            self.status.set_online();
        }
        self.state = state;
        self.probe_at = None;
    }
}
