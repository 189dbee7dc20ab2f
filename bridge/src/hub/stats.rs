//! How a device's polls and commands have gone.

use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Debug, Clone, Default)]
pub struct Stats {
    pub polls: u64,
    pub failed_polls: u64,
    /// Of all polls together.
    pub poll_time: Duration,
    /// By `ok`, or the name of the error.
    pub commands: BTreeMap<&'static str, u64>,
}
