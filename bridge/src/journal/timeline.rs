//! One past out of two: the journal from its first record on, and the device's archive before that.
//!
//! A call reads only one of them, so a failing archive fails only the part that it holds.

#[cfg(test)]
pub mod tests;

use std::ops::Range;
use std::slice;
use std::sync::Arc;

use futures_util::future::try_join_all;
use jiff::{SignedDuration, Timestamp};

use super::{Direction, Journal, Query, Slice};
use crate::hub::{ArchiveError, Device, Page};
use crate::model::{Event, Point, Record};

/// The most pages of an archive that one call reads.
const MAX_PAGES: usize = 64;
/// Going back, each window is this many times as wide as the last. The first is an hour.
const GROWTH: i32 = 8;
const HOUR: SignedDuration = SignedDuration::from_hours(1);
/// A window that takes more pages than this is too wide.
const PAGES_A_WINDOW: usize = 4;

type Span = Range<Timestamp>;

/// What has a place on a timeline.
pub trait Timed {
    fn time(&self) -> Timestamp;

    /// Whether it only says that nothing is known of its time.
    fn is_blank(&self) -> bool {
        false
    }
}

impl Timed for Record {
    fn time(&self) -> Timestamp {
        self.sample.time
    }

    fn is_blank(&self) -> bool {
        self.sample.reading.value().is_none()
    }
}

impl Timed for Event {
    fn time(&self) -> Timestamp {
        self.time
    }
}

impl Timed for (Arc<Device>, Event) {
    fn time(&self) -> Timestamp {
        self.1.time
    }
}

/// Each record has the point as it was then: its type and unit may differ from today's.
pub async fn values(
    journal: &Journal,
    device: &Device,
    point: &Arc<Point>,
    query: Query,
) -> Result<Slice<Record>, String> {
    let kept = |query| journal.values(device.name().clone(), point.name.clone(), query);
    match device.archive().filter(|archive| archive.has(point)) {
        Some(archive) => join(kept, |span| archive.values(slice::from_ref(point), span, None), query).await,
        None => kept(query).await,
    }
}

/// The events of all these devices, each with its device.
pub async fn events(
    journal: &Journal,
    devices: &[Arc<Device>],
    query: Query,
) -> Result<Slice<(Arc<Device>, Event)>, String> {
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
    Ok(nearest(items, rest, &query))
}

async fn events_of(journal: &Journal, device: &Device, query: Query) -> Result<Slice<Event>, String> {
    let kept = |query| async {
        let Slice { items, rest } = journal.events(vec![device.name().clone()], query).await?;
        Ok(Slice { items: items.into_iter().map(|(_, event)| event).collect(), rest })
    };
    let slice = match device.archive().filter(|archive| archive.has_events()) {
        Some(archive) => join(kept, |span| archive.events(span), query).await,
        None => kept(query).await,
    };
    slice.map_err(|cause| format!("device {}: {cause}", device.name()))
}

async fn join<T: Timed, K, A>(
    kept: impl Fn(Query) -> K,
    archived: impl Fn(Span) -> A,
    query: Query,
) -> Result<Slice<T>, String>
where
    K: Future<Output = Result<Slice<T>, String>>,
    A: Future<Output = Result<Page<T>, ArchiveError>>,
{
    let Span { start, end } = query.span;
    if start >= end {
        return Ok(Slice { items: Vec::new(), rest: None });
    }
    let seam = first_time(&kept).await?.map_or(end, |first| first.clamp(start, end));
    let part = |span| Query { span, ..query.clone() };
    let (slice, rest) = match query.direction {
        Direction::Forward if start < seam => {
            let slice = read_forward(&archived, &part(start..seam)).await?;
            let rest = slice.rest.as_ref().map_or(seam, |rest| rest.start)..end;
            (slice, rest)
        }
        Direction::Backward if seam < end => {
            let slice = kept(part(seam..end)).await?;
            let rest = start..slice.rest.as_ref().map_or(seam, |rest| rest.end);
            (slice, rest)
        }
        Direction::Forward => return kept(query).await,
        Direction::Backward => return read_backward(&archived, &query).await,
    };
    Ok(Slice { items: slice.items, rest: unless_empty(rest) })
}

async fn first_time<T: Timed, K>(kept: impl Fn(Query) -> K) -> Result<Option<Timestamp>, String>
where
    K: Future<Output = Result<Slice<T>, String>>,
{
    let mut rest = Some(Timestamp::MIN..Timestamp::MAX);
    while let Some(span) = rest {
        let slice = kept(Query { span, direction: Direction::Forward, limit: 1 }).await?;
        if let Some(first) = slice.items.first() {
            return Ok(Some(first.time()));
        }
        rest = slice.rest;
    }
    Ok(None)
}

