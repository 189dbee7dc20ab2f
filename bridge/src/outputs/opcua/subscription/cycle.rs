//! The publishing cycle of one subscription: the state table of Part 4, 5.14.1.2.
//!
//! The table's NORMAL and KEEPALIVE differ only in whether the keep-alive counter runs, so here it always does. A message
//! that is due makes the subscription LATE, also when a Publish request waits: it is sent as soon as the connection can
//! take it.

use std::time::Duration;

use tokio::time::Instant;

use crate::outputs::opcua::limits;

const DEFAULT_KEEP_ALIVE_COUNT: u32 = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timing {
    pub interval: Duration,
    pub max_keep_alive_count: u32,
    pub lifetime_count: u32,
}

impl Timing {
    /// A client that only waits for its Publish response must get one before its session times out.
    pub fn revise(interval: f64, max_keep_alive_count: u32, lifetime_count: u32, session_timeout: Duration) -> Self {
        let longest_silence = (session_timeout / 2).max(limits::MIN_PUBLISHING_INTERVAL);
        let interval = limits::revise(interval, limits::MIN_PUBLISHING_INTERVAL..=longest_silence);
        let cycles_in = |time: Duration| (time.as_millis() / interval.as_millis()) as u32;
        let max_keep_alive_count =
            if max_keep_alive_count == 0 { DEFAULT_KEEP_ALIVE_COUNT } else { max_keep_alive_count };
        let max_keep_alive_count = max_keep_alive_count.min(cycles_in(longest_silence));
        let lifetime_count = lifetime_count.min(cycles_in(limits::SUBSCRIPTION_LIFETIME)).max(3 * max_keep_alive_count);
        Self { interval, max_keep_alive_count, lifetime_count }
    }
}

pub struct Cycle {
    timing: Timing,
    next: Instant,
    is_late: bool,
    has_sent: bool,
    cycles_since_message: u32,
    cycles_without_request: u32,
}

impl Cycle {
    pub fn new(timing: Timing, now: Instant) -> Self {
        let next = now + timing.interval;
        Self { timing, next, is_late: false, has_sent: false, cycles_since_message: 0, cycles_without_request: 0 }
    }

    pub fn timing(&self) -> Timing {
        self.timing
    }

    pub fn modify(&mut self, timing: Timing, now: Instant) {
        self.timing = timing;
        self.next = self.next.min(now + timing.interval);
    }

    /// When [`Self::expire`] is due.
    pub fn next(&self) -> Instant {
        self.next
    }

    /// The publishing timer expires. The cycles that were missed while the process was paused count as one.
    pub fn expire(&mut self, has_notifications: bool, has_request: bool, now: Instant) {
        self.next += self.timing.interval;
        if self.next <= now {
            self.next = now + self.timing.interval;
        }
        self.cycles_since_message = self.cycles_since_message.saturating_add(1);
        self.cycles_without_request = if has_request { 0 } else { self.cycles_without_request.saturating_add(1) };
        self.is_late |=
            has_notifications || !self.has_sent || self.cycles_since_message >= self.timing.max_keep_alive_count;
    }

    /// Whether a message is due: notifications if there are any, else a keep-alive.
    pub fn is_late(&self) -> bool {
        self.is_late
    }

    pub fn sent(&mut self, has_more: bool) {
        self.is_late = has_more;
        self.has_sent = true;
        self.cycles_since_message = 0;
        self.reset_lifetime();
    }

    pub fn reset_lifetime(&mut self) {
        self.cycles_without_request = 0;
    }

    pub fn unserved_time(&self) -> Duration {
        self.timing.interval * self.cycles_without_request
    }

    pub fn is_closed(&self) -> bool {
        self.cycles_without_request >= self.timing.lifetime_count
    }
}
