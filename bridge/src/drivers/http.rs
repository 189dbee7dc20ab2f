//! An HTTP/1.1 client for small embedded servers: few connections, Title-Case headers, head and body in one write.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use fieldbridge_codec::{Decode, Progress};
use futures_util::FutureExt;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, HeaderValue};
use hyper::{HeaderMap, Method, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::Fault;
use crate::hub::Tap;
use crate::net::{self, Stream};

/// A way to get a connection to the device.
#[async_trait]
pub trait Dial: Send + Sync {
    async fn dial(&self) -> Result<Box<dyn Stream>, Fault>;

    /// Added to the fault when a connection gives no reply: names a setting that may be the cause.
    fn failure_hint(&self) -> &'static str {
        ""
    }
}

#[derive(Debug, Clone)]
pub struct Request {
    pub method: Method,
    pub path: String,
    pub headers: Vec<(&'static str, HeaderValue)>,
    /// The content type and the body.
    pub body: Option<(&'static str, Bytes)>,
}

impl Request {
    pub fn get(path: impl Into<String>) -> Self {
        Self { method: Method::GET, path: path.into(), headers: Vec::new(), body: None }
    }

    pub fn post(path: impl Into<String>, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self { method: Method::POST, body: Some((content_type, body.into())), ..Self::get(path) }
    }

    pub fn with_header(mut self, name: &'static str, value: &'static str) -> Self {
        self.headers.push((name, HeaderValue::from_static(value)));
        self
    }
}

/// The client sets no timeouts: the caller does.
pub struct Client {
    dial: Box<dyn Dial>,
    pool: Arc<Pool>,
}

struct Pool {
    host: Mutex<String>,
    failure_hint: &'static str,
    idle: Mutex<Option<Socket>>,
    /// A permit for each connection that may still be opened.
    permits: Arc<Semaphore>,
    /// Each caller that waits for a permit holds a clone. Meanwhile no connection is kept idle.
    waiters: Arc<()>,
}

struct Socket {
    sender: http1::SendRequest<Full<Bytes>>,
    task: AbortOnDropHandle<hyper::Result<()>>,
}

impl Client {
    /// `host` is the `Host` header.
    pub fn new(dial: impl Dial + 'static, host: String, max_connections: usize) -> Self {
        let permits = Arc::new(Semaphore::new(max_connections));
        let (host, failure_hint) = (Mutex::new(host), dial.failure_hint());
        Self {
            dial: Box::new(dial),
            pool: Arc::new(Pool { host, failure_hint, idle: Mutex::new(None), permits, waiters: Arc::default() }),
        }
    }

    /// Changes the `Host` header, but not where connections go.
    pub fn set_host(&self, host: String) {
        *self.pool.host.lock() = host;
    }

    /// Sends a request that does no harm if the device gets it twice.
    pub async fn fetch(&self, request: &Request) -> Result<Reply, Fault> {
        let idle = self.pool.idle.lock().take();
        // The device may have just closed the idle connection, so a failure here is retried on a new one.
        if let Some(socket) = idle
            && let Ok(reply) = (Connection { socket, pool: self.pool.clone() }).send(request).await
        {
            return Ok(Reply { is_reused: true, ..reply });
        }
        self.connect().await?.send(request).await
    }

    /// Sends a request that may fail, but that the device must not get twice.
    pub async fn send_once(&self, request: &Request) -> Result<Reply, Fault> {
        let idle = self.pool.idle.lock().take().filter(|socket| !socket.sender.is_closed());
        match idle {
            Some(socket) => Connection { socket, pool: self.pool.clone() }.send(request).await,
            None => self.connect().await?.send(request).await,
        }
    }

    /// Opens a new connection. An idle one may be stale, and a command's delivery would then be unknown.
    pub async fn connect(&self) -> Result<Connection, Fault> {
        let permit = {
            let _waiting = self.pool.waiters.clone();
            if self.pool.permits.available_permits() == 0 {
                self.hang_up();
            }
            self.pool.permits.clone().acquire_owned().await.map_err(Fault::new)?
        };
        let stream = TokioIo::new(self.dial.dial().await?);
        let (sender, connection) = http1::Builder::new()
            .title_case_headers(true)
            .writev(false)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .handshake(stream)
            .await
            .map_err(broken)?;
        // The permit lives as long as the socket. Connection errors are reported by the request.
        let task = AbortOnDropHandle::new(tokio::spawn(connection.inspect(move |_| drop(permit))));
        Ok(Connection { socket: Socket { sender, task }, pool: self.pool.clone() })
    }

    pub fn has_idle_connection(&self) -> bool {
        self.pool.idle.lock().is_some()
    }

    /// Closes the idle connection, if there is one.
    pub fn hang_up(&self) {
        self.pool.idle.lock().take();
    }
}

pub struct Connection {
    socket: Socket,
    pool: Arc<Pool>,
}

impl Connection {
    /// Sends the request once, and waits for the head of the reply.
    pub async fn send(mut self, request: &Request) -> Result<Reply, Fault> {
        let mut head = hyper::Request::builder()
            .method(&request.method)
            .uri(&request.path)
            .header(HOST, self.pool.host.lock().as_str());
        head = request.headers.iter().fold(head, |head, (name, value)| head.header(*name, value));
        if let Some((content_type, body)) = &request.body {
            head = head.header(CONTENT_TYPE, *content_type).header(CONTENT_LENGTH, body.len());
        }
        let body = request.body.as_ref().map(|(_, body)| body.clone()).unwrap_or_default();
        let tap = Tap::sent(|| format!("{} {}", request.method, request.path), &body);
        let (request, sender) = (head.body(Full::new(body)).map_err(Fault::new)?, &mut self.socket.sender);
        let sent = async {
            sender.ready().await?;
            sender.send_request(request).await
        };
        let (head, body) = match sent.await {
            Ok(response) => response.into_parts(),
            Err(error) => return Err(self.diagnose(error).await),
        };
        Ok(Reply { status: head.status, headers: head.headers, is_reused: false, body, tap, connection: Some(self) })
    }

    async fn diagnose(self, mut error: hyper::Error) -> Fault {
        // The connection closed before it accepted the request. The cause is in its task's result.
        if (error.is_closed() || error.is_canceled())
            && let Ok(Err(cause)) = self.socket.task.await
        {
            error = cause;
        }
        let tls_cause = std::error::Error::source(&error).and_then(|cause| net::tls::explain(cause.downcast_ref()?));
        Fault::new(tls_cause.unwrap_or_else(|| format!("{}{}", broken(error), self.pool.failure_hint)))
    }

    fn return_to_pool(self) {
        let mut idle = self.pool.idle.lock();
        if Arc::strong_count(&self.pool.waiters) == 1 {
            *idle = Some(self.socket);
        }
    }
}

/// Dropping a reply before its end closes its connection.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// [`Client::fetch`] got it on a connection that had carried a reply before.
    pub is_reused: bool,
    body: Incoming,
    tap: Tap,
    connection: Option<Connection>,
}

impl Reply {
    /// The next piece of the body, as soon as it has arrived. Nothing is lost if the wait is cancelled.
    pub async fn piece(&mut self) -> Result<Option<Bytes>, Fault> {
        let piece = self.next_data().await?;
        if piece.is_none() {
            self.connection.take().into_iter().for_each(Connection::return_to_pool);
        }
        Ok(piece)
    }

