//! The OPC UA server. It keeps no copy of the points: every request is answered from the hub.

mod address;
mod attributes;
mod browse;
pub mod certificates;
mod channels;
mod commands;
mod convert;
mod endpoints;
mod event_types;
mod events;
mod history;
mod logins;
mod manager;
mod node;
mod outline;
mod relay;
mod request_age;
mod settings;
mod subscriptions;
#[cfg(test)]
mod tests;
mod units;
mod watcher;

use std::future::pending;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
use opcua::server::node_manager::ServerContext;
use opcua::server::{Limits, OperationalLimits, ServerBuilder, SubscriptionLimits};
use opcua::types::BuildInfo;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::certificates::Installed;
use self::endpoints::Endpoints;
use self::event_types::EventTypes;
use self::history::History;
use self::logins::Logins;
use self::manager::Manager;
use self::node::Nodes;
use self::relay::Relay;
pub use self::settings::{PORT, Settings};
use self::subscriptions::Subscriptions;
use super::{Context, Output, Startup};
use crate::net::{self, Acceptor, Address};

const PRODUCT: &str = "fieldbridge";
const PRODUCT_URI: &str = "urn:fieldbridge";

/// How long clients have to receive the notice that the server is stopping.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(500);

/// The longest that a session outlives its client's last request.
const SESSION_TIMEOUT: Duration = Duration::from_secs(60);

#[async_trait]
impl Output for Settings {
    fn listen_address(&self) -> Option<SocketAddr> {
        Some(self.listen)
    }

    async fn start(&self, startup: &mut Startup) -> Result<(), String> {
        let (socket, address) = net::listen(self.listen, "opcua").await?;
        info!("OPC UA: listening on {address}");
        startup.endpoints.insert("opcua", Address::of("opc.tcp", address));
        startup.tasks.spawn(serve(socket, self.clone(), startup.context.clone()));
        Ok(())
    }
}

/// Serves the hub's devices until the context's `stop`.
async fn serve(listener: TcpListener, config: Settings, context: Context) -> Result<(), String> {
    // The thread also ends if this future is dropped.
    let stop = context.stop.child_token();
    let _stop_on_drop = stop.clone().drop_guard();
    let (context, drivers) = (Context { stop: stop.clone(), ..context }, Handle::current());
    let listener = listener.into_std().map_err(failed)?;

    // The library spawns a task for each request. Only on a single thread do they start in the order they came, so
    // that an "off" does not overtake the "on" before it. Nor can a heavy request, or the making of a key, hold up a
    // driver from there.
    let (report, outcome) = oneshot::channel();
    let thread = std::thread::Builder::new().name("opcua".to_owned());
    let work = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        runtime.block_on(until_shutdown(&context.stop, start(listener, config, &context, drivers)))
    };
    thread.spawn(move || report.send(work())).map_err(failed)?;
    until_shutdown(&stop, async { outcome.await.unwrap_or_else(|_| Err(failed("its thread panicked"))) }).await
}

async fn start(
    listener: std::net::TcpListener,
    config: Settings,
    context: &Context,
    drivers: Handle,
) -> Result<(), String> {
    let address = listener.local_addr().map_err(failed)?;
    let listener = Acceptor::new(TcpListener::from_std(listener).map_err(failed)?, context.hub.clock());
    let endpoints = Endpoints::new(&context.name, address, config.advertise);
    let installed = Installed::new(&context.data_dir, config.given, &endpoints.names)
        .inspect_err(|cause| {
            warn!("OPC UA: no secure endpoint and no login until a restart, for lack of a certificate: {cause}")
        })
        .ok();
    if installed.is_none() && !config.allow_unencrypted {
        drop(listener);
        // The other outputs go on.
        return pending().await;
    }
    let mut builder = endpoints.builder(installed.as_ref(), config.allow_unencrypted).token(context.stop.clone());
    if installed.is_none() {
        // The library would make its folders in the current one.
        builder = builder.pki_dir(certificates::Clients::in_data_dir(&context.data_dir).folder);
    }
    let logins =
        Arc::new(Logins { users: context.users.clone(), listener: address, has_certificate: installed.is_some() });
    let nodes = Arc::new(Nodes::new(context.hub.clone()));
    let manager = Manager {
        subscriptions: Arc::new(Subscriptions::new(nodes.clone())),
        history: History {
            nodes: nodes.clone(),
            journal: context.journal.clone(),
            clock: context.hub.clock().clone(),
            drivers,
        },
        history_turns: Default::default(),
        nodes,
        logins,
        channels: Arc::default(),
    };
    tokio::select! {
        result = run(configure(builder), manager, listener) => result,
        Some(never) = async { Some(installed.as_ref()?.clients.watch().await) } => match never {},
    }
}

