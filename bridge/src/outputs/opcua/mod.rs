//! The OPC UA server. It keeps no copy of the points: every request is answered from the hub.

mod address;
mod attributes;
mod browse;
mod commands;
mod convert;
mod event_types;
mod events;
mod history;
mod manager;
mod node;
mod outline;
mod subscriptions;
#[cfg(test)]
mod tests;
mod units;
mod watcher;

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use opcua::server::node_manager::ServerContext;
use opcua::server::{Limits, OperationalLimits, ServerBuilder, SubscriptionLimits};
use opcua::types::BuildInfo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use self::event_types::EventTypes;
use self::history::History;
use self::manager::Manager;
use self::node::Nodes;
use self::subscriptions::Subscriptions;
use super::Context;

const PRODUCT: &str = "fieldbridge";
const PRODUCT_URI: &str = "urn:fieldbridge";

/// How long clients have to take the news that the server is stopping.
const FAREWELL: Duration = Duration::from_millis(500);

/// Serves the hub's devices until the context's `stop`.
pub async fn serve(listener: TcpListener, context: Context) -> Result<(), String> {
    let Context { name, data_dir, hub, journal, stop, .. } = context;
    let history = History { nodes: Arc::new(Nodes::new(hub)), journal, drivers: Handle::current() };
    // The thread also ends if this future is dropped.
    let stop = stop.child_token();
    let _stop_on_drop = stop.clone().drop_guard();
    let listener = listener.into_std().map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;

    // The library spawns a task for each request. Only on a single thread do they start in the order they came, so
    // that an "off" does not overtake the "on" before it. Nor can a heavy request hold up a driver from there.
    let (report, outcome) = oneshot::channel();
    let thread = std::thread::Builder::new().name("opcua".to_owned());
    let token = stop.clone();
    let work = move || {
        let builder = configure(address, &name, &data_dir).token(token.clone());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        runtime.block_on(until_farewell(&token, run(builder, listener, history)))
    };
    thread.spawn(move || report.send(work())).map_err(failed)?;
    until_farewell(&stop, async { outcome.await.unwrap_or_else(|_| Err(failed("its thread panicked"))) }).await
}

async fn run(builder: ServerBuilder, listener: std::net::TcpListener, history: History) -> Result<(), String> {
    let listener = TcpListener::from_std(listener).map_err(failed)?;
    let (nodes, hub) = (history.nodes.clone(), history.nodes.hub.clone());
    let subscriptions = Arc::new(Subscriptions::new(nodes.clone()));
    let manager = Manager { nodes, subscriptions: subscriptions.clone(), history };
    let builder = history::capabilities::declare(builder);
    // Ours is last: the library's managers call any browse good, even of a node that nobody has.
    let builder = builder.with_node_manager(event_types::Builder).with_node_manager(move |_: ServerContext| manager);
    let (server, handle) = builder.build().map_err(failed)?;
    let event_types = EventTypes::of(handle).ok_or_else(|| failed("it has no place for event types"))?;
    let cache = server.subscriptions();
    tokio::select! {
        result = server.run_with(listener) => result.map_err(failed),
        never = subscriptions.follow(hub.subscribe(), &cache, &event_types) => match never {},
    }
}

async fn until_farewell(
    stop: &CancellationToken,
    work: impl Future<Output = Result<(), String>>,
) -> Result<(), String> {
    tokio::select! {
        result = work => result,
        () = async { stop.cancelled().await; tokio::time::sleep(FAREWELL).await } => Ok(()),
    }
}

fn failed(cause: impl std::fmt::Display) -> String {
    format!("the OPC UA server failed: {cause}")
}

fn configure(address: SocketAddr, name: &str, data_dir: &Path) -> ServerBuilder {
    const UNSAFE_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    let host = match address.ip() {
        ip if ip.is_unspecified() => "localhost".to_owned(),
        IpAddr::V4(ip) => ip.to_string(),
        IpAddr::V6(ip) => format!("[{ip}]"),
    };
    ServerBuilder::new_anonymous(format!("{PRODUCT} ({name})"))
        .application_uri(format!("{PRODUCT_URI}:server:{}", utf8_percent_encode(name, UNSAFE_IN_URI)))
        .product_uri(PRODUCT_URI)
        .build_info(BuildInfo {
            product_uri: PRODUCT_URI.into(),
            product_name: PRODUCT.into(),
            software_version: env!("CARGO_PKG_VERSION").into(),
            ..BuildInfo::default()
        })
        .discovery_urls(vec![format!("opc.tcp://{host}:{}/", address.port())])
        .host(host)
        .port(address.port())
        .default_endpoint("none")
        .pki_dir(data_dir.join("opcua"))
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
