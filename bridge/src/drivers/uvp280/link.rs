//! Requests and replies, one at a time over the device's single connection.

use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::{self, Item};
use jiff::tz::TimeZone;
use tokio::sync::{Mutex, MutexGuard};

use super::reply::Reply;
use super::request::{PreparedRequest, keep_alive_time};
use super::slot::DialInSlot;
use crate::drivers::route::Route;
use crate::drivers::{Fault, Timing, http, within};
use crate::model::Clock;
use crate::net::{Address, Traffic};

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
    keep_alive: Duration,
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
            keep_alive: keep_alive_time(timing.poll),
            zone,
            clock,
        }
    }

    pub fn prepare(&self, command: &xmlio::Request) -> PreparedRequest {
        PreparedRequest::new(&self.path, command, self.keep_alive)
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
            let push = |reply: &mut Reply, item: Item<'_>| reply.push(item, &self.zone);
            let executed = request.execute(&client, || Reply::asked_at(asked.wall), push);
            let reply = within(self.timeout + extra_time, executed).await?;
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
            Transport::DialIn(slot) => slot.hang_up(request.wrong_reply()),
        }
        request.wrong_reply()
    }

    /// Closes an outgoing connection. A dial-in connection stays open: the device may have just made it.
    pub fn close_outgoing(&self) {
        if let Transport::Outgoing(client) = &self.transport {
            client.hang_up();
        }
    }

    fn slot(&self) -> Option<&DialInSlot> {
        match &self.transport {
            Transport::Outgoing(_) => None,
            Transport::DialIn(slot) => Some(slot),
        }
    }

    pub fn is_dial_in(&self) -> bool {
        self.slot().is_some()
    }

    /// Whether no request can be sent until the device dials in.
    pub fn awaits_dial_in(&self) -> bool {
        self.slot().is_some_and(DialInSlot::is_down)
    }

    /// The serial number that the device gave when it last dialled in.
    pub fn caller_serial(&self) -> Option<String> {
        self.slot()?.serial()
    }

    /// Ends when the device dials in.
    pub async fn wait_for_dial_in(&self) {
        match &self.transport {
            Transport::Outgoing(_) => std::future::pending().await,
            Transport::DialIn(slot) => slot.wait_for_dial_in().await,
        }
    }
}
