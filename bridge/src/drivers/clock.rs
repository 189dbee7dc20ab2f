//! Device clocks: local times with no zone, and their offset from the bridge's clock.

use std::ops::RangeInclusive;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use crate::hub::Batch;
use crate::model::{Point, Reading, Role, Unit, ValueType};

/// The instants that a local time can mean, earlier first. They differ in the hour that daylight saving repeats, and in
/// the hour that it skips (a clock that was not put forward still shows that hour).
pub fn meanings(zone: &TimeZone, local: DateTime) -> Option<[Timestamp; 2]> {
    let ambiguous = zone.to_ambiguous_timestamp(local);
    Some([ambiguous.earlier().ok()?, ambiguous.later().ok()?])
}

/// The meaning of a local time that is nearest to `expected`.
pub fn nearest(zone: &TimeZone, local: DateTime, expected: Timestamp) -> Option<Timestamp> {
    meanings(zone, local)?.into_iter().min_by_key(|meaning| meaning.duration_since(expected).abs())
}

/// One reading of a device's clock.
#[derive(Debug, Clone, Copy)]
pub struct ClockSample {
    /// The device's time, rounded down to a multiple of `resolution`.
    pub shown: Timestamp,
    pub resolution: SignedDuration,
    /// The bridge's time before the request and after the reply.
    pub asked: Timestamp,
    pub answered: Timestamp,
}

impl ClockSample {
    /// Lower and upper bound of device clock minus bridge clock.
    fn bounds(&self) -> RangeInclusive<SignedDuration> {
        self.shown.duration_since(self.answered)..=self.shown.duration_since(self.asked) + self.resolution
    }

    /// The offset to publish. The `current` one is kept until its error exceeds the clock's resolution.
    fn offset(&self, current: Option<i64>) -> i64 {
        let [min, max] = [*self.bounds().start(), *self.bounds().end()].map(|bound| bound.as_secs_f64());
        let tolerance = self.resolution.as_secs_f64().max(1.0);
        let fits = |offset: &i64| (min - tolerance..=max + tolerance).contains(&(*offset as f64));
        current.filter(fits).unwrap_or(if min <= 0.0 && 0.0 <= max { 0 } else { min.midpoint(max).round() as i64 })
    }

    /// Tells the table the offset, and sets the point `clock_offset`. Call it before the values of the same reply.
    pub fn publish(&self, batch: &mut Batch) {
        let point = Point::new("clock_offset", "The device's clock less the bridge's", ValueType::Integer);
        let id = batch.define(point.with_unit(Unit::new("s")).with_role(Role::Diagnostic));
        let current = id.and_then(|id| batch.table().get(id)?.sample.reading.value()?.as_integer());
        let seconds = self.offset(current);
        batch.observe_clock(self.bounds(), seconds);
        id.into_iter().for_each(|id| batch.set(id, Reading::good(seconds)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    #[test]
    fn the_repeated_and_the_missing_hour_are_read_by_what_is_expected() {
        let berlin = TimeZone::get("Europe/Berlin").unwrap();
        let read = |local: &str, expected| nearest(&berlin, local.parse().unwrap(), time(expected)).unwrap();
        assert_eq!(read("2026-10-25T02:30", "2026-10-25T00:31Z"), time("2026-10-25T00:30Z"));
        assert_eq!(read("2026-10-25T02:30", "2026-10-25T01:29Z"), time("2026-10-25T01:30Z"));
        assert_eq!(read("2026-03-29T02:30", "2026-03-29T01:30Z"), time("2026-03-29T01:30Z"));
    }

    #[test]
    fn the_offset_holds_still_until_the_clock_really_moves() {
        for (resolution, lead) in [(1, 0), (1, -421), (60, 0), (60, 7), (60, 3600)] {
            let sample = |lead: i64, at: i64| {
                let asked = Timestamp::from_millisecond(1_800_000_000_000 + at * 7_130).unwrap();
                let shown = Timestamp::from_second((asked.as_second() + lead) / resolution * resolution).unwrap();
                let (resolution, answered) =
                    (SignedDuration::from_secs(resolution), asked + SignedDuration::from_millis(40));
                ClockSample { shown, resolution, asked, answered }
            };
            let mut offsets: Vec<i64> = Vec::new();
            (0..200).for_each(|at| offsets.push(sample(lead, at).offset(offsets.last().copied())));
            offsets.dedup();
            assert!(offsets.len() == 1 && (offsets[0] - lead).abs() <= resolution, "{lead}: {offsets:?}");
            let moved = sample(lead + 4 * resolution, 0).offset(Some(offsets[0]));
            assert!((moved - lead - 4 * resolution).abs() <= resolution);
        }
    }
}
