//! A persistent session's place among the journal's events.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::Notify;

/// A place among the journal's events.
///
/// Rows are not consecutive, and retention may drop any of them. So events are also counted as they are written: a
/// reader that arrives at a row with a lower count has missed the difference.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Position {
    pub row: i64,
    /// The events from the start of this run up to `row`. It is negative for a row before the start.
    pub count: i64,
}

pub struct EventCursor {
    /// The last event that was sent or passed over.
    pub read: Position,
    /// The events that were sent, from the oldest unacknowledged one. Each has its id until it is acknowledged, and the
    /// value of `read` before it.
    unacked: VecDeque<(Position, Option<String>)>,
    pub acked: Arc<Notify>,
}

impl EventCursor {
    pub fn after(position: Position) -> Self {
        Self { read: position, unacked: VecDeque::new(), acked: Arc::default() }
    }

    /// Up to here the session needs nothing more.
    pub fn position(&self) -> Position {
        self.unacked.front().map_or(self.read, |(before, _)| *before)
    }

    pub fn in_flight(&self) -> usize {
        self.unacked.len()
    }

    /// Moves past the event in `row`, which needs no acknowledgement.
    pub fn skip(&mut self, row: i64) {
        self.read = Position { row, count: self.read.count + 1 };
    }

    pub fn sent(&mut self, row: i64, event: String) {
        self.unacked.push_back((self.read, Some(event)));
        self.skip(row);
    }

    /// The journal has no more events up to `end`. Gives how many were written on the way here, but never read.
    pub fn reached(&mut self, end: Position) -> u64 {
        let missed = (end.count - self.read.count).max(0);
        self.read = end;
        // They must not count again if the connection breaks before the acknowledgements.
        self.unacked.iter_mut().for_each(|(before, _)| before.count += missed);
        missed.unsigned_abs()
    }

    pub fn ack(&mut self, event: &str) {
        if let Some((_, sent)) = self.unacked.iter_mut().find(|(_, sent)| sent.as_deref() == Some(event)) {
            *sent = None;
        }
        while self.unacked.pop_front_if(|(_, event)| event.is_none()).is_some() {}
        self.acked.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cursor_stays_before_the_oldest_unacknowledged_event() {
        let mut cursor = EventCursor::after(Position { row: 1, count: 0 });
        [(2, "a"), (5, "b"), (7, "c")].into_iter().for_each(|(row, event)| cursor.sent(row, event.into()));
        cursor.skip(9);
        let rows = ["b", "other", "a", "c"].map(|event| {
            cursor.ack(event);
            cursor.position().row
        });
        assert_eq!(rows, [1, 1, 5, 9]);
    }

    #[test]
    fn a_missed_event_counts_once_although_its_neighbours_are_sent_again() {
        let mut cursor = EventCursor::after(Position::default());
        for missed in [3, 0] {
            cursor.sent(4, "a".into());
            cursor.skip(8);
            assert_eq!(cursor.reached(Position { row: 9, count: 5 }), missed);
            cursor = EventCursor::after(cursor.position());
        }
    }
}
