//! Keeps strangers from flooding the log.

use std::time::Duration;

use tokio::time::Instant;

const LINES: u32 = 10;
const PERIOD: Duration = Duration::from_mins(1);

/// The start of the current period, and the number of lines that were asked for in it.
#[derive(Default)]
pub struct LogLimit(Option<(Instant, u32)>);

impl LogLimit {
    pub fn admits(&mut self, now: Instant) -> bool {
        self.0.take_if(|(start, _)| now >= *start + PERIOD);
        let (_, lines) = self.0.get_or_insert((now, 0));
        *lines = lines.saturating_add(1);
        *lines <= LINES
    }
}
