//! Decides which of the analyser's states end a test.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{AnalyzerState, Field, Outcome};
use tokio::time::Instant;

use super::report::is_busy;

/// The device may be set to wait for a breath for ever.
pub const MAX_TEST_TIME: Duration = Duration::from_mins(10);
pub const STANDBY: Field<u16> = Field::Known(4);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TestEnd {
    /// The analyser has reported this outcome.
    Reported(Outcome),
    /// The analyser shows a new pass, but no test was seen before it. It may be an old one, so it is never fresh.
    PassWithoutBreath,
    /// The test was stopped, or the analyser failed.
    Aborted,
    Unseen,
}

/// Reports exactly one end for each test that it sees.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub enum TestEndDetector {
    /// A result that the analyser shows now may be of any age.
    #[default]
    Unknown,
    /// Holds the outcome that is still on the display.
    Idle(Option<Outcome>),
    Testing,
    /// The device went offline at this time during a test. Its end was reported then, though it may still be running.
    Abandoned(Instant),
}

impl TestEndDetector {
    /// `has_missed` says that whole tests may have been missed since the previous state.
    pub fn see(&mut self, analyzer: Field<AnalyzerState>, has_missed: bool, now: Instant) -> Option<TestEnd> {
        let was_testing = *self == Self::Testing;
        // A code that cannot be read says nothing about a test. Neither does a purge.
        let is_conclusive = |state: &AnalyzerState| state.code.known().is_some() && !is_busy(*state);
        if analyzer.known().is_some_and(|state| state.is_testing()) {
            if !matches!(*self, Self::Abandoned(since) if !has_missed || now.duration_since(since) < MAX_TEST_TIME) {
                *self = Self::Testing;
            }
            return None;
        }
        let Some(state) = analyzer.known().filter(is_conclusive) else {
            let is_lost = has_missed || analyzer.is_absent();
            if is_lost {
                *self = Self::Unknown;
            }
            return (is_lost && was_testing).then_some(TestEnd::Unseen);
        };
        // A result that comes back after a fault, the setup mode or a restart is the old one.
        let is_ready = state.outcome().is_some() || state.code == STANDBY;
        let next = if is_ready { Self::Idle(state.outcome()) } else { Self::Unknown };
        match (std::mem::replace(self, next), state.outcome()) {
            _ if has_missed => was_testing.then_some(TestEnd::Unseen),
            (Self::Testing, outcome) => Some(outcome.map_or(TestEnd::Aborted, TestEnd::Reported)),
            (Self::Idle(shown), outcome) if shown == outcome => None,
            (Self::Idle(_), Some(Outcome::Pass)) => Some(TestEnd::PassWithoutBreath),
            (Self::Idle(_), outcome) => outcome.map(TestEnd::Reported),
            _ => None,
        }
    }

    pub fn went_offline(&mut self, now: Instant) -> Option<TestEnd> {
        (*self == Self::Testing).then(|| {
            *self = Self::Abandoned(now);
            TestEnd::Unseen
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A number is a code, which `~` puts after a gap. `?` is unreadable, `-` unplugged, `x` offline, and `z` an hour.
    fn endings(script: &str) -> String {
        let (mut detector, mut now, mut endings) = (TestEndDetector::default(), Instant::now(), Vec::new());
        for word in script.split(' ') {
            let has_missed = word.starts_with('~');
            let mut state = AnalyzerState::default();
            state.code = word.trim_start_matches('~').parse().map_or(Field::Unreadable, Field::Known);
            match word {
                "z" => now += Duration::from_hours(1),
                "x" => endings.extend(detector.went_offline(now)),
                "-" => endings.extend(detector.see(Field::Absent, has_missed, now)),
                _ => endings.extend(detector.see(Field::Known(state), has_missed, now)),
            }
        }
        endings.iter().map(|ending| format!("{ending:?}")).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn each_test_has_one_ending_and_only_a_seen_one_is_a_pass() {
        let cases = [
            ("~4 5 5 6 6 4 5 6 5 7", "Reported(Pass) Reported(Pass) Reported(Fail)"),
            ("~4 3 5 3 5 6 ? 6 3 6", "Reported(Pass)"),
            ("~4 9 4 5 8", "Reported(NoBreath) Reported(Interrupted)"),
            ("~4 5 4 5 0 5 ? 4", "Aborted Aborted Aborted"),
            ("~4 6 4 7 6", "PassWithoutBreath Reported(Fail) PassWithoutBreath"),
            ("~5 6", "Reported(Pass)"),
            ("~6 6 x ~6 - 6 ~? 6", ""),
            ("~4 x ~6", ""),
            ("~6 0 6 1 2 6", ""),
            ("~4 5 ~6", "Unseen"),
            ("~4 5 - 6", "Unseen"),
            ("~4 5 x ~6", "Unseen"),
            ("~4 5 x ~5 x ~5 z 5 6 5 7", "Unseen Reported(Fail)"),
            ("~4 5 x z ~5 6", "Unseen Reported(Pass)"),
        ];
        for (script, wanted) in cases {
            assert_eq!(endings(script), wanted, "{script}");
        }
    }
}
