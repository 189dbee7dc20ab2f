//! Decides the outcome of `startTest` with `wait`, whose reply grows while the test runs.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{self as wire, AnalyzerState, Item};
use tokio::time::Instant;

use super::report::{self, Status, measured};
use super::test_end::MAX_TEST_TIME;
use crate::drivers::alcobarrier::commands::{CommandReply, START_TEST, after_sending};
use crate::drivers::{Fault, fault::RequestError};
use crate::model::CommandErrorKind::Unconfirmed;
use crate::model::{CommandError, CommandResult, Fields, LATE_AFTER, Moment, Unit};

/// Bounds the age of the awaited test's end. Its reply cannot do that: it may have waited in a buffer.
pub struct AwaitedEnd {
    /// The test had not ended at this moment.
    pub since: Moment,
    has_begun: bool,
    /// A test that the status shows from now on may be the next person's.
    may_have_ended: bool,
    /// A poll that was sent after the test was started has found it running.
    is_identified: bool,
    /// The state with which the status has ended this very test, and the unit of its result.
    pub shown: Option<(AnalyzerState, Option<Unit>)>,
}

impl AwaitedEnd {
    pub fn after(sent: Moment) -> Self {
        Self { since: sent, has_begun: false, may_have_ended: false, is_identified: false, shown: None }
    }

    pub fn is_open(&self) -> bool {
        !self.may_have_ended
    }

    /// The status shows the end of a test. Call this before [`Self::see`].
    pub fn ended(&mut self, state: Option<AnalyzerState>, unit: Option<Unit>) {
        if self.is_identified && self.is_open() {
            self.shown = state.map(|state| (state, unit));
            self.may_have_ended = true;
        }
    }

    pub fn see(&mut self, status: &Status) {
        self.has_begun |= status.is_testing();
        self.may_have_ended |= self.has_begun && !status.is_busy();
    }

    pub fn may_have_ended(&mut self) {
        self.may_have_ended = true;
    }

    /// `status` has every end of a test from before `moment`.
    pub fn confirm(&mut self, status: &Status, moment: Moment) {
        if moment.instant >= self.since.instant {
            self.see(status);
            if self.has_begun && !self.may_have_ended {
                self.since = moment;
                self.is_identified = true;
            }
        }
    }
}

/// What the reply has reported of its test so far.
#[derive(Default)]
pub struct TestProgress {
    /// False if the test was started without `WaitResult`.
    pub has_reply: bool,
    reply: CommandReply,
    state: AnalyzerState,
    unit: Option<Unit>,
    has_begun: bool,
    /// The state that ended the test. A result before the test has begun is the previous person's.
    end: Option<AnalyzerState>,
    pub deadline: Option<Instant>,
    was_idle: bool,
}

impl TestProgress {
    pub fn new() -> Self {
        Self { has_reply: true, reply: CommandReply::about(START_TEST, START_TEST), ..Self::default() }
    }

    /// Returns the time limit of the test. Fails when two checks in a row find no test running: the time between
    /// them is enough for a live reply to report the end.
    pub fn check_timers(&mut self, is_busy: bool, now: Instant) -> Result<Instant, Fault> {
        let Some(deadline) = self.deadline else { return Ok(*self.deadline.insert(now + MAX_TEST_TIME)) };
        if std::mem::replace(&mut self.was_idle, !is_busy) && !is_busy {
            Err(Fault::new("the device has not told how the test ended"))
        } else if now >= deadline {
            Err(Fault::new("the test has not ended in 10 minutes: call stopTest"))
        } else {
            Ok(deadline)
        }
    }

    pub fn take(&mut self, item: &Item<'_>) {
        self.reply.take(item);
        let Item::TestState(analyzer) = item else { return };
        let state = self.state.merged(analyzer.state);
        self.state = state;
        self.unit = report::unit(analyzer).or(self.unit.take());
        self.has_begun |= state.is_testing();
        if state.is_testing() || !self.has_begun {
            self.end = None;
        } else if state.outcome().is_some() || (self.end.is_none() && state.code.known().is_some()) {
            self.end = Some(state);
        }
    }

