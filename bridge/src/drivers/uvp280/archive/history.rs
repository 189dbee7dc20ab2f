//! Reads any span of the archive, for `export` and history reads.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::xmlio::Pipe;
use jiff::Timestamp;
use tokio::time::Instant;

use super::Reader;
use super::grid::{Grid, MINUTE, ORIGIN, Span};
use super::points::pipe_of;
use super::reader::Sum;
use crate::drivers::Fault;
use crate::drivers::uvp280::wanted::Wanted;
use crate::hub::{Archive, ArchiveError, Page};
use crate::model::{Point, Record};

impl Reader {
    /// The device lists a pipe's values only in a record, so this reads the newest period, or else the first record.
    async fn any_records(&self, pipe: Pipe) -> Result<Vec<Record>, Fault> {
        let newest = self.grid.ended_by(self.snapshot.borrow().written_until());
        let newest = self.sum(pipe, newest).await?;
        if newest.covered.is_some() {
            return Ok(self.records(&newest));
        }
        let before_all = self.sum(pipe, self.grid.by_minute().starting(ORIGIN)).await?;
        Ok(self.following(&before_all).await?.map(|first| self.records(&first)).unwrap_or_default())
    }

    async fn shared_sum(&self, pipe: Pipe, span: Span) -> Result<Arc<Sum>, Fault> {
        if let Some(sum) = self.cache.lock().get(pipe, &span, Instant::now()) {
            return Ok(sum);
        }
        self.link.yield_to_poll().await;
        let sum = Arc::new(self.sum(pipe, span).await?);
        self.cache.lock().insert(&sum, Instant::now());
        Ok(sum)
    }

    /// One period of every pipe. The next page starts after any gap that all the pipes share.
    async fn page(&self, points: &[Arc<Point>], span: Range<Timestamp>, grid: Grid) -> Result<Page<Record>, Fault> {
        let snapshot = self.snapshot.borrow().clone();
        let mut page = Page { items: Vec::new(), resume: None };
        let start = grid.zone().to_datetime(span.start).max(ORIGIN);
        if start > snapshot.clock {
            return Ok(page);
        }
        let mut period = grid.ended_by(start);
        while grid.instant(period.end) < span.start && period.end <= snapshot.clock {
            period = grid.starting(period.end);
        }
        if grid.instant(period.end) >= span.end || period.end > snapshot.written_until() {
            return Ok(page);
        }

        let names: HashSet<_> = points.iter().map(|point| &point.name).collect();
        let mut more_from = Vec::new();
        for pipe in points.iter().filter_map(|point| pipe_of(point)).collect::<BTreeSet<_>>() {
            let sum = self.shared_sum(pipe, period.clone()).await?;
            if sum.is_final(&snapshot) {
                page.items.extend(self.records(&sum).into_iter().filter(|record| names.contains(&record.point.name)));
            }
            more_from.extend(sum.next.map(|next| next.saturating_sub(MINUTE)));
            more_from.extend(sum.covered.as_ref().map(|_| period.end));
        }
        let resume = more_from.into_iter().min().map(|from| grid.instant(grid.starting(from.max(period.end)).end));
        page.resume = resume.filter(|&resume| span.start < resume && resume < span.end);
        Ok(page)
    }
}

#[async_trait]
impl Archive for Reader {
    async fn points(&self) -> Result<Vec<Arc<Point>>, ArchiveError> {
        let (pipes, mut points) = (self.snapshot.borrow().layout.pipes.clone(), Vec::new());
        let rules = self.device.rules();
        for pipe in pipes.into_iter().filter(|&pipe| Wanted(&rules).archive(pipe)) {
            let records = self.any_records(pipe).await?;
            points.extend(records.into_iter().map(|record| record.point));
        }
        Ok(points)
    }

    fn has(&self, point: &Point) -> bool {
        pipe_of(point).is_some()
    }

    async fn values(
        &self,
        points: &[Arc<Point>],
        span: Range<Timestamp>,
        step: Option<Duration>,
    ) -> Result<Page<Record>, ArchiveError> {
        let grid = step.map_or_else(|| Ok(self.grid.clone()), |step| Grid::new(self.grid.zone().clone(), step));
        Ok(self.page(points, span, grid.map_err(|hint| ArchiveError::InvalidQuery(hint.into()))?).await?)
    }
}
