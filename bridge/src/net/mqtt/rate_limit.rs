//! The most publishes a second, for all connections to the broker together.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A timer that fires this late costs no slot.
const TOLERANCE: Duration = Duration::from_millis(10);
/// One second's publishes are spread over a little more, so that with the tolerance no second has too many.
const SPREAD: Duration = Duration::from_millis(1030);
/// One share of a round is what leaves in this part of a second.
const SHARES_A_SECOND: usize = 20;
/// A point may take this many publishes beyond its share: its description, and its device's status.
const OVERRUN: usize = 2;

/// Its clones share the rate.
#[derive(Clone)]
pub struct RateLimit {
    rate: u32,
    next_slot: Arc<Mutex<Option<Instant>>>,
}

impl RateLimit {
    pub fn new(rate: u32) -> Self {
        Self { rate: rate.max(1), next_slot: Arc::default() }
    }

    fn reserve(&self, now: Instant) -> Instant {
        let mut next_slot = self.next_slot.lock();
        let slot = next_slot.map_or(now, |slot| slot.max(now.checked_sub(TOLERANCE).unwrap_or(now)));
        *next_slot = Some(slot + SPREAD / self.rate);
        slot
    }
}

/// The kinds of publishes, in the order in which they fill a round. Each leaves a share to those after it.
#[derive(Clone, Copy)]
pub enum Share {
    Values = 1,
    Results,
    Backlog,
}

/// Holds the publishes of one connection back until their slots. They are queued in short rounds, and a round starts only
/// when the last one has left, so that no kind of publish can keep another out.
pub struct Pacer {
    limit: RateLimit,
    /// The stream offsets of the publishes that wait.
    waiting: VecDeque<u64>,
    /// The slot of the first of them.
    slot: Option<Instant>,
    in_round: usize,
}

impl Pacer {
    pub fn new(limit: RateLimit) -> Self {
        Self { limit, waiting: VecDeque::new(), slot: None, in_round: 0 }
    }

    pub fn push(&mut self, offset: u64) {
        self.waiting.push_back(offset);
        self.in_round += 1;
    }

    pub fn held_at(&self) -> Option<u64> {
        self.waiting.front().copied()
    }

    /// Releases the publishes before the offset `end` whose slots have come. Gives the slot of the next one.
    pub fn release(&mut self, end: u64, now: Instant) -> Option<Instant> {
        while self.held_at()? < end {
            let slot = *self.slot.get_or_insert_with(|| self.limit.reserve(now));
            if slot > now {
                return Some(slot);
            }
            self.slot = None;
            self.waiting.pop_front();
        }
        None
    }

    pub fn has_room(&self, share: Share) -> bool {
        let size = (self.limit.rate as usize).div_ceil(SHARES_A_SECOND);
        self.in_round + OVERRUN < share as usize * (size + OVERRUN)
    }

    /// Gives true once after each round has left.
    pub fn end_round(&mut self) -> bool {
        self.waiting.is_empty() && std::mem::take(&mut self.in_round) > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_connections_share_the_rate_evenly_and_no_second_has_more() {
        let limit = RateLimit::new(100);
        let mut pacers = [Pacer::new(limit.clone()), Pacer::new(limit)];
        pacers.iter_mut().for_each(|pacer| (0..1000).for_each(|offset| pacer.push(offset)));
        let start = Instant::now();
        let mut totals = Vec::new();
        for millisecond in (0..5000).step_by(5) {
            pacers.iter_mut().for_each(|pacer| _ = pacer.release(u64::MAX, start + Duration::from_millis(millisecond)));
            totals.push(pacers.iter().filter_map(Pacer::held_at).sum::<u64>());
        }
        assert!(totals.windows(201).all(|second| (95..=100).contains(&(second[200] - second[0]))));
        assert!(pacers.iter().all(|pacer| pacer.held_at() > Some(240)));
    }
}
