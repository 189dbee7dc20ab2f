//! Pages of one point's raw values, between their bounds.

use std::ops::Range;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use opcua::types::{DataValue, NumericRange, StatusCode};

use super::History;
use super::period::Period;
use crate::hub::Device;
use crate::journal::{Direction, PageLimit, Pager, Query, ReadError, Slice, just_after, timeline};
use crate::model::{Point, Record};
use crate::outputs::opcua::address_space::slice;
use crate::outputs::opcua::convert;

/// How many slices are searched for a bound.
const MAX_BOUND_READS: usize = 8;

#[derive(Clone)]
pub struct Progress {
    period: Period,
    pager: Pager,
    needs_first_bound: bool,
    needs_last_bound: bool,
    /// The time of the last value so far.
    reached: Option<Timestamp>,
}

impl Progress {
    pub fn new(period: Period, with_bounds: bool) -> Self {
        let pager = period.pager();
        Self { period, pager, needs_first_bound: with_bounds, needs_last_bound: with_bounds, reached: None }
    }

    pub fn is_finished(&self) -> bool {
        self.pager.is_finished() && !self.needs_last_bound
    }
}

pub struct Series<'a> {
    pub history: &'a History,
    pub device: Arc<Device>,
    /// As it is today.
    pub point: Arc<Point>,
    pub range: &'a NumericRange,
}

impl Series<'_> {
    pub async fn page(&self, progress: &mut Progress, limit: PageLimit) -> Result<Vec<DataValue>, ReadError> {
        let mut page = Vec::new();
        if std::mem::take(&mut progress.needs_first_bound) {
            page.extend(self.first_bound(&progress.period).await);
        }
        let room = PageLimit { items: limit.items - page.len(), ..limit };
        let convert = |record: &Record| Some(self.data_value(record));
        page.extend(progress.pager.next_page(room, |query| self.read(query), convert).await?);
        progress.reached = page.last().and_then(|last| convert::timestamp(last.source_timestamp?)).or(progress.reached);
        if progress.pager.is_finished() && page.len() < limit.items && std::mem::take(&mut progress.needs_last_bound) {
            page.extend(self.last_bound(progress).await);
        }
        Ok(page)
    }

    async fn read(&self, query: Query) -> Result<Slice<Record>, ReadError> {
        let (journal, device, point) = (self.history.journal.clone(), self.device.clone(), self.point.clone());
        self.history.on_driver_runtime(async move { timeline::values(&journal, &device, &point, query).await }).await
    }

    /// `None` if a value is right at the start, and so its own bound.
    async fn first_bound(&self, period: &Period) -> Option<DataValue> {
        let from = period.from?;
        let found = match period.direction {
            Direction::Forward => self.nearest(convert::EPOCH..just_after(from), Direction::Backward).await,
            Direction::Backward => self.nearest(from..Timestamp::MAX, Direction::Forward).await,
        };
        match found {
            Ok(record) => (record.sample.time != from).then(|| self.data_value(&record)),
            Err(status) => Some(null(status, from)),
        }
    }

    async fn last_bound(&self, Progress { period, reached, .. }: &Progress) -> Option<DataValue> {
        let (beyond, step) = match period.direction {
            Direction::Forward => (period.span.end..Timestamp::MAX, 1),
            Direction::Backward => (convert::EPOCH..period.span.start, -1),
        };
        let Some(to) = period.to else {
            // The standard puts the bound of an open end a second past the last value.
            let time = reached.or(period.from)?.checked_add(SignedDuration::from_secs(step)).ok()?;
            return Some(null(StatusCode::BadBoundNotFound, time));
        };
        let found = self.nearest(beyond, period.direction).await;
        Some(found.map_or_else(|status| null(status, to), |record| self.data_value(&record)))
    }

    async fn nearest(&self, span: Range<Timestamp>, direction: Direction) -> Result<Record, StatusCode> {
        let found =
            Pager::collect(Query { span, direction, limit: 1 }, MAX_BOUND_READS, |query| self.read(query)).await;
        found.map_err(|_| StatusCode::BadDataUnavailable)?.items.into_iter().next().ok_or(StatusCode::BadBoundNotFound)
    }

    fn data_value(&self, Record { point, sample, .. }: &Record) -> DataValue {
        // A client has only today's type and unit to read a value by.
        let is_outdated = point.value_type != self.point.value_type || point.unit != self.point.unit;
        if is_outdated && sample.reading.value().is_some() {
            return null(StatusCode::BadTypeMismatch, sample.time);
        }
        let mut whole = convert::data_value(sample);
        match whole.value.take().map(|value| slice(value, self.range)).transpose() {
            Ok(value) => DataValue { value, ..whole },
            Err(status) => null(status, sample.time),
        }
    }
}

fn null(status: StatusCode, time: Timestamp) -> DataValue {
    DataValue { status: Some(status), source_timestamp: Some(convert::date_time(time)), ..DataValue::default() }
}
