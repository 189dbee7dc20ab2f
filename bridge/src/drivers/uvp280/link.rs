//! Requests and replies, one at a time over the device's single connection.

use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::{self, Decoder, Item, Response};
use hyper::StatusCode;
use jiff::tz::TimeZone;
use tokio::sync::{Mutex, MutexGuard};

use super::reply::Reply;
use super::slot::DialInSlot;
use crate::drivers::route::Route;
use crate::drivers::{Fault, Timing, http, within};
use crate::model::Clock;
use crate::net::{Address, Traffic};

/// A request, encoded once to be sent many times.
pub struct PreparedRequest {
    pub command: &'static str,
    response: Response,
    http: http::Request,
}

impl PreparedRequest {
    pub fn new(path: &str, command: &xmlio::Request) -> Self {
        let http = http::Request::post(path, xmlio::CONTENT_TYPE, command.encode())
            .with_header("Connection", "keep-alive")
            .with_header("Keep-Alive", "300");
        Self { command: command.name(), response: command.response(), http }
    }

    /// Succeeds only if the reply is complete and of the type that this request expects.
    pub async fn execute(&self, client: &http::Client, sink: impl FnMut(Item<'_>)) -> Result<(), Fault> {
        let mut reply = client.fetch(&self.http).await?;
        if reply.status != StatusCode::OK {
            // Reading the error's body to its end lets the connection be reused.
            let drain = async { while let Ok(Some(_)) = reply.piece().await {} };
            let _ = tokio::time::timeout(Duration::from_millis(500), drain).await;
            return Err(Fault::new(format_args!(
                "{} answers with HTTP {}: check that the device is a UVP-280.01",
                self.http.path, reply.status
            )));
        }
        let mut decoder = Decoder::new();
        reply.decode(&mut decoder, sink).await?;
        if decoder.response() != Some(self.response) {
            client.hang_up();
            return Err(self.wrong_reply());
        }
        Ok(())
    }

    fn wrong_reply(&self) -> Fault {
        let hint = "check any proxy or modem on the way to the device";
        Fault::new(format_args!("the reply does not answer {}: {hint}", self.command))
    }
}

enum Transport {
    /// We connect to the device.
    Outgoing(Arc<http::Client>),
    /// The device dials in.
    DialIn(Arc<DialInSlot>),
}

pub struct Link {
    transport: Transport,
    /// Requests are sent in order of arrival. The wait here does not count towards the timeout.
    queue: Mutex<()>,
    /// Locked for the whole of a poll, which may be several requests.
    poll: Mutex<()>,
    path: String,
    timeout: Duration,
    zone: TimeZone,
    clock: Clock,
}

impl Link {
    pub fn to(address: &Address, timing: &Timing, clock: Clock, traffic: Traffic) -> Self {
        let dial = Route::plain(address.clone()).dialler(timing.timeout, traffic);
        let client = Arc::new(http::Client::new(dial, address.to_string(), 1));
        Self::new(Transport::Outgoing(client), address.path.as_deref().unwrap_or(xmlio::PATH), timing, clock)
    }

    pub fn through(slot: Arc<DialInSlot>, timing: &Timing, clock: Clock) -> Self {
        Self::new(Transport::DialIn(slot), xmlio::PATH, timing, clock)
    }

    fn new(transport: Transport, path: &str, timing: &Timing, clock: Clock) -> Self {
        let zone = timing.zone.clone();
        Self {
            transport,
            queue: Mutex::default(),
            poll: Mutex::default(),
            path: path.into(),
            timeout: timing.timeout,
            zone,
            clock,
        }
    }

    pub fn prepare(&self, command: &xmlio::Request) -> PreparedRequest {
        PreparedRequest::new(&self.path, command)
    }

    /// Holds back clients' requests until the guard is dropped.
    pub async fn begin_poll(&self) -> MutexGuard<'_, ()> {
        self.poll.lock().await
    }

    /// Call it before a request on behalf of a client. Even between polls that have no pause, one such request is sent.
    pub async fn yield_to_poll(&self) {
        drop(self.poll.lock().await);
    }

    pub async fn send(&self, request: &PreparedRequest) -> Result<Reply, Fault> {
        self.send_with_extra_time(request, Duration::ZERO).await
    }

    /// Adds `extra_time` to the timeout.
    pub async fn send_with_extra_time(&self, request: &PreparedRequest, extra_time: Duration) -> Result<Reply, Fault> {
        let _guard = self.queue.lock().await;
        let exchange = |client: Arc<http::Client>| async move {
            let asked = self.clock.now();
            let mut reply = Reply::asked_at(asked.wall);
            within(self.timeout + extra_time, request.execute(&client, |item| reply.push(item, &self.zone))).await?;
            let answered = self.clock.now();
            reply.finish(answered.wall_at(asked.instant), answered.wall)
        };
        match &self.transport {
            Transport::Outgoing(client) => exchange(client.clone()).await,
            Transport::DialIn(slot) => slot.with_connection(exchange).await,
        }
    }

    /// Closes a connection that gave the wrong reply, because its next replies would be out of step too.
    pub fn reject_reply(&self, request: &PreparedRequest) -> Fault {
        match &self.transport {
            Transport::Outgoing(client) => client.hang_up(),
            Transport::DialIn(slot) => slot.hang_up(),
        }
        request.wrong_reply()
    }

    /// Closes an outgoing connection. A dial-in connection stays open: the device may have just made it.
    pub fn close_outgoing(&self) {
        if let Transport::Outgoing(client) = &self.transport {
            client.hang_up();
        }
    }

    /// Ends when the device dials in.
    pub async fn wait_for_dial_in(&self) {
        match &self.transport {
            Transport::Outgoing(_) => std::future::pending().await,
            Transport::DialIn(slot) => slot.wait_for_dial_in().await,
        }
    }
}
