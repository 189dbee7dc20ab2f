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

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use archive::{Archive, Page};
pub use device::{Device, Profile, Status};
pub use fanout::Keeper;
pub use feed::{Change, Changes, Departure, Feed, Seal, Update};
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
    /// For an output that has no feed at the time. Each waits until what it left behind has been cleared.
    departures: Mutex<BTreeMap<Arc<str>, Arc<Departure>>>,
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

    /// Removes a device of this run or an earlier one. `earlier` names the points that it had in those.
    pub fn remove(&self, name: &str, mut earlier: BTreeSet<Arc<str>>) {
        let removed = self.devices.write().remove(name);
        if let Some(device) = removed {
            let mut table = device.table();
            table.is_removed = true;
            earlier.extend(table.entries().iter().map(|entry| entry.point.name.clone()));
        }
        let departure = Arc::new(Departure { device: name.into(), points: earlier.into_iter().collect() });
        self.departures.lock().insert(departure.device.clone(), departure.clone());
        self.fanout.withdraw(&departure);
    }

    /// Those that are not [settled](Self::settle). Ask after subscribing, so that none falls between the two.
    pub fn departures(&self) -> Vec<Arc<Departure>> {
        self.departures.lock().values().cloned().collect()
    }

    pub fn settle(&self, departure: &Arc<Departure>) {
        self.departures.lock().retain(|_, waiting| !Arc::ptr_eq(waiting, departure));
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
