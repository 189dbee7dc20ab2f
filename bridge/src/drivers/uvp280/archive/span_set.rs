//! A set of local times, as a short list of spans.

use jiff::civil::DateTime;
use serde::{Deserialize, Serialize};

use super::grid::Span;

/// Beyond this many, the two nearest spans are joined. So the set may grow by itself, but never loses a time.
const MAX_SPANS: usize = 8;

/// The spans are in order, and do not touch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SpanSet(Vec<Span>);

impl SpanSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, span: Span) {
        self.0.push(span);
        self.0.sort_by_key(|span| span.start);
        self.0.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            if touches {
                earlier.end = earlier.end.max(later.end);
            }
            touches
        });
        if self.0.len() > MAX_SPANS {
            let holes = self.0.iter().zip(self.0.iter().skip(1)).map(|(earlier, later)| earlier.end..later.start);
            if let Some(shortest) = holes.min_by_key(|hole| hole.end.duration_since(hole.start)) {
                self.insert(shortest);
            }
        }
    }

    /// The first time outside the set that is not before `time`.
    pub fn first_outside(&self, time: DateTime) -> DateTime {
        self.0.iter().find(|span| span.contains(&time)).map_or(time, |span| span.end)
    }

    /// The longest span around `time` that is outside the set. `None` is an open end.
    pub fn hole_around(&self, time: DateTime) -> (Option<DateTime>, Option<DateTime>) {
        let start = self.0.iter().map(|span| span.end).rfind(|&end| end <= time);
        (start, self.0.iter().map(|span| span.start).find(|&start| start > time))
    }
}

#[cfg(test)]
mod tests {
    use super::super::grid::{MINUTE, ORIGIN};
    use super::*;

    #[test]
    fn a_full_set_gives_up_its_shortest_holes_and_no_time() {
        let at = |minute: i32| ORIGIN + MINUTE * minute;
        let mut set = SpanSet::default();
        (1..=20).rev().for_each(|n| set.insert(at(n * n)..at(n * n + 1)));
        assert_eq!(set.0.len(), MAX_SPANS);
        assert!((1..=20).all(|n| set.first_outside(at(n * n)) > at(n * n)));
        assert_eq!(set.first_outside(at(2)), at(170));
        assert_eq!(set.hole_around(at(380)), (Some(at(362)), Some(at(400))));
    }
}
