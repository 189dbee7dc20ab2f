//! Counts the bytes of a device's connections, for links that are paid for by volume.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What TCP carries, without its own headers. Clones share the counts.
#[derive(Debug, Clone, Default)]
pub struct Traffic(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    received: AtomicU64,
    sent: AtomicU64,
}

impl Traffic {
    pub fn meter<S>(&self, stream: S) -> Metered<S> {
        Metered { stream, traffic: self.clone() }
    }

    /// For bytes that came by a connection that is not the device's own.
    pub fn add_received(&self, bytes: usize) {
        self.0.received.fetch_add(bytes as u64, Relaxed);
    }

    /// Adds the bytes that were counted before it was known whose they are.
    pub fn add(&self, other: &Self) {
        let (received, sent) = other.bytes();
        self.0.received.fetch_add(received, Relaxed);
        self.0.sent.fetch_add(sent, Relaxed);
    }

    /// Received and sent.
    pub fn bytes(&self) -> (u64, u64) {
        (self.0.received.load(Relaxed), self.0.sent.load(Relaxed))
    }
}

pub struct Metered<S> {
    stream: S,
    traffic: Traffic,
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.traffic.add_received(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let length = ready!(Pin::new(&mut self.stream).poll_write(context, bytes))?;
        self.traffic.0.sent.fetch_add(length as u64, Relaxed);
        Poll::Ready(Ok(length))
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
    async fn each_direction_is_counted() {
        let traffic = Traffic::default();
        let (ours, mut theirs) = tokio::io::duplex(64);
        let mut ours = traffic.meter(ours);
        ours.write_all(b"ask").await.unwrap();
        theirs.write_all(b"reply").await.unwrap();
        ours.read_exact(&mut [0; 5]).await.unwrap();
        assert_eq!(traffic.bytes(), (5, 3));
    }
}
