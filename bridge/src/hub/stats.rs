//! Counters of a device's polls and commands, its last error, and the state of its periodic tasks.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::model::Clock;

#[derive(Debug, Clone, Default)]
pub struct Stats {
    /// When the last good poll ended, or the last upload was taken.
    pub last_read: Option<Timestamp>,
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
    /// By name. Each task owns its state.
    pub tasks: BTreeMap<String, Weak<TaskState>>,
}

#[derive(Debug, Default)]
pub struct TaskState {
    pub is_failing: AtomicBool,
    /// How many seconds of the device's past the task has still to recover.
    pub backlog: AtomicU64,
}

impl Stats {
    /// The name of each existing task, and whether it is failing.
    pub fn task_states(&self) -> impl Iterator<Item = (&str, bool)> {
        self.tasks.iter().filter_map(|(name, task)| Some((name.as_str(), task.upgrade()?.is_failing.load(Relaxed))))
    }

    /// The recovery backlog of the task that is furthest behind.
    pub fn backlog(&self) -> Duration {
        let seconds = self.tasks.values().filter_map(|task| Some(task.upgrade()?.backlog.load(Relaxed)));
        Duration::from_secs(seconds.max().unwrap_or(0))
    }
}

pub type TimedError = (Timestamp, Arc<str>);

/// The latest failure of a poll or a task. It stays after the device has recovered. Clones share it.
#[derive(Clone)]
pub struct LastError {
    error: Arc<Mutex<Option<TimedError>>>,
    clock: Clock,
}

impl LastError {
    pub(super) fn new(clock: Clock) -> Self {
        Self { error: Arc::default(), clock }
    }

    pub fn set(&self, cause: impl ToString) {
        *self.error.lock() = Some((self.clock.now().wall, cause.to_string().into()));
    }

    pub fn get(&self) -> Option<TimedError> {
        self.error.lock().clone()
    }
}
