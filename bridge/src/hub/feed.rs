//! The changes that wait for one output.
//!
//! An output that keeps up sees every change. One that falls behind costs a driver nothing and holds no more memory:
//! its feed only marks the changed points as dirty, and later gives their newest values.

use std::collections::{HashMap, VecDeque};
use std::iter::from_fn;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::dirty::{Dirty, DirtySet};
use super::event_queue::EventQueue;
use super::{Device, Entry, Records, Status};
use crate::model::{Point, PointId, Sample};

/// How many changes wait for one output before it only gets the newest values.
pub(super) const BACKLOG: usize = 32_768;
/// How many points one step of catching up reads, under the device's lock.
const CATCH_UP_STEP: usize = 1024;

#[derive(Debug, Clone)]
pub enum Update {
    /// Comes before anything else about the device.
    Added(Arc<Device>),
    Changed(Arc<Changes>),
    /// An output that is far behind misses those that have no events. The journal has them all.
    Recorded(Arc<Device>, Arc<Records>),
    /// The output was so far behind that it misses this many of the device's events here.
    EventsDropped(Arc<Device>, u64),
    Checkpoint(Checkpoint),
    /// No change of the device follows, though another may be added under its name.
    Removed(Arc<Tombstone>),
}

/// A removed device, and every point that was ever published of it.
#[derive(Debug)]
pub struct Tombstone {
    pub device: Arc<str>,
    pub points: Vec<Arc<str>>,
}

/// Marks the changes since the last checkpoint, which the journal stores under these row ids.
///
/// An output acknowledges them in its outbox once its receiver has all that the feed gave before the checkpoint.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Checkpoint {
    pub ids: Range<i64>,
    /// The feed has skipped none of these changes.
    pub is_complete: bool,
}

impl Update {
    fn weight(&self) -> usize {
        match self {
            Self::Changed(changes) => changes.points.len() + 1,
            Self::Recorded(_, records) if records.events.is_empty() => records.values.len(),
            _ => 0,
        }
    }
}

#[derive(Debug)]
pub struct Changes {
    pub device: Arc<Device>,
    /// Present if it changed.
    pub status: Option<Status>,
    pub points: Vec<Change>,
}

#[derive(Debug, Clone)]
pub struct Change {
    pub id: PointId,
    pub point: Arc<Point>,
    pub sample: Sample,
    /// The point's description is new to this feed.
    pub described: bool,
    /// The device no longer has the point.
    pub removed: bool,
}

impl Change {
    pub(super) fn of(id: PointId, entry: &Entry, described: bool) -> Self {
        Self { id, point: entry.point.clone(), sample: entry.sample.clone(), described, removed: entry.removed }
    }
}

pub(super) struct SharedBuffer {
    buffer: Mutex<Buffer>,
    arrived: Notify,
}

impl SharedBuffer {
    pub(super) fn put(&self, put: impl Fn(&mut Buffer)) {
        put(&mut self.buffer.lock());
        self.arrived.notify_one();
    }
}

enum Item {
    Ready(Update),
    /// Stands for the newest values of some dirty points of the device.
    CatchUp(Arc<Device>),
}

type DeviceFilter = Box<dyn Fn(&str) -> bool + Send>;

#[derive(Default)]
pub(super) struct Buffer {
    items: VecDeque<Item>,
    weight: usize,
    events: HashMap<Arc<str>, EventQueue>,
    /// Whose records the output wants, if not all.
    wants_records: Option<DeviceFilter>,
    /// The devices that this feed is behind on. Each has one [`Item::CatchUp`] queued.
    behind: HashMap<Arc<str>, DirtySet>,
    /// A checkpoint that waits until no point is dirty.
    held_checkpoint: Option<Range<i64>>,
    /// A change since the last checkpoint was overwritten before the output read it.
    skipped: bool,
}

impl Buffer {
    /// For a feed that has missed all ids before `checkpointed`, and perhaps some changes since.
    pub(super) fn after(checkpointed: i64, skipped: bool) -> Self {
        let missed = Item::Ready(Update::Checkpoint(Checkpoint { ids: 0..checkpointed, is_complete: false }));
        Self { items: [missed].into(), skipped, ..Self::default() }
    }

    pub(super) fn checkpoint(&mut self, ids: Range<i64>) {
        self.held_checkpoint = Some(self.held_checkpoint.take().map_or(ids.start, |held| held.start)..ids.end);
        if self.release_checkpoint() {
            self.skipped = false;
        }
    }

    fn release_checkpoint(&mut self) -> bool {
        let Some(ids) = self.held_checkpoint.take_if(|_| self.behind.is_empty()) else { return false };
        self.items.push_back(Item::Ready(Update::Checkpoint(Checkpoint { ids, is_complete: !self.skipped })));
        true
    }

    pub(super) fn add_device(&mut self, device: &Arc<Device>) {
        self.items.extend([Item::Ready(Update::Added(device.clone())), Item::CatchUp(device.clone())]);
        self.behind.insert(device.name().clone(), DirtySet::everything());
    }

