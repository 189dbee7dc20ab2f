//! The status machine: every decision about the status, with no I/O and no clock.

mod merger;
mod progress;
mod publisher;
mod report;
mod stream_check;
mod test_end;

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{Item, Outcome};
use jiff::Timestamp;
use tokio::time::Instant;

use self::merger::Merger;
pub use self::merger::Sequence;
use self::progress::{AwaitedEnd, TestProgress};
pub use self::report::{Report, Status};
pub use self::test_end::TestEnd;
use crate::drivers::{Fault, fault::RequestError};
use crate::model::{Answer, Moment, Unit};

/// An event is as old as the last poll before it, so polls are about this far apart at most, whatever `poll` is.
const MAX_POLL_PERIOD: Duration = Duration::from_millis(1200);
/// Recorded changes use the module's RAM.
const MAX_RECORD_TIME: Duration = Duration::from_mins(5);
/// No change reports an unplugged block, so the full status is also read this often.
const FULL_STATUS_PERIOD: Duration = Duration::from_secs(3);

/// Merges the event stream and the polls into one history of the status, and follows the reply to `startTest`.
///
/// The caller passes in each input when it arrives, and then performs [`Self::take_actions`] in order, before the
/// next input. It runs one poll, one stream and one awaited test at a time; these three may interleave and be delayed
/// in any way. In return, states are published in the device's order, though some may be skipped. A test ends at most
/// once, with an outcome only if no gap precedes its end. An event's `since` is never later than the event itself.
/// An awaited test takes its outcome from its own reply, and its age from the polls. The status has no test ids, so
/// that reply is never published: it only asks for polls. A test with no such reply takes the end of the test that the
/// first poll after it finds running. If the module records no changes, this and the ages also rest on an assumption:
/// no test begins and ends unnoticed between two polls.
pub struct StatusMachine {
    timeout: Duration,
    merger: Merger,
    /// The id under which the module records changes, and the poll that requested it.
    recording: Option<(u32, Poll)>,
    poll_due: Option<Instant>,
    test: TestProgress,
}

/// The end of a test gives `Result`, `Status`, `Outcome` and `Test` in that order, so a client finds the result in
/// place. `since` is the earliest moment at which the event may have happened; with `None` it is late.
/// `BlocksChanged` asks to read the metadata again, and `WatchStream` to wait for [`StatusMachine::stream_deadline`].
pub enum Action {
    Status(Status),
    Result(TestResult),
    Outcome(Option<Outcome>),
    Test { ending: TestEnd, result: TestResult, since: Option<Moment> },
    Swipe { card: u64, time: Timestamp, since: Option<Moment> },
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
    /// `recordTime`, in seconds.
    pub record_time: u32,
    /// The stream brings the same changes, so a command may cancel the request for them.
    pub is_check: bool,
    has_record_id: bool,
    sequence: Sequence,
    sent: Moment,
    record_expiry: Instant,
    full_status_due: Instant,
}

/// A reply to `getStat`.
pub struct StatusReply {
    pub reports: Vec<Report>,
    pub record_id: Option<u32>,
}

