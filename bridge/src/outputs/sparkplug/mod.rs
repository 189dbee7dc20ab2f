//! A Sparkplug B 3.0 edge node. It has a connection of its own, since a connection has only one will.

mod cache;
mod history;
mod host;
mod node;
mod payload;
mod session;

use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Common, Context, Output, ReadResult, Startup, StatusHandle};
use crate::config::{Section, values};
use crate::journal::Outbox;
use crate::net::mqtt::{Dialer, Error, Incoming, Transport};
use node::EdgeNode;
use session::{Running, Session};

const CLOSE_TIMEOUT: Duration = Duration::from_millis(700);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub group: String,
    pub node: String,
    pub primary_host: Option<String>,
}

impl Settings {
    /// Sparkplug is off unless its section is present.
    pub fn read(section: &Section, common: &Common) -> ReadResult {
        section.allow(&["enabled", "group", "node", "primary_host"])?;
        if !common.top.has("sparkplug") || !section.is_enabled()? {
            return Ok(None);
        }
        if !common.top.section("mqtt")?.is_enabled()? {
            return Err(common.top.error("sparkplug", "uses the broker of [mqtt]: remove `enabled = false` there"));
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
        let serving = serve(dialer, self.clone(), broker.replay_rate, startup.context.clone(), first_attempt);
        startup.tasks.spawn(serving.map(Ok));
        Ok(())
    }
}

/// Serves until `stop`. `tried` is dropped once the first attempt to connect has ended.
async fn serve(mut dialer: Dialer, settings: Settings, replay_rate: u32, context: Context, tried: oneshot::Sender<()>) {
    // Commands outlive a connection: dropping one would cancel it.
    let mut running = Running::default();
    let mut tried = Some(tried);
    let status = context.status_of("sparkplug");
    let stop = &context.stop;
    let clock = context.hub.clock();
    while let Some(dialed) =
        stop.run_until_cancelled(dialer.dial(|number| settings.death(number, clock.now().wall))).await
    {
        let Some((mut transport, connection)) = dialed else {
            dialer.failure().inspect(|cause| status.set_offline(cause));
            tried.take();
            continue;
        };
        let served = async {
            let mut node = EdgeNode::new(connection, &settings, dialer.connects() - 1)?;
            let waiting = wait_for_host(&mut node, &mut transport, &mut tried, &status);
            if stop.run_until_cancelled(waiting).await.transpose()?.is_some() {
                status.set_online();
                let session = Session::new(&mut node, &context, replay_rate, &mut running, clock.now());
                tried.take();
                session.run(&mut transport, stop).await?;
            }
            let _ = timeout(CLOSE_TIMEOUT, node.close(transport, clock.now().wall)).await;
            Ok(())
        };
        match served.await {
            Ok(()) => dialer.closed(),
            Err(error) => dialer.lost(&error),
        }
        dialer.failure().inspect(|cause| status.set_offline(cause));
    }
}

async fn wait_for_host(
    node: &mut EdgeNode<'_>,
    transport: &mut Transport,
    tried: &mut Option<oneshot::Sender<()>>,
    status: &StatusHandle,
) -> Result<(), Error> {
    let Some(topic) = node.settings.host_topic() else { return Ok(()) };
    tracing::info!("Sparkplug: waiting for {topic} to say online");
    while node.is_host_offline() {
        match transport.next(&mut node.connection).await? {
            Incoming::Message(message) if message.topic == topic => node.host.handle_state(&message.payload),
            Incoming::SubscriptionRefused(_) => return Err(Error::Refused(session::SUBSCRIPTIONS.into())),
            // A retained STATE would have come by now.
            Incoming::PingResp => {
                status.set_offline(&format!("waiting for the primary host: {topic} does not say online"));
                tried.take();
            }
            _ => {}
        }
    }
    Ok(())
}
