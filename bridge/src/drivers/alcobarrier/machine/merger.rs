//! Decides which report of the status is the newest.
//!
//! One source is followed at a time: the stream while it is open, and else the polls. While the stream is open, a
//! poll only checks it. While the polls are followed, the reply to `startTest` may run ahead of them during its test.
//! The end of that test is taken from the source that reports it first, and the other copy is dropped.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{AnalyzerState, Field};
use jiff::{SignedDuration, Timestamp};
use tokio::time::Instant;

use super::report::{Report, Status, is_busy, measured};
use super::test_end::{Freshness, TestEnd, TestEndDetector};
use super::{Action, Now, TestResult};
use crate::model::Unit;

/// How far the stream may lag behind a poll before it counts as dead.
const MAX_STREAM_LAG: Duration = Duration::from_secs(1);

/// The counters at the time of a request. Its reply is newer than every report that they count.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Sequence {
    /// Counts the switches between the stream and the polls, and the outages.
    pub epoch: u64,
    /// Counts the messages of the stream and of test replies.
    pushed: u64,
    /// Counts the changes of the published status.
    published: u64,
}

/// The position of the reply to `startTest` relative to the followed source.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum TestReply {
    /// There is no reply, or it can report nothing new.
    #[default]
    Ignored,
    /// The reply has not overtaken the source yet.
    Behind,
    /// The reply supplies the states of the test, until it `is_closed`.
    Ahead { polls_saw_start: bool, is_closed: bool },
    /// The reply has reported the end of the test, and the polls have not yet.
    Ended,
}

#[derive(Default)]
pub struct Merger {
    /// The status according to the followed source. `None` until its first full status.
    pub followed: Option<Status>,
    /// Kept through an outage, so that an old result is not taken for a new one.
    pub published: Status,
    pub is_streaming: bool,
    test_reply: TestReply,
    /// Set when a poll contradicts the stream, and cleared by the next message of the stream.
    pub stream_deadline: Option<Instant>,
    unit: Option<Unit>,
    result: Option<TestResult>,
    detector: TestEndDetector,
    pub sequence: Sequence,
    pub actions: Vec<Action>,
}

impl Merger {
    pub fn went_offline(&mut self, now: Now) {
        self.stream_closed();
        self.followed = None;
        self.test_reply = TestReply::Ignored;
        if let Some(ending) = self.detector.went_offline(now.instant) {
            self.report_test(ending, Freshness::Late, now);
        }
    }

    pub fn polled(&mut self, requested: Sequence, reports: &[Report], is_late: bool, now: Now) {
        if requested.epoch != self.sequence.epoch {
            return;
        }
        let is_newest = requested.pushed == self.sequence.pushed;
        if self.is_streaming {
            if is_newest && reports.iter().any(|report| report.is_full && report.status != self.published) {
                self.stream_deadline.get_or_insert(now.instant + MAX_STREAM_LAG);
            }
            return;
        }
        reports.iter().for_each(|report| self.follow(report, is_late, now));
        let Some(status) = self.followed.filter(|_| is_newest) else { return };
        let have_caught_up = match self.test_reply {
            TestReply::Ahead { is_closed, .. } => is_closed || !status.is_busy(),
            TestReply::Ended => true,
            TestReply::Ignored | TestReply::Behind => false,
        };
        if have_caught_up {
            self.test_reply = TestReply::Ignored;
            self.publish(status, if is_late { Freshness::AfterGap } else { Freshness::Fresh }, now);
        }
    }

    /// Accepts the first message of a stream, unless it may be older than the published status.
    pub fn stream_opened(&mut self, requested: Sequence, report: &Report, is_late: bool, now: Now) -> bool {
        if !report.is_full || requested != self.sequence {
            return false;
        }
        self.sequence.epoch += 1;
        self.is_streaming = true;
        self.test_reply = TestReply::Ignored;
        self.streamed(report, is_late, now);
        true
    }

    pub fn streamed(&mut self, report: &Report, is_late: bool, now: Now) {
        self.sequence.pushed += 1;
        self.stream_deadline = None;
        self.follow(report, is_late, now);
    }

    pub fn stream_closed(&mut self) {
        self.sequence.epoch += 1;
        self.is_streaming = false;
        self.stream_deadline = None;
    }

    pub fn test_sent(&mut self) {
        if self.test_reply == TestReply::Ignored {
            self.test_reply = TestReply::Behind;
        }
    }

