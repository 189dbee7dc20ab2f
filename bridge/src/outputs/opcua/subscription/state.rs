//! One subscription.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use opcua::types::{ExtensionObject, NotificationMessage, PublishResponse, StatusChangeNotification, StatusCode};
use tokio::time::Instant;

use super::Client;
use super::budget::Account;
use super::cycle::Cycle;
use super::items::{Items, Monitor};
use super::message::{Message, RetransmissionQueue};
use super::value_item::Sampler;
use crate::model::Moment;
use crate::outputs::opcua::address_space::AddressSpace;
use crate::outputs::opcua::session::SessionId;
use crate::outputs::opcua::{convert, limits};

/// A small message is through soon, and lets the next request's response go.
const MAX_MESSAGE_BYTES: usize = 256 << 10;
/// How long a client that is back after a cut has to ask for what it has missed.
const REPUBLISH_TIME: Duration = Duration::from_secs(2);

pub struct Subscription {
    /// The session may have ended. The subscription then waits for a transfer, until its lifetime is over.
    pub session: SessionId,
    pub client: Arc<Client>,
    pub cycle: Cycle,
    pub is_enabled: bool,
    pub priority: u8,
    /// 0 for no limit.
    pub max_notifications: u32,
    pub items: Items,
    /// The sampling intervals of the items that show the server's clock. Only these are sampled.
    pub clock_items: HashMap<u32, Duration>,
    pub unacked: RetransmissionQueue,
    next_sequence_number: u32,
    sent_keep_alive_last: bool,
    resumed: Option<Instant>,
}

impl Subscription {
    pub fn new(session: SessionId, client: Arc<Client>, cycle: Cycle, account: Account) -> Self {
        Self {
            session,
            client,
            cycle,
            is_enabled: true,
            priority: 0,
            max_notifications: 0,
            items: Items::new(account),
            clock_items: HashMap::new(),
            unacked: RetransmissionQueue::default(),
            next_sequence_number: 1,
            sent_keep_alive_last: false,
            resumed: None,
        }
    }

    pub fn sampler<'a>(&self, space: &'a AddressSpace, now: Moment) -> Sampler<'a> {
        Sampler { space, level: self.client.level, now: now.wall }
    }

    /// Its session has been activated again, or it has moved to another.
    pub fn resume(&mut self, session: SessionId, client: Arc<Client>, space: &AddressSpace, now: Moment) {
        let earlier = std::mem::replace(&mut self.client, client);
        self.session = session;
        self.cycle.reset_lifetime();
        if earlier.channel.id != self.client.channel.id {
            self.unacked.mark_in_doubt();
            self.resumed = Some(now.instant);
        }
        if earlier.level != self.client.level {
            let sampler = self.sampler(space, now);
            let ids: Vec<_> = self.items.iter().map(|(id, _)| id).collect();
            ids.into_iter().for_each(|id| self.items.resample(id, sampler));
        }
    }

    pub fn run_cycle(&mut self, has_request: bool, space: &AddressSpace, now: Moment) {
        // Not every client uses Republish. It would lose events, and show a value from before the cut as current.
        if self.resumed.take_if(|resumed| now.instant >= *resumed + REPUBLISH_TIME).is_some()
            && self.unacked.mark_missed()
        {
            self.items.resend_values();
        }
        let sampler = self.sampler(space, now);
        for (&id, &interval) in &self.clock_items {
            let due = interval.saturating_sub(self.cycle.timing().interval / 2).as_micros() * 10;
            self.items.offer(id, |item, account| {
                let is_due = matches!(&item.monitor, Monitor::Value(it) if u128::from(it.last_sampled().abs_diff(convert::ticks(now.wall))) >= due);
                is_due && item.resample(sampler, account)
            });
        }
        let has_notifications = self.has_notifications();
        self.cycle.expire(has_notifications, has_request, now.instant);
    }

    /// Nothing new goes while older events may have to be repeated, or an "on" could arrive after its "off".
    fn may_report(&mut self) -> bool {
        self.is_enabled && (self.resumed.is_none() || !self.unacked.has_events_in_doubt())
    }

    fn has_notifications(&mut self) -> bool {
        self.may_report() && (self.items.has_notifications() || self.unacked.has_missed_events())
    }

    /// The message that is due, in a response that still lacks what comes from its request.
    pub fn publish(&mut self, id: u32, now: Moment) -> PublishResponse {
        let mut message = Message::new(self.next_sequence_number, self.sent_keep_alive_last, now.wall);
        if self.may_report() {
            self.unacked.repeat_events(&mut message, now);
        }
        if self.may_report() && !self.unacked.has_missed_events() {
            let asked = (self.max_notifications as usize).checked_sub(1).map_or(usize::MAX, |it| it + 1);
            let max_count = asked.min(limits::NOTIFICATIONS_PER_MESSAGE);
            // The other half is for the notification that crosses the limit.
            let max_bytes = (self.client.max_response_bytes / 2).clamp(1, MAX_MESSAGE_BYTES);
            self.items.fill(&mut message, |message| message.count() >= max_count || message.bytes() >= max_bytes, now);
        }
        let notification_message = message.encode(now);
        self.sent_keep_alive_last = message.count() == 0;
        if message.count() > 0 {
            self.next_sequence_number = self.next_sequence_number.checked_add(1).unwrap_or(1);
            self.unacked.push(message, &mut self.items.account);
        }
        let more_notifications = self.has_notifications();
        self.cycle.sent(more_notifications);
        PublishResponse {
            subscription_id: id,
            available_sequence_numbers: Some(self.unacked.sequence_numbers()),
            more_notifications,
            notification_message,
            ..PublishResponse::default()
        }
    }

    /// Tells a session that the subscription is no longer its own.
    pub fn status_change(&self, id: u32, status: StatusCode, now: Moment) -> PublishResponse {
        let notification = StatusChangeNotification { status, ..StatusChangeNotification::default() };
        let notification_message = NotificationMessage {
            sequence_number: self.next_sequence_number,
            publish_time: convert::date_time(now.wall),
            notification_data: Some(vec![ExtensionObject::from_message(notification)]),
        };
        PublishResponse { subscription_id: id, notification_message, ..PublishResponse::default() }
    }
}
