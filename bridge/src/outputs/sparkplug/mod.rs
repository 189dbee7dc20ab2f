//! A Sparkplug B 3.0 edge node. It has a connection of its own, since a connection has only one will.

mod host;
mod mirror;
mod payload;
mod session;
mod wire;

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Context;
use super::mqtt::client::{Access, Dialer, Error, Incoming};
use crate::config::MqttConfig;
use host::Host;
use session::{Running, Session};
use wire::Wire;

const CLOSE_TIMEOUT: Duration = Duration::from_millis(700);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub group: String,
    pub node: String,
    pub primary_host: Option<String>,
}

/// Serves until `stop`. `tried` is dropped once the first attempt has come to something.
pub async fn serve(access: Access, settings: Settings, mqtt: MqttConfig, context: Context, tried: oneshot::Sender<()>) {
    let mut dialer = Dialer::new("Sparkplug", access, format!("{}-sparkplug", mqtt.client_id(&context.name)));
    // Commands outlive a connection: one that is dropped would be withdrawn.
    let (mut running, mut tried) = (Running::default(), Some(tried));
    while let Some(connection) = context.stop.run_until_cancelled(dialer.dial(|number| settings.death(number))).await {
        let Some(connection) = connection else {
            tried.take();
            continue;
        };
        let mut wire = Wire::new(connection, &settings, dialer.connects() - 1);
        let served = async {
            let waiting = wait_for_host(&mut wire, &mut tried);
            let Some(host) = context.stop.run_until_cancelled(waiting).await.transpose()? else { return Ok(()) };
            let session = Session::new(&mut wire, host, &context, mqtt.replay_rate, &mut running);
            tried.take();
            session.run(&context.stop).await
        };
        let served: Result<(), Error> = served.await;
        match served {
            Ok(()) => {
                let _ = timeout(CLOSE_TIMEOUT, wire.die()).await;
                dialer.closed();
            }
            Err(error) => dialer.lost(&error),
        }
    }
}

async fn wait_for_host(wire: &mut Wire<'_>, tried: &mut Option<oneshot::Sender<()>>) -> Result<Host, Error> {
    let (mut host, host_topic) = (Host::default(), wire.settings.host_topic());
    for filter in
        [wire.settings.topic("NCMD"), wire.settings.topic("DCMD") + "/+"].into_iter().chain(host_topic.clone())
    {
        wire.connection.subscribe(filter, true)?;
    }
    let Some(topic) = host_topic else { return Ok(host) };
    tracing::info!("Sparkplug: waiting for {topic} to say online");
    while !host.is_online {
        match wire.connection.next().await? {
            Incoming::Message(message) if message.topic == topic => host.hear(&message.payload),
            Incoming::SubscriptionRefused => return Err(Error::Refused(session::SUBSCRIPTIONS.into())),
            // A retained state would have come by now.
            Incoming::Received => drop(tried.take()),
            _ => {}
        }
    }
    Ok(host)
}
