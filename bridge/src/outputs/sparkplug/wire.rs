//! The edge node's topics, and the sequence numbers of what it publishes there.

use prost::Message as _;

use super::Settings;
use super::payload::{Metric, Payload, milliseconds};
use crate::model::{self, Value};
use crate::outputs::mqtt::client::{Connection, Delivery, Error, Will};

pub const REBIRTH: &str = "Node Control/Rebirth";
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
}

impl<'a> Wire<'a> {
    pub fn new(connection: Connection, settings: &'a Settings, number: u64) -> Self {
        Self { connection, settings, number, seq: 0 }
    }

    pub fn node_birth(&mut self) -> Result<(), Error> {
        self.seq = 0;
        self.send(
            &[&self.settings.topic("NBIRTH")],
            vec![birth_death_number(self.number), Metric::own(REBIRTH, &false.into())],
        )
    }

    pub fn of_device(&mut self, kind: &str, device: &str, metrics: Vec<Metric>) -> Result<(), Error> {
        self.send(&[&self.settings.topic(kind), "/", device], metrics)
    }

    fn send(&mut self, topic: &[&str], metrics: Vec<Metric>) -> Result<(), Error> {
        let payload = Payload { timestamp: milliseconds(model::now()), metrics, seq: Some(self.seq.into()) };
        self.seq = self.seq.wrapping_add(1);
        self.connection.publish(topic, &payload.encode_to_vec(), PLAIN).map(drop)
    }

    /// A goodbye suppresses the will, so the death is published by hand.
    pub async fn die(mut self) -> Result<(), Error> {
        let Will { topic, payload, delivery } = self.settings.death(self.number);
        self.connection.publish(&[&topic], &payload, delivery)?;
        self.connection.close().await
    }
}
