//! Follows the life of each session in rmqtt, and the messages that leave its queue.

use std::sync::Arc;

use async_trait::async_trait;
use rmqtt::hook::{Handler, HookResult, Parameter, ReturnType, Type};
use rmqtt::session::Session;
use rmqtt::types::{ConnectInfo, Publish, QoS, Reason, Subscribe};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::auth_hook::OWN_USER;
use super::budget;
use super::catch_up::CatchUp;
use super::clients::ClientRegistry;
use super::cursor::{EventCursor, Position};
use super::lateness::{self, EventHead};
use super::sessions::{MAX_SESSIONS, SessionState, Sessions};
use crate::outputs::Context;

#[derive(Clone)]
pub struct SessionHook {
    pub context: Context,
    pub sessions: Arc<Sessions>,
    pub clients: Arc<ClientRegistry>,
    /// The journal's newest event.
    pub newest: watch::Receiver<Position>,
}

impl SessionHook {
    pub const TYPES: [Type; 9] = [
        Type::ClientConnected,
        Type::ClientDisconnected,
        Type::SessionSubscribed,
        Type::SessionUnsubscribed,
        Type::SessionTerminated,
        Type::OfflineMessage,
        Type::MessageExpiryCheck,
        Type::MessageDelivered,
        Type::MessageAcked,
    ];

    async fn connected(&self, session: &Session) {
        let id = &session.id;
        let is_resumed = session.session_present().await.unwrap_or_default();
        let is_clean =
            session.connect_info().await.is_ok_and(|it| matches!(*it, ConnectInfo::V3(..)) && it.clean_start());
        let expiry = if is_clean { Default::default() } else { session.fitter.session_expiry_interval(None) };
        let queue = session.scx.extends.shared().await.entry(id.clone()).tx();
        let user = self.clients.grant_of(id).identity().user;

        let mut all = self.sessions.by_client.lock();
        let former = all.remove(&id.client_id);
        if !is_resumed && former.as_ref().is_some_and(|former| former.cursor.is_some()) {
            self.sessions.changed.notify_one();
        }
        let former = former.filter(|_| is_resumed).unwrap_or_else(|| self.sessions.new_state(id.clone()));
        let position = former.cursor.as_ref().map(EventCursor::position);
        let cursor = position.or_else(|| (!expiry.is_zero()).then(|| *self.newest.borrow())).map(EventCursor::after);
        let catch_up = queue.filter(|_| cursor.is_some()).map(|queue| {
            let Self { context, sessions, newest, .. } = self.clone();
            let connected = context.hub.clock().now().instant;
            let catch_up = CatchUp { context, sessions, newest, id: id.clone(), queue, connected };
            AbortOnDropHandle::new(tokio::spawn(catch_up.run()))
        });
        let state = SessionState { id: id.clone(), user, expiry, absent_since: None, cursor, catch_up, ..former };
        all.insert(id.client_id.clone(), state);
    }

    /// Ends the session that has been absent for longest, if there are too many.
    async fn make_room(&self, newcomer: &Session) {
        if self.sessions.by_client.lock().contains_key(&newcomer.id.client_id) {
            return;
        }
        while let Some(id) = self.sessions.surplus() {
            let cause = format!("the broker has {MAX_SESSIONS} sessions and it is the longest absent");
            if !self.sessions.end(&newcomer.scx, &id, &cause).await {
                return;
            }
        }
    }

    async fn disconnected(&self, session: &Session) {
        let disconnect = session.disconnect().await.unwrap_or_default();
        let Some(mut state) = self.sessions.get(&session.id) else { return };
        state.absent_since = Some(self.context.hub.clock().now().instant);
        state.catch_up = None;
        if state.expiry.is_zero() {
            return;
        }
        state.expiry = session.fitter.session_expiry_interval(disconnect.as_ref());
        drop(state);
        let queue = session.deliver_queue();
        let queued = std::iter::from_fn(|| queue.pop());
        let kept: Vec<_> = queued.filter(|(from, it)| it.qos != QoS::AtMostOnce && !from.is_system()).collect();
        kept.into_iter().for_each(|message| _ = queue.push(message));
        self.trim(session);
    }

    /// Drops the oldest messages of an absent session, down to its budget.
    fn trim(&self, session: &Session) {
        let limit = budget::absent_limit(self.sessions.by_client.lock().len());
        let Some(account) = self.sessions.get(&session.id).map(|state| state.account.clone()) else { return };
        let queue = session.deliver_queue();
        let mut dropped = 0;
        // Retained messages are not on the session's account, so the length counts too.
        while account.bytes().max(queue.len() * budget::OVERHEAD) > limit && queue.pop().is_some() {
            dropped += 1;
        }
        self.sessions
            .get(&session.id)
            .into_iter()
            .for_each(|mut state| self.sessions.count_dropped(&mut state, dropped));
    }

    fn change_subscriptions(&self, session: &Session, change: impl FnOnce(&mut SessionState)) {
        let Some(mut state) = self.sessions.get(&session.id) else { return };
        change(&mut state);
        if state.cursor.is_some() {
            self.sessions.changed.notify_one();
        }
    }

    fn aged(&self, message: &Publish) -> Option<Publish> {
        let hub = &self.context.hub;
        let payload = lateness::aged_payload(message, &self.sessions.topics, hub, hub.clock().now())?;
        let mut aged = message.clone();
        aged.inner.payload = payload.into();
        Some(aged)
    }

    fn event_acked(&self, session: &Session, message: &Publish) -> Option<()> {
        let event: EventHead = serde_json::from_slice(&message.payload).ok()?;
        self.sessions.get(&session.id)?.cursor.as_mut()?.ack(event.id);
        Some(())
    }
}

#[async_trait]
impl Handler for SessionHook {
    /// A message from the "system" is an event from the journal, and its sender is the connection that it was read for.
    async fn hook(&self, parameter: &Parameter, _: Option<HookResult>) -> ReturnType {
        match parameter {
            Parameter::ClientConnected(session) => {
                self.make_room(session).await;
                self.connected(session).await;
            }
            // After a takeover the queue belongs to the new connection.
            Parameter::ClientDisconnected(session, reason) if !is_takeover(reason) => self.disconnected(session).await,
            Parameter::SessionSubscribed(session, Subscribe { topic_filter, opts }) => {
                let newest = self.newest.borrow().row;
                self.change_subscriptions(session, |it| it.subscribe(topic_filter, opts.clone(), newest));
            }
            Parameter::SessionUnsubscribed(session, unsubscribe) => {
                self.change_subscriptions(session, |it| _ = it.subscriptions.remove(&*unsubscribe.topic_filter));
            }
            Parameter::SessionTerminated(session, _) => self.sessions.remove(&session.id),
            Parameter::OfflineMessage(session, ..) => self.trim(session),
            // rmqtt would repeat these in reverse order. The new connection reads them from the journal.
            Parameter::MessageExpiryCheck(session, from, _) if from.is_system() && from.id != session.id => {
                return (false, Some(HookResult::MessageExpiry));
            }
            Parameter::MessageDelivered(_, from, message)
                if from.is_system() || from.id.username.as_deref() == Some(OWN_USER) =>
            {
                return (false, self.aged(message).map(HookResult::Publish));
            }
            Parameter::MessageAcked(session, from, message) if from.is_system() => {
                _ = self.event_acked(session, message)
            }
            _ => {}
        }
        (true, None)
    }
}

fn is_takeover(reason: &Reason) -> bool {
    match reason {
        Reason::Reasons(reasons) => reasons.iter().any(is_takeover),
        reason => matches!(reason, Reason::ConnectKicked(_)),
    }
}
