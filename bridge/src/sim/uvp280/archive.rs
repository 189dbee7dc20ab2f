//! The minute archive, computed and never stored.

use std::ops::Range;

use jiff::Timestamp;

use super::State;

/// Readings follow a sawtooth of this many minutes: a prime, so that neighbouring hours and days differ.
const CYCLE: i64 = 97;

/// Which minutes are on record: every whole one from `since` to the device's present, but for the holes.
#[derive(Debug, Clone)]
pub struct Archive {
    /// When recording began.
    pub since: Timestamp,
    /// When nothing was recorded. Both ends are rounded down to the minute.
    pub holes: Vec<Range<Timestamp>>,
    /// The device hangs up on a request whose span touches one of these.
    pub unreadable: Vec<Range<Timestamp>>,
    /// No reply has a `NextTime`.
    pub omits_next_time: bool,
    /// `NextTime` is the end of the next recorded minute, not its start. The manual allows either.
    pub names_records_by_end: bool,
    /// `Time` counts only the minutes on record, not all from `BeginTime` to `EndTime`. The manual allows either.
    pub time_omits_holes: bool,
}

/// The recorded minutes of one pipe within a span, summed.
#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    /// `BeginTime`: the start of the first recorded minute.
    pub begin: Timestamp,
    /// `EndTime`: the end of the last.
    pub end: Timestamp,
    /// `Twrk`: the time on record.
    pub seconds: i64,
    /// `S`: the quantity that passed.
    pub amount: f64,
    /// `Pabs`: the mean pressure, in MPa.
    pub pressure: f64,
    /// `T`: the mean temperature, in °C.
    pub temperature: f64,
}

fn minute(time: Timestamp) -> i64 {
    time.as_second().div_euclid(60)
}

fn start_of(minute: i64) -> Option<Timestamp> {
    Timestamp::from_second(minute * 60).ok()
}

/// The sum of the sawtooth over all minutes before this one.
fn sawtooth_before(minute: i64) -> i64 {
    let triangle = |n: i64| n * (n - 1) / 2;
    minute.div_euclid(CYCLE) * triangle(CYCLE) + triangle(minute.rem_euclid(CYCLE))
}

impl State {
    /// The unbroken runs of recorded minutes within `span`, oldest first.
    fn runs(&self, span: Range<Timestamp>) -> Vec<Range<i64>> {
        let mut from = minute(span.start.max(self.archive.since));
        let until = minute(span.end.min(self.clock.now()));
        let mut holes: Vec<_> = self.archive.holes.iter().map(|hole| (minute(hole.start), minute(hole.end))).collect();
        holes.sort_unstable();
        let mut runs = Vec::new();
        for (start, end) in holes.into_iter().chain([(until, until)]) {
            runs.push(from..start.min(until));
            from = from.max(start).max(end);
        }
        runs.retain(|run| !run.is_empty());
        runs
    }

    /// What the archive holds for `pipe` within `span`, if anything. From `Timestamp::MIN`, that is its integrators.
    pub fn archived(&self, pipe: u8, span: Range<Timestamp>) -> Option<Summary> {
        let medium = self.medium(pipe)?;
        let runs = self.runs(span);
        let (begin, end) = (start_of(runs.first()?.start)?, start_of(runs.last()?.end)?);
        let minutes: i64 = runs.iter().map(|run| run.end - run.start).sum();
        let sawtooth: i64 = runs.iter().map(|run| sawtooth_before(run.end) - sawtooth_before(run.start)).sum();
        let swing = 0.98 + 0.04 * sawtooth as f64 / (minutes * CYCLE) as f64;
        let rounded = |value: f64| (value * 1e6).round() / 1e6;
        Some(Summary {
            begin,
            end,
            seconds: minutes * 60,
            amount: (i64::from(pipe) * (452 * minutes + sawtooth)) as f64 / 1e4,
            pressure: rounded(medium.pressure() / 1000.0 * swing),
            temperature: rounded(medium.temperature() * swing),
        })
    }

    /// `NextTime`: the first record after `time`.
    pub(super) fn next_record(&self, time: Timestamp) -> Option<Timestamp> {
        start_of(self.runs(time..Timestamp::MAX).first()?.start + i64::from(self.archive.names_records_by_end))
    }
}

/// The hourly flow at which the archive's `amount` grows, on average.
pub(super) fn mean_flow(pipe: u8) -> f64 {
    3.0 * f64::from(pipe)
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;
    use crate::sim::uvp280::Simulator;

    #[test]
    fn a_span_is_the_sum_of_its_minutes_less_the_holes() {
        let at = |minute: i64| start_of(29_000_000 + minute).unwrap();
        let simulator = Simulator::new(TimeZone::UTC);
        let mut state = simulator.state();
        state.clock.set(at(1000));
        state.archive.since = at(10);
        state.archive.holes = vec![at(280)..at(400), at(100)..at(130), at(120)..at(125)];

        let whole = state.archived(2, at(0)..at(300)).unwrap();
        let by_minute: f64 = (0..300).filter_map(|m| state.archived(2, at(m)..at(m + 1))).map(|one| one.amount).sum();
        assert_eq!((whole.begin, whole.end, whole.seconds), (at(10), at(280), 240 * 60));
        assert!((whole.amount - by_minute).abs() < 1e-9);
        assert_eq!(state.next_record(at(300)), Some(at(400)));
        assert_eq!(state.next_record(at(2000)), None);
    }
}
