//! The settings of all parts, gathered from one file and checked before anything starts.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::config::{ConfigError, Fingerprint, Section, Source, values};
use crate::drivers::DeviceConfig;
use crate::outputs::{self, Common, Outputs};
use crate::{access, journal, log};

pub struct Config {
    /// The bridge's name, in topics and client ids.
    pub name: String,
    pub data_dir: PathBuf,
    pub journal: journal::Settings,
    pub outputs: Outputs,
    pub access: access::Settings,
    pub devices: Vec<DeviceConfig>,
    /// The names of the devices that other shards serve.
    pub other_shards: HashSet<String>,
    /// The settings that take effect only at a restart.
    pub restart_settings: Fingerprint,
}

impl Config {
    pub fn parse(source: &Source) -> Result<Self, ConfigError> {
        let table = source.parse()?;
        let top = Section::top(source, &table);
        let sections: Vec<_> = outputs::KINDS.iter().map(|&(name, _)| name).chain(["journal"]).collect();
        top.allow(&[&["name", "data_dir", "anonymous", "users", "devices"], &sections[..]].concat())?;
        let name = top.parsed("name", values::name)?.unwrap_or_else(|| "bridge".into());
        let data_dir = top.path("data_dir")?.unwrap_or_else(|| source.folder.join("fieldbridge-data"));
        let access = access::read_settings(&top)?;
        let mut restart_settings = Fingerprint::default().with("", &top, ["name", "data_dir"]);
        for title in sections {
            let section = top.section(title)?;
            restart_settings = restart_settings.with(&format!("[{title}] "), &section, section.keys());
        }
        let outputs = Outputs::read(&Common { top: &top, name: &name, access: &access })?;
        for title in outputs.acceptors().keys() {
            restart_settings.ignore_values(&format!("[{title}] "), &["cert", "key"]);
        }
        let config = Self {
            outputs,
            journal: journal::Settings::read(&top.section("journal")?, &data_dir)?,
            devices: devices(&top.section("devices")?, &name)?,
            other_shards: HashSet::new(),
            restart_settings,
            name,
            data_dir,
            access,
        };
        config.check_ports(&top)?;
        journal::Settings::log_warnings(&top.section("journal")?, &top.section("devices")?.keys());
        Ok(config)
    }

    /// The devices that have their own `log` level.
    pub(crate) fn log_levels(&self) -> impl Iterator<Item = (String, log::Level)> {
        self.devices.iter().filter_map(|device| Some((device.name.clone(), device.log?)))
    }

    fn check_ports(&self, top: &Section) -> Result<(), ConfigError> {
        let mut listeners: Vec<(&str, SocketAddr)> = Vec::new();
        for (title, address) in
            self.outputs.0.iter().rev().filter_map(|(title, it)| Some((title, it.listen_address()?)))
        {
            if let Some((other, _)) = listeners.iter().find(|&&(_, taken)| taken == address && taken.port() != 0) {
                let hint = format!("[{other}] has this address too: choose another port");
                return Err(top.section(title)?.error("listen", hint));
            }
            listeners.push((title, address));
        }
        let devices = top.section("devices")?;
        let mut ports: HashMap<SocketAddr, &str> = HashMap::new();
        let mut callers = HashMap::new();
        for (name, dial_in) in self.devices.iter().filter_map(|it| Some((it.name.as_str(), it.open_dial_in()?))) {
            let (section, listen) = (devices.section(name)?, dial_in.listen);
            let overlaps = |other: SocketAddr| {
                let is_wild = listen.ip().is_unspecified() || other.ip().is_unspecified();
                other == listen || (other.port() == listen.port() && other.is_ipv4() == listen.is_ipv4() && is_wild)
            };
            let clash = if let Some((title, _)) = listeners.iter().find(|&&(_, taken)| overlaps(taken)) {
                format!("[{title}] has this port too: choose another")
            } else if let Some((at, other)) = ports.iter().find(|&(&at, _)| at != listen && overlaps(at)) {
                format!("[devices.{other}] has this port as \"{at}\": to share it, give both the same address")
            } else if let Some(other) = callers.insert(dial_in.clone(), name) {
                format!("[devices.{other}] has {} on this port too: give each device its own", dial_in.identity)
            } else {
                ports.insert(listen, name);
                continue;
            };
            return Err(section.error("listen", clash));
        }
        Ok(())
    }
}

fn devices(all: &Section, instance: &str) -> Result<Vec<DeviceConfig>, ConfigError> {
    let read = |name| {
        values::name(name).map_err(|hint| all.error(name, hint))?;
        if name == instance {
            return Err(all.error(name, "the bridge itself has this name: rename the device, or set `name` at the top"));
        }
        DeviceConfig::read(name, &all.section(name)?)
    };
    all.keys().into_iter().map(read).collect()
}
