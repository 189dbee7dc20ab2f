//! Publish and Republish (Part 4, 5.14.5 and 5.14.6). A session's requests wait in one queue, for any of its subscriptions.

use std::cmp::Reverse;
use std::collections::VecDeque;

use ahash::HashMap;
use opcua::core::ResponseMessage;
use opcua::types::{
    PublishRequest, PublishResponse, RepublishRequest, RepublishResponse, ResponseHeader, ServiceFault, StatusCode,
    SubscriptionAcknowledgement,
};
use tokio::time::Instant;

use super::state::Subscription;
use super::{Subscriber, Subscriptions, owned, status_of};
use crate::model::Moment;
use crate::outputs::opcua::limits;
use crate::outputs::opcua::session::SessionId;

pub struct QueuedPublish {
    id: u32,
    handle: u32,
    deadline: Option<Instant>,
    /// Of its acknowledgements.
    results: Vec<StatusCode>,
}

/// What waits for the connections, by the id of the channel.
#[derive(Default)]
pub struct Outgoing {
    faults: HashMap<u32, VecDeque<(u32, ServiceFault)>>,
    ready: Vec<u32>,
}

impl Outgoing {
    pub(super) fn wake(&mut self, subscriber: &Subscriber) {
        self.ready.push(subscriber.client.channel.id);
    }

    /// Answers the chosen requests with a fault, and gives their number.
    pub(super) fn fail(
        &mut self,
        subscriber: &mut Subscriber,
        status: StatusCode,
        mut is_chosen: impl FnMut(&QueuedPublish) -> bool,
    ) -> usize {
        let channel = subscriber.client.channel.id;
        let before = subscriber.requests.len();
        subscriber.requests.retain(|request| {
            let is_chosen = is_chosen(request);
            if is_chosen {
                self.faults
                    .entry(channel)
                    .or_default()
                    .push_back((request.id, ServiceFault::new(request.handle, status)));
                self.ready.push(channel);
            }
            !is_chosen
        });
        before - subscriber.requests.len()
    }

    /// A message in answer to a request that the client has given up would be lost.
    pub(super) fn fail_expired(&mut self, subscriber: &mut Subscriber, now: Instant) {
        self.fail(subscriber, StatusCode::BadTimeout, |request| {
            request.deadline.is_some_and(|deadline| deadline < now)
        });
    }

    pub fn close(&mut self, channel: u32) {
        self.faults.remove(&channel);
    }
}

impl Subscriptions {
    /// The response comes from [`Self::poll_response`].
    pub fn publish(
        &mut self,
        session: SessionId,
        id: u32,
        request: PublishRequest,
        deadline: Option<Instant>,
    ) -> Result<(), StatusCode> {
        let subscriber = self.subscribers.get_mut(&session).ok_or(StatusCode::BadSessionNotActivated)?;
        let acknowledgements = request.subscription_acknowledgements.unwrap_or_default();
        if acknowledgements.len() > limits::ACKNOWLEDGEMENTS {
            return Err(StatusCode::BadTooManyOperations);
        }
        // The faults are not being read. An answer at once makes the connection stop reading requests in turn.
        if self
            .outgoing
            .faults
            .get(&subscriber.client.channel.id)
            .is_some_and(|it| it.len() >= limits::PUBLISH_REQUESTS)
        {
            return Err(StatusCode::BadTooManyPublishRequests);
        }
        let acknowledge = |SubscriptionAcknowledgement { subscription_id, sequence_number }| {
            let subscription = owned(&mut self.by_id, session, subscription_id)?;
            subscription.unacked.acknowledge(sequence_number, &mut subscription.items.account)
        };
        let results = acknowledgements.into_iter().map(acknowledge).map(status_of).collect();
        let mut is_full = subscriber.requests.len() >= limits::PUBLISH_REQUESTS;
        self.outgoing.fail(subscriber, StatusCode::BadTooManyPublishRequests, |_| std::mem::take(&mut is_full));
        subscriber.requests.push_back(QueuedPublish {
            id,
            handle: request.request_header.request_handle,
            deadline,
            results,
        });
        Ok(())
    }

    pub fn republish(
        &mut self,
        session: SessionId,
        request: &RepublishRequest,
        now: Moment,
    ) -> Result<RepublishResponse, StatusCode> {
        let unacked = &mut self.owned(session, request.subscription_id)?.unacked;
        let notification_message = unacked.republish(request.retransmit_sequence_number, now)?;
        Ok(RepublishResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            notification_message,
        })
    }

    /// Gives the number of Publish requests that had this handle.
    pub fn cancel(&mut self, session: SessionId, handle: u32) -> usize {
        let cancel =
            |it| self.outgoing.fail(it, StatusCode::BadRequestCancelledByClient, |request| request.handle == handle);
        self.subscribers.get_mut(&session).map_or(0, cancel)
    }

    pub fn take_ready_channels(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.outgoing.ready)
    }

    pub fn poll_response(&mut self, channel: u32, now: Moment) -> Option<(u32, ResponseMessage)> {
        for subscriber in self.subscribers.values_mut().filter(|it| it.client.channel.id == channel) {
            self.outgoing.fail_expired(subscriber, now.instant);
            if let Some((id, response)) = subscriber.respond(&mut self.by_id, now) {
                return Some((id, response.into()));
            }
            if subscriber.subscriptions.is_empty() && subscriber.status_changes.is_empty() {
                self.outgoing.fail(subscriber, StatusCode::BadNoSubscription, |_| true);
            }
        }
        let (id, fault) = self.outgoing.faults.get_mut(&channel)?.pop_front()?;
        Some((id, fault.into()))
    }
}

impl Subscriber {
    fn respond(&mut self, by_id: &mut HashMap<u32, Subscription>, now: Moment) -> Option<(u32, PublishResponse)> {
        if self.requests.is_empty() || self.client.is_revoked() {
            return None;
        }
        let response = self.status_changes.pop_front().or_else(|| self.next_message(by_id, now))?;
        let QueuedPublish { id, handle, results, .. } = self.requests.pop_front()?;
        Some((
            id,
            PublishResponse { response_header: ResponseHeader::new_good(handle), results: Some(results), ..response },
        ))
    }

    /// From the late subscription with the highest priority. Equal ones take turns.
    fn next_message(&mut self, by_id: &mut HashMap<u32, Subscription>, now: Moment) -> Option<PublishResponse> {
        let rank = |(place, id)| by_id.get(id).filter(|it| it.cycle.is_late()).map(|it| (Reverse(it.priority), place));
        let (_, place) = self.subscriptions.iter().enumerate().filter_map(rank).min()?;
        let id = self.subscriptions.remove(place);
        self.subscriptions.push(id);
        // A client that publishes is alive, also for the subscriptions that have to wait.
        for id in &self.subscriptions {
            by_id.entry(*id).and_modify(|subscription| subscription.cycle.reset_lifetime());
        }
        Some(by_id.get_mut(&id)?.publish(id, now))
    }
}
