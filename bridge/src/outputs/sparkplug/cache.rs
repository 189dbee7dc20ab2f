//! Each device as the feed has reported it so far. A DBIRTH read from the hub would be newer than the DDATA after it.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::payload::Metric;
use crate::hub::{Change, Changes, Device};
use crate::model::{PointId, Record};

#[derive(Default)]
pub struct DeviceCache {
    pub devices: BTreeMap<Arc<str>, CachedDevice>,
    /// Unique across all devices, as the specification requires.
    aliases: HashMap<u64, (Arc<str>, PointId)>,
    /// A value was replaced before the host had it.
    pub has_skipped: bool,
}

pub struct CachedDevice {
    pub device: Arc<Device>,
    pub is_online: bool,
    /// The host has had a DBIRTH and no DDEATH since.
    pub is_born: bool,
    /// The points have changed since that DBIRTH.
    pub is_outdated: bool,
    points: Vec<Option<Slot>>,
}

struct Slot {
    change: Change,
    alias: Option<u64>,
    is_unsent: bool,
}

impl DeviceCache {
    pub fn add(&mut self, device: Arc<Device>) {
        let cached = CachedDevice { device, is_online: false, is_born: false, is_outdated: false, points: Vec::new() };
        self.devices.insert(cached.device.name().clone(), cached);
    }

    pub fn remove(&mut self, device: &str) -> Option<CachedDevice> {
        self.aliases.retain(|_, (owner, _)| **owner != *device);
        let cached = self.devices.remove(device)?;
        self.has_skipped |= cached.slots().any(|slot| slot.is_unsent);
        Some(cached)
    }

    /// Stores the changes, and gives the metrics of a DDATA. Gives none if a DBIRTH or a DDEATH is due instead.
    pub fn apply(&mut self, changes: &Changes) -> Vec<Metric> {
        let name = changes.device.name();
        let Some(cached) = self.devices.get_mut(name) else { return Vec::new() };
        cached.is_online = changes.status.as_ref().map_or(cached.is_online, |status| status.is_online());
        cached.is_outdated |= changes.points.iter().any(|change| change.described);
        let is_live = cached.is_live();
        let mut metrics = Vec::new();
        for change in &changes.points {
            if cached.points.len() <= change.id.index() {
                cached.points.resize_with(change.id.index() + 1, || None);
            }
            let old = cached.points[change.id.index()].take();
            self.has_skipped |= old.as_ref().is_some_and(|old| old.is_unsent && old.change.sample != change.sample);
            let alias = old.map_or_else(|| claim_alias(&mut self.aliases, name, change), |old| old.alias);
            metrics.extend(is_live.then(|| Metric::data(&change.point, alias, &change.sample)));
            let is_unsent = !is_live && change.sample.reading.value().is_some();
            cached.points[change.id.index()] = Some(Slot { change: change.clone(), alias, is_unsent });
        }
        metrics
    }

    /// Whether a value waits for its device's birth.
    pub fn holds_values(&self) -> bool {
        self.devices
            .values()
            .filter(|cached| !cached.is_live())
            .flat_map(CachedDevice::slots)
            .any(|slot| slot.is_unsent)
    }

    /// The name of the point that a command's metric is for.
    pub fn target(&self, device: &str, metric: &Metric) -> Option<String> {
        match (metric.name.as_ref().filter(|name| !name.is_empty()), metric.alias) {
            (Some(name), _) => Some(name.clone()),
            (None, alias) => {
                let (_, id) = self.aliases.get(&alias?).filter(|(owner, _)| **owner == *device)?;
                Some(self.devices.get(device)?.slot(*id)?.change.point.name.to_string())
            }
        }
    }
}

/// An alias is a hash of the names, so that a command which was sent before a restart cannot reach another point.
/// It fits a double, for hosts in JavaScript. After a collision, the second point has no alias.
fn claim_alias(aliases: &mut HashMap<u64, (Arc<str>, PointId)>, device: &Arc<str>, change: &Change) -> Option<u64> {
    let digest = Sha256::digest(format!("{device}/{}", change.point.name));
    let alias = u64::from_be_bytes(*digest.first_chunk()?) >> 11;
    let Entry::Vacant(free) = aliases.entry(alias) else { return None };
    free.insert((device.clone(), change.id));
    Some(alias)
}

impl CachedDevice {
    pub fn is_live(&self) -> bool {
        self.is_online && self.is_born && !self.is_outdated
    }

    fn slots(&self) -> impl Iterator<Item = &Slot> {
        self.points.iter().flatten()
    }

    fn slot(&self, id: PointId) -> Option<&Slot> {
        self.points.get(id.index())?.as_ref().filter(|slot| !slot.change.removed)
    }

    fn slot_named(&self, point: &str) -> Option<&Slot> {
        self.slot(self.device.table().find(point)?.0)
    }

    /// The metrics of a DBIRTH.
    pub fn birth_metrics(&mut self) -> Vec<Metric> {
        (self.is_born, self.is_outdated) = (true, false);
        self.points.iter_mut().flatten().for_each(|slot| slot.is_unsent = false);
        let present = self.slots().filter(|slot| !slot.change.removed);
        present.map(|Slot { change, alias, .. }| Metric::birth(&change.point, *alias, &change.sample)).collect()
    }

    /// Whether the feed has ever told of the point.
    pub fn knows(&self, point: &str) -> bool {
        let id = self.device.table().find(point).map(|(id, _)| id);
        id.is_some_and(|id| self.points.get(id.index()).is_some_and(Option::is_some))
    }

    pub fn current(&self, point: &str) -> Option<Metric> {
        self.slot_named(point).map(|Slot { change, alias, .. }| Metric::data(&change.point, *alias, &change.sample))
    }

    /// `None` if the birth has no such metric, or has it under another type or unit.
    pub fn historical(&self, Record { point, sample, .. }: &Record) -> Option<Metric> {
        let fits =
            |slot: &&Slot| (slot.change.point.value_type, &slot.change.point.unit) == (point.value_type, &point.unit);
        let slot = self.slot_named(&point.name).filter(fits)?;
        Some(Metric { is_historical: Some(true), ..Metric::data(point, slot.alias, sample) })
    }
}
