//! A request's start and end as a span and a direction.

use std::ops::Range;

use jiff::Timestamp;
use opcua::types::DateTime;

use crate::journal::{Direction, Pager, just_after};
use crate::outputs::opcua::convert;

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
            (None, end) => (convert::EPOCH..end.map_or(Timestamp::MAX, just_after), Backward),
        };
        Self { span, direction, from: start.or(end), to: start.and(end) }
    }

    pub fn pager(&self) -> Pager {
        Pager::new(self.span.clone(), self.direction)
    }
}
