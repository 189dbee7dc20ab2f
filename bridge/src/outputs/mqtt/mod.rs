//! MQTT: values, descriptions and statuses out, commands in.

#[cfg(feature = "broker")]
pub mod broker;
mod commands;
mod connection;
mod session;
mod topics;
mod window;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use crate::config::MqttConfig;
use crate::hub::Hub;
use crate::net::{Address, Backoff};
use commands::Commands;
use connection::{Connection, Greeting};
use session::Session;
use topics::Topics;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Keeps a connection to the broker at `address` until `stop`, and fills the broker anew on each one.
pub async fn serve(address: Address, config: MqttConfig, hub: Arc<Hub>, name: String, stop: CancellationToken) {
    let topics = Topics::new(&config.prefix, &name);
    let greeting = Greeting {
        client_id: format!("{}-{name}", config.prefix.replace('/', "-")),
        username: config.username,
        password: config.password,
        will: (topics.own_status(), session::OFFLINE.into()),
    };
    // It outlives a connection, so that a verdict which comes during an outage is published after it.
    let mut commands = Commands::default();
    let (mut backoff, mut told) = (Backoff::up_to(LONGEST_PAUSE), None);
    while let Some(opened) = stop.run_until_cancelled(Connection::open(&address, &greeting)).await {
        let (error, held) = match opened {
            Err(error) => (error, Duration::ZERO),
            Ok(connection) => {
                info!("MQTT: connected to {address}");
                let since = Instant::now();
                told = None;
                match Session::new(connection, &hub, &topics, &mut commands).run(&stop).await {
                    Ok(()) => return,
                    Err(error) => (error, since.elapsed()),
                }
            }
        };
        let cause = error.to_string();
        if told.replace(cause.clone()).is_some_and(|told| told == cause) {
            debug!("MQTT: {cause}");
        } else {
            warn!("MQTT: {cause}; trying again");
        }
        stop.run_until_cancelled(sleep(backoff.after(held))).await;
    }
}