    async fn next_data(&mut self) -> Result<Option<Bytes>, Fault> {
        while let Some(frame) = self.body.frame().await {
            if let Ok(piece) = frame.map_err(broken)?.into_data() {
                self.tap.received(&piece);
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }

    /// Skips the body, and returns the connection if it can carry another request.
    pub async fn into_connection(mut self) -> Option<Connection> {
        let mut connection = self.connection.take().filter(|_| self.has_known_end())?;
        while self.next_data().await.ok()?.is_some() {}
        connection.socket.sender.ready().await.ok()?;
        Some(connection)
    }

    fn has_known_end(&self) -> bool {
        self.body.size_hint().exact().is_some() || self.headers.contains_key(hyper::header::TRANSFER_ENCODING)
    }

    /// Decodes the body. It ends with the document, even if the device gave no length and keeps the connection open.
    pub async fn decode<D: Decode>(mut self, decoder: &mut D, mut sink: impl FnMut(D::Item<'_>)) -> Result<(), Fault> {
        while let Some(piece) = self.piece().await? {
            if decoder.feed(&piece, &mut sink)? == Progress::Complete {
                self.finish().await;
                return Ok(());
            }
        }
        Ok(decoder.finish(sink)?)
    }

    /// Reads the rest of a body whose end is known, so that the connection can be reused.
    pub async fn finish(mut self) {
        const GRACE: std::time::Duration = std::time::Duration::from_millis(500);
        if self.has_known_end() {
            let _ = tokio::time::timeout(GRACE, async { while let Ok(Some(_)) = self.piece().await {} }).await;
        }
    }
}

fn broken(error: hyper::Error) -> Fault {
    match std::error::Error::source(&error) {
        _ if error.is_parse() => Fault::new(format_args!("the reply is not HTTP ({error}): check `kind` and the port")),
        Some(cause) => Fault::new(format_args!("the connection failed: {cause}")),
        None => Fault::new("the device closed the connection before its reply was complete"),
    }
}
