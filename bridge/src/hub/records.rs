//! Events and past values on their way from a driver to the outputs, with the driver's cursor.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::Device;
use crate::model::{Event, Record};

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

impl Device {
    /// Takes the records and moves the cursor before this returns, so a driver that is cancelled loses and repeats nothing.
    ///
    /// The future ends when they are stored. Await it before reading more of a backlog; for a live event, drop it.
    pub fn record(self: &Arc<Self>, records: Records) -> impl Future<Output = ()> + use<> {
        self.cursors.lock().extend(records.cursor.clone());
        let (stored, is_stored) = oneshot::channel();
        self.fanout.store_records(self, records, stored);
        async { _ = is_stored.await }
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
