//! The topics of one queue that the broker refuses.
//!
//! Their messages stay in the outbox, and other topics go on. The first refused message of each topic is tried again in
//! rounds, oldest first and one at a time, so that the first one to be accepted has overtaken nothing.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::Instant;

const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// After this long, a message on another topic waits for a new round: the ACL may have been mended meanwhile.
const FRESH: Duration = Duration::from_secs(1);
const MAX_RETRIED: usize = 16;

pub struct Refusals<T> {
    topics: HashSet<String>,
    retried: Vec<T>,
    round: Round,
}

#[derive(Clone, Copy)]
enum Round {
    None,
    /// With an index into `retried`.
    Due(usize),
    Sent(usize),
    Ended(Instant),
}

impl<T> Default for Refusals<T> {
    fn default() -> Self {
        Self { topics: HashSet::new(), retried: Vec::new(), round: Round::None }
    }
}

impl<T: Clone> Refusals<T> {
    pub fn add(&mut self, topic: String, message: T, now: Instant) {
        if self.topics.insert(topic) && self.retried.len() < MAX_RETRIED {
            self.retried.push(message);
        }
        if matches!(self.round, Round::None) {
            self.round = Round::Ended(now);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.topics.is_empty()
    }

    pub fn contains(&self, topic: &[&str]) -> bool {
        !self.is_empty() && self.topics.contains(&topic.concat())
    }

    /// Whether a message on another topic may be published now. If not, a round is under way.
    pub fn lets_pass(&mut self, now: Instant) -> bool {
        self.start_round(FRESH, now);
        matches!(self.round, Round::None | Round::Ended(_))
    }

    fn start_round(&mut self, pause: Duration, now: Instant) {
        if matches!(self.round, Round::Ended(ended) if ended + pause <= now) {
            self.round = Round::Due(0);
        }
    }

    /// The message to try again now.
    pub fn take_retry(&mut self, now: Instant) -> Option<T> {
        self.start_round(RETRY_PAUSE, now);
        let Round::Due(index) = self.round else { return None };
        self.round = Round::Sent(index);
        self.retried.get(index).cloned()
    }

    pub fn retry_failed(&mut self, now: Instant) {
        if let Round::Sent(index) = self.round {
            self.round = if index + 1 < self.retried.len() { Round::Due(index + 1) } else { Round::Ended(now) };
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        if let Round::Ended(ended) = self.round { Some(ended + RETRY_PAUSE) } else { None }
    }
}
