//! How far a pipe's archive has been read.

use jiff::SignedDuration;
use jiff::civil::DateTime;
use serde::{Deserialize, Serialize};

use super::grid::{Grid, MINUTE, Span};
use crate::model::excerpt;

/// If the clock goes back by less than this, reading waits for it to catch up.
const MAX_CLOCK_WAIT: SignedDuration = SignedDuration::from_hours(24);

/// Stored under `archive/<pipe>`, in the device's local times:
/// `{"until":"2026-05-01T11:00:00","accounted":"2026-05-01T11:00:00","last":{"start":…,"end":…},"serial":"007351"}`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// Where the next period starts.
    pub until: DateTime,
    /// Every minute before this is in a record or in a reported gap.
    accounted: DateTime,
    /// The newest period on record.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    serial: Option<String>,
    /// The value of `until` before the clock was set far back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    set_back_from: Option<DateTime>,
}

impl Cursor {
    /// A cursor at the start of the newest finished period.
    pub fn starting_now(grid: &Grid, now: DateTime) -> Self {
        let until = grid.ended_by(now).start;
        Self { until, accounted: until, last: None, serial: None, set_back_from: None }
    }

    /// The next period, if it has ended.
    pub fn due(&self, grid: &Grid, now: DateTime) -> Option<Span> {
        Some(grid.starting(self.until)).filter(|period| period.end <= now)
    }

    /// Moves forward to `time`, and returns the skipped span.
    fn skip_to(&mut self, time: DateTime) -> Option<Span> {
        (self.until < time).then(|| {
            self.accounted = self.accounted.max(time);
            std::mem::replace(&mut self.until, time)..time
        })
    }

    /// Skips the periods that ended more than `backfill` ago, but never the newest.
    pub fn keep_within(&mut self, backfill: SignedDuration, grid: &Grid, now: DateTime) -> Option<Span> {
        self.skip_to(grid.floor(now.saturating_sub(backfill)).min(grid.ended_by(now).start))
    }

    /// After a change of serial number, skips to the current period: a replacement's older records may come from
    /// another site or a test bench. Returns a log message.
    pub fn follow_device(&mut self, serial: Option<&str>, grid: &Grid, now: DateTime) -> Option<String> {
        let old = self.serial.replace(serial?.into()).filter(|old| Some(old.as_str()) != serial)?;
        self.last = None;
        let skipped = self.skip_to(grid.floor(now)).map(|span| format!(", and {span:?} is not recovered"));
        Some(format!("the device with serial {} has been replaced{}", excerpt(&old, 40), skipped.unwrap_or_default()))
    }

    /// Restarts from `now` if the clock is far behind, and resumes once it is corrected. Returns a log message.
    pub fn follow_clock(&mut self, grid: &Grid, now: DateTime) -> Option<String> {
        if let Some(was) = self.set_back_from.take_if(|was| now.duration_since(*was) > -MAX_CLOCK_WAIT) {
            self.skip_to(was);
        }
        let until = self.until;
        (until.duration_since(now) > MAX_CLOCK_WAIT).then(|| {
            let set_back_from = Some(self.set_back_from.map_or(until, |was| was.min(until)));
            *self = Self { serial: self.serial.take(), set_back_from, ..Self::starting_now(grid, now) };
            format!("the device's clock has gone back from {until} to {now:.0}, and its archive is read from there")
        })
    }

