//! Access to the gate's archive, event log and clock.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::ipgate::{self as wire, Address, Kind};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::calendar::{EARLIEST, shift};
use super::gate_clock::GateClock;
use super::link::Link;
use super::retro::{self, Grid, Source};
use super::size_limit::SizeLimit;
use super::{event_log, points};
use crate::drivers::Fault;
use crate::hub::{Archive, ArchiveError, Device, Page};
use crate::model::{Event, Point, Record};

/// Bounds a page of many points.
const RECORDS_PER_PAGE: usize = 50_000;
/// With more than this left to read, a span with no values is searched with one sample a day.
const LONG_SPAN: SignedDuration = SignedDuration::from_hours(31 * 24);
const DAY_SECONDS: u32 = 86_400;

pub struct GateArchive {
    pub device: Arc<Device>,
    /// Separate from the link for polls, so that a slow archive does not delay them.
    pub link: tokio::sync::Mutex<Link>,
    pub zone: TimeZone,
    /// `retro_step`, in seconds.
    pub step: u32,
    /// Every signal of the lists that were browsed, included or not. The event log can be filtered by signal.
    pub signals: Mutex<Arc<[Address]>>,
    /// The length of the next segment of the event log to request.
    pub segment_length: Mutex<SignedDuration>,
    /// When the gate last refused a span of the event log that ended in its future.
    pub future_refused: Mutex<Option<Instant>>,
    pub max_samples: Mutex<SizeLimit>,
    pub clock: GateClock,
}

impl GateArchive {
    pub fn new(device: Arc<Device>, link: Link, zone: TimeZone, step: u32) -> Self {
        let segment_length = SignedDuration::from_hours(1).into();
        let signals = Mutex::default();
        let clock = GateClock::new(device.clone(), zone.clone());
        let future_refused = Mutex::default();
        let max_samples = SizeLimit::new(retro::SAMPLES_PER_REQUEST).into();
        Self { device, link: link.into(), zone, step, signals, segment_length, future_refused, max_samples, clock }
    }

    /// The measurements that the user wants, in the order of their addresses.
    pub fn measurements(&self) -> Vec<Source> {
        let table = self.device.table();
        let present = table.entries().iter().filter(|entry| entry.is_listed());
        let mut found: Vec<_> = present.filter_map(|entry| measurement(&entry.point)).collect();
        drop(table);
        found.sort_by_key(|source| source.address);
        found
    }

    /// The samples of any number of points, in the order of their times.
    async fn samples(&self, sources: &[Source], grid: &Grid) -> Result<Vec<Record>, Fault> {
        let mut records = Vec::new();
        for group in sources.chunks(wire::MAX_RETRO_POINTS) {
            records.extend(grid.read(self, group).await?.ok_or_else(|| Fault::new(retro::WRONG_SAMPLE_COUNT))?);
        }
        records.sort_by_key(|record| record.sample.time);
        Ok(records)
    }

    /// The end of the empty start of `span`, judged by one sample a day.
    async fn skip_empty_days(&self, sources: &[Source], span: Range<Timestamp>, step: u32) -> Result<Timestamp, Fault> {
        let grid = Grid::new(&self.zone, &span, DAY_SECONDS.next_multiple_of(step), RECORDS_PER_PAGE / sources.len());
        let records = self.samples(sources, &grid).await?;
        let first_value = records.iter().find(|record| retro::has_value(record)).map(|record| record.sample.time);
        let times = records.iter().map(|record| record.sample.time);
        Ok(times.take_while(|&time| first_value.is_none_or(|first| time < first)).last().unwrap_or(span.start))
    }
}

fn measurement(point: &Arc<Point>) -> Option<Source> {
    let source = points::source(&point.name).filter(|source| source.kind == Kind::Ti)?;
    Some(Source { address: source.address, point: point.clone() })
}

#[async_trait]
impl Archive for GateArchive {
    async fn points(&self) -> Result<Vec<Arc<Point>>, ArchiveError> {
        Ok(self.measurements().into_iter().map(|source| source.point).collect())
    }

    fn has(&self, point: &Point) -> bool {
        points::source(&point.name).is_some_and(|source| source.kind == Kind::Ti)
    }

    async fn values(
        &self,
        points: &[Arc<Point>],
        span: Range<Timestamp>,
        step: Option<Duration>,
    ) -> Result<Page<Record>, ArchiveError> {
        let invalid = |hint| ArchiveError::InvalidQuery(format!("the step {hint}"));
        let step = step.map_or(Ok(self.step), retro::step).map_err(invalid)?;
        let sources: Vec<_> = points.iter().filter_map(measurement).collect();
        let span = span.start.max(EARLIEST)..span.end.min(self.clock.now().gate);
        if span.is_empty() || sources.is_empty() {
            return Ok(Page { items: Vec::new(), resume: None });
        }
        let grid = Grid::new(&self.zone, &span, step, RECORDS_PER_PAGE / sources.len());
        grid.warn_if_ambiguous();
        let (mut items, mut resume) = (self.samples(&sources, &grid).await?, grid.resume);
        if span.end.duration_since(resume) > LONG_SPAN && !items.iter().any(retro::has_value) {
            items.clear();
            resume = self.skip_empty_days(&sources, resume..span.end, step).await?;
        }
        Ok(Page { items, resume: (resume < span.end).then_some(resume) })
    }

    fn has_events(&self) -> bool {
        true
    }

    async fn events(&self, span: Range<Timestamp>) -> Result<Page<Event>, ArchiveError> {
        // An RTU whose clock is wrong may stamp events ahead of the gate's.
        let end = shift(self.clock.now().gate, SignedDuration::from_hours(24));
        event_log::page(self, span.start.max(EARLIEST)..span.end.min(end)).await.map_err(|why| Fault::from(why).into())
    }
}
