//! Which items watch each point, device and source of events.

use std::collections::HashSet;

use ahash::HashMap;

use super::items::{Item, Monitor};
use crate::outputs::opcua::address_space::Address;

/// In place of a device's name.
pub const SERVER: &str = "";
/// In place of a point's name, which is never empty and has no `#`.
const DEVICE: &str = "";
const EVENTS: &str = "#";

#[derive(Clone, Copy)]
pub struct ItemKey {
    pub subscription: u32,
    pub item: u32,
}

/// By the point's name.
pub type DeviceItems = HashMap<Box<str>, Vec<ItemKey>>;

/// By names, so that an item outlives its device, and may be made before its point is listed.
#[derive(Default)]
pub struct Index(HashMap<Box<str>, DeviceItems>);

/// `None` for an item that the hub never concerns.
fn place_of(item: &Item) -> Option<(&str, &str)> {
    match (Address::parse(&item.node), &item.monitor) {
        (Some(address), Monitor::Value(_)) => Some((address.device, address.point().unwrap_or(DEVICE))),
        (Some(address), Monitor::Events(_)) => Some((address.device, EVENTS)),
        (None, Monitor::Events(_)) => Some((SERVER, EVENTS)),
        (None, Monitor::Value(_)) => None,
    }
}

impl Index {
    pub fn insert(&mut self, item: &Item, key: ItemKey) {
        if let Some((device, point)) = place_of(item) {
            let keys = self.0.entry(device.into()).or_default().entry(point.into());
            keys.or_insert_with(|| Vec::with_capacity(1)).push(key);
        }
    }

    /// Goes once through each list that one of the `removed` items is in.
    pub fn retain<'a>(&mut self, removed: impl Iterator<Item = &'a Item>, is_kept: impl Fn(&ItemKey) -> bool) {
        for (device, point) in removed.filter_map(place_of).collect::<HashSet<_>>() {
            let Some(points) = self.0.get_mut(device) else { continue };
            let Some(keys) = points.get_mut(point) else { continue };
            keys.retain(&is_kept);
            if keys.is_empty() {
                points.remove(point);
            }
            if points.is_empty() {
                self.0.remove(device);
            }
        }
    }

    pub fn of_device(&self, device: &str) -> Option<&DeviceItems> {
        self.0.get(device)
    }

    pub fn for_events_of(&self, device: &str) -> &[ItemKey] {
        self.0.get(device).and_then(|items| items.get(EVENTS)).map_or(&[], Vec::as_slice)
    }
}
