//! The services that create, change, move and delete subscriptions (Part 4, 5.14).

use opcua::types::{
    CreateSubscriptionRequest, CreateSubscriptionResponse, DeleteSubscriptionsRequest, DeleteSubscriptionsResponse,
    MessageSecurityMode, ModifySubscriptionRequest, ModifySubscriptionResponse, ResponseHeader,
    SetPublishingModeRequest, SetPublishingModeResponse, StatusCode, TransferResult, TransferSubscriptionsRequest,
    TransferSubscriptionsResponse,
};

use super::budget::Account;
use super::cycle::{Cycle, Timing};
use super::state::Subscription;
use super::{Client, Subscriptions, status_of};
use crate::model::Moment;
use crate::outputs::opcua::limits::{self, operations};
use crate::outputs::opcua::session::SessionId;

impl Subscriptions {
    pub fn create(
        &mut self,
        session: SessionId,
        request: &CreateSubscriptionRequest,
        now: Moment,
    ) -> Result<CreateSubscriptionResponse, StatusCode> {
        self.make_room(|it| it.by_id.len() >= limits::SUBSCRIPTIONS, now);
        let subscriber = self.subscribers.get_mut(&session).ok_or(StatusCode::BadSessionNotActivated)?;
        if subscriber.subscriptions.len() >= limits::SUBSCRIPTIONS_OF_SESSION
            || self.by_id.len() >= limits::SUBSCRIPTIONS
        {
            return Err(StatusCode::BadTooManySubscriptions);
        }
        let timing = Timing::revise(
            request.requested_publishing_interval,
            request.requested_max_keep_alive_count,
            request.requested_lifetime_count,
            subscriber.client.session_timeout,
        );
        let account = Account::new(subscriber.usage.clone(), self.usage.clone());
        let mut subscription =
            Subscription::new(session, subscriber.client.clone(), Cycle::new(timing, now.instant), account);
        subscription.is_enabled = request.publishing_enabled;
        subscription.priority = request.priority;
        subscription.max_notifications = request.max_notifications_per_publish;
        let mut unused_ids =
            (self.last_id..u32::MAX).chain(0..).map(|id| id + 1).filter(|id| !self.by_id.contains_key(id));
        self.last_id = unused_ids.next().unwrap_or_default();
        self.by_id.insert(self.last_id, subscription);
        subscriber.subscriptions.push(self.last_id);
        Ok(CreateSubscriptionResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            subscription_id: self.last_id,
            revised_publishing_interval: timing.interval.as_millis() as f64,
            revised_lifetime_count: timing.lifetime_count,
            revised_max_keep_alive_count: timing.max_keep_alive_count,
        })
    }

    pub fn modify(
        &mut self,
        session: SessionId,
        request: &ModifySubscriptionRequest,
        now: Moment,
    ) -> Result<ModifySubscriptionResponse, StatusCode> {
        let subscription = self.owned(session, request.subscription_id)?;
        let timing = Timing::revise(
            request.requested_publishing_interval,
            request.requested_max_keep_alive_count,
            request.requested_lifetime_count,
            subscription.client.session_timeout,
        );
        subscription.cycle.modify(timing, now.instant);
        subscription.priority = request.priority;
        subscription.max_notifications = request.max_notifications_per_publish;
        Ok(ModifySubscriptionResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            revised_publishing_interval: timing.interval.as_millis() as f64,
            revised_lifetime_count: timing.lifetime_count,
            revised_max_keep_alive_count: timing.max_keep_alive_count,
        })
    }

    pub fn set_publishing_mode(
        &mut self,
        session: SessionId,
        request: SetPublishingModeRequest,
    ) -> Result<SetPublishingModeResponse, StatusCode> {
        let set = |id| status_of(self.owned(session, id).map(|it| it.is_enabled = request.publishing_enabled));
        let results =
            Some(operations(request.subscription_ids, limits::SUBSCRIPTIONS_PER_CALL)?.into_iter().map(set).collect());
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(SetPublishingModeResponse { response_header, results, diagnostic_infos: None })
    }

    pub fn delete(
        &mut self,
        session: SessionId,
        request: DeleteSubscriptionsRequest,
    ) -> Result<DeleteSubscriptionsResponse, StatusCode> {
        let delete = |id| status_of(self.owned(session, id).map(drop).map(|()| self.remove(id, None)));
        let results = Some(
            operations(request.subscription_ids, limits::SUBSCRIPTIONS_PER_CALL)?.into_iter().map(delete).collect(),
        );
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(DeleteSubscriptionsResponse { response_header, results, diagnostic_infos: None })
    }

    pub fn transfer(
        &mut self,
        session: SessionId,
        request: TransferSubscriptionsRequest,
        now: Moment,
    ) -> Result<TransferSubscriptionsResponse, StatusCode> {
        let transfer = |id| match self.transfer_one(session, id, request.send_initial_values, now) {
            Ok(numbers) => TransferResult { status_code: StatusCode::Good, available_sequence_numbers: Some(numbers) },
            Err(status_code) => TransferResult { status_code, available_sequence_numbers: None },
        };
        let results = Some(
            operations(request.subscription_ids, limits::SUBSCRIPTIONS_PER_CALL)?.into_iter().map(transfer).collect(),
        );
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(TransferSubscriptionsResponse { response_header, results, diagnostic_infos: None })
    }

    /// Gives the numbers of the messages that can be republished.
    fn transfer_one(
        &mut self,
        session: SessionId,
        id: u32,
        with_values: bool,
        now: Moment,
    ) -> Result<Vec<u32>, StatusCode> {
        let subscription = self.by_id.get_mut(&id).filter(|it| !it.client.is_revoked());
        let subscription = subscription.ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        let from = subscription.session;
        let is_owner_connected = self.subscribers.get(&from).is_some_and(|owner| owner.is_connected);
        let heir = self.subscribers.get_mut(&session).ok_or(StatusCode::BadSessionNotActivated)?;
        if from != session {
            if !may_transfer(&subscription.client, &heir.client, is_owner_connected) {
                return Err(StatusCode::BadUserAccessDenied);
            } else if heir.subscriptions.len() >= limits::SUBSCRIPTIONS_OF_SESSION {
                return Err(StatusCode::BadTooManySubscriptions);
            }
            subscription.items.account.transfer(&heir.usage)?;
            heir.subscriptions.push(id);
            // A subscription that comes back must not be reported as gone.
            heir.status_changes.retain(|change| change.subscription_id != id);
        }
        subscription.resume(session, heir.client.clone(), &self.space, now);
        if with_values {
            subscription.items.resend_values();
        }
        let numbers = subscription.unacked.sequence_numbers();
        if from != session {
            let status_change = subscription.status_change(id, StatusCode::GoodSubscriptionTransferred, now);
            self.leave(from, id, Some(status_change));
        }
        Ok(numbers)
    }
}

/// Part 4, 5.14.7.1 knows an anonymous client by its application, and only on a signed channel. With no security, the
/// same application at the same address may also take over a subscription whose connection has ended: it could read the
/// same values anyway, and would else lose what was queued for it.
fn may_transfer(owner: &Client, heir: &Client, is_owner_connected: bool) -> bool {
    let user = owner.grant.identity().user;
    let is_same_application = || match (&owner.channel, &heir.channel) {
        (old, new) if old.security.certificate != new.security.certificate => false,
        (old, new) if new.security.mode == MessageSecurityMode::None => {
            !is_owner_connected && old.address.ip() == new.address.ip()
        }
        _ => true,
    };
    user == heir.grant.identity().user
        && (user.is_some() || (owner.application_uri == heir.application_uri && is_same_application()))
}
