//! How a driver changes its device's table.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use parking_lot::MutexGuard;

use super::stamps::{ClockOffset, Previous};
use super::{Change, Changes, Device, Entry, Rules, Status, Table};
use crate::model::{Cadence, Moment, Point, PointId, Quality, Reading, Sample};

/// Bounds the memory that one device can make us spend.
const MAX_POINTS: usize = 500_000;
/// A removed point keeps its entry: its id may still be cached, and must never lead a value or a command to another.
const MAX_ENTRIES: usize = 2 * MAX_POINTS;
const MAX_NAME_BYTES: usize = 1024;

/// Changes to one device that reach the outputs together. It holds the table's lock, so it never spans an `await`.
pub struct Batch<'a> {
    device: &'a Arc<Device>,
    table: MutexGuard<'a, Table>,
    now: Moment,
    /// The process was paused or the clock stepped, and the driver has not begun anew. What it reads now may be old.
    is_interrupted: bool,
    status: Option<Status>,
    changes: Vec<Change>,
    /// Points whose description is new, and is not published with a value yet.
    described: BTreeSet<PointId>,
    /// Points from here on were added by this batch, so nobody has seen their `waiting` sample.
    first_added: usize,
}

impl<'a> Batch<'a> {
    pub(super) fn new(device: &'a Arc<Device>) -> Self {
        let rules = device.rules();
        let mut table = device.table();
        table.stamper.max_offset = rules.max_clock_offset;
        // The time before the jumps, so that a jump between the two is seen.
        let now = device.clock().now();
        let jumps = table.polling_since.map(|since| device.clock().jumps_after(since)).unwrap_or_default();
        let is_interrupted = jumps.iter().any(|jump| rules.is_outage(jump));
        let first_added = table.entries.len();
        let described = BTreeSet::new();
        Self { device, table, now, is_interrupted, status: None, changes: Vec::new(), described, first_added }
    }

    /// The driver starts, or starts again after a jump of the clock. After a step, bad values are stamped anew.
    pub fn begin_polling(&mut self) {
        self.is_interrupted = false;
        let since = self.table.polling_since.replace(self.now.instant);
        if !since.is_some_and(|since| self.device.clock().jumps_after(since).iter().any(Rules::is_step)) {
            return;
        }
        self.table.stamper.forget_offset();
        self.table.last_read = None;
        self.note_correction();
        for id in self.table.ids() {
            if let Some(entry) = self.table.get(id).filter(|it| !it.removed && it.sample.reading.value().is_none()) {
                let time = self.table.stamper.live(None, Some(entry.as_previous()), self.now);
                self.publish(id, entry.sample.reading.clone().at(time));
            }
        }
    }

    /// A poll has succeeded, so an outage can only begin after this.
    pub fn end_poll(&mut self) {
        if !self.is_interrupted {
            self.table.last_read = Some(self.now);
        }
    }

    /// Takes a reading of the device's clock, before the values of the same reply. `seconds` is its best estimate.
    pub fn observe_clock(&mut self, offset: ClockOffset, seconds: i64) {
        self.table.clock_offset = Some(seconds);
        let was_distrusted = self.table.stamper.is_distrusted();
        if !self.is_interrupted && self.table.stamper.observe(offset, self.now) {
            self.note_correction();
        }
        match (was_distrusted, self.table.stamper.is_distrusted()) {
            (false, true) => tracing::warn!(
                "the device's clock is off by {seconds:+} s ({:#}), more than `max_clock_offset`, so live values get the \
                 moment of reading: check `timezone`, the device's clock and this machine's",
                SignedDuration::from_secs(seconds).abs()
            ),
            (true, false) => tracing::info!("the device's stamps are used again"),
            _ => {}
        }
    }

