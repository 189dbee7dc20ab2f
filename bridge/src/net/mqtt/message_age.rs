//! For how long a message may have been on its way from the broker.
//!
//! A message that comes after the answer to a ping left the broker after that ping was sent. This holds whether the link
//! stalled or the process was paused.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

pub const MIN_PING_INTERVAL: Duration = Duration::from_millis(250);
/// A stall delays only one ping, so the quickest of this many shows the link's usual round trip.
const ROUND_TRIPS: usize = 3;
/// A slower link is not healthy, and its delay counts against a command.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(2);

pub struct MessageAge {
    /// When the last answered ping, or CONNECT, was sent.
    pub pinged: Instant,
    round_trips: VecDeque<Duration>,
}

impl MessageAge {
    pub fn new(now: Instant) -> Self {
        Self { pinged: now, round_trips: VecDeque::new() }
    }

    pub fn answered(&mut self, pinged: Instant, now: Instant) {
        self.pinged = pinged;
        self.round_trips.truncate(ROUND_TRIPS - 1);
        self.round_trips.push_front(now - pinged);
    }

    /// The earliest instant at which a message that is read `now` may have left the broker.
    ///
    /// On a healthy link the next answer comes up to two round trips after the last ping. That time is not counted, or
    /// a slow link would refuse every command to a device with a short timeout.
    pub fn earliest(&self, now: Instant) -> Instant {
        let round_trip = self.round_trips.iter().min().map_or(Duration::ZERO, |&usual| usual.min(MAX_ROUND_TRIP));
        now.min(self.pinged + 2 * round_trip + MIN_PING_INTERVAL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND_TRIP: Duration = Duration::from_millis(600);
    const STALL: Duration = Duration::from_secs(12);

    #[test]
    fn a_slow_link_adds_no_age_and_a_stall_does_until_a_later_ping_is_answered() {
        let start = Instant::now();
        let mut link = MessageAge::new(start);
        link.answered(start, start + ROUND_TRIP);
        assert_eq!(link.earliest(start + 2 * ROUND_TRIP), start + 2 * ROUND_TRIP);

        let resumed = start + STALL;
        link.answered(start + ROUND_TRIP, resumed);
        assert_eq!(resumed - link.earliest(resumed), STALL - 3 * ROUND_TRIP - MIN_PING_INTERVAL);
        link.answered(resumed, resumed + ROUND_TRIP);
        assert_eq!(link.earliest(resumed + ROUND_TRIP), resumed + ROUND_TRIP);
    }
}
