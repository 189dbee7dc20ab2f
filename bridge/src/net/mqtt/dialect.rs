//! The packets of MQTT 3.1.1 and 5, behind one face.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use rumqttc::mqttbytes::{self as m4, v4};
use rumqttc::v5::mqttbytes::{self as m5, v5};

use super::{ConnectOptions, Delivery, Error, Message, Will};
use crate::config::Secret;

const KEEP_ALIVE_SECONDS: u16 = 30;
const LOGIN: &str = "the login: check `username` and `password`, or `cert`, in [mqtt]";
const CLIENT_ID: &str = "the client id: set another `client_id` in [mqtt]";

/// The same in both versions.
pub const PING: &[u8] = &[0xc0, 0];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V311,
    V5,
}

/// What the broker can take. Only version 5 can say.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// How many publishes may be unacknowledged.
    pub receive_max: u16,
    pub max_packet: usize,
    pub most: Delivery,
    pub keep_alive: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        let keep_alive = Duration::from_secs(KEEP_ALIVE_SECONDS.into());
        Self { receive_max: u16::MAX / 2, max_packet: 1 << 28, most: Delivery::RETAINED_ACKED, keep_alive }
    }
}

pub enum Heard {
    Welcome(Limits),
    /// With the id to acknowledge, and whether it may be a repeat.
    Message(Message, Option<u16>, bool),
    /// With the reason, if the broker did not take the message.
    Acked(u16, Option<String>),
    SubscriptionRefused,
    Pong,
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

pub struct Dialect {
    version: Version,
    is_embedded: bool,
    /// Reused, so that a publish allocates nothing.
    topic: String,
    bytes: BytesMut,
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::Protocol(error.to_string())
}

fn qos4(acked: bool) -> m4::QoS {
    if acked { m4::QoS::AtLeastOnce } else { m4::QoS::AtMostOnce }
}

fn qos5(acked: bool) -> m5::QoS {
    if acked { m5::QoS::AtLeastOnce } else { m5::QoS::AtMostOnce }
}

impl Dialect {
    pub fn new(&ConnectOptions { version, is_embedded, .. }: &ConnectOptions) -> Self {
        Self { version, is_embedded, topic: String::new(), bytes: BytesMut::new() }
    }

    /// Always a clean session: a command that waited in an old one must never arrive.
    pub fn connect(
        &self,
        access: &ConnectOptions,
        client_id: &str,
        will: &Will,
        out: &mut BytesMut,
    ) -> Result<usize, Error> {
        let login = access.username.as_deref().map(|user| (user, access.password.as_ref().map_or("", Secret::reveal)));
        let (topic, payload, Delivery { acked, retained }) = (will.topic.as_str(), will.payload.clone(), will.delivery);
        if self.version == Version::V5 {
            let connect = v5::Connect {
                keep_alive: KEEP_ALIVE_SECONDS,
                client_id: client_id.into(),
                clean_start: true,
                properties: None,
            };
            let will = v5::LastWill::new(topic, payload, qos5(acked), retained, None);
            return connect
                .write(&Some(will), &login.map(|(user, password)| v5::Login::new(user, password)), out)
                .map_err(unreadable);
        }
        let mut connect = v4::Connect::new(client_id);
        connect.keep_alive = KEEP_ALIVE_SECONDS;
        connect.last_will = Some(v4::LastWill::new(topic, payload, qos4(acked), retained));
        connect.login = login.map(|(user, password)| v4::Login::new(user, password));
        connect.write(out).map_err(unreadable)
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
            return v5::Publish { dup: false, qos: qos5(pkid != 0), retain, topic, pkid, payload, properties }
                .write(out)
                .map_err(unreadable);
        }
        let packet = v4::Publish {
            dup: false,
            qos: qos4(pkid != 0),
            retain,
            topic: std::mem::take(&mut self.topic),
            pkid,
            payload,
        };
        let written = packet.write(out).map_err(unreadable);
        self.topic = packet.topic;
        written
    }

    pub fn subscribe(&self, pkid: u16, filter: String, acked: bool, out: &mut BytesMut) -> Result<usize, Error> {
        if self.version == Version::V5 {
            // Without this, a command that is published with `retain` would reach us without the flag.
            let filters = vec![v5::Filter { preserve_retain: true, ..v5::Filter::new(filter, qos5(acked)) }];
            return v5::Subscribe { pkid, filters, properties: None }.write(out).map_err(unreadable);
        }
        v4::Subscribe { pkid, filters: vec![v4::SubscribeFilter::new(filter, qos4(acked))] }
            .write(out)
            .map_err(unreadable)
    }