impl StatusMachine {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, merger: Merger::default(), recording: None, poll_due: None, test: TestProgress::new() }
    }

    pub fn take_actions(&mut self) -> impl Iterator<Item = Action> {
        self.merger.publisher.actions.drain(..)
    }

    /// False before the first full status, and again after [`Self::went_offline`].
    pub fn has_status(&self) -> bool {
        self.merger.publisher.has_status
    }

    pub fn is_streaming(&self) -> bool {
        self.merger.stream.is_some()
    }

    pub fn went_offline(&mut self, now: Moment) {
        self.merger.went_offline(now);
    }

    /// Call this several times a second.
    pub fn tick(&mut self, now: Moment) {
        self.merger.publisher.expire_outcome(now);
        if self.poll_due.take_if(|due| *due <= now.instant).is_some() {
            self.merger.publisher.actions.push(Action::Poll);
        }
    }

    pub fn begin_poll(&mut self, now: Moment) -> Poll {
        let sequence = self.merger.sequence;
        self.poll_due = Some(now.instant + MAX_POLL_PERIOD);
        self.recording.take_if(|(_, old)| old.sequence.epoch != sequence.epoch || old.record_expiry <= now.instant);
        let keep = (MAX_POLL_PERIOD + self.timeout).saturating_mul(3).min(MAX_RECORD_TIME);
        let due = self.recording.map(|(_, poll)| poll.full_status_due);
        Poll {
            needs_full_status: due.is_some_and(|due| due <= now.instant),
            record_time: u32::try_from(keep.as_secs() + 5).unwrap_or(u32::MAX),
            is_check: self.is_streaming(),
            has_record_id: self.recording.is_some(),
            sequence,
            sent: now,
            record_expiry: now.instant + keep,
            full_status_due: due.filter(|&due| due > now.instant).unwrap_or(now.instant + FULL_STATUS_PERIOD),
        }
    }

    /// The `recordID` to send now. An id is valid for one request, even if the reply is lost.
    pub fn take_record_id(&mut self) -> Option<u32> {
        self.recording.take().map(|(id, _)| id)
    }

    /// `full` is the extra reply for [`Poll::needs_full_status`]. A poll that fails is not reported.
    pub fn end_poll(&mut self, poll: Poll, full: Option<StatusReply>, reply: StatusReply, now: Moment) {
        let record_id = reply.record_id;
        let is_snapshot = reply.reports.iter().any(|report| report.is_full);
        // The place of the full status among the changes is unknown, so it is used only if there are none.
        let reports = full.filter(|_| reply.reports.is_empty()).unwrap_or(reply).reports;
        let is_accepted = self.merger.polled(&poll, &reports, is_snapshot, now);
        self.recording = record_id.filter(|_| is_accepted).map(|id| (id, poll));
    }

    /// Call this before the stream is requested, and pass the result with each of its reports.
    pub fn begin_stream(&self) -> Sequence {
        self.merger.sequence
    }

    /// False if the stream must be closed, because its first report may be older than the published status.
    pub fn stream_report(&mut self, requested: Sequence, report: &Report, now: Moment) -> bool {
        self.merger.streamed(requested, report, now)
    }

    /// When to close the stream, because the polls cannot prove that it is up to date.
    pub fn stream_deadline(&self) -> Option<Instant> {
        self.merger.stream.as_ref()?.deadline
    }

    /// Returns whether the stream had been open.
    pub fn end_stream(&mut self, now: Moment) -> bool {
        self.merger.stream_closed(now)
    }

    /// The setting `AlwaysReady`, if it is known.
    pub fn set_always_ready(&mut self, is_on: Option<bool>) {
        self.merger.publisher.detector.always_ready = is_on;
    }

    /// Call this for every `startTest`, whatever becomes of it.
    pub fn test_asked(&mut self, now: Moment) {
        self.merger.publisher.test_asked(now);
    }

    /// Call this just before `startTest` with `WaitResult` is sent.
    pub fn begin_test(&mut self, now: Moment) {
        self.test = TestProgress::new();
        self.merger.publisher.clear_outcome();
        self.merger.publisher.awaited = Some(AwaitedEnd::after(now));
    }

    /// Call this once the device has accepted a `startTest` whose outcome is to be taken from the status.
    pub fn begin_test_without_reply(&mut self, now: Moment) {
        self.begin_test(now);
        self.test.has_reply = false;
    }

    pub fn test_may_have_ended(&self) -> bool {
        self.merger.publisher.awaited.as_ref().is_none_or(|end| !end.is_open())
    }

    pub fn test_reply_item(&mut self, item: &Item<'_>) {
        self.test.take(item);
        if matches!(item, Item::TestState(_)) && !self.is_streaming() {
            self.merger.publisher.actions.push(Action::Poll);
        }
    }

    /// Returns when to call this again, or why to stop waiting for the reply. The first call starts the timers.
    pub fn check_test(&mut self, now: Moment) -> Result<Instant, Fault> {
        let is_busy = self.has_status() && self.merger.publisher.status.is_busy();
        self.merger.publisher.actions.extend(self.test.deadline.map(|_| Action::Poll));
        Ok(self.test.check_timers(is_busy, now.instant)?.min(now.instant + self.timeout))
    }

    /// Returns the result of the command, which must be passed on at once. `ending` is how its reply ended.
    pub fn end_test(&mut self, ending: Result<(), RequestError>, now: Moment) -> Answer {
        let awaited = self.merger.publisher.awaited.take();
        let since = awaited.as_ref().map(|end| end.since);
        let age = since.map_or(Duration::MAX, |since| now.since(since));
        self.merger.publisher.actions.push(Action::Poll);
        let result = std::mem::replace(&mut self.test, TestProgress::new()).result(
            ending,
            awaited.and_then(|end| end.shown),
            age,
        );
        Answer { result, since: since.unwrap_or(now) }
    }
}

#[cfg(test)]
mod properties;
#[cfg(test)]
mod scenarios;