    fn replied_end(self, ending: Result<(), RequestError>) -> Result<(AnalyzerState, Option<Unit>), CommandError> {
        let end = self.end.filter(|end| ending.is_ok() || end.outcome().is_some());
        if end.is_none() && !self.reply.is_refused() {
            ending.map_err(after_sending)?;
        }
        self.reply.result()?;
        let cause = if self.has_begun { "the reply ended before the test did" } else { "the reply shows no new test" };
        Ok((end.ok_or_else(|| after_sending(Fault::new(cause).into()))?, self.unit))
    }

    /// `shown` is [`AwaitedEnd::shown`], and `age` is how long ago the test may have ended.
    pub fn result(
        self,
        ending: Result<(), RequestError>,
        shown: Option<(AnalyzerState, Option<Unit>)>,
        age: Duration,
    ) -> CommandResult {
        let (end, unit) = if self.has_reply {
            self.replied_end(ending)?
        } else {
            ending.map_err(after_sending)?;
            shown.ok_or_else(|| after_sending(Fault::new("the end of the test was not seen").into()))?
        };
        if age > LATE_AFTER {
            let seconds = LATE_AFTER.as_secs();
            return Err(Unconfirmed.because(format!("the test may have ended over {seconds} s ago: start another")));
        }
        let outcome = end.outcome().unwrap_or(wire::Outcome::Interrupted);
        let mut fields: Fields = vec![("outcome", outcome.name().into())];
        if let Some(result) = measured(end) {
            fields.push(("result", result.into()));
            fields.extend(unit.map(|unit| ("unit", unit.as_str().into())));
        }
        Ok(fields)
    }
}

#[cfg(test)]
mod tests {
    use fieldbridge_codec::Decode;
    use fieldbridge_codec::alcobarrier::Decoder;

    use super::*;

    /// The result for a reply that starts with `"startTest":"Ok"`, after which the connection closes.
    fn result(rest: &str) -> String {
        let (mut progress, mut decoder) = (TestProgress::new(), Decoder::new());
        let mut take = |item: Item<'_>| progress.take(&item);
        let reply = format!(r#"{{"startTest":"Ok"{rest}"#);
        let ending = decoder.feed(reply.as_bytes(), &mut take).and_then(|_| decoder.finish(&mut take));
        match progress.result(ending.map_err(|error| Fault::from(error).into()), None, Duration::ZERO) {
            Ok(fields) => fields.iter().map(|(_, value)| value.to_string().replace('"', "") + " ").collect(),
            Err(error) => error.kind.name().into(),
        }
    }

    #[test]
    fn only_the_seen_end_of_this_test_gives_an_outcome() {
        let cases = [
            (r#"[{"Code":5},{"Code":6,"Result":0.02,"UnitRU":"г/л"}]}"#, "pass 0.02 g/l"),
            (r#"[{"Code":5},{"Code":7},{"Result":0.4},{"Code":4}]}"#, "fail 0.4"),
            (r#"[{"Code":5},{"Code":7,"Result":0.4}"#, "fail 0.4"),
            (r#"[{"Code":6,"Result":0.02}]}"#, "unconfirmed"),
            (r#"[{"Code":3},{"Code":6,"Result":0.02}]}"#, "unconfirmed"),
            (r#"[{"Code":5},{"Code":9,"Result":0}]}"#, "no_breath"),
            (r#"[{"Code":5},{"Code":4}]}"#, "interrupted"),
            (r#"[{"Code":6,"Result":0},{"Code":5},{"Code":0,"AdCode":6}]}"#, "interrupted"),
            (r#"[{"Code":6,"Result":0}"#, "unconfirmed"),
            (r#"[{"Code":6,"Result":0},{"Code":4}]}"#, "unconfirmed"),
            (r#"[{"Code":6,"Result":0},{"Code":5}]}"#, "unconfirmed"),
            (r#"[{"Code":5},{"Code":6,"Result":0.0"#, "unconfirmed"),
            (r#"[{"Code":5},{"Code":"six"}]}"#, "unconfirmed"),
            ("[]}", "unconfirmed"),
        ];
        for (states, wanted) in cases {
            assert_eq!(result(&format!(r#","Result":{states}"#)).trim(), wanted, "{states}");
        }
        assert_eq!(result("}"), "unconfirmed");
    }
}
