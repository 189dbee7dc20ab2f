//! A listener with TLS, a limit on connections, and timeouts for slow clients.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use super::{Acceptor, MIN_WAIT, OpenConnections, Peer, PeerStream, Stream, accept_loop, tls};

/// Well below the usual limit of open files, which the devices' connections share.
const MAX_CONNECTIONS: usize = 256;
/// Behind a proxy on this machine all clients have its address, so loopback is exempt.
const MAX_FROM_ONE: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Listener {
    pub address: SocketAddr,
    pub tls: Option<tls::Acceptor>,
}

impl Listener {
    /// Runs `serve` for each client of `socket`, until this is dropped. `title` is for the log.
    pub async fn serve<F>(
        &self,
        mut socket: Acceptor,
        title: &'static str,
        serve: impl Fn(Box<dyn Stream>, SocketAddr, Peer) -> F + Send + Sync + 'static,
    ) -> Infallible
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut has_warned = false;
        let admit = |open: &mut OpenConnections, peer: SocketAddr| {
            let from_peer = open.iter().filter(|(other, _)| other.ip() == peer.ip()).count();
            let is_allowed = open.len() < MAX_CONNECTIONS && (peer.ip().is_loopback() || from_peer < MAX_FROM_ONE);
            if is_allowed {
                has_warned &= open.len() >= MAX_FROM_ONE / 2;
            } else if !std::mem::replace(&mut has_warned, true) {
                warn!(
                    "{title}: {peer} is turned away: the limit is {MAX_CONNECTIONS} connections, and {MAX_FROM_ONE} from one address"
                );
            }
            is_allowed
        };
        let serve = Arc::new(serve);
        let serve = |stream: PeerStream, address| {
            let (tls, serve) = (self.tls.as_ref().map(tls::Acceptor::current), serve.clone());
            async move {
                let peer = stream.peer.clone();
                // A client that waited to be accepted holds its request until the handshake ends: that is one wait.
                let secured = tokio::select! {
                    secured = secure(WriteTimeout { stream, stalled: None }, tls) => secured,
                    never = peer.watch(), if peer.age() <= MIN_WAIT => match never {},
                };
                match secured {
                    Ok(stream) => peer.watch_during(serve(stream, address, peer.clone())).await,
                    Err(error) => debug!("{title}: no TLS handshake with {address}: {error}"),
                }
            }
        };
        accept_loop(|context| socket.poll_accept(context), admit, serve).await
    }
}

async fn secure(stream: WriteTimeout<PeerStream>, tls: Option<TlsAcceptor>) -> io::Result<Box<dyn Stream>> {
    let Some(tls) = tls else { return Ok(Box::new(stream)) };
    Ok(Box::new(timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await??))
}

/// A stream whose write fails when the peer has read nothing for too long.
struct WriteTimeout<S> {
    stream: S,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl<S: Stream> AsyncRead for WriteTimeout<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: Stream> AsyncWrite for WriteTimeout<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        let stalled = self.stalled.get_or_insert_with(|| Box::pin(sleep(WRITE_TIMEOUT)));
        stalled.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn a_crowd_is_cut_off_at_the_limit() {
        let (listener, address) = crate::net::listen(([127, 0, 0, 1], 0).into(), "").await.unwrap();
        let greet =
            |mut stream: Box<dyn Stream>, _, _| async move { _ = stream.write_u8(1).await.and(stream.read_u8().await) };
        let crowd = async {
            let mut clients = Vec::new();
            while let mut client = TcpStream::connect(address).await.unwrap()
                && client.read_u8().await.is_ok()
            {
                clients.push(client);
            }
            clients.len()
        };
        let listener = Acceptor::new(listener, &Default::default());
        let limited = Listener { address, tls: None };
        tokio::select! { never = limited.serve(listener, "", greet) => match never {}, count = crowd => assert_eq!(count, MAX_CONNECTIONS) }
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_stops_reading_is_given_up() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut stream =
            WriteTimeout { stream: TcpStream::connect(listener.local_addr().unwrap()).await.unwrap(), stalled: None };
        let error = tokio::io::copy(&mut tokio::io::repeat(0), &mut stream).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
    }
}
