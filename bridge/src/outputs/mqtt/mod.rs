//! MQTT: values, descriptions and statuses out, commands in.

#[cfg(feature = "broker")]
pub mod broker;
mod commands;
mod connection;
mod replay;
mod session;
mod topics;
mod window;

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::Context;
use crate::config::MqttConfig;
use crate::net::{Address, Backoff};
use commands::Commands;
use connection::{Connection, Greeting};
use replay::Replay;
use session::Session;
use topics::Topics;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Keeps a connection to the broker at `address` until `stop`, and fills the broker anew on each one.
///
/// `tried` is dropped once the first attempt has come to something.
pub async fn serve(address: Address, config: MqttConfig, context: Context, tried: oneshot::Sender<()>) {
    let Context { name, hub, journal, stop, .. } = context;
    let mut tried = Some(tried);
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
                let session =
                    Session::new(connection, &hub, &topics, &mut commands, Replay::new(&journal, config.replay_rate));
                tried.take();
                match session.run(&stop).await {
                    Ok(()) => return,
                    Err(error) => (error, since.elapsed()),
                }
            }
        };
        tried.take();
        let cause = error.to_string();
        if told.replace(cause.clone()).is_some_and(|told| told == cause) {
            debug!("MQTT: {cause}");
        } else {
            warn!("MQTT: {cause}; trying again");
        }
        stop.run_until_cancelled(sleep(backoff.after(held))).await;
    }
}
