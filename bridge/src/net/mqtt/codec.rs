//! One interface to the packets of MQTT 3.1.1 and 5. rumqttc only encodes and decodes them.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use rumqttc::mqttbytes::{self as m4, v4};
use rumqttc::v5::mqttbytes::{self as m5, v5};

use super::{Ack, ConnectOptions, Delivery, Error, Message, Will};
use crate::config::Secret;

const KEEP_ALIVE_SECONDS: u16 = 30;
const LOGIN: &str = "the login: check `username` and `password`, or `cert`, in [mqtt]";
const CLIENT_ID: &str = "the client id: set another `client_id` in [mqtt]";

/// The same in both versions.
pub const PINGREQ: &[u8] = &[0xc0, 0];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V311,
    V5,
}

/// Only an MQTT 5 broker states its limits. The defaults are for the others.
#[derive(Debug, Clone, Copy)]
pub struct BrokerLimits {
    /// How many publishes may be unacknowledged.
    pub receive_max: u16,
    pub max_packet: usize,
    pub max_delivery: Delivery,
    pub keep_alive: Duration,
}

impl Default for BrokerLimits {
    fn default() -> Self {
        let keep_alive = Duration::from_secs(KEEP_ALIVE_SECONDS.into());
        Self { receive_max: u16::MAX / 2, max_packet: 1 << 28, max_delivery: Delivery::RETAINED_ACKED, keep_alive }
    }
}

pub enum Packet {
    ConnAck(BrokerLimits),
    /// With the packet id to acknowledge, and the DUP flag.
    Publish(Message, Option<u16>, bool),
    /// With the reason, if the broker did not accept the message.
    PubAck(u16, Ack, Option<String>),
    /// With whether the subscription is granted.
    SubAck(u16, bool),
    PingResp,
    Other,
}

pub struct Publish<'a> {
    pub topic: &'a [&'a str],
    pub payload: &'a [u8],
    pub retained: bool,
    /// 0 at QoS 0.
    pub id: u16,
    pub correlation: Option<&'a Bytes>,
}

pub struct PacketCodec {
    pub version: Version,
    is_embedded: bool,
    /// Reused, so that a publish allocates nothing.
    topic: String,
    bytes: BytesMut,
}

fn protocol_error(error: impl std::fmt::Display) -> Error {
    Error::Protocol(error.to_string())
}

fn qos4(acked: bool) -> m4::QoS {
    if acked { m4::QoS::AtLeastOnce } else { m4::QoS::AtMostOnce }
}

fn qos5(acked: bool) -> m5::QoS {
    if acked { m5::QoS::AtLeastOnce } else { m5::QoS::AtMostOnce }
}

impl PacketCodec {
    pub fn new(&ConnectOptions { version, is_embedded, .. }: &ConnectOptions) -> Self {
        Self { version, is_embedded, topic: String::new(), bytes: BytesMut::new() }
    }

    /// Always a clean session: a command that waited in an old one must never arrive.
    pub fn connect(
        &self,
        options: &ConnectOptions,
        client_id: &str,
        will: Option<&Will>,
        out: &mut BytesMut,
    ) -> Result<usize, Error> {
        let login =
            options.username.as_deref().map(|user| (user, options.password.as_ref().map_or("", Secret::reveal)));
        let will = will.cloned();
        let keep_alive = KEEP_ALIVE_SECONDS;
        if self.version == Version::V5 {
            let connect = v5::Connect { keep_alive, client_id: client_id.into(), clean_start: true, properties: None };
            let will = will.map(|Will { topic, payload, delivery }| {
                v5::LastWill::new(topic, payload, qos5(delivery.acked), delivery.retained, None)
            });
            let login = login.map(|(user, password)| v5::Login::new(user, password));
            return connect.write(&will, &login, out).map_err(protocol_error);
        }
        let mut connect = v4::Connect::new(client_id);
        connect.keep_alive = keep_alive;
        connect.last_will = will.map(|Will { topic, payload, delivery }| {
            v4::LastWill::new(topic, payload, qos4(delivery.acked), delivery.retained)
        });
        connect.login = login.map(|(user, password)| v4::Login::new(user, password));
        connect.write(out).map_err(protocol_error)
    }

