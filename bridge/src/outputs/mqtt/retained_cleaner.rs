//! Clears the retained topics of removed devices.

use std::collections::VecDeque;
use std::sync::Arc;

use super::topics::Topics;
use crate::hub::Tombstone;
use crate::net::mqtt::{Connection, Delivery, Error, Fence};
use crate::outputs::Context;

const CLEARING: Delivery = Delivery { acked: false, retained: true };

pub struct RetainedCleaner<'a> {
    context: &'a Context,
    /// Each with the number of its points that are cleared.
    due: VecDeque<(Arc<Tombstone>, usize)>,
    sent: VecDeque<(Arc<Tombstone>, Fence)>,
}

impl<'a> RetainedCleaner<'a> {
    /// Starts with the tombstones that no earlier connection has finished.
    pub fn new(context: &'a Context) -> Self {
        let due = context.hub.tombstones().into_iter().map(|tombstone| (tombstone, 0)).collect();
        Self { context, due, sent: VecDeque::new() }
    }

    pub fn add(&mut self, tombstone: Arc<Tombstone>) {
        self.due.push_back((tombstone, 0));
    }

    /// Until it is idle, no change may be published: it could be of a new device with the same name.
    pub fn is_idle(&self) -> bool {
        self.due.is_empty()
    }

    /// Clears one point, or the status after the last.
    pub fn step(&mut self, connection: &mut Connection, topics: &Topics) -> Result<(), Error> {
        let Some((tombstone, done)) = self.due.pop_front() else { return Ok(()) };
        let mut clear = |verb, rest| connection.publish(&topics.of(&tombstone.device, verb, rest), b"", CLEARING);
        if let Some(point) = tombstone.points.get(done) {
            clear("value/", point)?;
            clear("meta/", point)?;
            self.due.push_front((tombstone, done + 1));
        } else {
            clear("status", "")?;
            self.sent.push_back((tombstone, connection.fence()));
        }
        Ok(())
    }

    /// Drops the tombstones whose clearing the broker has received. Gives whether no sent one is left.
    pub fn drop_cleared(&mut self, connection: &Connection) -> bool {
        let Context { hub, journal, .. } = self.context;
        while let Some((tombstone, _)) = self.sent.pop_front_if(|(_, fence)| connection.has_passed(*fence)) {
            hub.drop_tombstone(&tombstone);
            // The table stays locked, so that a point which a new device of this name adds reaches the journal after this.
            let successor = hub.device(&tombstone.device);
            let table = successor.as_ref().map(|device| device.table());
            let is_unused = |point: &&Arc<str>| table.as_ref().is_none_or(|table| table.find(point).is_none());
            journal
                .note_cleared(tombstone.device.clone(), tombstone.points.iter().filter(is_unused).cloned().collect());
        }
        self.sent.is_empty()
    }
}
