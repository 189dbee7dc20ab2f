//! Checks the event stream against the polls.
//!
//! A silent stream may be stalled, and a whole test leaves the status as it was. So equal statuses prove little: the
//! polls fetch the recorded changes too, and both sides count the changes that make events.

use std::time::Duration;

use tokio::time::Instant;

use super::report::{Report, Status};
use crate::model::Moment;

/// How far the stream may lag behind a poll before it counts as dead.
const MAX_STREAM_LAG: Duration = Duration::from_secs(1);

/// A report from a poll, which the stream may not have delivered yet.
pub struct Change {
    pub report: Report,
    /// It happened after this moment.
    pub since: Moment,
    before: Status,
}

pub struct StreamCheck {
    /// The status according to the polls, and when the last of them was sent.
    polled: Status,
    polled_at: Moment,
    changes: Vec<Change>,
    /// How many events the stream has made since the start of `changes`.
    streamed_events: usize,
    /// Both sides count from the same change. Until then, the polls may count some from before the stream began.
    is_aligned: bool,
    /// The polls have lost changes, so this stream can never be checked again.
    is_void: bool,
    /// When to close the stream, unless it catches up.
    pub deadline: Option<Instant>,
}

impl StreamCheck {
    pub fn new(polled: Status, polled_at: Moment) -> Self {
        let changes = Vec::new();
        Self { polled, polled_at, changes, streamed_events: 0, is_aligned: false, is_void: false, deadline: None }
    }

    /// The stream stays open for a moment, to deliver what waits in its buffers.
    pub fn void(&mut self, now: Instant) {
        self.is_void = true;
        self.deadline.get_or_insert(now + MAX_STREAM_LAG);
    }

    /// Returns whether the stream, which has led to `status`, has delivered every event from before `sent`.
    /// `is_newest` says that the stream has been silent since then.
    pub fn polled(&mut self, reports: &[Report], sent: Moment, is_newest: bool, status: &Status, now: Instant) -> bool {
        if self.is_void {
            return false;
        }
        for report in reports {
            self.changes.push(Change { report: report.clone(), since: self.polled_at, before: self.polled });
            self.polled = report.applied_to(self.polled);
        }
        self.polled_at = sent;
        let is_equal = self.polled == *status;
        let has_all_events = events_in(&self.changes) <= self.streamed_events;
        if !has_all_events || (is_newest && !is_equal) {
            self.deadline.get_or_insert(now + MAX_STREAM_LAG);
        } else {
            self.catch_up();
            if is_newest {
                self.streamed_events = 0;
                self.is_aligned = true;
            }
        }
        has_all_events && (is_equal || !reports.iter().any(|report| report.is_full))
    }

    pub fn streamed(&mut self, report: &Report, before: &Status) {
        self.streamed_events += report.events(before);
        if !self.is_void && events_in(&self.changes) <= self.streamed_events {
            self.catch_up();
        }
    }

    /// The changes that lead from `status`, where the stream has stopped, to the last poll. `None` if that is unknown.
    pub fn into_missed(mut self, status: &Status) -> Option<Vec<Change>> {
        if !self.is_aligned || self.is_void {
            return None;
        }
        let is_position = |&index: &usize| {
            self.changes.get(index).map_or(self.polled, |change| change.before) == *status
                && events_in(self.changes.iter().take(index)) == self.streamed_events
        };
        let position = (0..=self.changes.len()).rfind(is_position)?;
        Some(self.changes.split_off(position))
    }

    fn catch_up(&mut self) {
        self.streamed_events = self.streamed_events.saturating_sub(events_in(&self.changes));
        self.changes.clear();
        self.deadline = None;
    }
}

fn events_in<'a>(changes: impl IntoIterator<Item = &'a Change>) -> usize {
    changes.into_iter().map(|change| change.report.events(&change.before)).sum()
}