    pub(super) fn remove_device(&mut self, tombstone: &Arc<Tombstone>) {
        self.skipped |= self.behind.remove(&tombstone.device).is_some();
        self.items.retain(|item| !matches!(item, Item::CatchUp(device) if *device.name() == tombstone.device));
        if let Some(mut events) = self.events.remove(&tombstone.device) {
            self.items.extend(from_fn(|| events.release_any()).map(Item::Ready));
        }
        self.items.push_back(Item::Ready(Update::Removed(tombstone.clone())));
        self.release_checkpoint();
    }

    /// An empty queue takes an update of any size, so that a large device is not always behind.
    fn offer(&mut self, update: Update, limit: usize) -> bool {
        let fits = self.weight == 0 || self.weight + update.weight() <= limit;
        if fits {
            self.weight += update.weight();
            self.items.push_back(Item::Ready(update));
        }
        fits
    }

    pub(super) fn accept_records(&mut self, device: &Arc<Device>, records: &Arc<Records>) {
        if self.wants_records.as_ref().is_some_and(|wants| !wants(device.name())) {
            return;
        }
        if records.events.is_empty() {
            self.offer(Update::Recorded(device.clone(), records.clone()), 2 * BACKLOG);
        } else {
            let events = self.events.entry(device.name().clone()).or_insert_with(|| EventQueue::new(device.clone()));
            events.push(records.clone());
            self.items.extend(from_fn(|| events.release()).map(Item::Ready));
        }
    }

    fn note_read(&mut self, update: &Update) {
        self.weight -= update.weight();
        if let Update::Recorded(device, records) = update
            && let Some(events) = self.events.get_mut(device.name())
        {
            events.note_read(records.events.len());
            self.items.extend(from_fn(|| events.release()).map(Item::Ready));
        }
    }

    pub(super) fn accept(&mut self, changes: &Arc<Changes>) {
        let name = changes.device.name();
        if !self.behind.contains_key(name) {
            if self.offer(Update::Changed(changes.clone()), BACKLOG) {
                return;
            }
            self.items.push_back(Item::CatchUp(changes.device.clone()));
        }
        let dirty = self.behind.entry(name.clone()).or_default();
        dirty.status |= changes.status.is_some();
        for change in &changes.points {
            self.skipped |= dirty.mark(change.id, Dirty { changed: true, described: change.described }).changed;
        }
    }
}

/// One output's view of the hub. Dropping it ends the subscription.
pub struct Feed {
    shared: Arc<SharedBuffer>,
}

impl Feed {
    pub(super) fn new(buffer: Buffer) -> (Self, Weak<SharedBuffer>) {
        let shared = Arc::new(SharedBuffer { buffer: Mutex::new(buffer), arrived: Notify::new() });
        (Self { shared: shared.clone() }, Arc::downgrade(&shared))
    }

    /// Leaves out the events and records of other devices, so that they are neither held nor counted as dropped.
    pub fn with_records_of(self, is_wanted: impl Fn(&str) -> bool + Send + 'static) -> Self {
        self.shared.buffer.lock().wants_records = Some(Box::new(is_wanted));
        self
    }

    /// Waits for the next update. Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Update {
        loop {
            match self.try_next() {
                Some(update) => return update,
                None => self.shared.arrived.notified().await,
            }
        }
    }

    pub fn try_next(&mut self) -> Option<Update> {
        let mut buffer = self.shared.buffer.lock();
        match buffer.items.pop_front()? {
            Item::Ready(update) => {
                buffer.note_read(&update);
                Some(update)
            }
            Item::CatchUp(device) => {
                drop(buffer);
                Some(Update::Changed(Arc::new(self.catch_up(&device))))
            }
        }
    }

    /// Makes the feed give the device's status and every value once more.
    pub fn repeat(&mut self, device: &Arc<Device>) {
        let (table, mut buffer) = (device.table(), self.shared.buffer.lock());
        if table.is_removed {
            return;
        }
        if !buffer.behind.contains_key(device.name()) {
            buffer.items.push_back(Item::CatchUp(device.clone()));
        }
        let dirty = buffer.behind.entry(device.name().clone()).or_default();
        dirty.status = true;
        table.ids().for_each(|id| _ = dirty.mark(id, Dirty::default()));
    }

    fn catch_up(&self, device: &Arc<Device>) -> Changes {
        // Lock the table first, as a batch does, so that no change comes between reading a value and clearing its flag.
        let table = device.table();
        if table.is_removed {
            return Changes { device: device.clone(), status: None, points: Vec::new() };
        }
        let mut buffer = self.shared.buffer.lock();
        let mut dirty = buffer.behind.remove(device.name()).unwrap_or_default();
        if std::mem::take(&mut dirty.everything) {
            for id in table.ids() {
                dirty.mark(id, Dirty { changed: false, described: true });
            }
        }
        let status = std::mem::take(&mut dirty.status).then(|| table.status().clone());
        let points = from_fn(|| dirty.take())
            .take(CATCH_UP_STEP)
            .filter_map(|(id, flags)| Some(Change::of(id, table.get(id)?, flags.described)))
            .collect();
        if !dirty.waiting.is_empty() {
            buffer.behind.insert(device.name().clone(), dirty);
            buffer.items.push_back(Item::CatchUp(device.clone()));
        }
        buffer.release_checkpoint();
        Changes { device: device.clone(), status, points }
    }
}
