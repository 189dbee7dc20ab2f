//! Any OPC XML-DA server, the UVP-280.01's included.

mod browse;
mod client;
mod escape;
mod items;
mod link;
mod polling;
mod soap_action;
mod values;

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use fieldbridge_codec::xmlda::{DEFAULT_PATH, Decoder};
use hyper::header::HeaderValue;

use self::client::Client;
use self::link::Link;
use super::route::{Route, SCHEMES};
use super::{Driver, Fault, Kind, Setup, Timing, capture};
use crate::config::{ConfigError, Section};
use crate::hub::{Device, Profile};
use crate::net::Address;

pub const KIND: Kind = Kind {
    name: "xmlda",
    profile: Profile { model: "OPC XML-DA server", methods: &[], events: &[], secrets: &[] },
    keys: &["address", "username", "password", "ca", "cert", "key", "tls_name"],
    configure,
    decode: |input, output| capture::decode(Decoder::new(), input, output),
};

struct Settings {
    route: Route,
    path: String,
    authorization: Option<HeaderValue>,
}

fn configure(section: &Section) -> Result<Arc<dyn Setup>, ConfigError> {
    let parse = |text: &str| {
        let address = Address::parse(text, SCHEMES)?;
        let usual = if text.ends_with('/') { "/" } else { DEFAULT_PATH };
        Ok((address.path.clone().unwrap_or_else(|| usual.into()), address))
    };
    let missing = || section.error("address", "is missing: give the server's URL, or a UVP-280's host");
    let (path, address) = section.parsed("address", parse)?.ok_or_else(missing)?;
    Ok(Arc::new(Settings { route: Route::read(section, address)?, path, authorization: authorization(section)? }))
}

fn authorization(section: &Section) -> Result<Option<HeaderValue>, ConfigError> {
    let login = match (section.text("username")?, section.text("password")?) {
        (None, None) => return Ok(None),
        (None, Some(_)) => return Err(section.error("password", "needs its user: add `username`")),
        (Some(name), _) if name.contains(':') => return Err(section.error("username", "cannot hold a colon")),
        (Some(name), password) => BASE64_STANDARD.encode(format!("{name}:{}", password.unwrap_or_default())),
    };
    let mut header = HeaderValue::try_from(format!("Basic {login}")).map_err(|it| section.error("username", it))?;
    header.set_sensitive(true);
    Ok(Some(header))
}

impl Setup for Settings {
    fn address(&self) -> String {
        format!("{}{}", self.route.address, self.path)
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        Ok(Arc::new(Client::new(Link::new(self, timing.timeout, device.traffic().clone()), device, timing)))
    }
}
