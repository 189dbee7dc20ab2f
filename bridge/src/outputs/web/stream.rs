//! Changes as server-sent events. A client that falls behind skips to the newest values, as any output does.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::IntoResponse;
use futures_util::StreamExt;
use serde::Deserialize;
use tokio::time::{Instant, timeout_at};

use super::guard::Reader;
use super::reply::{Parameters, Problem, Reply};
use super::{State, Web, devices};
use crate::hub::{Change, Feed, Update};
use crate::model::message::Object;
use crate::model::{Clock, Event, Globs, Moment};

/// A comment is sent this often, so that proxies do not time out and a disconnected client is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
const TICK_INTERVAL: Duration = Duration::from_millis(500);
/// After a jump of the clock the tables are out of date, until the drivers have read what waited for them.
const NO_TICK_AFTER_JUMP: Duration = Duration::from_secs(1);

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct StreamParameters {
    device: String,
    point: String,
    tick: bool,
}

struct Subscriber {
    web: Arc<Web>,
    session: Option<String>,
    feed: Feed,
    device: String,
    points: Option<Globs>,
    ticker: Option<Ticker>,
}

/// A `tick` says that all changes up to its time have been sent. So a client can tell a quiet stream from a stalled
/// one, and a whole state from a part of it.
struct Ticker {
    opened: Instant,
    due: Instant,
}

impl Ticker {
    /// The feed must have been empty at `now` or later.
    fn write(&mut self, now: Moment, clock: &Clock, out: &mut Vec<u8>) {
        self.due = now.instant + TICK_INTERVAL;
        let recently = now.instant.checked_sub(NO_TICK_AFTER_JUMP).unwrap_or(self.opened);
        if clock.jumps_after(recently).is_empty() {
            let elapsed = now.instant.saturating_duration_since(self.opened).as_millis();
            message(out, "tick", |object| _ = object.time("time", now.wall).field("elapsed_ms", &elapsed));
        }
    }
}

pub async fn follow(
    web: State,
    Reader(caller): Reader,
    Parameters(StreamParameters { device, point, tick }): Parameters<StreamParameters>,
) -> Reply {
    web.devices_named(&device)?;
    let not_a_glob = |cause: &str| Problem::invalid(format!("`point` is not a glob: {cause}"));
    let points = match point.len() {
        0 => None,
        1..=256 => Some(Globs::new([&point]).map_err(|error| not_a_glob(&error.to_string()))?),
        _ => return Err(not_a_glob("it is over 256 bytes")),
    };
    let hub = &web.context.hub;
    let opened = hub.clock().now().instant;
    let ticker = tick.then_some(Ticker { opened, due: opened });
    let wanted = device.clone();
    let feed = hub.subscribe().with_records_of(move |device| wanted.is_empty() || device == wanted);
    let subscriber = Subscriber { web: web.0.clone(), session: caller.session, feed, device, points, ticker };
    let pieces = futures_util::stream::unfold(subscriber, async |mut subscriber| {
        let piece = tokio::time::timeout(KEEP_ALIVE, subscriber.next()).await.unwrap_or_else(|_| b":\n\n".into());
        let is_logged_in =
            subscriber.session.as_ref().is_none_or(|token| subscriber.web.sessions.grant_of(token).is_some());
        is_logged_in.then_some((Ok::<_, Infallible>(piece), subscriber))
    });
    // Without the second header, nginx holds the events back until its buffer is full.
    let headers = [("content-type", "text/event-stream"), ("x-accel-buffering", "no")];
    Ok((headers, Body::from_stream(pieces.take_until(caller.grant.revoked()))).into_response())
}

impl Subscriber {
    /// The next piece of the stream. Nothing is lost if the wait is cancelled.
    async fn next(&mut self) -> Vec<u8> {
        let clock = self.web.context.hub.clock().clone();
        let mut out = Vec::new();
        while out.is_empty() {
            tokio::task::coop::consume_budget().await;
            let now = clock.now();
            let update = match (self.feed.try_next(), &mut self.ticker) {
                (Some(update), _) => update,
                (None, None) => self.feed.next().await,
                (None, Some(ticker)) if ticker.due <= now.instant => {
                    ticker.write(now, &clock, &mut out);
                    continue;
                }
                (None, Some(ticker)) => match timeout_at(ticker.due, self.feed.next()).await {
                    Ok(update) => update,
                    Err(_) => continue,
                },
            };
            self.write(&update, &clock, &mut out);
            if let Some(ticker) = self.ticker.as_mut().filter(|_| !out.is_empty()) {
                ticker.due = now.instant;
            }
        }
        out
    }

    fn write(&self, update: &Update, clock: &Clock, out: &mut Vec<u8>) {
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
                    device_event(out, device.name(), each, clock.now());
                }
            }
            Update::EventsDropped(device, count) if is_wanted(device.name()) => {
                event(out, "dropped", device.name(), |object| _ = object.field("events", count))
            }
            Update::Removed(tombstone) if is_wanted(&tombstone.device) => {
                event(out, "removed", &tombstone.device, |_| {})
            }
            _ => {}
        }
    }
}

fn device_event(out: &mut Vec<u8>, device: &str, recorded: &Event, now: Moment) {
    let leaving = recorded.clone().late(recorded.is_late(now));
    event(out, "event", device, |object| _ = object.event(&leaving));
}

fn event(out: &mut Vec<u8>, name: &str, device: &str, fill: impl FnOnce(&mut Object)) {
    message(out, name, |object| fill(object.field("device", device)));
}

fn message(out: &mut Vec<u8>, name: &str, fill: impl FnOnce(&mut Object)) {
    out.extend(["event: ", name, "\ndata: "].iter().flat_map(|part| part.bytes()));
    fill(&mut Object::new(out));
    out.extend(b"\n\n");
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;
    use tokio::time::sleep;

    use super::*;
    use crate::model::EventType;

    #[tokio::test(start_paused = true)]
    async fn an_event_is_late_by_its_age_when_it_leaves() {
        const TEST: EventType = EventType { name: "test", label: "Test", fields: &[], outcomes: &[] };
        let clock = Clock::made_up("2027-01-01T00:00Z");
        let recorded = Event::new("door", &TEST, clock.now().wall, 1).since(clock.now());
        for is_late in [false, true] {
            sleep(Duration::from_secs(3)).await;
            let mut out = Vec::new();
            device_event(&mut out, "door", &recorded, clock.now());
            assert_eq!(String::from_utf8(out).unwrap().contains(r#""late":true"#), is_late);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn no_tick_vouches_for_the_tables_just_after_a_jump() {
        let clock = Clock::made_up("2027-01-01T00:00Z");
        tokio::spawn(clock.clone().heartbeat());
        let mut ticker = Ticker { opened: Instant::now(), due: Instant::now() };
        let mut tick = || {
            let mut out = Vec::new();
            ticker.write(clock.now(), &clock, &mut out);
            String::from_utf8(out).unwrap()
        };
        sleep(TICK_INTERVAL).await;
        assert_eq!(tick(), "event: tick\ndata: {\"time\":\"2027-01-01T00:00:00.500Z\",\"elapsed_ms\":500}\n\n");
        tokio::time::advance(Duration::from_secs(12)).await;
        assert_eq!(tick(), "");
        sleep(NO_TICK_AFTER_JUMP).await;
        assert!(tick().contains(r#""elapsed_ms":13500"#));
        clock.step(SignedDuration::from_hours(-1));
        assert_eq!(tick(), "");
    }
}
