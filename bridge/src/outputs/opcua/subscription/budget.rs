//! How many items and queued bytes each session and the whole server have.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use opcua::types::StatusCode;

use crate::outputs::opcua::limits;

/// An item with a long NodeId, value or filter counts once more for each so many bytes of it.
const BYTES_OF_ITEM: usize = 256;

pub fn weight(bytes: usize) -> usize {
    1 + bytes / BYTES_OF_ITEM
}

#[derive(Default)]
pub struct Usage {
    items: AtomicUsize,
    bytes: AtomicUsize,
}

impl Usage {
    pub fn items(&self) -> usize {
        self.items.load(Relaxed)
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }
}

/// What is queued, as the quarters of a budget up to which it may grow. So old messages give way to new values, and
/// values to events.
#[derive(Clone, Copy)]
pub enum Share {
    Retransmission = 2,
    Values = 3,
    Events = 4,
}

/// One subscription's part of the usage. Dropping it gives that back.
pub struct Account {
    session: Arc<Usage>,
    server: Arc<Usage>,
    items: usize,
    bytes: usize,
}

impl Account {
    pub fn new(session: Arc<Usage>, server: Arc<Usage>) -> Self {
        Self { session, server, items: 0, bytes: 0 }
    }

    pub fn add_items(&mut self, count: usize) -> Result<(), StatusCode> {
        if self.session.items() + count > limits::ITEMS_OF_SESSION || self.server.items() + count > limits::ITEMS {
            return Err(StatusCode::BadTooManyMonitoredItems);
        }
        self.items += count;
        self.both(|usage| usage.items.fetch_add(count, Relaxed));
        Ok(())
    }

    pub fn remove_items(&mut self, count: usize) {
        self.items -= count;
        self.both(|usage| usage.items.fetch_sub(count, Relaxed));
    }

    pub fn has_room(&self, share: Share) -> bool {
        let is_below = |usage: &Usage, budget: usize| usage.bytes() < budget / 4 * share as usize;
        is_below(&self.session, limits::RESERVED_BYTES_OF_SESSION)
            || (is_below(&self.session, limits::QUEUED_BYTES_OF_SESSION)
                && is_below(&self.server, limits::QUEUED_BYTES))
    }

    pub fn add_bytes(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.both(|usage| usage.bytes.fetch_add(bytes, Relaxed));
    }

    pub fn remove_bytes(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.both(|usage| usage.bytes.fetch_sub(bytes, Relaxed));
    }

    /// Charges all to another session.
    pub fn transfer(&mut self, to: &Arc<Usage>) -> Result<(), StatusCode> {
        if to.items() + self.items > limits::ITEMS_OF_SESSION {
            return Err(StatusCode::BadTooManyMonitoredItems);
        }
        let from = std::mem::replace(&mut self.session, to.clone());
        for (from, to, amount) in [(&from.items, &to.items, self.items), (&from.bytes, &to.bytes, self.bytes)] {
            from.fetch_sub(amount, Relaxed);
            to.fetch_add(amount, Relaxed);
        }
        Ok(())
    }

    fn both(&self, change: impl Fn(&Usage) -> usize) {
        change(&self.session);
        change(&self.server);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.remove_items(self.items);
        self.remove_bytes(self.bytes);
    }
}
