//! The `[opcua]` and `[web]` sections, and what `[mqtt]` shares with them.

use std::net::{Ipv4Addr, SocketAddr};

use super::{Mistake, Section};
use crate::net;

pub const OPCUA_PORT: u16 = 4840;
pub const WEB_PORT: u16 = 8080;

/// A section that only says where to listen.
pub(super) fn listener(section: &Section, default_port: u16) -> Result<Option<SocketAddr>, Mistake> {
    section.allow(&["enabled", "listen"])?;
    is_enabled(section)?.then(|| listen(section, default_port)).transpose()
}

pub(super) fn is_enabled(section: &Section) -> Result<bool, Mistake> {
    Ok(section.flag("enabled")?.unwrap_or(true))
}

pub(super) fn listen(section: &Section, default_port: u16) -> Result<SocketAddr, Mistake> {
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
