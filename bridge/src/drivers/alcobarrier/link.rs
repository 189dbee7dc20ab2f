//! Requests to the Ethernet module, and its ways of saying no.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{
    COMMAND_PATH, CONTENT_TYPE, Decoder, Item, MIN_CONNECTIONS, Request, STATUS_PATH, Verdict, http_status_meaning,
};
use hyper::StatusCode;

use super::redirect;
use crate::drivers::fault::RequestError;
use crate::drivers::http::{self, Client, Connection, Reply};
use crate::drivers::route::Route;
use crate::drivers::{Fault, within};
use crate::hub::PendingCommand;
use crate::model::{CommandError, excerpt};

/// One is always left for the site's access-control system.
const MAX_CONNECTIONS: usize = MIN_CONNECTIONS - 1;

pub struct Link {
    client: Client,
    route: Route,
    timeout: Duration,
}

impl Link {
    pub fn new(route: &Route, timeout: Duration) -> Self {
        let client = Client::new(route.dialler(timeout), route.host(), MAX_CONNECTIONS);
        Self { client, route: route.clone(), timeout }
    }

    /// Sends a request that changes nothing. If the module wants another name, it is called so from now on.
    pub async fn fetch(&self, request: &http::Request) -> Result<Reply, Fault> {
        let reply = self.client.fetch(request).await?;
        let Some(name) = redirect::name_wanted(&self.route, &reply) else { return Ok(reply) };
        drop(reply);
        self.client.set_host(name);
        self.client.fetch(request).await
    }

    /// Asks a question that changes nothing. What `sink` was given counts only if this succeeds.
    pub async fn ask(&self, request: &Request, mut sink: impl FnMut(Item<'_>)) -> Result<Decoder, RequestError> {
        let mut refusal = None;
        let sift = |item: Item<'_>| match item {
            Item::Verdict { subject, verdict, text } if subject == request.name() && verdict != Verdict::Ok => {
                refusal = Some(Fault::new(format_args!("the device answers {subject} with {}", excerpt(text, 40))));
            }
            item => sink(item),
        };
        let exchange = async { Ok(read(self.fetch(&post(request)).await?, sift).await) };
        let decoder = within(self.timeout, exchange).await??;
        refusal.map_or(Ok(decoder), |refusal| Err(RequestError::Refused(refusal)))
    }

    /// The reply whose body is the event stream. The wait is the caller's to bound.
    pub async fn open_stream(&self) -> Result<Reply, RequestError> {
        let request = http::Request::get(STATUS_PATH).with_header("Accept", "text/event-stream");
        accepted(self.fetch(&request).await?).await
    }

    /// A new connection, for a request that is sent once and follows no redirect.
    pub async fn connect(&self) -> Result<Connection, Fault> {
        within(self.timeout, self.client.connect()).await
    }

    /// A connection on which the order is to be sent at once.
    pub async fn commit(&self, order: &PendingCommand) -> Result<Connection, CommandError> {
        let connection = self.connect().await.map_err(|fault| order.link_error(fault))?;
        order.commit()?;
        Ok(connection)
    }

    pub fn hang_up(&self) {
        self.client.hang_up();
    }
}

pub fn post(request: &Request) -> http::Request {
    http::Request::post(COMMAND_PATH, CONTENT_TYPE, request.encode())
}

/// Reads a whole reply to a command.
pub async fn read(reply: Reply, mut sink: impl FnMut(Item<'_>)) -> Result<Decoder, RequestError> {
    let (mut decoder, mut refusal) = (Decoder::new(), None);
    let sift = |item: Item<'_>| match item {
        Item::Error { message, .. } => refusal = Some(refused(message)),
        item => sink(item),
    };
    accepted(reply).await?.decode(&mut decoder, sift).await?;
    refusal.map_or(Ok(decoder), Err)
}

pub fn refused(words: &str) -> RequestError {
    RequestError::Refused(Fault::new(format_args!("the device says {}", excerpt(words, 200))))
}

/// The reply, if its HTTP status is 200.
pub async fn accepted(reply: Reply) -> Result<Reply, RequestError> {
    let status = reply.status;
    if status == StatusCode::OK {
        return Ok(reply);
    }
    let (mut words, redirect_cure) = (None, redirect::cure(&reply));
    let note = |item: Item<'_>| {
        if let Item::Error { message, .. } = item {
            words = Some(excerpt(message, 200).to_string());
        }
    };
    // The status says enough if the body cannot be read.
    let _ = reply.decode(&mut Decoder::new(), note).await;
    let cure = match status {
        StatusCode::FOUND => &redirect_cure,
        StatusCode::FORBIDDEN => ": allow it in the module's list of users",
        StatusCode::NOT_FOUND => ": check `kind` and `address`",
        _ => "",
    };
    let meaning = http_status_meaning(status.as_u16());
    // Any other answer may be a proxy's, which does not prove that the module did nothing.
    let is_refusal = words.is_some() || meaning.is_some();
    let words = words.map(|words| format!(" {words}")).unwrap_or_default();
    let meaning = meaning.map(|meaning| format!(" ({meaning})")).unwrap_or_default();
    let fault = Fault::new(format_args!("the device answers HTTP {}{words}{meaning}{cure}", status.as_u16()));
    Err(if is_refusal { RequestError::Refused(fault) } else { RequestError::Broken(fault) })
}
