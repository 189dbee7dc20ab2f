//! Requests to the server, and the errors in its responses.

use std::time::Duration;

use fieldbridge_codec::xmlda::{CONTENT_TYPE, Decoder, Item, ItemValue, Request};
use fieldbridge_codec::{Decode, ErrorKind, Progress};
use hyper::StatusCode;
use hyper::header::HeaderValue;

use super::Settings;
use super::escape::escape_texts;
use super::soap_action::{self, SoapDial};
use crate::drivers::fault::RequestError::{self, Broken, Refused};
use crate::drivers::http::{self, Reply};
use crate::drivers::{Fault, within};
use crate::hub::PendingCommand;
use crate::model::CommandErrorKind::{Busy, Rejected};
use crate::model::{CommandError, excerpt};
use crate::net::Traffic;

/// One each for a poll, a browse and a command.
const MAX_CONNECTIONS: usize = 3;
/// Bounds the memory that one reply can make us spend.
const MAX_PARTS: usize = 250_000;
/// A longer reply is not mended.
const MAX_KEPT_BYTES: usize = 4 << 20;

/// The decoded parts of a reply.
pub type Parts = Result<Vec<Item>, RequestError>;

/// A response that is not yet checked for errors.
struct Response {
    status: StatusCode,
    parts: Parts,
}

pub struct Link {
    pub client: http::Client,
    path: String,
    authorization: Option<HeaderValue>,
    timeout: Duration,
}

impl Link {
    pub fn new(settings: &Settings, timeout: Duration, traffic: Traffic) -> Self {
        let client = http::Client::new(
            SoapDial(settings.route.dialler(timeout, traffic)),
            settings.route.host(),
            MAX_CONNECTIONS,
        );
        Self { client, path: settings.path.clone(), authorization: settings.authorization.clone(), timeout }
    }

    /// Sends a request that is safe to repeat.
    pub async fn request(&self, request: &Request) -> Parts {
        let post = self.post(request)?;
        let exchange = async { Ok(Response::read(self.client.fetch(&post).await?).await) };
        within(self.timeout, exchange).await?.into_parts(request)
    }

    /// As [`Self::request`], but takes it for a refusal if this one request keeps failing while the server answers
    /// others: one item may make a server hang, hang up, or send what cannot be read.
    pub async fn request_or_isolate(&self, request: &Request) -> Parts {
        match self.request(request).await {
            Err(Broken(_)) => self.check_alive().await?,
            answered => return answered,
        }
        match self.request(request).await {
            Err(Broken(fault)) => self.check_alive().await.and(Err(Refused(fault))),
            answered => answered,
        }
    }

    async fn check_alive(&self) -> Result<(), RequestError> {
        match self.request(&Request::status()).await {
            Err(Broken(fault)) => Err(Broken(fault)),
            _ => Ok(()),
        }
    }

    /// Sends a request with no retry. The server reports each change only once, so a silent retry would lose changes.
    pub async fn request_once(&self, request: &Request) -> Parts {
        let post = self.post(request)?;
        let exchange = async { Ok(Response::read(self.client.send_once(&post).await?).await) };
        within(self.timeout, exchange).await?.into_parts(request)
    }

    /// Sends the `Write` of one item, once, on a new connection.
    pub async fn write(&self, request: &Request, command: &PendingCommand) -> Result<(), CommandError> {
        let link_error = |fault| command.link_error(fault);
        let post = self.post(request).map_err(link_error)?;
        let connection = within(self.timeout, self.client.connect()).await.map_err(link_error)?;
        command.commit()?;
        let exchange = async { Ok(Response::read(connection.send(&post).await?).await) };
        let response = within(self.timeout, exchange).await.map_err(link_error)?;
        let error = response.soap_fault().or_else(|| response.item_error());
        match error.map(|(code, text)| (code.to_ascii_uppercase(), server_error(code, text))) {
            Some((code, text)) if code == "E_TIMEDOUT" => Err(link_error(text)),
            Some((code, text)) => Err(if code == "E_BUSY" { Busy } else { Rejected }.because(text.to_string())),
            None if response.status.is_client_error() => Err(Rejected.because(http_error(response.status).to_string())),
            None => {
                let parts = response.into_parts(request).map_err(|error| link_error(error.into()))?;
                let silent = || link_error(Fault::new("the server's reply says nothing of the item"));
                values(parts).next().map(drop).ok_or_else(silent)
            }
        }
    }

    fn post(&self, request: &Request) -> Result<http::Request, Fault> {
        let mut post = http::Request::post(&self.path, CONTENT_TYPE, request.encode());
        post.headers.push((soap_action::NAME, request.soap_action().try_into().map_err(Fault::new)?));
        post.headers.extend(self.authorization.clone().map(|login| ("Authorization", login)));
        Ok(post)
    }
}

