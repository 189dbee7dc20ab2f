//! The hub's end of the journal's queue. While the disk is too slow it refuses, and the busiest devices first.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;

use parking_lot::Mutex;

use super::Dropped;
use super::health::{Cause, Monitor};
use super::writer::Message;
use crate::hub::{Changes, Device, JournalSink, Records, StoreError, StoreReply};

/// How many samples may wait for a stalled disk. The limit for records is double: no later value replaces them.
const MAX_QUEUED: usize = 500_000;
/// A device with fewer waiting is never refused, whatever the others have queued.
const DEVICE_SHARE: usize = 1000;

/// Counts the samples and events that wait for the journal's thread.
pub struct QueueSize {
    by_device: Mutex<HashMap<Arc<str>, usize>>,
    monitor: Arc<Monitor>,
}

impl QueueSize {
    pub fn new(monitor: Arc<Monitor>) -> Self {
        Self { by_device: Mutex::default(), monitor }
    }

    fn try_add(&self, device: &Device, size: usize, limit: impl FnOnce() -> usize) -> bool {
        let mut by_device = self.by_device.lock();
        let own = by_device.entry(device.name().clone()).or_default();
        let total = self.monitor.queued.load(Relaxed);
        let has_room = *own < DEVICE_SHARE || total < MAX_QUEUED || total < limit();
        if has_room {
            *own += size;
            self.monitor.queued.fetch_add(size, Relaxed);
        }
        has_room
    }

    pub fn remove(&self, device: &Device, size: usize) {
        self.by_device.lock().get_mut(device.name()).into_iter().for_each(|own| *own -= size);
        self.monitor.queued.fetch_sub(size, Relaxed);
    }
}

/// An empty message counts too, so that their number is bounded.
pub fn size_of_changes(changes: &Changes) -> usize {
    1 + changes.points.len()
}

pub fn size_of_records(all: &[Records]) -> usize {
    1 + all.iter().map(|records| records.values.len() + records.events.len()).sum::<usize>()
}

pub struct Sink {
    pub messages: Sender<Message>,
    pub size: Arc<QueueSize>,
}

impl JournalSink for Sink {
    fn store_changes(&self, changes: &Arc<Changes>) {
        // Descriptions always go through: without them, later values would be filed under an old unit.
        let limit = || if changes.points.iter().any(|change| change.described) { usize::MAX } else { MAX_QUEUED };
        if self.size.try_add(&changes.device, size_of_changes(changes), limit) {
            let _ = self.messages.send(Message::Changes(changes.clone()));
        } else {
            self.size.monitor.count(Cause::TooSlow, Dropped::unacked(changes.points.len(), 0));
        }
    }

    fn checkpoint(&self, _: Range<i64>) {
        let _ = self.messages.send(Message::Checkpoint);
    }

    fn store_records(&self, device: &Arc<Device>, all: Vec<Records>, reply: StoreReply) -> Result<(), StoreError> {
        if !self.size.try_add(device, size_of_records(&all), || 2 * MAX_QUEUED) {
            // What comes with a cursor is read again, and so is not lost.
            for records in all.iter().filter(|records| records.cursor.is_none()) {
                self.size.monitor.count(Cause::TooSlow, Dropped::unacked(records.values.len(), records.events.len()));
            }
            return Err(StoreError::TooSlow);
        }
        self.messages.send(Message::Records(device.clone(), all, reply)).map_err(|_| StoreError::Failed)
    }
}
