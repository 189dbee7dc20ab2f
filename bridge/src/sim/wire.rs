//! Connections, and what can go wrong on them.

use std::{collections::VecDeque, io, time::Duration};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::handle::{Device, Handle};

/// How often a waiting connection looks at the state again.
const RECHECK_INTERVAL: Duration = Duration::from_millis(5);
/// The most that a client may send ahead of our answers.
const INBOX_LIMIT: usize = 1 << 20;

/// One way to spoil a reply. The request has been carried out all the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// Half of the body is sent, then the connection closes.
    Truncate,
    /// The second half of the body is bytes that neither XML nor JSON allows.
    Garble,
    /// The connection closes in place of the reply.
    HangUp,
}

/// What goes wrong with replies. In a stream, each message counts as a reply.
#[derive(Debug, Clone, Default)]
pub struct Faults {
    /// Requests are carried out, but nothing is sent until this is cleared.
    pub stall: bool,
    /// Replies are written this many bytes at a time.
    pub pieces: Option<usize>,
    /// Each of these spoils one reply and is then removed.
    pub next: VecDeque<Fault>,
    /// Spoils every reply.
    pub always: Option<Fault>,
    /// Limits the faults to requests that contain this text, such as `"set-ti"` or `"GET /stat"`.
    pub only: Option<String>,
}

impl Faults {
    fn apply_to(&self, request: &[u8]) -> bool {
        self.only.as_ref().is_none_or(|text| String::from_utf8_lossy(request).contains(text))
    }

    /// The fault for the next write. A head that goes out alone has no body to spoil.
    fn take(&mut self, has_body: bool) -> Option<Fault> {
        let fault = self.next.front().copied().or(self.always).filter(|&fault| has_body || fault == Fault::HangUp)?;
        self.next.pop_front();
        Some(fault)
    }
}

/// A device's network side.
#[derive(Debug, Default)]
pub struct Wire {
    /// What goes wrong with replies.
    pub faults: Faults,
    /// A connection beyond this many is dropped with no reply, and complained of, unless another ends within 50 ms.
    pub max_connections: usize,
    /// A connection beyond the limit waits for its turn instead, as in an accept queue.
    pub queues: bool,
    /// How long a connection still counts after it has ended.
    pub linger: Duration,
    /// Connections open now.
    pub connections: usize,
    /// The most that were ever open at once.
    pub peak_connections: usize,
    disconnect: CancellationToken,
}

impl Wire {
    pub(super) fn new(max_connections: usize) -> Self {
        Self { max_connections, ..Self::default() }
    }

    /// Closes every open connection, as a restart does. New ones are still taken.
    pub fn cut(&mut self) {
        std::mem::take(&mut self.disconnect).cancel();
    }

    fn admit(&mut self) -> Option<CancellationToken> {
        (self.connections < self.max_connections).then(|| {
            self.connections += 1;
            self.peak_connections = self.peak_connections.max(self.connections);
            self.disconnect.clone()
        })
    }
}

/// Runs `session` for each connection. The sessions end when this future is dropped.
pub(super) async fn accept<D: Device, F>(
    device: Handle<D>,
    listener: TcpListener,
    session: impl Fn(Handle<D>, TcpStream) -> F,
) where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let mut sessions = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                stream.set_nodelay(true).ok();
                sessions.spawn(admitted(device.clone(), session(device.clone(), stream)));
            }
            Err(_) => sleep(RECHECK_INTERVAL).await,
        }
        while sessions.try_join_next().is_some() {}
    }
}

/// One of a device's connections, counted for as long as this lives.
struct ConnectionSlot<D: Device> {
    device: Handle<D>,
    disconnect: CancellationToken,
}

impl<D: Device> ConnectionSlot<D> {
    fn take(device: &Handle<D>) -> Option<Self> {
        device.wire(Wire::admit).map(|disconnect| Self { device: device.clone(), disconnect })
    }
}

impl<D: Device> Drop for ConnectionSlot<D> {
    fn drop(&mut self) {
        self.device.wire(|wire| wire.connections = wire.connections.saturating_sub(1));
    }
}

