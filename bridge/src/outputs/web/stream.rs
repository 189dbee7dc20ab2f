//! Changes as server-sent events. A client that falls behind skips to the newest values, as any output does.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::header;
use axum::response::IntoResponse;
use futures_util::StreamExt;
use serde::Deserialize;

use super::guard::Reader;
use super::reply::{Parameters, Problem, Reply};
use super::{State, Web, devices};
use crate::hub::{Feed, Update};
use crate::model::Globs;
use crate::model::message::Object;

/// A comment this often keeps proxies patient, and shows when the client has gone.
const QUIET: Duration = Duration::from_secs(10);

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct Wanted {
    device: String,
    point: String,
}

struct Follower {
    web: Arc<Web>,
    session: Option<String>,
    feed: Feed,
    device: String,
    points: Option<Globs>,
}

pub async fn follow(
    web: State,
    Reader(caller): Reader,
    Parameters(Wanted { device, point }): Parameters<Wanted>,
) -> Reply {
    web.devices_named(&device)?;
    let glob = || {
        if point.len() > 256 {
            Err("it is over 256 bytes".into())
        } else {
            Globs::new([&point]).map_err(|error| error.to_string())
        }
    };
    let points = (!point.is_empty())
        .then(glob)
        .transpose()
        .map_err(|cause: String| Problem::invalid(format!("`point` is not a glob: {cause}")))?;
    let follower =
        Follower { web: web.0.clone(), session: caller.session, feed: web.context.hub.subscribe(), device, points };
    let pieces = futures_util::stream::unfold(follower, async |mut follower| {
        let piece = tokio::time::timeout(QUIET, follower.next()).await.unwrap_or_else(|_| b":\n\n".into());
        let is_welcome = follower.session.as_ref().is_none_or(|token| follower.web.sessions.grant_of(token).is_some());
        is_welcome.then_some((Ok::<_, Infallible>(piece), follower))
    });
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], Body::from_stream(pieces.take_until(caller.pass.revoked())))
        .into_response())
}

impl Follower {
    async fn next(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        while out.is_empty() {
            let update = self.feed.next().await;
            self.write(&update, &mut out);
            tokio::task::coop::consume_budget().await;
        }
        out
    }

    fn write(&self, update: &Update, out: &mut Vec<u8>) {
        let is_wanted = |device: &str| self.device.is_empty() || device == self.device;
        match update {
            Update::Changed(changes) if is_wanted(changes.device.name()) => {
                if let Some(status) = &changes.status {
                    event(out, "status", changes.device.name(), |object| devices::status(object, status));
                }
                for change in changes
                    .points
                    .iter()
                    .filter(|change| self.points.as_ref().is_none_or(|globs| globs.matches(&change.point.name)))
                {
                    event(out, "value", changes.device.name(), |object| {
                        _ = object
                            .field("point", &*change.point.name)
                            .sample(&change.sample, change.point.unit.as_ref())
                    });
                }
            }
            Update::Recorded(device, records) if is_wanted(device.name()) => {
                records
                    .events
                    .iter()
                    .for_each(|each| event(out, "event", device.name(), |object| _ = object.event(each)));
            }
            Update::Removed(gone) if is_wanted(&gone.device) => event(out, "removed", &gone.device, |_| {}),
            _ => {}
        }
    }
}

fn event(out: &mut Vec<u8>, name: &str, device: &str, fill: impl FnOnce(&mut Object)) {
    out.extend(["event: ", name, "\ndata: "].iter().flat_map(|part| part.bytes()));
    fill(Object::new(out).field("device", device));
    out.extend(b"\n\n");
}
