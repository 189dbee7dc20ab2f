//! The fan-out of changes to the outputs.
//!
//! An output that keeps up sees every change. One that falls behind costs a driver nothing and holds no more memory:
//! its feed only marks the points that changed, and later gives their newest values.

use std::collections::{HashMap, VecDeque};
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
    /// An output that is far behind misses these.
    Recorded(Arc<Device>, Arc<Records>),
}

impl Update {
    fn weight(&self) -> usize {
        match self {
            Self::Added(_) => 0,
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

#[derive(Default)]
pub(super) struct Fanout {
    inboxes: Mutex<Vec<Weak<Inbox>>>,
}

impl Fanout {
    pub(super) fn subscribe<'a>(&self, devices: impl Iterator<Item = &'a Arc<Device>>) -> Feed {
        let mut queue = Queue::default();
        devices.for_each(|device| queue.announce(device));
        let inbox = Arc::new(Inbox { queue: Mutex::new(queue), arrived: Notify::new() });
        self.inboxes.lock().push(Arc::downgrade(&inbox));
        Feed { inbox }
    }

    pub(super) fn announce(&self, device: &Arc<Device>) {
        self.deliver(|queue| queue.announce(device));
    }

    pub(super) fn publish(&self, changes: Changes) {
        let changes = Arc::new(changes);
        self.deliver(|queue| queue.accept(&changes));
    }

    pub(super) fn publish_records(&self, device: &Arc<Device>, records: Records) {
        let update = Update::Recorded(device.clone(), Arc::new(records));
        if update.weight() > 0 {
            self.deliver(|queue| _ = queue.offer(update.clone(), 2 * BACKLOG));
        }
    }

    fn deliver(&self, put: impl Fn(&mut Queue)) {
        self.inboxes.lock().retain(|inbox| {
            let Some(inbox) = inbox.upgrade() else { return false };
            put(&mut inbox.queue.lock());
            inbox.arrived.notify_one();
            true
        });
    }
}

struct Inbox {
    queue: Mutex<Queue>,
    arrived: Notify,
}

enum Item {
    Ready(Update),
    /// The device's turn to give the newest values of some marked points.
    CatchUp(Arc<Device>),
}

#[derive(Default)]
struct Queue {
    items: VecDeque<Item>,
    weight: usize,
    /// The devices that this feed is behind on. Each has one [`Item::CatchUp`] queued.
    behind: HashMap<Arc<str>, Marks>,
}

impl Queue {
    fn announce(&mut self, device: &Arc<Device>) {
        self.items.extend([Item::Ready(Update::Added(device.clone())), Item::CatchUp(device.clone())]);
        self.behind.insert(device.name().clone(), Marks { everything: true, status: true, ..Marks::default() });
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

    fn accept(&mut self, changes: &Arc<Changes>) {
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
            marks.mark(change.id, if change.described { Mark::Described } else { Mark::Changed });
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    #[default]
    Current,
    Changed,
    Described,
}

/// What a feed has missed of one device.
#[derive(Default)]
struct Marks {
    /// Stands for a mark on every point that the table has when it is first looked at.
    everything: bool,
    status: bool,
    marks: Vec<Mark>,
    /// The marked points, longest waiting first, so that busy ones starve no other.
    waiting: VecDeque<PointId>,
}

impl Marks {
    fn mark(&mut self, id: PointId, mark: Mark) {
        if self.marks.len() <= id.index() {
            self.marks.resize(id.index() + 1, Mark::Current);
        }
        if self.marks[id.index()] == Mark::Current {
            self.waiting.push_back(id);
        }
        self.marks[id.index()] = mark.max(self.marks[id.index()]);
    }

    fn take(&mut self) -> Option<(PointId, Mark)> {
        let id = self.waiting.pop_front()?;
        Some((id, std::mem::take(self.marks.get_mut(id.index())?)))
    }
}

/// One output's view of the hub. Dropping it ends the subscription.
pub struct Feed {
    inbox: Arc<Inbox>,
}

impl Feed {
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

    fn catch_up(&self, device: &Arc<Device>) -> Changes {
        // The table first, as a batch takes them: no change can slip in between reading a value and unmarking it.
        let table = device.table();
        let mut queue = self.inbox.queue.lock();
        let mut marks = queue.behind.remove(device.name()).unwrap_or_default();
        if std::mem::take(&mut marks.everything) {
            (0..).map(PointId).take(table.entries().len()).for_each(|id| marks.mark(id, Mark::Described));
        }
        let status = std::mem::take(&mut marks.status).then(|| table.status().clone());
        let points = std::iter::from_fn(|| marks.take())
            .take(CATCH_UP_STEP)
            .filter_map(|(id, mark)| Some(Change::of(id, table.get(id)?, mark == Mark::Described)))
            .collect();
        if !marks.waiting.is_empty() {
            queue.behind.insert(device.name().clone(), marks);
            queue.items.push_back(Item::CatchUp(device.clone()));
        }
        Changes { device: device.clone(), status, points }
    }
}
