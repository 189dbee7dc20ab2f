//! One history of the status, out of three sources that overtake each other. No I/O.
//!
//! **One source is followed at a time: the stream while it is open, and else the polls.** Beside the stream, a poll
//! only checks on it. Beside the polls, the reply to `startTest` may run ahead of them for the length of its test; the
//! end of that test is taken from whichever tells it first, and the other's copy is dropped.
//!
//! So every state passes [`Tracker::show`] once, and in the device's order.

use fieldbridge_codec::alcobarrier::{AnalyzerState, Field};
use jiff::{SignedDuration, Timestamp};
use tokio::time::Instant;

use super::status::{Report, Status, is_at_work};
use super::witness::{Ending, Sight, Witness};
use crate::model::{self, Unit};

pub enum News {
    Status(Status),
    /// Comes before the status that ends the test, so that whoever acts on the code finds the result in place.
    Result(TestResult),
    /// Comes after the status that ends the test.
    Test {
        ending: Ending,
        result: TestResult,
        is_late: bool,
    },
    Swipe {
        card: u64,
        is_late: bool,
    },
}

#[derive(Clone)]
pub struct TestResult {
    /// `None` if the test ended without one.
    pub value: Option<f64>,
    pub unit: Option<Unit>,
    pub time: Timestamp,
}

/// What the tracker knew when a question was put. It tells which reports the answer is sure to be newer than.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    /// Counts the changes of the followed source.
    era: u64,
    /// Counts the messages of the stream and of test replies.
    pushed: u64,
    /// Counts the changes of the shown status.
    shown: u64,
}

impl Mark {
    /// Whether one source has been followed throughout, so that its record of changes still joins on.
    pub fn is_same_era(self, other: Self) -> bool {
        self.era == other.era
    }
}

/// How the reply to `startTest` stands to the followed source.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum TestReply {
    /// There is none, or it can tell nothing new.
    #[default]
    Ignored,
    /// It has not got ahead yet.
    Behind,
    /// It tells the steps of the test, unless it `is_cut`.
    Ahead { polls_saw_start: bool, is_cut: bool },
    /// It has told the end, which the polls have yet to repeat.
    Ended,
}

#[derive(Default)]
pub struct Tracker {
    /// The status by the followed source. `None` until it has given a whole one.
    followed: Option<Status>,
    /// The status as published. It outlives an outage, so that an old result is not taken for a new one.
    shown: Status,
    is_streaming: bool,
    test_reply: TestReply,
    /// A poll that contradicted the stream, which has said nothing since.
    doubt: Option<Mark>,
    unit: Option<Unit>,
    result: Option<TestResult>,
    witness: Witness,
    now: Mark,
    news: Vec<News>,
}

impl Tracker {
    pub fn mark(&self) -> Mark {
        self.now
    }

    pub fn is_streaming(&self) -> bool {
        self.is_streaming
    }

    /// Whether the analyser and the interface block are plugged in. `None` while there is no status.
    pub fn blocks(&self) -> Option<[bool; 2]> {
        self.followed.map(|status| [!status.analyzer.is_absent(), !status.bc01.is_absent()])
    }

    pub fn is_at_work(&self) -> bool {
        self.followed.is_some() && self.shown.is_at_work()
    }

    /// Names the poll that has shown a change which the stream still owes.
    pub fn doubt(&self) -> Option<Mark> {
        self.doubt
    }

    pub fn take_news(&mut self) -> impl Iterator<Item = News> {
        self.news.drain(..)
    }

    /// The device has gone offline.
    pub fn forget(&mut self) {
        self.stream_closed();
        (self.followed, self.test_reply) = (None, TestReply::Ignored);
        if let Some(ending) = self.witness.lose_sight(Instant::now()) {
            self.tell_test(ending, Sight::Late);
        }
    }

    /// Takes the answer to a poll that was put at `asked`.
    pub fn polled(&mut self, asked: Mark, reports: &[Report], is_late: bool) {
        if !asked.is_same_era(self.now) {
            return;
        }
        let is_newest = asked.pushed == self.now.pushed;
        if self.is_streaming {
            if is_newest && reports.iter().any(|report| report.is_whole && report.status != self.shown) {
                self.doubt.get_or_insert(asked);
            }
            return;
        }
        reports.iter().for_each(|report| self.follow(report, is_late));
        let Some(status) = self.followed.filter(|_| is_newest) else { return };
        let have_caught_up = match self.test_reply {
            TestReply::Ahead { is_cut, .. } => is_cut || !status.is_at_work(),
            TestReply::Ended => true,
            TestReply::Ignored | TestReply::Behind => false,
        };
        if have_caught_up {
            self.test_reply = TestReply::Ignored;
            self.show(status, if is_late { Sight::AfterGap } else { Sight::Prompt });
        }
    }

    /// Takes the first message of a stream that was asked for at `asked`, unless it may be older than what is shown.
    pub fn stream_opened(&mut self, asked: Mark, report: &Report, is_late: bool) -> bool {
        if !report.is_whole || asked != self.now {
            return false;
        }
        self.now.era += 1;
        self.is_streaming = true;
        self.test_reply = TestReply::Ignored;
        self.streamed(report, is_late);
        true
    }

