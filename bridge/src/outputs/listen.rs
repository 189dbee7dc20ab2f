//! The key `listen`, which every server has.

use std::net::{Ipv4Addr, SocketAddr};

use crate::access::Settings;
use crate::config::{ConfigError, Section};
use crate::model::Permission;
use crate::net;

/// `has_own_logins` says that the listener has logins that need no password.
pub(super) fn listen(
    section: &Section,
    default_port: u16,
    access: &Settings,
    has_own_logins: bool,
) -> Result<SocketAddr, ConfigError> {
    let address = section.parsed("listen", |text| net::listen_address(text, default_port))?;
    let address = address.unwrap_or((Ipv4Addr::LOCALHOST, default_port).into());
    if access.anonymous(address) == Permission::None
        && !has_own_logins
        && access.users.values().all(|user| user.password.is_none())
    {
        let hint = "nobody could log in here: add a [users.NAME] section with a `password`, or set `anonymous = \"read\"` at the top \
                    of the file, or set `enabled = false` here";
        return Err(section.error("listen", hint));
    }
    Ok(address)
}
