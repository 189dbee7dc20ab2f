//! The requests of a client that behaves. A test changes what it wants to get wrong.

use opcua::core::ResponseMessage;
use opcua::crypto::{SecurityPolicy, create_signature_data, random};
use opcua::types::*;

use super::{PASSWORD, SERVER_KEYS, TestClient};

impl TestClient {
    pub fn header(&self) -> RequestHeader {
        RequestHeader { authentication_token: self.session.clone(), ..RequestHeader::default() }
    }

    pub fn creation(&self) -> CreateSessionRequest {
        CreateSessionRequest {
            client_nonce: random::byte_string(32),
            client_certificate: self.opening.keys.map(|keys| keys.certificate.der().into()).unwrap_or_default(),
            ..CreateSessionRequest::default()
        }
    }

    pub fn create(&mut self, request: CreateSessionRequest) -> Result<Box<CreateSessionResponse>, StatusCode> {
        let ResponseMessage::CreateSession(response) = self.call(request)? else { panic!("no session") };
        self.session = response.authentication_token.clone();
        self.session_nonce = response.server_nonce.clone();
        Ok(response)
    }

    pub fn with_session(mut self) -> Self {
        self.create(self.creation()).unwrap();
        self
    }

    /// Knows what the other client knows of its session.
    pub fn with_session_of(mut self, other: &Self) -> Self {
        self.session = other.session.clone();
        self.session_nonce = other.session_nonce.clone();
        self
    }

    pub fn logged_in(self, user: &str) -> Self {
        let mut client = self.with_session();
        client.log_in(user, PASSWORD).unwrap();
        client
    }

    /// `secret` is a password and then a nonce (Part 4, 7.40.2.2).
    pub fn user_token(&self, user: &str, secret: &[u8]) -> UserNameIdentityToken {
        let (policy_id, policy) = match self.opening.policy {
            policy @ SecurityPolicy::Aes256Sha256RsaPss => ("userpass_rsa_oaep_sha256", policy),
            _ => ("userpass_rsa_oaep", SecurityPolicy::Basic256Sha256),
        };
        let key = SERVER_KEYS.certificate.x509().public_key().unwrap();
        let plain = [&(secret.len() as u32).to_le_bytes(), secret].concat();
        let mut encrypted = vec![0; policy.calculate_cipher_text_size(plain.len(), &key)];
        policy.asymmetric_encrypt(&key, &plain, &mut encrypted).unwrap();
        UserNameIdentityToken {
            policy_id: policy_id.into(),
            user_name: user.into(),
            password: encrypted.into(),
            encryption_algorithm: policy.asymmetric_encryption_algorithm().unwrap().into(),
        }
    }

    pub fn password_token(&self, user: &str, password: &str) -> UserNameIdentityToken {
        self.user_token(user, &[password.as_bytes(), self.session_nonce.as_ref()].concat())
    }

    /// With no token it is anonymous.
    pub fn activation(&self, token: Option<UserNameIdentityToken>) -> ActivateSessionRequest {
        let certificate = SERVER_KEYS.certificate.der().into();
        let sign = |key| create_signature_data(key, self.opening.policy, &certificate, &self.session_nonce).unwrap();
        ActivateSessionRequest {
            request_header: self.header(),
            client_signature: self.opening.keys.map(|keys| sign(&keys.key)).unwrap_or_default(),
            user_identity_token: token.map(ExtensionObject::from_message).unwrap_or_default(),
            ..ActivateSessionRequest::default()
        }
    }

    pub fn activate(&mut self, request: ActivateSessionRequest) -> Result<(), StatusCode> {
        let ResponseMessage::ActivateSession(response) = self.call(request)? else { panic!("not activated") };
        self.session_nonce = response.server_nonce;
        Ok(())
    }

    pub fn log_in(&mut self, user: &str, password: &str) -> Result<(), StatusCode> {
        self.activate(self.activation(Some(self.password_token(user, password))))
    }

    /// Whether the session serves.
    pub fn read(&mut self) -> Result<(), StatusCode> {
        let nodes_to_read = Some(vec![NodeId::from(VariableId::Server_ServerStatus_State).into()]);
        self.call(ReadRequest { request_header: self.header(), nodes_to_read, ..ReadRequest::default() }).map(drop)
    }

    pub fn subscribe(&mut self) -> u32 {
        let request = CreateSubscriptionRequest { request_header: self.header(), ..Default::default() };
        let Ok(ResponseMessage::CreateSubscription(response)) = self.call(request) else { panic!("no subscription") };
        response.subscription_id
    }
}
