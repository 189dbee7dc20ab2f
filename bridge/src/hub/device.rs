//! One device, as drivers and outputs see it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc;

use super::fanout::Fanout;
use super::gate::{self, Order, Orders};
use super::{Archive, Batch, Inbox, Rules, Stats, Table, Trace};
use crate::model::{EventType, Method};

/// What is known of a device before it has answered.
#[derive(Debug, Clone, Copy)]
pub struct Profile {
    /// The product's name, for people.
    pub model: &'static str,
    pub methods: &'static [Method],
    pub events: &'static [EventType],
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Status {
    /// The first attempt to reach it is under way.
    Starting,
    Online,
    /// With the reason.
    Offline(Arc<str>),
}

impl Status {
    pub fn is_online(&self) -> bool {
        *self == Self::Online
    }
}

pub struct Device {
    name: Arc<str>,
    profile: Profile,
    rules: Rules,
    table: Mutex<Table>,
    /// Weak, since the driver behind it holds the device.
    archive: OnceLock<Weak<dyn Archive>>,
    inbox: OnceLock<Weak<dyn Inbox>>,
    stats: Mutex<Stats>,
    trace: Arc<Trace>,
    pub(super) cursors: Mutex<HashMap<String, String>>,
    pub(super) fanout: Arc<Fanout>,
    pub(super) orders: mpsc::Sender<Order>,
}

impl Device {
    pub(super) fn new(name: &str, profile: Profile, rules: Rules, fanout: Arc<Fanout>) -> (Arc<Self>, Orders) {
        let (orders, queue) = mpsc::channel(gate::QUEUE_LENGTH);
        let (table, archive, inbox, stats, trace, cursors) = Default::default();
        (
            Arc::new(Self {
                name: name.into(),
                profile,
                rules,
                table,
                archive,
                inbox,
                stats,
                trace,
                cursors,
                fanout,
                orders,
            }),
            queue,
        )
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn status(&self) -> Status {
        self.table().status().clone()
    }

    /// A driver that can read the device's own memory says so when it is made.
    pub fn offer_archive(&self, archive: &Arc<impl Archive + 'static>) {
        let _ = self.archive.set(Arc::downgrade(archive) as _);
    }

    pub fn archive(&self) -> Option<Arc<dyn Archive>> {
        self.archive.get()?.upgrade()
    }

    /// A driver that takes uploads says so when it is made.
    pub fn offer_inbox(&self, inbox: &Arc<impl Inbox + 'static>) {
        let _ = self.inbox.set(Arc::downgrade(inbox) as _);
    }

    pub fn inbox(&self) -> Option<Arc<dyn Inbox>> {
        self.inbox.get()?.upgrade()
    }

    pub fn stats(&self) -> MutexGuard<'_, Stats> {
        self.stats.lock()
    }

    pub fn trace(&self) -> &Arc<Trace> {
        &self.trace
    }

    /// Locks the points for reading. The driver waits meanwhile, so be brief.
    pub fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    /// Locks the points for writing. The outputs see the changes together, when the batch is dropped.
    pub fn batch(self: &Arc<Self>) -> Batch<'_> {
        Batch::new(self)
    }
}

impl std::fmt::Debug for Device {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}
