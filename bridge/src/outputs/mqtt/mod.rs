//! MQTT: values, descriptions and statuses out, commands in.

#[cfg(feature = "broker")]
mod broker;
mod command_filters;
mod commands;
mod deadband;
mod delivery_check;
mod delivery_watch;
mod home_assistant;
mod refusals;
mod replay;
mod retained_cleaner;
mod session;
mod settings;
mod skipping_feed;
mod topics;

use std::net::SocketAddr;

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::sync::oneshot;

pub use settings::{PORT, Settings};

use super::{BrokerLink, Context, Output, Startup};
use crate::journal::Outbox;
use crate::net::mqtt::{ConnectOptions, Delivery, Dialer, Will};
use crate::net::tls;
use commands::Commands;
use session::Session;
use settings::Broker;
use topics::{OFFLINE, Topics};

#[async_trait]
impl Output for Settings {
    fn listen_address(&self) -> Option<SocketAddr> {
        if let Broker::Embedded(listener) = &self.broker { Some(listener.address) } else { None }
    }

    fn tls(&self) -> Option<&tls::Acceptor> {
        if let Broker::Embedded(listener) = &self.broker { listener.tls.as_ref() } else { None }
    }

    fn outbox(&self) -> Option<Outbox> {
        Some(Outbox::Mqtt)
    }

    fn add_id_suffix(&mut self, suffix: &str) {
        self.client_id.iter_mut().for_each(|id| *id += suffix);
    }

    async fn start(&self, startup: &mut Startup) -> Result<(), String> {
        let (address, options) = match &self.broker {
            Broker::Remote(options) => (options.address.clone(), options.clone()),
            #[cfg(feature = "broker")]
            Broker::Embedded(listener) => {
                let policy = broker::Policy::new(&startup.context.name, self, startup.outputs.get());
                broker::start(listener.clone(), policy, startup).await?
            }
            #[cfg(not(feature = "broker"))]
            Broker::Embedded(_) => {
                Err(format!("{} has no embedded broker: set `url` in [mqtt]", startup.context.name))?
            }
        };
        let options = ConnectOptions { max_rate: self.max_rate.clone(), ..options };
        let first_attempt = startup.first_attempt();
        startup.endpoints.insert("mqtt", address);
        startup.tasks.spawn(serve(options.clone(), self.clone(), startup.context.clone(), first_attempt).map(Ok));
        let client_id = self.client_id(&startup.context.name);
        startup.broker = Some(BrokerLink { options, client_id, replay_rate: self.replay_rate });
        Ok(())
    }
}

/// Keeps a connection to the broker until `stop`. `tried` is dropped once the first attempt to connect has ended.
async fn serve(options: ConnectOptions, config: Settings, context: Context, tried: oneshot::Sender<()>) {
    let discovery = config.home_assistant.as_ref().map_or("homeassistant", |settings| &settings.prefix);
    let topics = Topics::new(&config.prefix, &context.name, discovery);
    let will = |_| Will { topic: topics.own_status(), payload: OFFLINE.into(), delivery: Delivery::RETAINED_ACKED };
    let mut dialer = Dialer::new("MQTT", options, config.client_id(&context.name));
    let mut tried = Some(tried);
    let status = context.status_of("mqtt");
    // Commands outlive a connection, so that a result which comes during an outage is published after it.
    let mut commands = Commands::default();
    let mut own_probe = None;
    while let Some(dialed) = context.stop.run_until_cancelled(dialer.dial(will)).await {
        if let Some((transport, connection)) = dialed {
            status.set_online();
            let session =
                Session::new(connection, &context, &config, &topics, &mut commands, context.hub.clock().now());
            tried.take();
            let served = async { session?.run(transport, &context.stop, &mut own_probe).await };
            match served.await {
                Ok(()) => dialer.closed(),
                Err(error) => dialer.lost(&error),
            }
        }
        dialer.failure().inspect(|cause| status.set_offline(cause));
        tried.take();
    }
}
