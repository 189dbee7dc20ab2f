//! Turns reports, given in the device's order, into points and events with their ages.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{AnalyzerState, Outcome};
use jiff::{SignedDuration, Timestamp};

use super::progress::AwaitedEnd;
use super::report::{Report, Status, measured};
use super::test_end::{STANDBY, TestEnd, TestEndDetector};
use super::{Action, TestResult};
use crate::model::{LATE_AFTER, Moment, Unit};

/// After this long, an outcome is no longer that of the person at the device.
const OUTCOME_TIME: Duration = Duration::from_secs(30);
const MILLISECOND: SignedDuration = SignedDuration::from_millis(1);

#[derive(Default)]
pub struct Publisher {
    /// Kept through an outage, so that an old result is not taken for a new one.
    pub status: Status,
    /// False before the first full status, and after an outage.
    pub has_status: bool,
    /// Every test end and swipe from before this moment has been taken, or is lost.
    pub confirmed: Option<Moment>,
    pub awaited: Option<AwaitedEnd>,
    pub actions: Vec<Action>,
    unit: Option<Unit>,
    result: Option<TestResult>,
    pub detector: TestEndDetector,
    /// When `test/outcome` was set, unless it is empty.
    outcome_set: Option<Moment>,
    /// When `startTest` was called during the test that is still running.
    next_test_asked: Option<Moment>,
}

impl Publisher {
    /// Whether a change that arrives now would be late.
    pub fn is_stale(&self, now: Moment) -> bool {
        self.confirmed.is_none_or(|confirmed| now.since(confirmed) > LATE_AFTER)
    }

    pub fn confirm(&mut self, moment: Moment) {
        self.confirmed = self.confirmed.filter(|old| old.instant > moment.instant).or(Some(moment));
        if let Some(awaited) = &mut self.awaited {
            awaited.confirm(&self.status, moment);
        }
    }

    pub fn lost_changes(&mut self) {
        self.clear_outcome();
        if let Some(awaited) = &mut self.awaited {
            awaited.may_have_ended();
        }
    }

    pub fn went_offline(&mut self, now: Moment) {
        self.lost_changes();
        self.has_status = false;
        if let Some(ending) = self.detector.went_offline() {
            let result = TestResult { value: None, unit: None, time: now.wall };
            self.actions.push(Action::Test { ending, result, since: None });
        }
    }

    pub fn test_asked(&mut self, now: Moment) {
        self.clear_outcome();
        self.next_test_asked = self.status.is_testing().then_some(now);
    }

    pub fn expire_outcome(&mut self, now: Moment) {
        if self.is_stale(now) || self.outcome_set.is_some_and(|set| now.since(set) >= OUTCOME_TIME) {
            self.clear_outcome();
        }
    }

    pub fn clear_outcome(&mut self) {
        self.actions.extend(self.outcome_set.take().map(|_| Action::Outcome(None)));
    }

    /// `is_after_gap` says that whole tests may have been missed since the previous report.
    pub fn take(&mut self, report: &Report, is_after_gap: bool, now: Moment) {
        let is_first = !self.has_status;
        if is_first && !report.is_full {
            return;
        }
        let before = self.status;
        self.status = report.applied_to(before);
        self.has_status = true;
        self.unit = report.unit.clone().or(self.unit.take());
        let is_after_gap = is_after_gap || is_first;
        let code = self.status.analyzer_code();
        let swipe = report.swipe(&before);
        if is_after_gap {
            self.lost_changes();
        } else if swipe.is_some() || (code != before.analyzer_code() && code != STANDBY) {
            self.clear_outcome();
        }
        let ending = self.detector.see(self.status.analyzer, is_after_gap);
        if let Some(awaited) = &mut self.awaited {
            if let Some(ending) = ending {
                let is_seen = matches!(ending, TestEnd::Reported(_) | TestEnd::Aborted);
                awaited.ended(self.status.analyzer.known().filter(|_| is_seen), self.unit.clone());
            }
            awaited.see(&self.status);
            if code != before.analyzer_code() && ended_test(&self.status).is_some() {
                awaited.may_have_ended();
            }
        }

        let since = self.confirmed.filter(|_| !is_after_gap && ending != Some(TestEnd::PassWithoutBreath));
        let is_late = since.is_none() || self.is_stale(now);
        let earliest = self.confirmed.map_or(now.wall, |confirmed| now.wall_at(confirmed.instant));
        let time = if is_late { earliest } else { now.wall };
        match ended_test(&self.status) {
            Some(end) if self.status.analyzer != before.analyzer => self.publish_result(end, time),
            Some(_) if is_first => self.actions.extend(self.result.clone().map(Action::Result)),
            _ => {}
        }
        if is_first || self.status != before {
            self.actions.push(Action::Status(self.status));
        }
        if is_first {
            self.actions.push(Action::Outcome(None));
        } else if before.blocks() != self.status.blocks() {
            self.actions.push(Action::BlocksChanged);
        }
        if let Some(ending) = ending {
            self.publish_outcome(ending, since.filter(|_| !is_late), now);
            let result = self.result.clone().filter(|_| !matches!(ending, TestEnd::Aborted | TestEnd::Unseen));
            let result = result.unwrap_or(TestResult { value: None, unit: None, time });
            self.actions.push(Action::Test { ending, result, since });
        }
        self.actions.extend(swipe.map(|card| Action::Swipe { card, time, since: self.confirmed }));
    }

    fn publish_result(&mut self, end: AnalyzerState, time: Timestamp) {
        // Two tests in one reply need different stamps: nothing else distinguishes equal results.
        let is_taken = |last: &Timestamp| time <= *last && last.duration_since(time) < SignedDuration::from_secs(1);
        let taken = self.result.as_ref().map(|last| last.time).filter(is_taken);
        let time = taken.and_then(|last| last.checked_add(MILLISECOND).ok()).unwrap_or(time);
        let result = TestResult { value: measured(end), unit: self.unit.clone(), time };
        self.actions.push(Action::Result(self.result.insert(result).clone()));
    }

    /// `since` is `None` for a late end.
    fn publish_outcome(&mut self, ending: TestEnd, since: Option<Moment>, now: Moment) {
        let asked = self.next_test_asked.take();
        // An end that may precede the next person's `startTest` is not theirs.
        let is_current = since.is_some_and(|since| asked.is_none_or(|asked| asked.instant < since.instant));
        let outcome = match ending {
            TestEnd::Reported(outcome) if is_current => outcome,
            TestEnd::Aborted if is_current => Outcome::Interrupted,
            _ => return self.clear_outcome(),
        };
        self.outcome_set = Some(now);
        self.actions.push(Action::Outcome(Some(outcome)));
    }
}

fn ended_test(status: &Status) -> Option<AnalyzerState> {
    status.analyzer.known().filter(|state| state.outcome().is_some())
}
