//! Decides which report of the status is the newest, and how old it may be.
//!
//! One source is followed at a time: the stream while it is open, and else the polls. While the stream is open, a
//! poll only checks it. The status has no timestamps, so a change dates from the last poll that proves its absence.

use super::publisher::Publisher;
use super::report::Report;
use super::stream_check::StreamCheck;
use super::{Action, Poll};
use crate::model::Moment;

/// The counters at the time of a request. Its reply is newer than every report that they count.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Sequence {
    /// Counts the outages, and the streams that the polls could not continue.
    pub epoch: u64,
    /// Counts the messages of the stream.
    pushed: u64,
    /// Counts the changes of the published status.
    published: u64,
}

#[derive(Default)]
pub struct Merger {
    pub publisher: Publisher,
    /// `Some` while the stream is open.
    pub stream: Option<StreamCheck>,
    /// The module has given recorded changes, so a full status in their place means that some may be lost.
    is_recording: bool,
    pub sequence: Sequence,
}

impl Merger {
    pub fn went_offline(&mut self, now: Moment) {
        self.stream = None;
        self.is_recording = false;
        self.sequence.epoch += 1;
        self.publisher.went_offline(now);
    }

    /// `is_snapshot` says that the reply has no recorded changes. False if it may be older than the published status.
    pub fn polled(&mut self, poll: &Poll, reports: &[Report], is_snapshot: bool, now: Moment) -> bool {
        let is_newest = poll.sequence.pushed == self.sequence.pushed;
        if poll.sequence.epoch != self.sequence.epoch || (is_snapshot && !is_newest && self.stream.is_none()) {
            return false;
        }
        let is_after_gap = is_snapshot && self.publisher.is_stale(now);
        let has_lost_changes = is_after_gap || (is_snapshot && self.is_recording && !poll.has_record_id);
        self.is_recording |= !is_snapshot;
        if has_lost_changes {
            self.publisher.lost_changes();
        }
        if let Some(check) = &mut self.stream {
            if has_lost_changes {
                check.void(now.instant);
            }
            if check.polled(reports, poll.sent, is_newest, &self.publisher.status, now.instant) {
                self.publisher.confirm(poll.sent);
            }
            self.publisher.actions.extend(check.deadline.map(|_| Action::WatchStream));
        } else {
            reports.iter().for_each(|report| self.follow(report, is_after_gap, now));
            self.publisher.confirm(poll.sent);
        }
        true
    }

    /// False for the first message of a stream if it may be older than the published status.
    pub fn streamed(&mut self, requested: Sequence, report: &Report, now: Moment) -> bool {
        let is_first = self.stream.is_none();
        if is_first {
            let is_newest = report.is_full && requested == self.sequence;
            let Some(polled_at) = self.publisher.confirmed.filter(|_| is_newest) else { return false };
            self.stream = Some(StreamCheck::new(self.publisher.status, polled_at));
            self.publisher.actions.push(Action::Poll);
        }
        if let Some(check) = &mut self.stream {
            check.streamed(report, &self.publisher.status);
        }
        self.sequence.pushed += 1;
        self.follow(report, report.is_full && self.publisher.is_stale(now), now);
        true
    }

    /// The polls take over, with the changes that the stream has missed. Returns whether it had been open.
    pub fn stream_closed(&mut self, now: Moment) -> bool {
        let Some(check) = self.stream.take() else { return false };
        self.publisher.clear_outcome();
        match check.into_missed(&self.publisher.status) {
            Some(changes) => {
                for change in changes {
                    self.publisher.confirm(change.since);
                    self.follow(&change.report, false, now);
                }
            }
            None => self.sequence.epoch += 1,
        }
        self.publisher.actions.push(Action::Poll);
        true
    }

    fn follow(&mut self, report: &Report, is_after_gap: bool, now: Moment) {
        let before = self.publisher.status;
        self.publisher.take(report, is_after_gap, now);
        self.sequence.published += u64::from(before != self.publisher.status);
    }
}
