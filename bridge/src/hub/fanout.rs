//! Hands each update to every feed, and to the keeper that writes it down.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::feed::{Buffer, Subscriber};
use super::{Changes, Device, Feed, Records, Tombstone};

/// Unlike a feed, it is given every change. It is called under locks, and must not wait.
pub trait JournalSink: Send {
    fn store_changes(&self, changes: &Arc<Changes>);

    /// The changes since the last seal are to be known by these numbers.
    fn checkpoint(&self, ids: Range<i64>);

    /// Once the records are safe, it calls [`Device::announce`] and drops `stored`.
    fn store_records(&self, device: &Arc<Device>, records: Records, stored: oneshot::Sender<()>);
}

#[derive(Default)]
pub(super) struct Fanout(Mutex<State>);

#[derive(Default)]
struct State {
    subscribers: Vec<Weak<Subscriber>>,
    journal: Option<Box<dyn JournalSink>>,
    /// Where the numbers of the last seal end.
    checkpointed: i64,
    has_new_changes: bool,
}

impl State {
    fn deliver(&mut self, put: impl Fn(&mut Buffer)) {
        self.subscribers.retain(|subscriber| subscriber.upgrade().map(|subscriber| subscriber.put(&put)).is_some());
    }
}

impl Fanout {
    pub(super) fn attach_journal(&self, journal: Box<dyn JournalSink>, checkpointed: i64) {
        let mut state = self.0.lock();
        (state.journal, state.checkpointed) = (Some(journal), checkpointed);
    }

    pub(super) fn subscribe<'a>(&self, devices: impl Iterator<Item = &'a Arc<Device>>) -> Feed {
        let mut state = self.0.lock();
        let mut buffer = Buffer::after(state.checkpointed, state.has_new_changes);
        devices.for_each(|device| buffer.add_device(device));
        let (feed, subscriber) = Feed::new(buffer);
        state.subscribers.push(subscriber);
        feed
    }

    pub(super) fn add_device(&self, device: &Arc<Device>) {
        self.0.lock().deliver(|buffer| buffer.add_device(device));
    }

    pub(super) fn remove_device(&self, tombstone: &Arc<Tombstone>) {
        self.0.lock().deliver(|buffer| buffer.remove_device(tombstone));
    }

    pub(super) fn publish(&self, changes: Changes) {
        let (changes, mut state) = (Arc::new(changes), self.0.lock());
        state.has_new_changes = true;
        state.journal.iter().for_each(|journal| journal.store_changes(&changes));
        state.deliver(|buffer| buffer.accept(&changes));
    }

    pub(super) fn checkpoint(&self, end: i64) {
        let mut state = self.0.lock();
        let ids = std::mem::replace(&mut state.checkpointed, end)..end;
        state.has_new_changes = false;
        state.journal.iter().for_each(|journal| journal.checkpoint(ids.clone()));
        state.deliver(|buffer| buffer.checkpoint(ids.clone()));
    }

    pub(super) fn store_records(&self, device: &Arc<Device>, records: Records, stored: oneshot::Sender<()>) {
        let state = self.0.lock();
        match &state.journal {
            Some(journal) => journal.store_records(device, records, stored),
            None => {
                drop(state);
                device.publish_records(records);
            }
        }
    }

    pub(super) fn publish_records(&self, device: &Arc<Device>, records: Records) {
        if !records.is_empty() {
            let records = Arc::new(records);
            self.0.lock().deliver(|buffer| buffer.accept_records(device, &records));
        }
    }
}
