//! Starts the parts, supervises them, and stops them in order.

mod config;
mod devices;
mod reload;
mod service;
mod shard;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::Stream;
use futures_util::future::join_all;
use parking_lot::RwLock;
use tokio::task::JoinError;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

pub use config::Config;
pub use shard::Shard;

use crate::access::Users;
use crate::config::Fingerprint;
use crate::hub::Hub;
use crate::journal::Journal;
use crate::outputs::{Context, Endpoints, ReloadStatus, Startup, Tasks};
use crate::{log, net};
use devices::DeviceManager;
use reload::Reloader;

const BROKER_WAIT: Duration = Duration::from_secs(1);
/// A stop may take five seconds: `STOP_TIMEOUT`, which includes `FLUSH_TIMEOUT`, and then `CLOSE_TIMEOUT`.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(1500);
const FLUSH_TIMEOUT: Duration = Duration::from_millis(700);

pub struct Bridge {
    pub endpoints: Endpoints,
    context: Context,
    restart_settings: Fingerprint,
    acceptors: net::tls::Acceptors,
    devices: DeviceManager,
    outputs: Tasks,
    /// What the outputs need until they have stopped. These tasks are then aborted.
    services: Tasks,
    _heartbeat: AbortOnDropHandle<Infallible>,
}

impl Bridge {
    /// Everything that can fail does so here, before any device is polled.
    pub async fn start(config: Config) -> Result<Self, String> {
        if config.devices.is_empty() && config.other_shards.is_empty() {
            warn!("the configuration has no devices: add a [devices.NAME] section");
        }
        log::set_device_levels(config.log_levels());
        net::raise_file_limit(config.devices.len());
        let hub = Arc::new(Hub::default());
        let heartbeat = AbortOnDropHandle::new(tokio::spawn(hub.clock().clone().heartbeat()));
        if !hub.clock().now().is_set() {
            warn!(
                "this machine's clock is not set: until it is, a value with no stamp from its device has a wrong time"
            );
        }
        let outboxes: Vec<_> = config.outputs.0.iter().filter_map(|(_, output)| output.outbox()).collect();
        let has_broker = !outboxes.is_empty();
        let journal = Journal::open(config.journal.clone(), &hub, outboxes)?;
        let mut devices = DeviceManager::new(hub.clone(), journal.clone());
        let context = Context {
            name: config.name.clone(),
            data_dir: config.data_dir.clone(),
            hub,
            journal,
            users: Arc::new(Users::new(config.access.clone())),
            reload_status: Arc::new(RwLock::new(ReloadStatus {
                is_outdated: false,
                other_shards: config.other_shards.clone(),
            })),
            broker_drops: Arc::default(),
            output_states: Arc::default(),
            stop: CancellationToken::new(),
        };

        let mut pending = Vec::new();
        for device in &config.devices {
            pending.push(devices.prepare(device.clone()).await?.with_driver()?);
        }
        if has_broker {
            devices.remove_former(|name| !config.other_shards.contains(name)).await;
        }
        let mut startup = Startup {
            context: &context,
            outputs: &config.outputs,
            endpoints: Endpoints::new(),
            tasks: Tasks::new(),
            services: Tasks::new(),
            broker: None,
            first_attempts: Vec::new(),
        };
        for (_, output) in &config.outputs.0 {
            output.start(&mut startup).await?;
        }
        let Startup { endpoints, tasks: outputs, services, first_attempts, .. } = startup;
        // Values that are read before the broker is connected would be replayed as history.
        let _ = timeout(BROKER_WAIT, join_all(first_attempts)).await;
        pending.into_iter().for_each(|device| devices.serve(device));
        Ok(Self {
            endpoints,
            context,
            restart_settings: config.restart_settings,
            acceptors: config.outputs.acceptors(),
            devices,
            outputs,
            services,
            _heartbeat: heartbeat,
        })
    }

    /// Runs until `stop`. If any part ends before that, all stop: half a bridge would pass stale values for live ones.
    pub async fn run_until(
        mut self,
        stop: impl Future<Output = ()>,
        reloads: impl Stream<Item = Result<Config, String>>,
    ) -> Result<(), String> {
        let reloader = Reloader {
            context: &self.context,
            devices: &mut self.devices,
            restart_settings: &self.restart_settings,
            acceptors: &self.acceptors,
        };
        let result = tokio::select! {
            () = stop => Ok(()),
            cause = reloader.run(reloads) => Err(cause),
            never = service::keep_alive(self.context.hub.clone()) => match never {},
            Some(end) = self.outputs.join_next() => Err(cause(end)),
            Some(end) = self.services.join_next() => Err(cause(end)),
            () = self.context.journal.stopped() => Err("the journal stopped by itself".into()),
        };
        info!("stopping");
        service::report(service::State::Stopping);
        let in_order = async {
            // Drivers first: that answers every command, while the outputs can still publish the results.
            self.devices.shut_down().await;
            let _ = timeout(FLUSH_TIMEOUT, self.context.journal.flush()).await;
            self.context.stop.cancel();
            while self.outputs.join_next().await.is_some() {}
        };
        let _ = timeout(STOP_TIMEOUT, in_order).await;
        let _ = timeout(CLOSE_TIMEOUT, self.context.journal.close()).await;
        result
    }
}

fn cause(end: Result<Result<(), String>, JoinError>) -> String {
    match end {
        Ok(Err(cause)) => cause,
        Ok(Ok(())) => "a part of the bridge stopped by itself".into(),
        Err(error) => died(&error),
    }
}

fn died(error: &JoinError) -> String {
    format!("a part of the bridge failed: {error}")
}
