//! Runs the commands from the broker, and keeps their results until the broker has acknowledged them.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;
use futures_util::future::{self, BoxFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use serde_json::Value as Json;
use tracing::warn;

use super::topics::{REFUSED, Topics};
use crate::hub::Hub;
use crate::model::message::Object;
use crate::model::payload::{self, Command};
use crate::model::{Answer, Moment, Permission, Validity};
use crate::net::mqtt::{Connection, Delivery, Error, Message};

/// How many results are kept for a broker that does not acknowledge them, and how many retained commands are known.
const MAX_KEPT: usize = 4096;

/// A result on its way to one topic.
#[derive(Clone)]
struct ResultMessage {
    topic: String,
    id: Json,
    target: String,
    answer: Answer,
    correlation: Option<Bytes>,
    /// To a topic that a client chose. It is sent once: a broker may hang up each time that it sees a forbidden one.
    is_response: bool,
}

#[derive(Default)]
pub struct Commands {
    /// Bounded by the devices' own queues.
    running: FuturesUnordered<BoxFuture<'static, Vec<ResultMessage>>>,
    unpublished: VecDeque<ResultMessage>,
    unacked: VecDeque<(u16, ResultMessage)>,
    /// The topics on which the broker holds a retained command.
    retained: HashSet<String>,
}

impl Commands {
    /// On a new connection, results that the last one may have lost are published again.
    pub fn reconnected(&mut self) {
        self.unacked.retain(|(_, message)| !message.is_response);
        self.unacked.drain(..).rev().for_each(|(_, message)| self.unpublished.push_front(message));
        self.retained.clear();
    }

    pub fn handle_message(&mut self, message: &Message, since: Moment, hub: &Hub, topics: &Topics) {
        let (topic, level) = message
            .topic
            .strip_prefix(REFUSED)
            .map_or((&*message.topic, Permission::Write), |topic| (topic, Permission::Read));
        let Some((device, verb, target)) = topics.command(topic) else { return };
        let Some(device) = hub.device(device) else { return };
        if self.is_leftover(message) {
            return;
        }
        let origin = message.origin("mqtt", level);
        let Command { id, expires, request } = payload::read(verb, target, &message.payload);
        let validity = Validity { expires, ..Validity::since(since) };
        let answer = match request {
            Ok(request) => device.submit_for_answer(request, origin, validity).left_future(),
            Err(error) => {
                let result = Err(device.refuse(target, &origin, error));
                future::ready(Answer { result, since }).right_future()
            }
        };
        let topic = topics.of(device.name(), "result", "").concat();
        let is_allowed = |topic: &String| level == Permission::Write && topics.is_valid_response_topic(topic);
        let response_topic = message.response_topic.clone().filter(is_allowed);
        // A copy, since the original shares the connection's whole buffer.
        let correlation = message.correlation.as_deref().map(Bytes::copy_from_slice);
        let target = target.to_owned();
        self.running.push(Box::pin(answer.map(move |answer| {
            let message = ResultMessage { topic, id, target, answer, correlation, is_response: false };
            let response = response_topic.map(|topic| ResultMessage { topic, is_response: true, ..message.clone() });
            [message].into_iter().chain(response).collect()
        })));
    }

    /// A retained command, or the empty message that deletes one, which looks like a call with no arguments.
    fn is_leftover(&mut self, message: &Message) -> bool {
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

    /// Waits until there is a result to publish. Cancel safe.
    pub async fn wait(&mut self) {
        match self.running.next().await {
            Some(messages) => self.unpublished.extend(messages),
            None => future::pending().await,
        }
    }

    pub fn publish_results(&mut self, connection: &mut Connection, now: Moment) -> Result<(), Error> {
        while let Some(Some(messages)) = self.running.next().now_or_never() {
            self.unpublished.extend(messages);
        }
        while let Some(message) = self.unpublished.pop_front() {
            let ResultMessage { topic, id, target, answer, correlation, .. } = &message;
            let mut payload = Vec::new();
            Object::new(&mut payload).result(id, target, &answer.at(now));
            let packet = connection.respond(&[topic], &payload, Delivery::ACKED, correlation.as_ref())?;
            if self.unacked.len() == MAX_KEPT {
                self.unacked.pop_front();
            }
            self.unacked.push_back((packet, message));
        }
        Ok(())
    }

    pub fn acked(&mut self, id: u16) {
        if let Some(position) = self.unacked.iter().position(|(sent, _)| *sent == id) {
            self.unacked.remove(position);
        }
    }
}