    pub fn publish(&mut self, publish: &Publish, out: &mut BytesMut) -> Result<usize, Error> {
        let &Publish { retained: retain, id: pkid, .. } = publish;
        self.topic.clear();
        self.topic.extend(publish.topic.iter().copied());
        self.bytes.extend_from_slice(publish.payload);
        let payload = self.bytes.split().freeze();
        if self.version == Version::V5 {
            self.bytes.extend_from_slice(self.topic.as_bytes());
            let topic = self.bytes.split().freeze();
            let properties = publish
                .correlation
                .map(|data| v5::PublishProperties { correlation_data: Some(data.clone()), ..Default::default() });
            let packet = v5::Publish { dup: false, qos: qos5(pkid != 0), retain, topic, pkid, payload, properties };
            return packet.write(out).map_err(protocol_error);
        }
        let topic = std::mem::take(&mut self.topic);
        let packet = v4::Publish { dup: false, qos: qos4(pkid != 0), retain, topic, pkid, payload };
        let written = packet.write(out).map_err(protocol_error);
        self.topic = packet.topic;
        written
    }

    pub fn subscribe(&self, pkid: u16, filter: String, acked: bool, out: &mut BytesMut) -> Result<usize, Error> {
        if self.version == Version::V5 {
            // Without this, a command that is published with `retain` would reach us without the flag.
            let filters = vec![v5::Filter { preserve_retain: true, ..v5::Filter::new(filter, qos5(acked)) }];
            return v5::Subscribe { pkid, filters, properties: None }.write(out).map_err(protocol_error);
        }
        let filters = vec![v4::SubscribeFilter::new(filter, qos4(acked))];
        v4::Subscribe { pkid, filters }.write(out).map_err(protocol_error)
    }

    /// Only MQTT 5 has "Disconnect with Will Message".
    pub fn disconnect(&self, wants_will: bool) -> &'static [u8] {
        if wants_will && self.version == Version::V5 { &[0xe0, 1, 0x04] } else { &[0xe0, 0] }
    }

    /// A PUBACK. MQTT 5 accepts the short form of 3.1.1.
    pub fn ack(id: u16, out: &mut BytesMut) -> Result<usize, Error> {
        v4::PubAck::new(id).write(out).map_err(protocol_error)
    }

    /// `frame` is one packet; a PUBLISH may be truncated. Its fixed header has `header` bytes.
    pub fn read(&self, mut frame: BytesMut, header: usize) -> Result<Packet, Error> {
        let first = frame.first().copied().unwrap_or_default();
        let body = frame.len().saturating_sub(header);
        match (self.version, first >> 4) {
            (Version::V311, 3) => {
                let publish = v4::Publish::read(m4::FixedHeader::new(first, header - 1, body), frame.freeze());
                // A retained message that cannot be read would end every connection.
                let Ok(v4::Publish { topic, payload, retain: retained, pkid, dup, .. }) = publish else {
                    return Ok(Packet::Other);
                };
                let message = Message { topic, payload, retained, ..Message::default() };
                Ok(Packet::Publish(message, (pkid != 0).then_some(pkid), dup))
            }
            (Version::V5, 3) => {
                let publish = v5::Publish::read(v5::FixedHeader::new(first, header - 1, body), frame.freeze());
                // The properties of a truncated PUBLISH may reach past its end.
                let Ok(v5::Publish { topic, payload, retain: retained, pkid, dup, properties, .. }) = publish else {
                    return Ok(Packet::Other);
                };
                let v5::PublishProperties { response_topic, correlation_data: correlation, user_properties, .. } =
                    properties.unwrap_or_default();
                let topic = String::from_utf8_lossy(&topic).into();
                let user_properties = if self.is_embedded { user_properties } else { Vec::new() };
                let message = Message { topic, payload, retained, response_topic, correlation, user_properties };
                Ok(Packet::Publish(message, (pkid != 0).then_some(pkid), dup))
            }
            (Version::V5, 4) => puback(frame.get(header..).unwrap_or_default()),
            (Version::V5, 14) => {
                use v5::DisconnectReasonCode as Code;
                Err(Error::Disconnected(match frame.get(header).and_then(|&code| Code::try_from(code).ok()) {
                    Some(Code::SessionTakenOver) => "another client has the same `client_id`".into(),
                    Some(Code::MessageRateTooHigh) => "too many messages a second: set `max_rate` in [mqtt]".into(),
                    reason => format!("{:?}", reason.unwrap_or(Code::NormalDisconnection)),
                }))
            }
            (Version::V311, _) => from_v4(v4::Packet::read(&mut frame, usize::MAX).map_err(protocol_error)?),
            (Version::V5, _) => from_v5(v5::Packet::read(&mut frame, None).map_err(protocol_error)?),
        }
    }
}

