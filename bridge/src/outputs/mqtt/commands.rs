//! Runs the commands from the broker, and keeps their results until the broker has acknowledged them.
//!
//! Results wait here, and not in the connection's buffer, where a flood of them would hold up values, events and pings.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{self, BoxFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use serde_json::Value as Json;
use tokio::task::unconstrained;
use tokio::time::Instant;
use tracing::warn;

use super::replay::ACK_TIMEOUT;
use super::topics::{REFUSED, Topics};
use crate::hub::Hub;
use crate::model::message::Object;
use crate::model::payload::{self, Command};
use crate::model::{Answer, Moment, Permission, Validity};
use crate::net::mqtt::{Connection, Delivery, Error, Message};
use crate::outputs::turns::Turns;

/// How many retained commands are known.
const MAX_RETAINED: usize = 4096;
/// Up to the first number of results in flight, another does not wait for room in the send window.
const URGENT_IN_FLIGHT: usize = 8;
const MAX_IN_FLIGHT: usize = 256;
/// Once the waiting results take this much memory, a device with over `MIN_WAITING` refusals among them takes no
/// commands. That is about 130,000 results.
const MAX_WAITING_BYTES: usize = 64 << 20;
const MIN_WAITING: usize = 16;
/// The memory that a result takes, besides what it repeats from its command.
const RESULT_BYTES: usize = 450;

/// Results are published in turns by this, so that a flood of refusals delays no other result.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Source {
    /// The device's commands that were refused at once.
    Refused(Arc<str>),
    Queued(Arc<str>),
    /// Results that were lost with a connection.
    Repeated,
}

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
    /// About how much memory it takes.
    bytes: usize,
}

#[derive(Default)]
pub struct Commands {
    /// Bounded by the devices' own queues.
    running: FuturesUnordered<BoxFuture<'static, (Source, Vec<ResultMessage>)>>,
    waiting: Turns<Source, ResultMessage>,
    waiting_bytes: usize,
    unacked: VecDeque<(u16, Instant, ResultMessage)>,
    /// The topics on which the broker holds a retained command.
    retained: HashSet<String>,
}

impl Commands {
    /// On a new connection, results that the last one may have lost are published again.
    pub fn reconnected(&mut self) {
        let lost = self.unacked.drain(..).map(|(.., message)| message).filter(|message| !message.is_response).collect();
        self.enqueue(&Source::Repeated, lost);
        self.retained.clear();
    }

    pub fn handle_message(&mut self, message: &Message, since: Moment, hub: &Hub, topics: &Topics) {
        let (topic, level) = message
            .topic
            .strip_prefix(REFUSED)
            .map_or((&*message.topic, Permission::Write), |topic| (topic, Permission::Read));
        let Some((device, verb, target)) = topics.command(topic) else { return };
        // Also for an unknown device, which a reload may add.
        if self.is_leftover(message) {
            return;
        }
        let Some(device) = hub.device(device) else { return };
        let origin = message.origin("mqtt", level);
        let refused = Source::Refused(device.name().clone());
        if self.waiting_bytes > MAX_WAITING_BYTES && self.waiting.len_of(&refused) > MIN_WAITING {
            return device.refuse_unanswered(target, &origin);
        }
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
        let repeated = [response_topic.as_deref().map(str::len), correlation.as_deref().map(<[u8]>::len)];
        let bytes =
            RESULT_BYTES + message.topic.len() + message.payload.len() + repeated.iter().flatten().sum::<usize>();
        let mut results = Box::pin(answer.map(move |answer| {
            let message = ResultMessage { topic, id, target, answer, correlation, is_response: false, bytes };
            let response = response_topic.map(|topic| ResultMessage { topic, is_response: true, ..message.clone() });
            [message].into_iter().chain(response).collect()
        }));
        let queued = Source::Queued(device.name().clone());
        match unconstrained(&mut results).now_or_never() {
            Some(messages) => self.enqueue(&refused, messages),
            None => self.running.push(results.map(|messages| (queued, messages)).boxed()),
        }
    }

    fn enqueue(&mut self, source: &Source, messages: Vec<ResultMessage>) {
        for message in messages {
            self.waiting_bytes += message.bytes;
            self.waiting.push(source, message);
        }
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
        if self.retained.len() < MAX_RETAINED && self.retained.insert(message.topic.clone()) {
            warn!(topic = ?message.topic, "MQTT: a retained command is ignored: publish commands without `retain`");
        }
        true
    }

    /// Waits until there is a result to publish. Cancel safe.
    pub async fn wait(&mut self) {
        match self.running.next().await {
            Some((source, messages)) => self.enqueue(&source, messages),
            None => future::pending().await,
        }
    }

    /// Whether no result waits for its turn.
    pub fn is_published(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn publish_results(&mut self, connection: &mut Connection, now: Moment) -> Result<(), Error> {
        if self.unacked.front().is_some_and(|(_, since, _)| now.instant - *since > ACK_TIMEOUT) {
            return Err(Error::Timeout(ACK_TIMEOUT));
        }
        while let Some(Some((source, messages))) = self.running.next().now_or_never() {
            self.enqueue(&source, messages);
        }
        // Half of the broker's quota is left to values and events.
        while self.unacked.len() < (connection.receive_max() / 2).clamp(1, MAX_IN_FLIGHT)
            && (self.unacked.len() < URGENT_IN_FLIGHT || connection.has_spare_room())
            && connection.has_rate_for_result()
            && let Some(message) = self.waiting.pop()
        {
            self.waiting_bytes -= message.bytes;
            let ResultMessage { topic, id, target, answer, correlation, .. } = &message;
            let mut payload = Vec::new();
            Object::new(&mut payload).result(id, target, &answer.at(now));
            let packet = connection.respond(&[topic], &payload, Delivery::ACKED, correlation.as_ref())?;
            self.unacked.push_back((packet, now.instant, message));
        }
        Ok(())
    }

    /// Gives whether the packet was a result.
    pub fn acked(&mut self, id: u16) -> bool {
        let position = self.unacked.iter().position(|(sent, ..)| *sent == id);
        position.and_then(|position| self.unacked.remove(position)).is_some()
    }
}
