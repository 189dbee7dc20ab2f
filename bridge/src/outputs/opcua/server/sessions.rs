//! CreateSession, ActivateSession and CloseSession: the checks of certificates, signatures and users.

use std::sync::Arc;

use futures_util::FutureExt;
use opcua::crypto::{create_signature_data, verify_signature_data};
use opcua::types::{
    ActivateSessionRequest, ActivateSessionResponse, ByteString, CloseSessionRequest, CloseSessionResponse,
    CreateSessionRequest, CreateSessionResponse, NodeId, ResponseHeader, SignatureData, StatusCode,
};
use tracing::debug;

use super::{Completion, Reply, Server, respond};
use crate::access::Grant;
use crate::model::Moment;
use crate::outputs::opcua::limits;
use crate::outputs::opcua::session::Credentials;
use crate::outputs::opcua::subscription::Client;
use crate::outputs::opcua::transport::ChannelInfo;

/// An ActivateSession request that has passed every check but that of its password.
pub struct Activation {
    pub handle: u32,
    token: NodeId,
    channel: Arc<ChannelInfo>,
    nonce: ByteString,
}

impl Server {
    pub(super) fn create_session(
        &mut self,
        channel: &Arc<ChannelInfo>,
        request: &CreateSessionRequest,
        now: Moment,
    ) -> Result<CreateSessionResponse, StatusCode> {
        let server_signature = match channel.security.certificate.as_ref().zip(self.discovery.key_pair.as_ref()) {
            Some((certificate, own)) => {
                self.clients.admit(certificate, channel.address, now)?;
                self.sessions.check_creation(certificate, request)?;
                // Part 4, 6.1.8: only the leaf of a chain is signed.
                let leaf = certificate.der().into();
                create_signature_data(&own.key, channel.security.policy, &leaf, &request.client_nonce)?
            }
            None if self.discovery.allow_unencrypted => SignatureData::default(),
            None => return Err(StatusCode::BadSecurityPolicyRejected),
        };
        if let Some(unused) = self.sessions.make_room(channel.id) {
            self.subscriptions.end_session(unused.id, false);
        }
        let session = self.sessions.create(channel, request, now.instant)?;
        Ok(CreateSessionResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            session_id: session.id.into(),
            authentication_token: session.token.clone(),
            revised_session_timeout: session.timeout.as_millis() as f64,
            server_nonce: session.nonce.clone(),
            server_certificate: self.discovery.certificate(),
            server_endpoints: Some(self.discovery.endpoints(&self.logins, channel, &request.endpoint_url)),
            server_software_certificates: Some(Vec::new()),
            server_signature,
            max_request_message_size: limits::MESSAGE_BYTES as u32,
        })
    }

    pub(super) fn activate_session(
        &mut self,
        channel: &Arc<ChannelInfo>,
        request: &ActivateSessionRequest,
        now: Moment,
    ) -> Result<Reply, StatusCode> {
        let header = &request.request_header;
        let nonce = self.sessions.for_activation(&header.authentication_token, channel)?.nonce.clone();
        let security = &channel.security;
        if let Some((certificate, own)) = security.certificate.as_ref().zip(self.discovery.key_pair.as_ref()) {
            // A session may outlive the trust in its certificate, but not on a new connection.
            self.clients.admit(certificate, channel.address, now)?;
            let (signer, signed) = (certificate.x509(), own.certificate.x509());
            verify_signature_data(&request.client_signature, security.policy, signer, signed, nonce.as_ref())
                .map_err(|_| StatusCode::BadApplicationSignatureInvalid)?;
        }
        let credentials = self.logins.read(&request.user_identity_token, security, nonce.as_ref())?;
        let token = header.authentication_token.clone();
        let activation = Activation { handle: header.request_handle, token, channel: channel.clone(), nonce };
        Ok(match credentials {
            Credentials::Anonymous(grant) => respond(self.finish_activation(&activation, grant, now)?),
            Credentials::User { name, password } => {
                let check = self.logins.check(name, password, channel.address.ip());
                Reply::Later(check.map(|grant| Completion::Login(activation, grant)).boxed())
            }
        })
    }

    pub(super) fn finish_activation(
        &mut self,
        Activation { handle, token, channel, nonce }: &Activation,
        grant: Grant,
        now: Moment,
    ) -> Result<ActivateSessionResponse, StatusCode> {
        let session = self.sessions.activate(token, channel, nonce, grant, now.instant)?;
        debug!(origin = %session.origin(), "OPC UA: a session is activated");
        let client = Client {
            grant: session.grant(),
            level: session.grant().level(),
            application_uri: session.application_uri.clone(),
            channel: channel.clone(),
            session_timeout: session.timeout,
            max_response_bytes: session.max_response_bytes(),
        };
        self.subscriptions.connect(session.id, client, now);
        Ok(ActivateSessionResponse {
            response_header: ResponseHeader::new_good(*handle),
            server_nonce: session.nonce.clone(),
            ..ActivateSessionResponse::default()
        })
    }

    pub(super) fn close_session(
        &mut self,
        channel: &ChannelInfo,
        request: &CloseSessionRequest,
    ) -> Result<CloseSessionResponse, StatusCode> {
        let session = self.sessions.close(&request.request_header.authentication_token, channel.id)?;
        self.subscriptions.end_session(session.id, request.delete_subscriptions);
        Ok(CloseSessionResponse { response_header: ResponseHeader::new_good(&request.request_header) })
    }
}
