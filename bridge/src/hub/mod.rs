//! The one copy of every value, the fan-out of changes, and the checks that every command must pass.
//!
//! Drivers write through a [`Batch`], outputs read through a [`Feed`], and neither knows the other.

mod archive;
mod batch;
mod commands;
mod device;
mod dirty;
mod event_queue;
mod fanout;
mod feed;
mod records;
mod rules;
mod stamps;
mod stats;
mod table;
#[cfg(test)]
mod tests;
mod trace;
mod upload;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use archive::{Archive, ArchiveError, Page};
pub use batch::Batch;
pub use commands::{CommandQueue, PendingCommand};
pub use device::{Device, Profile, Status};
pub use fanout::JournalSink;
pub use feed::{Change, Changes, Checkpoint, Feed, Tombstone, Update};
pub use records::{Records, StoreError, StoreReply};
pub use rules::Rules;
pub use stats::{LastError, Stats, TaskState, TimedError};
pub use table::{Entry, Table};
pub use trace::{Tap, Trace};

use crate::model::Clock;
pub use upload::{UploadError, UploadHandler};

#[derive(Default)]
pub struct Hub {
    devices: RwLock<BTreeMap<Arc<str>, Arc<Device>>>,
    /// Removed devices, for an output that had no feed when they were removed.
    tombstones: Mutex<BTreeMap<Arc<str>, Arc<Tombstone>>>,
    fanout: Arc<fanout::Fanout>,
    clock: Clock,
}

impl Hub {
    #[cfg(test)]
    pub fn with_clock(clock: Clock) -> Self {
        Self { clock, ..Self::default() }
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Adds a device with no points yet. The queue is for its driver.
    pub fn add(&self, name: &str, profile: Profile, rules: Rules) -> (Arc<Device>, CommandQueue) {
        let (device, commands) = Device::new(name, profile, rules, self);
        let mut devices = self.devices.write();
        devices.insert(device.name().clone(), device.clone());
        self.fanout.deliver(|buffer| buffer.add_device(&device));
        (device, commands)
    }

    /// Removes a device of this run or an earlier one. `earlier` names the points that it had in those.
    pub fn remove(&self, name: &str, mut earlier: BTreeSet<Arc<str>>) {
        let removed = self.devices.write().remove(name);
        if let Some(device) = removed {
            let mut table = device.table();
            table.is_removed = true;
            earlier.extend(table.entries().iter().map(|entry| entry.point.name.clone()));
        }
        let tombstone = Arc::new(Tombstone { device: name.into(), points: earlier.into_iter().collect() });
        self.tombstones.lock().insert(tombstone.device.clone(), tombstone.clone());
        self.fanout.deliver(|buffer| buffer.remove_device(&tombstone));
    }

    /// Call this after [`Self::subscribe`], so that no removal is missed between the two.
    pub fn tombstones(&self) -> Vec<Arc<Tombstone>> {
        self.tombstones.lock().values().cloned().collect()
    }

    /// The outputs have cleared all that they showed of the device.
    pub fn drop_tombstone(&self, tombstone: &Arc<Tombstone>) {
        self.tombstones.lock().retain(|_, waiting| !Arc::ptr_eq(waiting, tombstone));
    }

    /// From now on `journal` gets every change and record. Its row ids before `checkpointed` are already in use.
    pub fn attach_journal(&self, journal: impl JournalSink + 'static, checkpointed: i64) {
        self.fanout.attach_journal(Box::new(journal), checkpointed);
    }

    /// Puts a [`Checkpoint`] after the changes so far, at the same place for the journal and for every feed.
    pub fn checkpoint(&self, end: i64) {
        self.fanout.checkpoint(end);
    }

    pub fn device(&self, name: &str) -> Option<Arc<Device>> {
        self.devices.read().get(name).cloned()
    }

    /// Every device, by name.
    pub fn devices(&self) -> Vec<Arc<Device>> {
        self.devices.read().values().cloned().collect()
    }

    /// A feed that begins with every device, status and point as they are now, and goes on with their changes.
    pub fn subscribe(&self) -> Feed {
        // Held throughout, so that a device added meanwhile reaches the feed exactly once.
        let devices = self.devices.read();
        self.fanout.subscribe(devices.values())
    }
}
