//! How to reach an HTTP server: with or without TLS, and under which host name.

use std::time::Duration;

use async_trait::async_trait;

use crate::config::{ConfigError, Section};
use crate::drivers::Fault;
use crate::drivers::http::Dial;
use crate::net::{self, Address, Stream, Traffic, tls};

const HTTPS: &str = "https";
pub const SCHEMES: &[(&str, u16)] = &[("http", 80), (HTTPS, 443)];

#[derive(Clone)]
pub struct Route {
    pub address: Address,
    tls: Option<tls::Connector>,
    may_use_tls: bool,
}

impl Route {
    pub fn read(section: &Section, address: Address) -> Result<Self, ConfigError> {
        Ok(Self { tls: tls::Connector::read(section, &address, HTTPS)?, address, may_use_tls: true })
    }

    /// To a kind of device that has no HTTPS.
    pub fn plain(address: Address) -> Self {
        Self { address, tls: None, may_use_tls: false }
    }

    /// The initial `Host` header. A device may redirect on a wrong one, so the default port is omitted, as in browsers.
    pub fn host(&self) -> String {
        let name = self.tls.as_ref().and_then(tls::Connector::host_name).unwrap_or(&self.address.host);
        let authority = Address { host: name.to_owned(), ..self.address.clone() }.to_string();
        let usual = if self.tls.is_some() { ":443" } else { ":80" };
        authority.strip_suffix(usual).unwrap_or(&authority).to_owned()
    }

    pub fn dialler(&self, timeout: Duration, traffic: Traffic) -> impl Dial + use<> {
        // Shorter than the request's timeout, so that the error names the handshake.
        Dialler { route: self.clone(), handshake: timeout.mul_f32(0.9), traffic }
    }
}

struct Dialler {
    route: Route,
    handshake: Duration,
    traffic: Traffic,
}

#[async_trait]
impl Dial for Dialler {
    async fn dial(&self) -> Result<Box<dyn Stream>, Fault> {
        let stream = self.traffic.meter(net::connect(&self.route.address).await?);
        Ok(match &self.route.tls {
            Some(tls) => Box::new(tls.secure(stream, self.handshake).await?),
            None => Box::new(stream),
        })
    }

    fn failure_hint(&self) -> &'static str {
        match self.route.tls {
            Some(_) => "; if the device demands a client certificate, check `cert` and `key`",
            None if !self.route.may_use_tls => "",
            None => "; if the device is set to HTTPS, start `address` with https://",
        }
    }
}
