//! MQTT: values, descriptions and statuses out, commands in.

#[cfg(feature = "broker")]
pub mod broker;
pub mod client;
mod commands;
pub mod deadband;
pub mod home_assistant;
mod replay;
mod session;
mod sweeper;
mod topics;

use tokio::sync::oneshot;

use super::Context;
use crate::config::MqttConfig;
use client::{Access, Delivery, Dialer, Will};
use commands::Commands;
use session::Session;
use topics::Topics;

/// Keeps a connection to the broker until `stop`, and fills the broker anew on each one.
///
/// `tried` is dropped once the first attempt has come to something.
pub async fn serve(access: Access, config: MqttConfig, context: Context, tried: oneshot::Sender<()>) {
    let discovery = config.home_assistant.as_ref().map_or("homeassistant", |settings| &settings.prefix);
    let topics = Topics::new(&config.prefix, &context.name, discovery);
    let will =
        Will { topic: topics.own_status(), payload: session::OFFLINE.into(), delivery: Delivery::RETAINED_ACKED };
    let (mut dialer, mut tried) = (Dialer::new("MQTT", access, config.client_id(&context.name)), Some(tried));
    // It outlives a connection, so that a verdict which comes during an outage is published after it.
    let mut commands = Commands::default();
    while let Some(connection) = context.stop.run_until_cancelled(dialer.dial(|_| will.clone())).await {
        let session = connection.map(|connection| Session::new(connection, &context, &config, &topics, &mut commands));
        tried.take();
        if let Some(session) = session
            && let Err(error) = session.run(&context.stop).await
        {
            dialer.lost(&error);
        }
    }
}
