//! One TCP connection: carries bytes between its socket, its secure channel and the server.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use opcua::core::{Message, RequestMessage};
use opcua::types::{Error, ServiceFault, StatusCode};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::certificates::KeyPair;
use super::limits;
use super::log_limit::LogLimit;
use super::server::{Completion, Reply, Server};
use super::transport::{Channel, ChannelInfo, Request};
use crate::model::{Clock, Moment};
use crate::net::{Peer, PeerState, PeerStream, Permit, Quota};

/// With more than this to write, no further request is read.
const MAX_OUTPUT: usize = 256 << 10;
const READ_BYTES: usize = 16 << 10;
/// How long a client has to receive the reason why its connection ends.
pub const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);

/// What all connections share.
pub struct Shared {
    server: Mutex<Server>,
    pub clock: Clock,
    key_pair: Option<Arc<KeyPair>>,
    stop: CancellationToken,
    /// By the id of the channel.
    wakers: Mutex<HashMap<u32, Arc<Notify>>>,
    last_channel: AtomicU32,
    /// In MiB.
    buffers: Quota<IpAddr>,
    warnings: Mutex<LogLimit>,
}

impl Shared {
    pub fn new(server: Server, clock: Clock, key_pair: Option<Arc<KeyPair>>, stop: CancellationToken) -> Self {
        Self {
            server: Mutex::new(server),
            clock,
            key_pair,
            stop,
            wakers: Mutex::default(),
            // Part 6, 6.7.2.2: the ids of two runs should differ.
            last_channel: AtomicU32::new(fastrand::u32(1..1 << 30)),
            buffers: Quota::new(limits::BUFFER_MIB_OF_ADDRESS, limits::BUFFER_MIB),
            warnings: Mutex::default(),
        }
    }

    /// Uses the server, and then wakes the connections for which it has responses.
    pub fn with_server<T>(&self, work: impl FnOnce(&mut Server, Moment) -> T) -> T {
        let mut server = self.server.lock();
        let output = work(&mut server, self.clock.now());
        for channel in server.take_ready_channels() {
            self.wakers.lock().get(&channel).inspect(|waker| waker.notify_one());
        }
        output
    }
}

struct Connection {
    shared: Arc<Shared>,
    id: u32,
    address: SocketAddr,
    peer: Peer,
    channel: Channel,
    waker: Arc<Notify>,
    /// Each gives the id and the size of its request.
    slow_requests: FuturesUnordered<BoxFuture<'static, (u32, usize, Completion)>>,
    slow_bytes: usize,
    /// One for each MiB of buffers after the first.
    permits: Vec<Permit>,
    /// The earliest moment at which the next request may have been sent.
    since: Moment,
    last_traffic: Instant,
}

pub async fn serve(shared: Arc<Shared>, mut stream: PeerStream, address: SocketAddr) {
    let now = shared.clock.now();
    let id = shared.last_channel.fetch_add(1, Ordering::Relaxed);
    let peer = stream.peer.clone();
    let waker = shared.wakers.lock().entry(id).or_default().clone();
    let mut connection = Connection {
        channel: Channel::new(id, address, shared.key_pair.clone(), now.instant),
        shared,
        id,
        address,
        peer: peer.clone(),
        waker,
        slow_requests: FuturesUnordered::new(),
        slow_bytes: 0,
        permits: Vec::new(),
        since: now,
        last_traffic: now.instant,
    };
    let Err(error) = peer.watch_during(connection.run(&mut stream)).await;
    connection.slow_requests.clear();
    connection.log(&error);
    connection.channel.close(&error);
    let _ = timeout(CLOSE_TIMEOUT, stream.write_all(connection.channel.poll_transmit())).await;
}

fn hung_up() -> Error {
    Error::new(StatusCode::Good, "the client has hung up")
}

fn timed_out(reason: &'static str) -> Error {
    Error::new(StatusCode::BadTimeout, reason)
}

