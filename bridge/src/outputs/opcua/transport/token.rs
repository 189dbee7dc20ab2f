//! The security tokens of a secure channel (Part 4, 5.6.2 and Part 6, 6.7.4). The library does the cryptography.
//!
//! Each token has a `SecureChannel` of its own, because that type signs only with its newest keys, and expires the older
//! ones by the wall clock.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use opcua::core::RequestMessage;
use opcua::core::comms::message_chunk::{MessageChunk, MessageChunkHeader};
use opcua::core::comms::message_chunk_info::ChunkInfo;
use opcua::core::comms::secure_channel::{Role, SecureChannel};
use opcua::core::comms::security_header::{AsymmetricSecurityHeader, SequenceHeader, SymmetricSecurityHeader};
use opcua::crypto::{CertificateStore, SecurityPolicy};
use opcua::types::{
    ChannelSecurityToken, DecodingOptions, Error, MessageSecurityMode, OpenSecureChannelResponse, ResponseHeader,
    SecurityTokenRequestType, SimpleBinaryDecodable, StatusCode,
};
use parking_lot::RwLock;
use tokio::time::Instant;

use super::decoding;
use crate::model::Moment;
use crate::outputs::opcua::certificates::{Certificate, KeyPair};
use crate::outputs::opcua::discovery::POLICIES;
use crate::outputs::opcua::{convert, limits};

/// More than the padding, the signature and the growth under RSA of any chunk that we send.
const MAX_GROWTH: usize = 4096;
const SEQUENCE_HEADER_BYTES: usize = 8;

#[derive(Clone, PartialEq)]
pub struct Security {
    pub policy: SecurityPolicy,
    pub mode: MessageSecurityMode,
    /// The client has shown that it holds this certificate's key. `None` on a channel with no security.
    pub certificate: Option<Arc<Certificate>>,
}

#[derive(Clone)]
pub struct Token {
    keys: Arc<SecureChannel>,
    issued: Instant,
    lifetime: Duration,
}

/// The rest of what an OpenSecureChannel request leads to.
pub struct Issued {
    pub security: Security,
    pub sequence: SequenceHeader,
    pub response: OpenSecureChannelResponse,
}

fn refuse<T>(status: StatusCode, reason: &'static str) -> Result<T, Error> {
    Err(Error::new(status, reason))
}

impl Token {
    /// Answers an OpenSecureChannel request. `renewed` is present if the channel is open already.
    pub fn issue(
        frame: Bytes,
        channel_id: u32,
        renewed: Option<(&Security, &Tokens)>,
        key_pair: Option<&KeyPair>,
        now: Moment,
    ) -> Result<(Self, Issued), Error> {
        let (policy, certificate) = claimed_security(&frame, key_pair)?;
        let mut keys = blank_keys(key_pair);
        let (chunk, body) = unprotect(&keys, frame)?;
        let Ok(RequestMessage::OpenSecureChannel(request)) = decoding::request(&body) else {
            return refuse(StatusCode::BadDecodingError, "this is not an OpenSecureChannel request");
        };
        let security = Security { policy, mode: request.security_mode, certificate };
        match (policy, security.mode) {
            (SecurityPolicy::None, MessageSecurityMode::None) => {}
            (SecurityPolicy::None, _) | (_, MessageSecurityMode::None | MessageSecurityMode::Invalid) => {
                return refuse(StatusCode::BadSecurityModeRejected, "the security mode does not fit the policy");
            }
            _ => keys.set_remote_nonce(request.client_nonce.as_ref()),
        }
        let token_id = match (request.request_type, renewed) {
            (SecurityTokenRequestType::Issue, None) => 1,
            (SecurityTokenRequestType::Renew, Some((first, tokens))) => {
                let newest = tokens.newest().keys();
                if chunk.message_header.secure_channel_id != channel_id {
                    return refuse(StatusCode::BadTcpSecureChannelUnknown, "the renewal is for another channel");
                } else if now.instant > tokens.deadline() {
                    return refuse(StatusCode::BadSecureChannelTokenUnknown, "the security token has expired");
                } else if security != *first {
                    return refuse(
                        StatusCode::BadSecurityChecksFailed,
                        "a renewal must keep policy, mode and certificate",
                    );
                } else if policy != SecurityPolicy::None && keys.remote_nonce() == newest.remote_nonce() {
                    return refuse(StatusCode::BadNonceInvalid, "a renewal needs a new nonce");
                }
                newest.token_id().checked_add(1).unwrap_or(1)
            }
            _ => return refuse(StatusCode::BadRequestTypeInvalid, "a channel is issued once, and then renewed"),
        };
        let requested = if request.requested_lifetime == 0 { u32::MAX } else { request.requested_lifetime };
        let lifetime = limits::revise(requested.into(), limits::TOKEN_LIFETIME);
        let security_token = ChannelSecurityToken {
            channel_id,
            token_id,
            created_at: convert::date_time(now.wall),
            revised_lifetime: lifetime.as_millis() as u32,
        };
        keys.set_security_token(security_token.clone());
        keys.set_security_policy(policy);
        keys.set_security_mode(security.mode);
        if let Some(certificate) = &security.certificate {
            keys.validate_secure_channel_nonce_length(&request.client_nonce)?;
            keys.set_remote_cert(Some(certificate.x509().clone()));
            keys.create_random_nonce();
            keys.derive_keys();
        }
        let response = OpenSecureChannelResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            server_protocol_version: 0,
            security_token,
            server_nonce: keys.local_nonce_as_byte_string(),
        };
        let token = Self { keys: Arc::new(keys), issued: now.instant, lifetime };
        Ok((token, Issued { security, sequence: chunk.sequence_header, response }))
    }

    pub fn keys(&self) -> &SecureChannel {
        &self.keys
    }

    /// Part 4 allows a quarter of the lifetime more, for messages that were on their way.
    fn deadline(&self) -> Instant {
        self.issued + self.lifetime * 5 / 4
    }

    /// Signs and encrypts the chunks, and appends them to `output`.
    pub fn protect(&self, chunks: &[MessageChunk], output: &mut BytesMut) -> Result<(), Error> {
        for chunk in chunks {
            let start = output.len();
            output.resize(start + chunk.data.len() + MAX_GROWTH, 0);
            let length = self.keys.apply_security(chunk, &mut output[start..]);
            output.truncate(start + length.unwrap_or(0));
            length.map_err(|status| Error::new(status, "a response cannot be signed"))?;
        }
        Ok(())
    }
}

