//! One connection to a broker.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use rumqttc::mqttbytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::warn;

use super::dialect::{self, Dialect, Heard, Limits, Publish};
use super::outgoing::Outgoing;
use super::window::{Due, Fence, PATIENCE, Window};
use super::{ConnectOptions, Delivery, Error, Incoming, Will};
use crate::net::{self, Stream};

/// Of a longer message only this much is read, which is enough for any topic. The rest is skipped.
const MAX_INCOMING: usize = 128 << 10;
/// Past this much unsent, nothing more is read either, so that a flood of commands cannot pile up their results.
const MAX_UNSENT: usize = 4 << 20;
/// What a publish without properties has at most, besides its topic and payload.
const MAX_HEADERS: usize = 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Connection {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    dialect: Dialect,
    limits: Limits,
    unread: BytesMut,
    /// What is still to come of an oversized message.
    to_skip: usize,
    outgoing: Outgoing,
    /// TLS may hold bytes that we have written.
    is_flushed: bool,
    window: Window,
    last_id: u16,
    /// Publishes that the broker will not acknowledge, and whether they were sent at all. A ping answers for them.
    own_acks: VecDeque<(u16, bool, Fence)>,
    has_warned: bool,
}

impl Connection {
    pub(super) async fn open(
        access: &ConnectOptions,
        client_id: &str,
        will: &Will,
        connects: &mut u64,
    ) -> Result<Self, Error> {
        let opening = async {
            let tcp = net::connect(&access.address).await?;
            let stream: Box<dyn Stream> = match &access.tls {
                Some(tls) => Box::new(tls.secure(tcp, CONNECT_TIMEOUT / 2).await?),
                None => Box::new(tcp),
            };
            let mut connection = Self::over(stream, Dialect::new(access));
            connection.dialect.connect(access, client_id, will, &mut connection.outgoing.bytes)?;
            *connects += 1;
            match connection.greeting().await {
                Ok(Heard::Welcome(limits)) => Ok(connection.within(limits)),
                Ok(_) => Err(Error::Protocol("it is no greeting".into())),
                Err(Error::Closed | Error::Io(_)) if access.tls.is_none() => Err(Error::NoGreeting),
                Err(error) => Err(error),
            }
        };
        timeout(CONNECT_TIMEOUT, opening).await.unwrap_or(Err(Error::Silent(CONNECT_TIMEOUT)))
    }

    fn over(stream: Box<dyn Stream>, dialect: Dialect) -> Self {
        let ((reader, writer), window) = (tokio::io::split(stream), Window::new(Instant::now()));
        let (limits, unread, to_skip, outgoing, last_id, own_acks, has_warned) = Default::default();
        Self {
            reader,
            writer,
            dialect,
            limits,
            unread,
            to_skip,
            outgoing,
            is_flushed: true,
            window,
            last_id,
            own_acks,
            has_warned,
        }
    }

    fn within(mut self, limits: Limits) -> Self {
        if !limits.most.retained {
            warn!(
                "MQTT: the broker retains nothing, so a new subscriber sees a value only when it changes: set `heartbeat`"
            );
        }
        (self.limits, self.outgoing.quota) = (limits, limits.receive_max);
        self.window.keep_alive(limits.keep_alive);
        self
    }

    /// Whether more should be published now. A little more may be, where it cannot wait.
    pub fn has_room(&self) -> bool {
        self.window.has_room() && !self.outgoing.is_held_back()
    }

    /// Whether what can wait should be published now.
    pub fn has_spare_room(&self) -> bool {
        self.window.has_spare_room() && !self.outgoing.is_held_back()
    }

    /// Whether a publish with this many bytes of topic and payload is within the broker's packet size.
    pub fn fits(&self, bytes: usize) -> bool {
        bytes + MAX_HEADERS <= self.limits.max_packet
    }

    /// Lies after all that has been published so far.
    pub fn fence(&self) -> Fence {
        self.window.fence()
    }

    pub fn has_passed(&self, fence: Fence) -> bool {
        self.window.has_passed(fence)
    }

    /// Gives the id that will be [`Incoming::Acked`], or 0 at QoS 0. The topic comes in parts, to save joining them.
    pub fn publish(&mut self, topic: &[&str], payload: &[u8], delivery: Delivery) -> Result<u16, Error> {
        self.respond(topic, payload, delivery, None)
    }

    /// A publish with MQTT 5's correlation data.
    pub fn respond(
        &mut self,
        topic: &[&str],
        payload: &[u8],
        wanted: Delivery,
        correlation: Option<&Bytes>,
    ) -> Result<u16, Error> {
        let (id, Delivery { acked, retained }) =
            (if wanted.acked { self.next_id() } else { 0 }, wanted.at_most(self.limits.most));
        let (publish, start) = (
            Publish { topic, payload, retained, id: if acked { id } else { 0 }, correlation },
            self.outgoing.bytes.len(),
        );
        let length = self.dialect.publish(&publish, &mut self.outgoing.bytes)?;
        let fits = length <= self.limits.max_packet;
        if fits {
            self.window.sent(length);
        } else {
            self.outgoing.bytes.truncate(start);
            self.warn_once(format_args!(
                "{:?} has {length} bytes and is left out: raise the broker's packet size",
                topic.concat()
            ));
        }
        if fits && acked {
            self.outgoing.charge(length);
        } else if wanted.acked {
            self.own_acks.push_back((id, fits, self.fence()));
        }
        Ok(id)
    }

