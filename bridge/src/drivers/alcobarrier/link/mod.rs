//! Requests to the Ethernet module, and its error replies.

mod command;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fieldbridge_codec::alcobarrier::{
    COMMAND_PATH, CONTENT_TYPE, Decoder, Item, Request, STATUS_PATH, Verdict, http_status_meaning,
};
use hyper::{StatusCode, Uri, header::LOCATION};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep};

use super::machine::{Report, StatusReply};
use super::sockets::{Sockets, StreamLease, Turn};
use crate::drivers::fault::{Fault, RequestError, within};
use crate::drivers::http::{self, Client, Reply};
use crate::drivers::route::{Route, SCHEMES};
use crate::model::excerpt;
use crate::net::{Address, Traffic};

/// How long a request waits for the main connection before it tries the spare one.
const SPARE_AFTER: Duration = Duration::from_millis(200);
/// A request that has no reply yet closes the idle connections this often.
const SILENCE_STEP: Duration = Duration::from_millis(200);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const MAX_RETRIES: u32 = 3;
const MAX_ITEMS: usize = 10_000;

pub type LinkResult<T> = Result<T, RequestError>;

pub struct Link {
    pub sockets: Sockets,
    route: Route,
    timeout: Duration,
    /// The module has replied since the last outage, so a failed connection may only mean that it is full.
    has_replied: AtomicBool,
    /// The module has answered twice on one connection, so it does not close after each reply.
    keeps_alive: AtomicBool,
    /// Held during any read but a poll.
    read_lock: Mutex<()>,
    preempt_read: Notify,
    preempt_poll: Notify,
}

impl Link {
    pub fn new(route: &Route, timeout: Duration, traffic: Traffic) -> Self {
        Self {
            sockets: Sockets::new(|| Client::new(route.dialler(timeout, traffic.clone()), route.host(), 1)),
            route: route.clone(),
            timeout,
            has_replied: AtomicBool::new(false),
            keeps_alive: AtomicBool::new(false),
            read_lock: Mutex::new(()),
            preempt_read: Notify::new(),
            preempt_poll: Notify::new(),
        }
    }

    /// Sends a request that changes nothing. Keep the turn until the reply has been read.
    pub async fn fetch(&self, request: &http::Request) -> Result<(Reply, Turn), Fault> {
        let mut retries = 0;
        loop {
            let turn = self.sockets.turn(SPARE_AFTER).await;
            let sent = Instant::now();
            match self.fetch_in_turn(&turn, request).await {
                Ok(reply) => return Ok((reply, turn)),
                Err(fault) if !self.may_retry(retries, sent) => return Err(fault),
                Err(_) if retries > 0 => turn.make_room(),
                Err(_) => {}
            }
            drop(turn);
            retries += 1;
            sleep(RETRY_PAUSE).await;
        }
    }

    /// A full module may leave the request waiting in silence for a socket that an idle connection of ours holds.
    async fn fetch_in_turn(&self, turn: &Turn, request: &http::Request) -> Result<Reply, Fault> {
        let close_idle = async {
            loop {
                sleep(SILENCE_STEP).await;
                self.sockets.close_idle();
            }
        };
        let reply = tokio::select! {
            reply = self.fetch_on(&turn.client, request) => reply?,
            never = close_idle => never,
        };
        self.has_replied.store(true, Relaxed);
        self.keeps_alive.fetch_or(reply.is_reused, Relaxed);
        turn.answered();
        Ok(reply)
    }

    /// A full module refuses a connection at once. After a slow failure, a retry would only hide its cause.
    fn may_retry(&self, retries: u32, began: Instant) -> bool {
        retries < MAX_RETRIES && self.has_replied.load(Relaxed) && began.elapsed() < self.timeout / 4
    }

    /// If the module redirects to another host name, that is used from now on.
    async fn fetch_on(&self, client: &Client, request: &http::Request) -> Result<Reply, Fault> {
        let reply = client.fetch(request).await?;
        let Some(name) = redirect_host(&self.route, &reply) else { return Ok(reply) };
        drop(reply);
        self.sockets.set_host(&name);
        client.fetch(request).await
    }

    /// Sends a read-only command. The items given to `sink` are valid only if this succeeds.
    pub async fn ask(&self, request: &Request, mut sink: impl FnMut(Item<'_>)) -> LinkResult<Decoder> {
        let mut refusal = None;
        let filter = |item: Item<'_>| match item {
            Item::Verdict { subject, verdict, text } if subject == request.name() && verdict != Verdict::Ok => {
                refusal = Some(Fault::new(format_args!("the device answers {subject} with {}", excerpt(text, 40))));
            }
            item => sink(item),
        };
        let exchange = async {
            let (reply, _turn) = self.fetch(&post(request)).await?;
            Ok(read(reply, filter).await)
        };
        let decoder = within(self.timeout, exchange).await??;
        refusal.map_or(Ok(decoder), |refusal| Err(RequestError::Refused(refusal)))
    }

    /// The reply whose body is the event stream. The caller must set a timeout.
    pub async fn open_stream(&self, lease: &StreamLease<'_>) -> LinkResult<Reply> {
        let request = http::Request::get(STATUS_PATH).with_header("Accept", "text/event-stream");
        let reply = self.fetch_on(lease.client(), &request).await;
        lease.requested(reply.is_ok());
        accepted(reply?).await
    }

    /// Cancels `read` when a command needs its connection, and retries it, all within one `timeout`.
    async fn preemptible<T, F: Future<Output = LinkResult<T>>>(
        &self,
        preempt: &Notify,
        read: impl Fn() -> F,
    ) -> LinkResult<T> {
        let attempts = async {
            loop {
                tokio::select! {
                    answer = read() => return Ok(answer),
                    () = preempt.notified() => {}
                }
            }
        };
        within(self.timeout, attempts).await?
    }

