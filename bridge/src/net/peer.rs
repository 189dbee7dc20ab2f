//! Accepted connections that know how old their bytes may be, and whether the client is still there.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::unconstrained;
use tokio::time::{Interval, MissedTickBehavior, interval, sleep};

use super::arrival::{Arrival, CHECK_INTERVAL};
use crate::model::{Clock, Moment};

/// A listening socket. The first bytes of a connection count the time that it waited to be accepted.
pub struct Acceptor {
    socket: TcpListener,
    clock: Clock,
    arrival: Arrival,
    checks: Interval,
}

impl Acceptor {
    pub fn new(socket: TcpListener, clock: &Clock) -> Self {
        let mut checks = interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { socket, clock: clock.clone(), arrival: Arrival::after(clock.now()), checks }
    }

    pub fn poll_accept(&mut self, context: &mut Context<'_>) -> Poll<io::Result<(PeerStream, SocketAddr)>> {
        let Poll::Ready(accepted) = self.socket.poll_accept(context) else {
            while self.checks.poll_tick(context).is_ready() {
                self.arrival.seen_empty(self.clock.now());
            }
            return Poll::Pending;
        };
        let (socket, address) = accepted?;
        let socket = Arc::new(Mutex::new(socket));
        let since = self.arrival.earliest(self.clock.now());
        let reads = Arc::new(Mutex::new(Reads { arrival: Arrival::after(since), since }));
        let peer = Peer { clock: self.clock.clone(), socket: Arc::downgrade(&socket), reads };
        Poll::Ready(Ok((PeerStream { socket, peer }, address)))
    }
}

/// What is known of the client of one connection. It does not keep the connection open.
#[derive(Clone)]
pub struct Peer {
    clock: Clock,
    socket: Weak<Mutex<TcpStream>>,
    reads: Arc<Mutex<Reads>>,
}

struct Reads {
    arrival: Arrival,
    since: Moment,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PeerState {
    Open,
    /// The client sends no more. It may still read, or it may have left: only a write to it can tell.
    HalfClosed,
    Closed,
}

impl Peer {
    /// The earliest moment at which the bytes that were read last may have arrived. It needs [`Self::watch`] to run.
    pub fn since(&self) -> Moment {
        self.reads.lock().since
    }

    /// For how long the bytes that were read last may have waited by now.
    pub fn age(&self) -> Duration {
        self.clock.now().since(self.since())
    }

    /// Notes each time that the socket is empty. Run it in the task that reads the stream, so that they stall together.
    pub async fn watch(&self) -> Infallible {
        loop {
            let now = self.clock.now();
            let is_empty =
                |socket: Arc<Mutex<TcpStream>>| !matches!(at_once(socket.lock().peek(&mut [0])), Some(Ok(1)));
            if self.socket.upgrade().is_some_and(is_empty) {
                self.reads.lock().arrival.seen_empty(now);
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    pub async fn watch_during<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            // The reader goes first, so that a busy socket is seen at its emptiest.
            biased;
            output = work => output,
            never = self.watch() => match never {},
        }
    }

    pub fn state(&self) -> PeerState {
        let Some(socket) = self.socket.upgrade() else { return PeerState::Closed };
        let socket = socket.lock();
        // A reset is an error that only one call gets, but the socket has no peer from then on.
        if !matches!(socket.take_error(), Ok(None)) || socket.peer_addr().is_err() {
            return PeerState::Closed;
        }
        match at_once(socket.ready(Interest::READABLE)) {
            Some(Ok(ready)) if ready.is_read_closed() => PeerState::HalfClosed,
            _ => PeerState::Open,
        }
    }
}

/// Without `unconstrained`, tokio tells a busy task that nothing is ready.
fn at_once<T>(future: impl Future<Output = T>) -> Option<T> {
    unconstrained(future).now_or_never()
}

pub struct PeerStream {
    socket: Arc<Mutex<TcpStream>>,
    pub peer: Peer,
}

impl AsyncRead for PeerStream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let filled = buffer.filled().len();
        ready!(Pin::new(&mut *self.socket.lock()).poll_read(context, buffer))?;
        if buffer.filled().len() > filled {
            let mut reads = self.peer.reads.lock();
            reads.since = reads.arrival.earliest(self.peer.clock.now());
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for PeerStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.socket.lock()).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket.lock()).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket.lock()).poll_shutdown(context)
    }
}
