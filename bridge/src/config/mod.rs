//! The configuration file, checked whole before anything starts.

mod device;
mod fingerprint;
mod journal;
pub mod moment;
mod mqtt;
mod opcua;
mod outputs;
mod section;
mod shard;
mod source;
#[cfg(test)]
mod tests;
mod users;
pub mod values;
mod web;

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::PathBuf;

pub use device::DeviceConfig;
pub use fingerprint::Fingerprint;
pub use mqtt::{Broker, MQTT_PORT, MqttConfig};
pub use opcua::OpcuaConfig;
pub use outputs::{OPCUA_PORT, WEB_PORT};
pub use section::Section;
pub use shard::Shard;
pub use source::{Mistake, Source};
pub use values::Secret;
pub use web::WebConfig;

#[derive(Clone)]
pub struct Config {
    /// This instance, in topics and client ids.
    pub name: String,
    pub data_dir: PathBuf,
    pub journal: crate::journal::Settings,
    pub mqtt: Option<MqttConfig>,
    pub sparkplug: Option<crate::outputs::sparkplug::Settings>,
    pub opcua: Option<OpcuaConfig>,
    pub web: Option<WebConfig>,
    pub access: crate::access::Settings,
    pub devices: Vec<DeviceConfig>,
    /// The names of the devices that other shards serve.
    pub elsewhere: HashSet<String>,
    /// Of the settings that only a restart puts in force.
    pub fixed: Fingerprint,
}

impl Config {
    pub fn parse(source: &Source) -> Result<Self, Mistake> {
        let table = source.parse()?;
        let top = Section::top(source, &table);
        top.allow(&[
            "name",
            "data_dir",
            "journal",
            "mqtt",
            "sparkplug",
            "opcua",
            "web",
            "anonymous",
            "users",
            "devices",
        ])?;
        let name = top.parsed("name", values::name)?.unwrap_or_else(|| "bridge".into());
        let data_dir = top.path("data_dir")?.unwrap_or_else(|| source.folder.join("fieldbridge-data"));
        let access = users::read(&top)?;
        let mqtt = MqttConfig::read(&top.section("mqtt")?, &access)?;
        let config = Self {
            journal: journal::read(&top.section("journal")?, &data_dir)?,
            sparkplug: mqtt::sparkplug(&top, &name, mqtt.as_ref())?,
            mqtt,
            opcua: OpcuaConfig::read(&top.section("opcua")?, &access)?,
            web: WebConfig::read(&top.section("web")?, &access)?,
            devices: devices(&top.section("devices")?, &name)?,
            elsewhere: HashSet::new(),
            fixed: fixed(&top)?,
            name,
            data_dir,
            access,
        };
        config.check_ports(&top)?;
        Ok(config)
    }

    /// Of the devices that have a level of their own.
    pub(crate) fn log_levels(&self) -> impl Iterator<Item = (String, crate::log::Level)> {
        self.devices.iter().filter_map(|device| Some((device.name.clone(), device.log?)))
    }

    fn check_ports(&self, top: &Section) -> Result<(), Mistake> {
        let broker = self
            .mqtt
            .as_ref()
            .and_then(|mqtt| if let Broker::Embedded(door) = &mqtt.broker { Some(door.address) } else { None });
        let listeners = [
            ("mqtt", broker),
            ("opcua", self.opcua.as_ref().map(|opcua| opcua.listen)),
            ("web", self.web.as_ref().map(|web| web.door.address)),
        ];
        for (position, &(title, address)) in listeners.iter().enumerate() {
            let is_fixed = address.is_some_and(|address| address.port() != 0);
            if let Some((other, _)) = listeners[..position].iter().find(|(_, taken)| is_fixed && *taken == address) {
                return Err(top
                    .section(title)?
                    .mistake("listen", format!("[{other}] has this address too: choose another port")));
            }
        }
        self.check_dial_ins(&top.section("devices")?, &listeners)
    }

    fn check_dial_ins(&self, devices: &Section, listeners: &[(&str, Option<SocketAddr>)]) -> Result<(), Mistake> {
        let mut ports: HashMap<SocketAddr, &str> = HashMap::new();
        let mut callers = HashMap::new();
        for (name, dial_in) in self.devices.iter().filter_map(|it| Some((it.name.as_str(), it.setup.dial_in()?))) {
            let (section, listen) = (devices.section(name)?, dial_in.listen);
            let overlaps = |other: SocketAddr| {
                let is_wild = listen.ip().is_unspecified() || other.ip().is_unspecified();
                other == listen || (other.port() == listen.port() && other.is_ipv4() == listen.is_ipv4() && is_wild)
            };
            let clash = if let Some((title, _)) = listeners.iter().find(|(_, taken)| taken.is_some_and(overlaps)) {
                format!("[{title}] has this port too: choose another")
            } else if let Some((at, other)) = ports.iter().find(|&(&at, _)| at != listen && overlaps(at)) {
                format!("[devices.{other}] has this port as \"{at}\": to share it, give both the same address")
            } else if let Some(other) = callers.insert(dial_in.clone(), name) {
                format!("[devices.{other}] has {} on this port too: give each device its own", dial_in.identity)
            } else {
                ports.insert(listen, name);
                continue;
            };
            return Err(section.mistake("listen", clash));
        }
        Ok(())
    }
}

fn fixed(top: &Section) -> Result<Fingerprint, Mistake> {
    let mut fixed = Fingerprint::default().with("", top, ["name", "data_dir"]);
    for title in ["journal", "mqtt", "sparkplug", "opcua", "web"] {
        let section = top.section(title)?;
        fixed = fixed.with(&format!("[{title}] "), &section, section.keys());
    }
    Ok(fixed)
}

fn devices(all: &Section, instance: &str) -> Result<Vec<DeviceConfig>, Mistake> {
    let read = |name| {
        values::name(name).map_err(|cure| all.mistake(name, cure))?;
        if name == instance {
            return Err(
                all.mistake(name, "the bridge itself has this name: rename the device, or set `name` at the top")
            );
        }
        DeviceConfig::read(name, &all.section(name)?)
    };
    all.keys().into_iter().map(read).collect()
}
