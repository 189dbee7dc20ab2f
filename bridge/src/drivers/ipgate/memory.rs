//! The way to what the gate remembers, which is also its [`Archive`].

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::ipgate::{self as wire, Address, Item, Kind, Request};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use super::calendar::{DAWN, SECOND, shift};
use super::link::{Failure, Link};
use super::retro::{self, Grid};
use super::{journal, points};
use crate::drivers::Fault;
use crate::drivers::clock::{self, ClockSample};
use crate::hub::{Archive, ArchiveError, Device, Page};
use crate::model::{self, Event, Point, Record};

/// Bounds a page of many points.
const RECORDS_PER_PAGE: usize = 50_000;
/// With more than this left to read, a stretch with no values is crossed a day at a time.
const LONG_SPAN: SignedDuration = SignedDuration::from_hours(31 * 24);
const DAY_SECONDS: u32 = 86_400;

pub struct Memory {
    pub device: Arc<Device>,
    /// Not the polls' link, so that a slow archive never holds them up.
    pub link: tokio::sync::Mutex<Link>,
    pub zone: TimeZone,
    /// `retro_step`, in seconds.
    pub step: u32,
    /// Every signal of the tree, wanted or not: the journal can be asked for one at a time.
    pub signals: Mutex<Arc<[Address]>>,
    /// How long a window of the journal is worth trying.
    pub window: Mutex<SignedDuration>,
    /// The gate's clock less ours, at the least, when it was last read.
    lead: Mutex<SignedDuration>,
}

impl Memory {
    pub fn new(device: Arc<Device>, link: Link, zone: TimeZone, step: u32) -> Self {
        let ((signals, lead), window) = (Default::default(), SignedDuration::from_hours(1).into());
        Self { device, link: link.into(), zone, step, signals, window, lead }
    }

    /// Reads the gate's clock and sets `clock_offset`. `None` if the gate answers, but not with its time.
    pub async fn read_clock(&self, link: &tokio::sync::Mutex<Link>) -> Result<Option<Timestamp>, Failure> {
        let mut link = link.lock().await;
        let (asked, mut local) = (model::now(), None);
        let keep = |item: Item<'_>| {
            if let Item::ServerTime { time } = item {
                local = Some(time);
            }
        };
        link.ask(&Request::test().encode(), keep).await?;
        let answered = model::now();
        let Some(shown) = local.and_then(|local| clock::nearest(&self.zone, local, self.by_its_clock(answered))) else {
            return Ok(None);
        };
        *self.lead.lock() = shown.duration_since(answered);
        ClockSample { shown, resolution: SECOND, asked, answered }.publish(&mut self.device.batch());
        Ok(Some(shown))
    }

    /// What the gate's clock shows when ours shows `time`.
    pub fn by_its_clock(&self, time: Timestamp) -> Timestamp {
        shift(time, *self.lead.lock())
    }

    /// The measurements that the user wants, in the order of their addresses.
    pub fn measurements(&self) -> Vec<retro::Source> {
        let table = self.device.table();
        let present = table.entries().iter().filter(|entry| entry.is_listed());
        let mut found: Vec<_> = present.filter_map(|entry| measurement(&entry.point)).collect();
        drop(table);
        found.sort_by_key(|source| source.address);
        found
    }

    /// The samples of any number of points, in the order of their times.
    async fn samples(&self, sources: &[retro::Source], grid: &Grid) -> Result<Vec<Record>, ArchiveError> {
        let mut records = Vec::new();
        for few in sources.chunks(wire::MAX_RETRO_POINTS) {
            let read =
                grid.read(&self.link, few).await.map_err(|failure| ArchiveError::Unavailable(failure.to_string()))?;
            records.extend(read.ok_or_else(|| Fault::new(retro::MISCOUNTED))?);
        }
        records.sort_by_key(|record| record.sample.time);
        Ok(records)
    }

    /// How far into `span` the archive has no values, going by one sample a day.
    async fn scout(
        &self,
        sources: &[retro::Source],
        span: Range<Timestamp>,
        step: u32,
    ) -> Result<Timestamp, ArchiveError> {
        let grid = Grid::new(&self.zone, &span, DAY_SECONDS.next_multiple_of(step), RECORDS_PER_PAGE / sources.len());
        let records = self.samples(sources, &grid).await?;
        let first_value = records.iter().find(|record| retro::has_value(record)).map(|record| record.sample.time);
        let times = records.iter().map(|record| record.sample.time);
        Ok(times.take_while(|&time| first_value.is_none_or(|first| time < first)).last().unwrap_or(span.start))
    }
}

fn measurement(point: &Arc<Point>) -> Option<retro::Source> {
    let source = points::source(&point.name).filter(|source| source.kind == Kind::Ti)?;
    Some(retro::Source { address: source.address, point: point.clone() })
}

#[async_trait]
impl Archive for Memory {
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
        let step = step
            .map_or(Ok(self.step), retro::step)
            .map_err(|hint| ArchiveError::InvalidQuery(format!("the step {hint}")))?;
        let sources: Vec<_> = points.iter().filter_map(measurement).collect();
        let span = span.start.max(DAWN)..span.end.min(self.by_its_clock(model::now()));
        if span.is_empty() || sources.is_empty() {
            return Ok(Page { items: Vec::new(), resume: None });
        }
        let grid = Grid::new(&self.zone, &span, step, RECORDS_PER_PAGE / sources.len());
        grid.report_doubt();
        let (mut items, mut resume) = (self.samples(&sources, &grid).await?, grid.resume);
        if span.end.duration_since(resume) > LONG_SPAN && !items.iter().any(retro::has_value) {
            items.clear();
            resume = self.scout(&sources, resume..span.end, step).await?;
        }
        Ok(Page { items, resume: (resume < span.end).then_some(resume) })
    }

    fn has_events(&self) -> bool {
        true
    }

    async fn events(&self, span: Range<Timestamp>) -> Result<Page<Event>, ArchiveError> {
        // A unit whose clock is wrong may stamp events ahead of the gate's.
        let end = shift(self.by_its_clock(model::now()), SignedDuration::from_hours(24));
        journal::page(self, span.start.max(DAWN)..span.end.min(end)).await.map_err(|why| Fault::from(why).into())
    }
}
