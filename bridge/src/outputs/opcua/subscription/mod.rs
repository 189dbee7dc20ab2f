//! Subscriptions (Part 4, 5.14): a state machine with no I/O.
//!
//! Requests, the hub's updates and the passing of time go in. Responses to Publish requests are pulled out by each
//! connection when it can write them.

mod budget;
mod change_filter;
mod cycle;
mod event_item;
mod index;
mod items;
mod message;
mod monitoring;
mod publish;
mod sample;
mod services;
mod state;
#[cfg(test)]
mod tests;
mod updates;
mod value_item;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use opcua::types::{PublishResponse, StatusCode};
use tokio::time::Instant;

use self::budget::Usage;
use self::index::Index;
use self::publish::{Outgoing, QueuedPublish};
use self::state::Subscription;
use super::address_space::AddressSpace;
use super::events::ModelChanges;
use super::limits;
use super::session::SessionId;
use super::transport::ChannelInfo;
use crate::access::Grant;
use crate::model::{Moment, Permission};

/// What subscriptions need to know of an activated session.
pub struct Client {
    pub grant: Grant,
    /// That of the grant when it was given.
    pub level: Permission,
    pub application_uri: Arc<str>,
    pub channel: Arc<ChannelInfo>,
    pub session_timeout: Duration,
    pub max_response_bytes: usize,
}

/// The publishing side of one session.
struct Subscriber {
    client: Arc<Client>,
    is_connected: bool,
    usage: Arc<Usage>,
    /// The one that was served longest ago is first.
    subscriptions: Vec<u32>,
    requests: VecDeque<QueuedPublish>,
    /// Of subscriptions that have expired or moved away.
    status_changes: VecDeque<PublishResponse>,
}

pub struct Subscriptions {
    space: Arc<AddressSpace>,
    subscribers: HashMap<SessionId, Subscriber>,
    by_id: HashMap<u32, Subscription>,
    last_id: u32,
    index: Index,
    usage: Arc<Usage>,
    model_changes: ModelChanges,
    outgoing: Outgoing,
}

impl Subscriptions {
    pub fn new(space: Arc<AddressSpace>) -> Self {
        Self {
            space,
            subscribers: HashMap::default(),
            by_id: HashMap::default(),
            // Part 4, 5.14.2.2: after a restart, a client's old id should not name another's subscription.
            last_id: fastrand::u32(..1 << 30),
            index: Index::default(),
            usage: Arc::default(),
            model_changes: ModelChanges::default(),
            outgoing: Outgoing::default(),
        }
    }

    /// A session has been activated, perhaps on another channel or for another user.
    pub fn connect(&mut self, session: SessionId, client: Client, now: Moment) {
        let client = Arc::new(client);
        let subscriber = self.subscribers.entry(session).or_insert_with(|| Subscriber {
            client: client.clone(),
            is_connected: true,
            usage: Arc::default(),
            subscriptions: Vec::new(),
            requests: VecDeque::new(),
            status_changes: VecDeque::new(),
        });
        if subscriber.client.channel.id != client.channel.id {
            self.outgoing.fail(subscriber, StatusCode::BadSecureChannelClosed, |_| true);
        }
        subscriber.client = client.clone();
        subscriber.is_connected = true;
        for id in &subscriber.subscriptions {
            if let Some(subscription) = self.by_id.get_mut(id) {
                subscription.resume(session, client.clone(), &self.space, now);
            }
        }
    }

    pub fn disconnect(&mut self, channel: u32) {
        for subscriber in self.subscribers.values_mut().filter(|it| it.client.channel.id == channel) {
            subscriber.is_connected = false;
            subscriber.requests.clear();
        }
        self.outgoing.close(channel);
    }

    pub fn end_session(&mut self, session: SessionId, delete_subscriptions: bool) {
        let Some(mut subscriber) = self.subscribers.remove(&session) else { return };
        self.outgoing.fail(&mut subscriber, StatusCode::BadSessionClosed, |_| true);
        if delete_subscriptions {
            subscriber.subscriptions.into_iter().for_each(|id| self.remove(id, None));
        }
    }

    /// A subscription of this session. Any service that names it keeps it alive.
    pub fn owned(&mut self, session: SessionId, id: u32) -> Result<&mut Subscription, StatusCode> {
        owned(&mut self.by_id, session, id)
    }

    /// Runs the publishing cycles that are due, and gives the time of the next.
    pub fn handle_timeout(&mut self, now: Moment) -> Option<Instant> {
        self.announce_model_changes(now);
        for subscriber in self.subscribers.values_mut() {
            self.outgoing.fail_expired(subscriber, now.instant);
        }
        let mut ended = Vec::new();
        for (&id, subscription) in self.by_id.iter_mut().filter(|(_, it)| it.cycle.next() <= now.instant) {
            let waiting = self.subscribers.get(&subscription.session).filter(|it| !it.requests.is_empty());
            subscription.run_cycle(waiting.is_some(), &self.space, now);
            if subscription.cycle.is_closed() || subscription.client.is_revoked() {
                ended.push(id);
            } else if let Some(subscriber) = waiting.filter(|_| subscription.cycle.is_late()) {
                self.outgoing.wake(subscriber);
            }
        }
        ended.into_iter().for_each(|id| self.remove(id, Some(now)));
        self.by_id.values().map(|subscription| subscription.cycle.next()).min()
    }

    /// If it has `timed_out`, its session is told.
    fn remove(&mut self, id: u32, timed_out: Option<Moment>) {
        let Some(subscription) = self.by_id.remove(&id) else { return };
        self.index.retain(subscription.items.iter().map(|(_, item)| item), |key| key.subscription != id);
        self.leave(
            subscription.session,
            id,
            timed_out.map(|now| subscription.status_change(id, StatusCode::BadTimeout, now)),
        );
    }

    /// Takes a subscription off its session's list.
    fn leave(&mut self, session: SessionId, id: u32, status_change: Option<PublishResponse>) {
        let Some(subscriber) = self.subscribers.get_mut(&session) else { return };
        subscriber.subscriptions.retain(|&it| it != id);
        if subscriber.status_changes.len() >= limits::SUBSCRIPTIONS_OF_SESSION {
            subscriber.status_changes.pop_front();
        }
        subscriber.status_changes.extend(status_change);
        self.outgoing.wake(subscriber);
    }

    /// Removes subscriptions whose clients are away, for as long as the server `is_full`. Else a SCADA that has crashed a
    /// few times would be locked out by what it has left behind.
    fn make_room(&mut self, is_full: impl Fn(&Self) -> bool, now: Moment) {
        while is_full(self) {
            let is_away = |it: &Subscription| !self.subscribers.get(&it.session).is_some_and(|it| it.is_connected);
            let longest =
                self.by_id.iter().filter(|(_, it)| is_away(it)).max_by_key(|(_, it)| it.cycle.unserved_time());
            let Some((&id, _)) = longest else { return };
            self.remove(id, Some(now));
        }
    }
}

impl Client {
    fn is_revoked(&self) -> bool {
        self.grant.level() == Permission::None
    }
}

fn owned(by_id: &mut HashMap<u32, Subscription>, session: SessionId, id: u32) -> Result<&mut Subscription, StatusCode> {
    let subscription =
        by_id.get_mut(&id).filter(|it| it.session == session).ok_or(StatusCode::BadSubscriptionIdInvalid)?;
    subscription.cycle.reset_lifetime();
    Ok(subscription)
}

fn status_of(result: Result<(), StatusCode>) -> StatusCode {
    result.err().unwrap_or(StatusCode::Good)
}