impl Connection {
    async fn run(&mut self, stream: &mut PeerStream) -> Result<Infallible, Error> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        loop {
            let needs_input = self.process().await?;
            self.reserve_buffers()?;
            let expiry = self.channel.deadline();
            let is_mid_request = self.channel.unread_bytes() > 0;
            let (input, output) = self.channel.buffers();
            input.reserve(READ_BYTES);
            tokio::select! {
                biased;
                () = self.shared.stop.cancelled() => return Err(Error::new(StatusCode::BadServerHalted, "the server is stopping")),
                written = writer.write(output), if !output.is_empty() => {
                    self.channel.transmitted(written.ok().filter(|&length| length > 0).ok_or_else(hung_up)?);
                    self.last_traffic = Instant::now();
                }
                Some((id, bytes, completion)) = self.slow_requests.next() => {
                    self.slow_bytes -= bytes;
                    self.complete(id, completion)?;
                }
                read = reader.read_buf(input), if needs_input => {
                    read.ok().filter(|&length| length > 0).ok_or_else(hung_up)?;
                    self.last_traffic = Instant::now();
                    if !is_mid_request {
                        self.since = self.peer.since();
                    }
                }
                () = self.waker.notified() => {}
                () = sleep_until(expiry) => return Err(timed_out("the secure channel was not opened or renewed in time")),
                () = sleep_until(self.last_traffic + limits::IDLE_TIMEOUT) => {
                    if !self.is_waiting_in_session() {
                        return Err(timed_out("the client is silent, or does not read"));
                    }
                    self.last_traffic = Instant::now();
                }
            }
        }
    }

    /// A session may be quiet for as long as its own timeout allows.
    fn is_waiting_in_session(&self) -> bool {
        self.channel.poll_transmit().is_empty() && self.shared.server.lock().has_login(self.id)
    }

    /// Answers what can be answered now. Gives false if it has stopped because the client does not read.
    async fn process(&mut self) -> Result<bool, Error> {
        loop {
            if self.channel.poll_transmit().is_empty()
                && let Some((id, response)) = self.shared.with_server(|server, now| server.poll_response(self.id, now))
            {
                self.channel.send(id, &response, Instant::now())?;
            }
            if self.channel.poll_transmit().len() > MAX_OUTPUT {
                return Ok(false);
            }
            let request = self.channel.poll_request(self.shared.clock.now())?;
            let Some((request, channel)) = request.zip(self.channel.info().cloned()) else { return Ok(true) };
            self.handle(&channel, request)?;
            // What is left of the input came with the last read.
            self.since = self.peer.since();
            // A client with many heavy requests takes turns with the others.
            tokio::task::yield_now().await;
        }
    }

    fn handle(&mut self, channel: &Arc<ChannelInfo>, request: Request) -> Result<(), Error> {
        let Request { id, bytes, .. } = request;
        let handle = request.message.request_handle();
        let is_command = matches!(request.message, RequestMessage::Write(_) | RequestMessage::Call(_));
        if is_command && self.peer.state() != PeerState::Open {
            return Err(hung_up());
        }
        match self.shared.with_server(|server, now| server.handle(channel, request, self.since, now)) {
            Reply::Now(response) => self.complete(id, Completion::Response(response)),
            Reply::Queued => Ok(()),
            Reply::Later(_) if self.slow_requests.len() >= limits::SLOW_REQUESTS => self.channel.send(
                id,
                &ServiceFault::new(handle, StatusCode::BadResourceUnavailable).into(),
                Instant::now(),
            ),
            // It starts at once, so that commands keep the order of their requests.
            Reply::Later(mut work) => match tokio::task::unconstrained(&mut work).now_or_never() {
                Some(completion) => self.complete(id, completion),
                None => {
                    self.slow_bytes += bytes;
                    self.slow_requests.push(work.map(move |completion| (id, bytes, completion)).boxed());
                    Ok(())
                }
            },
        }
    }

    fn complete(&mut self, request_id: u32, completion: Completion) -> Result<(), Error> {
        let response = self.shared.with_server(|server, now| server.complete(completion, now));
        self.channel.send(request_id, &response, Instant::now())
    }

    fn reserve_buffers(&mut self) -> Result<(), Error> {
        let needed = (self.channel.unread_bytes() + self.slow_bytes + self.channel.poll_transmit().len()) >> 20;
        self.permits.truncate(needed);
        while self.permits.len() < needed {
            let hint = "too many large messages are under way: send fewer at once, and read the responses";
            let refusal = || Error::new(StatusCode::BadTcpNotEnoughResources, hint);
            self.permits.push(self.shared.buffers.try_take(self.address.ip(), 1).ok_or_else(refusal)?);
        }
        Ok(())
    }

    fn log(&self, error: &Error) {
        let is_usual =
            [StatusCode::Good, StatusCode::BadTimeout, StatusCode::BadServerHalted].contains(&error.status());
        let reason = format!("{:.200}", error.to_string());
        if !is_usual && self.shared.warnings.lock().admits(Instant::now()) {
            warn!(from = %self.address, ?reason, "OPC UA: dropped a connection");
        } else {
            debug!(from = %self.address, ?reason, "OPC UA: a connection has ended");
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.wakers.lock().remove(&self.id);
        self.shared.with_server(|server, _| server.close_channel(self.id));
    }
}
