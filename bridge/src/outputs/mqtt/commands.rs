//! Commands from the broker, until it has acknowledged their results.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;
use futures_util::future::{self, BoxFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tracing::warn;

use crate::net::mqtt::{Connection, Delivery, Error, Message};

use super::topics::{REFUSED, Topics};
use crate::hub::Hub;
use crate::model::Permission;
use crate::model::message::Object;
use crate::model::payload::{self, Command};

/// How many results are kept for a broker that does not acknowledge them, and how many retained commands are known.
const MAX_KEPT: usize = 4096;

/// A result on its way to one topic.
struct Outcome {
    topic: String,
    payload: Vec<u8>,
    correlation: Option<Bytes>,
    /// To a topic that a client chose. It is sent once: a broker may hang up each time that it sees a forbidden one.
    is_response: bool,
}

#[derive(Default)]
pub struct Commands {
    /// Bounded by the devices' own queues.
    running: FuturesUnordered<BoxFuture<'static, Vec<Outcome>>>,
    unpublished: VecDeque<Outcome>,
    unacked: VecDeque<(u16, Outcome)>,
    /// The topics on which the broker holds a retained command.
    retained: HashSet<String>,
}

impl Commands {
    /// On a new connection, results that the last one may have lost are published again.
    pub fn start_over(&mut self) {
        self.unacked.retain(|(_, outcome)| !outcome.is_response);
        self.unacked.drain(..).rev().for_each(|(_, outcome)| self.unpublished.push_front(outcome));
        self.retained.clear();
    }

    pub fn take(&mut self, message: &Message, hub: &Hub, topics: &Topics) {
        let (topic, level) = message
            .topic
            .strip_prefix(REFUSED)
            .map_or((&*message.topic, Permission::Write), |topic| (topic, Permission::Read));
        let Some((device, verb, target)) = topics.command(topic) else { return };
        let Some(device) = hub.device(device) else { return };
        if self.is_left_over(message) {
            return;
        }
        let origin = message.origin("mqtt", level);
        let Command { id, request } = payload::read(verb, target, &message.payload);
        let verdict = match request {
            Ok(request) => device.submit(request, origin).left_future(),
            Err(refusal) => future::ready(Err(device.refuse(target, &origin, refusal))).right_future(),
        };
        let mut to = vec![(topics.of(device.name(), "result", "").concat(), false)];
        to.extend(
            message
                .response_topic
                .clone()
                .filter(|topic| level == Permission::Write && topics.is_fit_for_response(topic))
                .zip(Some(true)),
        );
        // A copy, since the original shares the connection's whole buffer.
        let (target, correlation) = (target.to_owned(), message.correlation.as_deref().map(Bytes::copy_from_slice));
        self.running.push(Box::pin(verdict.map(move |verdict| {
            let mut payload = Vec::new();
            Object::new(&mut payload).result(&id, &target, &verdict);
            to.into_iter()
                .map(|(topic, is_response)| Outcome {
                    topic,
                    payload: payload.clone(),
                    correlation: correlation.clone(),
                    is_response,
                })
                .collect()
        })));
    }

    /// A retained command, or the empty message that deletes one, which would pass for a call with no arguments.
    fn is_left_over(&mut self, message: &Message) -> bool {
        if message.payload.is_empty() {
            // Only version 5 shows the flag of a deletion.
            return self.retained.remove(&message.topic) || message.retained;
        }
        if !message.retained {
            return false;
        }
        if self.retained.len() < MAX_KEPT && self.retained.insert(message.topic.clone()) {
            warn!(topic = ?message.topic, "MQTT: a retained command is ignored: publish commands without `retain`");
        }
        true
    }

    /// Waits until there is a result to publish. Nothing is lost if the wait is cancelled.
    pub async fn verdict(&mut self) {
        match self.running.next().await {
            Some(outcomes) => self.unpublished.extend(outcomes),
            None => future::pending().await,
        }
    }

    pub fn publish_results(&mut self, connection: &mut Connection) -> Result<(), Error> {
        while let Some(Some(outcomes)) = self.running.next().now_or_never() {
            self.unpublished.extend(outcomes);
        }
        while let Some(outcome) = self.unpublished.pop_front() {
            let id = connection.respond(
                &[&outcome.topic],
                &outcome.payload,
                Delivery::ACKED,
                outcome.correlation.as_ref(),
            )?;
            if self.unacked.len() == MAX_KEPT {
                self.unacked.pop_front();
            }
            self.unacked.push_back((id, outcome));
        }
        Ok(())
    }

    pub fn acked(&mut self, id: u16) {
        if let Some(position) = self.unacked.iter().position(|(sent, _)| *sent == id) {
            self.unacked.remove(position);
        }
    }
}
