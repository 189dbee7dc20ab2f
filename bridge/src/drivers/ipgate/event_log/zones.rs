//! Past changes of `timezone`. An id holds a time, and an entry that is read again must get the id that it had.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::drivers::ipgate::calendar::shift;

/// Keeps the cursor small.
const MAX_ZONES: usize = 16;

/// Oldest first. Stored in the cursor.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FormerZones(Vec<FormerZone>);

#[derive(Debug, Clone, Serialize, Deserialize)]
struct FormerZone {
    /// No later stamp was read in this zone.
    until: Timestamp,
    /// A stamp's time in the present zone minus its time in this one, in seconds.
    correction: i64,
}

impl FormerZones {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds the zone in which stamps were read `until` a time. The new zone moves all times by `correction`.
    pub fn with_change(mut self, until: Timestamp, correction: SignedDuration) -> Self {
        if !correction.is_zero() {
            self.0.push(FormerZone { until, correction: 0 });
            self.0.drain(..self.0.len().saturating_sub(MAX_ZONES));
            for zone in &mut self.0 {
                zone.until = shift(zone.until, correction);
                zone.correction = zone.correction.saturating_add(correction.as_secs());
            }
        }
        self
    }

    /// The time in the id of an entry: its `time` by the first zone in which its stamp was reached.
    pub fn id_time(&self, time: Timestamp) -> Timestamp {
        let zone = self.0.iter().find(|zone| time <= zone.until);
        zone.map_or(time, |zone| shift(time, SignedDuration::from_secs(zone.correction.saturating_neg())))
    }
}
