//! Passes each update to every feed and to the journal.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::feed::{Buffer, SharedBuffer};
use super::{Changes, Device, Feed, Records, StoreError, StoreReply};

/// The journal's input. Unlike a feed, it gets every change. It is called under locks, so it must not block.
pub trait JournalSink: Send {
    fn store_changes(&self, changes: &Arc<Changes>);

    /// The changes since the last checkpoint get these row ids.
    fn checkpoint(&self, ids: Range<i64>);

    /// Unless it refuses them, it stores the records together, calls [`Device::publish_records`], and replies.
    fn store_records(&self, device: &Arc<Device>, all: Vec<Records>, reply: StoreReply) -> Result<(), StoreError>;
}

#[derive(Default)]
pub(super) struct Fanout(Mutex<State>);

#[derive(Default)]
struct State {
    feeds: Vec<Weak<SharedBuffer>>,
    journal: Option<Box<dyn JournalSink>>,
    /// The end of the ids of the last checkpoint.
    checkpointed: i64,
    has_new_changes: bool,
}

impl State {
    fn deliver(&mut self, put: impl Fn(&mut Buffer)) {
        self.feeds.retain(|shared| shared.upgrade().map(|shared| shared.put(&put)).is_some());
    }
}

impl Fanout {
    pub(super) fn attach_journal(&self, journal: Box<dyn JournalSink>, checkpointed: i64) {
        let mut state = self.0.lock();
        state.journal = Some(journal);
        state.checkpointed = checkpointed;
    }

    pub(super) fn subscribe<'a>(&self, devices: impl Iterator<Item = &'a Arc<Device>>) -> Feed {
        let mut state = self.0.lock();
        let mut buffer = Buffer::after(state.checkpointed, state.has_new_changes);
        devices.for_each(|device| buffer.add_device(device));
        let (feed, shared) = Feed::new(buffer);
        state.feeds.push(shared);
        feed
    }

    pub(super) fn deliver(&self, put: impl Fn(&mut Buffer)) {
        self.0.lock().deliver(put);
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

    pub(super) fn store_records(
        &self,
        device: &Arc<Device>,
        all: Vec<Records>,
        reply: StoreReply,
    ) -> Result<(), StoreError> {
        if let Some(journal) = &self.0.lock().journal {
            return journal.store_records(device, all, reply);
        }
        all.into_iter().for_each(|records| device.publish_records(records));
        let _ = reply.send(Ok(()));
        Ok(())
    }
}
