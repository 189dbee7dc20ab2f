//! Sessions (Part 4, 5.7): a state machine with no I/O.
//!
//! A session is created, then activated, and only then serves. It answers on one secure channel at a time, and moves to
//! another only with the same certificate and the same user.

mod continuation;
mod logins;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use opcua::crypto::random;
use opcua::types::{ByteString, CreateSessionRequest, NodeId, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub use self::continuation::ContinuationPoints;
pub use self::logins::{Credentials, Logins};
use super::address_space::BrowseCursor;
use super::certificates::Certificate;
use super::history::HistoryCursor;
use super::limits;
use super::transport::ChannelInfo;
use crate::access::Grant;
use crate::model::{Origin, Permission, excerpt};

pub const NONCE_BYTES: usize = 32;
/// For a client that asks for none.
const DEFAULT_TIMEOUT: Duration = Duration::from_mins(1);
/// That of the server's own application URI.
const NAMESPACE: u16 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SessionId(pub u32);

impl From<SessionId> for NodeId {
    fn from(id: SessionId) -> Self {
        Self::new(NAMESPACE, id.0)
    }
}

pub struct Session {
    pub id: SessionId,
    /// The secret by which requests name the session.
    pub token: NodeId,
    name: String,
    pub application_uri: Arc<str>,
    /// The channel that it is bound to, which may have closed.
    pub channel: Arc<ChannelInfo>,
    is_connected: bool,
    /// The next activation must sign this, and so cannot be replayed.
    pub nonce: ByteString,
    client_nonce: ByteString,
    /// `None` until it is activated.
    grant: Option<Grant>,
    pub timeout: Duration,
    last_request: Instant,
    max_response_bytes: usize,
    pub browse_cursors: ContinuationPoints<BrowseCursor>,
    pub history_cursors: Arc<Mutex<ContinuationPoints<HistoryCursor>>>,
    /// Held while a request submits its commands, so that a later request does not overtake a long one.
    pub command_order: Arc<tokio::sync::Mutex<()>>,
    /// The handles of the slow requests. A finished request has cancelled its own token.
    slow_requests: Vec<(u32, CancellationToken)>,
}

impl Session {
    pub fn grant(&self) -> Grant {
        self.grant.clone().unwrap_or_else(Grant::nobody)
    }

    pub fn origin(&self) -> Origin {
        let sender = format!("{}, session {} ({})", self.channel.address, self.id.0, self.name);
        Origin { channel: "opcua", sender: Some(sender), identity: self.grant().identity() }
    }

    pub fn max_response_bytes(&self) -> usize {
        self.max_response_bytes.min(self.channel.max_response_bytes)
    }

    /// A reload has changed or removed its user.
    pub fn is_revoked(&self) -> bool {
        self.grant.as_ref().is_some_and(|grant| grant.level() == Permission::None)
    }

    /// The token is cancelled by the Cancel service, and when the session moves or ends.
    pub fn begin_slow_request(&mut self, handle: u32) -> CancellationToken {
        let token = CancellationToken::new();
        self.slow_requests.retain(|(_, token)| !token.is_cancelled());
        self.slow_requests.push((handle, token.clone()));
        token
    }

    /// Gives the number of slow requests that had this handle.
    pub fn cancel(&mut self, handle: u32) -> usize {
        let cancelled = self.slow_requests.extract_if(.., |(it, token)| *it == handle && !token.is_cancelled());
        cancelled.map(|(_, token)| token.cancel()).count()
    }

    fn cancel_all(&mut self) {
        self.slow_requests.drain(..).for_each(|(_, token)| token.cancel());
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.cancel_all();
    }
}

#[derive(Default)]
pub struct Sessions {
    by_token: HashMap<NodeId, Session>,
    last_id: u32,
}

impl Sessions {
    /// If the table is full, removes a session that nobody uses: else a client that keeps crashing would lock all out.
    pub fn make_room(&mut self, channel: u32) -> Option<Session> {
        if self.by_token.len() < limits::SESSIONS {
            return None;
        }
        let unused = self.by_token.values().filter(|session| session.grant.is_none() || !session.is_connected);
        let is_anothers = |session: &Session| session.is_connected && session.channel.id != channel;
        let least_needed = unused.min_by_key(|it| (it.grant.is_some(), is_anothers(it), it.last_request, it.id.0))?;
        self.by_token.remove(&least_needed.token.clone())
    }

    /// Whether the client's nonce and certificate may be signed. `certificate` is the channel's.
    pub fn check_creation(&self, certificate: &Certificate, request: &CreateSessionRequest) -> Result<(), StatusCode> {
        let is_used = self.by_token.values().any(|session| session.client_nonce == request.client_nonce);
        if request.client_nonce.len() < NONCE_BYTES || is_used {
            return Err(StatusCode::BadNonceInvalid);
        }
        // Its issuers may follow it.
        if !request.client_certificate.as_ref().starts_with(certificate.der()) {
            return Err(StatusCode::BadSecurityChecksFailed);
        }
        Ok(())
    }

    pub fn create(
        &mut self,
        channel: &Arc<ChannelInfo>,
        request: &CreateSessionRequest,
        now: Instant,
    ) -> Result<&Session, StatusCode> {
        if self.by_token.len() >= limits::SESSIONS {
            return Err(StatusCode::BadTooManySessions);
        }
        self.last_id = self.last_id.wrapping_add(1);
        let timeout = request.requested_session_timeout;
        let session = Session {
            id: SessionId(self.last_id),
            token: NodeId::new(0, random::byte_string(NONCE_BYTES)),
            name: format!("{:.100}", request.session_name.as_ref()),
            application_uri: excerpt(request.client_description.application_uri.as_ref(), 200).to_string().into(),
            channel: channel.clone(),
            is_connected: true,
            nonce: random::byte_string(NONCE_BYTES),
            client_nonce: request.client_nonce.clone(),
            grant: None,
            timeout: if timeout > 0.0 { limits::revise(timeout, limits::SESSION_TIMEOUT) } else { DEFAULT_TIMEOUT },
            last_request: now,
            max_response_bytes: request
                .max_response_message_size
                .checked_sub(1)
                .map_or(usize::MAX, |it| it as usize + 1),
            browse_cursors: ContinuationPoints::new(limits::BROWSE_CONTINUATION_POINTS),
            history_cursors: Arc::new(Mutex::new(ContinuationPoints::new(limits::HISTORY_CONTINUATION_POINTS))),
            command_order: Arc::default(),
            slow_requests: Vec::new(),
        };
        Ok(self.by_token.entry(session.token.clone()).or_insert(session))
    }

    /// The session, if an ActivateSession for it may come on this channel.
    pub fn for_activation(&mut self, token: &NodeId, channel: &ChannelInfo) -> Result<&mut Session, StatusCode> {
        let session = self.find(token)?;
        if session.grant.is_none() && session.channel.id != channel.id {
            Err(StatusCode::BadSecureChannelIdInvalid)
        } else if session.channel.security != channel.security {
            Err(StatusCode::BadSecurityChecksFailed)
        } else {
            Ok(session)
        }
    }

    /// Ends an activation whose signature and password were checked against `nonce`.
    pub fn activate(
        &mut self,
        token: &NodeId,
        channel: &Arc<ChannelInfo>,
        nonce: &ByteString,
        grant: Grant,
        now: Instant,
    ) -> Result<&Session, StatusCode> {
        let session = self.for_activation(token, channel)?;
        if session.nonce != *nonce {
            // Another activation has ended while the password was checked.
            return Err(StatusCode::BadNonceInvalid);
        }
        if session.channel.id != channel.id {
            if session.grant().identity().user != grant.identity().user {
                return Err(StatusCode::BadUserAccessDenied);
            }
            // The client has given up the old connection, which may still look open.
            session.cancel_all();
        }
        session.nonce = random::byte_string(NONCE_BYTES);
        session.grant = Some(grant);
        session.channel = channel.clone();
        session.is_connected = true;
        session.last_request = now;
        Ok(session)
    }

    /// The session that may serve a request with this token on this channel.
    pub fn serve(&mut self, token: &NodeId, channel: u32, now: Instant) -> Result<&mut Session, StatusCode> {
        let session = self.bound(token, channel)?;
        session.grant.as_ref().ok_or(StatusCode::BadSessionNotActivated)?;
        session.last_request = now;
        Ok(session)
    }

    pub fn close(&mut self, token: &NodeId, channel: u32) -> Result<Session, StatusCode> {
        self.bound(token, channel)?;
        self.by_token.remove(token).ok_or(StatusCode::BadSessionIdInvalid)
    }

    fn find(&mut self, token: &NodeId) -> Result<&mut Session, StatusCode> {
        self.by_token.get_mut(token).filter(|session| !session.is_revoked()).ok_or(StatusCode::BadSessionIdInvalid)
    }

    fn bound(&mut self, token: &NodeId, channel: u32) -> Result<&mut Session, StatusCode> {
        Some(self.find(token)?).filter(|it| it.channel.id == channel).ok_or(StatusCode::BadSecureChannelIdInvalid)
    }

    pub fn has_login(&self, channel: u32) -> bool {
        self.by_token.values().any(|session| session.channel.id == channel && session.grant.is_some())
    }

    pub fn disconnect(&mut self, channel: u32) {
        self.by_token.values_mut().filter(|it| it.channel.id == channel).for_each(|it| it.is_connected = false);
    }

    /// Removes the sessions that have timed out or are revoked.
    pub fn remove_ended(&mut self, now: Instant) -> Vec<Session> {
        let ended = self.by_token.extract_if(|_, it| now > it.last_request + it.timeout || it.is_revoked());
        ended.map(|(_, session)| session).collect()
    }
}
