//! User identity tokens (Part 4, 7.40): which are offered, and what a client's token says.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use opcua::crypto::{SecurityPolicy, legacy_decrypt_secret};
use opcua::types::{
    AnonymousIdentityToken, ExtensionObject, MessageSecurityMode, StatusCode, UserNameIdentityToken, UserTokenPolicy,
    UserTokenType,
};

use crate::access::{self, Grant, Users};
use crate::model::Permission;
use crate::outputs::opcua::certificates::KeyPair;
use crate::outputs::opcua::transport::Security;

pub struct Logins {
    pub users: Arc<Users>,
    pub listener: SocketAddr,
    /// Without one, a password could not be encrypted.
    pub key_pair: Option<Arc<KeyPair>>,
}

pub enum Credentials {
    Anonymous(Grant),
    /// The password is `None` if it cannot be decrypted.
    User {
        name: String,
        password: Option<String>,
    },
}

impl Logins {
    fn anonymous(&self) -> Option<Grant> {
        Some(self.users.anonymous(self.listener)).filter(|grant| grant.level() != Permission::None)
    }

    fn password_key(&self) -> Option<&KeyPair> {
        self.key_pair.as_deref().filter(|_| !self.users.is_empty())
    }

    pub fn policies(&self, endpoint: SecurityPolicy) -> Vec<UserTokenPolicy> {
        let (policy_id, encryption) = password_policy(endpoint);
        let password = self.password_key().map(|_| UserTokenPolicy {
            policy_id: policy_id.into(),
            token_type: UserTokenType::UserName,
            security_policy_uri: encryption.to_uri().into(),
            ..UserTokenPolicy::default()
        });
        self.anonymous().map(|_| UserTokenPolicy::anonymous()).into_iter().chain(password).collect()
    }

    /// `nonce` is the session's: a password that was encrypted with another one is a wrong password.
    pub fn read(&self, token: &ExtensionObject, security: &Security, nonce: &[u8]) -> Result<Credentials, StatusCode> {
        const INVALID: StatusCode = StatusCode::BadIdentityTokenInvalid;
        if token.is_null() || token.inner_is::<AnonymousIdentityToken>() {
            return self.anonymous().map(Credentials::Anonymous).ok_or(INVALID);
        }
        let (token, key_pair) = token.inner_as::<UserNameIdentityToken>().zip(self.password_key()).ok_or(INVALID)?;
        let (policy_id, encryption) = password_policy(security.policy);
        let algorithm: &str = token.encryption_algorithm.as_ref();
        let password = if token.policy_id.as_ref() != policy_id {
            return Err(INVALID);
        } else if algorithm.is_empty() && security.mode == MessageSecurityMode::SignAndEncrypt {
            Some(token.password.as_ref().to_vec())
        } else if Some(algorithm) == encryption.asymmetric_encryption_algorithm() {
            decrypt(token, key_pair, nonce)
        } else {
            return Err(INVALID);
        };
        let password = password.and_then(|bytes| String::from_utf8(bytes).ok());
        Ok(Credentials::User { name: token.user_name.as_ref().to_owned(), password })
    }

    /// A password that cannot be decrypted goes the way of a wrong one, so that neither time nor status tells them apart.
    pub fn check(
        &self,
        name: String,
        password: Option<String>,
        from: IpAddr,
    ) -> impl Future<Output = Result<Grant, StatusCode>> + use<> {
        let users = self.users.clone();
        async move {
            let stand_in = access::random_token().unwrap_or_default();
            let grant = users.log_in(&name, password.as_deref().unwrap_or(&stand_in), Some(from)).await;
            grant.ok().filter(|_| password.is_some()).ok_or(StatusCode::BadUserAccessDenied)
        }
    }
}

/// The id of an endpoint's policy for passwords, and how they are encrypted. Clients store the ids.
fn password_policy(endpoint: SecurityPolicy) -> (&'static str, SecurityPolicy) {
    match endpoint {
        SecurityPolicy::Aes256Sha256RsaPss => ("userpass_rsa_oaep_sha256", endpoint),
        SecurityPolicy::None => ("userpass_rsa_oaep", SecurityPolicy::Basic256Sha256),
        _ => ("userpass_rsa_oaep", endpoint),
    }
}

fn decrypt(token: &UserNameIdentityToken, key_pair: &KeyPair, nonce: &[u8]) -> Option<Vec<u8>> {
    if !key_pair.may_decrypt(token.password.as_ref()) {
        return None;
    }
    // The nonce is checked here, since the library panics on a secret that is shorter than it.
    let secret = legacy_decrypt_secret(token, &[], &key_pair.key).ok()?;
    secret.as_ref().strip_suffix(nonce).map(<[u8]>::to_vec)
}
