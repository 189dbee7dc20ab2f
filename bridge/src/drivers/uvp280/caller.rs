//! The connection of a device that has dialled in.
//!
//! To HTTP, a reply with no length ends its connection. The device keeps it open all the same, and we cannot make another.
//! So the HTTP client only borrows the socket, and may borrow it again after a reply that was read to its end.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::drivers::{Fault, http};
use crate::net::{Stream, Traffic};

/// Dropping it closes the connection.
pub struct Caller {
    pub client: Arc<http::Client>,
    lender: Arc<Lender>,
}

impl Caller {
    pub fn new(stream: impl Stream, host: String) -> Self {
        let socket = Arc::new(Mutex::new(Some(Box::new(stream) as Box<dyn Stream>)));
        let lender = Arc::new(Lender { socket, may_lend: AtomicBool::new(true), traffic: Default::default() });
        Self { client: Arc::new(http::Client::new(lender.clone(), host, 1)), lender }
    }

    /// Call after the reply that has identified the device. Adds all its bytes, past and future, to `traffic`.
    pub fn count_in(&self, traffic: &Traffic) {
        self.client.hang_up();
        traffic.add(&std::mem::replace(&mut *self.lender.traffic.lock(), traffic.clone()));
        self.end_exchange(true);
    }

    /// Call after each request. Returns whether the connection is fit for another.
    pub fn end_exchange(&self, is_reply_complete: bool) -> bool {
        let is_idle = self.client.has_idle_connection();
        self.lender.may_lend.store(is_reply_complete && !is_idle, SeqCst);
        is_reply_complete || is_idle
    }
}

struct Lender {
    /// `None` once the device has closed it.
    socket: Arc<Mutex<Option<Box<dyn Stream>>>>,
    /// False while a part of a reply may still come, which would put the next replies out of step.
    may_lend: AtomicBool,
    traffic: parking_lot::Mutex<Traffic>,
}

#[async_trait]
impl http::Dial for Arc<Lender> {
    async fn dial(&self) -> Result<Box<dyn Stream>, Fault> {
        if !self.may_lend.swap(false, SeqCst) {
            return Err(Fault::new("the device has hung up"));
        }
        let loan = Loan { socket: self.socket.clone().lock_owned().await, has_read: false };
        Ok(Box::new(self.traffic.lock().meter(loan)))
    }
}

struct Loan {
    socket: OwnedMutexGuard<Option<Box<dyn Stream>>>,
    has_read: bool,
}

impl Loan {
    fn socket(&mut self) -> io::Result<Pin<&mut Box<dyn Stream>>> {
        self.socket.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl AsyncRead for Loan {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        ready!(self.socket()?.poll_read(context, buffer))?;
        let end = buffer.filled().len();
        if end == start {
            *self.socket = None;
        } else if !self.has_read {
            // The line break or the NUL after the last reply's end tag may arrive only now.
            let padding = buffer.filled().iter().skip(start).take_while(|&&byte| byte <= b' ').count();
            buffer.filled_mut().copy_within(start + padding.., start);
            buffer.set_filled(end - padding);
            if start + padding == end {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            self.has_read = true;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Loan {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.socket()?.poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.socket().map_or(Poll::Ready(Ok(())), |socket| socket.poll_flush(context))
    }

    /// The borrower does not close the socket.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn the_socket_outlives_replies_with_no_length_and_all_its_bytes_are_counted() {
        const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\n\r\nbody";
        let (ours, mut device) = tokio::io::duplex(1024);
        let caller = Caller::new(ours, "meter".into());
        let traffic = Traffic::default();
        let request = http::Request::get("/");
        let mut sent = 0;
        for round in 0..3 {
            let answer = async {
                let length = device.read(&mut [0; 1024]).await.unwrap();
                device.write_all(REPLY).await.unwrap();
                length as u64
            };
            let (reply, length) = tokio::join!(caller.client.fetch(&request), answer);
            assert_eq!(reply.unwrap().piece().await.unwrap().unwrap(), "body");
            sent += length;
            device.write_all(b"\r\n\0").await.unwrap();
            if round == 0 {
                caller.count_in(&traffic);
            }
            assert_eq!(caller.end_exchange(round < 2), round < 2);
        }
        assert_eq!(traffic.bytes(), (3 * REPLY.len() as u64, sent));
        assert!(caller.client.fetch(&request).await.is_err());
    }
}
