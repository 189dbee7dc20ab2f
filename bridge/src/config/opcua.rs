//! The `[opcua]` section.

use std::net::{IpAddr, SocketAddr};

use super::{Mistake, OPCUA_PORT, Section, outputs};
use crate::access::Settings;
use crate::net::{Address, tls};
use crate::outputs::opcua::certificates::{Certificate, KeyPair};

#[derive(Clone)]
pub struct OpcuaConfig {
    pub listen: SocketAddr,
    /// Where clients are told to connect. Port 0 stands for the listener's.
    pub advertise: Option<Address>,
    pub allow_unencrypted: bool,
    /// The user's certificate, in place of the one that the bridge makes.
    pub given: Option<KeyPair>,
}

impl OpcuaConfig {
    pub(super) fn read(section: &Section, access: &Settings) -> Result<Option<Self>, Mistake> {
        section.allow(&["enabled", "listen", "advertise", "allow_unencrypted", "cert", "key"])?;
        if !outputs::is_enabled(section)? {
            return Ok(None);
        }
        let listen = outputs::listen(section, OPCUA_PORT, access, false)?;
        Ok(Some(Self {
            listen,
            advertise: section.parsed("advertise", advertised)?,
            allow_unencrypted: section.flag("allow_unencrypted")?.unwrap_or(listen.ip().is_loopback()),
            given: key_pair(section)?,
        }))
    }
}

fn advertised(text: &str) -> Result<Address, String> {
    let address = Address::parse(text, &[("opc.tcp", 0)])?;
    if address.path.is_some() || address.host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()) {
        return Err("give just the host and port that clients connect to, such as \"plant.example:4840\"".into());
    }
    Ok(address)
}

fn key_pair(section: &Section) -> Result<Option<KeyPair>, Mistake> {
    let (chain, key) = match (tls::load(section, "cert", tls::own_chain)?, tls::load(section, "key", tls::private_key)?)
    {
        (None, None) => return Ok(None),
        (Some(_), None) => return Err(section.mistake("cert", "needs its private key: add `key`")),
        (None, Some(_)) => return Err(section.mistake("key", "needs its certificate: add `cert`")),
        (Some(chain), Some(key)) => (chain, key),
    };
    let certificate = chain.first().and_then(|der| Certificate::from_der(der)).filter(|it| it.uri().is_some());
    let cure = "OPC UA needs an application URI among its alternative names, such as URI:urn:plant:bridge";
    let certificate = certificate.ok_or_else(|| section.mistake("cert", cure))?;
    KeyPair::new(certificate, &key).map(Some).map_err(|cure| section.mistake("key", cure))
}
