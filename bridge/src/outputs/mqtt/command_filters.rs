//! The subscriptions to commands: one for each verb, since a cloud broker allows few.
//!
//! Where the broker refuses that wildcard, each device gets its own. Never both, or a command would come twice.
//! All are at QoS 0, so that the broker repeats none.

use tracing::warn;

use super::topics::Topics;
use crate::hub::Hub;
use crate::net::mqtt::{Connection, Error};

const VERBS: [&str; 2] = ["set/", "call/"];

pub struct CommandFilters<'a> {
    topics: &'a Topics,
    /// The verbs whose wildcard was refused.
    by_device: Vec<&'static str>,
    has_warned: bool,
}

impl<'a> CommandFilters<'a> {
    pub fn new(topics: &'a Topics) -> Self {
        Self { topics, by_device: Vec::new(), has_warned: false }
    }

    fn filter(&self, device: &str, verb: &str) -> String {
        self.topics.of(device, verb, "#").concat()
    }

    pub fn subscribe(&self, connection: &mut Connection) -> Result<(), Error> {
        let mut verbs = VERBS.into_iter().filter(|verb| !self.by_device.contains(verb));
        verbs.try_for_each(|verb| connection.subscribe(self.filter("+", verb), false))
    }

    pub fn add_device(&self, device: &str, connection: &mut Connection) -> Result<(), Error> {
        self.by_device.iter().try_for_each(|verb| connection.subscribe(self.filter(device, verb), false))
    }

    pub fn handle_refusal(&mut self, filter: &str, hub: &Hub, connection: &mut Connection) -> Result<(), Error> {
        let Some(verb) = VERBS.into_iter().find(|verb| self.filter("+", verb) == filter) else {
            if !std::mem::replace(&mut self.has_warned, true) {
                warn!(
                    "MQTT: the broker will not pass on {filter:?}: let this user subscribe to it, and to the set/# and call/# topics"
                );
            }
            return Ok(());
        };
        if !self.by_device.contains(&verb) {
            self.by_device.push(verb);
        }
        hub.devices().iter().try_for_each(|device| connection.subscribe(self.filter(device.name(), verb), false))
    }
}
