//! The questions by which a delivery check under MQTT 3.1.1 releases the held acknowledgements.

use std::time::Duration;

use tokio::time::Instant;

use super::replay::Replay;
use super::topics::ONLINE;
use crate::net::mqtt::{Connection, Delivery, Error, Fence};

/// For how long an answer is awaited after the broker has received the question.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The shortest time between two repeated subscriptions.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// The shortest time between two statuses that follow events, and between two that follow only live changes.
const EVENT_ECHO_INTERVAL: Duration = Duration::from_secs(1);
pub const CHANGE_ECHO_INTERVAL: Duration = Duration::from_secs(60);
/// History comes in long runs, so one status follows all that was sent in this time.
const HISTORY_ECHO_DELAY: Duration = Duration::from_secs(5);

pub struct Watch {
    /// When the last question was asked, and the last one by a status.
    pub asked: Instant,
    pub published: Instant,
    /// When the status that follows the held history is due.
    pub history_due: Option<Instant>,
    pub pending: Option<Question>,
    /// Whether the broker answers a repeated subscription, once that is known.
    pub repeats_retained: Option<bool>,
}

pub struct Question {
    pub wait: Wait,
    /// How many held acknowledgements its answer releases.
    pub count: usize,
    /// It is a published status, not a repeated subscription.
    pub is_live: bool,
}

impl Watch {
    pub fn ask(
        &mut self,
        topic: &str,
        connection: &mut Connection,
        replay: &mut Replay,
        now: Instant,
    ) -> Result<(), Error> {
        let count = replay.backlog.held_acks();
        if count == 0 {
            return Ok(());
        }
        let is_live = replay.backlog.holds_entries() || self.published + CHANGE_ECHO_INTERVAL <= now;
        let due = if !is_live {
            self.asked + WATCH_INTERVAL
        } else if replay.backlog.holds_entries() && !replay.backlog.holds_events() {
            *self.history_due.get_or_insert(now + HISTORY_ECHO_DELAY)
        } else {
            self.published + EVENT_ECHO_INTERVAL
        };
        if now < due && !replay.is_closing {
            return Ok(());
        }
        if is_live {
            connection.publish(&[topic], ONLINE, Delivery { acked: false, retained: false })?;
            self.published = now;
            self.history_due = None;
        } else if self.repeats_retained == Some(false) {
            replay.backlog.release_acks(count);
            return Ok(());
        } else {
            connection.subscribe(topic.into(), false)?;
        }
        self.asked = now;
        self.pending = Some(Question { wait: Wait::new(connection), count, is_live });
        Ok(())
    }

    pub fn next_timeout(&self, now: Instant) -> Option<Instant> {
        let pauses = [self.asked + WATCH_INTERVAL, self.published + EVENT_ECHO_INTERVAL];
        self.pending
            .as_ref()
            .map_or(pauses.into_iter().chain(self.history_due).filter(|&due| due > now).min(), |it| it.wait.deadline)
    }
}

pub struct Wait {
    fence: Fence,
    pub deadline: Option<Instant>,
}

impl Wait {
    pub fn new(connection: &Connection) -> Self {
        Self { fence: connection.fence(), deadline: None }
    }

    pub fn is_over(&mut self, connection: &Connection, now: Instant) -> bool {
        connection.has_passed(self.fence) && *self.deadline.get_or_insert(now + TIMEOUT) <= now
    }
}
