//! Authentication, and protection from cross-site requests.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{ConnectInfo, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use base64::Engine;

use super::Web;
use super::reply::{Problem, Reply};
use crate::access::{Grant, LoginError};
use crate::model::{Origin, Permission};

/// The sender of a request, who may have no access at all.
pub struct Caller {
    pub grant: Grant,
    pub peer: Option<SocketAddr>,
    /// The token of the session, if that is how the caller is known.
    pub session: Option<String>,
}

pub struct Reader(pub Caller);
pub struct Writer(pub Caller);

impl Caller {
    pub fn origin(&self) -> Origin {
        Origin { channel: "web", sender: self.peer.map(|peer| peer.to_string()), identity: self.grant.identity() }
    }
}

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

pub fn peer(parts: &Parts) -> Option<SocketAddr> {
    parts.extensions.get().map(|&ConnectInfo(peer)| peer)
}

pub fn login_problem(error: LoginError, challenges: bool) -> Problem {
    match error {
        LoginError::Wrong => Problem::unauthorised(error.to_string(), challenges),
        LoginError::TooMany => Problem::busy(error.to_string()),
    }
}

fn basic_login(headers: &HeaderMap) -> Option<(String, String)> {
    let (_, encoded) =
        text(headers, "authorization")?.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let bytes = base64::engine::general_purpose::STANDARD.decode(encoded.trim()).unwrap_or_default();
    let login =
        String::from_utf8(bytes).unwrap_or_else(|error| encoding_rs::WINDOWS_1251.decode(error.as_bytes()).0.into());
    let (name, password) = login.split_once(':').unwrap_or((&login, ""));
    Some((name.into(), password.into()))
}

impl Web {
    /// Guards against DNS rebinding: another site can point its own name at our address, and is then "the same origin"
    /// to a browser. It has no password or cookie under that name, but it would get anonymous access.
    fn is_own_host(&self, headers: &HeaderMap) -> bool {
        let Some(authority) = text(headers, "host") else { return true };
        let host =
            authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(authority, |(host, _)| host);
        let is_address = host.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>().is_ok();
        let mut names = self.config.hosts.iter().map(String::as_str).chain(["localhost"]);
        is_address || names.any(|name| name.eq_ignore_ascii_case(host))
    }
}

impl FromRequestParts<Arc<Web>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, web: &Arc<Web>) -> Result<Self, Problem> {
        let (users, peer) = (&web.context.users, peer(parts));
        if let Some((name, password)) = basic_login(&parts.headers).filter(|_| !users.is_empty()) {
            let grant = users.log_in(&name, &password, peer.map(|peer| peer.ip())).await;
            return Ok(Self { grant: grant.map_err(|error| login_problem(error, true))?, peer, session: None });
        }
        if let Some((token, grant)) = web.session_in(&parts.headers) {
            return Ok(Self { grant, peer, session: Some(token) });
        }
        let by_address =
            web.config.auto_login.iter().find(|(network, _)| peer.is_some_and(|peer| network.contains(&peer.ip())));
        let grant =
            by_address.map_or_else(|| users.anonymous(web.config.listener.address), |(_, user)| users.grant_of(user));
        match grant.level() {
            _ if web.is_own_host(&parts.headers) => Ok(Self { grant, peer, session: None }),
            Permission::Read | Permission::Write if users.is_empty() => Err(Problem::denied(
                "the bridge does not know itself by this host name: use its IP address, or add the name to `hosts` in [web]",
            )),
            _ => Ok(Self { grant: Grant::nobody(), peer, session: None }),
        }
    }
}

impl FromRequestParts<Arc<Web>> for Reader {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, web: &Arc<Web>) -> Result<Self, Problem> {
        let caller = Caller::from_request_parts(parts, web).await?;
        // The console has a login page of its own.
        let unauthorised =
            || Problem::unauthorised("log in, with HTTP Basic or at /", !parts.headers.contains_key(header::REFERER));
        (caller.grant.level() >= Permission::Read).then_some(Self(caller)).ok_or_else(unauthorised)
    }
}

impl FromRequestParts<Arc<Web>> for Writer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, web: &Arc<Web>) -> Result<Self, Problem> {
        let Reader(caller) = Reader::from_request_parts(parts, web).await?;
        let denied = || Problem::denied("this needs a user with write access");
        (caller.grant.level() == Permission::Write).then_some(Self(caller)).ok_or_else(denied)
    }
}

/// A browser names the page's origin in every request that could change something.
pub async fn refuse_other_origins(request: Request, next: Next) -> Reply {
    let headers = request.headers();
    let is_host = |authority: &str| text(headers, "host").is_some_and(|host| host.eq_ignore_ascii_case(authority));
    let is_ours = |origin: &str| origin.split_once("://").is_some_and(|(_, authority)| is_host(authority));
    let is_foreign = !text(headers, "origin").is_none_or(is_ours)
        || text(headers, "sec-fetch-site").is_some_and(|site| site.ends_with("-site"));
    if is_foreign && !request.method().is_safe() {
        let message = "a page of another origin may change nothing here; a proxy must pass the Host header on";
        return Err(Problem::denied(message));
    }
    Ok(next.run(request).await)
}
