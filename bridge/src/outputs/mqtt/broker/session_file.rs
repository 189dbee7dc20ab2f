//! Keeps the persistent sessions across a restart. Their events are in the journal, so each needs only a small record.

use std::io::{self, Write};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rmqtt::codec::v5::RetainHandling;
use rmqtt::context::ServerContext;
use rmqtt::session::{self, Session};
use rmqtt::types::{
    ConnectInfo, Id, ListenerConfig, QoS, SessionSubs, SubOptionsV3, SubOptionsV5, SubscriptionOptions,
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::cursor::{EventCursor, Position};
use super::sessions::{SessionState, Sessions, Subscribed};
use crate::outputs::Context;

const NAME: &str = "mqtt-sessions.json";
/// A moved cursor is written this late. After a kill, the events since then are sent again.
const CURSOR_PERIOD: Duration = Duration::from_secs(30);
/// The least time between two writes.
const PAUSE: Duration = Duration::from_millis(250);
/// How long a stop waits for the last acknowledgements.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

/// Every later release must be able to read this.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Record {
    client_id: String,
    user: Option<String>,
    subscriptions: Vec<Subscription>,
    /// The row of the journal's events up to which it needs nothing more.
    cursor: i64,
    /// How many events had been written after that row. If fewer are found, the journal has dropped the rest.
    #[serde(default)]
    backlog: u32,
    expiry_seconds: u64,
    /// Only the time for which the bridge has run counts, so a wrong clock ends no session.
    absent_seconds: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Subscription {
    filter: String,
    qos: u8,
    v5: Option<V5Options>,
    /// It takes only the events after this row.
    after: i64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct V5Options {
    no_local: bool,
    retain_as_published: bool,
    id: Option<NonZeroU32>,
}

impl Subscription {
    fn new((filter, Subscribed { options, after }): (&String, &Subscribed)) -> Self {
        let v5 = match *options {
            SubscriptionOptions::V3(_) => None,
            SubscriptionOptions::V5(SubOptionsV5 { no_local, retain_as_published, id, .. }) => {
                Some(V5Options { no_local, retain_as_published, id })
            }
        };
        Self { filter: filter.clone(), qos: options.qos_value(), v5, after: *after }
    }

    fn options(&self) -> SubscriptionOptions {
        let qos = QoS::try_from(self.qos).unwrap_or(QoS::AtLeastOnce);
        let Some(V5Options { no_local, retain_as_published, id }) = self.v5 else {
            return SubscriptionOptions::V3(SubOptionsV3 { qos });
        };
        let retain_handling = RetainHandling::AtSubscribe;
        SubscriptionOptions::V5(SubOptionsV5 { qos, no_local, retain_as_published, retain_handling, id })
    }
}

pub struct SessionFile {
    context: Context,
    sessions: Arc<Sessions>,
    newest: watch::Receiver<Position>,
    path: PathBuf,
    written: Vec<Record>,
    is_failing: bool,
}

impl SessionFile {
    pub fn open(context: Context, sessions: Arc<Sessions>, newest: watch::Receiver<Position>) -> Self {
        let path = context.data_dir.join(NAME);
        let read = std::fs::read(&path).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?));
        let written = read.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                warn!("MQTT: cannot read {}: {error}. Persistent subscribers begin new sessions", path.display());
            }
            Vec::new()
        });
        Self { context, sessions, newest, path, written, is_failing: false }
    }

    /// Gives rmqtt each stored session as an absent one.
    pub async fn restore(&self, server: &ServerContext, listener: &ListenerConfig) {
        let newest = *self.newest.borrow();
        for record in &self.written {
            let now = self.context.hub.clock().now().instant;
            let expiry = Duration::from_secs(record.expiry_seconds).min(super::MAX_ABSENCE);
            let absent = Duration::from_secs(record.absent_seconds).min(expiry);
            let id = Id::from(server.node.id(), record.client_id.as_str().into());
            let subscribed = |it: &Subscription| Subscribed { options: it.options(), after: it.after.min(newest.row) };
            // A journal that was replaced, or has lost its end in a power cut, uses those rows again.
            let position =
                Position { row: record.cursor.min(newest.row), count: newest.count - i64::from(record.backlog) };
            let state = SessionState {
                user: record.user.as_deref().map(Arc::from),
                subscriptions: record.subscriptions.iter().map(|it| (it.filter.clone(), subscribed(it))).collect(),
                expiry,
                absent_since: Some(now.checked_sub(absent).unwrap_or(now)),
                cursor: Some(EventCursor::after(position)),
                ..self.sessions.new_state(id.clone())
            };
            self.sessions.by_client.lock().insert(id.client_id.clone(), state);
            if let Err(error) = add_absent(server, listener, &id, &record.subscriptions, expiry - absent).await {
                warn!(client = ?id.client_id, "MQTT: a stored session cannot be restored: {error}");
                self.sessions.remove(&id);
            }
        }
    }

    /// Writes the file whenever it is outdated, until the bridge stops.
    pub async fn run(mut self) {
        let stop = self.context.stop.clone();
        while !stop.is_cancelled() {
            self.write_if_outdated(false).await;
            let due = async {
                sleep(PAUSE).await;
                let _ = timeout(CURSOR_PERIOD, self.sessions.changed.notified()).await;
            };
            stop.run_until_cancelled(due).await;
        }
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        while self.awaits_acks() && Instant::now() < deadline {
            sleep(DRAIN_TIMEOUT / 50).await;
        }
        self.write_if_outdated(true).await;
    }

    fn awaits_acks(&self) -> bool {
        let all = self.sessions.by_client.lock();
        all.values().filter(|it| it.absent_since.is_none()).flat_map(|it| &it.cursor).any(|it| it.in_flight() > 0)
    }

    fn records(&self) -> Vec<Record> {
        let now = self.context.hub.clock().now().instant;
        let newest = *self.newest.borrow();
        let record = |state: &SessionState| {
            let position = state.cursor.as_ref()?.position();
            Some(Record {
                client_id: state.id.client_id.to_string(),
                user: state.user.as_deref().map(String::from),
                subscriptions: state.subscriptions.iter().map(Subscription::new).collect(),
                cursor: position.row,
                backlog: u32::try_from((newest.count - position.count).max(0)).unwrap_or(u32::MAX),
                expiry_seconds: state.expiry.as_secs(),
                absent_seconds: state.absent_since.map_or(0, |since| (now - since).as_secs()),
            })
        };
        let all = self.sessions.by_client.lock();
        let kept = all.values().filter(|state| !state.expiry.is_zero() && !state.subscriptions.is_empty());
        let mut records: Vec<_> = kept.filter_map(record).collect();
        records.sort_by(|a, b| a.client_id.cmp(&b.client_id));
        records
    }

    async fn write_if_outdated(&mut self, is_last: bool) {
        let records = self.records();
        // A longer absence alone is not worth a write. A shorter one is: the session must not expire early.
        let is_current = |(new, old): (&Record, &Record)| {
            *new == Record { absent_seconds: new.absent_seconds.max(old.absent_seconds), ..old.clone() }
        };
        let is_same = records.len() == self.written.len() && records.iter().zip(&self.written).all(is_current);
        if is_same && (!is_last || records == self.written) {
            return;
        }
        let path = self.path.clone();
        match tokio::task::spawn_blocking(move || write(&path, &records).map(|()| records)).await {
            Ok(Ok(records)) => {
                self.written = records;
                self.is_failing = false;
            }
            Ok(Err(error)) if !self.is_failing => {
                warn!("MQTT: cannot write {}: {error}. A restart may lose persistent sessions", self.path.display());
                self.is_failing = true;
            }
            _ => {}
        }
    }
}

