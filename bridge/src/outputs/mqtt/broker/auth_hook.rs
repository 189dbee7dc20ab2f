//! Who may connect to the embedded broker, and publish what.

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use rmqtt::context::ServerContext;
use rmqtt::hook::{Handler, HookResult, Parameter, ReturnType};
use rmqtt::types::{AuthResult, ConnectInfo, FromType, Publish, PublishAclResult};
use sha2::{Digest, Sha256};
use tracing::warn;

use super::clients::ClientRegistry;
use super::policy::{AclDecision, Policy};
use super::sessions::{Owner, Sessions};
use crate::access::Users;
use crate::model::{Identity, Permission};
use crate::net::mqtt::{AGE, SENDER, USER};
use crate::outputs::mqtt::topics::REFUSED;

/// No user can have this name.
pub const OWN_USER: &str = "#bridge";
/// No hook can stop a will, so a forbidden message is emptied and redirected to this topic.
const DISCARD_TOPIC: &str = "$fieldbridge/nowhere";

#[derive(Clone)]
pub struct AuthHook {
    pub server: ServerContext,
    pub users: Arc<Users>,
    pub listener: SocketAddr,
    pub policy: Arc<Policy>,
    pub own_password: Arc<str>,
    pub clients: Arc<ClientRegistry>,
    pub sessions: Arc<Sessions>,
}

impl AuthHook {
    async fn authenticate(&self, connect: &ConnectInfo) -> AuthResult {
        let client = connect.id();
        let password = connect.password().map(|bytes| String::from_utf8_lossy(bytes)).unwrap_or_default();
        if client.username.as_deref() == Some(OWN_USER) {
            let is_us = Sha256::digest(&*password) == Sha256::digest(&*self.own_password);
            return if is_us { AuthResult::Allow(true, None) } else { AuthResult::NotAuthorized };
        }
        // A client with our client id would take over our session.
        if self.policy.own_client_ids.iter().any(|id| **id == *client.client_id) {
            return AuthResult::NotAuthorized;
        }
        // Many clients always send some name. While there are no users, it is ignored.
        let grant = match client.username.as_deref().filter(|name| !name.is_empty() && !self.users.is_empty()) {
            Some(name) => {
                match self.users.log_in(name, &password, self.clients.address(client).map(|it| it.ip())).await {
                    Ok(grant) => grant,
                    Err(_) => return AuthResult::BadUsernameOrPassword,
                }
            }
            None => self.users.anonymous(self.listener),
        };
        if grant.level() == Permission::None {
            return AuthResult::NotAuthorized;
        }
        if !self.claim_client_id(&client.client_id, grant.identity().user).await {
            return AuthResult::NotAuthorized;
        }
        self.clients.authorize(client, grant);
        AuthResult::Allow(false, None)
    }

    /// Whether `user` may connect with this client id. rmqtt resumes a session by the id alone, so another user's
    /// session must end first.
    async fn claim_client_id(&self, client: &str, user: Option<Arc<str>>) -> bool {
        let Some(Owner { id, user: owner, is_persistent }) = self.sessions.owner(client) else { return true };
        if owner == user {
            return true;
        }
        // A takeover would cost the owner the events that wait for it.
        if is_persistent && owner.as_ref().is_some_and(|it| self.users.grant_of(it).level() != Permission::None) {
            let hint = "give each client an id of its own";
            warn!(?client, owner = owner.as_deref(), "MQTT: this client id has another user's session: {hint}");
            return false;
        }
        self.sessions.end(&self.server, &id, "another user has taken its client id").await
    }

    /// The message to publish in place of this one, if it must change.
    fn rewrite(&self, from: &rmqtt::types::From, message: &Publish) -> Option<Publish> {
        let client = &from.id;
        if client.username.as_deref() == Some(OWN_USER) {
            return None;
        }
        let Identity { user, level } = self.clients.grant_of(client).identity();
        let decision = self.policy.decide(&message.topic, message.payload.is_empty(), level);
        let sender = || self.clients.address(client).map(|peer| peer.to_string()).unwrap_or_default();
        let mut changed = (decision != AclDecision::Allow).then(|| message.clone())?;
        let packet = &mut *changed.inner;
        if decision == AclDecision::Drop {
            let topic: String = packet.topic.chars().take(100).collect();
            warn!(?topic, user = user.as_deref(), from = sender(), "MQTT: a client may not publish this");
            packet.topic = DISCARD_TOPIC.into();
            packet.payload.clear();
            packet.retain = false;
            packet.properties = None;
            return Some(changed);
        }
        if decision == AclDecision::RefuseCommand {
            packet.topic = format!("{REFUSED}{}", packet.topic).into();
            packet.retain = false;
        }
        // A will is sent now, however long ago its client fell silent.
        let age = self.clients.age_of_message(client).filter(|_| !matches!(from.typ(), FromType::LastWill));
        let user_properties = [
            (SENDER, Some(sender())),
            (USER, user.map(|user| user.to_string())),
            (AGE, age.map(|age| age.as_millis().to_string())),
        ];
        packet.properties.get_or_insert_default().user_properties =
            user_properties.into_iter().filter_map(|(key, value)| Some((key.into(), value?.into()))).collect();
        Some(changed)
    }
}

#[async_trait]
impl Handler for AuthHook {
    async fn hook(&self, parameter: &Parameter, _: Option<HookResult>) -> ReturnType {
        let result = match parameter {
            Parameter::ClientAuthenticate(connect) => Some(HookResult::AuthResult(self.authenticate(connect).await)),
            Parameter::MessagePublish(_, from, message) => self.rewrite(from, message).map(HookResult::Publish),
            Parameter::MessagePublishCheckAcl(_, message) if message.topic == DISCARD_TOPIC => {
                Some(HookResult::PublishAclResult(PublishAclResult::rejected(false, None)))
            }
            Parameter::SessionTerminated(session, _) => {
                self.clients.remove(&session.id);
                return (true, None);
            }
            _ => None,
        };
        (false, result)
    }
}
