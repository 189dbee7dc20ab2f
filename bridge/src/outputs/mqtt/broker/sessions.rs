//! What the bridge knows of each session of the embedded broker: its subscriptions, its budget, and its last event.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rmqtt::context::ServerContext;
use rmqtt::types::{ClientId, Id, Publish, QoS, SubscriptionOptions, Topic};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use super::budget::Account;
use super::cursor::EventCursor;
use crate::outputs::BrokerDrops;
use crate::outputs::mqtt::topics::Topics;

pub const MAX_SESSIONS: usize = 1024;

pub struct Sessions {
    pub topics: Topics,
    pub by_client: Mutex<HashMap<ClientId, SessionState>>,
    /// A persistent session has ended, or has changed its subscriptions.
    pub changed: Notify,
    pub drops: Arc<BrokerDrops>,
    pool: Account,
}

pub struct SessionState {
    /// Of its latest connection.
    pub id: Id,
    pub user: Option<Arc<str>>,
    pub subscriptions: BTreeMap<String, Subscribed>,
    /// How long it outlives its connection.
    pub expiry: Duration,
    pub absent_since: Option<Instant>,
    /// A persistent session has one. It takes its QoS 1 events from the journal, and not as they are published.
    pub cursor: Option<EventCursor>,
    pub catch_up: Option<AbortOnDropHandle<()>>,
    pub account: Arc<Account>,
    /// Messages since the last report.
    pub dropped: u64,
}

pub struct Subscribed {
    pub options: SubscriptionOptions,
    /// The row of the journal's newest event when it began. It takes only later ones.
    pub after: i64,
}

/// Who has made a session.
pub struct Owner {
    pub id: Id,
    /// `None` is an anonymous client.
    pub user: Option<Arc<str>>,
    pub is_persistent: bool,
}

pub struct Admission {
    pub account: Arc<Account>,
    pub is_absent: bool,
}

impl SessionState {
    /// The subscriptions with QoS 1 or 2 that match `topic`.
    pub fn acked_subscriptions(&self, topic: &str) -> impl Iterator<Item = &Subscribed> {
        let matches = move |filter: &str| filter.parse::<Topic>().is_ok_and(|filter| filter.matches_str(topic));
        let acked = self.subscriptions.iter().filter(|(_, it)| it.options.qos() != QoS::AtMostOnce);
        acked.filter(move |(filter, _)| matches(filter)).map(|(_, it)| it)
    }

    /// Those that are owed the event in this row of the journal.
    pub fn subscriptions_for_row(&self, topic: &str, row: i64) -> impl Iterator<Item = &SubscriptionOptions> {
        self.acked_subscriptions(topic).filter(move |it| row > it.after).map(|it| &it.options)
    }

    /// Many clients subscribe again at each connection, which must not cost them what they have missed.
    pub fn subscribe(&mut self, filter: &str, options: SubscriptionOptions, newest: i64) {
        let former = self.subscriptions.get(filter).filter(|it| it.options.qos() != QoS::AtMostOnce);
        let after = former.map_or(newest, |it| it.after);
        self.subscriptions.insert(filter.into(), Subscribed { options, after });
    }
}

impl Sessions {
    pub fn new(topics: Topics, drops: Arc<BrokerDrops>) -> Self {
        Self { topics, by_client: Mutex::default(), changed: Notify::new(), drops, pool: Account::default() }
    }

    /// A connected session with no subscriptions, which ends with its connection.
    pub fn new_state(&self, id: Id) -> SessionState {
        SessionState {
            id,
            user: None,
            subscriptions: BTreeMap::new(),
            expiry: Duration::ZERO,
            absent_since: None,
            cursor: None,
            catch_up: None,
            account: self.pool.sibling(),
            dropped: 0,
        }
    }