fn write(path: &Path, records: &[Record]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = std::fs::File::create(&draft)?;
    file.write_all(&serde_json::to_vec(records)?)?;
    file.sync_all()?;
    drop(file);
    std::fs::rename(draft, path)
}

async fn add_absent(
    server: &ServerContext,
    listener: &ListenerConfig,
    id: &Id,
    subscriptions: &[Subscription],
    expires_in: Duration,
) -> rmqtt::Result<()> {
    let connect = Arc::new(ConnectInfo::V3(id.clone(), Box::default()));
    let fitter = server.extends.fitter_mgr().await.create(connect.clone(), id.clone(), listener.clone());
    let session = Session::new(
        id.clone(),
        server.clone(),
        fitter.max_mqueue_len(),
        listener.clone(),
        fitter.clone(),
        None,
        fitter.max_inflight(),
        id.create_time,
        connect,
        false,
        false,
        false,
        id.create_time,
        SessionSubs::new(),
        None,
        None,
    )
    .await?;
    for subscription in subscriptions {
        server.extends.router().await.add(&subscription.filter, id.clone(), subscription.options()).await?;
        session.subscriptions_add(subscription.filter.as_str().into(), subscription.options()).await?;
    }
    // rmqtt must have the entry before the session can expire.
    let queue = session::SessionState::offline_restart(session.clone(), expires_in.max(Duration::from_secs(1))).await?;
    server.extends.shared().await.entry(id.clone()).set(session, queue).await
}

#[cfg(test)]
mod tests;
