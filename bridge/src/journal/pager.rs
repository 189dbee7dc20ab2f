//! Reading a span slice after slice, from any source of slices.

use jiff::Timestamp;
use tokio::time::Instant;

use super::slice::{Span, Timed, put_back};
use super::{Direction, Query, ReadError, Slice};

/// [`Pager::next_page`] reads at least this many items at once, since a filter may keep few of them.
const MIN_BATCH: usize = 256;

#[derive(Clone, Copy)]
pub struct PageLimit {
    pub items: usize,
    pub deadline: Instant,
}

/// A position in a span. It holds no items, so it is cheap to keep between a client's requests.
#[derive(Clone)]
pub struct Pager {
    rest: Option<Span>,
    direction: Direction,
    /// A page may end among items with the same time: that time, and how many of them to skip.
    skip: Option<(Timestamp, usize)>,
}

impl Pager {
    pub fn new(span: Span, direction: Direction) -> Self {
        Self { rest: Some(span), direction, skip: None }
    }

    pub fn is_finished(&self) -> bool {
        self.rest.is_none()
    }

    /// Joins up to `max_reads` slices into one that meets the query's limit.
    pub async fn collect<T: Timed, R: Future<Output = Result<Slice<T>, ReadError>>>(
        Query { span, direction, limit }: Query,
        mut max_reads: usize,
        read: impl Fn(Query) -> R,
    ) -> Result<Slice<T>, ReadError> {
        let mut pager = Self::new(span, direction);
        let mut items = Vec::new();
        let consume = |batch: &mut Vec<T>| {
            items.append(batch);
            max_reads = max_reads.saturating_sub(1);
            if max_reads == 0 { 0 } else { limit.saturating_sub(items.len()) }
        };
        pager.advance(limit, read, consume).await?;
        Ok(Slice { items, rest: pager.rest })
    }

    /// The next items that `filter` keeps, never more than the limit. After some items, an error only ends the page.
    pub async fn next_page<T: Timed, U, R: Future<Output = Result<Slice<T>, ReadError>>>(
        &mut self,
        limit: PageLimit,
        read: impl Fn(Query) -> R,
        filter: impl Fn(&T) -> Option<U>,
    ) -> Result<Vec<U>, ReadError> {
        let batch_size = |taken| if taken < limit.items { MIN_BATCH.max(limit.items - taken) } else { 0 };
        let mut page = Vec::new();
        let mut skip = self.skip;
        let consume = |batch: &mut Vec<T>| {
            let mut position = None;
            let first_unused = batch.iter().position(|item| {
                let rank = position.filter(|&(time, _)| time == item.time()).map_or(0, |(_, rank)| rank + 1);
                position = Some((item.time(), rank));
                let is_skipped = skip.is_some_and(|(time, count)| time == item.time() && rank < count);
                match if is_skipped { None } else { filter(item) } {
                    Some(_) if page.len() == limit.items => return true,
                    stored => page.extend(stored),
                }
                false
            });
            skip = first_unused.map_or(skip, |_| position);
            batch.drain(..first_unused.unwrap_or(batch.len()));
            if Instant::now() < limit.deadline { batch_size(page.len()) } else { 0 }
        };
        let result = self.advance(batch_size(0), read, consume).await;
        self.skip = skip;
        if page.is_empty() { result.map(|()| page) } else { Ok(page) }
    }

    /// `consume` removes the items that it uses, and returns the limit of the next read: 0 stops.
    async fn advance<T: Timed, R: Future<Output = Result<Slice<T>, ReadError>>>(
        &mut self,
        mut limit: usize,
        read: impl Fn(Query) -> R,
        mut consume: impl FnMut(&mut Vec<T>) -> usize,
    ) -> Result<(), ReadError> {
        while let Some(span) = self.rest.clone().filter(|_| limit > 0) {
            let query = Query { span, direction: self.direction, limit };
            let Slice { mut items, rest } = read(query.clone()).await?;
            limit = consume(&mut items);
            self.rest = put_back(&items, rest, &query);
        }
        Ok(())
    }
}
