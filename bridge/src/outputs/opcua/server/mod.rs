//! Hands each request to the service that answers it. It has no socket and no clock.

mod methods;
mod sessions;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use opcua::core::{Message, RequestMessage, ResponseMessage};
use opcua::types::{
    CancelResponse, RegisterNodesResponse, RequestHeader, ResponseHeader, ServiceFault, StatusCode,
    UnregisterNodesResponse,
};
use tokio::time::Instant;

pub use self::sessions::Activation;
use super::address_space::AddressSpace;
use super::certificates::Clients;
use super::commands::{self, Sender};
use super::discovery::Discovery;
use super::history::{self, History};
use super::limits::{self, operations};
use super::session::{Logins, Session, Sessions};
use super::subscription::Subscriptions;
use super::transport::{ChannelInfo, Request};
use crate::access::Grant;
use crate::hub::Update;
use crate::model::{Moment, Validity};

pub enum Reply {
    Now(ResponseMessage),
    /// The caller runs this, and gives its output to [`Server::complete`]. Dropping it withdraws the request.
    Later(BoxFuture<'static, Completion>),
    /// A Publish request. Its response comes from [`Server::poll_response`].
    Queued,
}

pub enum Completion {
    Response(ResponseMessage),
    Login(Activation, Result<Grant, StatusCode>),
}

pub struct Server {
    discovery: Discovery,
    logins: Logins,
    clients: Clients,
    space: Arc<AddressSpace>,
    history: Arc<History>,
    sessions: Sessions,
    subscriptions: Subscriptions,
}

fn respond(response: impl Into<ResponseMessage>) -> Reply {
    Reply::Now(response.into())
}

fn or_fault(handle: u32, result: Result<impl Into<ResponseMessage>, StatusCode>) -> ResponseMessage {
    result.map_or_else(|status| ServiceFault::new(handle, status).into(), Into::into)
}

impl Server {
    pub fn new(discovery: Discovery, logins: Logins, clients: Clients, history: History) -> Self {
        let space = history.space.clone();
        let subscriptions = Subscriptions::new(space.clone());
        Self {
            discovery,
            logins,
            clients,
            space,
            history: Arc::new(history),
            sessions: Sessions::default(),
            subscriptions,
        }
    }

    /// `since` is the earliest moment at which the request may have been sent.
    pub fn handle(&mut self, channel: &Arc<ChannelInfo>, request: Request, since: Moment, now: Moment) -> Reply {
        let handle = request.message.request_handle();
        let reply = match request.message {
            RequestMessage::GetEndpoints(it) => Ok(respond(self.discovery.get_endpoints(&self.logins, channel, &it))),
            RequestMessage::FindServers(it) => Ok(respond(self.discovery.find_servers(channel, &it))),
            RequestMessage::FindServersOnNetwork(_)
            | RequestMessage::RegisterServer(_)
            | RequestMessage::RegisterServer2(_) => Err(StatusCode::BadServiceUnsupported),
            RequestMessage::CreateSession(it) => self.create_session(channel, &it, now).map(respond),
            RequestMessage::ActivateSession(it) => self.activate_session(channel, &it, now),
            RequestMessage::CloseSession(it) => self.close_session(channel, &it).map(respond),
            _ => self.serve(channel, request, since, now),
        };
        reply.unwrap_or_else(|status| respond(ServiceFault::new(handle, status)))
    }

