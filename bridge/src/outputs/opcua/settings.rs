//! The `[opcua]` section.

use std::net::{IpAddr, SocketAddr};

use crate::config::{ConfigError, Section};
use crate::net::{Address, tls};
use crate::outputs::listen::listen;
use crate::outputs::opcua::certificates::{Certificate, KeyPair};
use crate::outputs::{Common, ReadResult};

pub const PORT: u16 = 4840;

#[derive(Clone)]
pub struct Settings {
    pub listen: SocketAddr,
    /// Where clients are told to connect. Port 0 stands for the listener's.
    pub advertise: Option<Address>,
    pub allow_unencrypted: bool,
    /// The user's certificate, in place of the one that the bridge makes.
    pub given: Option<KeyPair>,
}

impl Settings {
    pub fn read(section: &Section, common: &Common) -> ReadResult {
        section.allow(&["enabled", "listen", "advertise", "allow_unencrypted", "cert", "key"])?;
        if !section.is_enabled()? {
            return Ok(None);
        }
        let listen = listen(section, PORT, common.access, false)?;
        Ok(Some(Box::new(Self {
            listen,
            advertise: section.parsed("advertise", advertised)?,
            allow_unencrypted: section.flag("allow_unencrypted")?.unwrap_or(listen.ip().is_loopback()),
            given: key_pair(section)?,
        })))
    }
}

fn advertised(text: &str) -> Result<Address, String> {
    let address = Address::parse(text, &[("opc.tcp", 0)])?;
    if address.path.is_some() || address.host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()) {
        return Err("give just the host and port that clients connect to, such as \"plant.example:4840\"".into());
    }
    Ok(address)
}

fn key_pair(section: &Section) -> Result<Option<KeyPair>, ConfigError> {
    let Some((chain, key)) = tls::own_identity(section)? else { return Ok(None) };
    let certificate = chain.first().and_then(|der| Certificate::from_der(der)).filter(|it| it.uri().is_some());
    let hint = "OPC UA needs an application URI among its alternative names, such as URI:urn:plant:bridge";
    let certificate = certificate.ok_or_else(|| section.error("cert", hint))?;
    KeyPair::new(certificate, &key).map(Some).map_err(|hint| section.error("key", hint))
}
