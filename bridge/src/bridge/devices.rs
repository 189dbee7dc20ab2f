//! The devices that are being served, each by a task of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::drivers::{self, DeviceConfig, Driver};
use crate::hub::{CommandQueue, Device, Hub, Status};
use crate::journal::Journal;

/// How long a stopped driver's tasks may take to drop it, which closes its connections and its port.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);
const RELEASE_CHECK: Duration = Duration::from_millis(5);
const RETRY: Duration = Duration::from_secs(5);
const DISABLED: &str = "it is disabled by `enabled = false`";

pub struct DeviceManager {
    hub: Arc<Hub>,
    journal: Journal,
    served: BTreeMap<String, (DeviceConfig, CancellationToken)>,
    /// A task ends only when it is cancelled, or by a panic.
    tasks: JoinSet<()>,
}

/// A device that is in the hub, and is not polled yet.
pub struct PendingDevice {
    config: DeviceConfig,
    device: Arc<Device>,
    commands: CommandQueue,
    driver: Option<Arc<dyn Driver>>,
    /// False if the points that the journal has under this name belong to another device.
    pub has_history: bool,
}

impl PendingDevice {
    /// Creates the driver now, so that a port in use stops the start. Otherwise it is created later, with retries.
    pub fn with_driver(self) -> Result<Self, String> {
        if self.config.rules.is_disabled {
            return Ok(self);
        }
        let DeviceConfig { name, setup, timing, .. } = &self.config;
        let driver = setup.driver(self.device.clone(), timing.clone());
        Ok(Self { driver: Some(driver.map_err(|fault| format!("device {name}: {fault}"))?), ..self })
    }
}

impl DeviceManager {
    pub fn new(hub: Arc<Hub>, journal: Journal) -> Self {
        Self { hub, journal, served: BTreeMap::new(), tasks: JoinSet::new() }
    }

    pub fn configs(&self) -> impl Iterator<Item = &DeviceConfig> {
        self.served.values().map(|(config, _)| config)
    }

    pub fn config_of(&self, name: &str) -> Option<&DeviceConfig> {
        self.served.get(name).map(|(config, _)| config)
    }

    /// A device that is still in the hub keeps its points, its nodes and its cursors.
    pub async fn prepare(&self, config: DeviceConfig) -> Result<PendingDevice, String> {
        let (device, commands) = match self.hub.device(&config.name) {
            Some(device) => (device.clone(), device.renew(config.rules.clone())),
            None => {
                let (device, commands) = self.hub.add(&config.name, config.kind.profile, config.rules.clone());
                self.journal.resume(&device).await.map_err(|error| error.to_string())?;
                (device, commands)
            }
        };
        if config.rules.is_disabled {
            info!(device = %config.name, "offline: {DISABLED}");
            device.batch().set_status(Status::Offline(DISABLED.into()));
        }
        Ok(PendingDevice { config, device, commands, driver: None, has_history: true })
    }

    pub fn serve(&mut self, pending: PendingDevice) {
        let cancel = CancellationToken::new();
        self.served.insert(pending.config.name.clone(), (pending.config.clone(), cancel.clone()));
        self.tasks.spawn(serve(pending, self.journal.clone(), cancel));
    }

    /// Stops these devices' drivers, which answers their commands, and leaves the devices offline in the hub.
    pub async fn stop(&mut self, names: &[String]) -> Result<(), JoinError> {
        let stopped: Vec<_> = names.iter().filter_map(|name| self.served.remove(name)).collect();
        stopped.iter().for_each(|(_, cancel)| cancel.cancel());
        for _ in stopped {
            self.tasks.join_next().await.transpose()?;
        }
        for device in names.iter().filter_map(|name| self.hub.device(name)) {
            device.batch().set_status(Status::Offline("its settings have changed".into()));
        }
        Ok(())
    }

    /// Takes a device that has no driver out of the hub, so that the outputs clear what they show of it.
    pub async fn remove(&self, name: &str) {
        self.journal.flush().await;
        self.hub.remove(name, self.journal.point_names(name).await.unwrap_or_default());
    }

    /// Removes devices that only an earlier run has served. The broker would retain their last values, as good ones.
    pub async fn remove_former(&self, has_left: impl Fn(&str) -> bool) {
        for name in self.journal.published_devices().await.unwrap_or_default() {
            if self.hub.device(&name).is_none() && has_left(&name) {
                info!(device = %name, "removed");
                self.remove(&name).await;
            }
        }
    }

    /// Waits for a device's task to die. Nothing is lost if the wait is cancelled.
    pub async fn failure(&mut self) -> JoinError {
        loop {
            match self.tasks.join_next().await {
                Some(Err(error)) => return error,
                Some(Ok(())) => {}
                None => std::future::pending().await,
            }
        }
    }

    pub async fn shut_down(&mut self) {
        self.tasks.shutdown().await;
    }
}

async fn serve(pending: PendingDevice, journal: Journal, cancel: CancellationToken) {
    let PendingDevice { config, device, commands, driver: mut kept_driver, has_history } = pending;
    let recall = OptionFuture::from(has_history.then(|| journal.restore_points(&device)));
    let drive = async {
        if config.rules.is_disabled {
            return std::future::pending().await;
        }
        let driver = match kept_driver.clone() {
            Some(driver) => driver,
            None => kept_driver.insert(make_driver(&config, &device).await).clone(),
        };
        drivers::supervise(device.clone(), driver, commands, config.timing.poll).await;
    };
    cancel.run_until_cancelled(async { tokio::join!(recall, drive) }).await;
    let deadline = Instant::now() + RELEASE_TIMEOUT;
    while kept_driver.as_ref().is_some_and(|driver| Arc::strong_count(driver) > 1) && Instant::now() < deadline {
        sleep(RELEASE_CHECK).await;
    }
}

async fn make_driver(config: &DeviceConfig, device: &Arc<Device>) -> Arc<dyn Driver> {
    loop {
        let fault = match config.setup.driver(device.clone(), config.timing.clone()) {
            Ok(driver) => return driver,
            Err(fault) => fault,
        };
        device.last_error().set(&fault);
        let status = Status::Offline(fault.to_string().into());
        if device.status() != status {
            warn!(device = %config.name, "offline: {fault}");
            device.batch().set_status(status);
        }
        sleep(RETRY).await;
    }
}