    /// Only version 5 can ask for the will to be published all the same.
    pub fn goodbye(&self, wants_will: bool) -> &'static [u8] {
        if wants_will && self.version == Version::V5 { &[0xe0, 1, 0x04] } else { &[0xe0, 0] }
    }

    /// Version 5 takes the short form too.
    pub fn ack(id: u16, out: &mut BytesMut) -> Result<usize, Error> {
        v4::PubAck::new(id).write(out).map_err(unreadable)
    }

    /// `frame` is one packet, of which a publish may lack its end. Its fixed header has `header` bytes.
    pub fn read(&self, mut frame: BytesMut, header: usize) -> Result<Heard, Error> {
        let (first, body) = (frame.first().copied().unwrap_or_default(), frame.len().saturating_sub(header));
        match (self.version, first >> 4) {
            (Version::V311, 3) => {
                let publish = v4::Publish::read(m4::FixedHeader::new(first, header - 1, body), frame.freeze())
                    .map_err(unreadable)?;
                let v4::Publish { topic, payload, retain: retained, pkid, dup, .. } = publish;
                let message =
                    Message { topic, payload, retained, response_topic: None, correlation: None, vouched: Vec::new() };
                Ok(Heard::Message(message, (pkid != 0).then_some(pkid), dup))
            }
            (Version::V5, 3) => {
                let publish = v5::Publish::read(v5::FixedHeader::new(first, header - 1, body), frame.freeze());
                // A client can put properties there that reach past what we read of an oversized message.
                let Ok(v5::Publish { topic, payload, retain: retained, pkid, dup, properties, .. }) = publish else {
                    return Ok(Heard::Other);
                };
                let v5::PublishProperties { response_topic, correlation_data: correlation, user_properties, .. } =
                    properties.unwrap_or_default();
                let message = Message {
                    topic: String::from_utf8_lossy(&topic).into(),
                    payload,
                    retained,
                    response_topic,
                    correlation,
                    vouched: if self.is_embedded { user_properties } else { Vec::new() },
                };
                Ok(Heard::Message(message, (pkid != 0).then_some(pkid), dup))
            }
            (Version::V5, 14) => {
                let reason = frame.get(header).and_then(|&code| v5::DisconnectReasonCode::try_from(code).ok());
                Err(Error::Dismissed(match reason {
                    Some(v5::DisconnectReasonCode::SessionTakenOver) => {
                        "another client has the same `client_id`".into()
                    }
                    reason => format!("{:?}", reason.unwrap_or(v5::DisconnectReasonCode::NormalDisconnection)),
                }))
            }
            (Version::V311, _) => hear_v4(v4::Packet::read(&mut frame, usize::MAX).map_err(unreadable)?),
            (Version::V5, _) => hear_v5(v5::Packet::read(&mut frame, None).map_err(unreadable)?),
        }
    }
}

fn hear_v4(packet: v4::Packet) -> Result<Heard, Error> {
    use v4::ConnectReturnCode as Code;
    let refused = |what: &str| Err(Error::Refused(what.into()));
    match packet {
        v4::Packet::ConnAck(ack) => match ack.code {
            Code::Success => Ok(Heard::Welcome(Limits::default())),
            Code::RefusedProtocolVersion => refused("MQTT 3.1.1: set `version = \"5\"`"),
            Code::BadClientId => refused(CLIENT_ID),
            Code::ServiceUnavailable => refused("to serve for now"),
            Code::BadUserNamePassword | Code::NotAuthorized => refused(LOGIN),
        },
        v4::Packet::PubAck(ack) => Ok(Heard::Acked(ack.pkid, None)),
        v4::Packet::SubAck(ack) if ack.return_codes.contains(&v4::SubscribeReasonCode::Failure) => {
            Ok(Heard::SubscriptionRefused)
        }
        v4::Packet::PingResp => Ok(Heard::Pong),
        _ => Ok(Heard::Other),
    }
}

fn hear_v5(packet: v5::Packet) -> Result<Heard, Error> {
    use v5::{ConnectReturnCode as Code, PubAckReason};
    let refused = |what: &str| Err(Error::Refused(what.into()));
    match packet {
        v5::Packet::ConnAck(ack) => match ack.code {
            Code::Success => Ok(Heard::Welcome(ack.properties.map(limits).unwrap_or_default())),
            Code::RefusedProtocolVersion | Code::UnsupportedProtocolVersion => {
                refused("MQTT 5: set `version = \"3.1.1\"`")
            }
            Code::BadClientId | Code::ClientIdentifierNotValid => refused(CLIENT_ID),
            Code::BadUserNamePassword | Code::NotAuthorized | Code::Banned => refused(LOGIN),
            Code::RetainNotSupported => Err(Error::PlainerWill(Delivery::ACKED)),
            Code::QoSNotSupported => Err(Error::PlainerWill(Delivery { acked: false, retained: true })),
            other => refused(&format!("the connection: {other:?}")),
        },
        v5::Packet::PubAck(ack) => {
            let is_taken = matches!(ack.reason, PubAckReason::Success | PubAckReason::NoMatchingSubscribers);
            Ok(Heard::Acked(ack.pkid, (!is_taken).then(|| format!("{:?}", ack.reason))))
        }
        v5::Packet::SubAck(ack)
            if ack.return_codes.iter().any(|code| !matches!(code, v5::SubscribeReasonCode::Success(_))) =>
        {
            Ok(Heard::SubscriptionRefused)
        }
        v5::Packet::PingResp(_) => Ok(Heard::Pong),
        _ => Ok(Heard::Other),
    }
}

fn limits(told: v5::ConnAckProperties) -> Limits {
    let usual = Limits::default();
    Limits {
        receive_max: told.receive_max.map_or(usual.receive_max, |max| max.clamp(1, usual.receive_max)),
        max_packet: told.max_packet_size.map_or(usual.max_packet, |max| max as usize),
        most: Delivery { acked: told.max_qos != Some(0), retained: told.retain_available != Some(0) },
        keep_alive: told
            .server_keep_alive
            .filter(|&seconds| seconds > 0)
            .map_or(usual.keep_alive, |seconds| Duration::from_secs(seconds.into())),
    }
}
