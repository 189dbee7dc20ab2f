//! The console's sessions.

use std::collections::VecDeque;

use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::guard::{self, Caller};
use super::reply::{self, Problem, Reply};
use super::{State, Web, proxy};
use crate::access::{self, Grant};
use crate::model::Permission;

/// Past this, a login ends the user's oldest session.
const MAX_SESSIONS_PER_USER: usize = 64;

struct Session {
    /// The token's hash, so that the duration of a lookup reveals nothing about the token.
    digest: [u8; 32],
    grant: Grant,
    ends: Instant,
}

impl Session {
    fn is_open(&self) -> bool {
        Instant::now() < self.ends && self.grant.level() != Permission::None
    }
}

#[derive(Default)]
pub struct Sessions(Mutex<VecDeque<Session>>);

impl Sessions {
    pub fn grant_of(&self, token: &str) -> Option<Grant> {
        let digest: [u8; 32] = Sha256::digest(token).into();
        let is_wanted = |session: &&Session| session.digest == digest && session.is_open();
        self.0.lock().iter().find(is_wanted).map(|session| session.grant.clone())
    }

    fn begin(&self, token: &str, grant: Grant, ends: Instant) {
        let (mut sessions, user) = (self.0.lock(), grant.identity().user);
        sessions.retain(Session::is_open);
        let theirs: Vec<_> =
            (0..sessions.len()).filter(|&index| sessions[index].grant.identity().user == user).collect();
        if theirs.len() >= MAX_SESSIONS_PER_USER {
            sessions.remove(theirs[0]);
        }
        sessions.push_back(Session { digest: Sha256::digest(token).into(), grant, ends });
    }

    fn end(&self, token: &str) {
        self.0.lock().retain(|session| session.digest[..] != Sha256::digest(token)[..]);
    }
}

impl Web {
    /// A browser shares cookies between ports, so the name includes the port.
    fn cookie_name(&self) -> String {
        format!("fieldbridge-{}", self.config.listener.address.port())
    }

    fn cookie(&self, request: &HeaderMap, token: &str, seconds: u64) -> [(header::HeaderName, String); 1] {
        let secure = if self.config.listener.tls.is_some() || proxy::has_tls(request) { "; Secure" } else { "" };
        let prefix = proxy::prefix(request);
        let attributes = format!("Max-Age={seconds}; Path={prefix}/; HttpOnly; SameSite=Strict{secure}");
        [(header::SET_COOKIE, format!("{}={token}; {attributes}", self.cookie_name()))]
    }

    /// The token and the grant of a session that has not ended.
    pub(super) fn session_in(&self, headers: &HeaderMap) -> Option<(String, Grant)> {
        let (name, cookies) = (self.cookie_name(), String::from_utf8_lossy(headers.get(header::COOKIE)?.as_bytes()));
        let cookies = cookies.split(';').filter_map(|cookie| cookie.trim().split_once('='));
        // Another bridge behind the same proxy may have set a cookie of this name, for a wider path.
        let mut tokens = cookies.filter(|(its, _)| *its == name).map(|(_, token)| token);
        tokens.find_map(|token| Some((token.to_owned(), self.sessions.grant_of(token)?)))
    }
}

pub async fn session(web: State, Caller { grant, .. }: Caller) -> Response {
    let identity = grant.identity();
    reply::object(StatusCode::OK, |object| {
        object.field("name", &web.context.name).field("version", env!("CARGO_PKG_VERSION"));
        object.field("user", &identity.user.as_deref()).field("access", identity.level.name());
        object.field("logins", &!web.context.users.is_empty()).field("prefix", &web.prefix);
        object.time("time", web.context.hub.clock().now().wall);
    })
}

pub async fn log_in(web: State, request: Request) -> Reply {
    #[derive(Deserialize)]
    struct Login {
        user: String,
        password: String,
    }
    let (parts, body) = request.into_parts();
    let login = serde_json::from_slice(&reply::read(body, 4096).await?);
    let Login { user, password } = login.map_err(|_| Problem::invalid(r#"send {"user":"…","password":"…"}"#))?;
    let (user, from) = (user.trim(), guard::peer(&parts).map(|peer| peer.ip()));
    let grant =
        web.context.users.log_in(user, &password, from).await.map_err(|error| guard::login_problem(error, false))?;
    let (token, lifetime) = (access::random_token().map_err(Problem::unavailable)?, web.config.session_lifetime);
    web.sessions.begin(&token, grant, Instant::now() + lifetime);
    Ok((web.cookie(&parts.headers, &token, lifetime.as_secs()), reply::done()).into_response())
}

pub async fn log_out(web: State, headers: HeaderMap) -> Response {
    web.session_in(&headers).iter().for_each(|(token, _)| web.sessions.end(token));
    (web.cookie(&headers, "", 0), reply::done()).into_response()
}
