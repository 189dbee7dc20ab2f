//! Merges the journal's history with the device's archive, which answers for the time before the journal's first record.
//!
//! A call reads only one of the two, so a failing archive fails only its own part of the span.

#[cfg(test)]
pub mod tests;

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::try_join_all;
use jiff::{SignedDuration, Timestamp};

use super::slice::{Span, Timed, unless_empty};
use super::{Direction, Journal, Pager, Query, ReadError, Slice};
use crate::hub::{ArchiveError, Device, Page};
use crate::model::{Event, Point, Record};

/// The most pages of an archive that one call reads.
const MAX_PAGES: usize = 64;
/// Reading backward, each window is this many times as wide as the previous one. The first is an hour.
const GROWTH: i32 = 8;
const HOUR: SignedDuration = SignedDuration::from_hours(1);
/// A window that takes more pages than this is halved.
const PAGES_PER_WINDOW: usize = 4;

type Result<T, E = ReadError> = std::result::Result<T, E>;
type PageResult<T> = Result<Page<T>, ArchiveError>;

/// Each record has the point as it was then: its type and unit may differ from today's.
pub async fn values(journal: &Journal, device: &Device, point: &Arc<Point>, query: Query) -> Result<Slice<Record>> {
    let stored = |query| journal.values(device.name().clone(), point.name.clone(), query);
    match device.archive().filter(|archive| archive.has(point)) {
        Some(archive) => {
            let page = |span| {
                let archive = archive.clone();
                let points = [point.clone()];
                device.in_archive_turn(async move { archive.values(&points, span, None).await })
            };
            merge(stored, ArchiveReader(page), query).await
        }
        None => stored(query).await,
    }
}

/// The events of all these devices, each with its device.
pub async fn events(journal: &Journal, devices: &[Arc<Device>], query: Query) -> Result<Slice<(Arc<Device>, Event)>> {
    let slices = try_join_all(devices.iter().map(|device| events_of(journal, device, query.clone()))).await?;
    // The merged events are complete only as far as every device's are.
    let rests = slices.iter().filter_map(|slice| slice.rest.as_ref());
    let rest = match query.direction {
        Direction::Forward => rests.map(|rest| rest.start).min().map(|start| start..query.span.end),
        Direction::Backward => rests.map(|rest| rest.end).max().map(|end| query.span.start..end),
    };
    let mut items = Vec::new();
    for (device, slice) in devices.iter().zip(slices) {
        let complete = slice.items.into_iter().filter(|event| !rest.as_ref().is_some_and(|r| r.contains(&event.time)));
        items.extend(complete.map(|event| (device.clone(), event)));
    }
    Ok(Slice::new(items, rest, &query))
}

async fn events_of(journal: &Journal, device: &Device, query: Query) -> Result<Slice<Event>> {
    let stored = |query| journal.events(device.name().clone(), query);
    let slice = match device.archive().filter(|archive| archive.has_events()) {
        Some(archive) => {
            let page = |span| {
                let archive = archive.clone();
                device.in_archive_turn(async move { archive.events(span).await })
            };
            merge(stored, ArchiveReader(page), query).await
        }
        None => stored(query).await,
    };
    slice.map_err(|error| ReadError::Device(device.name().clone(), error.into()))
}

async fn merge<T: Timed, S: Future<Output = Result<Slice<T>>>, A: Future<Output = PageResult<T>>>(
    stored: impl Fn(Query) -> S,
    archive: ArchiveReader<impl Fn(Span) -> A>,
    query: Query,
) -> Result<Slice<T>> {
    let Span { start, end } = query.span;
    if start >= end {
        return Ok(Slice { items: Vec::new(), rest: None });
    }
    let oldest = Query { span: Timestamp::MIN..Timestamp::MAX, direction: Direction::Forward, limit: 1 };
    let oldest = Pager::collect(oldest, usize::MAX, &stored).await?.items.first().map(T::time);
    let boundary = oldest.map_or(end, |oldest| oldest.clamp(start, end));
    match query.direction {
        Direction::Forward if start < boundary => {
            let Slice { items, rest } = archive.forward(&Query { span: start..boundary, ..query }).await?;
            Ok(Slice { items, rest: unless_empty(rest.map_or(boundary, |rest| rest.start)..end) })
        }
        Direction::Backward if boundary < end => {
            let Slice { items, rest } = stored(Query { span: boundary..end, ..query }).await?;
            Ok(Slice { items, rest: unless_empty(start..rest.map_or(boundary, |rest| rest.end)) })
        }
        Direction::Forward => stored(query).await,
        Direction::Backward => archive.backward(&query).await,
    }
}