    /// Sends a preemptible read, one at a time, and returns the items that `pick` selects from the reply.
    pub async fn collect<T>(&self, request: &Request, pick: impl Fn(Item<'_>) -> Option<T>) -> LinkResult<Vec<T>> {
        let _guard = self.read_lock.lock().await;
        let read = || async {
            let mut picked = Vec::new();
            self.ask(request, |item| picked.extend(pick(item).filter(|_| picked.len() < MAX_ITEMS))).await?;
            Ok(picked)
        };
        self.preemptible(&self.preempt_read, read).await
    }

    /// The module reports changes only once, so they are lost if their request is cancelled.
    pub async fn ask_status(
        &self,
        since: Option<u32>,
        record_time: Option<u32>,
        is_preemptible: bool,
    ) -> LinkResult<StatusReply> {
        let read = || self.ask_status_once(since, record_time);
        if is_preemptible { self.preemptible(&self.preempt_poll, read).await } else { read().await }
    }

    async fn ask_status_once(&self, since: Option<u32>, record_time: Option<u32>) -> LinkResult<StatusReply> {
        let (mut reports, mut record_id, mut is_invalid) = (Vec::new(), None, false);
        let take = |item: Item<'_>| match (item, Report::of(&item)) {
            (Item::RecordId { id }, _) => record_id = Some(id),
            (_, Some(report)) if reports.len() < MAX_ITEMS => reports.push(report),
            (Item::Status(_) | Item::Change(_) | Item::Record(_), _) => is_invalid = true,
            _ => {}
        };
        let decoder = self.ask(&Request::status(since, record_time), take).await?;
        let is_full = reports.iter().any(|report| report.is_full);
        if !is_invalid && (is_full || (since.is_some() && decoder.has_records())) {
            return Ok(StatusReply { reports, record_id });
        }
        let fault = Fault::new("the reply to getStat is not a status: check `kind` and `address`");
        // A module that has no changes to give for an id may still give its full status.
        Err(if since.is_some() { RequestError::Refused(fault) } else { RequestError::Broken(fault) })
    }

    pub fn hang_up(&self) {
        self.has_replied.store(false, Relaxed);
        self.keeps_alive.store(false, Relaxed);
        self.sockets.reset();
    }
}

pub fn post(request: &Request) -> http::Request {
    http::Request::post(COMMAND_PATH, CONTENT_TYPE, request.encode())
}

/// Reads a whole reply to a command.
pub async fn read(reply: Reply, mut sink: impl FnMut(Item<'_>)) -> LinkResult<Decoder> {
    let (mut decoder, mut refusal) = (Decoder::new(), None);
    let filter = |item: Item<'_>| match item {
        Item::Error { message, .. } => refusal = Some(refused(message)),
        item => sink(item),
    };
    accepted(reply).await?.decode(&mut decoder, filter).await?;
    refusal.map_or(Ok(decoder), Err)
}

pub fn refused(text: &str) -> RequestError {
    RequestError::Refused(Fault::new(format_args!("the device says {}", excerpt(text, 200))))
}

/// The reply, if its HTTP status is 200.
pub async fn accepted(reply: Reply) -> LinkResult<Reply> {
    let status = reply.status;
    if status == StatusCode::OK {
        return Ok(reply);
    }
    let (mut text, if_redirected) = (None, redirect_hint(&reply));
    let note = |item: Item<'_>| {
        if let Item::Error { message, .. } = item {
            text = Some(excerpt(message, 200).to_string());
        }
    };
    // The status says enough if the body cannot be read.
    let _ = reply.decode(&mut Decoder::new(), note).await;
    let hint = match status {
        StatusCode::FOUND => &if_redirected,
        StatusCode::FORBIDDEN => ": allow it in the module's list of users",
        StatusCode::NOT_FOUND => ": check `kind` and `address`",
        _ => "",
    };
    let meaning = http_status_meaning(status.as_u16());
    // Any other answer may be a proxy's, which does not prove that the module did nothing.
    let is_refusal = text.is_some() || meaning.is_some();
    let text = text.map(|text| format!(" {text}")).unwrap_or_default();
    let meaning = meaning.map(|meaning| format!(" ({meaning})")).unwrap_or_default();
    let fault = Fault::new(format_args!("the device answers HTTP {}{text}{meaning}{hint}", status.as_u16()));
    Err(if is_refusal { RequestError::Refused(fault) } else { RequestError::Broken(fault) })
}

/// The host name that a redirect asks for. It is only sent as `Host`, never resolved: it may be another module's.
fn redirect_host(route: &Route, reply: &Reply) -> Option<String> {
    let target =
        redirect_target(reply).filter(|target| target.scheme_str().is_none_or(|it| it == route.address.scheme))?;
    Some(target.authority()?.to_string()).filter(|name| Address::parse(name, SCHEMES).is_ok())
}

fn redirect_target(reply: &Reply) -> Option<Uri> {
    let location = reply.headers.get(LOCATION).filter(|_| reply.status == StatusCode::FOUND)?;
    Uri::try_from(location.as_bytes()).ok()
}

/// What to do about a redirect that was not followed.
fn redirect_hint(reply: &Reply) -> String {
    let origin = redirect_target(reply).and_then(|to| Some(format!("{}://{}", to.scheme_str()?, to.authority()?)));
    let origin =
        origin.map_or_else(|| "the module's default host name".into(), |origin| excerpt(&origin, 100).to_string());
    format!(": it redirects to {origin}. If that is this module and the protocol that you want, put it in `address`")
}
