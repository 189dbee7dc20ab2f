//! The status machine: every decision about the status, with no I/O and no clock.

mod lateness;
mod merger;
mod progress;
mod report;
mod test_end;

use std::time::Duration;

use fieldbridge_codec::alcobarrier::Item;
use jiff::Timestamp;
use tokio::time::Instant;

pub use self::lateness::LATE_AFTER;
use self::lateness::LatenessTracker;
use self::merger::Merger;
pub use self::merger::Sequence;
use self::progress::TestProgress;
pub use self::report::{Report, Status};
pub use self::test_end::TestEnd;
use crate::drivers::{Fault, fault::RequestError};
use crate::model::{CommandResult, Unit};

/// Recorded changes use the module's RAM.
const MAX_RECORD_TIME: Duration = Duration::from_mins(5);
/// No change reports an unplugged block, so the full status is also read this often.
const FULL_STATUS_PERIOD: Duration = Duration::from_secs(3);

/// Merges the event stream, the polls and the reply to `startTest` into one history of the status.
///
/// The caller passes in each input when it arrives, and then performs [`Self::take_actions`] in order, before the
/// next input. It runs one poll, one stream and one awaited test at a time; these three may interleave in any way.
/// In return, states are published in the device's order, though some may be skipped. A test ends at most once, with
/// an outcome only if no gap precedes its end. An input that may have waited for [`LATE_AFTER`] gives late events.
/// An awaited test takes its outcome from its own reply only. The status has no test ids, so with no stream the
/// caller must poll before and after an awaited test. If its reply or that poll lags until the device has moved on,
/// the reply's states may be published out of order, or the next test may get no event.
pub struct StatusMachine {
    poll_period: Duration,
    timeout: Duration,
    merger: Merger,
    lateness: LatenessTracker,
    /// The id under which the module records changes, and the poll that requested it.
    recording: Option<(u32, Poll)>,
    test: TestProgress,
}

/// The time of an input: `instant` measures ages, and `time` stamps results and events.
#[derive(Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    pub time: Timestamp,
}

/// The end of a test gives `Result`, `Status` and `Test` in that order, so a client finds the result in place.
/// `BlocksChanged` asks to read the metadata again, and `WatchStream` to wait for [`StatusMachine::stream_deadline`].
pub enum Action {
    Status(Status),
    Result(TestResult),
    Test { ending: TestEnd, result: TestResult, is_late: bool },
    Swipe { card: u64, time: Timestamp, is_late: bool },
    BlocksChanged,
    Poll,
    WatchStream,
}

#[derive(Clone)]
pub struct TestResult {
    /// `None` if the test ended without one.
    pub value: Option<f64>,
    pub unit: Option<Unit>,
    pub time: Timestamp,
}

/// A poll in progress, and what it must request.
#[derive(Clone, Copy)]
pub struct Poll {
    /// Request the full status before the changes.
    pub needs_full_status: bool,
    /// `recordTime`, in seconds. `None` while the stream is open.
    pub record_time: Option<u32>,
    sequence: Sequence,
    started: Instant,
    record_expiry: Instant,
    full_status_due: Instant,
}

/// A reply to `getStat`.
pub struct StatusReply {
    pub reports: Vec<Report>,
    pub record_id: Option<u32>,
}

impl StatusMachine {
    pub fn new(poll_period: Duration, timeout: Duration) -> Self {
        let lateness = LatenessTracker::default();
        Self { poll_period, timeout, merger: Merger::default(), lateness, recording: None, test: TestProgress::new() }
    }

    pub fn take_actions(&mut self) -> impl Iterator<Item = Action> {
        self.merger.actions.drain(..)
    }

    /// False before the first full status, and again after [`Self::went_offline`].
    pub fn has_status(&self) -> bool {
        self.merger.followed.is_some()
    }

    pub fn is_streaming(&self) -> bool {
        self.merger.is_streaming
    }

    pub fn went_offline(&mut self, now: Now) {
        self.merger.went_offline(now);
    }

