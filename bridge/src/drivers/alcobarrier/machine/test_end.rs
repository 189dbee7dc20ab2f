//! Decides which of the analyser's states end a test.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{AnalyzerState, Field, Outcome};

use super::report::is_busy;

/// The device may be set to wait for a breath for ever.
pub const MAX_TEST_TIME: Duration = Duration::from_mins(10);
pub const STANDBY: Field<u16> = Field::Known(4);
const SETUP: Field<u16> = Field::Known(1);
const STARTING: Field<u16> = Field::Known(2);
/// Details of the state of testing.
const WAITING: Field<u16> = Field::Known(0);
const ANALYSING: Field<u16> = Field::Known(3);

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

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// A result that the analyser shows now may be of any age.
    #[default]
    Unknown,
    /// Holds the outcome that is still on the display.
    Idle(Option<Outcome>),
    /// Waiting for a breath: a test that has begun, or else the resting state under `AlwaysReady`.
    Waiting,
    Blowing,
    Analysing,
}

/// Reports one end for each test that it sees. A test that goes on after an outage may have two: the outage ends it
/// as unseen, and an outcome that follows is reported too, because it may as well be the next person's.
#[derive(Debug, Default)]
pub struct TestEndDetector {
    /// The setting, if it has been read.
    pub always_ready: Option<bool>,
    /// Standby has been seen since the analyser last started. `AlwaysReady` forbids that state.
    has_standby: bool,
    phase: Phase,
    /// An outage has ended the test that may still be running, so it needs no second end without an outcome.
    is_abandoned: bool,
}

impl TestEndDetector {
    /// `has_missed` says that whole tests may have been missed since the previous state.
    pub fn see(&mut self, analyzer: Field<AnalyzerState>, has_missed: bool) -> Option<TestEnd> {
        let state = analyzer.known().unwrap_or_default();
        self.has_standby |= state.code == STANDBY;
        let was_testing = self.is_testing();
        if state.is_testing() {
            return self.see_testing(state, has_missed);
        }
        // A code that cannot be read says nothing about a test. Neither does a purge.
        if state.code.known().is_none() || is_busy(state) {
            let is_lost = has_missed || analyzer.is_absent();
            if is_lost {
                self.phase = Phase::Unknown;
            }
            return (is_lost && was_testing).then_some(TestEnd::Unseen);
        }
        // A result that comes back after a fault, the setup mode or a restart is the old one.
        let is_ready = state.outcome().is_some() || state.code == STANDBY;
        let next = if is_ready { Phase::Idle(state.outcome()) } else { Phase::Unknown };
        self.has_standby &= ![SETUP, STARTING].contains(&state.code);
        self.is_abandoned = false;
        match (std::mem::replace(&mut self.phase, next), state.outcome()) {
            _ if has_missed => was_testing.then_some(TestEnd::Unseen),
            (_, None) => was_testing.then_some(TestEnd::Aborted),
            (Phase::Unknown, _) => None,
            (Phase::Idle(shown), outcome) if shown == outcome => None,
            (Phase::Idle(_), Some(Outcome::Pass)) => Some(TestEnd::PassWithoutBreath),
            (Phase::Waiting, Some(Outcome::Pass)) if self.always_ready == Some(true) => {
                Some(TestEnd::PassWithoutBreath)
            }
            (_, Some(outcome)) => Some(TestEnd::Reported(outcome)),
        }
    }

    fn see_testing(&mut self, state: AnalyzerState, has_missed: bool) -> Option<TestEnd> {
        let may_have_ended = self.is_testing() && (has_missed || self.phase == Phase::Analysing);
        self.phase = match state.ad_code {
            WAITING => Phase::Waiting,
            ANALYSING => Phase::Analysing,
            _ => Phase::Blowing,
        };
        let is_resting = self.phase == Phase::Waiting && self.rests_waiting();
        self.is_abandoned &= !is_resting;
        (is_resting && may_have_ended).then_some(TestEnd::Unseen)
    }

    pub fn went_offline(&mut self) -> Option<TestEnd> {
        let was_testing = self.is_testing();
        self.is_abandoned |= was_testing;
        self.phase = Phase::Unknown;
        was_testing.then_some(TestEnd::Unseen)
    }

    /// Whether a test is running whose end has not been reported.
    fn is_testing(&self) -> bool {
        let is_running = match self.phase {
            Phase::Unknown | Phase::Idle(_) => false,
            Phase::Waiting => !self.rests_waiting(),
            Phase::Blowing | Phase::Analysing => true,
        };
        is_running && !self.is_abandoned
    }

    fn rests_waiting(&self) -> bool {
        self.always_ready.unwrap_or(!self.has_standby)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `5/1` is a code with its detail, which `~` puts after a gap. `?` is unreadable, `-` unplugged, `x` offline.
    /// `on` and `off` give the setting `AlwaysReady`.
    fn endings(script: &str) -> String {
        let mut detector = TestEndDetector::default();
        let mut endings = Vec::new();
        for word in script.split(' ') {
            let has_missed = word.starts_with('~');
            let mut codes = word.trim_start_matches('~').split('/').map(|code| code.parse().ok());
            let mut state = AnalyzerState::default();
            state.code = codes.next().flatten().map_or(Field::Unreadable, Field::Known);
            state.ad_code = codes.next().flatten().map_or(Field::Absent, Field::Known);
            match word {
                "on" | "off" => detector.always_ready = Some(word == "on"),
                "x" => endings.extend(detector.went_offline()),
                "-" => endings.extend(detector.see(Field::Absent, has_missed)),
                _ => endings.extend(detector.see(Field::Known(state), has_missed)),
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
            ("~4 5 x ~5 x ~5 4 5 4", "Unseen Aborted"),
            ("~4 5 x ~5 7", "Unseen Reported(Fail)"),
            ("~4 5/0 x ~5/0 5/1 7", "Unseen Reported(Fail)"),
            ("off ~5/0 x", "Unseen"),
        ];
        for (script, wanted) in cases {
            assert_eq!(endings(script), wanted, "{script}");
        }
    }

    #[test]
    fn under_always_ready_a_test_begins_with_the_breath_whether_or_not_the_setting_is_known() {
        let cases = [
            ("~5/0 x ~5/0 5/1 5/3 7 5/0 5/1 6 5/0", "Reported(Fail) Reported(Pass)"),
            ("~5/0 2 3 5/0 0 5/0 - 5/0 ~5/0 ~7", ""),
            ("~4 2 5/0 x", ""),
            ("~5/0 5/1 5/2 5/0 x", ""),
            ("~5/0 5/1 x ~5/0 5/1 0", "Unseen Aborted"),
            ("~5/0 5/3 5/0 5/1 ~5/0", "Unseen Unseen"),
            ("~5/0 7", "Reported(Fail)"),
        ];
        for (script, wanted) in cases {
            assert_eq!(endings(script), wanted, "{script}");
            assert_eq!(endings(&format!("on {script}")), wanted, "on {script}");
        }
        assert_eq!(endings("on ~4 5/0 x ~5/0 6"), "PassWithoutBreath");
    }
}