/// One page, held to its promises.
async fn read_page<T: Timed, A>(archived: impl Fn(Span) -> A, span: Span) -> Result<Page<T>, String>
where
    A: Future<Output = Result<Page<T>, ArchiveError>>,
{
    let Page { mut items, resume } = archived(span.clone()).await.map_err(|error| error.to_string())?;
    let resume = resume.filter(|&resume| resume < span.end);
    if resume.is_some_and(|resume| resume <= span.start) {
        return Err(format!("the device's archive does not get past {}: ask for a later time", span.start));
    }
    items.retain(|item| (span.start..resume.unwrap_or(span.end)).contains(&item.time()));
    Ok(Page { items, resume })
}

async fn read_forward<T: Timed, A>(archived: impl Fn(Span) -> A, query: &Query) -> Result<Slice<T>, String>
where
    A: Future<Output = Result<Page<T>, ArchiveError>>,
{
    let page = read_page(archived, query.span.clone()).await?;
    Ok(nearest(page.items, page.resume.map(|resume| resume..query.span.end), query))
}

/// An archive only pages forward, so this reads ever earlier and wider windows until one holds something.
async fn read_backward<T: Timed, A>(archived: impl Fn(Span) -> A, query: &Query) -> Result<Slice<T>, String>
where
    A: Future<Output = Result<Page<T>, ArchiveError>>,
{
    let (mut rest, mut width, mut pages, mut items) = (query.span.clone(), HOUR, 0..MAX_PAGES, Vec::new());
    while items.is_empty() && !rest.is_empty() {
        let from = whole_hour(rest.end.checked_sub(width).unwrap_or(Timestamp::MIN)).max(rest.start);
        match read_end_of(&archived, from..rest.end, &mut pages).await? {
            Some(end) => (rest.end, items) = end,
            None if rest == query.span => return Err("the device's archive is too dense to read backward".into()),
            None => break,
        }
        width = width.saturating_mul(GROWTH);
    }
    // Blanks may go back for decades. Only from the far end can an archive tell where its values begin.
    if !items.is_empty() && items.iter().all(T::is_blank) {
        while !rest.is_empty() && pages.next().is_some() {
            let page = read_page(&archived, rest.clone()).await?;
            if !page.items.is_empty() {
                break;
            }
            rest.start = page.resume.unwrap_or(rest.end);
        }
    }
    items.reverse();
    Ok(nearest(items, unless_empty(rest), query))
}

/// All of a window from some time on, with that time. `None` if the pages run out first.
async fn read_end_of<T: Timed, A>(
    archived: impl Fn(Span) -> A,
    mut window: Span,
    pages: &mut Range<usize>,
) -> Result<Option<(Timestamp, Vec<T>)>, String>
where
    A: Future<Output = Result<Page<T>, ArchiveError>>,
{
    let (mut from, mut items) = (window.start, Vec::new());
    for (count, _) in (1..).zip(pages) {
        let page = read_page(&archived, window.clone()).await?;
        items.extend(page.items);
        let Some(resume) = page.resume else { return Ok(Some((from, items))) };
        let middle = whole_hour(resume.checked_add(window.end.duration_since(resume) / 2).unwrap_or(resume));
        window.start = resume;
        if count % PAGES_A_WINDOW == 0 && middle > resume {
            (from, window.start) = (middle, middle);
            items.clear();
        }
    }
    Ok(None)
}

/// Puts the items in the query's order, and leaves those past its limit to the rest.
fn nearest<T: Timed>(mut items: Vec<T>, mut rest: Option<Span>, query: &Query) -> Slice<T> {
    match query.direction {
        Direction::Forward => items.sort_by_key(T::time),
        Direction::Backward => items.sort_by_key(|item| std::cmp::Reverse(item.time())),
    }
    let last = items.get(query.limit.saturating_sub(1)).map(T::time);
    let is_past = |(index, item): (usize, &T)| index >= query.limit && Some(item.time()) != last;
    if let Some(count) = items.iter().enumerate().position(is_past) {
        rest = put_back(&items.split_off(count), rest, query);
    }
    Slice { items, rest }
}

/// The rest of a slice, widened to hold the `unused` items from its end.
pub fn put_back<T: Timed>(unused: &[T], rest: Option<Span>, query: &Query) -> Option<Span> {
    let (Some(next), Some(last)) = (unused.first(), unused.last()) else { return rest };
    Some(match query.direction {
        Direction::Forward => next.time()..query.span.end,
        Direction::Backward => rest.map_or(last.time(), |rest| rest.start)..just_after(next.time()),
    })
}

/// The end of a span whose last moment is `time`.
pub fn just_after(time: Timestamp) -> Timestamp {
    time.checked_add(SignedDuration::from_nanos(1)).unwrap_or(time)
}

/// An archive may count its steps from the start of a span, so windows start on round times.
fn whole_hour(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second() - time.as_second().rem_euclid(HOUR.as_secs())).unwrap_or(Timestamp::MIN)
}

fn unless_empty(span: Span) -> Option<Span> {
    (!span.is_empty()).then_some(span)
}
