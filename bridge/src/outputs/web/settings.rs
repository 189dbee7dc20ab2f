//! The `[web]` section.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use crate::access;
use crate::config::{ConfigError, Section};
use crate::net::{Listener, tls};
use crate::outputs::listen::listen;
use crate::outputs::{Common, ReadResult};

pub const PORT: u16 = 8080;

#[derive(Clone)]
pub struct Settings {
    pub listener: Listener,
    /// The names under which a client without a password may reach the bridge.
    pub hosts: Vec<String>,
    pub session_lifetime: Duration,
    /// Narrowest first.
    pub auto_login: Vec<(IpNet, Arc<str>)>,
}

impl Settings {
    pub fn read(section: &Section, common: &Common) -> ReadResult {
        let access = common.access;
        section.allow(&["enabled", "listen", "cert", "key", "hosts", "session_lifetime", "auto_login"])?;
        if !section.is_enabled()? {
            return Ok(None);
        }
        let auto_login = auto_login(section, access)?;
        let lifetime = section.duration("session_lifetime", Duration::from_secs(1)..=Duration::from_hours(24 * 365))?;
        Ok(Some(Box::new(Self {
            listener: Listener {
                address: listen(section, PORT, access, !auto_login.is_empty())?,
                tls: tls::acceptor(section)?,
            },
            hosts: section.texts("hosts")?.unwrap_or_default(),
            session_lifetime: lifetime.unwrap_or(Duration::from_hours(8)),
            auto_login,
        })))
    }
}

fn auto_login(section: &Section, access: &access::Settings) -> Result<Vec<(IpNet, Arc<str>)>, ConfigError> {
    let hint =
        "give a user for each address, as in auto_login = { \"10.0.0.5\" = \"panel\", \"10.0.1.0/24\" = \"anna\" }";
    let table = section.section("auto_login").map_err(|_| section.error("auto_login", hint))?;
    let rule = |key: &str| {
        let network =
            key.parse().or_else(|_| key.parse::<IpAddr>().map(IpNet::from)).map_err(|_| table.error(key, hint))?;
        let name = table.text(key)?.unwrap_or_default();
        let user = access
            .users
            .get_key_value(name.as_str())
            .ok_or_else(|| table.error(key, "there is no such user: add one to [users]"))?;
        Ok((network, user.0.clone()))
    };
    let mut rules: Vec<(IpNet, _)> = table.keys().into_iter().map(rule).collect::<Result<_, _>>()?;
    rules.sort_by_key(|(network, _)| std::cmp::Reverse(network.prefix_len()));
    Ok(rules)
}
