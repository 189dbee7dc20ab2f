//! A Sparkplug B 3.0 edge node. It has a connection of its own, since a connection has only one will.

mod host;
mod mirror;
mod payload;
mod session;
mod wire;

use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Common, Context, Kind, Output, Startup};
use crate::config::{ConfigError, Section, values};
use crate::journal::Outbox;
use crate::net::mqtt::{Dialer, Error, Incoming};
use host::Host;
use session::{Running, Session};
use wire::Wire;

pub const KIND: Kind = Kind { name: "sparkplug", read: Settings::read };

const CLOSE_TIMEOUT: Duration = Duration::from_millis(700);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub group: String,
    pub node: String,
    pub primary_host: Option<String>,
}

impl Settings {
    /// Sparkplug is off unless its section is present.
    fn read(section: &Section, common: &Common) -> Result<Option<Box<dyn Output>>, ConfigError> {
        section.allow(&["enabled", "group", "node", "primary_host"])?;
        if !common.top.has(KIND.name) || !section.is_enabled()? {
            return Ok(None);
        }
        if !common.top.section("mqtt")?.is_enabled()? {
            return Err(common.top.error(KIND.name, "uses the broker of [mqtt]: remove `enabled = false` there"));
        }
        let group = section.parsed("group", values::name)?;
        Ok(Some(Box::new(Self {
            group: group.ok_or_else(|| section.error("group", "is missing: give the group id"))?,
            node: section.parsed("node", values::name)?.unwrap_or_else(|| common.name.into()),
            primary_host: section.parsed("primary_host", values::name)?,
        })))
    }
}

#[async_trait]
impl Output for Settings {
    fn outbox(&self) -> Option<Outbox> {
        Some(Outbox::Sparkplug)
    }

    fn add_id_suffix(&mut self, suffix: &str) {
        self.node += suffix;
    }

    async fn start(&self, startup: &mut Startup) -> Result<(), String> {
        let first_attempt = startup.first_attempt();
        let broker = startup.broker.as_ref().ok_or("Sparkplug needs the broker of [mqtt]")?;
        let dialer = Dialer::new("Sparkplug", broker.options.clone(), format!("{}-sparkplug", broker.client_id));
        startup
            .tasks
            .spawn(serve(dialer, self.clone(), broker.replay_rate, startup.context.clone(), first_attempt).map(Ok));
        Ok(())
    }
}

/// Serves until `stop`. `tried` is dropped once the first attempt to connect has ended.
async fn serve(mut dialer: Dialer, settings: Settings, replay_rate: u32, context: Context, tried: oneshot::Sender<()>) {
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
            let session = Session::new(&mut wire, host, &context, replay_rate, &mut running);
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
