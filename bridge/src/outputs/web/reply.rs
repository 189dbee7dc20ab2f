//! Replies, and the reading of bodies. Every reply but the stream has a length, which OpenSCADA's client needs.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;

use crate::journal::ReadError;
use crate::model::CommandErrorKind;
use crate::model::message::{self, Object};

const BODY_TIMEOUT: Duration = Duration::from_secs(15);

pub type Reply = Result<Response, Problem>;

pub struct Problem {
    status: StatusCode,
    error: &'static str,
    message: String,
    /// Whether to say that HTTP Basic would do, which makes a browser ask for a password.
    challenges: bool,
}

impl Problem {
    pub fn new(status: StatusCode, error: &'static str, message: impl Into<String>) -> Self {
        Self { status, error, message: message.into(), challenges: false }
    }

    pub fn unknown(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "unknown", message)
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", message)
    }

    pub fn denied(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "denied", message)
    }

    pub fn busy(message: impl Into<String>) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "busy", message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "offline", message)
    }

    pub fn unauthorised(message: impl Into<String>, challenges: bool) -> Self {
        Self { challenges, ..Self::new(StatusCode::UNAUTHORIZED, "denied", message) }
    }
}

impl From<ReadError> for Problem {
    fn from(error: ReadError) -> Self {
        Self::unavailable(error.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = object(self.status, |object| {
            _ = object.field("ok", &false).field("error", self.error).field("message", &self.message)
        });
        if self.challenges {
            let challenge = HeaderValue::from_static("Basic realm=\"fieldbridge\", charset=\"UTF-8\"");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

pub fn status_of(kind: CommandErrorKind) -> StatusCode {
    match kind {
        CommandErrorKind::Denied | CommandErrorKind::Forbidden => StatusCode::FORBIDDEN,
        CommandErrorKind::Unknown => StatusCode::NOT_FOUND,
        CommandErrorKind::WrongType | CommandErrorKind::OutOfRange => StatusCode::BAD_REQUEST,
        CommandErrorKind::Offline => StatusCode::SERVICE_UNAVAILABLE,
        CommandErrorKind::Busy => StatusCode::CONFLICT,
        CommandErrorKind::Rejected => StatusCode::BAD_GATEWAY,
        CommandErrorKind::Unconfirmed => StatusCode::GATEWAY_TIMEOUT,
    }
}

pub fn json(status: StatusCode, body: Vec<u8>) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], body).into_response()
}

pub fn object(status: StatusCode, fill: impl FnOnce(&mut Object)) -> Response {
    let mut body = Vec::new();
    fill(&mut Object::new(&mut body));
    json(status, body)
}

pub fn array<T>(items: impl IntoIterator<Item = T>, fill: impl FnMut(&mut Object, T)) -> Response {
    let mut body = Vec::new();
    message::array(&mut body, items, fill);
    json(StatusCode::OK, body)
}

pub fn done() -> Response {
    object(StatusCode::OK, |object| _ = object.field("ok", &true))
}

/// `name` may be any text: only its letters and digits reach the header.
pub fn download(name: &str, extension: &str, content_type: &'static str, body: Vec<u8>) -> Response {
    let name: String = name.chars().take(100).map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect();
    let disposition = format!("attachment; filename=\"{name}.{extension}\"");
    ([(header::CONTENT_TYPE, content_type)], [(header::CONTENT_DISPOSITION, disposition)], body).into_response()
}

pub async fn read(body: Body, limit: usize) -> Result<Bytes, Problem> {
    let message = || format!("the body is broken off, or larger than {limit} bytes");
    let too_large = || Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "invalid", message());
    let too_slow =
        |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "invalid", format!("the body took over {BODY_TIMEOUT:?}"));
    if hyper::body::Body::size_hint(&body).lower() > limit as u64 {
        return Err(too_large());
    }
    let read = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, limit)).await;
    read.map_err(too_slow)?.map_err(|_| too_large())
}

/// A query string, whose errors are answered in JSON like all others.
pub struct Parameters<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Parameters<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let Query(query) = Query::try_from_uri(&parts.uri).map_err(|error| Problem::invalid(error.body_text()))?;
        Ok(Self(query))
    }
}
