//! Paging through history by time, although it is stored in the order of arrival.

use std::ops::Range;

use jiff::Timestamp;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

#[derive(Debug, Clone)]
pub struct Query {
    pub span: Range<Timestamp>,
    pub direction: Direction,
    /// Passed only to keep together what has the same time.
    pub limit: usize,
}

/// All that lies in the query's span and not in `rest`, in its direction. It may be short or empty though more follows.
#[derive(Debug)]
pub struct Slice<T> {
    pub items: Vec<T>,
    pub rest: Option<Range<Timestamp>>,
}

/// Takes items in any order and keeps the nearest. The span shrinks as it fills, which tells a reader when to stop.
pub struct Gathering<T> {
    pub direction: Direction,
    limit: usize,
    /// In milliseconds.
    whole: Range<i64>,
    span: Range<i64>,
    /// Each with its time and the id of its row.
    items: Vec<(i64, i64, T)>,
    tidy_at: usize,
}

impl<T> Gathering<T> {
    pub fn new(query: &Query) -> Self {
        let rounded_up = |time: Timestamp| time.as_millisecond() + i64::from(time.subsec_nanosecond() % 1_000_000 > 0);
        let (whole, limit) = (rounded_up(query.span.start)..rounded_up(query.span.end), query.limit.max(1));
        Self { direction: query.direction, limit, span: whole.clone(), whole, items: Vec::new(), tidy_at: limit }
    }

    pub fn span(&self) -> Range<i64> {
        self.span.clone()
    }

    pub fn add(&mut self, time: i64, row: i64, item: T) {
        if self.span.contains(&time) {
            self.items.push((time, row, item));
        }
        if self.items.len() >= self.tidy_at {
            self.tidy();
            self.tidy_at = self.items.len().saturating_add(self.items.len().div_ceil(2));
        }
    }

    /// Leaves what lies beyond `time` to the next page. That always takes the reader at least a millisecond further.
    pub fn stop_after(&mut self, time: i64) {
        match self.direction {
            Direction::Forward => self.span.end = self.span.end.min(time.max(self.span.start) + 1),
            Direction::Backward => self.span.start = self.span.start.max(time.min(self.span.end - 1)),
        }
    }

    /// Sorts the items, oldest first, and drops those that are too far.
    fn tidy(&mut self) {
        self.items.sort_by_key(|&(time, row, _)| (time, row));
        let last = match self.direction {
            Direction::Forward => Some(self.limit - 1),
            Direction::Backward => self.items.len().checked_sub(self.limit),
        };
        if let Some(&(time, ..)) = last.and_then(|last| self.items.get(last)) {
            self.stop_after(time);
        }
        self.items.retain(|(time, ..)| self.span.contains(time));
    }

    pub fn finish(mut self) -> Slice<T> {
        self.tidy();
        let rest = match self.direction {
            Direction::Forward => self.span.end..self.whole.end,
            Direction::Backward => {
                self.items.reverse();
                self.whole.start..self.span.start
            }
        };
        let time = |millisecond| Timestamp::from_millisecond(millisecond).unwrap_or(Timestamp::MAX);
        let rest = (!rest.is_empty()).then(|| time(rest.start)..time(rest.end));
        Slice { items: self.items.into_iter().map(|(.., item)| item).collect(), rest }
    }
}
