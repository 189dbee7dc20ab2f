//! The changes that wait for one output.
//!
//! An output that keeps up sees every change. One that falls behind costs a driver nothing and holds no more memory:
//! its feed only marks the points that changed, and later gives their newest values.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;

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
    /// An output that is far behind misses these. The journal has them all.
    Recorded(Arc<Device>, Arc<Records>),
    Sealed(Seal),
    /// No change of the device follows, though another may be added under its name.
    Removed(Arc<Departure>),
}

/// A device that is served no more, and every point that was ever published of it.
#[derive(Debug)]
pub struct Departure {
    pub device: Arc<str>,
    pub points: Vec<Arc<str>>,
}

/// Accounts for the changes that the journal knows by these numbers. Each seal starts where the one before ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Seal {
    pub numbers: Range<i64>,
    /// This feed has given every one of them.
    pub whole: bool,
}

impl Update {
    fn weight(&self) -> usize {
        match self {
            Self::Added(_) | Self::Sealed(_) | Self::Removed(_) => 0,
            Self::Changed(changes) => changes.points.len() + 1,
            Self::Recorded(_, records) => records.events.len() + records.values.len(),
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
    pub gone: bool,
}

impl Change {
    pub(super) fn of(id: PointId, entry: &Entry, described: bool) -> Self {
        Self { id, point: entry.point.clone(), sample: entry.sample.clone(), described, gone: entry.gone }
    }
}

pub(super) struct Inbox {
    queue: Mutex<Queue>,
    arrived: Notify,
}

impl Inbox {
    pub(super) fn put(&self, put: impl Fn(&mut Queue)) {
        put(&mut self.queue.lock());
        self.arrived.notify_one();
    }
}

enum Item {
    Ready(Update),
    /// The device's turn to give the newest values of some marked points.
    CatchUp(Arc<Device>),
}

#[derive(Default)]
pub(super) struct Queue {
    items: VecDeque<Item>,
    weight: usize,
    /// The devices that this feed is behind on. Each has one [`Item::CatchUp`] queued.
    behind: HashMap<Arc<str>, Marks>,
    /// Sealed, but some of their changes may still wait as marks.
    held_seal: Option<Range<i64>>,
    /// A change that no seal has accounted for will never be given.
    skipped: bool,
}

impl Queue {
    /// For a feed that has missed all numbers before `sealed`, and perhaps some changes since.
    pub(super) fn after(sealed: i64, skipped: bool) -> Self {
        let missed = Item::Ready(Update::Sealed(Seal { numbers: 0..sealed, whole: false }));
        Self { items: [missed].into(), skipped, ..Self::default() }
    }

    pub(super) fn seal(&mut self, numbers: Range<i64>) {
        self.held_seal = Some(self.held_seal.take().map_or(numbers.start, |held| held.start)..numbers.end);
        if self.release_seal() {
            self.skipped = false;
        }
    }

    fn release_seal(&mut self) -> bool {
        let Some(numbers) = self.held_seal.take_if(|_| self.behind.is_empty()) else { return false };
        self.items.push_back(Item::Ready(Update::Sealed(Seal { numbers, whole: !self.skipped })));
        true
    }

    pub(super) fn announce(&mut self, device: &Arc<Device>) {
        self.items.extend([Item::Ready(Update::Added(device.clone())), Item::CatchUp(device.clone())]);
        self.behind.insert(device.name().clone(), Marks { everything: true, status: true, ..Marks::default() });
    }

    pub(super) fn withdraw(&mut self, departure: &Arc<Departure>) {
        self.skipped |= self.behind.remove(&departure.device).is_some();
        self.items.retain(|item| !matches!(item, Item::CatchUp(device) if *device.name() == departure.device));
        self.items.push_back(Item::Ready(Update::Removed(departure.clone())));
        self.release_seal();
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
        self.offer(Update::Recorded(device.clone(), records.clone()), 2 * BACKLOG);
    }

    pub(super) fn accept(&mut self, changes: &Arc<Changes>) {
        let name = changes.device.name();
        if !self.behind.contains_key(name) {
            if self.offer(Update::Changed(changes.clone()), BACKLOG) {
                return;
            }
            self.items.push_back(Item::CatchUp(changes.device.clone()));
        }
        let marks = self.behind.entry(name.clone()).or_default();
        marks.status |= changes.status.is_some();
        for change in &changes.points {
            self.skipped |= marks.mark(change.id, Mark { changed: true, described: change.described }).changed;
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Mark {
    changed: bool,
    described: bool,
}

/// What a feed has missed of one device.
#[derive(Default)]
struct Marks {
    /// Stands for a mark on every point that the table has when it is first looked at.
    everything: bool,
    status: bool,
    marks: Vec<Option<Mark>>,
    /// The marked points, longest waiting first, so that busy ones starve no other.
    waiting: VecDeque<PointId>,
}

impl Marks {
    /// Gives the mark that the point had.
    fn mark(&mut self, id: PointId, mark: Mark) -> Mark {
        if self.marks.len() <= id.index() {
            self.marks.resize(id.index() + 1, None);
        }
        let old = self.marks[id.index()].unwrap_or_else(|| {
            self.waiting.push_back(id);
            Mark::default()
        });
        self.marks[id.index()] =
            Some(Mark { changed: old.changed || mark.changed, described: old.described || mark.described });
        old
    }

    fn take(&mut self) -> Option<(PointId, Mark)> {
        let id = self.waiting.pop_front()?;
        Some((id, self.marks.get_mut(id.index())?.take()?))
    }
}

/// One output's view of the hub. Dropping it ends the subscription.
pub struct Feed {
    inbox: Arc<Inbox>,
}

impl Feed {
    pub(super) fn new(queue: Queue) -> (Self, Weak<Inbox>) {
        let inbox = Arc::new(Inbox { queue: Mutex::new(queue), arrived: Notify::new() });
        (Self { inbox: inbox.clone() }, Arc::downgrade(&inbox))
    }

    /// Waits for the next update. Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Update {
        loop {
            match self.try_next() {
                Some(update) => return update,
                None => self.inbox.arrived.notified().await,
            }
        }
    }

    pub fn try_next(&mut self) -> Option<Update> {
        let mut queue = self.inbox.queue.lock();
        match queue.items.pop_front()? {
            Item::Ready(update) => {
                queue.weight -= update.weight();
                Some(update)
            }
            Item::CatchUp(device) => {
                drop(queue);
                Some(Update::Changed(Arc::new(self.catch_up(&device))))
            }
        }
    }

    /// Has the feed give the device's status and every value once more.
    pub fn repeat(&mut self, device: &Arc<Device>) {
        let (table, mut queue) = (device.table(), self.inbox.queue.lock());
        if table.is_removed {
            return;
        }
        if !queue.behind.contains_key(device.name()) {
            queue.items.push_back(Item::CatchUp(device.clone()));
        }
        let marks = queue.behind.entry(device.name().clone()).or_default();
        marks.status = true;
        (0..).map(PointId).take(table.entries().len()).for_each(|id| _ = marks.mark(id, Mark::default()));
    }

    fn catch_up(&self, device: &Arc<Device>) -> Changes {
        // The table first, as a batch takes them: no change can slip in between reading a value and unmarking it.
        let table = device.table();
        if table.is_removed {
            return Changes { device: device.clone(), status: None, points: Vec::new() };
        }
        let mut queue = self.inbox.queue.lock();
        let mut marks = queue.behind.remove(device.name()).unwrap_or_default();
        if std::mem::take(&mut marks.everything) {
            for id in (0..).map(PointId).take(table.entries().len()) {
                marks.mark(id, Mark { changed: false, described: true });
            }
        }
        let status = std::mem::take(&mut marks.status).then(|| table.status().clone());
        let points = std::iter::from_fn(|| marks.take())
            .take(CATCH_UP_STEP)
            .filter_map(|(id, mark)| Some(Change::of(id, table.get(id)?, mark.described)))
            .collect();
        if !marks.waiting.is_empty() {
            queue.behind.insert(device.name().clone(), marks);
            queue.items.push_back(Item::CatchUp(device.clone()));
        }
        queue.release_seal();
        Changes { device: device.clone(), status, points }
    }
}
