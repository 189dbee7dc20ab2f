//! The way to the module: plain or encrypted, and under which name.

use std::time::Duration;

use async_trait::async_trait;
use hyper::header::LOCATION;
use hyper::{StatusCode, Uri};

use crate::config::{Mistake, Section};
use crate::drivers::Fault;
use crate::drivers::http::{Dial, Reply};
use crate::net::{self, Address, Stream, tls};

const HTTPS: &str = "https";
pub const SCHEMES: &[(&str, u16)] = &[("http", 80), (HTTPS, 443)];

#[derive(Clone)]
pub struct Route {
    pub address: Address,
    tls: Option<tls::Connector>,
}

impl Route {
    pub fn read(section: &Section, address: Address) -> Result<Self, Mistake> {
        Ok(Self { tls: tls::Connector::read(section, &address, HTTPS)?, address })
    }

    /// The first `Host` header. The module redirects whoever gets it wrong, so the usual port is left out as a browser does.
    pub fn host(&self) -> String {
        let name = self.tls.as_ref().and_then(tls::Connector::host_name).unwrap_or(&self.address.host);
        let authority = Address { host: name.to_owned(), ..self.address.clone() }.to_string();
        let usual = if self.tls.is_some() { ":443" } else { ":80" };
        authority.strip_suffix(usual).unwrap_or(&authority).to_owned()
    }

    /// The name that a redirect asks to be called by. It is never resolved: it may be another module's.
    pub fn name_wanted(&self, reply: &Reply) -> Option<String> {
        let target = target(reply).filter(|target| target.scheme_str().is_none_or(|it| it == self.address.scheme))?;
        Some(target.authority()?.to_string()).filter(|name| Address::parse(name, SCHEMES).is_ok())
    }

    pub fn dialler(&self, timeout: Duration) -> impl Dial + use<> {
        // Less than the whole request has, so that it is the handshake that gets the blame.
        Dialler { route: self.clone(), handshake: timeout.mul_f32(0.9) }
    }
}

fn target(reply: &Reply) -> Option<Uri> {
    let location = reply.headers.get(LOCATION).filter(|_| reply.status == StatusCode::FOUND)?;
    Uri::try_from(location.as_bytes()).ok()
}

/// What to do about a redirect that was not followed.
pub fn redirect_cure(reply: &Reply) -> String {
    let origin = target(reply).and_then(|to| Some(format!("{}://{}", to.scheme_str()?, to.authority()?)));
    let origin = origin.map_or_else(|| "the module's default host name".into(), |origin| format!("{origin:.100?}"));
    format!(": it redirects to {origin}. If that is this module and the protocol that you want, put it in `address`")
}

struct Dialler {
    route: Route,
    handshake: Duration,
}

#[async_trait]
impl Dial for Dialler {
    async fn dial(&self) -> Result<Box<dyn Stream>, Fault> {
        let stream = net::connect(&self.route.address).await?;
        Ok(match &self.route.tls {
            Some(tls) => Box::new(tls.secure(stream, self.handshake).await?),
            None => Box::new(stream),
        })
    }

    fn doubt(&self) -> &'static str {
        match self.route.tls {
            Some(_) => "; if the module demands a client certificate, check `cert` and `key`",
            None => "; if the module is set to HTTPS, start `address` with https://",
        }
    }
}
