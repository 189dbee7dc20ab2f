//! Authentication of sessions. The library serves nothing before a login, and every session may read.

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use opcua::server::ServerEndpoint;
use opcua::server::authenticator::{AuthManager, Password, UserToken, user_pass_security_policy_id};
use opcua::types::{Error, StatusCode, UserTokenPolicy, UserTokenType};

use crate::access::{Grant, Users};
use crate::model::Permission;

/// Keeps a user's token apart from the library's anonymous one, whatever the user's name.
/// The issue number of the grant follows, and then the name.
const USER: &str = "user:";

pub struct Logins {
    pub users: Arc<Users>,
    pub listener: SocketAddr,
    /// Without one, a password could not be encrypted.
    pub has_certificate: bool,
}

impl Logins {
    /// `None` if the user's settings have changed since the login.
    pub fn grant(&self, token: &UserToken) -> Option<Grant> {
        let grant = match token.0.strip_prefix(USER).and_then(|rest| rest.split_once(':')) {
            Some((issue, name)) => Some(self.users.grant_of(name)).filter(|it| issue.parse() == Ok(it.issue()))?,
            None => self.users.anonymous(self.listener),
        };
        (grant.level() != Permission::None).then_some(grant)
    }

    fn admits_anonymous(&self) -> bool {
        self.users.anonymous(self.listener).level() != Permission::None
    }
}

#[async_trait]
impl AuthManager for Logins {
    async fn authenticate_anonymous_token(&self, _: &ServerEndpoint) -> Result<(), Error> {
        let error = || Error::new(StatusCode::BadIdentityTokenRejected, "a login is needed");
        self.admits_anonymous().then_some(()).ok_or_else(error)
    }

    async fn authenticate_username_identity_token(
        &self,
        _: &ServerEndpoint,
        name: &str,
        password: &Password,
    ) -> Result<UserToken, Error> {
        // The library does not say which connection asks.
        match self.users.log_in(name, password.get(), None).await {
            Ok(grant) => Ok(UserToken(format!("{USER}{}:{name}", grant.issue()))),
            Err(_) => Err(Error::new(StatusCode::BadUserAccessDenied, "the login failed")),
        }
    }

    fn user_token_policies(&self, endpoint: &ServerEndpoint) -> Vec<UserTokenPolicy> {
        let anonymous = self.admits_anonymous().then(UserTokenPolicy::anonymous);
        let password = (self.has_certificate && !self.users.is_empty()).then(|| UserTokenPolicy {
            policy_id: user_pass_security_policy_id(endpoint),
            token_type: UserTokenType::UserName,
            // Left out, it would be the endpoint's, which may be None.
            security_policy_uri: endpoint.password_security_policy().to_uri().into(),
            ..UserTokenPolicy::default()
        });
        anonymous.into_iter().chain(password).collect()
    }
}
