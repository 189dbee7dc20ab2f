//! A listener that a crowd of slow clients cannot wear out.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use super::Stream;

/// Well below the usual limit of open files, which the devices' connections share.
const MAX_CONNECTIONS: usize = 256;
/// Behind a proxy on this machine all clients have its address, so loopback is exempt.
const MAX_FROM_ONE: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Door {
    pub address: SocketAddr,
    pub tls: Option<TlsAcceptor>,
}

impl Door {
    /// Runs `serve` for each client of `listener`, until this is dropped. `title` is for the log.
    pub async fn admit<F>(
        &self,
        listener: TcpListener,
        title: &'static str,
        serve: impl Fn(Box<dyn Stream>, SocketAddr) -> F + Send + Sync + 'static,
    ) -> Infallible
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (serve, mut tasks, mut has_warned) = (Arc::new(serve), JoinSet::new(), false);
        let mut peers: HashMap<tokio::task::Id, IpAddr> = HashMap::new();
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                // Out of files, most likely, and spinning would not give one back.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            while let Some(ended) = tasks.try_join_next_with_id() {
                peers.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
            let is_greedy =
                !peer.ip().is_loopback() && peers.values().filter(|&&ip| ip == peer.ip()).count() >= MAX_FROM_ONE;
            if is_greedy || peers.len() >= MAX_CONNECTIONS {
                if !std::mem::replace(&mut has_warned, true) {
                    warn!(
                        "{title}: {peer} is turned away: the limit is {MAX_CONNECTIONS} connections, and {MAX_FROM_ONE} from one address"
                    );
                }
                continue;
            }
            has_warned &= peers.len() >= MAX_FROM_ONE / 2;
            let (tls, serve) = (self.tls.clone(), serve.clone());
            let task = tasks.spawn(async move {
                match secure(Impatient { stream, stalled: None }, tls).await {
                    Ok(stream) => serve(stream, peer).await,
                    Err(error) => debug!("{title}: no TLS handshake with {peer}: {error}"),
                }
            });
            peers.insert(task.id(), peer.ip());
        }
    }
}

async fn secure(stream: Impatient, tls: Option<TlsAcceptor>) -> io::Result<Box<dyn Stream>> {
    let Some(tls) = tls else { return Ok(Box::new(stream)) };
    Ok(Box::new(timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await??))
}

/// Fails when the peer has taken nothing of what we write for too long.
struct Impatient {
    stream: TcpStream,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for Impatient {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Impatient {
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

    use super::*;

    #[tokio::test]
    async fn a_crowd_is_cut_off_at_the_limit() {
        let (listener, address) = crate::net::listen(([127, 0, 0, 1], 0).into(), "").await.unwrap();
        let greet =
            |mut stream: Box<dyn Stream>, _| async move { _ = stream.write_u8(1).await.and(stream.read_u8().await) };
        let crowd = async {
            let mut clients = Vec::new();
            while let mut client = TcpStream::connect(address).await.unwrap()
                && client.read_u8().await.is_ok()
            {
                clients.push(client);
            }
            clients.len()
        };
        let door = Door { address, tls: None };
        tokio::select! { never = door.admit(listener, "", greet) => match never {}, count = crowd => assert_eq!(count, MAX_CONNECTIONS) }
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_stops_reading_is_given_up() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut stream =
            Impatient { stream: TcpStream::connect(listener.local_addr().unwrap()).await.unwrap(), stalled: None };
        let error = tokio::io::copy(&mut tokio::io::repeat(0), &mut stream).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
    }
}
