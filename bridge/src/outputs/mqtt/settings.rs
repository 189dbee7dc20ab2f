//! The `[mqtt]` section.

use std::time::Duration;

use super::deadband::{self, Width};
use super::home_assistant;
use crate::access;
use crate::config::{ConfigError, Section, values};
use crate::model::Globs;
use crate::net::mqtt::{ConnectOptions, RateLimit, Version};
use crate::net::{Address, Listener, tls};
use crate::outputs::listen::listen;
use crate::outputs::{Common, ReadResult};

pub const PORT: u16 = 1883;
const MQTTS_PORT: u16 = 8883;
const SCHEMES: [(&str, u16); 3] = [("mqtt", PORT), ("mqtts", MQTTS_PORT), ("tcp", PORT)];
const BROKER_KEYS: &[&str] = &["url", "listen", "username", "password", "ca", "cert", "key", "tls_name", "version"];
const PUBLISH_KEYS: &[&str] = &["client_id", "prefix", "qos", "deadband", "heartbeat", "replay_rate", "max_rate"];
const HOME_ASSISTANT_KEYS: &[&str] =
    &["home_assistant", "home_assistant_prefix", "home_assistant_points", "home_assistant_limit"];

#[derive(Clone)]
pub struct Settings {
    pub broker: Broker,
    pub(super) client_id: Option<String>,
    pub prefix: String,
    /// The QoS of values and descriptions.
    pub qos: u32,
    pub deadband: deadband::Rules,
    pub heartbeat: Option<Duration>,
    /// The most messages a second of events and history.
    pub replay_rate: u32,
    pub max_rate: Option<RateLimit>,
    pub home_assistant: Option<home_assistant::Settings>,
}

#[derive(Clone)]
pub enum Broker {
    Embedded(Listener),
    Remote(ConnectOptions),
}

impl Settings {
    pub fn read(section: &Section, common: &Common) -> ReadResult {
        section.allow(&[&["enabled"], BROKER_KEYS, PUBLISH_KEYS, HOME_ASSISTANT_KEYS].concat())?;
        if !section.is_enabled()? {
            return Ok(None);
        }
        Ok(Some(Box::new(Self {
            broker: broker(section, common.access)?,
            client_id: section.parsed("client_id", values::name)?,
            prefix: section.parsed("prefix", prefix)?.unwrap_or_else(|| "fieldbridge".into()),
            qos: section.number("qos", 0..=1)?.unwrap_or(0),
            deadband: deadband(section)?,
            heartbeat: section.duration("heartbeat", Duration::from_secs(1)..=Duration::from_hours(24 * 30))?,
            replay_rate: section.number("replay_rate", 1..=1_000_000)?.unwrap_or(5000),
            max_rate: section.number("max_rate", 1..=1_000_000)?.map(RateLimit::new),
            home_assistant: home_assistant(section)?,
        })))
    }

    pub fn client_id(&self, instance: &str) -> String {
        self.client_id.clone().unwrap_or_else(|| format!("{}-{instance}", self.prefix.replace('/', "-")))
    }
}

fn broker(section: &Section, access: &access::Settings) -> Result<Broker, ConfigError> {
    let version = match section.number_text("version")?.as_deref() {
        None | Some("3.1.1") => Version::V311,
        Some("5" | "5.0") => Version::V5,
        Some(_) => return Err(section.error("version", "must be \"3.1.1\" or \"5\"")),
    };
    let Some(address) = section.parsed("url", |url| Address::parse(url, &SCHEMES))? else {
        if let Some(key) = ["username", "password", "ca", "tls_name"].into_iter().find(|key| section.has(key)) {
            return Err(section.error(key, "is for your own broker: add its `url`"));
        }
        if !cfg!(feature = "broker") {
            return Err(section.error("url", "is missing, and this build has no embedded broker"));
        }
        let tls = tls::acceptor(section)?;
        let port = if tls.is_some() { MQTTS_PORT } else { PORT };
        return Ok(Broker::Embedded(Listener { address: listen(section, port, access, false)?, tls }));
    };
    if section.has("listen") {
        return Err(section.error("listen", "keep either `url` (your broker) or `listen` (the embedded one)"));
    }
    let (username, password) = (section.text("username")?, section.secret("password")?);
    if password.is_some() && username.is_none() {
        return Err(section.error("password", "needs a `username` beside it"));
    }
    Ok(Broker::Remote(ConnectOptions {
        tls: tls::Connector::read(section, &address, "mqtts")?,
        address,
        version,
        username,
        password,
        max_rate: None,
        is_embedded: false,
    }))
}

fn home_assistant(section: &Section) -> Result<Option<home_assistant::Settings>, ConfigError> {
    let settings = home_assistant::Settings {
        prefix: section.parsed("home_assistant_prefix", prefix)?.unwrap_or_else(|| "homeassistant".into()),
        points: section.globs("home_assistant_points")?,
        limit: section.number("home_assistant_limit", 0..=100_000)?.unwrap_or(500) as usize,
    };
    Ok(section.flag("home_assistant")?.unwrap_or(false).then_some(settings))
}

fn deadband(section: &Section) -> Result<deadband::Rules, ConfigError> {
    let hint = "give a width for each glob over device/point, as in deadband = { \"boiler/RP*_Pu\" = 0.5 }";
    let table = section.section("deadband").map_err(|_| section.error("deadband", hint))?;
    let rule = |glob| {
        let width =
            Width::parse(&table.number_text(glob)?.unwrap_or_default()).map_err(|hint| table.error(glob, hint))?;
        Ok((Globs::new([glob]).map_err(|error| table.error(glob, error))?, width))
    };
    table.keys().into_iter().map(rule).collect()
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
