//! An MQTT 5 broker that exchanges bytes with a [`Connection`] in RAM, and holds the made-up time.

use std::time::Duration;

use bytes::BytesMut;
use rumqttc::v5::mqttbytes::QoS;
use rumqttc::v5::mqttbytes::v5::{Packet, Publish};

use crate::model::{Clock, Moment};
use crate::net::Address;
use crate::net::mqtt::{ConnectOptions, Connection, Delivery, Error, RateLimit, Version, Will};

pub struct FakeBroker {
    pub now: Moment,
    pub published: Vec<Publish>,
    pub filters: Vec<String>,
    pub pings: usize,
    /// The reason code of each PUBACK. With `None`, it sends none.
    pub puback: Option<u8>,
    /// It refuses the topics that contain this.
    pub denied: Option<&'static str>,
    /// The limit of the connections that it accepts.
    pub max_rate: Option<u32>,
    replies: Vec<u8>,
}

impl FakeBroker {
    pub const NOT_AUTHORIZED: u8 = 0x87;

    pub fn new() -> Self {
        let now = Clock::default().now();
        Self {
            now,
            published: Vec::new(),
            filters: Vec::new(),
            pings: 0,
            puback: Some(0),
            denied: None,
            max_rate: None,
            replies: Vec::new(),
        }
    }

    /// A connection whose CONNECT has been read, and not answered.
    pub fn accept(&mut self) -> Connection {
        let options = ConnectOptions {
            address: Address::of("mqtt", ([127, 0, 0, 1], 0).into()),
            tls: None,
            version: Version::V5,
            username: None,
            password: None,
            max_rate: self.max_rate.map(RateLimit::new),
            is_embedded: false,
        };
        let will = Will { topic: "will".into(), payload: Vec::new(), delivery: Delivery::ACKED };
        let mut connection = Connection::new(&options, "client", Some(&will), self.now.instant).unwrap();
        self.replies.clear();
        self.read(&mut connection).unwrap();
        connection
    }

    /// `properties` are the encoded properties of CONNACK.
    pub fn connect(&mut self, properties: &[u8]) -> Connection {
        let mut connection = self.accept();
        let length = properties.len() as u8;
        connection.receive(&[&[0x20, 3 + length, 0, 0, length], properties].concat());
        assert!(connection.poll_connack(self.now.instant).unwrap());
        connection
    }

    pub fn advance(&mut self, time: Duration) {
        self.now = self.now + time;
    }

    /// Reads all that the connection has to send. The replies wait for [`Self::reply`].
    pub fn read(&mut self, connection: &mut Connection) -> Result<(), Error> {
        connection.poll_timeout(self.now.instant)?;
        let mut bytes = BytesMut::from(connection.poll_transmit());
        connection.transmitted(bytes.len());
        while !bytes.is_empty() {
            match Packet::read(&mut bytes, None).unwrap() {
                Packet::Publish(publish) => {
                    let is_denied =
                        self.denied.is_some_and(|part| String::from_utf8_lossy(&publish.topic).contains(part));
                    let puback = if is_denied { Some(Self::NOT_AUTHORIZED) } else { self.puback };
                    if let Some(reason) = puback.filter(|_| publish.qos == QoS::AtLeastOnce) {
                        let [high, low] = publish.pkid.to_be_bytes();
                        self.replies.extend([0x40, 3, high, low, reason]);
                    }
                    self.published.extend((!is_denied).then_some(publish));
                }
                Packet::Subscribe(subscribe) => self.filters.extend(subscribe.filters.into_iter().map(|it| it.path)),
                Packet::PingReq(_) => {
                    self.pings += 1;
                    self.replies.extend([0xd0, 0]);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Queues a message for the client, behind the waiting replies.
    pub fn send(&mut self, topic: &str, payload: &[u8], retain: bool) {
        let publish = Publish { retain, ..Publish::new(topic, QoS::AtMostOnce, payload.to_vec(), None) };
        let mut bytes = BytesMut::new();
        publish.write(&mut bytes).unwrap();
        self.replies.extend(bytes);
    }

    pub fn take_replies(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.replies)
    }

    pub fn reply(&mut self, connection: &mut Connection) {
        connection.receive(&self.take_replies());
    }

    /// Takes the messages so far, as topic and payload.
    pub fn take(&mut self) -> Vec<(String, Vec<u8>)> {
        let pair = |it: Publish| (String::from_utf8(it.topic.into()).unwrap(), it.payload.into());
        self.published.drain(..).map(pair).collect()
    }
}