    pub fn streamed(&mut self, report: &Report, is_late: bool) {
        self.now.pushed += 1;
        self.doubt = None;
        self.follow(report, is_late);
    }

    pub fn stream_closed(&mut self) {
        self.now.era += 1;
        (self.is_streaming, self.doubt) = (false, None);
    }

    /// `startTest` is about to be sent, and its reply will be passed on.
    pub fn test_asked(&mut self) {
        if self.test_reply == TestReply::Ignored {
            self.test_reply = TestReply::Behind;
        }
    }

    pub fn test_replied(&mut self, state: AnalyzerState, unit: Option<Unit>, is_late: bool) {
        if self.is_streaming || self.followed.is_none() {
            return;
        }
        let (analyzer, is_step) = (Field::Known(state), is_at_work(state));
        let polls_saw_start = match self.test_reply {
            TestReply::Behind if is_step && self.shown.is_testing() && analyzer != self.shown.analyzer => return,
            TestReply::Behind => self.shown.is_testing(),
            TestReply::Ahead { polls_saw_start, is_cut: false } => polls_saw_start,
            _ => return,
        };
        self.test_reply = if is_step { TestReply::Ahead { polls_saw_start, is_cut: false } } else { TestReply::Ended };
        self.now.pushed += 1;
        self.unit = unit.or(self.unit.take());
        self.show(Status { analyzer, ..self.shown }, if is_late { Sight::Late } else { Sight::Prompt });
    }

    pub fn test_reply_closed(&mut self) {
        match &mut self.test_reply {
            TestReply::Behind => self.test_reply = TestReply::Ignored,
            TestReply::Ahead { is_cut, .. } => *is_cut = true,
            TestReply::Ignored | TestReply::Ended => {}
        }
    }

    /// Takes a report from the followed source.
    fn follow(&mut self, report: &Report, is_late: bool) {
        let earlier = self.followed;
        if earlier.is_none() && !report.is_whole {
            return;
        }
        let mut status = report.applied_to(earlier.unwrap_or_default());
        self.followed = Some(status);
        self.unit = report.unit.clone().or(self.unit.take());
        let Some(earlier) = earlier else { return self.show_afresh(status) };
        let is_new_end = status.analyzer != self.shown.analyzer && ended_test(&status).is_some();
        let is_testing = status.is_testing();
        self.test_reply = match self.test_reply {
            TestReply::Behind if is_new_end || (self.shown.is_testing() && !is_testing) => TestReply::Ignored,
            TestReply::Ahead { is_cut, .. } if is_testing => TestReply::Ahead { polls_saw_start: true, is_cut },
            TestReply::Ahead { polls_saw_start: true, .. } => TestReply::Ignored,
            unchanged => unchanged,
        };
        if matches!(self.test_reply, TestReply::Ahead { .. } | TestReply::Ended) {
            status.analyzer = self.shown.analyzer;
        }
        let sight = match (is_late, report.is_whole) {
            (false, _) => Sight::Prompt,
            (true, false) => Sight::Late,
            (true, true) => Sight::AfterGap,
        };
        self.show(status, sight);
        self.news.extend(report.swipe(&earlier).map(|card| News::Swipe { card, is_late }));
    }

    /// Shows the first status after an outage. The last result still stands only if the analyser still shows it.
    fn show_afresh(&mut self, status: Status) {
        if status.analyzer == self.shown.analyzer && ended_test(&status).is_some() {
            self.news.extend(self.result.clone().map(News::Result));
        }
        if status == self.shown {
            self.news.push(News::Status(status));
        }
        self.show(status, Sight::AfterGap);
    }

    fn show(&mut self, status: Status, sight: Sight) {
        if status != self.shown {
            self.show_change(status);
        }
        if let Some(ending) = self.witness.see(status.analyzer, sight, Instant::now()) {
            self.tell_test(ending, sight);
        }
    }

    fn tell_test(&mut self, ending: Ending, sight: Sight) {
        let result = self.result.clone().filter(|_| matches!(ending, Ending::Told(_)));
        let result = result.unwrap_or_else(|| TestResult { value: None, unit: None, time: model::now() });
        self.news.push(News::Test { ending, result, is_late: sight != Sight::Prompt });
    }

    fn show_change(&mut self, status: Status) {
        if let Some(end) = ended_test(&status).filter(|_| status.analyzer != self.shown.analyzer) {
            // Two tests in one reply to a poll must not share a stamp, which is all that tells equal results apart.
            let next = self.result.as_ref().and_then(|last| last.time.checked_add(SignedDuration::from_millis(1)).ok());
            let time = next.unwrap_or(Timestamp::MIN).max(model::now());
            let result = TestResult { value: measured(end), unit: self.unit.clone(), time };
            self.news.push(News::Result(self.result.insert(result).clone()));
        }
        self.shown = status;
        self.now.shown += 1;
        self.news.push(News::Status(status));
    }
}

fn ended_test(status: &Status) -> Option<AnalyzerState> {
    status.analyzer.known().filter(|state| state.outcome().is_some())
}

/// The concentration, in the two states that have one.
pub fn measured(state: AnalyzerState) -> Option<f64> {
    use fieldbridge_codec::alcobarrier::Outcome::{Fail, Pass};
    state.result.known().filter(|_| matches!(state.outcome(), Some(Pass | Fail)))
}

#[cfg(test)]
mod tests;
