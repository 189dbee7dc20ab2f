//! The pause before another attempt to reach something.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// A link that held for less than this is flapping, and earns no fresh start.
const STEADY: Duration = Duration::from_secs(5);

pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn up_to(longest: Duration) -> Self {
        Self { next: FIRST_PAUSE, longest }
    }

    /// The pause after a link that `held` for so long: zero if it never came up.
    pub fn after(&mut self, held: Duration) -> Duration {
        let pause = if held >= STEADY { FIRST_PAUSE } else { self.next };
        self.next = (pause * 2).min(self.longest);
        // Devices that one fault took away should not all be tried at the same moment.
        pause.mul_f64(1.0 - fastrand::f64() / 5.0)
    }
}
