//! How far a pipe's archive has been read.

use jiff::SignedDuration;
use jiff::civil::DateTime;
use serde::{Deserialize, Serialize};

use super::grid::{Grid, MINUTE, Span};
use crate::model::excerpt;

/// After a smaller step back, the clock is waited for.
const LONGEST_WAIT: SignedDuration = SignedDuration::from_hours(24);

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
    /// Where `until` stood before the clock was set far back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    set_back_from: Option<DateTime>,
}

impl Cursor {
    /// Before the newest finished period.
    pub fn at_present(grid: &Grid, now: DateTime) -> Self {
        let until = grid.ended_by(now).start;
        Self { until, accounted: until, last: None, serial: None, set_back_from: None }
    }

    /// The next period, if it has ended.
    pub fn due(&self, grid: &Grid, now: DateTime) -> Option<Span> {
        Some(grid.starting(self.until)).filter(|period| period.end <= now)
    }

    /// Moves on to `time`, and gives what is left unread.
    fn skip_to(&mut self, time: DateTime) -> Option<Span> {
        (self.until < time).then(|| {
            self.accounted = self.accounted.max(time);
            std::mem::replace(&mut self.until, time)..time
        })
    }

    /// Skips the periods that ended more than `reach` ago, but never the newest.
    pub fn keep_within(&mut self, reach: SignedDuration, grid: &Grid, now: DateTime) -> Option<Span> {
        self.skip_to(grid.floor(now.saturating_sub(reach)).min(grid.ended_by(now).start))
    }

    /// Another device's past may be that of another site or of a test bench, so only what it records from now on counts.
    /// Gives a line for the log.
    pub fn follow_device(&mut self, serial: Option<&str>, grid: &Grid, now: DateTime) -> Option<String> {
        let old = self.serial.replace(serial?.into()).filter(|old| Some(old.as_str()) != serial)?;
        self.last = None;
        let skipped = self.skip_to(grid.floor(now)).map(|span| format!(", and {span:?} is not recovered"));
        Some(format!("the device with serial {} has been replaced{}", excerpt(&old, 40), skipped.unwrap_or_default()))
    }

    /// Starts anew if the clock is far behind, and if it is then put right, goes on where it was. Gives a line for the log.
    pub fn follow_clock(&mut self, grid: &Grid, now: DateTime) -> Option<String> {
        if let Some(was) = self.set_back_from.take_if(|was| now.duration_since(*was) > -LONGEST_WAIT) {
            self.skip_to(was);
        }
        let until = self.until;
        (until.duration_since(now) > LONGEST_WAIT).then(|| {
            let set_back_from = Some(self.set_back_from.map_or(until, |was| was.min(until)));
            *self = Self { serial: self.serial.take(), set_back_from, ..Self::at_present(grid, now) };
            format!("the device's clock has gone back from {until} to {now:.0}, and its archive is read from there")
        })
    }

    /// Passes a period with these `runs` of minutes, and the hole after it if recording `resumes` later. Gives the holes
    /// whose ends are now known.
    pub fn pass(&mut self, period: Span, runs: &[Span], resumes: Option<DateTime>, grid: &Grid) -> Vec<Span> {
        let mut holes = Vec::new();
        for run in runs.iter().cloned().chain(resumes.map(|time| time..time)) {
            if run.start.duration_since(self.accounted) >= MINUTE {
                holes.push(self.accounted..run.start);
            }
            self.accounted = self.accounted.max(run.end);
        }
        self.until = resumes.map_or(period.end, |time| grid.floor(time).max(period.end));
        if !runs.is_empty() {
            self.last = Some(period);
        }
        holes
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
        let cursor = Cursor::at_present(&grid, at(11, 20));
        (grid, cursor)
    }

    #[test]
    fn a_hole_over_several_periods_is_reported_once() {
        let (grid, mut cursor) = hourly();
        assert_eq!(cursor.pass(at(10, 0)..at(11, 0), &[at(10, 0)..at(10, 40)], None, &grid), []);
        assert_eq!(cursor.pass(at(11, 0)..at(12, 0), &[], Some(at(15, 10)), &grid), [at(10, 40)..at(15, 10)]);
        assert_eq!(cursor.due(&grid, at(15, 59)), None);
        let period = cursor.due(&grid, at(16, 0)).unwrap();
        assert_eq!(period, at(15, 0)..at(16, 0));
        assert_eq!(cursor.pass(period, &[at(15, 10)..at(16, 0)], None, &grid), []);
    }

    #[test]
    fn no_reach_leaves_only_the_newest_period() {
        let (grid, mut cursor) = hourly();
        assert_eq!(cursor.keep_within(SignedDuration::ZERO, &grid, at(11, 59)), None);
        assert_eq!(cursor.keep_within(SignedDuration::ZERO, &grid, at(20, 5)), Some(at(10, 0)..at(19, 0)));
        assert_eq!(cursor.pass(at(19, 0)..at(20, 0), &[at(19, 0)..at(20, 0)], None, &grid), []);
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