pub fn values(parts: Vec<Item>) -> impl Iterator<Item = ItemValue> {
    parts.into_iter().filter_map(|part| if let Item::Value(value) = part { Some(value) } else { None })
}

/// A reply that is not well-formed is read to its end, and then once more with its texts escaped.
async fn read_parts(mut reply: Reply) -> Parts {
    let mut decoder = Decoder::new();
    let mut parts = Vec::new();
    let mut body = Vec::new();
    let mut progress = Ok(Progress::NeedMore);
    // The decoder may miss the end after an unescaped text, and a reply with no length has no other.
    while progress != Ok(Progress::Complete) && !body.trim_ascii_end().ends_with(b"Envelope>") {
        let Some(piece) = reply.piece().await? else { break };
        progress = decoder.feed(&piece, |part| keep(&mut parts, part));
        if body.len() <= MAX_KEPT_BYTES {
            body.extend_from_slice(&piece);
        }
        if progress.is_err() && (parts.is_empty() || body.len() > MAX_KEPT_BYTES) {
            break;
        }
    }
    reply.finish().await;
    if progress != Ok(Progress::Complete)
        && let Err(error) = decoder.finish(|part| keep(&mut parts, part))
    {
        parts.clear();
        let mended = escape_texts(&body).map(|body| Decoder::new().decode_all(&body, |part| keep(&mut parts, part)));
        if !matches!(mended, Some(Ok(()))) {
            return Err(if matches!(error.kind(), ErrorKind::Limit(_)) { Refused } else { Broken }(error.into()));
        }
    }
    if parts.len() > MAX_PARTS {
        return Err(Refused(Fault::new(format_args!("the reply has more than {MAX_PARTS} items"))));
    }
    Ok(parts)
}

fn keep(parts: &mut Vec<Item>, part: Item) {
    if parts.len() <= MAX_PARTS {
        parts.push(part);
    }
}

impl Response {
    async fn read(reply: Reply) -> Self {
        Self { status: reply.status, parts: read_parts(reply).await }
    }

    fn find<'a, T>(&'a self, pick: impl FnMut(&'a Item) -> Option<T>) -> Option<T> {
        self.parts.as_ref().ok()?.iter().find_map(pick)
    }

    /// The code and the text of a SOAP fault.
    fn soap_fault(&self) -> Option<(&str, &str)> {
        self.find(|part| if let Item::Fault { code, text, .. } = part { Some((&**code, &**text)) } else { None })
    }

    fn item_error(&self) -> Option<(&str, &str)> {
        let error = self.find(|part| if let Item::Value(value) = part { value.error.as_deref() } else { None })?;
        let text = self.find(|part| match part {
            Item::Wording { code, text, .. } if code == error => Some(text.as_str()),
            _ => None,
        });
        Some((error, text.unwrap_or_default()))
    }

    /// The parts, if they answer `request` and come from a server that runs.
    fn into_parts(self, request: &Request) -> Parts {
        let is_any = |word: &str, list: &[&str]| list.iter().any(|it| it.eq_ignore_ascii_case(word));
        if let Some((code, text)) = self.soap_fault() {
            let is_general = is_any(code, &["E_BUSY", "E_SERVERSTATE", "E_TIMEDOUT"]);
            return Err(if is_general { Broken } else { Refused }(server_error(code, text)));
        }
        match self.status.as_u16() {
            200 => {}
            400 | 413 | 500 | 501 => return Err(Refused(http_error(self.status))),
            _ => return Err(Broken(http_error(self.status))),
        }
        let state = self.find(|part| if let Item::Server { state, .. } = part { state.as_deref() } else { None });
        if let Some(state) = state.filter(|state| !is_any(state, &["running", "test"])) {
            let state = excerpt(state, 40);
            return Err(Broken(Fault::new(format_args!("the server is not running: it is {state}"))));
        }
        let parts = self.parts?;
        match parts.first() {
            Some(Item::Reply { operation, .. }) if *operation == request.operation() => Ok(parts),
            _ => Err(Broken(Fault::new(format_args!("the reply is not one to {:?}", request.operation())))),
        }
    }
}

fn server_error(code: &str, text: &str) -> Fault {
    let text = if text.is_empty() { String::new() } else { format!(" {}", excerpt(text, 200)) };
    Fault::new(format_args!("the server says {code:.60}{text}"))
}

fn http_error(status: StatusCode) -> Fault {
    let hint = match status.as_u16() {
        401 | 403 => ": check `username` and `password`",
        300..=399 | 404 | 405 => ": give the service's full URL as `address`",
        _ => "",
    };
    Fault::new(format_args!("the server answers HTTP {}{hint}", status.as_u16()))
}
