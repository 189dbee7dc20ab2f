//! Events and past values on their way from a driver to the outputs, with the driver's cursor.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Device;
use crate::model::{Event, LATE_AFTER, Moment, Record};

/// What a driver has read from a device's archive or event log, oldest first. Stored in one transaction.
#[derive(Debug, Default)]
pub struct Records {
    pub events: Vec<Event>,
    pub values: Vec<Record>,
    /// How far the driver has read: a key of its choice, and JSON.
    pub cursor: Option<(String, String)>,
}

impl Records {
    pub fn of_events(events: Vec<Event>) -> Self {
        Self { events, ..Self::default() }
    }

    pub fn of_values(values: Vec<Record>) -> Self {
        Self { values, ..Self::default() }
    }

    /// Whether there is at most a cursor.
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.values.is_empty()
    }

    /// A cursor is stored, so every later release must be able to read its JSON.
    pub fn with_cursor(self, key: impl Into<String>, cursor: &impl Serialize) -> Self {
        Self { cursor: serde_json::to_string(cursor).ok().map(|json| (key.into(), json)), ..self }
    }
}

/// Nothing was stored and no cursor has moved, so the same records can be offered again later.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the journal's queue is full, because its disk is too slow")]
    TooSlow,
    #[error("the journal cannot be written: see the bridge's log")]
    Failed,
}

pub type StoreReply = oneshot::Sender<Result<(), StoreError>>;

/// The ages of the events that are not late yet. The journal stores none, since they hold only for this process.
#[derive(Default)]
pub(super) struct RecentEvents {
    by_id: HashMap<String, Age>,
    prune_at: usize,
}

#[derive(Clone, Copy)]
struct Age {
    since: Moment,
    recorded: Instant,
}

impl RecentEvents {
    fn add(&mut self, event: &mut Event, now: Moment) {
        let since = *event.since.get_or_insert(now);
        event.late = event.is_late(now);
        if self.by_id.len() >= self.prune_at {
            self.by_id.retain(|_, age| now.since(age.since) <= LATE_AFTER);
            self.prune_at = 2 * self.by_id.len() + 16;
        }
        if !event.late {
            self.by_id.entry(event.id.clone()).or_insert(Age { since, recorded: now.instant });
        }
    }
}

impl Device {
    /// As [`Self::record_all`]. Await it before reading more of a backlog; for a live event, drop it.
    pub fn record(self: &Arc<Self>, records: Records) -> impl Future<Output = Result<(), StoreError>> + use<> {
        let queued = self.record_all(vec![records]);
        async { queued?.await }
    }

    /// Queues the records for one transaction and moves their cursors, or does neither. Both happen before this returns,
    /// so a driver that is cancelled loses and repeats nothing.
    ///
    /// The future ends when they and all earlier records are stored. If that fails, the cursors move back.
    pub fn record_all(
        self: &Arc<Self>,
        mut all: Vec<Records>,
    ) -> Result<impl Future<Output = Result<(), StoreError>> + use<>, StoreError> {
        let now = self.clock().now();
        all.iter_mut()
            .flat_map(|records| &mut records.events)
            .for_each(|event| self.recent_events.lock().add(event, now));
        let moves: Vec<_> = all.iter().filter_map(|records| records.cursor.clone()).collect();
        let (reply, result) = oneshot::channel();
        let mut cursors = self.cursors.lock();
        self.fanout.store_records(self, all, reply)?;
        let before: Vec<_> = moves.into_iter().map(|(key, json)| (key.clone(), cursors.insert(key, json))).collect();
        let device = self.clone();
        Ok(async move {
            let result = result.await.unwrap_or(Err(StoreError::Failed));
            for (key, json) in before.into_iter().rev().filter(|_| result.is_err()) {
                let mut cursors = device.cursors.lock();
                cursors.remove(&key);
                cursors.extend(json.map(|json| (key, json)));
            }
            result
        })
    }

    /// Whether an event from the journal is late for a receiver that has been connected since `connected`.
    pub fn is_stored_event_late(&self, event: &Event, connected: Instant, now: Moment) -> bool {
        let age = self.recent_events.lock().by_id.get(&event.id).copied();
        event.late || age.is_none_or(|age| age.recorded < connected || now.since(age.since) > LATE_AFTER)
    }

    /// Whether the event with this id may still leave an output as one that has just happened.
    pub fn is_event_fresh(&self, id: &str, now: Moment) -> bool {
        self.recent_events.lock().by_id.get(id).is_some_and(|age| now.since(age.since) <= LATE_AFTER)
    }

    /// Passes stored records to the outputs.
    pub fn publish_records(self: &Arc<Self>, records: Records) {
        if !records.is_empty() {
            let records = Arc::new(records);
            self.fanout.deliver(|buffer| buffer.accept_records(self, &records));
        }
    }

    /// Takes the cursors of an earlier run, before the driver starts.
    pub fn resume(&self, cursors: impl IntoIterator<Item = (String, String)>) {
        self.cursors.lock().extend(cursors);
    }

    /// The cursor that was last recorded under `key`. `None` on a first start, or if it is unreadable.
    pub fn cursor<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        let mut cursors = self.cursors.lock();
        let cursor = serde_json::from_str(cursors.get(key)?).ok();
        if cursor.is_none() {
            // Removed, so that it is logged once. Its text stays out of the log: it may hold a card number.
            cursors.remove(key);
            let effect =
                "reading goes on as on a first start, so records since then may be missed: `export` reads them";
            tracing::warn!(device = %self.name(), cursor = ?key, "a stored cursor cannot be read; {effect}");
        }
        cursor
    }
}
