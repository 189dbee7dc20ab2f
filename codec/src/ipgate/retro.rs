//! The archive of measurements, whose replies carry neither addresses nor times.

use jiff::{SignedDuration, civil::DateTime};

use super::{Address, Kind, MAX_RETRO_POINTS, MAX_RETRO_SAMPLES, MAX_RETRO_STEP, Reading, Request};
use crate::InvalidRequest;

/// A `retro` query, which also knows the shape of its reply.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Retro {
    request: Request,
    start: DateTime,
    step: u32,
    points: usize,
    samples: usize,
}

impl Retro {
    /// Samples of `points` every `step` seconds from `start` to `end`, both included and both on a whole minute.
    pub fn new(points: &[Address], start: DateTime, end: DateTime, step: u32) -> Result<Self, InvalidRequest> {
        let valid = (1..=MAX_RETRO_POINTS).contains(&points.len());
        InvalidRequest::unless(valid, "the number of points", format_args!("from 1 to {MAX_RETRO_POINTS}"))?;
        let valid = (1..=MAX_RETRO_STEP).contains(&step);
        InvalidRequest::unless(valid, "the step", format_args!("from 1 to {MAX_RETRO_STEP} s"))?;
        let valid = [start, end].iter().all(|time| time.second() == 0 && time.subsec_nanosecond() == 0);
        InvalidRequest::unless(valid, "a span's start and end", "on a whole minute")?;
        let request = Request::new("retro").span(start.into(), end.into())?;
        let steps = end.duration_since(start).as_secs() / i64::from(step);
        let valid = steps < MAX_RETRO_SAMPLES as i64;
        InvalidRequest::unless(valid, "the samples of one point", format_args!("at most {MAX_RETRO_SAMPLES}"))?;
        Ok(Self {
            request: request.member("step", step).addresses(Kind::Ti, points),
            start,
            step,
            points: points.len(),
            samples: steps as usize + 1,
        })
    }

    /// What to send.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// The time of each sample, by the gate's clock.
    pub fn times(&self) -> impl Iterator<Item = DateTime> + use<> {
        let (start, step) = (self.start, i64::from(self.step));
        (0..self.samples as i64).map(move |n| start.saturating_add(SignedDuration::from_secs(n * step)))
    }

    /// Whether there are several points, and as many samples of each. The reply to that cannot be used: a gate may send
    /// an array for each point or for each moment, and the two would look the same.
    pub fn is_square(&self) -> bool {
        self.points > 1 && self.points == self.samples
    }

    /// Splits all the readings of the reply into one series for each point, as long as [`Retro::times`].
    ///
    /// Gives `None` for a reply of any other shape, whose samples could land on the wrong point or time.
    pub fn series<'a>(&self, readings: &'a [Reading]) -> Option<Vec<&'a [Reading]>> {
        let in_place = |(n, reading): (usize, &Reading)| {
            // One point may come as one array of samples, or as one array for each sample.
            reading.kind == Kind::Ti && (self.points == 1 || reading.series == n / self.samples)
        };
        let valid = self.fits(readings) && readings.iter().enumerate().all(in_place);
        valid.then(|| readings.chunks(self.samples).collect())
    }

    /// As [`Retro::series`], but also for a reply that has an array for each moment.
    pub fn by_point(&self, readings: &[Reading]) -> Option<Vec<Vec<Reading>>> {
        if let Some(series) = self.series(readings) {
            return Some(series.into_iter().map(<[Reading]>::to_vec).collect());
        }
        let in_place = |(n, reading): (usize, &Reading)| reading.kind == Kind::Ti && reading.series == n / self.points;
        let valid = self.fits(readings) && readings.iter().enumerate().all(in_place);
        let of_point = |point| readings.iter().skip(point).step_by(self.points).copied().collect();
        valid.then(|| (0..self.points).map(of_point).collect())
    }

    fn fits(&self, readings: &[Reading]) -> bool {
        !self.is_square() && readings.len() == self.points * self.samples
    }
}
