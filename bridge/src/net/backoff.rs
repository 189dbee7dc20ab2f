//! The pause before another attempt to reach something.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// A link that was up for less than this is flapping, so the pause is not reset.
const STEADY: Duration = Duration::from_secs(5);

pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn up_to(longest: Duration) -> Self {
        Self { next: FIRST_PAUSE, longest }
    }

    /// The pause after a link that was up for `uptime`: zero if it never came up.
    pub fn after(&mut self, uptime: Duration) -> Duration {
        let pause = if uptime >= STEADY { FIRST_PAUSE } else { self.next };
        self.next = (pause * 2).min(self.longest);
        // Jitter, so that devices which failed together are not all retried together.
        pause.mul_f64(1.0 - fastrand::f64() / 5.0)
    }
}
