//! Decides when a period that cannot be read is given up.

use std::time::Duration;

use jiff::civil::DateTime;
use tokio::time::Instant;

use super::grid::Span;

const FAILURES_TO_GIVE_UP: u32 = 3;
/// A device that is only busy gets this long.
const MIN_TIME: Duration = Duration::from_secs(10);

/// The attempts to read one pipe's next period.
///
/// A failure alone proves nothing: the link or the whole archive may be down. So a retry begins with a probe, which reads
/// a later period. Only a failure right after a successful probe counts against the period.
#[derive(Default)]
pub struct Retries {
    /// The period, and when it first failed.
    failing: Option<(Span, Instant)>,
    counted_failures: u32,
    is_probe_due: bool,
    /// The end of the last period that was given up. Damage often spans several, so the next one gets a single retry.
    given_up_until: Option<DateTime>,
}

impl Retries {
    fn failing_since(&self, period: &Span) -> Option<Instant> {
        self.failing.as_ref().filter(|(failing, _)| failing == period).map(|&(_, since)| since)
    }

    pub fn is_probe_due(&self, period: &Span) -> bool {
        self.is_probe_due && self.failing_since(period).is_some()
    }

    /// The next attempt has no probe, because the later period may be the damaged one.
    pub fn record_failed_probe(&mut self) {
        self.is_probe_due = false;
        self.counted_failures = 0;
    }

    /// Every attempt is taken to fail: after a success, the next one is for another period.
    pub fn record_attempt(&mut self, period: &Span, follows_probe: bool, now: Instant) {
        if self.failing_since(period).is_none() {
            self.failing = Some((period.clone(), now));
            self.counted_failures = 0;
        }
        self.counted_failures = self.counted_failures.saturating_add(follows_probe.into());
        self.is_probe_due = true;
    }

    /// Whether one more failure after a successful probe is enough.
    pub fn is_last(&self, period: &Span, now: Instant) -> bool {
        let is_long = self.failing_since(period).is_some_and(|since| now.duration_since(since) >= MIN_TIME);
        (is_long && self.counted_failures >= FAILURES_TO_GIVE_UP - 1) || self.given_up_until == Some(period.start)
    }

    pub fn give_up(&mut self, period: &Span) {
        *self = Self { given_up_until: Some(period.end), ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::super::grid::{MINUTE, ORIGIN};
    use super::*;

    #[test]
    fn only_lasting_failures_between_successful_probes_give_a_period_up() {
        let period = |n: i32| ORIGIN + MINUTE * n..ORIGIN + MINUTE * (n + 1);
        let start = Instant::now();
        let later = start + MIN_TIME;
        let mut retries = Retries::default();
        (0..100).for_each(|_| retries.record_attempt(&period(0), false, start));
        assert!(retries.is_probe_due(&period(0)) && !retries.is_last(&period(0), later));

        (0..2).for_each(|_| retries.record_attempt(&period(0), true, start));
        assert!(!retries.is_last(&period(0), start) && retries.is_last(&period(0), later));
        retries.record_failed_probe();
        assert!(!retries.is_probe_due(&period(0)) && !retries.is_last(&period(0), later));

        retries.give_up(&period(0));
        assert!(retries.is_last(&period(1), start) && !retries.is_last(&period(2), later));
    }
}
