//! Carries the hub's changes to the monitored items. A point that nobody watches costs at most one lookup.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use opcua::server::node_manager::{MonitoredItemRef, MonitoredItemUpdateRef, RequestContext};
use opcua::server::notify::SubscriptionDataNotifier;
use opcua::server::{CreateMonitoredItem, MonitoredItemHandle, SubscriptionCache, SubscriptionState};
use opcua::types::{AttributeId, DataValue, MonitoringMode, NodeId, NumericRange, StatusCode};
use parking_lot::Mutex;

use super::address::Address;
use super::event_types::EventTypes;
use super::node::{Absence, Nodes};
use super::watcher::Watcher;
use super::{attributes, convert, events};
use crate::hub::{Changes, Feed, Update};
use crate::model::Permission;

/// The library does not say when a subscription expires. Tests sweep all the time, to show that no live item suffers.
const SWEEP_PERIOD: Duration = Duration::from_millis(if cfg!(test) { 20 } else { 30_000 });

pub struct Subscriptions {
    nodes: Arc<Nodes>,
    state: Mutex<State>,
    /// Locked by itself, since the library reports sessions from under its own locks.
    sessions: Mutex<HashMap<u32, Weak<dyn Send + Sync>>>,
}

#[derive(Default)]
struct State {
    /// By device, then by point. A device's other nodes are under the empty name.
    watchers: HashMap<Box<str>, HashMap<Box<str>, Vec<Watcher>>>,
    /// The subscriptions that the last sweep did not find. One may only have been moving to another session.
    missing: HashSet<u32>,
}

impl State {
    fn beside(&mut self, node: &NodeId) -> Option<&mut Vec<Watcher>> {
        let address = Address::parse(node)?;
        self.watchers.get_mut(address.device)?.get_mut(address.point().unwrap_or_default())
    }

    fn watcher(&mut self, node: &NodeId, handle: MonitoredItemHandle) -> Option<&mut Watcher> {
        self.beside(node)?.iter_mut().find(|watcher| watcher.handle == handle)
    }

    fn retain(&mut self, mut keep: impl FnMut(&Watcher) -> bool) {
        self.watchers.retain(|_, points| {
            points.retain(|_, watchers| {
                watchers.retain(&mut keep);
                !watchers.is_empty()
            });
            !points.is_empty()
        });
    }
}

impl Subscriptions {
    pub fn new(nodes: Arc<Nodes>) -> Self {
        Self { nodes, state: Mutex::default(), sessions: Mutex::default() }
    }

    /// Notes a session in which subscriptions may live.
    pub fn meet(&self, context: &RequestContext) {
        let session = Arc::downgrade(&context.session);
        self.sessions.lock().insert(context.session_id, session);
    }

    /// The library takes the items in before the server's one thread does anything else, so no change is missed.
    pub fn create(&self, items: &mut [&mut CreateMonitoredItem], level: Permission) {
        let mut state = self.state.lock();
        for item in items {
            if item.item_to_monitor().attribute_id == AttributeId::EventNotifier {
                let node = self.nodes.find(&item.item_to_monitor().node_id);
                item.set_status(node.map_or(StatusCode::BadNodeIdUnknown, |node| events::admit(&node, item)));
                continue;
            }
            let watcher = match self.initial_value(item, level) {
                Ok(initial) => Watcher::new(item, initial, level),
                Err(status) => {
                    item.set_status(status);
                    continue;
                }
            };
            let Some(address) = Address::parse(&item.item_to_monitor().node_id) else { continue };
            let points = state.watchers.entry(address.device.into()).or_default();
            let watchers = points.entry(address.point().unwrap_or_default().into());
            watchers.or_insert_with(|| Vec::with_capacity(1)).push(watcher);
        }
    }

    fn initial_value(&self, item: &CreateMonitoredItem, level: Permission) -> Result<DataValue, StatusCode> {
        let wanted = item.item_to_monitor();
        let initial = match self.nodes.find(&wanted.node_id) {
            Ok(node) => attributes::attribute(&node, wanted.attribute_id, level)?,
            // A client that comes back just after a restart does not ask twice.
            Err(absence @ Absence::Undiscovered { .. }) => convert::status_only(absence.into()),
            Err(absence) => return Err(absence.into()),
        };
        // The library would cut a text by bytes, and panic inside a character.
        if !matches!(wanted.index_range, NumericRange::None) {
            return Err(StatusCode::BadIndexRangeNoData);
        }
        Ok(initial)
    }

    pub fn modify(&self, context: &RequestContext, items: &[&MonitoredItemUpdateRef]) {
        let Some(session) = context.subscriptions.get_session_subscriptions(context.session_id) else { return };
        let mut state = self.state.lock();
        let mut notifier = context.subscriptions.data_notifier();
        for item in items {
            let handle = item.handle();
            let Some(watcher) = state.watcher(item.node_id(), handle) else { continue };
            if let Some(item) =
                session.lock().get(handle.subscription_id).and_then(|s| s.get(&handle.monitored_item_id))
            {
                watcher.modify(item);
            }
            self.refresh(&mut notifier, watcher);
        }
    }

