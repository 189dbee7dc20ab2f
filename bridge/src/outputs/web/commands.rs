//! Writes, calls and uploads.

use axum::body::Body;
use axum::extract::Path;
use axum::http::StatusCode;
use tracing::{info, warn};

use super::guard::{Caller, Reader, Writer};
use super::reply::{self, Problem, Reply};
use super::{State, Web, points};
use crate::hub::Rejection;
use crate::model::payload::{self, Command, Verb};

const MAX_UPLOAD_BYTES: usize = 4 << 20;

/// A reader gets as far as the hub's gate, which refuses the command and logs it.
pub async fn set(
    web: State,
    Reader(caller): Reader,
    Path((device, point)): Path<(String, String)>,
    body: Body,
) -> Reply {
    let point = points::find(&*web.device(&device)?, &point).map_or(point, |entry| entry.point.name.to_string());
    command(&web, &caller, &device, Verb::Set, &point, body).await
}

pub async fn call(
    web: State,
    Reader(caller): Reader,
    Path((device, method)): Path<(String, String)>,
    body: Body,
) -> Reply {
    command(&web, &caller, &device, Verb::Call, &method, body).await
}

async fn command(web: &Web, caller: &Caller, device: &str, verb: Verb, target: &str, body: Body) -> Reply {
    let device = web.device(device)?;
    let Command { id, request } = payload::read(verb, target, &reply::read(body, payload::MAX_BYTES).await?);
    let verdict = match request {
        Ok(request) => device.submit(request, caller.origin()).await,
        Err(refusal) => Err(device.refuse(target, &caller.origin(), refusal)),
    };
    let status = verdict.as_ref().map_or_else(|refusal| reply::status_of(refusal.kind), |_| StatusCode::OK);
    Ok(reply::object(status, |object| _ = object.result(&id, target, &verdict)))
}

pub async fn upload(web: State, Writer(caller): Writer, Path(file): Path<String>, body: Body) -> Reply {
    let devices = web.context.hub.devices();
    let inboxes = devices.iter().filter_map(|device| {
        Some((device.name(), device.inbox().filter(|inbox| inbox.file_name().eq_ignore_ascii_case(&file))?))
    });
    let (inboxes, origin) = (inboxes.collect::<Vec<_>>(), caller.origin());
    let (body, mut stranger) = (reply::read(body, MAX_UPLOAD_BYTES).await?, None);
    for (device, inbox) in inboxes {
        match inbox.take(&body).await {
            Ok(values) => {
                info!(%device, %origin, values, "a report was uploaded");
                return Ok(reply::object(StatusCode::OK, |object| {
                    _ = object.field("ok", &true).field("device", &**device).field("values", &values)
                }));
            }
            Err(Rejection::NotMine(name)) => stranger = Some(name),
            Err(Rejection::Malformed(cause)) => {
                warn!(%origin, ?cause, "an uploaded report is refused");
                return Err(Problem::invalid(cause));
            }
        }
    }
    let cause = stranger
        .map_or_else(|| "no device takes this file".into(), |name| format!("no device has `object = {name:.100?}`"));
    warn!(%origin, "an uploaded report is refused: {cause}");
    Err(Problem::unknown(cause + ": add one to the configuration"))
}
