//! What is wrong with the journal, and what it has dropped.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use tracing::{info, warn};

/// A full journal drops something with nearly every write, so the log sums the drops up.
const REPORT_EVERY: Duration = Duration::from_secs(60);

/// Counts of samples and events. The unconfirmed ones never reached the broker, as far as it has told us.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Dropped {
    pub values: u64,
    pub events: u64,
    pub unconfirmed_values: u64,
    pub unconfirmed_events: u64,
}

impl Dropped {
    fn add(&mut self, more: Self) {
        self.values += more.values;
        self.events += more.events;
        self.unconfirmed_values += more.unconfirmed_values;
        self.unconfirmed_events += more.unconfirmed_events;
    }
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Health {
    /// Why nothing reaches the disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Since the start.
    pub dropped: Dropped,
}

#[derive(Default)]
pub struct Monitor(Mutex<State>);

#[derive(Default)]
struct State {
    health: Health,
    /// By cause: the drops that the log does not have yet, and when it last had some.
    unreported: Vec<(Cause, Dropped, Option<Instant>)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Limits,
    TooSlow,
    Damage,
}

impl Monitor {
    pub fn health(&self) -> Health {
        self.0.lock().health.clone()
    }

    /// Whether that is news.
    pub fn set_problem(&self, problem: Option<String>) -> bool {
        let old = std::mem::replace(&mut self.0.lock().health.problem, problem.clone());
        old != problem
    }

    pub fn count(&self, cause: Cause, dropped: Dropped) {
        let mut state = self.0.lock();
        state.health.dropped.add(dropped);
        match state.unreported.iter_mut().find(|(known, ..)| *known == cause) {
            Some((_, sum, _)) => sum.add(dropped),
            None => state.unreported.push((cause, dropped, None)),
        }
    }

    /// Logs the drops that are due, or all of them.
    pub fn report(&self, all: bool) {
        for (cause, sum, reported) in &mut self.0.lock().unreported {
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
                Cause::Damage => "they are damaged: check the disk",
            };
            warn!(values, events, unconfirmed_values, unconfirmed_events, "journal: dropped records, because {why}");
        }
    }
}