    pub fn test_replied(&mut self, state: AnalyzerState, unit: Option<Unit>, is_late: bool, now: Now) {
        if self.is_streaming || self.followed.is_none() {
            return;
        }
        let (analyzer, is_step) = (Field::Known(state), is_busy(state));
        let polls_saw_start = match self.test_reply {
            TestReply::Behind if is_step && self.published.is_testing() && analyzer != self.published.analyzer => {
                return;
            }
            TestReply::Behind => self.published.is_testing(),
            TestReply::Ahead { polls_saw_start, is_closed: false } => polls_saw_start,
            _ => return,
        };
        self.test_reply =
            if is_step { TestReply::Ahead { polls_saw_start, is_closed: false } } else { TestReply::Ended };
        self.sequence.pushed += 1;
        self.unit = unit.or(self.unit.take());
        let freshness = if is_late { Freshness::Late } else { Freshness::Fresh };
        self.publish(Status { analyzer, ..self.published }, freshness, now);
    }

    pub fn test_reply_closed(&mut self) {
        match &mut self.test_reply {
            TestReply::Behind => self.test_reply = TestReply::Ignored,
            TestReply::Ahead { is_closed, .. } => *is_closed = true,
            TestReply::Ignored | TestReply::Ended => {}
        }
    }

    /// Takes a report from the followed source.
    fn follow(&mut self, report: &Report, is_late: bool, now: Now) {
        let earlier = self.followed;
        if earlier.is_none() && !report.is_full {
            return;
        }
        let mut status = report.applied_to(earlier.unwrap_or_default());
        self.followed = Some(status);
        self.unit = report.unit.clone().or(self.unit.take());
        let Some(earlier) = earlier else { return self.publish_first(status, now) };
        self.actions.extend((earlier.blocks() != status.blocks()).then_some(Action::BlocksChanged));
        let is_new_end = status.analyzer != self.published.analyzer && ended_test(&status).is_some();
        let is_testing = status.is_testing();
        self.test_reply = match self.test_reply {
            TestReply::Behind if is_new_end || (self.published.is_testing() && !is_testing) => TestReply::Ignored,
            TestReply::Ahead { is_closed, .. } if is_testing => TestReply::Ahead { polls_saw_start: true, is_closed },
            TestReply::Ahead { polls_saw_start: true, .. } => TestReply::Ignored,
            unchanged => unchanged,
        };
        if matches!(self.test_reply, TestReply::Ahead { .. } | TestReply::Ended) {
            status.analyzer = self.published.analyzer;
        }
        let freshness = match (is_late, report.is_full) {
            (false, _) => Freshness::Fresh,
            (true, false) => Freshness::Late,
            (true, true) => Freshness::AfterGap,
        };
        self.publish(status, freshness, now);
        self.actions.extend(report.swipe(&earlier).map(|card| Action::Swipe { card, time: now.time, is_late }));
    }

    /// Publishes the first status after an outage, and the last result again if the analyser still shows it.
    fn publish_first(&mut self, status: Status, now: Now) {
        if status.analyzer == self.published.analyzer && ended_test(&status).is_some() {
            self.actions.extend(self.result.clone().map(Action::Result));
        }
        if status == self.published {
            self.actions.push(Action::Status(status));
        }
        self.publish(status, Freshness::AfterGap, now);
    }

    fn publish(&mut self, status: Status, freshness: Freshness, now: Now) {
        if status != self.published {
            self.publish_change(status, now);
        }
        if let Some(ending) = self.detector.see(status.analyzer, freshness, now.instant) {
            self.report_test(ending, freshness, now);
        }
    }

    fn report_test(&mut self, ending: TestEnd, freshness: Freshness, now: Now) {
        let result = self.result.clone().filter(|_| matches!(ending, TestEnd::Reported(_)));
        let result = result.unwrap_or(TestResult { value: None, unit: None, time: now.time });
        self.actions.push(Action::Test { ending, result, is_late: freshness != Freshness::Fresh });
    }

    fn publish_change(&mut self, status: Status, now: Now) {
        if let Some(end) = ended_test(&status).filter(|_| status.analyzer != self.published.analyzer) {
            // Two tests in one reply to a poll need different stamps: nothing else distinguishes equal results.
            let next = self.result.as_ref().and_then(|last| last.time.checked_add(SignedDuration::from_millis(1)).ok());
            let time = next.unwrap_or(Timestamp::MIN).max(now.time);
            let result = TestResult { value: measured(end), unit: self.unit.clone(), time };
            self.actions.push(Action::Result(self.result.insert(result).clone()));
        }
        self.published = status;
        self.sequence.published += 1;
        self.actions.push(Action::Status(status));
    }
}

fn ended_test(status: &Status) -> Option<AnalyzerState> {
    status.analyzer.known().filter(|state| state.outcome().is_some())
}

#[cfg(test)]
mod tests;
