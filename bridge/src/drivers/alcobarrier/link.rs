//! Requests to the Ethernet module, its connections, and its error replies.

use std::pin::pin;
use std::time::Duration;

use fieldbridge_codec::alcobarrier::{
    COMMAND_PATH, CONTENT_TYPE, Decoder, Item, MIN_CONNECTIONS, Request, STATUS_PATH, Verdict, http_status_meaning,
};
use hyper::{StatusCode, Uri, header::LOCATION};
use tokio::sync::{Mutex, Notify};
use tokio::time::timeout;

use super::machine::{Report, StatusReply};
use crate::drivers::fault::{Fault, RequestError, within};
use crate::drivers::http::{self, Client, Connection, Reply};
use crate::drivers::route::{Route, SCHEMES};
use crate::hub::PendingCommand;
use crate::model::{CommandError, excerpt};
use crate::net::Address;
use crate::net::Traffic;

/// One connection is always left for the site's access-control system.
const MAX_CONNECTIONS: usize = MIN_CONNECTIONS - 1;
/// How long a command waits for a connection before it cancels the reads.
const PREEMPT_AFTER: Duration = Duration::from_millis(200);
const MAX_ITEMS: usize = 10_000;

pub type LinkResult<T> = Result<T, RequestError>;

/// The stream, an awaited test, a poll and one other read may each need a connection.
/// If none is free, a command cancels the poll and the read, which are then retried.
pub struct Link {
    client: Client,
    route: Route,
    timeout: Duration,
    /// Held during any read but a poll.
    read_lock: Mutex<()>,
    preempt: Notify,
}

impl Link {
    pub fn new(route: &Route, timeout: Duration, traffic: Traffic) -> Self {
        let client = Client::new(route.dialler(timeout, traffic), route.host(), MAX_CONNECTIONS);
        Self { client, route: route.clone(), timeout, read_lock: Mutex::new(()), preempt: Notify::new() }
    }

    /// Sends a request that changes nothing. If the module redirects to another host name, that is used from now on.
    pub async fn fetch(&self, request: &http::Request) -> Result<Reply, Fault> {
        let reply = self.client.fetch(request).await?;
        let Some(name) = redirect_host(&self.route, &reply) else { return Ok(reply) };
        drop(reply);
        self.client.set_host(name);
        self.client.fetch(request).await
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
        let exchange = async { Ok(read(self.fetch(&post(request)).await?, filter).await) };
        let decoder = within(self.timeout, exchange).await??;
        refusal.map_or(Ok(decoder), |refusal| Err(RequestError::Refused(refusal)))
    }

    /// The reply whose body is the event stream. The caller must set a timeout.
    pub async fn open_stream(&self) -> LinkResult<Reply> {
        let request = http::Request::get(STATUS_PATH).with_header("Accept", "text/event-stream");
        accepted(self.fetch(&request).await?).await
    }

    /// A new connection, for a request that is sent once and follows no redirect.
    pub async fn connect(&self) -> Result<Connection, Fault> {
        within(self.timeout, self.client.connect()).await
    }

    /// A connection on which the command must be sent at once.
    pub async fn commit(&self, command: &PendingCommand) -> Result<Connection, CommandError> {
        let mut connect = pin!(self.connect());
        let quick = timeout(PREEMPT_AFTER, &mut connect).await.inspect_err(|_| self.preempt.notify_waiters());
        let connection = if let Ok(connection) = quick { connection } else { connect.await };
        let connection = connection.map_err(|fault| command.link_error(fault))?;
        command.commit()?;
        Ok(connection)
    }

    /// Cancels `read` when a command needs its connection, and retries it, all within one `timeout`.
    async fn preemptible<T, F: Future<Output = LinkResult<T>>>(&self, read: impl Fn() -> F) -> LinkResult<T> {
        let attempts = async {
            loop {
                tokio::select! {
                    answer = read() => return Ok(answer),
                    () = self.preempt.notified() => {}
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
        self.preemptible(read).await
    }

    /// The module reports changes only once, so they are lost if their request is cancelled.
    pub async fn ask_status(
        &self,
        since: Option<u32>,
        record_time: Option<u32>,
        is_preemptible: bool,
    ) -> LinkResult<StatusReply> {
        let read = || self.ask_status_once(since, record_time);
        if is_preemptible { self.preemptible(read).await } else { read().await }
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
        self.client.hang_up();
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