    pub fn set_mode(&self, cache: &SubscriptionCache, mode: MonitoringMode, items: &[&MonitoredItemRef]) {
        let mut state = self.state.lock();
        let mut notifier = cache.data_notifier();
        for item in items {
            if let Some(watcher) = state.watcher(item.node_id(), item.handle()) {
                watcher.set_mode(mode);
                self.refresh(&mut notifier, watcher);
            }
        }
    }

    /// The lists that this empties go at the next sweep.
    pub fn delete(&self, items: &[&MonitoredItemRef]) {
        let mut state = self.state.lock();
        for item in items {
            if let Some(watchers) = state.beside(item.node_id()) {
                watchers.retain(|watcher| watcher.handle != item.handle());
            }
        }
    }

    pub async fn follow(&self, mut feed: Feed, cache: &SubscriptionCache, types: &EventTypes) -> Infallible {
        let forward = async {
            loop {
                match feed.next().await {
                    Update::Added(device) => device.profile().events.iter().for_each(|each| types.declare(each)),
                    Update::Changed(changes) => self.forward(cache, &changes),
                    Update::Recorded(device, records) => events::announce(cache, &device, &records.events),
                    Update::Removed(tombstone) => self.refresh_device(cache, &tombstone.device),
                    Update::Checkpoint(_) | Update::EventsDropped(..) => {}
                }
                // The feed may never run dry, and the server shares this task.
                tokio::task::coop::consume_budget().await;
            }
        };
        let sweep = async {
            loop {
                tokio::time::sleep(SWEEP_PERIOD).await;
                self.sweep(cache);
            }
        };
        tokio::select! { never = forward => never, never = sweep => never }
    }

    fn forward(&self, cache: &SubscriptionCache, changes: &Changes) {
        let mut state = self.state.lock();
        let Some(points) = state.watchers.get_mut(&**changes.device.name()) else { return };
        let mut notifier = cache.data_notifier();
        for change in &changes.points {
            let Some(watchers) = points.get_mut(&*change.point.name) else { continue };
            let value = convert::data_value(&change.sample);
            for watcher in watchers {
                if !watcher.is_of_point_value() {
                    if change.described {
                        self.refresh(&mut notifier, watcher);
                    }
                } else if watcher.is_ahead(value.source_timestamp) {
                    offer(&mut notifier, watcher, value.clone());
                } else {
                    // The change may have waited in the feed while the item took a later value from the table.
                    self.refresh(&mut notifier, watcher);
                }
            }
        }
        if changes.status.is_some() {
            // `#online`, and the points that the device has not listed.
            points.values_mut().flatten().for_each(|watcher| self.refresh(&mut notifier, watcher));
        }
    }

    /// The items stay, and come back to life if the device does.
    fn refresh_device(&self, cache: &SubscriptionCache, device: &str) {
        let (mut state, mut notifier) = (self.state.lock(), cache.data_notifier());
        let points = state.watchers.get_mut(device).into_iter().flat_map(HashMap::values_mut);
        points.flatten().for_each(|watcher| self.refresh(&mut notifier, watcher));
    }

    /// Forgets the items of subscriptions that have expired.
    fn sweep(&self, cache: &SubscriptionCache) {
        let sessions: Vec<u32> = {
            let mut sessions = self.sessions.lock();
            sessions.retain(|_, session| session.strong_count() > 0);
            sessions.keys().copied().collect()
        };
        let mut alive = HashSet::new();
        for session in sessions.into_iter().filter_map(|id| cache.get_session_subscriptions(id)) {
            let session = session.lock();
            let is_open = |id: &u32| session.get(*id).is_some_and(|found| found.state() != SubscriptionState::Closed);
            alive.extend(session.subscription_ids().into_iter().filter(is_open));
        }
        let mut state = self.state.lock();
        let (missing_before, mut missing) = (std::mem::take(&mut state.missing), HashSet::new());
        state.retain(|watcher| {
            let id = watcher.handle.subscription_id;
            alive.contains(&id) || {
                missing.insert(id);
                !missing_before.contains(&id)
            }
        });
        state.missing = missing;
    }

    fn refresh(&self, notifier: &mut SubscriptionDataNotifier, watcher: &mut Watcher) {
        let node = self.nodes.find(&watcher.node).map_err(StatusCode::from);
        let current = node.and_then(|node| attributes::attribute(&node, watcher.attribute, watcher.level));
        offer(notifier, watcher, current.unwrap_or_else(convert::status_only));
    }
}

/// The library takes all that one notifier has gathered for a subscription at once, so no gap is published alone.
fn offer(notifier: &mut SubscriptionDataNotifier, watcher: &mut Watcher, value: DataValue) {
    if let Some(mut items) = notifier.notify_for(&watcher.node, watcher.attribute) {
        let handle = watcher.handle;
        watcher.offer(value, |value| items.data_value_to_item(value, &handle));
    }
}
