//! When a client's request may have been sent, and whether the client still waits for the response.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::model::Moment;
use crate::net::{Peer, PeerState, Stream};

/// A command that is answered sooner gets its response in one piece.
const PROBE_AFTER: Duration = Duration::from_millis(100);
/// The same for a read, which does no harm if it runs a little longer.
const PROBE_READ_AFTER: Duration = Duration::from_millis(500);
/// How long a command that has waited is held back for the answer to a probe.
const PROBE_TIMEOUT: Duration = Duration::from_millis(250);
const CHECK_INTERVAL: Duration = Duration::from_millis(20);
/// How every response begins.
const PROBE: &[u8] = b"H";

/// One connection, shared by the HTTP server and the handler of its current request.
///
/// A client that has left and a script that has only shut its sending side look the same, until we write. So such a
/// client is probed with the first byte of its response: one that has left answers with a reset.
#[derive(Clone)]
pub struct Client {
    peer: Peer,
    state: Arc<Mutex<State>>,
}

struct State {
    stream: Box<dyn Stream>,
    request_since: Moment,
    /// Something was written since the last read, so the next read begins a request.
    is_answered: bool,
    /// No earlier response is partly written.
    is_flushed: bool,
    /// The first byte of the next response is already sent.
    is_probed: bool,
}

impl Client {
    pub fn new(stream: Box<dyn Stream>, peer: Peer) -> Self {
        let state =
            State { stream, request_since: peer.since(), is_answered: true, is_flushed: true, is_probed: false };
        Self { peer, state: Arc::new(Mutex::new(state)) }
    }

    /// The earliest moment at which the first byte of the current request may have arrived.
    pub fn request_since(&self) -> Moment {
        self.state.lock().request_since
    }

    /// Runs a command that has `waited` so far. Its token is cancelled once the client has hung up.
    pub async fn while_connected<F: Future>(
        &self,
        waited: Duration,
        submit: impl FnOnce(CancellationToken) -> F,
    ) -> F::Output {
        let hung_up = CancellationToken::new();
        let has_waited = waited >= PROBE_AFTER;
        if has_waited {
            // The runtime learns of a hang-up only when it next polls its sockets.
            sleep(CHECK_INTERVAL).await;
        }
        let is_doubtful = match self.peer.state() {
            PeerState::Open => false,
            PeerState::HalfClosed => has_waited,
            PeerState::Closed => true,
        };
        if is_doubtful && timeout(PROBE_TIMEOUT, self.closed()).await.is_ok() {
            hung_up.cancel();
        }
        let watch = async {
            sleep(PROBE_AFTER).await;
            self.closed().await;
            hung_up.cancel();
            std::future::pending::<Infallible>().await
        };
        tokio::select! {
            result = submit(hung_up.clone()) => result,
            never = watch => match never {},
        }
    }

    /// Ends if the client hangs up during a long read.
    pub async fn abandons_read(&self) {
        sleep(PROBE_READ_AFTER).await;
        self.closed().await;
    }

    async fn closed(&self) {
        loop {
            match self.peer.state() {
                PeerState::Open => {}
                PeerState::HalfClosed => self.probe(),
                PeerState::Closed => return,
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    fn probe(&self) {
        let mut state = self.state.lock();
        if state.is_flushed && !state.is_probed {
            state.is_probed = matches!(state.stream.write(PROBE).now_or_never(), Some(Ok(1)));
        }
    }
}

impl AsyncRead for Client {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state.lock();
        ready!(Pin::new(&mut state.stream).poll_read(context, buffer))?;
        if std::mem::take(&mut state.is_answered) {
            state.request_since = self.peer.since();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Client {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut state = self.state.lock();
        state.is_answered = true;
        state.is_flushed = false;
        if !bytes.is_empty() && std::mem::take(&mut state.is_probed) {
            return Poll::Ready(Ok(PROBE.len()));
        }
        Pin::new(&mut state.stream).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state.lock();
        let flushed = Pin::new(&mut state.stream).poll_flush(context);
        state.is_flushed = flushed.is_ready();
        flushed
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.state.lock().stream).poll_shutdown(context)
    }
}
