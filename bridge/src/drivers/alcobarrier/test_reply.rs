//! `startTest` with `wait`, whose reply grows for as long as the test takes.

use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::alcobarrier::{self as wire, AnalyzerState, Decoder, Item, Request};
use fieldbridge_codec::{Decode, Progress};
use futures_util::FutureExt;
use futures_util::future::maybe_done;
use tokio::time::{sleep, timeout};

use super::Breathalyser;
use super::commands::{Answer, START_TEST, after_sending};
use super::link;
use super::status::{self, is_at_work};
use super::tracker::{Tracker, measured};
use super::witness::LONGEST_TEST;
use crate::drivers::fault::RequestError;
use crate::drivers::http::Reply;
use crate::drivers::{Fault, Outcome};
use crate::hub::PendingCommand;
use crate::model::CommandErrorKind::Busy;
use crate::model::{CommandError, CommandResult, Fields, Unit};

/// The longest that each of the two steps of starting a test holds up the commands behind it.
const HOLD_UP: Duration = Duration::from_secs(1);

impl Breathalyser {
    pub(super) async fn start_awaited_test(self: Arc<Self>, order: &PendingCommand) -> Result<Outcome, CommandError> {
        let seat = self.awaited_test.clone().try_acquire_owned();
        let seat = seat.map_err(|_| Busy.because("another test is being waited for: let it end, or call stopTest"))?;
        if !self.track(|tracker| tracker.is_streaming()) {
            // The reply will run ahead of the polls, so what they still have to tell is fetched first.
            let _ = timeout(HOLD_UP.min(self.timing.timeout / 2), self.catch_up()).await;
        }
        let connection = self.commit(order).await?;
        self.track(Tracker::test_asked);
        let send = async move { connection.send(&link::post(&Request::start_test(true))).await };
        // The head of the reply shows that no later command can overtake this one. A module may hold it back, though.
        let mut head = Box::pin(maybe_done(send));
        let _ = timeout(HOLD_UP, &mut head).await;
        let verdict = async move {
            let reply = async {
                head.as_mut().await;
                head.as_mut().take_output().unwrap_or_else(|| Err(Fault::new("the reply was lost")))
            };
            let verdict = self.await_test(reply).await;
            self.track(Tracker::test_reply_closed);
            self.poll_wanted.notify_one();
            drop(seat);
            verdict
        };
        Ok(Outcome::Later(verdict.boxed()))
    }

    async fn await_test(&self, reply: impl Future<Output = Result<Reply, Fault>>) -> CommandResult {
        let mut course = Course::new();
        let ending = tokio::select! {
            ending = self.read_test(reply, &mut course) => ending,
            () = self.test_is_over() => Err(Fault::new("the device has not told how the test ended").into()),
            () = sleep(LONGEST_TEST) => Err(Fault::new("the test has not ended in 10 minutes: call stopTest").into()),
        };
        course.verdict(ending)
    }

    async fn read_test(
        &self,
        reply: impl Future<Output = Result<Reply, Fault>>,
        course: &mut Course,
    ) -> Result<(), RequestError> {
        let (mut reply, mut decoder) = (link::accepted(reply.await?).await?, Decoder::new());
        let mut take = |item: Item<'_>| {
            if course.take(&item) {
                self.track(|tracker| tracker.test_replied(course.state, course.unit.clone(), self.is_push_late()));
            }
        };
        while let Some(piece) = reply.piece().await? {
            if decoder.feed(&piece, &mut take).map_err(Fault::from)? == Progress::Complete {
                return Ok(());
            }
        }
        Ok(decoder.finish(take).map_err(Fault::from)?)
    }

    /// Ends once the status has shown no test for a whole `timeout`, which leaves a living reply time to say so.
    async fn test_is_over(&self) {
        let mut was_idle = false;
        loop {
            sleep(self.timing.timeout).await;
            let is_idle = !self.track(|tracker| tracker.is_at_work());
            if is_idle && was_idle {
                return;
            }
            was_idle = is_idle;
            self.poll_wanted.notify_one();
        }
    }
}

/// What the reply has told of its test so far.
struct Course {
    answer: Answer,
    state: AnalyzerState,
    unit: Option<Unit>,
    has_begun: bool,
    /// The state that ended the test. Before the test has begun, it may be left over from the one before.
    end: Option<AnalyzerState>,
}

impl Course {
    fn new() -> Self {
        let answer = Answer::about(START_TEST, START_TEST);
        Self { answer, state: AnalyzerState::default(), unit: None, has_begun: false, end: None }
    }

    /// Whether the item is a state of this test.
    fn take(&mut self, item: &Item<'_>) -> bool {
        self.answer.take(item);
        let Item::TestState(analyzer) = item else { return false };
        let state = self.state.merged(analyzer.state);
        (self.state, self.unit) = (state, status::unit(analyzer).or(self.unit.take()));
        self.has_begun |= state.is_testing();
        if state.is_testing() || (!self.has_begun && state.outcome().is_none()) {
            self.end = None;
        } else if state.outcome().is_some() || (self.end.is_none() && state.code.known().is_some()) {
            self.end = Some(state);
        }
        (self.has_begun || is_at_work(state)) && !self.answer.is_refused()
    }

    fn verdict(self, ending: Result<(), RequestError>) -> CommandResult {
        let end = self.end.filter(|end| ending.is_ok() || (self.has_begun && end.outcome().is_some()));
        if end.is_none() && !self.answer.is_refused() {
            ending.map_err(after_sending)?;
        }
        self.answer.verdict()?;
        let end = end.ok_or_else(|| after_sending(Fault::new("the reply ended before the test did").into()))?;
        let outcome = end.outcome().unwrap_or(wire::Outcome::Interrupted);
        let mut fields: Fields = vec![("outcome", outcome.name().into())];
        if let Some(result) = measured(end) {
            fields.push(("result", result.into()));
            fields.extend(self.unit.map(|unit| ("unit", unit.as_str().into())));
        }
        Ok(fields)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on a reply that starts with `"startTest":"Ok"`, after which the connection closes.
    fn verdict(rest: &str) -> String {
        let (mut course, mut decoder) = (Course::new(), Decoder::new());
        let mut take = |item: Item<'_>| _ = course.take(&item);
        let reply = format!(r#"{{"startTest":"Ok"{rest}"#);
        let ending = decoder.feed(reply.as_bytes(), &mut take).and_then(|_| decoder.finish(&mut take));
        match course.verdict(ending.map_err(|error| Fault::from(error).into())) {
            Ok(fields) => fields.iter().map(|(_, value)| value.to_string().replace('"', "") + " ").collect(),
            Err(refusal) => refusal.kind.name().into(),
        }
    }

    #[test]
    fn only_the_seen_end_of_this_test_gives_an_outcome() {
        let cases = [
            (r#"[{"Code":5},{"Code":6,"Result":0.02,"UnitRU":"г/л"}]}"#, "pass 0.02 g/l"),
            (r#"[{"Code":5},{"Code":7},{"Result":0.4},{"Code":4}]}"#, "fail 0.4"),
            (r#"[{"Code":5},{"Code":7,"Result":0.4}"#, "fail 0.4"),
            (r#"[{"Code":6,"Result":0.02}]}"#, "pass 0.02"),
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
            assert_eq!(verdict(&format!(r#","Result":{states}"#)).trim(), wanted, "{states}");
        }
        assert_eq!(verdict("}"), "unconfirmed");
    }
}
