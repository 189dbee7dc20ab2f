//! Home Assistant's discovery: keeps the broker's retained descriptions of entities equal to what the hub has.
//!
//! The broker itself remembers what an earlier run announced, so that is where left-overs are looked for.

mod entity;
mod measure;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::topics::Topics;
use crate::hub::{Changes, Device};
use crate::model::Globs;
use crate::model::{Point, Role};
use crate::net::mqtt::{Connection, Delivery, Error, Message};
use crate::outputs::Context;
#[cfg(feature = "broker")]
pub use entity::slug;
use entity::{Entities, Subject};

/// Descriptions come in bursts, and an entity should be announced once.
const GATHER: Duration = Duration::from_millis(500);
/// A device that has been online for this long has listed its points.
const SETTLED: Duration = Duration::from_secs(15);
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
    /// The devices to look at again, and when.
    due: BTreeMap<Arc<str>, Instant>,
    /// Topics and payloads.
    unsent: VecDeque<(String, String)>,
}

impl<'a> Discovery<'a> {
    pub fn new(settings: &'a Settings, context: &'a Context, topics: &'a Topics) -> Self {
        let (devices, due, unsent) = Default::default();
        Self { settings, context, entities: Entities { discovery: &settings.prefix, topics }, devices, due, unsent }
    }

    pub fn filters(&self) -> [String; 2] {
        [self.birth_topic(), self.entities.filter()]
    }

    fn birth_topic(&self) -> String {
        format!("{}/status", self.settings.prefix)
    }

    pub fn note(&mut self, changes: &Changes) {
        let name = changes.device.name();
        if let Some(status) = &changes.status {
            let since = &mut self.devices.entry(name.clone()).or_default().online_since;
            *since = status.is_online().then(|| since.unwrap_or_else(Instant::now));
        }
        if changes.status.is_some() || changes.points.iter().any(|change| change.described) {
            self.look_at(name, GATHER);
        }
    }

    pub fn look_at(&mut self, device: &Arc<str>, after: Duration) {
        let moment = Instant::now() + after;
        self.due.entry(device.clone()).and_modify(|due| *due = moment.min(*due)).or_insert(moment);
    }

    pub fn hear(&mut self, message: &Message) {
        if message.topic == self.birth_topic() && message.payload.trim_ascii().eq_ignore_ascii_case(b"online") {
            for name in self.devices.keys().cloned().collect::<Vec<_>>() {
                self.look_at(&name, GATHER);
            }
            self.devices
                .values_mut()
                .flat_map(|device| device.entities.values_mut())
                .for_each(|(_, hash)| *hash = None);
        } else if let Some((device, subject)) = self.entities.recognise(&message.topic, &message.payload) {
            let announced = &mut self.devices.entry(device.clone()).or_default().entities;
            if !announced.contains_key(&message.topic) {
                announced.insert(message.topic.clone(), (subject, None));
                self.look_at(&device, GATHER);
            }
        }
    }

    /// Waits until there may be more to publish.
    pub async fn wait(&self) {
        match self.due.values().min().filter(|_| self.unsent.is_empty()) {
            Some(&due) => sleep_until(due).await,
            None => std::future::pending().await,
        }
    }

    pub fn publish(&mut self, connection: &mut Connection) -> Result<(), Error> {
        loop {
            while connection.has_room()
                && let Some((topic, payload)) = self.unsent.pop_front()
            {
                connection.publish(&[&topic], payload.as_bytes(), DELIVERY)?;
            }
            let now = Instant::now();
            let next = self.due.iter().find(|(_, due)| **due <= now).filter(|_| self.unsent.is_empty());
            let Some(name) = next.map(|(name, _)| name.clone()) else { return Ok(()) };
            self.due.remove(&name);
            self.reconcile(&name);
        }
    }

    fn reconcile(&mut self, name: &Arc<str>) {
        // The shard that has taken it over announces it on the same topics.
        if self.context.reload_status.read().other_shards.contains(&**name) {
            return;
        }
        let mut announced = self.devices.remove(name).unwrap_or_default();
        let Some(device) = self.context.hub.device(name) else {
            return self.unsent.extend(announced.entities.into_keys().map(|topic| (topic, String::new())));
        };
        let points = self.choose(&device, &mut announced.has_warned);
        let (wanted, mut fresh) = (self.entities.of(&device, &points), Vec::new());
        let topics: HashSet<_> = wanted.iter().map(|entity| entity.topic.clone()).collect();
        for entity in wanted {
            let mut hasher = DefaultHasher::new();
            entity.payload.hash(&mut hasher);
            let hash = Some(hasher.finish());
            if announced
                .entities
                .insert(entity.topic.clone(), (entity.subject, hash))
                .is_none_or(|(_, old)| old != hash)
            {
                fresh.push((entity.topic, entity.payload));
            }
        }

        let (table, settling) =
            (device.table(), announced.online_since.map(|since| SETTLED.saturating_sub(since.elapsed())));
        let is_left_over = |topic: &String, (subject, _): &mut (Subject, _)| match subject {
            _ if topics.contains(topic) => false,
            // A device that is away keeps its entities, with their history and their places on dashboards.
            Subject::Point(point) => table
                .find(point)
                .map_or(settling == Some(Duration::ZERO), |(_, entry)| entry.removed || !entry.restored),
            Subject::Other => true,
        };
        // Withdrawals first: a sensor that has become a switch must make room for it.
        self.unsent.extend(announced.entities.extract_if(is_left_over).map(|(topic, _)| (topic, String::new())));
        self.unsent.extend(fresh);
        if let Some(rest) = settling.filter(|rest| !rest.is_zero() && announced.entities.len() > topics.len()) {
            self.look_at(name, rest);
        }
        self.devices.insert(name.clone(), announced);
    }

    /// Within the limit, what can be written goes first and settings go last.
    fn choose(&self, device: &Device, has_warned: &mut bool) -> Vec<Arc<Point>> {
        let (name, Settings { points: globs, limit, .. }) = (device.name(), self.settings);
        let is_wanted =
            |point: &Arc<Point>| globs.as_ref().is_none_or(|globs| globs.matches(&format!("{name}/{}", point.name)));
        let mut points: Vec<_> = device
            .table()
            .entries()
            .iter()
            .filter(|entry| entry.is_listed())
            .map(|entry| entry.point.clone())
            .collect();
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
