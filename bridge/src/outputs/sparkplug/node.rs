//! The edge node's topics, and its state on one connection: `bdSeq`, `seq` and the primary host.

use jiff::Timestamp;
use prost::Message as _;
use tracing::warn;

use super::Settings;
use super::host::PrimaryHost;
use super::payload::{Metric, Payload, milliseconds};
use crate::model::Value;
use crate::net::mqtt::{Connection, Delivery, Error, Transport, Will};

pub const REBIRTH: &str = "Node Control/Rebirth";
const MAX_METRICS: usize = 1000;
/// The most bytes of a payload's timestamp and sequence number.
const MAX_ENVELOPE: usize = 14;
const PLAIN: Delivery = Delivery { acked: false, retained: false };

impl Settings {
    pub(super) fn topic(&self, kind: &str) -> String {
        format!("spBv1.0/{}/{kind}/{}", self.group, self.node)
    }

    pub(super) fn device_topic(&self, kind: &str, device: &str) -> String {
        format!("{}/{device}", self.topic(kind))
    }

    pub(super) fn host_topic(&self) -> Option<String> {
        self.primary_host.as_ref().map(|host| format!("spBv1.0/STATE/{host}"))
    }

    /// The NDEATH of the connection with this number.
    pub(super) fn death(&self, connection: u64, time: Timestamp) -> Will {
        let metrics = vec![bd_seq_metric(connection, time)];
        let payload = Payload { timestamp: milliseconds(time), metrics, seq: None };
        Will { topic: self.topic("NDEATH"), payload: payload.encode_to_vec(), delivery: Delivery::ACKED }
    }
}

fn bd_seq_metric(connection: u64, time: Timestamp) -> Metric {
    Metric::own("bdSeq", &Value::Integer((connection % 256).cast_signed()), time)
}

pub struct EdgeNode<'a> {
    pub connection: Connection,
    pub settings: &'a Settings,
    pub host: PrimaryHost,
    /// How many CONNECT packets came before this connection's.
    number: u64,
    seq: u8,
    has_warned: bool,
}

impl<'a> EdgeNode<'a> {
    /// Subscribes to commands and to the primary host's state.
    pub fn new(mut connection: Connection, settings: &'a Settings, number: u64) -> Result<Self, Error> {
        let commands = [settings.topic("NCMD"), settings.device_topic("DCMD", "+")];
        commands.into_iter().chain(settings.host_topic()).try_for_each(|filter| connection.subscribe(filter, true))?;
        Ok(Self { connection, settings, host: PrimaryHost::default(), number, seq: 0, has_warned: false })
    }

    /// Whether there is a primary host, and it is not online.
    pub fn is_host_offline(&self) -> bool {
        self.settings.primary_host.is_some() && !self.host.is_online
    }

    pub fn birth(&mut self, time: Timestamp) -> Result<(), Error> {
        self.seq = 0;
        let metrics = vec![bd_seq_metric(self.number, time), Metric::own(REBIRTH, &false.into(), time)];
        self.send(&self.settings.topic("NBIRTH"), metrics, time).map(drop)
    }

    pub fn device_death(&mut self, device: &str, time: Timestamp) -> Result<(), Error> {
        self.send(&self.settings.device_topic("DDEATH", device), Vec::new(), time).map(drop)
    }

    /// As many DDATA messages as the metrics need. Gives the number of metrics that are too large for the broker.
    pub fn data(&mut self, device: &str, metrics: Vec<Metric>, time: Timestamp) -> Result<usize, Error> {
        let topic = self.settings.device_topic("DDATA", device);
        let mut batch = Vec::new();
        let mut bytes = 0;
        let mut too_large = 0;
        for metric in metrics {
            let size = prost::encoding::message::encoded_len(2, &metric);
            let has_room =
                batch.len() < MAX_METRICS && self.connection.fits(&topic, topic.len() + MAX_ENVELOPE + bytes + size);
            if !has_room && !batch.is_empty() {
                too_large += usize::from(!self.send(&topic, std::mem::take(&mut batch), time)?);
                bytes = 0;
            }
            batch.push(metric);
            bytes += size;
        }
        Ok(too_large + usize::from(!batch.is_empty() && !self.send(&topic, batch, time)?))
    }

    /// Gives false for a message that is too large for the broker. It takes no `seq`: a gap would cause endless rebirths.
    pub fn send(&mut self, topic: &str, metrics: Vec<Metric>, time: Timestamp) -> Result<bool, Error> {
        let payload = Payload { timestamp: milliseconds(time), metrics, seq: Some(self.seq.into()) }.encode_to_vec();
        let bytes = topic.len() + payload.len();
        if !self.connection.fits(topic, bytes) {
            if !std::mem::replace(&mut self.has_warned, true) {
                warn!("Sparkplug: {topic:?} has {bytes} bytes and is left out: raise the broker's packet size");
            }
            return Ok(false);
        }
        self.seq = self.seq.wrapping_add(1);
        self.connection.publish(&[topic], &payload, PLAIN).map(|_| true)
    }

    /// The specification requires an explicit NDEATH before DISCONNECT, and under MQTT 5 the will too.
    pub async fn close(mut self, transport: Transport, time: Timestamp) -> Result<(), Error> {
        let Will { topic, payload, delivery } = self.settings.death(self.number, time);
        self.connection.publish(&[&topic], &payload, delivery)?;
        transport.close(self.connection, true).await
    }
}
