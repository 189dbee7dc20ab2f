//! Pages of the archive of measurements. A reply has no times, so a page never covers ambiguous local times.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::ipgate::{self as wire, Address, Item, Retro};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use super::archive::GateArchive;
use super::calendar::{self, MINUTE, ceil, floor, shift};
use super::error::{GateError, GateResult};
use super::points;
use crate::drivers::Fault;
use crate::model::{Point, Record, Value};

pub const WRONG_SAMPLE_COUNT: &str =
    "a reply has more or fewer samples than were asked for, so none is used: check `timezone` and the gate's log";
/// Leaves room under the gate's limit for a page to start and end on whole minutes.
const SAMPLES_PER_PAGE: usize = wire::MAX_RETRO_SAMPLES - 100;
/// The samples of one point in one request. A slow link or a strict gate makes a page take several requests.
pub const SAMPLES_PER_REQUEST: RangeInclusive<usize> = 16..=1024;

/// A step in seconds, if the gate takes it.
pub fn step(step: Duration) -> Result<u32, String> {
    let seconds = u32::try_from(step.as_secs()).ok().filter(|_| step.subsec_nanos() == 0);
    let seconds = seconds.filter(|seconds| (1..=wire::MAX_RETRO_STEP).contains(seconds));
    seconds.ok_or_else(|| "must be whole seconds, from 1s to 31d".into())
}

pub fn has_value(record: &Record) -> bool {
    record.sample.reading.value().is_some()
}

#[derive(Debug, Clone)]
pub struct Source {
    pub address: Address,
    pub point: Arc<Point>,
}

/// The first page of a span: samples a step apart, from the minute in which the span starts.
#[derive(Debug)]
pub struct Grid {
    /// The first and last minute of the request. `None` in the hour that daylight saving repeats: a request cannot say
    /// which of the two it means, nor a reply which it gives.
    minutes: Option<[Timestamp; 2]>,
    offset: Offset,
    step: u32,
    start: Timestamp,
    /// The page holds the samples before this.
    pub resume: Timestamp,
}

impl Grid {
    /// A page of about `samples` at most.
    pub fn new(zone: &TimeZone, span: &Range<Timestamp>, step: u32, samples: usize) -> Self {
        let (first, seconds) = (floor(span.start, 60), i64::from(step.max(1)));
        let sample = |n: i64| shift(first, SignedDuration::from_secs(n.saturating_mul(seconds)));
        let samples_before = |time: Timestamp| (ceil(time, 1).duration_since(first).as_secs() + seconds - 1) / seconds;
        let page = |minutes, resume| Self { minutes, offset: zone.to_offset(first), step, start: span.start, resume };

        let mut barrier = Timestamp::MAX;
        for transition in calendar::transitions(zone, first).take(2) {
            if transition.repeats && transition.ambiguous.contains(&first) {
                return page(None, sample(samples_before(transition.ambiguous.end)).min(span.end));
            } else if transition.at > first {
                barrier = barrier.min(if transition.repeats { transition.ambiguous.start } else { transition.at });
            }
        }
        // The next page stays on the same grid only if it starts on a whole minute.
        let round = (1..=60).find(|n| n * seconds % 60 == 0).unwrap_or(60);
        let most = (samples.min(SAMPLES_PER_PAGE) as i64 / round).max(1) * round;
        let count = most.min(samples_before(span.end.min(barrier))).max(1);
        let last = ceil(sample(count - 1), 60).min(shift(barrier, -MINUTE)).max(first);
        page(Some([first, last]), sample(count).min(span.end))
    }

    pub fn is_ambiguous(&self) -> bool {
        self.minutes.is_none()
    }

    pub fn warn_if_ambiguous(&self) {
        if self.is_ambiguous() {
            let Self { start, resume, .. } = self;
            tracing::warn!("values from {start} to {resume} are left out: daylight saving repeats their local times");
        }
    }

