//! What is wrong with the journal, and what it has dropped.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use tracing::{info, warn};

/// A full journal drops something with nearly every write, so the log sums the drops up.
const REPORT_EVERY: Duration = Duration::from_secs(60);
/// How long the journal counts as unhealthy after it has dropped an undelivered event.
const LOSS_SHOWN_FOR: Duration = Duration::from_secs(60);

/// Counts of samples and events. The unconfirmed ones were dropped before the broker acknowledged them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Dropped {
    pub values: u64,
    pub events: u64,
    pub unconfirmed_values: u64,
    pub unconfirmed_events: u64,
}

impl Dropped {
    pub(super) fn unacked(values: usize, events: usize) -> Self {
        Self { unconfirmed_values: values as u64, unconfirmed_events: events as u64, ..Self::default() }
    }

    fn add(&mut self, more: Self) {
        self.values += more.values;
        self.events += more.events;
        self.unconfirmed_values += more.unconfirmed_values;
        self.unconfirmed_events += more.unconfirmed_events;
    }
}

/// How far back the history of the busiest device goes. A full journal keeps at least as much of the others.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Coverage {
    pub days: f64,
    /// An estimate, within `max_age`. There is none in the first hours.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub days_when_full: Option<f64>,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Health {
    /// Why nothing reaches the disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Since the start.
    pub dropped: Dropped,
    /// An undelivered event was dropped a short time ago.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub losing_events: bool,
    /// `None` until the journal has been read through after a start.
    #[serde(flatten)]
    pub coverage: Option<Coverage>,
}

impl Health {
    pub fn is_ok(&self) -> bool {
        self.problem.is_none() && !self.losing_events
    }
}

#[derive(Default)]
pub struct Monitor {
    health: Mutex<Health>,
    event_lost_at: Mutex<Option<Instant>>,
    /// By cause: the drops that are not logged yet, and when some were last logged.
    unreported: Mutex<BTreeMap<Cause, (Dropped, Option<Instant>)>>,
    /// The samples and events that wait for the journal's thread.
    pub queued: AtomicUsize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Limits,
    TooSlow,
    Damage,
    Unsendable,
}

impl Monitor {
    pub fn health(&self) -> Health {
        let losing_events = self.event_lost_at.lock().is_some_and(|at| at.elapsed() < LOSS_SHOWN_FOR);
        Health { losing_events, ..self.health.lock().clone() }
    }

    pub fn set_coverage(&self, coverage: Option<Coverage>) {
        self.health.lock().coverage = coverage;
    }

    /// Returns whether the problem has changed.
    pub fn set_problem(&self, problem: Option<String>) -> bool {
        std::mem::replace(&mut self.health.lock().problem, problem.clone()) != problem
    }

    pub fn count(&self, cause: Cause, dropped: Dropped) {
        if dropped.unconfirmed_events > 0 {
            *self.event_lost_at.lock() = Some(Instant::now());
        }
        self.health.lock().dropped.add(dropped);
        self.unreported.lock().entry(cause).or_default().0.add(dropped);
    }

    /// Logs the drops that are due, or all of them.
    pub fn report(&self, all: bool) {
        for (cause, (sum, reported)) in self.unreported.lock().iter_mut() {
            if *sum == Dropped::default() || (!all && reported.is_some_and(|at| at.elapsed() < REPORT_EVERY)) {
                continue;
            }
            let Dropped { values, events, unconfirmed_values, unconfirmed_events } = std::mem::take(sum);
            *reported = Some(Instant::now());
            let why = match cause {
                Cause::Limits if unconfirmed_values + unconfirmed_events == 0 => {
                    info!(values, events, "journal: dropped the oldest history, by `max_age` and `max_size`");
                    continue;
                }
                Cause::Limits => "it is full: bring the broker back, or raise `max_size` in [journal]",
                Cause::TooSlow => "the disk cannot keep up: use a faster one, or a longer `poll`",
                Cause::Unsendable => "Sparkplug has no such metric now, or they are too large: the history keeps them",
                Cause::Damage => "they are damaged: check the disk",
            };
            warn!(values, events, unconfirmed_values, unconfirmed_events, "journal: dropped records, because {why}");
        }
    }
}