    fn note_correction(&mut self) {
        self.table.entries.iter_mut().for_each(|entry| entry.is_clock_corrected = true);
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
        let Table { entries, stamper, removed, .. } = &mut *self.table;
        let entry = entries.get_mut(id.index())?;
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
                entry.sample =
                    Reading::bad(Quality::Waiting).at(stamper.live(None, Some(entry.as_previous()), self.now));
            }
            entry.point = Arc::new(point);
            *removed -= usize::from(std::mem::take(&mut entry.removed));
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
            entry.restored = true;
            entry.removed = !is_wanted;
            entry.is_clock_corrected = true;
            self.table.removed += usize::from(!is_wanted);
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
        let entries = self.table.entries.len();
        if entries - self.table.removed >= MAX_POINTS || entries >= MAX_ENTRIES || point.name.len() > MAX_NAME_BYTES {
            if !std::mem::replace(&mut self.table.warned_of_limit, true) {
                tracing::warn!(
                    "points are left out: a device may have {MAX_POINTS}, with names of up to {MAX_NAME_BYTES} bytes; \
                     choose the ones you need with `include`. With removed ones it may have {MAX_ENTRIES}, until a restart"
                );
            }
            return None;
        }
        let id = PointId(u32::try_from(self.table.entries.len()).ok()?);
        self.table.ids.insert(point.name.clone(), id);
        let sample = Reading::bad(Quality::Waiting).at(self.now.wall);
        let point = Arc::new(point);
        let entry = Entry {
            point,
            sample,
            removed: false,
            restored: false,
            stamp: None,
            is_clock_corrected: false,
            repeats: 0,
        };
        self.table.entries.push(entry);
        self.described.insert(id);
        Some(id)
    }

    /// Takes a reading that has no stamp from the device.
    pub fn set(&mut self, id: PointId, reading: Reading) {
        self.set_at(id, reading, None);
    }

    /// Takes a reading, with the device's stamp if it gave one. Only a change is published.
    pub fn set_at(&mut self, id: PointId, reading: Reading, stamp: Option<Timestamp>) {
        let is_live = self.table.get(id).is_some_and(|entry| entry.point.cadence == Cadence::Continuous);
        if !(is_live && self.is_interrupted) {
            self.update(id, reading, stamp);
        }
    }

    fn update(&mut self, id: PointId, reading: Reading, stamp: Option<Timestamp>) {
        let Table { entries, stamper, resumed_after, .. } = &mut *self.table;
        let Some(entry) = entries.get_mut(id.index()) else { return };
        let previous = entry.as_previous();
        // A result or an archive record keeps its own time, also when it is read again after an outage.
        let own_time = stamp.filter(|_| entry.point.cadence != Cadence::Continuous);
        let fits = reading.value().is_none_or(|value| value.value_type() == entry.point.value_type);
        let reading = if fits { reading } else { Reading::bad(Quality::NoValue) };
        if reading == entry.sample.reading && (own_time.is_none() || own_time == previous.stamp) {
            return;
        }
        let is_first = id.index() >= self.first_added && self.described.contains(&id);
        let downtime = resumed_after.filter(|_| is_first);
        let after_downtime = downtime.map(|time| Previous { time, stamp: None, is_gap: true, is_corrected: true });
        let previous = if is_first { after_downtime } else { Some(previous) };
        let time = own_time.unwrap_or_else(|| stamper.live(stamp, previous, self.now));
        if own_time.is_some() {
            entry.repeats = if own_time == entry.stamp { entry.repeats.wrapping_add(1) } else { 0 };
        }
        entry.stamp = stamp.or(entry.stamp);
        entry.is_clock_corrected = false;
        // The journal puts the downtime on our clock. Among stamps that are far behind it, the point needs its own record.
        if let Some(began) = downtime.filter(|&began| own_time.is_none() && stamp.is_some() && time < began) {
            let began = stamper.on_device_clock(began, self.now);
            if began < time {
                self.publish(id, Reading::bad(Quality::Offline).at(began));
            }
        }
        self.publish(id, reading.at(time));
    }

    fn publish(&mut self, id: PointId, sample: Sample) {
        if let Some(entry) = self.table.entries.get_mut(id.index()) {
            entry.sample = sample;
            self.changes.push(Change::of(id, entry, self.described.remove(&id)));
        }
    }

    /// Marks a point that the device no longer has. Defining it again brings it back.
    pub fn remove(&mut self, id: PointId) {
        if let Some(entry) = self.table.entries.get_mut(id.index()).filter(|entry| !entry.removed) {
            entry.removed = true;
            self.table.removed += 1;
            self.described.insert(id);
            self.update(id, Reading::bad(Quality::Undefined), None);
        }
    }

    /// Says whether the device answers. While it does not, every point is bad.
    pub fn set_status(&mut self, status: Status) {
        for id in self.table.ids() {
            let Some(entry) = self.table.get(id).filter(|entry| !entry.removed) else { continue };
            match status {
                Status::Offline(_) if entry.sample.reading.quality() != Quality::Offline => {
                    let time = self.table.stamper.outage(entry.as_previous(), self.table.last_read.unwrap_or(self.now));
                    self.publish(id, Reading::bad(Quality::Offline).at(time));
                }
                // The device answers, but has said nothing of this point since.
                Status::Online if entry.sample.reading.quality() == Quality::Offline => {
                    self.update(id, Reading::bad(Quality::Waiting), None);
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
