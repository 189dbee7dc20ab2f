//! Clears the retained topics of removed devices.

use std::collections::VecDeque;
use std::sync::Arc;

use super::client::{Connection, Delivery, Error, Fence};
use super::topics::Topics;
use crate::hub::Departure;
use crate::outputs::Context;

const CLEARING: Delivery = Delivery { acked: false, retained: true };

pub struct Sweeper<'a> {
    context: &'a Context,
    /// Each with the number of its points that are done.
    due: VecDeque<(Arc<Departure>, usize)>,
    sent: VecDeque<(Arc<Departure>, Fence)>,
}

impl<'a> Sweeper<'a> {
    /// It begins with what no earlier connection has finished.
    pub fn new(context: &'a Context) -> Self {
        let due = context.hub.departures().into_iter().map(|departure| (departure, 0)).collect();
        Self { context, due, sent: VecDeque::new() }
    }

    pub fn add(&mut self, departure: Arc<Departure>) {
        self.due.push_back((departure, 0));
    }

    /// While it is not, no later change may go out: it could be of a new device with the same name.
    pub fn is_idle(&self) -> bool {
        self.due.is_empty()
    }

    /// Clears one point, or the status after the last.
    pub fn step(&mut self, connection: &mut Connection, topics: &Topics) -> Result<(), Error> {
        let Some((departure, done)) = self.due.pop_front() else { return Ok(()) };
        let mut clear = |verb, rest| connection.publish(&topics.of(&departure.device, verb, rest), b"", CLEARING);
        if let Some(point) = departure.points.get(done) {
            clear("value/", point)?;
            clear("meta/", point)?;
            self.due.push_front((departure, done + 1));
        } else {
            clear("status", "")?;
            self.sent.push_back((departure, connection.fence()));
        }
        Ok(())
    }

    /// Strikes off what the broker has received. Gives whether that is all.
    pub fn settle(&mut self, connection: &Connection) -> bool {
        let Context { hub, journal, .. } = self.context;
        while let Some((departure, _)) = self.sent.pop_front_if(|(_, fence)| connection.has_passed(*fence)) {
            hub.settle(&departure);
            // Held throughout, so that the journal hears of a point that a successor has just listed only after this.
            let successor = hub.device(&departure.device);
            let table = successor.as_ref().map(|device| device.table());
            let is_unused = |point: &&Arc<str>| table.as_ref().is_none_or(|table| table.find(point).is_none());
            journal
                .note_cleared(departure.device.clone(), departure.points.iter().filter(is_unused).cloned().collect());
        }
        self.sent.is_empty()
    }
}
