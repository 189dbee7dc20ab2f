//! A device's points and their current values.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use parking_lot::MutexGuard;

use super::{Change, Changes, Device, Status};
use crate::model::{self, Cadence, Point, PointId, Quality, Reading, Sample};

/// Bounds the memory that one device can make us spend.
const MAX_POINTS: usize = 500_000;
const MAX_NAME_BYTES: usize = 1024;

/// No time zone puts a clock this far ahead. Such a stamp would hold the point's time in the future.
const MAX_CLOCK_LEAD: SignedDuration = SignedDuration::from_hours(27);

#[derive(Debug, Clone)]
pub struct Entry {
    pub point: Arc<Point>,
    pub sample: Sample,
    /// The device no longer has the point.
    pub removed: bool,
    /// Known only from an earlier run or driver: the device has not listed it since.
    pub restored: bool,
    /// The device's newest stamp for the point, whether or not the value changed with it.
    stamp: Option<Timestamp>,
}

impl Entry {
    /// Whether the device itself has the point now. A restored one may belong to a device that was replaced.
    pub fn is_listed(&self) -> bool {
        !self.removed && !self.restored
    }
}

#[derive(Default)]
pub struct Table {
    status: Status,
    entries: Vec<Entry>,
    ids: HashMap<Arc<str>, PointId>,
    revision: u64,
    resumed_after: Option<Timestamp>,
    warned_of_limit: bool,
    /// The device has left the hub, and its name may be another's by now.
    pub(super) is_removed: bool,
}

impl Table {
    pub fn status(&self) -> &Status {
        &self.status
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

/// Changes to one device that reach the outputs together. It holds the table's lock, so it never spans an `await`.
pub struct Batch<'a> {
    device: &'a Arc<Device>,
    table: MutexGuard<'a, Table>,
    now: Timestamp,
    status: Option<Status>,
    changes: Vec<Change>,
    /// Points whose description is new, and is not published with a value yet.
    described: BTreeSet<PointId>,
    /// Points from here on were added by this batch, so nobody has seen their `waiting` sample.
    first_added: usize,
}

impl<'a> Batch<'a> {
    pub(super) fn new(device: &'a Arc<Device>) -> Self {
        let table = device.table();
        let first_added = table.entries.len();
        Self {
            device,
            table,
            now: model::now(),
            status: None,
            changes: Vec::new(),
            described: BTreeSet::new(),
            first_added,
        }
    }

    /// The bridge ran until `time`, and was then down. Each point's first sample will be later, and so ends that gap.
    pub fn resume_after(&mut self, time: Timestamp) {
        self.table.resumed_after = Some(time);
    }

    /// The points as they stand, this batch's changes included.
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Adds a point, or updates the description of the one with that name. Its type stays as it was.
    ///
    /// `None` if the user has left it out. A new point that gets no value in the same batch goes out as `waiting`.
    pub fn define(&mut self, mut point: Point) -> Option<PointId> {
        point.write = self.device.rules().allowed_write(&point);
        let Some(&id) = self.table.ids.get(&point.name) else {
            return self.device.rules().wants(&point.name).then(|| self.add(point))?;
        };
        let entry = self.table.entries.get_mut(id.index())?;
        if entry.restored && !self.device.rules().wants(&point.name) {
            return None;
        }
        let was_restored = std::mem::take(&mut entry.restored);
        if was_restored {
            entry.stamp = None;
        } else {
            point.value_type = entry.point.value_type;
        }
        point.name = entry.point.name.clone();
        if *entry.point != point || entry.removed || was_restored {
            if entry.point.unit != point.unit && entry.sample.reading.value().is_some() {
                // The old value would be wrong under the new unit.
                entry.sample.reading = Reading::bad(Quality::Waiting);
            }
            (entry.point, entry.removed) = (Arc::new(point), false);
            self.described.insert(id);
        }
        Some(id)
    }

    /// Adds a point of an earlier run that the device has not listed in this one, so that the outputs
    /// replace its last value with a bad one. No value of it newer than `time` was published.
    pub fn restore(&mut self, point: Point, time: Timestamp) {
        let is_wanted = self.device.rules().wants(&point.name);
        let quality = if self.table.status.is_online() { Quality::Waiting } else { Quality::Offline };
        let Some(id) = self.table.find(&point.name).is_none().then(|| self.add(point)).flatten() else { return };
        if let Some(entry) = self.table.entries.get_mut(id.index()) {
            entry.sample = Reading::bad(if is_wanted { quality } else { Quality::Undefined }).at(time);
            (entry.restored, entry.removed, entry.stamp) = (true, !is_wanted, Some(time));
        }
    }

