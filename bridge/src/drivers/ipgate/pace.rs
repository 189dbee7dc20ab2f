//! The pace of the work that goes on beside the polls.

use std::fmt::Display;
use std::time::Duration;

use tokio::time::Instant;

use crate::net::Backoff;

const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// The pause that leaves the gate to others for four fifths of the time.
pub fn rest(busy_since: Instant) -> Duration {
    busy_since.elapsed().saturating_mul(4)
}

/// A run of failures, which gets one line in the log.
#[derive(Default)]
pub struct Retries(Option<Backoff>);

impl Retries {
    /// Gives the pause before the next attempt.
    pub fn fail(&mut self, what: &str, cause: impl Display) -> Duration {
        let backoff = self.0.get_or_insert_with(|| {
            tracing::warn!("{what}, and will be asked for again: {cause}");
            Backoff::up_to(LONGEST_PAUSE)
        });
        backoff.after(Duration::ZERO)
    }

    pub fn succeed(&mut self) {
        self.0 = None;
    }

    pub fn are_failing(&self) -> bool {
        self.0.is_some()
    }
}