    /// The services that need an activated session.
    fn serve(
        &mut self,
        channel: &ChannelInfo,
        request: Request,
        since: Moment,
        now: Moment,
    ) -> Result<Reply, StatusCode> {
        let Self { sessions, subscriptions, space, history, .. } = self;
        let header = request.message.request_header().clone();
        let session = sessions.serve(&header.authentication_token, channel.id, now.instant)?;
        let id = session.id;
        let response_header = ResponseHeader::new_good(&header);
        Ok(match request.message {
            RequestMessage::Read(it) => {
                respond(space.read(*it, session.grant().level(), session.max_response_bytes(), now)?)
            }
            RequestMessage::Browse(it) => respond(space.browse(*it, &mut session.browse_cursors)?),
            RequestMessage::BrowseNext(it) => respond(space.browse_next(*it, &mut session.browse_cursors)?),
            RequestMessage::TranslateBrowsePathsToNodeIds(it) => respond(space.translate(*it)?),
            // A NodeId is as quick to look up as any alias would be.
            RequestMessage::RegisterNodes(it) => {
                let registered_node_ids = Some(operations(it.nodes_to_register, limits::NODES_PER_READ)?);
                respond(RegisterNodesResponse { response_header, registered_node_ids })
            }
            RequestMessage::UnregisterNodes(it) => {
                operations(it.nodes_to_unregister, limits::NODES_PER_READ)?;
                respond(UnregisterNodesResponse { response_header })
            }
            RequestMessage::Write(it) => {
                later(&header, since, commands::write(space, sender(session, &header, since), *it)?)
            }
            RequestMessage::Call(it) => {
                let mut room = session.max_response_bytes();
                let own = |call: &_| methods::call(subscriptions, id, call, &mut room);
                later(&header, since, commands::call(space, sender(session, &header, since), *it, own)?)
            }
            RequestMessage::HistoryRead(it) => {
                let cancelled = session.begin_slow_request(header.request_handle).drop_guard();
                later(&header, since, history.clone().read(id, session.history_cursors.clone(), *it, cancelled))
            }
            RequestMessage::HistoryUpdate(it) => respond(history::refuse_update(*it)?),
            RequestMessage::Cancel(it) => {
                let count = session.cancel(it.request_handle) + subscriptions.cancel(id, it.request_handle);
                respond(CancelResponse { response_header, cancel_count: count as u32 })
            }
            RequestMessage::CreateSubscription(it) => respond(subscriptions.create(id, &it, now)?),
            RequestMessage::ModifySubscription(it) => respond(subscriptions.modify(id, &it, now)?),
            RequestMessage::SetPublishingMode(it) => respond(subscriptions.set_publishing_mode(id, *it)?),
            RequestMessage::DeleteSubscriptions(it) => respond(subscriptions.delete(id, *it)?),
            RequestMessage::TransferSubscriptions(it) => respond(subscriptions.transfer(id, *it, now)?),
            RequestMessage::Republish(it) => respond(subscriptions.republish(id, &it, now)?),
            RequestMessage::Publish(it) => {
                subscriptions.publish(id, request.id, *it, deadline(&header, since))?;
                Reply::Queued
            }
            RequestMessage::CreateMonitoredItems(it) => respond(subscriptions.create_items(id, *it, now)?),
            RequestMessage::ModifyMonitoredItems(it) => respond(subscriptions.modify_items(id, *it, now)?),
            RequestMessage::SetMonitoringMode(it) => respond(subscriptions.set_monitoring_mode(id, *it, now)?),
            RequestMessage::SetTriggering(it) => respond(subscriptions.set_triggering(id, *it)?),
            RequestMessage::DeleteMonitoredItems(it) => respond(subscriptions.delete_items(id, *it)?),
            _ => return Err(StatusCode::BadServiceUnsupported),
        })
    }

    pub fn complete(&mut self, completion: Completion, now: Moment) -> ResponseMessage {
        match completion {
            Completion::Response(response) => response,
            Completion::Login(activation, grant) => {
                or_fault(activation.handle, grant.and_then(|grant| self.finish_activation(&activation, grant, now)))
            }
        }
    }

    /// The next answer to a Publish request of this channel, with the request's id.
    ///
    /// Call it only when the response can be written at once. Until then notifications stay in their items' queues, which
    /// are bounded, and where an event can still turn late.
    pub fn poll_response(&mut self, channel: u32, now: Moment) -> Option<(u32, ResponseMessage)> {
        self.subscriptions.poll_response(channel, now)
    }

    /// The channels for which [`Self::poll_response`] may have something new.
    pub fn take_ready_channels(&mut self) -> Vec<u32> {
        self.subscriptions.take_ready_channels()
    }

    pub fn has_login(&self, channel: u32) -> bool {
        self.sessions.has_login(channel)
    }

    pub fn close_channel(&mut self, channel: u32) {
        self.sessions.disconnect(channel);
        self.subscriptions.disconnect(channel);
    }

    pub fn apply(&mut self, update: &Update, now: Moment) {
        if let Update::Added(device) = update {
            self.space.declare_event_types(device.profile().events);
        }
        self.subscriptions.apply(update, now);
    }

    /// Ends what has timed out, and runs the publishing cycles that are due. Gives the time of the next one.
    pub fn handle_timeout(&mut self, now: Moment) -> Option<Instant> {
        for session in self.sessions.remove_ended(now.instant) {
            self.subscriptions.end_session(session.id, false);
        }
        self.subscriptions.handle_timeout(now)
    }
}

fn hint(header: &RequestHeader) -> Option<Duration> {
    (header.timeout_hint > 0).then(|| Duration::from_millis(header.timeout_hint.into()))
}

/// When the client stops waiting for the response.
fn deadline(header: &RequestHeader, since: Moment) -> Option<Instant> {
    hint(header).map(|hint| since.instant + hint)
}

fn sender(session: &mut Session, header: &RequestHeader, since: Moment) -> Sender {
    let hung_up = session.begin_slow_request(header.request_handle);
    let validity = Validity { since, expires: hint(header).map(|hint| (since + hint).wall), hung_up };
    Sender::new(session.origin(), validity, session.command_order.clone())
}

/// Drops the work when the client stops waiting, which withdraws the commands that have not been sent.
fn later<T: Into<ResponseMessage>>(
    header: &RequestHeader,
    since: Moment,
    work: impl Future<Output = Result<T, StatusCode>> + Send + 'static,
) -> Reply {
    let handle = header.request_handle;
    let deadline = deadline(header, since);
    let bounded = async move {
        match deadline {
            Some(deadline) => tokio::time::timeout_at(deadline, work).await.unwrap_or(Err(StatusCode::BadTimeout)),
            None => work.await,
        }
    };
    Reply::Later(bounded.map(move |result| Completion::Response(or_fault(handle, result))).boxed())
}