    /// `None` if a later connection has taken the session over.
    pub fn get(&self, id: &Id) -> Option<MappedMutexGuard<'_, SessionState>> {
        MutexGuard::try_map(self.by_client.lock(), |all| all.get_mut(&id.client_id).filter(|it| it.id == *id)).ok()
    }

    pub fn remove(&self, id: &Id) {
        let mut all = self.by_client.lock();
        let is_latest = all.get(&id.client_id).is_some_and(|state| state.id == *id);
        let Some(state) = is_latest.then(|| all.remove(&id.client_id)).flatten() else { return };
        drop(all);
        if state.cursor.is_some() {
            self.changed.notify_one();
        }
        if state.dropped > 0 {
            warn!(messages = state.dropped, client = ?id.client_id, "MQTT: the queue of a subscriber overflowed");
        }
    }

    /// Ends a session, with its subscriptions and its queue. Fails if a client is just connecting with its id.
    pub async fn end(&self, server: &ServerContext, id: &Id, cause: &str) -> bool {
        let entry = server.extends.shared().await.entry(id.clone());
        let Ok(mut entry) = entry.try_lock().await else { return false };
        let is_persistent = self.get(id).is_some_and(|state| !state.expiry.is_zero());
        if entry.id_same() == Some(false) || entry.kick(true, true, false).await.is_err() {
            return false;
        }
        if is_persistent {
            self.drops.sessions.fetch_add(1, Relaxed);
            warn!(client = ?id.client_id, "MQTT: a persistent session is ended, because {cause}");
        }
        self.remove(id);
        true
    }

    pub fn count_dropped(&self, state: &mut SessionState, messages: u64) {
        state.dropped += messages;
        self.drops.messages.fetch_add(messages, Relaxed);
    }

    pub fn owner(&self, client_id: &str) -> Option<Owner> {
        let all = self.by_client.lock();
        let SessionState { id, user, expiry, .. } = all.get(client_id)?;
        Some(Owner { id: id.clone(), user: user.clone(), is_persistent: !expiry.is_zero() })
    }

    /// The session that must make room for a new one, if any must.
    pub fn surplus(&self) -> Option<Id> {
        let all = self.by_client.lock();
        if all.len() < MAX_SESSIONS {
            return None;
        }
        let absent = all.values().filter(|state| state.absent_since.is_some());
        absent.min_by_key(|state| state.absent_since).map(|state| state.id.clone())
    }

    /// Whether a message that is published now goes into the queue of a subscriber with this QoS.
    pub fn admit(&self, client_id: &str, message: &Publish, qos: QoS) -> Option<Admission> {
        let verb = self.topics.verb(&message.topic);
        let mut all = self.by_client.lock();
        let state = all.get_mut(client_id)?;
        if verb == Some("event") && state.cursor.is_some() && state.acked_subscriptions(&message.topic).count() > 0 {
            return None;
        }
        let is_absent = state.absent_since.is_some();
        if is_absent && [qos, message.qos].contains(&QoS::AtMostOnce) {
            return None;
        }
        // An absent session makes room by dropping its oldest messages.
        if !is_absent && !state.account.has_room(matches!(verb, Some("event" | "result" | "status"))) {
            self.count_dropped(state, 1);
            return None;
        }
        Some(Admission { account: state.account.clone(), is_absent })
    }
}

#[cfg(test)]
mod tests {
    use super::super::catch_up::message;
    use super::*;

    #[test]
    fn a_new_filter_takes_no_earlier_event_and_a_repeated_one_keeps_its_place() {
        let mut state =
            Sessions::new(Topics::new("p", "bridge", ""), Arc::default()).new_state(Id::from(0, "a".into()));
        let options = SubscriptionOptions::V3(rmqtt::types::SubOptionsV3 { qos: QoS::AtLeastOnce });
        for (filter, newest) in [("p/a/event/#", 3), ("p/a/event/#", 9), ("p/b/event/#", 9)] {
            state.subscribe(filter, options.clone(), newest);
        }
        let takes = |topic, row| state.subscriptions_for_row(topic, row).count() > 0;
        assert_eq!([takes("p/a/event/x", 5), takes("p/b/event/x", 9), takes("p/b/event/x", 10)], [true, false, true]);
    }

    #[test]
    fn an_absent_session_is_queued_no_qos_0() {
        let sessions = Sessions::new(Topics::new("p", "bridge", ""), Arc::default());
        let state = sessions.new_state(Id::from(0, "a".into()));
        sessions.by_client.lock().insert("a".into(), SessionState { absent_since: Some(Instant::now()), ..state });
        let mut value = message("p/grid/value/x".into(), Vec::new());
        assert!(sessions.admit("a", &value, QoS::AtLeastOnce).is_some());
        assert!(sessions.admit("a", &value, QoS::AtMostOnce).is_none());
        value.inner.qos = QoS::AtMostOnce;
        assert!(sessions.admit("a", &value, QoS::AtLeastOnce).is_none());
    }
}
