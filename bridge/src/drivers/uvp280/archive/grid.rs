//! The boundaries of archive periods.
//!
//! Requests use local times, so periods do too: spans that are adjacent in local time neither share nor miss a record,
//! even when the UTC offset changes.

use std::ops::Range;
use std::time::Duration;

use jiff::civil::{DateTime, date};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

/// From one local time to another.
pub type Span = Range<DateTime>;

pub const MINUTE: SignedDuration = SignedDuration::from_mins(1);
/// Periods count from a Monday's midnight, before any such device was made.
pub const ORIGIN: DateTime = date(2000, 1, 3).at(0, 0, 0, 0);
const MAX_STEP: Duration = Duration::from_hours(31 * 24);

#[derive(Debug, Clone)]
pub struct Grid {
    zone: TimeZone,
    step: SignedDuration,
}

impl Grid {
    pub fn check(step: Duration) -> Result<SignedDuration, &'static str> {
        let fits = step.as_nanos().is_multiple_of(60_000_000_000) && !step.is_zero() && step <= MAX_STEP;
        let step = SignedDuration::try_from(step).ok().filter(|_| fits);
        step.ok_or("the device keeps its archive by the minute: give whole minutes, from 1m to 31d")
    }

    pub fn new(zone: TimeZone, step: Duration) -> Result<Self, &'static str> {
        Ok(Self { zone, step: Self::check(step)? })
    }

    pub fn by_minute(&self) -> Self {
        Self { zone: self.zone.clone(), step: MINUTE }
    }

    pub fn zone(&self) -> &TimeZone {
        &self.zone
    }

    /// The last boundary that is not after `time`.
    pub fn floor(&self, time: DateTime) -> DateTime {
        let marks = std::iter::successors(Some(self.mark(time)), |mark| mark.checked_sub(self.step).ok());
        marks.map(|mark| self.usable(mark)).find(|&boundary| boundary <= time).unwrap_or(time)
    }

    /// The period that starts at `time`. It is short if that is no boundary.
    pub fn starting(&self, time: DateTime) -> Span {
        let boundary = self.usable(self.mark(time));
        time..if boundary > time { boundary } else { self.usable(self.mark(time).saturating_add(self.step)) }
    }

    /// The last whole period that has ended by `time`.
    pub fn ended_by(&self, time: DateTime) -> Span {
        let end = self.floor(time);
        self.floor(end.saturating_sub(MINUTE))..end
    }

    pub fn instant(&self, time: DateTime) -> Timestamp {
        self.zone.to_timestamp(time).unwrap_or(if time < ORIGIN { Timestamp::MIN } else { Timestamp::MAX })
    }

    /// The real duration of a span, with any change of UTC offset.
    pub fn length(&self, span: &Span) -> Duration {
        self.instant(span.end).duration_since(self.instant(span.start)).try_into().unwrap_or_default()
    }

    /// The last multiple of the step that is not after `time`.
    fn mark(&self, time: DateTime) -> DateTime {
        let (since, step) = (time.duration_since(ORIGIN), self.step.as_secs());
        let seconds = since.as_secs() - i64::from(since.subsec_nanos() < 0);
        ORIGIN.saturating_add(SignedDuration::from_secs(seconds - seconds.rem_euclid(step)))
    }

    /// A mark in a skipped or repeated hour cannot be requested, and moves to the end of that hour. The start of a
    /// repeated hour stays, so that both its occurrences are in one period.
    fn usable(&self, mark: DateTime) -> DateTime {
        let offset = |time| self.zone.to_ambiguous_timestamp(time).offset();
        let is_unambiguous = |time| matches!(offset(time), AmbiguousOffset::Unambiguous { .. });
        if matches!(offset(mark), AmbiguousOffset::Fold { .. }) && is_unambiguous(mark.saturating_sub(MINUTE)) {
            return mark;
        }
        let mut minutes = std::iter::successors(Some(mark), |time| time.checked_add(MINUTE).ok());
        minutes.find(|&time| is_unambiguous(time)).unwrap_or(mark)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lengths in minutes of the periods from `start` on.
    fn lengths<const N: usize>(zone: &str, minutes: u64, start: &str) -> [u64; N] {
        let grid = Grid::new(TimeZone::get(zone).unwrap(), Duration::from_mins(minutes)).unwrap();
        let mut from = start.parse().unwrap();
        [0; N].map(|_| {
            let period = grid.starting(from);
            assert_eq!(grid.floor(period.end.saturating_sub(MINUTE)), grid.floor(from));
            assert_eq!(grid.ended_by(period.end), grid.floor(from)..period.end);
            from = period.end;
            grid.length(&period).as_secs() / 60
        })
    }

    #[test]
    fn both_occurrences_of_a_repeated_hour_are_in_one_period() {
        assert_eq!(lengths("Europe/Berlin", 60, "2026-10-25T01:00"), [60, 120, 60]);
        assert_eq!(lengths("Europe/Berlin", 1, "2026-10-25T01:59"), [1, 120, 1]);
        assert_eq!(lengths("Europe/Berlin", 45, "2026-10-25T01:30"), [150, 45]);
        assert_eq!(lengths("Europe/Berlin", 1440, "2026-10-25T00:00"), [1500, 1440]);
    }

    #[test]
    fn a_missing_hour_makes_no_period() {
        assert_eq!(lengths("Europe/Berlin", 60, "2026-03-29T01:00"), [60, 60]);
        assert_eq!(lengths("Europe/Berlin", 1, "2026-03-29T01:59"), [1, 1]);
        assert_eq!(lengths("America/Havana", 1440, "2026-03-07T00:00"), [1440, 1380, 1440]);
    }

    #[test]
    fn periods_follow_the_local_clock_after_a_short_first_one() {
        assert_eq!(lengths("Asia/Kathmandu", 60, "2026-05-01T10:17"), [43, 60]);
        assert_eq!(lengths("UTC", 60, "1999-05-01T10:17"), [43, 60]);
    }
}
