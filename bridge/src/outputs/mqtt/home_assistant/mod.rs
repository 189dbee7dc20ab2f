//! Home Assistant's discovery: keeps the broker's retained descriptions of entities equal to what the hub has.
//!
//! Stale entities of an earlier run are found among the broker's retained messages.

mod entity;
mod measure;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use super::topics::Topics;
use crate::hub::{Changes, Device, Entry};
use crate::model::{Globs, Point, Role};
use crate::net::mqtt::{Connection, Delivery, Error, Message};
use crate::outputs::Context;
#[cfg(feature = "broker")]
pub use entity::slug;
use entity::{Entities, Subject};

/// Descriptions come in bursts, and an entity should be announced once.
const DEBOUNCE: Duration = Duration::from_millis(500);
/// A device that has been online for this long has listed its points.
const LISTING_TIME: Duration = Duration::from_secs(15);
const DELIVERY: Delivery = Delivery { acked: false, retained: true };

#[derive(Clone)]
pub struct Settings {
    pub prefix: String,
    /// Globs over `device/point`. `None` takes every point.
    pub points: Option<Globs>,
    /// The most points of one device.
    pub limit: usize,
}

/// What the broker holds of one device, by topic, with the hash of the payload if this connection sent it.
#[derive(Default)]
struct Announced {
    entities: HashMap<String, (Subject, Option<u64>)>,
    online_since: Option<Instant>,
    has_warned: bool,
}

pub struct Discovery<'a> {
    settings: &'a Settings,
    context: &'a Context,
    entities: Entities<'a>,
    devices: HashMap<Arc<str>, Announced>,
    /// The devices to reconcile, and when.
    due: BTreeMap<Arc<str>, Instant>,
    /// Topics and payloads.
    unsent: VecDeque<(String, String)>,
}

impl<'a> Discovery<'a> {
    pub fn new(settings: &'a Settings, context: &'a Context, topics: &'a Topics) -> Self {
        let entities = Entities { discovery: &settings.prefix, topics };
        Self { settings, context, entities, devices: HashMap::new(), due: BTreeMap::new(), unsent: VecDeque::new() }
    }

    pub fn filters(&self) -> [String; 2] {
        [self.birth_topic(), self.entities.filter()]
    }

    fn birth_topic(&self) -> String {
        format!("{}/status", self.settings.prefix)
    }

    pub fn handle_changes(&mut self, changes: &Changes, now: Instant) {
        let name = changes.device.name();
        if let Some(status) = &changes.status {
            let since = &mut self.devices.entry(name.clone()).or_default().online_since;
            *since = status.is_online().then(|| since.unwrap_or(now));
        }
        if changes.status.is_some() || changes.points.iter().any(|change| change.described) {
            self.schedule(name, now + DEBOUNCE);
        }
    }

    pub fn schedule(&mut self, device: &Arc<str>, moment: Instant) {
        self.due.entry(device.clone()).and_modify(|due| *due = moment.min(*due)).or_insert(moment);
    }

    pub fn handle_message(&mut self, message: &Message, now: Instant) {
        if message.topic == self.birth_topic() && message.payload.trim_ascii().eq_ignore_ascii_case(b"online") {
            for name in self.devices.keys().cloned().collect::<Vec<_>>() {
                self.schedule(&name, now + DEBOUNCE);
            }
            let entities = self.devices.values_mut().flat_map(|device| device.entities.values_mut());
            entities.for_each(|(_, hash)| *hash = None);
        } else if let Some((device, subject)) = self.entities.recognise(&message.topic, &message.payload) {
            let announced = &mut self.devices.entry(device.clone()).or_default().entities;
            if !announced.contains_key(&message.topic) {
                announced.insert(message.topic.clone(), (subject, None));
                self.schedule(&device, now + DEBOUNCE);
            }
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.due.values().min().copied().filter(|_| self.unsent.is_empty())
    }

    pub fn publish(&mut self, connection: &mut Connection, now: Instant) -> Result<(), Error> {
        loop {
            while connection.has_room()
                && let Some((topic, payload)) = self.unsent.pop_front()
            {
                connection.publish(&[&topic], payload.as_bytes(), DELIVERY)?;
            }
            let next = self.due.iter().find(|(_, due)| **due <= now).filter(|_| self.unsent.is_empty());
            let Some(name) = next.map(|(name, _)| name.clone()) else { return Ok(()) };
            self.due.remove(&name);
            self.reconcile(&name, now);
        }
    }

    fn reconcile(&mut self, name: &Arc<str>, now: Instant) {
        // The shard that has taken the device over announces it on the same topics.
        if self.context.reload_status.read().other_shards.contains(&**name) {
            return;
        }
        let mut announced = self.devices.remove(name).unwrap_or_default();
        let Some(device) = self.context.hub.device(name) else {
            return self.unsent.extend(announced.entities.into_keys().map(|topic| (topic, String::new())));
        };
        let points = self.choose(&device, &mut announced.has_warned);
        let wanted = self.entities.of(&device, &points);
        let mut fresh = Vec::new();
        let topics: HashSet<_> = wanted.iter().map(|entity| entity.topic.clone()).collect();
        for entity in wanted {
            let hash = Some(BuildHasherDefault::<DefaultHasher>::new().hash_one(&entity.payload));
            let old = announced.entities.insert(entity.topic.clone(), (entity.subject, hash));
            if old.is_none_or(|(_, old)| old != hash) {
                fresh.push((entity.topic, entity.payload));
            }
        }

        let table = device.table();
        let listing_left = announced.online_since.map(|since| LISTING_TIME.saturating_sub(now - since));
        let is_leftover = |topic: &String, (subject, _): &mut (Subject, _)| match subject {
            _ if topics.contains(topic) => false,
            // A device that is offline keeps its entities, with their history and their places on dashboards.
            Subject::Point(point) => table
                .find(point)
                .map_or(listing_left == Some(Duration::ZERO), |(_, entry)| entry.removed || !entry.restored),
            Subject::Other => true,
        };
        // Withdrawals first: a sensor that has become a switch must make room for it.
        self.unsent.extend(announced.entities.extract_if(is_leftover).map(|(topic, _)| (topic, String::new())));
        self.unsent.extend(fresh);
        if let Some(rest) = listing_left.filter(|rest| !rest.is_zero() && announced.entities.len() > topics.len()) {
            self.schedule(name, now + rest);
        }
        self.devices.insert(name.clone(), announced);
    }

    /// Within the limit, what can be written goes first and settings go last.
    fn choose(&self, device: &Device, has_warned: &mut bool) -> Vec<Arc<Point>> {
        let name = device.name();
        let Settings { points: globs, limit, .. } = self.settings;
        let is_wanted =
            |point: &Arc<Point>| globs.as_ref().is_none_or(|globs| globs.matches(&format!("{name}/{}", point.name)));
        let listed = |entry: &Entry| entry.is_listed().then(|| entry.point.clone());
        let mut points: Vec<_> = device.table().entries().iter().filter_map(listed).collect();
        points.retain(is_wanted);
        points.sort_by_key(|point| (point.write.is_none(), matches!(point.role, Role::Setting | Role::Diagnostic)));
        if points.len() > *limit && !std::mem::replace(has_warned, true) {
            warn!(
                "Home Assistant gets {limit} of the {} points of {name}: choose them with `home_assistant_points`, or raise \
                 `home_assistant_limit`, in [mqtt]",
                points.len()
            );
        }
        points.truncate(*limit);
        points
    }
}
