//! One read of history: the query, the slice that answers it, and where the slice is cut.

use std::cmp::Reverse;
use std::ops::Range;

use jiff::{SignedDuration, Timestamp};

use crate::model::{Event, Record};

pub type Span = Range<Timestamp>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

#[derive(Debug, Clone)]
pub struct Query {
    pub span: Span,
    pub direction: Direction,
    /// Exceeded only to keep items with the same time together.
    pub limit: usize,
}

/// All items in the query's span but not in `rest`, in its direction. It may be short or empty although more follow.
#[derive(Debug)]
pub struct Slice<T> {
    pub items: Vec<T>,
    pub rest: Option<Span>,
}

pub trait Timed {
    fn time(&self) -> Timestamp;

    /// Whether the item only says that there is no value for its time.
    fn is_blank(&self) -> bool {
        false
    }

    /// Whether it says nothing more than `other`, as when a span of an archive is recovered again after a crash.
    fn repeats(&self, _other: &Self) -> bool {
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

    fn repeats(&self, other: &Self) -> bool {
        self.sample == other.sample && self.period == other.period && self.point.unit == other.point.unit
    }
}

impl Timed for Event {
    fn time(&self) -> Timestamp {
        self.time
    }
}

impl<K, T: Timed> Timed for (K, T) {
    fn time(&self) -> Timestamp {
        self.1.time()
    }
}

impl<T: Timed> Slice<T> {
    /// Sorts `items` in the query's direction, and leaves those past its limit to `rest`. The sort is stable.
    pub(super) fn new(mut items: Vec<T>, rest: Option<Span>, query: &Query) -> Self {
        match query.direction {
            Direction::Forward => items.sort_by_key(T::time),
            Direction::Backward => items.sort_by_key(|item| Reverse(item.time())),
        }
        let last = items.get(query.limit.saturating_sub(1)).map(T::time);
        let ties = items.iter().skip(query.limit).take_while(|item| Some(item.time()) == last).count();
        let unused = items.split_off(items.len().min(query.limit) + ties);
        Self { items, rest: put_back(&unused, rest, query) }
    }
}

impl<K, T> Slice<(K, T)> {
    pub fn without_keys(self) -> Slice<T> {
        Slice { items: self.items.into_iter().map(|(_, item)| item).collect(), rest: self.rest }
    }
}

/// Widens a slice's `rest` to include the `unused` items from the slice's end.
pub(super) fn put_back<T: Timed>(unused: &[T], rest: Option<Span>, query: &Query) -> Option<Span> {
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

pub(super) fn unless_empty(span: Span) -> Option<Span> {
    (!span.is_empty()).then_some(span)
}

/// Builds a slice from stored items, which come in any order, without holding many more than the limit.
pub(super) struct SliceBuilder<'a, T> {
    pub query: &'a Query,
    /// The milliseconds that can still get into the slice. They shrink as it fills, which tells a reader when to stop.
    pub span: Range<i64>,
    /// Each with the id of its row and a serial number, which order the items that have the same time.
    items: Vec<((i64, usize), T)>,
    added: usize,
    trim_at: usize,
}

impl<'a, T: Timed> SliceBuilder<'a, T> {
    pub fn new(query: &'a Query) -> Self {
        Self { query, span: milliseconds(&query.span), items: Vec::new(), added: 0, trim_at: query.limit.max(1) }
    }

    pub fn add(&mut self, row: i64, item: T) {
        if self.span.contains(&item.time().as_millisecond()) {
            self.items.push(((row, self.added), item));
            self.added += 1;
        }
        if self.items.len() >= self.trim_at {
            self.trim();
            self.trim_at = self.items.len().saturating_add(self.items.len().div_ceil(2));
        }
    }

    /// Leaves what lies beyond `time` to the next slice. A slice always covers at least a millisecond.
    pub fn stop_after(&mut self, time: i64) {
        match self.query.direction {
            Direction::Forward => self.span.end = self.span.end.min(time.max(self.span.start) + 1),
            Direction::Backward => self.span.start = self.span.start.max(time.min(self.span.end - 1)),
        }
    }

    fn trim(&mut self) {
        let mut items = std::mem::take(&mut self.items);
        items.retain(|item| self.span.contains(&item.time().as_millisecond()));
        items.sort_by_key(|&(key, _)| key);
        if self.query.direction == Direction::Backward {
            items.reverse();
        }
        self.items = Slice::new(items, None, self.query).items;
        if let Some(last) = self.items.get(self.query.limit.saturating_sub(1)) {
            self.stop_after(last.time().as_millisecond());
        }
    }

    pub fn finish(mut self) -> Slice<T> {
        self.trim();
        self.items.dedup_by(|(_, item), (_, other)| item.repeats(other));
        let whole = milliseconds(&self.query.span);
        let rest = match self.query.direction {
            Direction::Forward => self.span.end..whole.end,
            Direction::Backward => whole.start..self.span.start,
        };
        let time = |millisecond| Timestamp::from_millisecond(millisecond).unwrap_or(Timestamp::MAX);
        Slice { items: self.items, rest: (!rest.is_empty()).then(|| time(rest.start)..time(rest.end)) }.without_keys()
    }
}

fn milliseconds(span: &Span) -> Range<i64> {
    let rounded_up = |time: Timestamp| time.as_millisecond() + i64::from(time.subsec_nanosecond() % 1_000_000 > 0);
    rounded_up(span.start)..rounded_up(span.end)
}