    /// Marks every point as restored, and applies the device's present rules.
    pub(super) fn mark_all_restored(&mut self) {
        let rules = self.device.rules();
        for id in self.table.ids() {
            let Some(entry) = self.table.entries.get_mut(id.index()) else { continue };
            entry.restored = true;
            if entry.point.write.is_some() && rules.allowed_write(&entry.point).is_none() {
                Arc::make_mut(&mut entry.point).write = None;
                self.described.insert(id);
            }
            if !rules.wants(&entry.point.name) {
                self.remove(id);
            }
        }
    }

    /// Removes the restored points that the device still has not listed.
    pub fn remove_restored(&mut self, is_due: impl Fn(&Point) -> bool) {
        for id in self.table.ids() {
            if self.table.get(id).is_some_and(|entry| entry.restored && is_due(&entry.point)) {
                self.remove(id);
            }
        }
    }

    fn add(&mut self, point: Point) -> Option<PointId> {
        if point.name.is_empty() {
            return None;
        }
        if self.table.entries.len() >= MAX_POINTS || point.name.len() > MAX_NAME_BYTES {
            if !std::mem::replace(&mut self.table.warned_of_limit, true) {
                tracing::warn!(
                    "points are left out: a device may have {MAX_POINTS}, with names of up to {MAX_NAME_BYTES} bytes; \
                     choose the ones you need with `include`"
                );
            }
            return None;
        }
        let id = PointId(u32::try_from(self.table.entries.len()).ok()?);
        self.table.ids.insert(point.name.clone(), id);
        let sample = Reading::bad(Quality::Waiting).at(self.now);
        self.table.entries.push(Entry { point: Arc::new(point), sample, removed: false, restored: false, stamp: None });
        self.described.insert(id);
        Some(id)
    }

    /// Takes a reading that has no stamp from the device.
    pub fn set(&mut self, id: PointId, reading: Reading) {
        self.set_at(id, reading, None);
    }

    /// Takes a reading, with the device's stamp if it gave one. Only a change is published.
    pub fn set_at(&mut self, id: PointId, reading: Reading, stamp: Option<Timestamp>) {
        let Some(entry) = self.table.entries.get_mut(id.index()) else { return };
        let stamp = stamp.filter(|stamp| stamp.duration_since(self.now) < MAX_CLOCK_LEAD);
        let is_new_result = entry.point.cadence != Cadence::Continuous && stamp.is_some() && stamp != entry.stamp;
        entry.stamp = stamp.or(entry.stamp);
        let fits = reading.value().is_none_or(|value| value.value_type() == entry.point.value_type);
        let reading = if fits { reading } else { Reading::bad(Quality::NoValue) };
        if reading == entry.sample.reading && !is_new_result {
            return;
        }
        // A point that the device stamps stays on the device's clock when it goes bad. Were our clock ahead, the
        // next good value would otherwise lie in the past.
        let time = if reading.value().is_none() { entry.stamp } else { stamp }.unwrap_or(self.now);
        let described = self.described.remove(&id);
        let is_first = described && id.index() >= self.first_added;
        entry.sample = reading.at(if is_first { time } else { time.max(entry.sample.time) });
        self.changes.push(Change::of(id, entry, described));
    }

    /// Marks a point that the device no longer has. Defining it again brings it back.
    pub fn remove(&mut self, id: PointId) {
        if let Some(entry) = self.table.entries.get_mut(id.index()).filter(|entry| !entry.removed) {
            entry.removed = true;
            self.described.insert(id);
            self.set(id, Reading::bad(Quality::Undefined));
        }
    }

    /// Says whether the device answers. While it does not, every point is bad.
    pub fn set_status(&mut self, status: Status) {
        for id in self.table.ids() {
            let Some(entry) = self.table.get(id).filter(|entry| !entry.removed) else { continue };
            match status {
                Status::Offline(_) => self.set(id, Reading::bad(Quality::Offline)),
                // The device answers, but has said nothing of this point since.
                Status::Online if entry.sample.reading.quality() == Quality::Offline => {
                    self.set(id, Reading::bad(Quality::Waiting));
                }
                _ => {}
            }
        }
        if std::mem::discriminant(&status) != std::mem::discriminant(&self.table.status) {
            self.status = Some(status.clone());
        }
        self.table.status = status;
    }
}

impl Drop for Batch<'_> {
    /// Publishes under the table's lock, so that every feed sees a device's changes in their order.
    fn drop(&mut self) {
        let mut changes = std::mem::take(&mut self.changes);
        changes.extend(self.described.iter().filter_map(|&id| Some(Change::of(id, self.table.get(id)?, true))));
        self.table.revision += u64::from(changes.iter().any(|change| change.described));
        if !self.table.is_removed && (self.status.is_some() || !changes.is_empty()) {
            let changes = Changes { device: self.device.clone(), status: self.status.take(), points: changes };
            self.device.fanout.publish(changes);
        }
    }
}
