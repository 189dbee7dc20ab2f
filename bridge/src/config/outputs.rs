//! What the sections of the listeners share.

use std::net::{Ipv4Addr, SocketAddr};

use super::{Mistake, Section};
use crate::access::Settings;
use crate::model::Level;
use crate::net;

pub const OPCUA_PORT: u16 = 4840;
pub const WEB_PORT: u16 = 8080;

pub(super) fn is_enabled(section: &Section) -> Result<bool, Mistake> {
    Ok(section.flag("enabled")?.unwrap_or(true))
}

/// `has_own_logins` says that the listener lets someone in by other means than a password.
pub(super) fn listen(
    section: &Section,
    default_port: u16,
    access: &Settings,
    has_own_logins: bool,
) -> Result<SocketAddr, Mistake> {
    let address = section.parsed("listen", |text| net::listen_address(text, default_port))?;
    let address = address.unwrap_or((Ipv4Addr::LOCALHOST, default_port).into());
    if access.anonymous(address) == Level::None
        && !has_own_logins
        && access.users.values().all(|user| user.password.is_none())
    {
        let cure = "nobody could log in here: add a [users.NAME] section with a `password`, or set `anonymous = \"read\"` at the top \
                    of the file, or set `enabled = false` here";
        return Err(section.mistake("listen", cure));
    }
    Ok(address)
}