/// Runs `session` if the device has room. The slot is taken before the first poll, so in the order of arrival.
pub(super) fn admitted<D: Device>(
    device: Handle<D>,
    session: impl Future<Output = io::Result<()>>,
) -> impl Future<Output = ()> {
    let mut slot = ConnectionSlot::take(&device);
    async move {
        // A client that closes one connection and opens the next may be seen in the other order.
        for _ in 0..10 {
            if slot.is_none() {
                sleep(RECHECK_INTERVAL).await;
                slot = ConnectionSlot::take(&device);
            }
        }
        while slot.is_none() && device.wire(|wire| wire.queues) {
            sleep(RECHECK_INTERVAL).await;
            slot = ConnectionSlot::take(&device);
        }
        let Some(slot) = slot else { return device.complain("too many connections".into()) };
        slot.disconnect.run_until_cancelled(session).await;
        let linger = device.wire(|wire| wire.linger);
        if !linger.is_zero() {
            sleep(linger).await;
        }
    }
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// One connection, whose writes get the device's [`Faults`].
pub struct Connection<D> {
    pub device: Handle<D>,
    /// Received and not yet taken.
    pub inbox: Vec<u8>,
    request: Vec<u8>,
    stream: Box<dyn Stream>,
}

impl<D: Device> Connection<D> {
    pub(super) fn new(device: Handle<D>, stream: impl Stream + 'static) -> Self {
        Self { device, inbox: Vec::new(), request: Vec::new(), stream: Box::new(stream) }
    }

    /// Adds to the inbox, or fails because the client has gone.
    pub async fn receive(&mut self) -> io::Result<()> {
        self.inbox.reserve(8192);
        if self.inbox.len() > INBOX_LIMIT || self.stream.read_buf(&mut self.inbox).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    /// Takes the next request out of the inbox.
    pub fn take_request(&mut self, length: usize) -> &[u8] {
        self.request = self.inbox.drain(..length.min(self.inbox.len())).collect();
        &self.request
    }

    /// Waits for `event`, but no longer than the client does.
    pub async fn wait<T>(&mut self, event: impl Future<Output = T>) -> io::Result<T> {
        tokio::pin!(event);
        loop {
            tokio::select! {
                biased;
                outcome = &mut event => return Ok(outcome),
                received = self.receive() => received?,
            }
        }
    }

    /// Sends `body` between its framing. Only the body is ever truncated or garbled.
    pub async fn send(&mut self, before: &[u8], body: &[u8], after: &[u8]) -> io::Result<()> {
        while self.device.wire(|wire| wire.faults.stall && wire.faults.apply_to(&self.request)) {
            self.wait(sleep(RECHECK_INTERVAL)).await?;
        }
        let (fault, pieces) = self.device.wire(|Wire { faults, .. }| {
            if faults.apply_to(&self.request) { (faults.take(!body.is_empty()), faults.pieces) } else { (None, None) }
        });
        let mut bytes = [before, body, after].concat();
        let second_half = before.len() + body.len() / 2..before.len() + body.trim_ascii_end().len();
        match fault {
            Some(Fault::HangUp) => bytes.clear(),
            Some(Fault::Truncate) => bytes.truncate(second_half.start),
            Some(Fault::Garble) => {
                let spoiled = bytes.get_mut(second_half).unwrap_or_default();
                spoiled.iter_mut().zip(b"\0<\xff".iter().cycle()).for_each(|(byte, noise)| *byte = *noise);
            }
            None => {}
        }
        for piece in bytes.chunks(pieces.unwrap_or(usize::MAX).max(1)) {
            self.stream.write_all(piece).await?;
            self.stream.flush().await?;
            if pieces.is_some() {
                tokio::task::yield_now().await;
            }
        }
        match fault {
            Some(Fault::HangUp | Fault::Truncate) => Err(io::ErrorKind::ConnectionAborted.into()),
            Some(Fault::Garble) | None => Ok(()),
        }
    }

    /// Ends the connection in good order.
    pub async fn close(mut self) -> io::Result<()> {
        self.stream.shutdown().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::ipgate::Simulator;

    #[tokio::test(flavor = "multi_thread")]
    async fn the_connection_past_the_limit_is_dropped_and_the_rest_end_with_the_server() {
        let gate = Simulator::busy(0);
        gate.state().request_timeout = Duration::from_secs(60);
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut clients = Vec::new();
        for _ in 0..6 {
            clients.push(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap());
        }
        let server = tokio::spawn(gate.clone().serve(listener));

        assert_eq!(clients.pop().unwrap().read(&mut [0]).await.unwrap(), 0);
        assert_eq!(gate.state().complaints, ["too many connections"]);
        assert_eq!(gate.state().wire.connections, 5);

        server.abort();
        for mut client in clients {
            assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
        }
    }
}
