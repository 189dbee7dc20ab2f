//! Counters of a device's polls and commands, and the state of its periodic tasks.

use std::collections::BTreeMap;
use std::sync::Weak;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

#[derive(Debug, Clone, Default)]
pub struct Stats {
    pub polls: u64,
    pub failed_polls: u64,
    /// The total time of all polls.
    pub poll_time: Duration,
    /// Counts by result: `ok`, or the name of the error.
    pub commands: BTreeMap<&'static str, u64>,
    /// The commands that were refused in the current period of the log.
    pub(super) recent_refusals: u64,
    /// The commands that were neither run nor answered: all, and those in the current period of the log.
    pub unanswered_commands: u64,
    pub(super) recent_unanswered: u64,
    /// The events that feeds have dropped, summed over the feeds.
    pub dropped_events: u64,
    pub(super) drop_logged_at: Option<Instant>,
    /// Whether each task is failing, by name. The task owns its flag.
    pub tasks: BTreeMap<String, Weak<AtomicBool>>,
}

impl Stats {
    /// The name of each existing task, and whether it is failing.
    pub fn task_states(&self) -> impl Iterator<Item = (&str, bool)> {
        self.tasks.iter().filter_map(|(name, flag)| Some((name.as_str(), flag.upgrade()?.load(Relaxed))))
    }
}