    /// The samples of up to five points, each point's in order. `None` if a reply has any other number of them.
    pub async fn read(&self, archive: &GateArchive, sources: &[Source]) -> GateResult<Option<Vec<Record>>> {
        let (mut records, mut rest) = (Vec::new(), self.start..self.resume);
        while !rest.is_empty() {
            let part = Self::new(&archive.zone, &rest, self.step, archive.max_samples.lock().get());
            match part.read_part(archive, sources).await {
                Ok(Some(more)) => {
                    archive.max_samples.lock().record_success();
                    records.extend(more);
                    rest.start = part.resume;
                }
                Ok(None) => return Ok(None),
                Err(error) if part.may_be_too_large(archive, &error).await => {
                    archive.max_samples.lock().shrink(part.samples());
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Some(records))
    }

    fn samples(&self) -> usize {
        usize::try_from(self.resume.duration_since(self.start).as_secs() / i64::from(self.step.max(1))).unwrap_or(0)
    }

    async fn may_be_too_large(&self, archive: &GateArchive, error: &GateError) -> bool {
        let is_large = archive.max_samples.lock().may_explain(self.samples());
        match error {
            GateError::Refused { .. } => is_large && error.is_too_large(),
            _ => is_large && archive.link.lock().await.takes_short_requests().await,
        }
    }

    async fn read_part(&self, archive: &GateArchive, sources: &[Source]) -> GateResult<Option<Vec<Record>>> {
        let Some(minutes @ [first, _]) = self.minutes else { return Ok(Some(Vec::new())) };
        let addresses: Vec<_> = sources.iter().map(|source| source.address).collect();
        let [start, end] = minutes.map(|minute| self.offset.to_datetime(minute));
        let retro = |addresses| Retro::new(addresses, start, end, self.step).map_err(Fault::new);
        // A square reply cannot be used, so the last point is then asked for alone.
        let size = addresses.len() - usize::from(retro(&addresses)?.is_square());
        let mut records = Vec::new();
        for (addresses, sources) in addresses.chunks(size).zip(sources.chunks(size)) {
            let Some(more) = self.request(archive, &retro(addresses)?, sources, first).await? else { return Ok(None) };
            records.extend(more);
        }
        Ok(Some(records))
    }

    /// `first` is the time of the first sample.
    async fn request(
        &self,
        archive: &GateArchive,
        retro: &Retro,
        sources: &[Source],
        first: Timestamp,
    ) -> GateResult<Option<Vec<Record>>> {
        let start = self.offset.to_datetime(first);
        let mut readings = Vec::new();
        let keep = |item: Item<'_>| match item {
            Item::Reading(reading) if readings.len() <= wire::MAX_RETRO_POINTS * wire::MAX_RETRO_SAMPLES => {
                readings.push(reading);
            }
            _ => {}
        };
        archive.link.lock().await.request(&retro.request().encode(), keep).await?;
        let Some(series) = retro.by_point(&readings) else { return Ok(None) };

        let (mut records, mut letters) = (Vec::new(), String::new());
        for (source, readings) in sources.iter().zip(series) {
            let times = retro.times().map(|local| shift(first, local.duration_since(start)));
            for (time, reading) in times.zip(&readings).filter(|(time, _)| (self.start..self.resume).contains(time)) {
                let sample = points::reading(reading, reading.value.number().map(Value::Number), &mut letters).at(time);
                records.push(Record { point: source.point.clone(), sample, period: None });
            }
        }
        Ok(Some(records))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times that all pages of a span give.
    fn times(zone: &TimeZone, from: &str, to: &str, step: u32, samples: usize) -> Vec<Timestamp> {
        let (mut span, mut times) = (from.parse().unwrap()..to.parse().unwrap(), Vec::new());
        while !Range::is_empty(&span) {
            let grid = Grid::new(zone, &span, step, samples);
            assert!(grid.resume > span.start);
            if let Some([first, last]) = grid.minutes {
                assert_eq!(zone.to_offset(first), zone.to_offset(last));
                let [start, end] = [first, last].map(|minute| zone.to_datetime(minute));
                let retro = Retro::new(&[Address::new(1, 1, 1)], start, end, step).unwrap();
                let asked = retro.times().map(|local| zone.to_ambiguous_timestamp(local).unambiguous().unwrap());
                times.extend(asked.filter(|time| (span.start..grid.resume).contains(time)));
            }
            span.start = grid.resume;
        }
        times
    }

    #[test]
    fn pages_of_any_step_join_up() {
        for (step, samples) in [1, 7, 60, 90, 3600, 86_400].into_iter().flat_map(|step| [(step, 0), (step, 5000)]) {
            let times = times(&TimeZone::UTC, "2025-01-01T08:00Z", "2025-01-03T08:00Z", step, samples);
            assert_eq!(times.len(), 172_800_usize.div_ceil(step as usize), "{step}");
            assert!(times.is_sorted_by(|a, b| b.duration_since(*a) == calendar::SECOND * step as i32), "{step}");
        }
    }

    #[test]
    fn no_page_spans_a_change_of_daylight_saving_or_asks_for_its_repeated_hour() {
        let berlin = TimeZone::get("Europe/Berlin").unwrap();
        assert_eq!(times(&berlin, "2025-03-29T12:00Z", "2025-03-30T12:00Z", 60, 5000).len(), 1440);
        assert_eq!(times(&berlin, "2025-10-25T12:00Z", "2025-10-26T12:00Z", 60, 5000).len(), 1440 - 120);
        assert_eq!(times(&berlin, "2025-01-01T12:00Z", "2026-01-01T12:00Z", 86_400, 5000).len(), 365);
        assert!(times(&berlin, "2025-03-29T12:00:30Z", "2025-03-30T12:00Z", 7, 5000).is_sorted_by(|a, b| a < b));
    }
}
