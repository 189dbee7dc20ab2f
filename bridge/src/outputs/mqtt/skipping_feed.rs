//! A feed that skips to the newest values once it lags by seconds.
//!
//! The hub does so only after many thousands of changes, which under `max_rate` may be half an hour of them.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::iter::from_fn;
use std::mem::{replace, take};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use crate::hub::{Change, Changes, Device, Feed, Hub, Update};

const MAX_LAG: Duration = Duration::from_secs(3);

pub struct SkippingFeed {
    feed: Feed,
    /// Taken from the feed, with no point twice.
    merged: VecDeque<Update>,
    lagging_since: Option<Instant>,
    /// The feed's next checkpoint may cover a skipped change.
    has_skipped: bool,
    has_warned: bool,
}

impl SkippingFeed {
    pub fn new(hub: &Hub) -> Self {
        let feed = hub.subscribe().with_records_of(|_| false);
        Self { feed, merged: VecDeque::new(), lagging_since: None, has_skipped: false, has_warned: false }
    }

    pub fn repeat(&mut self, device: &Arc<Device>) {
        self.feed.repeat(device);
    }

    /// Cancel safe.
    pub async fn next(&mut self) -> Update {
        if let Some(update) = self.merged.pop_front() {
            return update;
        }
        let update = self.feed.next().await;
        self.mark(update)
    }

    pub fn try_next(&mut self) -> Option<Update> {
        let update = self.merged.pop_front().or_else(|| self.feed.try_next().map(|update| self.mark(update)));
        self.lagging_since.take_if(|_| update.is_none());
        update
    }

    fn mark(&mut self, mut update: Update) -> Update {
        if let Update::Checkpoint(checkpoint) = &mut update {
            checkpoint.is_complete &= !take(&mut self.has_skipped);
        }
        update
    }

    /// To be called while updates wait for room.
    pub fn skip_if_lagging(&mut self, now: Instant) {
        if now - *self.lagging_since.get_or_insert(now) < MAX_LAG {
            return;
        }
        self.lagging_since = Some(now);
        let mut updates = take(&mut self.merged);
        updates.extend(from_fn(|| self.feed.try_next().map(|update| self.mark(update))));
        let has_skipped = self.merge(updates);
        self.has_skipped |= has_skipped;
        if has_skipped && !replace(&mut self.has_warned, true) {
            warn!(
                "MQTT: values change faster than `max_rate`, so some come only as history: raise it, or set a `deadband`"
            );
        }
    }

    /// A point keeps the place of its first change, so that each gets its turn. Gives whether a change was skipped.
    fn merge(&mut self, updates: VecDeque<Update>) -> bool {
        let mut newest: HashMap<_, Change> = HashMap::new();
        let mut has_skipped = false;
        for update in &updates {
            let Update::Changed(changes) = update else { continue };
            for change in &changes.points {
                match newest.entry((Arc::as_ptr(&changes.device), change.id)) {
                    Entry::Vacant(entry) => _ = entry.insert(change.clone()),
                    Entry::Occupied(mut entry) => {
                        entry.insert(Change { described: change.described || entry.get().described, ..change.clone() });
                        has_skipped = true;
                    }
                }
            }
        }
        for mut update in updates {
            match &mut update {
                Update::Changed(changes) => {
                    let device = changes.device.clone();
                    let points = changes.points.iter().filter_map(|it| newest.remove(&(Arc::as_ptr(&device), it.id)));
                    let points: Vec<_> = points.collect();
                    if points.is_empty() && changes.status.is_none() {
                        continue;
                    }
                    *changes = Arc::new(Changes { device, status: changes.status.clone(), points });
                }
                Update::Checkpoint(checkpoint) => checkpoint.is_complete &= !has_skipped,
                _ => {}
            }
            self.merged.push_back(update);
        }
        has_skipped
    }
}
