//! The `[mqtt]`, `[opcua]` and `[web]` sections.

use std::net::{Ipv4Addr, SocketAddr};

use super::{Mistake, Secret, Section, values};
use crate::net::{self, Address};

pub const MQTT_PORT: u16 = 1883;
pub const OPCUA_PORT: u16 = 4840;
pub const WEB_PORT: u16 = 8080;

#[derive(Debug, Clone, PartialEq)]
pub struct MqttConfig {
    pub broker: Broker,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub prefix: String,
    /// The most messages a second of events and history.
    pub replay_rate: u32,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Broker {
    Embedded(SocketAddr),
    Remote(Address),
}

impl MqttConfig {
    pub(super) fn read(section: &Section) -> Result<Option<Self>, Mistake> {
        section.allow(&["enabled", "url", "listen", "username", "password", "prefix", "replay_rate"])?;
        if !is_enabled(section)? {
            return Ok(None);
        }
        let broker = match section
            .parsed("url", |url| Address::parse(url, &[("mqtt", MQTT_PORT), ("tcp", MQTT_PORT)]))?
        {
            Some(_) if section.has("listen") => {
                return Err(section.mistake("listen", "keep either `url` (your broker) or `listen` (the embedded one)"));
            }
            Some(address) => Broker::Remote(address),
            None if cfg!(feature = "broker") => Broker::Embedded(listen(section, MQTT_PORT)?),
            None => return Err(section.mistake("url", "is missing, and this build has no embedded broker")),
        };
        let (username, password) = (section.text("username")?, section.secret("password")?);
        if password.is_some() && username.is_none() {
            return Err(section.mistake("password", "needs a `username` beside it"));
        }
        let prefix = section.parsed("prefix", prefix)?.unwrap_or_else(|| "fieldbridge".into());
        let replay_rate = section.number("replay_rate", 1..=1_000_000)?.unwrap_or(5000);
        Ok(Some(Self { broker, username, password, prefix, replay_rate }))
    }
}

fn prefix(text: &str) -> Result<String, String> {
    let prefix = text.trim_end_matches('/');
    if prefix.len() > 256 || prefix.starts_with('$') || prefix.split('/').any(|level| values::name(level).is_err()) {
        return Err(
            "write topic levels such as \"plant/gas\": up to 256 bytes, no + or #, and no $ or / in front".into()
        );
    }
    Ok(prefix.to_owned())
}

/// A section that only says where to listen.
pub(super) fn listener(section: &Section, default_port: u16) -> Result<Option<SocketAddr>, Mistake> {
    section.allow(&["enabled", "listen"])?;
    is_enabled(section)?.then(|| listen(section, default_port)).transpose()
}

fn is_enabled(section: &Section) -> Result<bool, Mistake> {
    Ok(section.flag("enabled")?.unwrap_or(true))
}

fn listen(section: &Section, default_port: u16) -> Result<SocketAddr, Mistake> {
    let address = section.parsed("listen", |text| net::listen_address(text, default_port))?;
    let address = address.unwrap_or((Ipv4Addr::LOCALHOST, default_port).into());
    if !address.ip().is_loopback() {
        let port = address.port();
        return Err(section.mistake(
            "listen",
            format!(
                "this listener has no logins, so anyone who reached it could send commands: use \"127.0.0.1:{port}\""
            ),
        ));
    }
    Ok(address)
}
