//! Which rows of a node are in the history already.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// Three months of hours.
const MAX_ROWS: usize = 2208;

/// Stored as a cursor, so the field names must not change. Times are seconds since 1970.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct DedupSet {
    /// The newest rows, each as its time and a checksum.
    rows: BTreeSet<(i64, u32)>,
    /// The first and last time of the evicted rows. Every row in that range counts as known.
    earlier: Option<(i64, i64)>,
}

impl DedupSet {
    /// Returns whether the row is new.
    pub fn insert(&mut self, time: Timestamp, checksum: u32) -> bool {
        let time = time.as_second();
        self.earlier.is_none_or(|(first, last)| !(first..=last).contains(&time)) && self.rows.insert((time, checksum))
    }

    /// Whether that time has rows, and this one is not among them.
    pub fn has_only_others(&self, time: Timestamp, checksum: u32) -> bool {
        let time = time.as_second();
        self.rows.range((time, 0)..=(time, u32::MAX)).next().is_some() && !self.rows.contains(&(time, checksum))
    }

    pub fn trim(&mut self) {
        while self.rows.len() > MAX_ROWS
            && let Some((time, _)) = self.rows.pop_first()
        {
            let (first, last) = self.earlier.unwrap_or((time, time));
            self.earlier = Some((first.min(time), last.max(time)));
        }
    }
}
