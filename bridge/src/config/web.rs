//! The `[web]` section.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::outputs::{WEB_PORT, is_enabled, listen};
use super::{Mistake, Section};
use crate::access::Settings;
use crate::net::{Door, tls};

#[derive(Clone)]
pub struct WebConfig {
    pub door: Door,
    /// The names under which a client without a password may reach the bridge.
    pub hosts: Vec<String>,
    pub session_lifetime: Duration,
    /// Narrowest first.
    pub auto_login: Vec<(IpNet, Arc<str>)>,
}

impl WebConfig {
    pub(super) fn read(section: &Section, access: &Settings) -> Result<Option<Self>, Mistake> {
        section.allow(&["enabled", "listen", "cert", "key", "hosts", "session_lifetime", "auto_login"])?;
        if !is_enabled(section)? {
            return Ok(None);
        }
        let auto_login = auto_login(section, access)?;
        let lifetime = section.duration("session_lifetime", Duration::from_secs(1)..=Duration::from_hours(24 * 365))?;
        Ok(Some(Self {
            door: Door {
                address: listen(section, WEB_PORT, access, !auto_login.is_empty())?,
                tls: tls::acceptor(section)?,
            },
            hosts: section.texts("hosts")?.unwrap_or_default(),
            session_lifetime: lifetime.unwrap_or(Duration::from_hours(8)),
            auto_login,
        }))
    }
}

fn auto_login(section: &Section, access: &Settings) -> Result<Vec<(IpNet, Arc<str>)>, Mistake> {
    let cure =
        "give a user for each address, as in auto_login = { \"10.0.0.5\" = \"panel\", \"10.0.1.0/24\" = \"anna\" }";
    let table = section.section("auto_login").map_err(|_| section.mistake("auto_login", cure))?;
    let rule = |key: &str| {
        let network =
            key.parse().or_else(|_| key.parse::<IpAddr>().map(IpNet::from)).map_err(|_| table.mistake(key, cure))?;
        let name = table.text(key)?.unwrap_or_default();
        let user = access
            .users
            .get_key_value(name.as_str())
            .ok_or_else(|| table.mistake(key, "there is no such user: add one to [users]"))?;
        Ok((network, user.0.clone()))
    };
    let mut rules: Vec<(IpNet, _)> = table.keys().into_iter().map(rule).collect::<Result<_, _>>()?;
    rules.sort_by_key(|(network, _)| std::cmp::Reverse(network.prefix_len()));
    Ok(rules)
}
