//! Writes, calls and uploads.

use std::collections::VecDeque;

use axum::body::Body;
use axum::extract::{Path, Request};
use axum::http::StatusCode;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tracing::{info, warn};

use super::client::Client;
use super::guard::{Caller, Reader, Writer};
use super::reply::{self, Problem, Reply};
use super::{State, Web, points};
use crate::hub::UploadError;
use crate::model::CommandErrorKind::Unconfirmed;
use crate::model::payload::{self, Command, Verb};
use crate::model::{Permission, Validity, excerpt};

const MAX_UPLOAD_BYTES: usize = 4 << 20;
const MAX_KEYS: usize = 4096;

/// The latest `Idempotency-Key`s. A browser or a proxy sends a request again by itself if its connection breaks.
#[derive(Default)]
pub struct IdempotencyKeys(Mutex<VecDeque<[u8; 32]>>);

impl IdempotencyKeys {
    fn is_new(&self, key: &[u8]) -> bool {
        let (digest, mut seen) = (Sha256::digest(key).into(), self.0.lock());
        if seen.contains(&digest) {
            return false;
        }
        seen.truncate(MAX_KEYS - 1);
        seen.push_front(digest);
        true
    }
}

/// A user with read access gets as far as the hub, which refuses the command and logs it.
pub async fn set(
    web: State,
    Reader(caller): Reader,
    Path((device, point)): Path<(String, String)>,
    request: Request,
) -> Reply {
    let point = points::find(&*web.device(&device)?, &point).map_or(point, |entry| entry.point.name.to_string());
    command(&web, &caller, &device, Verb::Set, &point, request).await
}

pub async fn call(
    web: State,
    Reader(caller): Reader,
    Path((device, method)): Path<(String, String)>,
    request: Request,
) -> Reply {
    command(&web, &caller, &device, Verb::Call, &method, request).await
}

async fn command(web: &Web, caller: &Caller, device: &str, verb: Verb, target: &str, request: Request) -> Reply {
    let (device, (head, body)) = (web.device(device)?, request.into_parts());
    let client: &Client = head.extensions.get().ok_or_else(|| Problem::unavailable("the connection is lost"))?;
    // Before the body, since a `100 Continue` looks like the end of the request.
    let since = client.request_since();
    let body = reply::read(body, payload::MAX_BYTES).await?;
    let Command { id, expires, request } = payload::read(verb, target, only_part(&body).unwrap_or(&body));
    let request = match head.headers.get("idempotency-key") {
        Some(key) if !web.keys.is_new(key.as_bytes()) => {
            Err(Unconfirmed.because("this request came before, and is not carried out again"))
        }
        _ => request,
    };
    let result = match request {
        Ok(request) => {
            let submit = |hung_up| device.submit(request, caller.origin(), Validity { since, expires, hung_up });
            client.while_connected(device.clock().now().since(since), submit).await
        }
        Err(error) => Err(device.refuse(target, &caller.origin(), error)),
    };
    let status = result.as_ref().map_or_else(|error| reply::status_of(error.kind), |_| StatusCode::OK);
    Ok(reply::object(status, |object| _ = object.result(&id, target, &result)))
}

/// The content of a multipart body with one part. OpenSCADA's scripts send those, with no line break before a boundary.
fn only_part(body: &[u8]) -> Option<&[u8]> {
    let find = |bytes: &[u8], wanted: &[u8]| bytes.windows(wanted.len()).position(|window| window == wanted);
    let (boundary, rest) = body.split_at(find(body, b"\r\n").filter(|&end| end > 2 && body.starts_with(b"--"))?);
    let part = rest.trim_ascii_end().strip_suffix(b"--")?.strip_suffix(boundary)?;
    part.get(find(part, b"\r\n\r\n")? + 4..).filter(|_| find(part, boundary).is_none())
}

pub async fn upload(web: State, Writer(caller): Writer, Path(file): Path<String>, body: Body) -> Reply {
    // Reading the body takes time, and a reload meanwhile may replace the user or the driver.
    let body = reply::read(body, MAX_UPLOAD_BYTES).await?;
    if caller.grant.level() < Permission::Write {
        return Err(Problem::unauthorised("the users have changed: log in again", true));
    }
    let (origin, mut unknown_object) = (caller.origin(), None);
    for device in web.context.hub.devices() {
        let handler = device.upload_handler().await.map_err(Problem::unavailable)?;
        let Some(handler) = handler.filter(|handler| handler.file_name().eq_ignore_ascii_case(&file)) else { continue };
        match handler.take(&body).await {
            Ok(values) => {
                device.count_upload(body.len());
                let device = device.name();
                info!(%device, %origin, values, "a report was uploaded");
                return Ok(reply::object(StatusCode::OK, |object| {
                    _ = object.field("ok", &true).field("device", &**device).field("values", &values)
                }));
            }
            Err(UploadError::NotMine(name)) => unknown_object = Some(name),
            Err(UploadError::Malformed(cause)) => {
                warn!(%origin, ?cause, "an uploaded report is refused");
                return Err(Problem::invalid(cause));
            }
            Err(UploadError::NotStored(cause)) => {
                warn!(%origin, "an uploaded report is refused: {cause}");
                return Err(Problem::unavailable(format!("{cause}. Send the report again")));
            }
        }
    }
    let no_device = |name: String| format!("no device has `object = {}`", excerpt(&name, 100));
    let cause = unknown_object.map_or_else(|| "no device takes this file".into(), no_device);
    warn!(%origin, "an uploaded report is refused: {cause}");
    Err(Problem::unknown(cause + ": add one to the configuration, or enable it"))
}
