//! For how long bytes, or new connections, may have waited in a socket.

use std::time::Duration;

use crate::model::Moment;

/// How often to check whether a socket is empty.
pub const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A shorter wait is not told from none, so that the interval between checks does not count against a command.
pub const MIN_WAIT: Duration = Duration::from_secs(1);
/// After a longer wait, old bytes may still be on their way from the sender's own buffer.
const DRAIN_TIME: Duration = Duration::from_millis(500);

/// What is read from a socket has arrived since the socket was last seen empty.
///
/// That holds whatever kept us from reading: a pause of the process, a stall of one thread, or an earlier request.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    empty_at: Moment,
    /// When the socket was first seen empty after a long wait.
    draining_since: Option<Moment>,
}

impl Arrival {
    pub fn after(empty_at: Moment) -> Self {
        Self { empty_at, draining_since: None }
    }

    /// The earliest moment at which something that is read `now` may have arrived.
    pub fn earliest(&self, now: Moment) -> Moment {
        if now.since(self.empty_at) > MIN_WAIT { self.empty_at } else { now }
    }

    pub fn seen_empty(&mut self, now: Moment) {
        // Another pause may have come in the middle of the draining.
        self.draining_since.take_if(|since| now.since(*since) > DRAIN_TIME + MIN_WAIT);
        if now.since(self.empty_at) <= MIN_WAIT || now.since(*self.draining_since.get_or_insert(now)) >= DRAIN_TIME {
            *self = Self::after(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Clock;

    /// The age in milliseconds of bytes that are read at `read`, if the socket was seen empty at each of `checks`.
    fn age(checks: &[u64], read: u64) -> u128 {
        let start = Clock::default().now();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let mut arrival = Arrival::after(start);
        checks.iter().for_each(|&check| arrival.seen_empty(at(check)));
        at(read).since(arrival.earliest(at(read))).as_millis()
    }

    #[test]
    fn bytes_date_from_the_start_of_a_pause_until_the_socket_is_empty_a_little_after_it() {
        assert_eq!(age(&[250, 500], 700), 0);
        assert_eq!(age(&[250, 500], 12_500), 12_000);
        assert_eq!(age(&[250, 500, 12_500, 12_750], 12_800), 12_300);
        assert_eq!(age(&[250, 500, 12_500, 12_750, 13_000], 13_001), 0);
    }

    #[test]
    fn a_second_pause_does_not_count_as_time_to_drain() {
        assert_eq!(age(&[10_000, 20_000], 20_001), 20_001);
        assert_eq!(age(&[10_000, 20_000, 20_500], 20_501), 0);
    }
}