    pub fn subscribe(&mut self, filter: String, acked: bool) -> Result<(), Error> {
        let id = self.next_id();
        self.dialect.subscribe(id, filter, acked, &mut self.outgoing.bytes).map(|length| self.window.sent(length))
    }

    /// Sends what is waiting, until the broker says something. Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Result<Incoming, Error> {
        loop {
            match self.next_at_hand()? {
                Some(incoming) => return Ok(incoming),
                None => self.exchange().await?,
            }
        }
    }

    /// The next of what has been read already.
    pub fn next_at_hand(&mut self) -> Result<Option<Incoming>, Error> {
        loop {
            if let Some((id, is_taken, _)) = self.own_acks.pop_front_if(|(.., fence)| self.window.has_passed(*fence)) {
                return Ok(Some(Incoming::Acked { id, is_taken }));
            }
            let Some(heard) = self.take_packet()? else { return Ok(None) };
            return Ok(Some(match heard {
                Heard::Message(message, id, is_repeat) => {
                    id.map(|id| Dialect::ack(id, &mut self.outgoing.bytes)).transpose()?;
                    // It may be a command that we have run.
                    if is_repeat {
                        continue;
                    }
                    Incoming::Message(message)
                }
                Heard::Acked(id, refusal) => {
                    self.outgoing.acked();
                    if let Some(reason) = &refusal {
                        self.warn_once(format_args!(
                            "the broker refuses messages ({reason}): check this user's ACL and quota"
                        ));
                    }
                    Incoming::Acked { id, is_taken: refusal.is_none() }
                }
                Heard::SubscriptionRefused => Incoming::SubscriptionRefused,
                Heard::Pong => {
                    self.window.answered(Instant::now());
                    Incoming::Received
                }
                Heard::Welcome(_) | Heard::Other => continue,
            }));
        }
    }

    /// Says goodbye, and waits until the broker has read everything. The will is dropped, except as version 5 is asked.
    pub async fn close(mut self, wants_will: bool) -> Result<(), Error> {
        while self.outgoing.is_held_back() {
            self.next().await?;
        }
        self.outgoing.bytes.extend_from_slice(self.dialect.goodbye(wants_will));
        self.writer.write_all(self.outgoing.sendable()).await?;
        self.writer.shutdown().await?;
        // Closing with bytes unread would reset the connection, and the broker might drop our last words.
        tokio::io::copy(&mut self.reader, &mut tokio::io::sink()).await?;
        Ok(())
    }

    fn warn_once(&mut self, warning: std::fmt::Arguments) {
        if !std::mem::replace(&mut self.has_warned, true) {
            warn!("MQTT: {warning}");
        }
    }

    fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    async fn greeting(&mut self) -> Result<Heard, Error> {
        loop {
            match self.take_packet()? {
                Some(heard) => return Ok(heard),
                None => self.exchange().await?,
            }
        }
    }

    /// One read, one write or one ping.
    async fn exchange(&mut self) -> Result<(), Error> {
        let wake = match self.window.due(Instant::now()) {
            Due::NothingUntil(moment) => moment,
            Due::GiveUp => return Err(Error::Silent(PATIENCE)),
            Due::Ping => {
                self.outgoing.bytes.extend_from_slice(dialect::PING);
                self.window.pinged(Instant::now());
                return Ok(());
            }
        };
        self.unread.reserve(4096);
        let (sendable, may_read) = (self.outgoing.sendable(), self.outgoing.bytes.len() < MAX_UNSENT);
        let has_to_write = !sendable.is_empty() || !self.is_flushed;
        let write = async {
            if sendable.is_empty() { self.writer.flush().await.map(|()| 0) } else { self.writer.write(sendable).await }
        };
        tokio::select! {
            read = self.reader.read_buf(&mut self.unread), if may_read => {
                if read? == 0 {
                    return Err(Error::Closed);
                }
            }
            written = write, if has_to_write => {
                let written = written?;
                self.outgoing.advance(written);
                self.is_flushed = written == 0;
            }
            () = sleep_until(wake) => {}
        }
        Ok(())
    }

    fn take_packet(&mut self) -> Result<Option<Heard>, Error> {
        let skipped = self.to_skip.min(self.unread.len());
        self.unread.advance(skipped);
        self.to_skip -= skipped;
        let length = match mqttbytes::check(self.unread.iter(), usize::MAX) {
            Ok(header) => header.frame_length(),
            Err(mqttbytes::Error::InsufficientBytes(_)) if self.unread.len() < MAX_INCOMING => return Ok(None),
            Err(mqttbytes::Error::InsufficientBytes(missing)) => self.unread.len() + missing,
            Err(error) => return Err(Error::Protocol(error.to_string())),
        };
        let frame = self.unread.split_to(length.min(MAX_INCOMING));
        self.to_skip = length - frame.len();
        let header = 2 + frame.iter().skip(1).take_while(|&&byte| byte >= 0x80).count();
        self.dialect.read(frame, header).map(Some)
    }
}
