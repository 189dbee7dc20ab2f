//! Starts the parts, watches over them, and stops them in order.

mod fleet;
mod reload;
mod service;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, Stream};
use parking_lot::RwLock;
use tokio::sync::oneshot;
use tokio::task::{JoinError, JoinSet};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::access::Users;
use crate::config::{Broker, Config, Fingerprint, MqttConfig};
use crate::hub::Hub;
use crate::journal::{Journal, Outbox};
use crate::net::{self, Address};
use crate::outputs::mqtt::client::Access;
use crate::outputs::{Context, Standing};
use crate::{log, outputs};
use fleet::Fleet;
use reload::Reloader;

const BROKER_WAIT: Duration = Duration::from_secs(1);
/// The first two stay within the five seconds that a stop may take. The third is part of the first.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(1500);
const FLUSH_TIMEOUT: Duration = Duration::from_millis(700);

type Tasks = JoinSet<Result<(), String>>;

/// Where the outputs can be reached.
#[derive(Debug, Default)]
pub struct Endpoints {
    pub mqtt: Option<Address>,
    pub opcua: Option<SocketAddr>,
    pub web: Option<SocketAddr>,
}

pub struct Bridge {
    pub endpoints: Endpoints,
    context: Context,
    fixed: Fingerprint,
    fleet: Fleet,
    outputs: Tasks,
    /// What the outputs need until their last word, and is then simply dropped.
    services: Tasks,
}

impl Bridge {
    /// Everything that can fail does so here, before any device is spoken to.
    pub async fn start(config: Config) -> Result<Self, String> {
        if config.devices.is_empty() && config.elsewhere.is_empty() {
            warn!("the configuration has no devices: add a [devices.NAME] section");
        }
        log::set_device_levels(config.log_levels());
        let hub = Arc::new(Hub::default());
        let outboxes =
            [config.mqtt.as_ref().map(|_| Outbox::Mqtt), config.sparkplug.as_ref().map(|_| Outbox::Sparkplug)];
        let journal = Journal::open(config.journal.clone(), &hub, outboxes.into_iter().flatten().collect())?;
        let fleet = Fleet::new(hub.clone(), journal.clone());
        let context = Context {
            name: config.name.clone(),
            data_dir: config.data_dir.clone(),
            hub,
            journal,
            users: Arc::new(Users::new(config.access.clone())),
            standing: Arc::new(RwLock::new(Standing { is_outdated: false, elsewhere: config.elsewhere.clone() })),
            stop: CancellationToken::new(),
        };
        let (endpoints, outputs, services) = Default::default();
        let mut bridge = Self { endpoints, context, fixed: config.fixed.clone(), fleet, outputs, services };

        let mut recruits = Vec::new();
        for device in &config.devices {
            recruits.push(bridge.fleet.recruit(device.clone()).await?.equipped()?);
        }
        if config.mqtt.is_some() {
            bridge.fleet.remove_former(|name| !config.elsewhere.contains(name)).await;
        }
        bridge.start_outputs(&config).await?;
        recruits.into_iter().for_each(|recruit| bridge.fleet.serve(recruit));
        Ok(bridge)
    }

    async fn start_outputs(&mut self, config: &Config) -> Result<(), String> {
        let context = self.context.clone();
        if let Some(mut web) = config.web.clone() {
            let (listener, address) = net::listen(web.door.address, "web").await?;
            info!("web: listening on {address}");
            (web.door.address, self.endpoints.web) = (address, Some(address));
            let prefix = config.mqtt.as_ref().map(|mqtt| mqtt.prefix.clone());
            self.outputs.spawn(outputs::web::serve(listener, web, prefix, context.clone()).map(Ok));
        }
        if let Some(opcua) = &config.opcua {
            let (listener, address) = net::listen(opcua.listen, "opcua").await?;
            info!("OPC UA: listening on {address}");
            self.endpoints.opcua = Some(address);
            self.outputs.spawn(outputs::opcua::serve(listener, opcua.clone(), context.clone()));
        }
        if let Some(mqtt) = &config.mqtt {
            let access = self.find_broker(config, mqtt).await?;
            let [(tried, has_tried), (edge_tried, edge_has_tried)] = [oneshot::channel(), oneshot::channel()];
            self.outputs.spawn(outputs::mqtt::serve(access.clone(), mqtt.clone(), context.clone(), tried).map(Ok));
            let edge = config.sparkplug.clone();
            let edge = edge.map(|edge| outputs::sparkplug::serve(access, edge, mqtt.clone(), context, edge_tried));
            if let Some(edge) = edge {
                self.outputs.spawn(edge.map(Ok));
            }
            // Values that are read before the broker is there would count as an outage's, and be replayed.
            let _ = timeout(BROKER_WAIT, async { tokio::join!(has_tried, edge_has_tried) }).await;
        }
        Ok(())
    }

    async fn find_broker(&mut self, config: &Config, mqtt: &MqttConfig) -> Result<Access, String> {
        let (address, access) = match &mqtt.broker {
            Broker::Remote(access) => (access.address.clone(), access.clone()),
            #[cfg(feature = "broker")]
            Broker::Embedded(door) => {
                use outputs::mqtt::broker::{Broker, Policy};
                let broker = Broker::start(door.clone(), self.context.users.clone(), Policy::new(config, mqtt)).await?;
                info!("MQTT: the embedded broker is listening on {}", broker.address);
                self.services.spawn(broker.running);
                (broker.address, broker.access)
            }
            #[cfg(not(feature = "broker"))]
            Broker::Embedded(_) => return Err(format!("{} has no embedded broker: set `url` in [mqtt]", config.name)),
        };
        self.endpoints.mqtt = Some(address);
        Ok(access)
    }

    /// Runs until `stop`. If any part ends before that, all stop: half a bridge would pass stale values for live ones.
    pub async fn run_until(
        mut self,
        stop: impl Future<Output = ()>,
        reloads: impl Stream<Item = Result<Config, String>>,
    ) -> Result<(), String> {
        let reloader = Reloader { context: &self.context, fleet: &mut self.fleet, fixed: &self.fixed };
        let result = tokio::select! {
            () = stop => Ok(()),
            cause = reloader.follow(reloads) => Err(cause),
            never = service::keep_alive(self.context.hub.clone()) => match never {},
            Some(end) = self.outputs.join_next() => Err(cause(end)),
            Some(end) = self.services.join_next() => Err(cause(end)),
            () = self.context.journal.stopped() => Err("the journal stopped by itself".into()),
        };
        info!("stopping");
        service::report(service::State::Stopping);
        let in_order = async {
            // Drivers first: that settles every command, and the outputs can still give the verdicts.
            self.fleet.shut_down().await;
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
