//! Decides whether a report of the status is late.

use std::time::Duration;

use tokio::time::Instant;

/// After this long, the person who blew may have left the door.
pub const LATE_AFTER: Duration = Duration::from_secs(5);

/// The status has no timestamps, so a change is assumed to date from the last time that the status was up to date.
#[derive(Default)]
pub struct LatenessTracker {
    /// When the last poll was sent that found no change missing from the stream.
    polled: Option<Instant>,
    pushed: Option<Instant>,
}

impl LatenessTracker {
    pub fn confirm(&mut self, sent: Instant) {
        self.polled = Some(sent);
    }

    /// Whether the reply to a request may be stale.
    pub fn is_answer_late(&self, now: Instant) -> bool {
        self.polled.max(self.pushed).is_none_or(|last| now.duration_since(last) > LATE_AFTER)
    }

    /// Registers a message that the device pushed. If the polls are delayed, it may have been delayed too.
    pub fn is_push_late(&mut self, poll: Duration, now: Instant) -> bool {
        let is_late = self.polled.is_none_or(|sent| now.duration_since(sent) > poll.saturating_add(LATE_AFTER));
        if !is_late {
            self.pushed = Some(now);
        }
        is_late
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_late_once_the_polls_are_delayed() {
        let (mut lateness, start, poll) = (LatenessTracker::default(), Instant::now(), Duration::from_secs(60));
        let at = |seconds| start + Duration::from_secs(seconds);
        lateness.confirm(start);
        assert!(!lateness.is_answer_late(at(5)) && lateness.is_answer_late(at(6)));
        assert!(!lateness.is_push_late(poll, at(50)) && !lateness.is_answer_late(at(52)));
        assert!(lateness.is_push_late(poll, at(66)) && lateness.is_answer_late(at(67)));
    }
}
