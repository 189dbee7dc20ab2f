//! Applies a new configuration, restarting only the devices that have changed.

use std::collections::HashSet;
use std::pin::pin;

use futures_util::{Stream, StreamExt};
use tracing::{error, info, warn};

use super::Config;
use super::devices::DeviceManager;
use super::service::{self, State};
use crate::config::Fingerprint;
use crate::drivers::DeviceConfig;
use crate::outputs::{Context, ReloadStatus};
use crate::{log, net};

pub struct Reloader<'a> {
    pub context: &'a Context,
    pub devices: &'a mut DeviceManager,
    /// As they were when the bridge started.
    pub restart_settings: &'a Fingerprint,
    pub acceptors: &'a net::tls::Acceptors,
}

impl Reloader<'_> {
    /// Ends only when a device cannot be served any more, with the cause.
    pub async fn run(mut self, configs: impl Stream<Item = Result<Config, String>>) -> String {
        let mut configs = pin!(configs.fuse());
        service::report(State::Ready("running"));
        loop {
            let loaded = tokio::select! {
                Some(loaded) = configs.next() => loaded,
                error = self.devices.failure() => return super::died(&error),
            };
            service::report(State::Reloading);
            let status = match loaded.and_then(|config| self.validate(config)) {
                Ok(config) => match self.apply(config).await {
                    Ok(status) => status,
                    Err(cause) => return cause,
                },
                Err(cause) => {
                    // Further lines are an example for a first start.
                    let cause = cause.lines().next().unwrap_or_default();
                    error!("the reload is refused, and the old configuration stays in force: {cause}");
                    self.context.reload_status.write().is_outdated = true;
                    "the last reload was refused: see the log"
                }
            };
            service::report(State::Ready(status));
        }
    }

    /// Finds the conflicts between a valid configuration and the running bridge.
    fn validate(&self, config: Config) -> Result<Config, String> {
        if config.devices.iter().any(|device| device.name == self.context.name) {
            let name = &self.context.name;
            return Err(format!("the running bridge is called {name}: restart it, or rename the device"));
        }
        // The new file may have closed or moved a listener, which stays open until a restart.
        if let Some(settings) = self.restart_settings.differences(&config.restart_settings)
            && self.context.users.would_open(&config.access)
        {
            return Err(format!("it lets more in with no login, but {settings} would stay: restart the bridge"));
        }
        // The shards reload at different moments, so for a while two would carry out its commands.
        let reload_status = self.context.reload_status.read();
        let arriving = config.devices.iter().filter(|device| reload_status.other_shards.contains(&device.name));
        let leaving = self.devices.configs().filter(|device| config.other_shards.contains(&device.name));
        if let Some(DeviceConfig { name, .. }) = arriving.chain(leaving).next() {
            return Err(format!("device {name} would move to another shard: stop all shards, then start them"));
        }
        let listen = |device: &DeviceConfig| Some(device.open_dial_in()?.listen);
        let mut ports: HashSet<_> = self.devices.configs().filter_map(listen).map(|address| address.port()).collect();
        for device in &config.devices {
            if let Some(address) = listen(device).filter(|address| ports.insert(address.port())) {
                let section = format!("devices.{}", device.name);
                std::net::TcpListener::bind(address).map_err(|error| net::cannot_listen(address, &section, error))?;
            }
        }
        Ok(config)
    }

    /// Gives a line for the service manager.
    async fn apply(&mut self, config: Config) -> Result<&'static str, String> {
        log::set_device_levels(config.log_levels());
        net::raise_file_limit(config.devices.len());
        net::tls::renew(self.acceptors, &config.outputs.acceptors());
        self.context.users.replace(config.access);
        let plan = Plan::of(self.devices, config.devices);
        self.devices.stop(&plan.to_stop).await.map_err(|error| super::died(&error))?;
        for name in &plan.to_remove {
            self.devices.remove(name).await;
        }
        let waiting = self.restart_settings.differences(&config.restart_settings);
        let reload_status = ReloadStatus { is_outdated: waiting.is_some(), other_shards: config.other_shards.clone() };
        let before = std::mem::replace(&mut *self.context.reload_status.write(), reload_status);
        // Its new shard knows only the points that the device has listed to it.
        self.devices
            .remove_former(|name| before.other_shards.contains(name) && !config.other_shards.contains(name))
            .await;
        for device in plan.to_start {
            let has_history = !plan.to_remove.contains(&device.name);
            let mut pending = self.devices.prepare(device).await?;
            pending.has_history = has_history;
            self.devices.serve(pending);
        }
        if let Some(settings) = &waiting {
            warn!("these settings have changed, and need a restart: {settings}");
        }
        info!(devices = self.devices.configs().count(), "the configuration is reloaded");
        Ok(if waiting.is_some() { "some settings need a restart: see the log" } else { "running" })
    }
}

#[derive(Default)]
struct Plan {
    to_stop: Vec<String>,
    to_remove: Vec<String>,
    to_start: Vec<DeviceConfig>,
}

impl Plan {
    fn of(devices: &DeviceManager, wanted: Vec<DeviceConfig>) -> Self {
        let (mut plan, names) = (Self::default(), wanted.iter().map(|it| it.name.clone()).collect::<HashSet<_>>());
        for DeviceConfig { name, .. } in devices.configs().filter(|old| !names.contains(&old.name)) {
            info!(device = %name, "removed");
            plan.to_stop.push(name.clone());
            plan.to_remove.push(name.clone());
        }
        for new in wanted {
            if let Some(old) = devices.config_of(&new.name) {
                let Some(keys) = old.fingerprint.differences(&new.fingerprint) else { continue };
                info!(device = %new.name, "changed: {keys}");
                plan.to_stop.push(new.name.clone());
                // Another kind has other methods and events, and so is another device.
                plan.to_remove.extend((old.kind.name != new.kind.name).then(|| new.name.clone()));
            } else {
                info!(device = %new.name, "added");
            }
            plan.to_start.push(new);
        }
        plan
    }
}
