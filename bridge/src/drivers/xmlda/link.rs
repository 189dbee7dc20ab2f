//! Requests to the server, and its ways of saying no.

use std::time::Duration;

use fieldbridge_codec::xmlda::{CONTENT_TYPE, Decoder, Item, ItemValue, Request};
use fieldbridge_codec::{Decode, ErrorKind};
use hyper::StatusCode;
use hyper::header::HeaderValue;

use super::Settings;
use crate::drivers::fault::RequestError;
use crate::drivers::http::{self, Reply};
use crate::drivers::{Fault, within};
use crate::hub::PendingCommand;
use crate::model::CommandErrorKind::{Busy, Rejected};
use crate::model::{CommandError, excerpt};

/// A poll, a survey and a command.
const MAX_CONNECTIONS: usize = 3;
/// Bounds the memory that one reply can make us spend.
const MAX_PARTS: usize = 250_000;

/// What came back, before it is judged.
struct Answer {
    status: StatusCode,
    parts: Result<Vec<Item>, RequestError>,
}

pub struct Link {
    client: http::Client,
    path: String,
    authorization: Option<HeaderValue>,
    timeout: Duration,
}

impl Link {
    pub fn new(settings: &Settings, timeout: Duration) -> Self {
        let client = http::Client::new(settings.route.dialler(timeout), settings.route.host(), MAX_CONNECTIONS);
        Self { client, path: settings.path.clone(), authorization: settings.authorization.clone(), timeout }
    }

    /// Sends a request that does no harm if the server gets it twice.
    pub async fn ask(&self, request: &Request) -> Result<Vec<Item>, RequestError> {
        let post = self.post(request)?;
        let exchange = async { Ok(Answer::read(self.client.fetch(&post).await?).await) };
        within(self.timeout, exchange).await?.to(request)
    }

    /// Sends a request that the server answers from what it has left unsaid, and so must not get twice unnoticed.
    pub async fn ask_once(&self, request: &Request) -> Result<Vec<Item>, RequestError> {
        let post = self.post(request)?;
        let exchange = async { Ok(Answer::read(self.client.send_once(&post).await?).await) };
        within(self.timeout, exchange).await?.to(request)
    }

    /// Sends the `Write` of one item, once, on a new connection.
    pub async fn write(&self, request: &Request, order: &PendingCommand) -> Result<(), CommandError> {
        let link_error = |fault| order.link_error(fault);
        let post = self.post(request).map_err(link_error)?;
        let connection = within(self.timeout, self.client.connect()).await.map_err(link_error)?;
        order.commit()?;
        let exchange = async { Ok(Answer::read(connection.send(&post).await?).await) };
        let answer = within(self.timeout, exchange).await.map_err(link_error)?;
        let refusal = answer.refusal().or_else(|| answer.item_error());
        match refusal.map(|(code, words)| (code.to_ascii_uppercase(), said(code, words))) {
            Some((code, words)) if code == "E_TIMEDOUT" => Err(link_error(words)),
            Some((code, words)) => Err(if code == "E_BUSY" { Busy } else { Rejected }.because(words.to_string())),
            None if answer.status.is_client_error() => Err(Rejected.because(unwelcome(answer.status).to_string())),
            None => {
                let parts = answer.to(request).map_err(|failure| link_error(failure.into()))?;
                let silent = || link_error(Fault::new("the server's reply says nothing of the item"));
                values(parts).next().map(drop).ok_or_else(silent)
            }
        }
    }

    pub fn hang_up(&self) {
        self.client.hang_up();
    }

    fn post(&self, request: &Request) -> Result<http::Request, Fault> {
        let mut post = http::Request::post(&self.path, CONTENT_TYPE, request.encode());
        post.headers.push(("SOAPAction", request.soap_action().try_into().map_err(Fault::new)?));
        post.headers.extend(self.authorization.clone().map(|login| ("Authorization", login)));
        Ok(post)
    }
}

pub fn values(parts: Vec<Item>) -> impl Iterator<Item = ItemValue> {
    parts.into_iter().filter_map(|part| if let Item::Value(value) = part { Some(value) } else { None })
}

impl Answer {
    async fn read(reply: Reply) -> Self {
        let (status, mut decoder, mut parts) = (reply.status, Decoder::new(), Vec::new());
        let keep = |part| {
            if parts.len() <= MAX_PARTS {
                parts.push(part);
            }
        };
        let parts = match reply.decode(&mut decoder, keep).await {
            Ok(()) if parts.len() <= MAX_PARTS => Ok(parts),
            Ok(()) => Err(RequestError::Refused(Fault::new(format_args!("the reply has more than {MAX_PARTS} items")))),
            Err(fault) if decoder.finish(drop).is_err_and(|error| matches!(error.kind(), ErrorKind::Limit(_))) => {
                Err(RequestError::Refused(fault))
            }
            Err(fault) => Err(RequestError::Broken(fault)),
        };
        Self { status, parts }
    }

    fn find<'a, T>(&'a self, pick: impl FnMut(&'a Item) -> Option<T>) -> Option<T> {
        self.parts.as_ref().ok()?.iter().find_map(pick)
    }

    /// The code and the words of a SOAP fault.
    fn refusal(&self) -> Option<(&str, &str)> {
        self.find(|part| if let Item::Fault { code, text, .. } = part { Some((&**code, &**text)) } else { None })
    }

    fn item_error(&self) -> Option<(&str, &str)> {
        let error = self.find(|part| if let Item::Value(value) = part { value.error.as_deref() } else { None })?;
        let words = self.find(|part| match part {
            Item::Wording { code, text, .. } if code == error => Some(text.as_str()),
            _ => None,
        });
        Some((error, words.unwrap_or_default()))
    }

    /// The parts, if they answer `request` and come from a server that runs.
    fn to(self, request: &Request) -> Result<Vec<Item>, RequestError> {
        let is_any = |word: &str, words: &[&str]| words.iter().any(|it| it.eq_ignore_ascii_case(word));
        if let Some((code, words)) = self.refusal() {
            let is_general = is_any(code, &["E_BUSY", "E_SERVERSTATE", "E_TIMEDOUT"]);
            return Err(if is_general { RequestError::Broken } else { RequestError::Refused }(said(code, words)));
        }
        match self.status.as_u16() {
            200 => {}
            400 | 413 | 500 | 501 => return Err(RequestError::Refused(unwelcome(self.status))),
            _ => return Err(RequestError::Broken(unwelcome(self.status))),
        }
        let state = self.find(|part| if let Item::Server { state, .. } = part { state.as_deref() } else { None });
        if let Some(state) = state.filter(|state| !is_any(state, &["running", "test"])) {
            let state = excerpt(state, 40);
            return Err(RequestError::Broken(Fault::new(format_args!("the server is not running: it is {state}"))));
        }
        let parts = self.parts?;
        match parts.first() {
            Some(Item::Reply { operation, .. }) if *operation == request.operation() => Ok(parts),
            _ => {
                Err(RequestError::Broken(Fault::new(format_args!("the reply is not one to {:?}", request.operation()))))
            }
        }
    }
}

fn said(code: &str, words: &str) -> Fault {
    let words = if words.is_empty() { String::new() } else { format!(" {}", excerpt(words, 200)) };
    Fault::new(format_args!("the server says {code:.60}{words}"))
}

fn unwelcome(status: StatusCode) -> Fault {
    let cure = match status.as_u16() {
        401 | 403 => ": check `username` and `password`",
        300..=399 | 404 | 405 => ": give the service's full URL as `address`",
        _ => "",
    };
    Fault::new(format_args!("the server answers HTTP {}{cure}", status.as_u16()))
}
