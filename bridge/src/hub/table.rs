//! A device's points and their current values.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::Status;
use super::stamps::{Previous, Stamper};
use crate::model::{Moment, Point, PointId, Quality, Sample};

#[derive(Debug, Clone)]
pub struct Entry {
    pub point: Arc<Point>,
    pub sample: Sample,
    /// The device no longer has the point.
    pub removed: bool,
    /// Known only from an earlier run or driver: the device has not listed it since.
    pub restored: bool,
    /// The device's stamp of the last sample that had one.
    pub(super) stamp: Option<Timestamp>,
    /// A clock has been corrected since the sample was stamped.
    pub(super) is_clock_corrected: bool,
    /// How often it has gone back to a result or an archive record that it had before an outage.
    pub(super) repeats: u16,
}

impl Entry {
    /// Whether the device itself has the point now. A restored one may belong to a device that was replaced.
    pub fn is_listed(&self) -> bool {
        !self.removed && !self.restored
    }

    pub(super) fn as_previous(&self) -> Previous {
        let is_gap = matches!(self.sample.reading.quality(), Quality::Offline | Quality::Waiting | Quality::Undefined);
        // Each outage after the same record gets times of its own, even if that record lies ahead of our clock.
        let repeats = if is_gap { 0 } else { 4 * u64::from(self.repeats) };
        let time = self.sample.time.checked_add(Duration::from_millis(repeats)).unwrap_or(self.sample.time);
        Previous { time, stamp: self.stamp, is_gap, is_corrected: self.is_clock_corrected }
    }
}

#[derive(Default)]
pub struct Table {
    pub(super) status: Status,
    pub(super) entries: Vec<Entry>,
    pub(super) ids: HashMap<Arc<str>, PointId>,
    /// How many of the entries are removed.
    pub(super) removed: usize,
    pub(super) revision: u64,
    pub(super) stamper: Stamper,
    /// When the bridge's last downtime began.
    pub(super) resumed_after: Option<Timestamp>,
    /// From this instant on, a jump of the clock interrupts the driver.
    pub(super) polling_since: Option<Instant>,
    /// The end of the last good poll.
    pub(super) last_read: Option<Moment>,
    pub(super) clock_offset: Option<i64>,
    pub(super) warned_of_limit: bool,
    /// The device has left the hub, and its name may be another's by now.
    pub(super) is_removed: bool,
}

impl Table {
    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Device clock minus bridge clock in seconds, when it was last read.
    pub fn clock_offset(&self) -> Option<i64> {
        self.clock_offset
    }

    /// Changes whenever a point is added, described anew or removed.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Every point, indexed by its [`PointId`].
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn ids(&self) -> impl Iterator<Item = PointId> + use<> {
        (0..).map(PointId).take(self.entries.len())
    }

    pub fn get(&self, id: PointId) -> Option<&Entry> {
        self.entries.get(id.index())
    }

    pub fn find(&self, name: &str) -> Option<(PointId, &Entry)> {
        let id = *self.ids.get(name)?;
        Some((id, self.get(id)?))
    }
}