async fn run(builder: ServerBuilder, manager: Manager, listener: Acceptor) -> Result<(), String> {
    let (hub, subscriptions) = (manager.nodes.hub.clone(), manager.subscriptions.clone());
    let channels = manager.channels.clone();
    let builder = history::capabilities::declare(builder).with_authenticator(manager.logins.clone());
    // Ours is last: the library's managers call any browse good, even of a node that nobody has.
    let builder = builder.with_node_manager(event_types::Builder).with_node_manager(move |_: ServerContext| manager);
    let (server, handle) = builder.build().map_err(failed)?;
    let (info, cache) = (handle.info().clone(), server.subscriptions());
    let event_types = EventTypes::of(handle).ok_or_else(|| failed("it has no place for event types"))?;

    let (inner, inner_address) = net::listen((Ipv4Addr::LOCALHOST, 0).into(), "opcua").await?;
    let mut relay = Relay::default();
    let admit_clients = async {
        // Once it has started, the library would tell clients the port that it listens on.
        while info.port.load(Ordering::Relaxed) == 0 {
            tokio::task::yield_now().await;
        }
        info.port.store(info.config.tcp_config.port, Ordering::Relaxed);
        relay.serve(listener, inner_address, channels).await
    };
    tokio::select! {
        result = server.run_with(inner) => result.map_err(failed)?,
        never = admit_clients => match never {},
        never = subscriptions.follow(hub.subscribe(), &cache, &event_types) => match never {},
    }
    relay.finish().await;
    Ok(())
}

async fn until_shutdown(
    stop: &CancellationToken,
    work: impl Future<Output = Result<(), String>>,
) -> Result<(), String> {
    tokio::select! {
        result = work => result,
        () = async { stop.cancelled().await; tokio::time::sleep(SHUTDOWN_GRACE).await } => Ok(()),
    }
}

fn failed(cause: impl std::fmt::Display) -> String {
    format!("the OPC UA server failed: {cause}")
}

fn configure(builder: ServerBuilder) -> ServerBuilder {
    builder
        .product_uri(PRODUCT_URI)
        .build_info(BuildInfo {
            product_uri: PRODUCT_URI.into(),
            product_name: PRODUCT.into(),
            software_version: env!("CARGO_PKG_VERSION").into(),
            ..BuildInfo::default()
        })
        .max_session_timeout_ms(SESSION_TIMEOUT.as_secs() * 1000)
        // The library waits for the longer of this and the client's timeout hint. With 0 it drops a request when
        // the hint has passed, which withdraws the commands that have not been sent.
        .max_timeout_ms(0)
        .limits(limits())
}

/// The library's own limits suit a few hundred points.
fn limits() -> Limits {
    const POINTS: usize = 100_000;
    Limits {
        max_sessions: 100,
        // Some clients never release one.
        max_history_continuation_points: 5000,
        max_array_length: POINTS,
        max_message_size: 16 << 20,
        max_chunk_count: 512,
        operational: OperationalLimits {
            max_nodes_per_read: POINTS,
            max_nodes_per_register_nodes: POINTS,
            max_monitored_items_per_call: POINTS,
            max_nodes_per_translate_browse_paths_to_node_ids: POINTS,
            max_subscriptions_per_call: 1000,
            ..OperationalLimits::default()
        },
        subscriptions: SubscriptionLimits {
            max_subscriptions_per_session: 100,
            max_pending_publish_requests: 200,
            max_monitored_items_per_sub: POINTS,
            // For events. A value's queue is cut down when its item is made.
            max_monitored_item_queue_size: 100_000,
            min_sampling_interval_ms: 0.0,
            // Many small messages, since a client drops the connection over one that it finds too large.
            max_notifications_per_publish: 1000,
            max_queued_notifications: 1024,
            ..SubscriptionLimits::default()
        },
        ..Limits::default()
    }
}
