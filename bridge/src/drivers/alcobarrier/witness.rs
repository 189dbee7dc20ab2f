//! Which of the analyser's states end a test, and which news is late. No I/O.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{AnalyzerState, Field, Outcome};
use tokio::time::Instant;

use super::status::is_at_work;

/// After this long, whoever blew may have left the door.
pub const PROMPT: Duration = Duration::from_secs(5);
/// The device may be set to wait for a breath for ever.
pub const LONGEST_TEST: Duration = Duration::from_mins(10);
const STANDBY: Field<u16> = Field::Known(4);

/// How a state came to be known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sight {
    Prompt,
    /// Perhaps long after it arose, but with no state left out.
    Late,
    /// Whole tests may have come and gone since the state before.
    AfterGap,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// By the analyser, in the state at hand.
    Told(Outcome),
    /// It was stopped, or the analyser failed.
    CutShort,
    Unseen,
}

/// Gives each test exactly one ending.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub enum Witness {
    /// A result that the analyser shows now may be of any age.
    #[default]
    Unaware,
    /// With the outcome that is still on the display.
    Idle(Option<Outcome>),
    Testing,
    /// The device went offline at this moment, and that was the ending of a test which may yet go on.
    GaveUp(Instant),
}

impl Witness {
    pub fn see(&mut self, analyzer: Field<AnalyzerState>, sight: Sight, now: Instant) -> Option<Ending> {
        let (was_testing, has_missed) = (*self == Self::Testing, sight == Sight::AfterGap);
        // A code that cannot be read says nothing of a test, and nor does the purge before or after one.
        let is_telling = |state: &AnalyzerState| state.code.known().is_some() && !is_at_work(*state);
        if analyzer.known().is_some_and(|state| state.is_testing()) {
            if !matches!(*self, Self::GaveUp(since) if !has_missed || now.duration_since(since) < LONGEST_TEST) {
                *self = Self::Testing;
            }
            return None;
        }
        let Some(state) = analyzer.known().filter(is_telling) else {
            let is_lost = has_missed || analyzer.is_absent();
            if is_lost {
                *self = Self::Unaware;
            }
            return (is_lost && was_testing).then_some(Ending::Unseen);
        };
        // A result that comes back after a fault, the setup mode or a restart is the old one.
        let is_ready = state.outcome().is_some() || state.code == STANDBY;
        let next = if is_ready { Self::Idle(state.outcome()) } else { Self::Unaware };
        match (std::mem::replace(self, next), state.outcome()) {
            _ if has_missed => was_testing.then_some(Ending::Unseen),
            (Self::Testing, outcome) => Some(outcome.map_or(Ending::CutShort, Ending::Told)),
            (Self::Idle(shown), outcome) if shown != outcome => outcome.map(Ending::Told),
            _ => None,
        }
    }

    /// The device has gone offline.
    pub fn lose_sight(&mut self, now: Instant) -> Option<Ending> {
        (*self == Self::Testing).then(|| {
            *self = Self::GaveUp(now);
            Ending::Unseen
        })
    }
}

/// The status bears no times, so news is taken to be as old as the last sign that there was none.
#[derive(Default)]
pub struct Punctuality {
    /// When the last poll was put that left nothing owing.
    polled: Option<Instant>,
    pushed: Option<Instant>,
}

impl Punctuality {
    pub fn confirm(&mut self, asked: Instant) {
        self.polled = Some(asked);
    }

    /// Whether what the device has given on request may be stale.
    pub fn is_answer_late(&self, now: Instant) -> bool {
        self.polled.max(self.pushed).is_none_or(|sign| now.duration_since(sign) > PROMPT)
    }

    /// Notes a message that the device sent of its own accord. While the polls are held up, it may have been too.
    pub fn is_push_late(&mut self, poll: Duration, now: Instant) -> bool {
        let is_late = self.polled.is_none_or(|asked| now.duration_since(asked) > poll.saturating_add(PROMPT));
        if !is_late {
            self.pushed = Some(now);
        }
        is_late
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A number is a code, which `~` puts after a gap. `?` is unreadable, `-` unplugged, `x` offline, and `z` an hour.
    fn endings(script: &str) -> String {
        let (mut witness, mut now, mut endings) = (Witness::default(), Instant::now(), Vec::new());
        for word in script.split(' ') {
            let sight = if word.starts_with('~') { Sight::AfterGap } else { Sight::Prompt };
            let mut state = AnalyzerState::default();
            state.code = word.trim_start_matches('~').parse().map_or(Field::Unreadable, Field::Known);
            match word {
                "z" => now += Duration::from_hours(1),
                "x" => endings.extend(witness.lose_sight(now)),
                "-" => endings.extend(witness.see(Field::Absent, sight, now)),
                _ => endings.extend(witness.see(Field::Known(state), sight, now)),
            }
        }
        endings.iter().map(|ending| format!("{ending:?}")).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn each_test_has_one_ending_and_only_a_seen_one_is_a_pass() {
        let cases = [
            ("~4 5 5 6 6 4 5 6 5 7", "Told(Pass) Told(Pass) Told(Fail)"),
            ("~4 3 5 3 5 6 ? 6 3 6", "Told(Pass)"),
            ("~4 9 4 5 8", "Told(NoBreath) Told(Interrupted)"),
            ("~4 5 4 5 0 5 ? 4", "CutShort CutShort CutShort"),
            ("~5 6", "Told(Pass)"),
            ("~6 6 x ~6 - 6 ~? 6", ""),
            ("~4 x ~6", ""),
            ("~6 0 6 1 2 6", ""),
            ("~4 5 ~6", "Unseen"),
            ("~4 5 - 6", "Unseen"),
            ("~4 5 x ~6", "Unseen"),
            ("~4 5 x ~5 x ~5 z 5 6 5 7", "Unseen Told(Fail)"),
            ("~4 5 x z ~5 6", "Unseen Told(Pass)"),
        ];
        for (script, wanted) in cases {
            assert_eq!(endings(script), wanted, "{script}");
        }
    }

    #[test]
    fn news_is_late_once_the_polls_have_been_held_up() {
        let (mut punctuality, start, poll) = (Punctuality::default(), Instant::now(), Duration::from_secs(60));
        let at = |seconds| start + Duration::from_secs(seconds);
        punctuality.confirm(start);
        assert!(!punctuality.is_answer_late(at(5)) && punctuality.is_answer_late(at(6)));
        assert!(!punctuality.is_push_late(poll, at(50)) && !punctuality.is_answer_late(at(52)));
        assert!(punctuality.is_push_late(poll, at(66)) && punctuality.is_answer_late(at(67)));
    }
}