    /// Moves past a period with these `runs` of minutes, and past the gap after it if recording `resumes` later.
    /// Returns the gaps whose ends are now known.
    pub fn advance(&mut self, period: Span, runs: &[Span], resumes: Option<DateTime>, grid: &Grid) -> Vec<Span> {
        let mut gaps = Vec::new();
        for run in runs.iter().cloned().chain(resumes.map(|time| time..time)) {
            if run.start.duration_since(self.accounted) >= MINUTE {
                gaps.push(self.accounted..run.start);
            }
            self.accounted = self.accounted.max(run.end);
        }
        self.until = resumes.map_or(period.end, |time| grid.floor(time).max(period.end));
        if !runs.is_empty() {
            self.last = Some(period);
        }
        gaps
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use jiff::{civil::date, tz::TimeZone};

    use super::*;

    fn at(hour: i64, minute: i64) -> DateTime {
        date(2026, 5, 1).at(0, 0, 0, 0) + SignedDuration::from_mins(60 * hour + minute)
    }

    /// The next period is 10:00 to 11:00.
    fn hourly() -> (Grid, Cursor) {
        let grid = Grid::new(TimeZone::UTC, Duration::from_hours(1)).unwrap();
        let cursor = Cursor::starting_now(&grid, at(11, 20));
        (grid, cursor)
    }

    #[test]
    fn a_gap_over_several_periods_is_reported_once() {
        let (grid, mut cursor) = hourly();
        assert_eq!(cursor.advance(at(10, 0)..at(11, 0), &[at(10, 0)..at(10, 40)], None, &grid), []);
        assert_eq!(cursor.advance(at(11, 0)..at(12, 0), &[], Some(at(15, 10)), &grid), [at(10, 40)..at(15, 10)]);
        assert_eq!(cursor.due(&grid, at(15, 59)), None);
        let period = cursor.due(&grid, at(16, 0)).unwrap();
        assert_eq!(period, at(15, 0)..at(16, 0));
        assert_eq!(cursor.advance(period, &[at(15, 10)..at(16, 0)], None, &grid), []);
    }

    #[test]
    fn zero_backfill_leaves_only_the_newest_period() {
        let (grid, mut cursor) = hourly();
        assert_eq!(cursor.keep_within(SignedDuration::ZERO, &grid, at(11, 59)), None);
        assert_eq!(cursor.keep_within(SignedDuration::ZERO, &grid, at(20, 5)), Some(at(10, 0)..at(19, 0)));
        assert_eq!(cursor.advance(at(19, 0)..at(20, 0), &[at(19, 0)..at(20, 0)], None, &grid), []);
    }

    #[test]
    fn a_clock_that_is_set_back_and_put_right_repeats_no_period() {
        let (grid, mut cursor) = hourly();
        assert_eq!((cursor.follow_clock(&grid, at(2, 0)), cursor.until), (None, at(10, 0)));
        assert!(cursor.follow_clock(&grid, at(-9000, 5)).is_some());
        assert_eq!((cursor.follow_clock(&grid, at(-9000, 6)), cursor.until), (None, at(-9001, 0)));
        assert_eq!((cursor.follow_clock(&grid, at(12, 0)), cursor.until), (None, at(10, 0)));
    }

    #[test]
    fn version_1_cursors_load_and_are_written_the_same() {
        let stored: serde_json::Value = serde_json::from_str(include_str!("../cursors-v1.json")).unwrap();
        let hour = |day, hour| date(2026, 12, day).at(hour, 0, 0, 0);
        let cases =
            [("archive/1", hour(25, 8)..hour(25, 9), None), ("archive/2", hour(24, 6)..hour(24, 7), Some(hour(25, 9)))];
        for (key, last, set_back_from) in cases {
            let serial = Some("007351".into());
            let expected = Cursor { until: last.end, accounted: last.end, last: Some(last), serial, set_back_from };
            assert_eq!(serde_json::from_str::<Cursor>(&stored[key].to_string()).unwrap(), expected);
            assert_eq!(serde_json::to_value(&expected).unwrap(), stored[key]);
        }
    }

    #[test]
    fn the_stored_form_stays_readable() {
        let stored = r#"{"until":"2026-05-01T10:00:00","accounted":"2026-05-01T10:00:00","later":1}"#;
        assert_eq!(serde_json::from_str::<Cursor>(stored).unwrap(), hourly().1);
    }
}
