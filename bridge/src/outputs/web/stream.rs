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
use crate::hub::{Change, Feed, Update};
use crate::model::Globs;
use crate::model::message::Object;

/// A comment is sent this often, so that proxies do not time out and a disconnected client is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct StreamParameters {
    device: String,
    point: String,
}

struct Subscriber {
    web: Arc<Web>,
    session: Option<String>,
    feed: Feed,
    device: String,
    points: Option<Globs>,
}

pub async fn follow(
    web: State,
    Reader(caller): Reader,
    Parameters(StreamParameters { device, point }): Parameters<StreamParameters>,
) -> Reply {
    web.devices_named(&device)?;
    let not_a_glob = |cause: &str| Problem::invalid(format!("`point` is not a glob: {cause}"));
    let points = match point.len() {
        0 => None,
        1..=256 => Some(Globs::new([&point]).map_err(|error| not_a_glob(&error.to_string()))?),
        _ => return Err(not_a_glob("it is over 256 bytes")),
    };
    let subscriber =
        Subscriber { web: web.0.clone(), session: caller.session, feed: web.context.hub.subscribe(), device, points };
    let pieces = futures_util::stream::unfold(subscriber, async |mut subscriber| {
        let piece = tokio::time::timeout(KEEP_ALIVE, subscriber.next()).await.unwrap_or_else(|_| b":\n\n".into());
        let is_logged_in =
            subscriber.session.as_ref().is_none_or(|token| subscriber.web.sessions.grant_of(token).is_some());
        is_logged_in.then_some((Ok::<_, Infallible>(piece), subscriber))
    });
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], Body::from_stream(pieces.take_until(caller.grant.revoked())))
        .into_response())
}

impl Subscriber {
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
                let matches = |name| self.points.as_ref().is_none_or(|globs| globs.matches(name));
                for Change { point, sample, .. } in changes.points.iter().filter(|change| matches(&change.point.name)) {
                    event(out, "value", changes.device.name(), |object| {
                        _ = object.field("point", &*point.name).sample(sample, point.unit.as_ref())
                    });
                }
            }
            Update::Recorded(device, records) if is_wanted(device.name()) => {
                for each in &records.events {
                    event(out, "event", device.name(), |object| _ = object.event(each));
                }
            }
            Update::Removed(tombstone) if is_wanted(&tombstone.device) => {
                event(out, "removed", &tombstone.device, |_| {})
            }
            _ => {}
        }
    }
}

fn event(out: &mut Vec<u8>, name: &str, device: &str, fill: impl FnOnce(&mut Object)) {
    out.extend(["event: ", name, "\ndata: "].iter().flat_map(|part| part.bytes()));
    fill(Object::new(out).field("device", device));
    out.extend(b"\n\n");
}
