//! Starts the parts, watches over them, and stops them in order.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::{JoinError, JoinSet};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::config::{Broker, Config, DeviceConfig, MqttConfig};
use crate::hub::Hub;
use crate::net::{self, Address};
use crate::{drivers, outputs};

/// Leaves a margin within the five seconds that a stop may take.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

type Tasks = JoinSet<Result<(), String>>;

/// Where the outputs can be reached.
#[derive(Debug, Default)]
pub struct Endpoints {
    pub mqtt: Option<Address>,
    pub opcua: Option<SocketAddr>,
    pub web: Option<SocketAddr>,
}

#[derive(Default)]
pub struct Bridge {
    pub endpoints: Endpoints,
    hub: Arc<Hub>,
    drivers: Tasks,
    outputs: Tasks,
    stop_outputs: CancellationToken,
    /// What the outputs need until their last word, and is then simply dropped.
    services: Tasks,
}

impl Bridge {
    /// Everything that can fail does so here, before any device is spoken to.
    pub async fn start(config: Config) -> Result<Self, String> {
        let mut bridge = Self::default();
        if config.devices.is_empty() {
            warn!("the configuration has no devices: add a [devices.NAME] section");
        }
        let devices: Vec<_> = config.devices.iter().map(|device| bridge.prepare(device)).collect::<Result<_, _>>()?;
        bridge.start_outputs(&config).await?;
        for device in devices {
            bridge.drivers.spawn(device.map(Ok));
        }
        Ok(bridge)
    }

    fn prepare(&self, config: &DeviceConfig) -> Result<impl Future<Output = ()> + use<>, String> {
        let (device, orders) = self.hub.add(&config.name, config.kind.profile, config.rules.clone());
        let driver = config.setup.driver(device.clone(), config.timing.clone());
        let driver = driver.map_err(|fault| format!("device {}: {fault}", config.name))?;
        Ok(drivers::supervise(device, driver, orders, config.timing.poll))
    }

    async fn start_outputs(&mut self, config: &Config) -> Result<(), String> {
        let (hub, stop) = (self.hub.clone(), self.stop_outputs.clone());
        if let Some(address) = config.web {
            let (listener, address) = net::listen(address, "web").await?;
            info!("web: listening on {address}");
            self.endpoints.web = Some(address);
            self.outputs.spawn(outputs::web::serve(listener, stop.clone()));
        }
        if let Some(address) = config.opcua {
            let (listener, address) = net::listen(address, "opcua").await?;
            info!("OPC UA: listening on {address}");
            self.endpoints.opcua = Some(address);
            let (name, data_dir) = (config.name.clone(), config.data_dir.clone());
            self.outputs.spawn(outputs::opcua::serve(listener, hub.clone(), name, data_dir, stop.clone()));
        }
        if let Some(mqtt) = &config.mqtt {
            let address = self.find_broker(mqtt).await?;
            self.endpoints.mqtt = Some(address.clone());
            self.outputs.spawn(outputs::mqtt::serve(address, mqtt.clone(), hub, config.name.clone(), stop).map(Ok));
        }
        Ok(())
    }

    async fn find_broker(&mut self, mqtt: &MqttConfig) -> Result<Address, String> {
        match &mqtt.broker {
            Broker::Remote(address) => Ok(address.clone()),
            #[cfg(feature = "broker")]
            Broker::Embedded(address) => {
                let (broker, running) = outputs::mqtt::broker::Broker::start(*address).await?;
                let address = broker.address();
                info!("MQTT: the embedded broker is listening on {address}");
                self.services.spawn(running.inspect(move |_| drop(broker)));
                Ok(Address::of("mqtt", address))
            }
            #[cfg(not(feature = "broker"))]
            Broker::Embedded(_) => Err("this build has no embedded broker: set `url` in [mqtt]".into()),
        }
    }

    /// Runs until `stop`. If any part ends before that, all stop: half a bridge would pass stale values for live ones.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> Result<(), String> {
        let result = tokio::select! {
            () = stop => Ok(()),
            Some(end) = self.drivers.join_next() => Err(cause(end)),
            Some(end) = self.outputs.join_next() => Err(cause(end)),
            Some(end) = self.services.join_next() => Err(cause(end)),
        };
        info!("stopping");
        let in_order = async {
            // Drivers first: that settles every command, and the outputs can still give the verdicts.
            self.drivers.shutdown().await;
            self.stop_outputs.cancel();
            while self.outputs.join_next().await.is_some() {}
        };
        let _ = tokio::time::timeout(STOP_TIMEOUT, in_order).await;
        result
    }
}

fn cause(end: Result<Result<(), String>, JoinError>) -> String {
    match end {
        Ok(Err(cause)) => cause,
        Ok(Ok(())) => "a part of the bridge stopped by itself".into(),
        Err(error) => format!("a part of the bridge failed: {error}"),
    }
}
