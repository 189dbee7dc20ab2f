//! The edge node's topics, and the sequence numbers of what it publishes there.

use prost::Message as _;
use tracing::warn;

use super::Settings;
use super::payload::{Metric, Payload, milliseconds};
use crate::model::{self, Value};
use crate::net::mqtt::{Connection, Delivery, Error, Will};

pub const REBIRTH: &str = "Node Control/Rebirth";
const MAX_METRICS: usize = 1000;
/// The most bytes of a payload's timestamp and sequence number.
const MAX_ENVELOPE: usize = 14;
const PLAIN: Delivery = Delivery { acked: false, retained: false };

impl Settings {
    pub(super) fn topic(&self, kind: &str) -> String {
        format!("spBv1.0/{}/{kind}/{}", self.group, self.node)
    }

    pub(super) fn host_topic(&self) -> Option<String> {
        self.primary_host.as_ref().map(|host| format!("spBv1.0/STATE/{host}"))
    }

    /// The NDEATH of the connection with this number.
    pub(super) fn death(&self, connection: u64) -> Will {
        let payload =
            Payload { timestamp: milliseconds(model::now()), metrics: vec![birth_death_number(connection)], seq: None };
        Will { topic: self.topic("NDEATH"), payload: payload.encode_to_vec(), delivery: Delivery::ACKED }
    }
}

fn birth_death_number(connection: u64) -> Metric {
    Metric::own("bdSeq", &Value::Integer((connection % 256).cast_signed()))
}

pub struct Wire<'a> {
    pub connection: Connection,
    pub settings: &'a Settings,
    /// How many CONNECT packets came before this connection's.
    number: u64,
    seq: u8,
    has_warned: bool,
}

impl<'a> Wire<'a> {
    pub fn new(connection: Connection, settings: &'a Settings, number: u64) -> Self {
        Self { connection, settings, number, seq: 0, has_warned: false }
    }

    pub fn node_birth(&mut self) -> Result<(), Error> {
        self.seq = 0;
        let metrics = vec![birth_death_number(self.number), Metric::own(REBIRTH, &false.into())];
        self.send(&self.settings.topic("NBIRTH"), metrics).map(drop)
    }

    /// Gives whether it is sent: a message may be too large for the broker.
    pub fn of_device(&mut self, kind: &str, device: &str, metrics: Vec<Metric>) -> Result<bool, Error> {
        self.send(&format!("{}/{device}", self.settings.topic(kind)), metrics)
    }

    /// As many DDATA messages as the metrics need.
    pub fn data(&mut self, device: &str, metrics: Vec<Metric>) -> Result<(), Error> {
        let topic = format!("{}/{device}", self.settings.topic("DDATA"));
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for metric in metrics {
            let size = prost::encoding::message::encoded_len(2, &metric);
            let has_room = batch.len() < MAX_METRICS && self.connection.fits(topic.len() + MAX_ENVELOPE + bytes + size);
            if !has_room && !batch.is_empty() {
                self.send(&topic, std::mem::take(&mut batch))?;
                bytes = 0;
            }
            batch.push(metric);
            bytes += size;
        }
        if batch.is_empty() { Ok(()) } else { self.send(&topic, batch).map(drop) }
    }

    /// What is left out takes no sequence number, since a gap would make the host ask for rebirths without end.
    fn send(&mut self, topic: &str, metrics: Vec<Metric>) -> Result<bool, Error> {
        let payload =
            Payload { timestamp: milliseconds(model::now()), metrics, seq: Some(self.seq.into()) }.encode_to_vec();
        let bytes = topic.len() + payload.len();
        if !self.connection.fits(bytes) {
            if !std::mem::replace(&mut self.has_warned, true) {
                warn!("Sparkplug: {topic:?} has {bytes} bytes and is left out: raise the broker's packet size");
            }
            return Ok(false);
        }
        self.seq = self.seq.wrapping_add(1);
        self.connection.publish(&[topic], &payload, PLAIN).map(|_| true)
    }

    /// The specification wants the death published by hand, and under version 5 as the will too.
    pub async fn die(mut self) -> Result<(), Error> {
        let Will { topic, payload, delivery } = self.settings.death(self.number);
        self.connection.publish(&[&topic], &payload, delivery)?;
        self.connection.close(true).await
    }
}
