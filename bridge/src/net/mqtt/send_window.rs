//! Limits the bytes in flight to the broker, and detects a dead link.
//!
//! A write to a socket succeeds long after the link has died. So a ping follows what we send, and its answer proves
//! that all before it has arrived. One ping is out at a time, and the bytes behind it are limited to what the link
//! carries in a few seconds, so that a slow link is never taken for a dead one.

use std::time::Duration;

use tokio::time::Instant;

const MIN_SIZE: u64 = 16 << 10;
const MAX_SIZE: u64 = 1 << 20;
/// The longest wait before a ping when something was sent, and when nothing was.
const PING_AFTER_DATA: Duration = Duration::from_millis(500);
const PING_WHEN_IDLE: Duration = Duration::from_secs(10);
/// An answer sooner than the first widens the window, and one later than the second narrows it.
const QUICK: Duration = Duration::from_secs(2);
const SLOW: Duration = Duration::from_secs(5);
const STALL: Duration = Duration::from_secs(1);
pub const PING_TIMEOUT: Duration = Duration::from_secs(20);

pub struct SendWindow {
    size: u64,
    /// Bytes sent since the last ping.
    unpinged: u64,
    pub last_ping: Instant,
    /// If the last ping is unanswered: whether the window was at least half full before it.
    awaited: Option<bool>,
    pings: u64,
    idle_interval: Duration,
    /// The longest wait before a ping while commands are expected.
    pub command_interval: Duration,
}

/// A position in the sent stream: the number of the ping that follows it.
#[derive(Debug, Clone, Copy)]
pub struct Fence(u64);

#[derive(Debug, PartialEq, Eq)]
pub enum Due {
    Ping,
    Timeout,
    NothingUntil(Instant),
}

impl SendWindow {
    pub fn new(now: Instant) -> Self {
        Self {
            size: MIN_SIZE,
            unpinged: 0,
            last_ping: now,
            awaited: None,
            pings: 0,
            idle_interval: PING_WHEN_IDLE,
            command_interval: Duration::MAX,
        }
    }

    /// The broker drops a client that is silent for longer than this.
    pub fn keep_alive(&mut self, limit: Duration) {
        self.idle_interval = PING_WHEN_IDLE.min(limit / 2);
    }

    pub fn has_room(&self) -> bool {
        self.unpinged < self.size
    }

    /// Whether the answer to a ping is overdue, so that what is sent now may wait for any time.
    pub fn is_stalled(&self, now: Instant) -> bool {
        self.awaited.is_some() && now.saturating_duration_since(self.last_ping) > STALL
    }

    pub fn has_spare_room(&self) -> bool {
        self.unpinged < self.size / 2
    }

    pub fn fence(&self) -> Fence {
        Fence(self.pings + u64::from(self.unpinged > 0))
    }

    /// Whether the broker has received all that was sent before the fence.
    pub fn has_passed(&self, fence: Fence) -> bool {
        fence.0 + u64::from(self.awaited.is_some()) <= self.pings
    }

    pub fn sent(&mut self, bytes: usize) {
        self.unpinged += bytes as u64;
    }

    pub fn due(&self, now: Instant) -> Due {
        let (wait, action) = match (self.awaited, self.unpinged) {
            (Some(_), _) => (PING_TIMEOUT, Due::Timeout),
            (None, 0) => (self.idle_interval.min(self.command_interval), Due::Ping),
            (None, bytes) if bytes < self.size / 2 => (PING_AFTER_DATA.min(self.command_interval), Due::Ping),
            (None, _) => (Duration::ZERO, Due::Ping),
        };
        if now >= self.last_ping + wait { action } else { Due::NothingUntil(self.last_ping + wait) }
    }

    pub fn pinged(&mut self, now: Instant) {
        self.pings += 1;
        self.awaited = Some(self.unpinged >= self.size / 2);
        self.unpinged = 0;
        self.last_ping = now;
    }

    pub fn answered(&mut self, now: Instant) {
        let was_used = self.awaited.take() == Some(true);
        let took = now - self.last_ping;
        if took > SLOW {
            self.size = (self.size / 2).max(MIN_SIZE);
        } else if was_used && took < QUICK {
            self.size = (self.size * 2).min(MAX_SIZE);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window after a while on a link that is kept full.
    fn final_size(bytes_a_second: u64) -> u64 {
        let mut now = Instant::now();
        let mut window = SendWindow::new(now);
        for _ in 0..50 {
            let burst = window.size;
            window.sent(burst as usize);
            assert!(!window.has_room() && window.due(now) == Due::Ping);
            window.pinged(now);
            now += Duration::from_millis(burst * 1000 / bytes_a_second);
            assert_ne!(window.due(now), Due::Timeout);
            window.answered(now);
        }
        window.size
    }

    #[test]
    fn the_window_fits_the_link() {
        assert_eq!([final_size(2_000), final_size(50_000), final_size(10_000_000)], [MIN_SIZE, 128 << 10, MAX_SIZE]);
    }

    #[test]
    fn only_the_answer_to_a_later_ping_confirms_what_was_sent() {
        let now = Instant::now();
        let mut window = SendWindow::new(now);
        window.pinged(now);
        window.sent(100);
        let fence = window.fence();
        window.answered(now);
        window.pinged(now);
        assert!(!window.has_passed(fence));
        window.answered(now);
        assert!(window.has_passed(fence));
    }

    #[test]
    fn a_silent_broker_is_given_up_even_while_we_keep_sending() {
        let start = Instant::now();
        let mut window = SendWindow::new(start);
        assert_eq!(window.due(start), Due::NothingUntil(start + PING_WHEN_IDLE));
        window.pinged(start);
        window.sent(100);
        assert_eq!(window.due(start + PING_TIMEOUT), Due::Timeout);
    }
}