/// The token in use, and the next one from its renewal until the client first uses it.
pub struct Tokens {
    current: Token,
    next: Option<Token>,
}

impl Tokens {
    pub fn new(current: Token) -> Self {
        Self { current, next: None }
    }

    pub fn renew(&mut self, token: Token) {
        if let Some(unused) = self.next.replace(token) {
            self.current = unused;
        }
    }

    fn newest(&self) -> &Token {
        self.next.as_ref().unwrap_or(&self.current)
    }

    pub fn deadline(&self) -> Instant {
        self.newest().deadline()
    }

    /// The old token is given up a little early, so that no response arrives after it has expired.
    pub fn for_sending(&self, now: Instant) -> &Token {
        if now < self.current.issued + self.current.lifetime * 7 / 8 { &self.current } else { self.newest() }
    }

    /// Checks and decrypts a chunk. Gives its headers and its body.
    pub fn unprotect(&mut self, frame: Bytes, now: Instant) -> Result<(ChunkInfo, Bytes), Error> {
        let mut rest = &frame[..];
        let header = MessageChunkHeader::decode(&mut rest, &DecodingOptions::default())?;
        let SymmetricSecurityHeader { token_id } =
            SymmetricSecurityHeader::decode(&mut rest, &DecodingOptions::default())?;
        if let Some(next) = self.next.take_if(|next| next.keys.token_id() == token_id) {
            self.current = next;
        }
        let keys = self.current.keys();
        if header.secure_channel_id != keys.secure_channel_id() {
            refuse(StatusCode::BadTcpSecureChannelUnknown, "the message is for another channel")
        } else if token_id != keys.token_id() || now > self.current.deadline() {
            refuse(StatusCode::BadSecureChannelTokenUnknown, "the security token is unknown or has expired")
        } else if rest.len() < SEQUENCE_HEADER_BYTES + keys.security_policy().symmetric_signature_size() {
            refuse(StatusCode::BadSecurityChecksFailed, "a chunk is cut short")
        } else {
            unprotect(keys, frame)
        }
    }
}

/// The policy and the certificate in the clear header of an OpenSecureChannel request, if the rest is fit to decrypt.
fn claimed_security(
    mut frame: &[u8],
    key_pair: Option<&KeyPair>,
) -> Result<(SecurityPolicy, Option<Arc<Certificate>>), Error> {
    MessageChunkHeader::decode(&mut frame, &DecodingOptions::default())?;
    let header = AsymmetricSecurityHeader::decode(&mut frame, &DecodingOptions::default())?;
    let policy = SecurityPolicy::from_uri(header.security_policy_uri.as_ref());
    if policy == SecurityPolicy::None {
        return Ok((policy, None));
    }
    let Some(key_pair) = key_pair.filter(|_| POLICIES.contains(&policy)) else {
        return refuse(StatusCode::BadSecurityPolicyRejected, "no endpoint has this security policy");
    };
    let Some(certificate) = Certificate::from_der(header.sender_certificate.as_ref()) else {
        return refuse(
            StatusCode::BadSecurityChecksFailed,
            "the client's certificate cannot be read: give it with no chain",
        );
    };
    if !certificate.has_usable_key() {
        refuse(StatusCode::BadSecurityChecksFailed, "the client's key is not RSA of 2048 to 4096 bits")
    } else if !key_pair.may_decrypt(frame) {
        refuse(StatusCode::BadSecurityChecksFailed, "the request is not encrypted for this server's certificate")
    } else {
        Ok((policy, Some(Arc::new(certificate))))
    }
}

fn blank_keys(key_pair: Option<&KeyPair>) -> SecureChannel {
    // The constructor wants a folder to read the keys from. No file has this path.
    let store = CertificateStore::new(Path::new("\0"));
    let mut keys = SecureChannel::new(Arc::new(RwLock::new(store)), Role::Server, Arc::default());
    keys.set_cert(key_pair.map(|pair| pair.certificate.x509().clone()));
    keys.set_private_key(key_pair.map(|pair| pair.key.clone()));
    keys
}

/// Every failure gives the same error, so that none tells anything about the plain text.
fn unprotect(keys: &SecureChannel, frame: Bytes) -> Result<(ChunkInfo, Bytes), Error> {
    // The library trusts the padding length of a chunk that is signed correctly, and panics if it is too large.
    let chunk = catch_unwind(AssertUnwindSafe(|| keys.verify_and_remove_security(frame)));
    let Ok(Ok(chunk)) = chunk else {
        return refuse(StatusCode::BadSecurityChecksFailed, "a chunk cannot be decrypted, or its signature is wrong");
    };
    let info = chunk.chunk_info(keys)?;
    let body = chunk.data.slice(info.body_offset..);
    Ok((info, body))
}
