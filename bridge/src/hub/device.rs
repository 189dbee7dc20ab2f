//! One device, as drivers and outputs see it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{mpsc, watch};

use super::commands::{self, CommandQueue, PendingCommand};
use super::fanout::Fanout;
use super::records::RecentEvents;
use super::{Archive, Batch, Hub, LastError, Rules, Stats, Table, Trace, UploadHandler};
use crate::model::{Clock, EventType, Method};
use crate::net::Traffic;

/// What is known of a device before it has answered.
#[derive(Debug, Clone, Copy)]
pub struct Profile {
    /// The product's name, for people.
    pub model: &'static str,
    pub methods: &'static [Method],
    pub events: &'static [EventType],
    /// A trace masks each JSON member whose name, in lower case, contains one of these.
    pub secrets: &'static [&'static str],
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Status {
    /// The first attempt to reach it is under way.
    #[default]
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
    clock: Clock,
    rules: Mutex<Arc<Rules>>,
    table: Mutex<Table>,
    /// Weak, since its driver holds the device.
    archive: Mutex<Option<Weak<dyn Archive>>>,
    pub(super) archive_queue: Arc<tokio::sync::Mutex<()>>,
    pub(super) upload_handler: watch::Sender<Option<Weak<dyn UploadHandler>>>,
    stats: Mutex<Stats>,
    last_error: LastError,
    traffic: Traffic,
    trace: Arc<Trace>,
    pub(super) cursors: Mutex<HashMap<String, String>>,
    pub(super) recent_events: Mutex<RecentEvents>,
    pub(super) fanout: Arc<Fanout>,
    pub(super) commands: Mutex<mpsc::Sender<PendingCommand>>,
}

impl Device {
    pub(super) fn new(name: &str, profile: Profile, rules: Rules, hub: &Hub) -> (Arc<Self>, CommandQueue) {
        let (commands, queue) = mpsc::channel(commands::QUEUE_LENGTH);
        let device = Self {
            name: name.into(),
            profile,
            rules: Mutex::new(Arc::new(rules)),
            table: Mutex::default(),
            archive: Mutex::default(),
            archive_queue: Arc::default(),
            upload_handler: watch::Sender::default(),
            stats: Mutex::default(),
            last_error: LastError::new(hub.clock.clone()),
            traffic: Traffic::default(),
            trace: Arc::new(Trace::new(hub.clock.clone())),
            cursors: Mutex::default(),
            recent_events: Mutex::default(),
            fanout: hub.fanout.clone(),
            clock: hub.clock.clone(),
            commands: Mutex::new(commands),
        };
        (Arc::new(device), queue)
    }

    /// Prepares for a new driver, after the old one has stopped. The points stay, as bad, until it lists them again.
    pub fn renew(self: &Arc<Self>, rules: Rules) -> CommandQueue {
        let (commands, queue) = mpsc::channel(commands::QUEUE_LENGTH);
        if rules.is_disabled {
            // An upload would wait for the next driver, and none will come.
            self.upload_handler.send_replace(None);
        }
        *self.rules.lock() = Arc::new(rules);
        *self.archive.lock() = None;
        self.batch().mark_all_restored();
        *self.commands.lock() = commands;
        queue
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.rules.lock().clone()
    }

    pub fn status(&self) -> Status {
        self.table().status().clone()
    }

    /// A driver that can read the device's archive calls this when it is created.
    pub fn offer_archive(&self, archive: &Arc<impl Archive + 'static>) {
        *self.archive.lock() = Some(Arc::downgrade(archive) as _);
    }

    pub fn archive(&self) -> Option<Arc<dyn Archive>> {
        self.archive.lock().as_ref()?.upgrade()
    }

    pub fn stats(&self) -> MutexGuard<'_, Stats> {
        self.stats.lock()
    }

    pub fn last_error(&self) -> &LastError {
        &self.last_error
    }

    /// A driver meters each of its connections with this.
    pub fn traffic(&self) -> &Traffic {
        &self.traffic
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