/// An MQTT 5 PUBACK. rumqttc fails at a reason that the standard does not list for it, such as Mosquitto's 0x95.
fn puback(body: &[u8]) -> Result<Packet, Error> {
    let (&id, rest) = body.split_first_chunk().ok_or_else(|| protocol_error("a PUBACK has no packet id"))?;
    let (ack, reason) = match rest.first().copied().unwrap_or(0) {
        ..0x80 => (Ack::Accepted, None),
        0x87 => (Ack::Refused, Some("NotAuthorized".into())),
        0x90 => (Ack::LeftOut, Some("TopicNameInvalid".into())),
        0x95 => (Ack::LeftOut, Some("PacketTooLarge".into())),
        0x97 => (Ack::Refused, Some("QuotaExceeded".into())),
        0x99 => (Ack::LeftOut, Some("PayloadFormatInvalid".into())),
        code => (Ack::Refused, Some(format!("reason {code:#04x}"))),
    };
    Ok(Packet::PubAck(u16::from_be_bytes(id), ack, reason))
}

fn from_v4(packet: v4::Packet) -> Result<Packet, Error> {
    use v4::ConnectReturnCode as Code;
    let refused = |what: &str| Err(Error::Refused(what.into()));
    match packet {
        v4::Packet::ConnAck(ack) => match ack.code {
            Code::Success => Ok(Packet::ConnAck(BrokerLimits::default())),
            Code::RefusedProtocolVersion => refused("MQTT 3.1.1: set `version = \"5\"`"),
            Code::BadClientId => refused(CLIENT_ID),
            Code::ServiceUnavailable => refused("to serve for now"),
            Code::BadUserNamePassword | Code::NotAuthorized => refused(LOGIN),
        },
        v4::Packet::PubAck(ack) => Ok(Packet::PubAck(ack.pkid, Ack::Accepted, None)),
        v4::Packet::SubAck(ack) => {
            Ok(Packet::SubAck(ack.pkid, !ack.return_codes.contains(&v4::SubscribeReasonCode::Failure)))
        }
        v4::Packet::PingResp => Ok(Packet::PingResp),
        _ => Ok(Packet::Other),
    }
}

fn from_v5(packet: v5::Packet) -> Result<Packet, Error> {
    use v5::ConnectReturnCode as Code;
    let refused = |what: &str| Err(Error::Refused(what.into()));
    match packet {
        v5::Packet::ConnAck(ack) => match ack.code {
            Code::Success => Ok(Packet::ConnAck(ack.properties.map(limits).unwrap_or_default())),
            Code::RefusedProtocolVersion | Code::UnsupportedProtocolVersion => {
                refused("MQTT 5: set `version = \"3.1.1\"`")
            }
            Code::BadClientId | Code::ClientIdentifierNotValid => refused(CLIENT_ID),
            Code::BadUserNamePassword | Code::NotAuthorized | Code::Banned => refused(LOGIN),
            Code::RetainNotSupported => Err(Error::UnsupportedWill(Delivery::ACKED)),
            Code::QoSNotSupported => Err(Error::UnsupportedWill(Delivery { acked: false, retained: true })),
            other => refused(&format!("the connection: {other:?}")),
        },
        v5::Packet::SubAck(ack) => {
            let is_granted = ack.return_codes.iter().all(|code| matches!(code, v5::SubscribeReasonCode::Success(_)));
            Ok(Packet::SubAck(ack.pkid, is_granted))
        }
        v5::Packet::PingResp(_) => Ok(Packet::PingResp),
        _ => Ok(Packet::Other),
    }
}

fn limits(connack: v5::ConnAckProperties) -> BrokerLimits {
    let default = BrokerLimits::default();
    let keep_alive = connack.server_keep_alive.filter(|&seconds| seconds > 0);
    BrokerLimits {
        receive_max: connack.receive_max.map_or(default.receive_max, |max| max.clamp(1, default.receive_max)),
        max_packet: connack.max_packet_size.map_or(default.max_packet, |max| max as usize),
        max_delivery: Delivery { acked: connack.max_qos != Some(0), retained: connack.retain_available != Some(0) },
        keep_alive: keep_alive.map_or(default.keep_alive, |seconds| Duration::from_secs(seconds.into())),
    }
}
