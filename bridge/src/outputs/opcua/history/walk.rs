//! A request's start and end as a span, and the way through it a page at a time.

use std::ops::Range;

use jiff::Timestamp;
use opcua::types::DateTime;
use tokio::time::Instant;

use super::Allowance;
use crate::journal::timeline::{self, Timed, just_after};
use crate::journal::{Direction, Query, Slice};
use crate::outputs::opcua::convert;

/// Read at least this many at once, since a filter may pass few of them.
const SMALLEST_BATCH: usize = 256;

#[derive(Clone)]
pub struct Period {
    pub span: Range<Timestamp>,
    pub direction: Direction,
    /// Where the reading begins, which is included, and where it ends, which is not. `None` is open.
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
}

impl Period {
    pub fn new(start: DateTime, end: DateTime) -> Self {
        use Direction::{Backward, Forward};
        let (start, end) = (convert::timestamp(start), convert::timestamp(end));
        let (span, direction) = match (start, end) {
            (Some(start), Some(end)) if start == end => (start..just_after(end), Forward),
            (Some(start), Some(end)) if start > end => (just_after(end)..just_after(start), Backward),
            (Some(start), end) => (start..end.unwrap_or(Timestamp::MAX), Forward),
            (None, end) => (convert::DAWN..end.map_or(Timestamp::MAX, just_after), Backward),
        };
        Self { span, direction, from: start.or(end), to: start.and(end) }
    }
}

/// Holds no items, so that a continuation point is small.
#[derive(Clone)]
pub struct Walk {
    rest: Option<Range<Timestamp>>,
    direction: Direction,
    /// A page may end among items of the same time: that time, and how many of them are done with.
    done: Option<(Timestamp, usize)>,
}

impl Walk {
    pub fn new(period: &Period) -> Self {
        Self { rest: Some(period.span.clone()), direction: period.direction, done: None }
    }

    pub fn is_over(&self) -> bool {
        self.rest.is_none()
    }

    /// The next items that `choose` keeps. A failure after some of them is left for the next page to meet.
    pub async fn take<T: Timed, U, R>(
        &mut self,
        allowance: Allowance,
        read: impl Fn(Query) -> R,
        choose: impl Fn(&T) -> Option<U>,
    ) -> Result<Vec<U>, String>
    where
        R: Future<Output = Result<Slice<T>, String>>,
    {
        let mut page = Vec::new();
        while let Some(span) = self.rest.clone().filter(|_| page.len() < allowance.items) {
            let limit = (allowance.items - page.len()).max(SMALLEST_BATCH);
            let query = Query { span, direction: self.direction, limit };
            let Slice { items, rest } = match read(query.clone()).await {
                Ok(slice) => slice,
                Err(cause) if page.is_empty() => return Err(cause),
                Err(_) => break,
            };
            let (mut used, mut place) = (0, None);
            for item in &items {
                let rank = place.filter(|&(time, _)| time == item.time()).map_or(0, |(_, rank)| rank + 1);
                place = Some((item.time(), rank));
                let is_done = self.done.is_some_and(|(time, count)| time == item.time() && rank < count);
                if !is_done && let Some(chosen) = choose(item) {
                    if page.len() == allowance.items {
                        self.done = place;
                        break;
                    }
                    page.push(chosen);
                }
                used += 1;
            }
            self.rest = timeline::put_back(items.get(used..).unwrap_or_default(), rest, &query);
            if Instant::now() >= allowance.until {
                break;
            }
        }
        Ok(page)
    }
}
