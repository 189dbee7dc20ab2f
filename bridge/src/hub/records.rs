//! Events and past values on their way from a driver to the outputs, and the driver's place in the device's memory.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::Device;
use crate::model::{Event, Record};

/// What a driver has read from a device's memory, oldest first, and how far that takes it. Kept whole or not at all.
#[derive(Debug, Default)]
pub struct Records {
    pub events: Vec<Event>,
    pub values: Vec<Record>,
    /// A key of the driver's choice, and JSON.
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
    /// The future ends when they are safely kept. Await it before reading more of a backlog; for a live event, drop it.
    pub fn record(self: &Arc<Self>, records: Records) -> impl Future<Output = ()> + use<> {
        self.cursors.lock().extend(records.cursor.clone());
        let (stored, is_stored) = oneshot::channel();
        self.fanout.store_records(self, records, stored);
        async { _ = is_stored.await }
    }

    /// Shows the outputs records that are safely kept.
    pub fn publish_records(self: &Arc<Self>, records: Records) {
        self.fanout.publish_records(self, records);
    }

    /// Takes the cursors of an earlier run, before the driver starts.
    pub fn resume(&self, cursors: impl IntoIterator<Item = (String, String)>) {
        self.cursors.lock().extend(cursors);
    }

    /// The cursor that was last recorded under `key`. `None` on a first start.
    pub fn cursor<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(self.cursors.lock().get(key)?).ok()
    }
}