    pub fn begin_poll(&mut self, now: Now) -> Poll {
        let (sequence, started) = (self.merger.sequence, now.instant);
        self.recording.take_if(|(_, old)| old.sequence.epoch != sequence.epoch || old.record_expiry <= started);
        let keep = (self.poll_period + self.timeout).saturating_mul(3).min(MAX_RECORD_TIME);
        let due = self.recording.map(|(_, poll)| poll.full_status_due);
        Poll {
            needs_full_status: due.is_some_and(|due| due <= started),
            record_time: u32::try_from(keep.as_secs() + 5).ok().filter(|_| !self.is_streaming()),
            sequence,
            started,
            record_expiry: started + keep,
            full_status_due: due.filter(|&due| due > started).unwrap_or(started + FULL_STATUS_PERIOD),
        }
    }

    /// The `recordID` to send now. An id is valid for one request, even if the reply is lost.
    pub fn take_record_id(&mut self) -> Option<u32> {
        self.recording.take().map(|(id, _)| id)
    }

    /// `full` is the extra reply for [`Poll::needs_full_status`]. A poll that fails is not reported.
    pub fn end_poll(&mut self, poll: Poll, full: Option<StatusReply>, reply: StatusReply, now: Now) {
        self.recording = reply.record_id.filter(|_| poll.record_time.is_some()).map(|id| (id, poll));
        // The place of the full status among the changes is unknown, so it is used only if there are none.
        let reports = full.filter(|_| reply.reports.is_empty()).unwrap_or(reply).reports;
        self.merger.polled(poll.sequence, &reports, self.lateness.is_answer_late(now.instant), now);
        match self.stream_deadline() {
            Some(_) => self.merger.actions.push(Action::WatchStream),
            None => self.lateness.confirm(poll.started),
        }
    }

    /// Call this before the stream is requested, and pass the result with each of its reports.
    pub fn begin_stream(&self) -> Sequence {
        self.merger.sequence
    }

    /// False if the stream must be closed, because its first report may be older than the published status.
    pub fn stream_report(&mut self, requested: Sequence, report: &Report, now: Now) -> bool {
        if !self.is_streaming() {
            return self.merger.stream_opened(requested, report, self.lateness.is_answer_late(now.instant), now);
        }
        self.merger.streamed(report, self.lateness.is_push_late(self.poll_period, now.instant), now);
        true
    }

    /// When to close the stream as dead, because it has not reported a change that a poll has seen.
    pub fn stream_deadline(&self) -> Option<Instant> {
        self.merger.stream_deadline
    }

    /// Returns whether the stream had been open.
    pub fn end_stream(&mut self) -> bool {
        let was_streaming = self.is_streaming();
        if was_streaming {
            self.merger.stream_closed();
            self.merger.actions.push(Action::Poll);
        }
        was_streaming
    }

    /// Call this just before `startTest` with `WaitResult` is sent.
    pub fn begin_test(&mut self) {
        self.test = TestProgress::new();
        self.merger.test_sent();
    }

    pub fn test_reply_item(&mut self, item: &Item<'_>, now: Now) {
        if self.test.take(item) {
            let is_late = self.lateness.is_push_late(self.poll_period, now.instant);
            self.merger.test_replied(self.test.state, self.test.unit.clone(), is_late, now);
        }
    }

    /// Returns when to call this again, or why to stop waiting for the reply. The first call starts the timers.
    pub fn check_test(&mut self, now: Now) -> Result<Instant, Fault> {
        self.merger.actions.extend(self.test.deadline.is_some().then_some(Action::Poll));
        let deadline = self.test.check_timers(self.has_status() && self.merger.published.is_busy(), now.instant)?;
        Ok(deadline.min(now.instant + self.timeout))
    }

    /// Returns the result of the command. `ending` is how its reply ended.
    pub fn end_test(&mut self, ending: Result<(), RequestError>) -> CommandResult {
        self.merger.test_reply_closed();
        self.merger.actions.push(Action::Poll);
        std::mem::replace(&mut self.test, TestProgress::new()).result(ending)
    }
}

#[cfg(test)]
mod tests;
