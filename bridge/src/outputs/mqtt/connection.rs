//! One connection to a broker, on rumqttc's packets.
//!
//! rumqttc's own event loop makes a system call for each publish and cannot get past an oversized message. Here
//! publishes gather in one buffer, and nothing is carried over to the next connection unless the caller does it.

use std::time::Duration;

use bytes::{Buf, BytesMut};
use rumqttc::mqttbytes::{self, FixedHeader};
use rumqttc::{
    Connect, ConnectReturnCode, LastWill, Packet, PubAck, Publish, QoS, Subscribe, SubscribeFilter, SubscribeReasonCode,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep_until, timeout};

use super::window::{Due, Fence, PATIENCE, Window};
use crate::config::Secret;
use crate::net::{self, Address, Stream};

/// Of a longer message only this much is read, which is enough for any topic. The rest is skipped.
const MAX_INCOMING: usize = 128 << 10;
/// Past this much unsent, nothing more is read either, so that a flood of commands cannot pile up their results.
const MAX_UNSENT: usize = 4 << 20;
const KEEP_ALIVE_SECONDS: u16 = 30;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("the broker's reply is not MQTT 3.1.1 ({0}): check the port in `url`")]
    Protocol(#[from] mqttbytes::Error),
    #[error("the broker closed the connection (if this repeats, another bridge may have the same `name`)")]
    Closed,
    #[error("the broker did not answer within {0:?}")]
    Silent(Duration),
    #[error("the broker refused {0}")]
    Refused(&'static str),
}

pub struct Greeting {
    pub client_id: String,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// A topic, and the retained message that the broker puts there when we vanish.
    pub will: (String, Vec<u8>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// QoS 0, retained.
    Retained,
    /// QoS 1, retained.
    RetainedAcked,
    /// QoS 1.
    Acked,
}

pub enum Incoming {
    /// An oversized one is cut short, yet is still longer than any payload that we accept.
    Message(Publish),
    Acked(u16),
    SubscriptionRefused,
    /// The broker has all that was sent before the last ping, and there may be room for more.
    Received,
}

pub struct Connection {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    unread: BytesMut,
    /// What is still to come of an oversized message.
    to_skip: usize,
    unsent: BytesMut,
    window: Window,
    last_packet_id: u16,
    /// Reused, so that a publish allocates nothing.
    topic: String,
    payload: BytesMut,
}

impl Connection {
    pub async fn open(address: &Address, greeting: &Greeting) -> Result<Self, Error> {
        let opening = async { Self::greet(Box::new(net::connect(address).await?), greeting).await };
        timeout(CONNECT_TIMEOUT, opening).await.unwrap_or(Err(Error::Silent(CONNECT_TIMEOUT)))
    }

    async fn greet(stream: Box<dyn Stream>, greeting: &Greeting) -> Result<Self, Error> {
        let (reader, writer) = tokio::io::split(stream);
        let (unread, unsent, topic, payload) = Default::default();
        let window = Window::new(Instant::now());
        let mut this = Self { reader, writer, unread, to_skip: 0, unsent, window, last_packet_id: 0, topic, payload };

        // Always a clean session: a command that waited in an old one must never arrive.
        let mut connect = Connect::new(&greeting.client_id);
        connect.keep_alive = KEEP_ALIVE_SECONDS;
        connect.last_will = Some(LastWill::new(&greeting.will.0, greeting.will.1.clone(), QoS::AtLeastOnce, true));
        if let Some(username) = &greeting.username {
            connect.set_login(username, greeting.password.as_ref().map_or("", Secret::reveal));
        }
        this.put(&Packet::Connect(connect))?;
        let Packet::ConnAck(ack) = this.next_packet().await? else { return Err(Error::Refused("to greet us")) };
        Err(Error::Refused(match ack.code {
            ConnectReturnCode::Success => return Ok(this),
            ConnectReturnCode::RefusedProtocolVersion => "MQTT 3.1.1",
            ConnectReturnCode::BadClientId => "the client id: choose a shorter `name` and `prefix`",
            ConnectReturnCode::ServiceUnavailable => "to serve for now",
            ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => {
                "the login: check `username` and `password` in [mqtt]"
            }
        }))
    }

    /// Whether more should be published now. A little more may be, where it cannot wait.
    pub fn has_room(&self) -> bool {
        self.window.has_room()
    }

    /// Whether what can wait should be published now.
    pub fn has_spare_room(&self) -> bool {
        self.window.has_spare_room()
    }

    /// Lies after all that has been published so far.
    pub fn fence(&self) -> Fence {
        self.window.fence()
    }

    pub fn has_passed(&self, fence: Fence) -> bool {
        self.window.has_passed(fence)
    }

    /// Gives the id that the broker will acknowledge, or 0 at QoS 0.
    pub fn publish(&mut self, topic: &[&str], payload: &[u8], delivery: Delivery) -> Result<u16, Error> {
        let (qos, pkid) = match delivery {
            Delivery::Retained => (QoS::AtMostOnce, 0),
            Delivery::RetainedAcked | Delivery::Acked => (QoS::AtLeastOnce, self.next_packet_id()),
        };
        self.topic.clear();
        self.topic.extend(topic.iter().copied());
        self.payload.extend_from_slice(payload);
        let (topic, payload) = (std::mem::take(&mut self.topic), self.payload.split().freeze());
        let publish = Publish { dup: false, qos, retain: delivery != Delivery::Acked, topic, pkid, payload };
        self.window.sent(publish.write(&mut self.unsent)?);
        self.topic = publish.topic;
        Ok(pkid)
    }

    /// At QoS 0, so that the broker never delivers a command twice.
    pub fn subscribe(&mut self, filters: impl IntoIterator<Item = String>) -> Result<(), Error> {
        let filters = filters.into_iter().map(|filter| SubscribeFilter::new(filter, QoS::AtMostOnce)).collect();
        let subscribe = Subscribe { pkid: self.next_packet_id(), filters };
        self.put(&Packet::Subscribe(subscribe))
    }

    /// Sends what is waiting, until the broker says something. Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Result<Incoming, Error> {
        loop {
            return Ok(match self.next_packet().await? {
                Packet::Publish(publish) => {
                    if publish.qos == QoS::AtLeastOnce {
                        self.put(&Packet::PubAck(PubAck::new(publish.pkid)))?;
                    }
                    Incoming::Message(publish)
                }
                Packet::PubAck(ack) => Incoming::Acked(ack.pkid),
                Packet::SubAck(ack) if ack.return_codes.contains(&SubscribeReasonCode::Failure) => {
                    Incoming::SubscriptionRefused
                }
                Packet::PingResp => {
                    self.window.answered(Instant::now());
                    Incoming::Received
                }
                _ => continue,
            });
        }
    }

    /// Says goodbye, so that the will is not published, and waits until the broker has read everything.
    pub async fn close(mut self) -> Result<(), Error> {
        self.put(&Packet::Disconnect)?;
        self.writer.write_all_buf(&mut self.unsent).await?;
        self.writer.shutdown().await?;
        // Closing with bytes unread would reset the connection, and the broker might drop our last words.
        tokio::io::copy(&mut self.reader, &mut tokio::io::sink()).await?;
        Ok(())
    }

    fn put(&mut self, packet: &Packet) -> Result<(), Error> {
        packet.write(&mut self.unsent, usize::MAX)?;
        Ok(())
    }

    fn next_packet_id(&mut self) -> u16 {
        self.last_packet_id = self.last_packet_id.checked_add(1).unwrap_or(1);
        self.last_packet_id
    }

    async fn next_packet(&mut self) -> Result<Packet, Error> {
        loop {
            if let Some(packet) = self.take_packet()? {
                return Ok(packet);
            }
            let wake = match self.window.due(Instant::now()) {
                Due::NothingUntil(moment) => moment,
                Due::GiveUp => return Err(Error::Silent(PATIENCE)),
                Due::Ping => {
                    self.put(&Packet::PingReq)?;
                    self.window.pinged(Instant::now());
                    continue;
                }
            };
            self.unread.reserve(4096);
            let may_read = self.unsent.len() < MAX_UNSENT;
            tokio::select! {
                read = self.reader.read_buf(&mut self.unread), if may_read => {
                    if read? == 0 {
                        return Err(Error::Closed);
                    }
                }
                written = self.writer.write_buf(&mut self.unsent), if !self.unsent.is_empty() => written.map(drop)?,
                () = sleep_until(wake) => {}
            }
        }
    }

    fn take_packet(&mut self) -> Result<Option<Packet>, Error> {
        let skipped = self.to_skip.min(self.unread.len());
        self.unread.advance(skipped);
        self.to_skip -= skipped;
        match Packet::read(&mut self.unread, MAX_INCOMING) {
            Ok(packet) => Ok(Some(packet)),
            Err(mqttbytes::Error::InsufficientBytes(_)) => Ok(None),
            Err(mqttbytes::Error::PayloadSizeLimitExceeded(_)) if self.unread.len() < MAX_INCOMING => Ok(None),
            Err(mqttbytes::Error::PayloadSizeLimitExceeded(length)) => {
                let start = self.unread.split_to(MAX_INCOMING).freeze();
                let length_bytes = 1 + start[1..].iter().take_while(|&&byte| byte >= 0x80).count();
                let header = FixedHeader::new(start[0], length_bytes, length);
                self.to_skip = header.frame_length() - start.len();
                Ok(Some(Packet::Publish(Publish::read(header, start)?)))
            }
            Err(error) => Err(error.into()),
        }
    }
}
