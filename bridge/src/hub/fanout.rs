//! Hands each update to every feed, and to the keeper that writes it down.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::feed::{Inbox, Queue};
use super::{Changes, Departure, Device, Feed, Records};

/// Unlike a feed, it is given every change. It is called under locks, and must not wait.
pub trait Keeper: Send {
    fn keep_changes(&self, changes: &Arc<Changes>);

    /// The changes since the last seal are to be known by these numbers.
    fn seal(&self, numbers: Range<i64>);

    /// Once the records are safe, it calls [`Device::announce`] and drops `kept`.
    fn keep_records(&self, device: &Arc<Device>, records: Records, kept: oneshot::Sender<()>);
}

#[derive(Default)]
pub(super) struct Fanout(Mutex<State>);

#[derive(Default)]
struct State {
    inboxes: Vec<Weak<Inbox>>,
    keeper: Option<Box<dyn Keeper>>,
    /// Where the numbers of the last seal end.
    sealed: i64,
    has_unsealed: bool,
}

impl State {
    fn deliver(&mut self, put: impl Fn(&mut Queue)) {
        self.inboxes.retain(|inbox| inbox.upgrade().map(|inbox| inbox.put(&put)).is_some());
    }
}

impl Fanout {
    pub(super) fn keep_with(&self, keeper: Box<dyn Keeper>, sealed: i64) {
        let mut state = self.0.lock();
        (state.keeper, state.sealed) = (Some(keeper), sealed);
    }

    pub(super) fn subscribe<'a>(&self, devices: impl Iterator<Item = &'a Arc<Device>>) -> Feed {
        let mut state = self.0.lock();
        let mut queue = Queue::after(state.sealed, state.has_unsealed);
        devices.for_each(|device| queue.announce(device));
        let (feed, inbox) = Feed::new(queue);
        state.inboxes.push(inbox);
        feed
    }

    pub(super) fn announce(&self, device: &Arc<Device>) {
        self.0.lock().deliver(|queue| queue.announce(device));
    }

    pub(super) fn withdraw(&self, departure: &Arc<Departure>) {
        self.0.lock().deliver(|queue| queue.withdraw(departure));
    }

    pub(super) fn publish(&self, changes: Changes) {
        let (changes, mut state) = (Arc::new(changes), self.0.lock());
        state.has_unsealed = true;
        state.keeper.iter().for_each(|keeper| keeper.keep_changes(&changes));
        state.deliver(|queue| queue.accept(&changes));
    }

    pub(super) fn seal(&self, end: i64) {
        let mut state = self.0.lock();
        let numbers = std::mem::replace(&mut state.sealed, end)..end;
        state.has_unsealed = false;
        state.keeper.iter().for_each(|keeper| keeper.seal(numbers.clone()));
        state.deliver(|queue| queue.seal(numbers.clone()));
    }

    pub(super) fn keep_records(&self, device: &Arc<Device>, records: Records, kept: oneshot::Sender<()>) {
        let state = self.0.lock();
        match &state.keeper {
            Some(keeper) => keeper.keep_records(device, records, kept),
            None => {
                drop(state);
                device.announce(records);
            }
        }
    }

    pub(super) fn publish_records(&self, device: &Arc<Device>, records: Records) {
        if !records.is_empty() {
            let records = Arc::new(records);
            self.0.lock().deliver(|queue| queue.accept_records(device, &records));
        }
    }
}
