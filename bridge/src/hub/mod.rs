//! The one copy of every value, the fan-out of changes, and the gate that every command passes.
//!
//! Drivers write through a [`Batch`], outputs read through a [`Feed`], and neither knows the other.

mod archive;
mod device;
mod fanout;
mod feed;
mod gate;
mod inbox;
mod records;
mod rules;
mod stats;
mod table;
#[cfg(test)]
mod tests;
mod trace;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

pub use archive::{Archive, Page};
pub use device::{Device, Profile, Status};
pub use fanout::Keeper;
pub use feed::{Change, Changes, Feed, Seal, Update};
pub use gate::{Order, Orders};
pub use inbox::{Inbox, Rejection};
pub use records::Records;
pub use rules::{Globs, Rules};
pub use stats::Stats;
pub use table::{Batch, Entry, Table};
pub use trace::{Tap, Trace};

#[derive(Default)]
pub struct Hub {
    devices: RwLock<BTreeMap<Arc<str>, Arc<Device>>>,
    fanout: Arc<fanout::Fanout>,
}

impl Hub {
    /// Adds a device with no points yet. Its driver takes the commands from the queue that comes with it.
    pub fn add(&self, name: &str, profile: Profile, rules: Rules) -> (Arc<Device>, Orders) {
        let (device, orders) = Device::new(name, profile, rules, self.fanout.clone());
        let mut devices = self.devices.write();
        devices.insert(device.name().clone(), device.clone());
        self.fanout.announce(&device);
        (device, orders)
    }

    /// From now on `keeper` is given everything. It has used the numbers before `sealed` already.
    pub fn keep_with(&self, keeper: impl Keeper + 'static, sealed: i64) {
        self.fanout.keep_with(Box::new(keeper), sealed);
    }

    /// Draws a line under the changes so far, at the same place for the keeper and for every feed.
    pub fn seal(&self, end: i64) {
        self.fanout.seal(end);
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
        // Held throughout, so that a device added meanwhile is announced exactly once.
        let devices = self.devices.read();
        self.fanout.subscribe(devices.values())
    }
}
