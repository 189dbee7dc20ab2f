//! Who a session belongs to. The library serves nothing before a login, and whoever passes one may read.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::server::ServerEndpoint;
use opcua::server::authenticator::{AuthManager, Password, UserToken, user_pass_security_policy_id};
use opcua::types::{Error, StatusCode, UserTokenPolicy, UserTokenType};

use crate::access::Users;
use crate::model::{Identity, Level};

/// Keeps a user's token apart from the library's anonymous one, whatever the user's name.
const USER: &str = "user:";

pub struct Logins {
    pub users: Arc<Users>,
    pub anonymous: Level,
    /// Without one, a password could not be encrypted.
    pub has_certificate: bool,
}

impl Logins {
    pub fn identity(&self, token: &UserToken) -> Identity {
        match token.0.strip_prefix(USER) {
            Some(name) => self.users.identity_of(name),
            None => Identity { user: None, level: self.anonymous },
        }
    }
}

#[async_trait]
impl AuthManager for Logins {
    async fn authenticate_anonymous_token(&self, _: &ServerEndpoint) -> Result<(), Error> {
        match self.anonymous {
            Level::None => Err(Error::new(StatusCode::BadIdentityTokenRejected, "a login is needed")),
            _ => Ok(()),
        }
    }

    async fn authenticate_username_identity_token(
        &self,
        _: &ServerEndpoint,
        name: &str,
        password: &Password,
    ) -> Result<UserToken, Error> {
        // The library does not say which connection asks.
        match self.users.log_in(name, password.get(), None).await {
            Ok(Identity { user: Some(user), .. }) => Ok(UserToken(format!("{USER}{user}"))),
            _ => Err(Error::new(StatusCode::BadUserAccessDenied, "the login failed")),
        }
    }

    fn user_token_policies(&self, endpoint: &ServerEndpoint) -> Vec<UserTokenPolicy> {
        let anonymous = (self.anonymous != Level::None).then(UserTokenPolicy::anonymous);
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
