//! Who may connect to the embedded broker, and publish what.

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use rmqtt::hook::{Handler, HookResult, Parameter, ReturnType};
use rmqtt::types::{AuthResult, ConnectInfo, Id, Publish, PublishAclResult};
use sha2::{Digest, Sha256};
use tracing::warn;

use super::guests::Guests;
use super::policy::{Policy, Ruling};
use crate::access::Users;
use crate::model::{Identity, Permission};
use crate::net::mqtt::{SENDER, USER};
use crate::outputs::mqtt::topics::REFUSED;

/// No user can have this name.
pub const OWN_USER: &str = "#bridge";
/// A will passes no check that could stop it, so what may not be published is sent here, emptied.
const NOWHERE: &str = "$fieldbridge/nowhere";

#[derive(Clone)]
pub struct Warden {
    pub users: Arc<Users>,
    pub listener: SocketAddr,
    pub policy: Arc<Policy>,
    pub own_password: Arc<str>,
    pub guests: Arc<Guests>,
}

impl Warden {
    async fn authenticate(&self, connect: &ConnectInfo) -> AuthResult {
        let (client, password) =
            (connect.id(), connect.password().map(|bytes| String::from_utf8_lossy(bytes)).unwrap_or_default());
        if client.username.as_deref() == Some(OWN_USER) {
            let is_us = Sha256::digest(&*password) == Sha256::digest(&*self.own_password);
            return if is_us { AuthResult::Allow(true, None) } else { AuthResult::NotAuthorized };
        }
        // Whoever took our client id would throw us out.
        if self.policy.own_client_ids.iter().any(|id| **id == *client.client_id) {
            return AuthResult::NotAuthorized;
        }
        // Many clients always send some name. While there are no users, it means nothing.
        let pass = match client.username.as_deref().filter(|name| !name.is_empty() && !self.users.is_empty()) {
            Some(name) => match self.users.log_in(name, &password, self.guests.peer(client).map(|it| it.ip())).await {
                Ok(pass) => pass,
                Err(_) => return AuthResult::BadUsernameOrPassword,
            },
            None => self.users.anonymous(self.listener),
        };
        if pass.level() == Permission::None {
            return AuthResult::NotAuthorized;
        }
        self.guests.admit(client, pass);
        AuthResult::Allow(false, None)
    }

    /// The message to pass on instead, if any.
    fn review(&self, client: &Id, message: &Publish) -> Option<Publish> {
        if client.username.as_deref() == Some(OWN_USER) {
            return None;
        }
        let Identity { user, level } = self.guests.grant_of(client).identity();
        let ruling = self.policy.rule(&message.topic, message.payload.is_empty(), level);
        let sender = || self.guests.peer(client).map(|peer| peer.to_string()).unwrap_or_default();
        let mut changed = (ruling != Ruling::Pass).then(|| message.clone())?;
        let packet = &mut *changed.inner;
        if ruling == Ruling::Drop {
            let topic: String = packet.topic.chars().take(100).collect();
            warn!(?topic, user = user.as_deref(), from = sender(), "MQTT: a client may not publish this");
            (packet.topic, packet.payload, packet.retain, packet.properties) =
                (NOWHERE.into(), Default::default(), false, None);
            return Some(changed);
        }
        if ruling == Ruling::RefuseCommand {
            (packet.topic, packet.retain) = (format!("{REFUSED}{}", packet.topic).into(), false);
        }
        let vouched = [(SENDER, Some(sender())), (USER, user.map(|user| user.to_string()))];
        packet.properties.get_or_insert_default().user_properties =
            vouched.into_iter().filter_map(|(key, value)| Some((key.into(), value?.into()))).collect();
        Some(changed)
    }
}

#[async_trait]
impl Handler for Warden {
    async fn hook(&self, parameter: &Parameter, _: Option<HookResult>) -> ReturnType {
        let result = match parameter {
            Parameter::ClientAuthenticate(connect) => Some(HookResult::AuthResult(self.authenticate(connect).await)),
            Parameter::MessagePublish(_, from, message) => self.review(&from.id, message).map(HookResult::Publish),
            Parameter::MessagePublishCheckAcl(_, message) if message.topic == NOWHERE => {
                Some(HookResult::PublishAclResult(PublishAclResult::rejected(false, None)))
            }
            Parameter::SessionTerminated(session, _) => {
                self.guests.forget(&session.id);
                None
            }
            _ => None,
        };
        (false, result)
    }
}