/// Makes slices from a function that reads one page of an archive.
struct ArchiveReader<F>(F);

impl<T: Timed, A: Future<Output = PageResult<T>>, F: Fn(Span) -> A> ArchiveReader<F> {
    /// One page, checked against the contract of [`Page`].
    async fn page(&self, span: Span) -> PageResult<T> {
        let Page { mut items, resume } = self.0(span.clone()).await?;
        let resume = resume.filter(|&resume| resume < span.end);
        if resume.is_some_and(|resume| resume <= span.start) {
            let message = format!("the device's archive does not get past {}: ask for a later time", span.start);
            return Err(ArchiveError::InvalidQuery(message));
        }
        items.retain(|item| (span.start..resume.unwrap_or(span.end)).contains(&item.time()));
        Ok(Page { items, resume })
    }

    async fn forward(&self, query: &Query) -> Result<Slice<T>> {
        let page = self.page(query.span.clone()).await?;
        Ok(Slice::new(page.items, page.resume.map(|resume| resume..query.span.end), query))
    }

    /// An archive only pages forward, so this reads earlier and wider windows until one has items.
    async fn backward(&self, query: &Query) -> Result<Slice<T>> {
        let too_dense = || ArchiveError::InvalidQuery("the device's archive is too dense to read backward".into());
        let mut rest = query.span.clone();
        let mut width = HOUR;
        let mut pages = 0..MAX_PAGES;
        let mut items = Vec::new();
        while items.is_empty() && !rest.is_empty() {
            let from = whole_hour(rest.end.checked_sub(width).unwrap_or(Timestamp::MIN)).max(rest.start);
            match self.tail(from..rest.end, &mut pages).await? {
                Some(tail) => (rest.end, items) = tail,
                None if rest == query.span => return Err(too_dense().into()),
                None => break,
            }
            width = width.saturating_mul(GROWTH);
        }
        // Blanks may go back for decades. An archive can skip them only when it is read from the oldest end.
        if !items.is_empty() && items.iter().all(T::is_blank) {
            while !rest.is_empty() && pages.next().is_some() {
                let page = self.page(rest.clone()).await?;
                if !page.items.is_empty() {
                    break;
                }
                rest.start = page.resume.unwrap_or(rest.end);
            }
        }
        items.reverse();
        Ok(Slice::new(items, unless_empty(rest), query))
    }

    /// A time in the window, and all items from then to the window's end. `None` if `pages` runs out first.
    async fn tail(&self, mut window: Span, pages: &mut Range<usize>) -> Result<Option<(Timestamp, Vec<T>)>> {
        let mut from = window.start;
        let mut items = Vec::new();
        for (count, _) in (1..).zip(pages) {
            let page = self.page(window.clone()).await?;
            items.extend(page.items);
            let Some(resume) = page.resume else { return Ok(Some((from, items))) };
            let middle = whole_hour(resume.checked_add(window.end.duration_since(resume) / 2).unwrap_or(resume));
            window.start = resume;
            if count % PAGES_PER_WINDOW == 0 && middle > resume {
                (from, window.start) = (middle, middle);
                items.clear();
            }
        }
        Ok(None)
    }
}

/// An archive may count its steps from the start of a span, so windows start on round times.
fn whole_hour(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second() - time.as_second().rem_euclid(HOUR.as_secs())).unwrap_or(Timestamp::MIN)
}
