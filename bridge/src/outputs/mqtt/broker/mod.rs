//! The embedded broker.
//!
//! It listens on a private loopback port, where the bridge reaches it as it would any other. Clients come through our
//! own listener, which has the TLS and the limits, and are relayed there.

mod auth_hook;
mod budget;
mod catch_up;
mod clients;
mod cursor;
mod dispatch;
mod lateness;
mod monitor;
mod policy;
mod session_file;
mod session_hook;
mod sessions;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use rmqtt::context::ServerContext;
use rmqtt::hook::Type;
use rmqtt::net::Builder;
use rmqtt::server::MqttServer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio::sync::watch;

pub use policy::Policy;

use crate::access;
use crate::config::Secret;
use crate::net::mqtt::{ConnectOptions, Version};
use crate::net::{self, Acceptor, Address, Listener, Peer, Stream};
use crate::outputs::{Context, Startup};
use auth_hook::{AuthHook, OWN_USER};
use clients::ClientRegistry;
use cursor::Position;
use dispatch::Dispatcher;
use session_file::SessionFile;
use session_hook::SessionHook;
use sessions::Sessions;

/// More than the budgets admit, so that rmqtt itself drops nothing.
const QUEUE_LENGTH: usize = 10_000_000;
/// A persistent session ends when its client has been away for this long.
const MAX_ABSENCE: Duration = Duration::from_secs(7 * 24 * 3600);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The broker has threads of its own, so that busy clients cannot slow the devices. They stop when this is dropped.
struct BrokerRuntime(Option<Runtime>);

impl Drop for BrokerRuntime {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// The broker's address for clients, and how the bridge connects to it.
type Started = (Address, ConnectOptions);

pub async fn start(listener: Listener, policy: Policy, startup: &mut Startup<'_>) -> Result<Started, String> {
    let hint = ". If that program is your broker, set `url` instead";
    let (socket, bound) = net::listen(listener.address, "mqtt").await.map_err(|cause| cause + hint)?;
    let password = access::random_token()?;
    let clients = Arc::<ClientRegistry>::default();
    let prepared = prepare(bound, policy, password.as_str().into(), clients.clone(), startup.context.clone());

    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(2).thread_name("broker").enable_all().build().map_err(failed)?;
    let handle = runtime.handle().clone();
    let runtime = BrokerRuntime(Some(runtime));
    let (server, inner, file) = handle.spawn(prepared).await.map_err(failed)??;
    if let Some(file) = file {
        startup.tasks.spawn(file.run().map(Ok));
    }
    let address = Address::of(if listener.tls.is_some() { "mqtts" } else { "mqtt" }, bound);
    let socket = socket.into_std().map_err(failed)?;
    let clock = startup.context.hub.clock().clone();
    let status = startup.context.status_of("mqtt");
    let running = handle.spawn(async move {
        let socket = Acceptor::new(tokio::net::TcpListener::from_std(socket).map_err(failed)?, &clock);
        let serve = move |client, address, peer| {
            let clients = clients.clone();
            let listed = status.add_client(address);
            async move { _ = relay(client, address, peer, inner, &clients).await }.map(|()| drop(listed))
        };
        tokio::select! {
            never = listener.serve(socket, "MQTT", serve) => match never {},
            ended = server.run() => ended.map_err(failed),
        }
    });
    // MQTT 5 carries response topics, and the names of those who send commands.
    let options = ConnectOptions {
        address: Address::of("mqtt", inner),
        tls: None,
        max_rate: None,
        version: Version::V5,
        username: Some(OWN_USER.into()),
        password: Some(Secret::new(password)),
        is_embedded: true,
    };
    startup.services.spawn(async move {
        let _runtime = runtime;
        running.await.map_err(failed)?
    });
    tracing::info!("MQTT: the embedded broker is listening on {address}");
    Ok((address, options))
}

/// Sets rmqtt up on its private port. `public` is the address at which clients reach the broker.
async fn prepare(
    public: SocketAddr,
    policy: Policy,
    own_password: Arc<str>,
    clients: Arc<ClientRegistry>,
    bridge: Context,
) -> Result<(MqttServer, SocketAddr, Option<SessionFile>), String> {
    let listener = Builder::new()
        .laddr((Ipv4Addr::LOCALHOST, 0).into())
        .nodelay(true)
        .allow_anonymous(false)
        .handshake_timeout(CONNECT_TIMEOUT)
        // A Sparkplug birth lists all the points of a device.
        .max_packet_size(16 << 20)
        .max_mqueue_len(QUEUE_LENGTH)
        .mqueue_rate_limit(NonZeroU32::MAX, Duration::from_secs(1))
        .session_expiry_interval(MAX_ABSENCE)
        .max_session_expiry_interval(MAX_ABSENCE)
        // Zero is "never": a message waits as long as its session, and is repeated only on a new connection.
        .message_expiry_interval(Duration::ZERO)
        .message_retry_interval(Duration::ZERO)
        .bind()
        .and_then(|listener| listener.tcp())
        .map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    // Without this setting, retained messages expire after five minutes.
    let retainer = "storage.type = \"ram\"\nretained_message_ttl = \"0s\"";
    let context =
        ServerContext::new().busy_check_enable(false).plugins_config_map_add("rmqtt-retainer", retainer).build().await;
    let sessions = Arc::new(Sessions::new(policy.topics.clone(), bridge.broker_drops.clone()));
    *context.extends.shared_mut().await = Box::new(Dispatcher::new(context.clone(), sessions.clone()));
    rmqtt_retainer::register(&context, true, false).await.map_err(failed)?;
    let hook = AuthHook {
        server: context.clone(),
        users: bridge.users.clone(),
        listener: public,
        policy: policy.into(),
        own_password,
        clients: clients.clone(),
        sessions: sessions.clone(),
    };
    let hooks = context.extends.hook_mgr().register();
    for kind in [Type::ClientAuthenticate, Type::MessagePublish, Type::MessagePublishCheckAcl, Type::SessionTerminated]
    {
        hooks.add(kind, Box::new(hook.clone())).await;
    }
    let stored = bridge.journal.newest_event().await;
    let (announce, newest) = watch::channel(Position { row: *stored.as_ref().unwrap_or(&0), count: 0 });
    let session_hook =
        SessionHook { context: bridge.clone(), sessions: sessions.clone(), clients, newest: newest.clone() };
    for kind in SessionHook::TYPES {
        hooks.add(kind, Box::new(session_hook.clone())).await;
    }
    hooks.start().await;
    tokio::spawn(monitor::run(context.clone(), sessions.clone()));
    // A stored cursor means nothing without the journal's file.
    let mut file = None;
    if stored.is_ok() && matches!(bridge.journal.has_file().await, Ok(true)) {
        file.insert(SessionFile::open(bridge.clone(), sessions, newest)).restore(&context, &listener.cfg).await;
    }
    tokio::spawn(catch_up::watch_journal(bridge.journal, announce));
    Ok((MqttServer::new(context).listener_by_id(listener, bound.port()).build(), bound, file))
}

async fn relay(
    mut client: Box<dyn Stream>,
    address: SocketAddr,
    peer: Peer,
    inner: SocketAddr,
    clients: &ClientRegistry,
) -> io::Result<()> {
    // A CONNECT whose length fits two bytes, so that an unauthenticated client cannot make the broker buffer megabytes.
    let mut start = [0; 3];
    tokio::time::timeout(CONNECT_TIMEOUT, client.read_exact(&mut start)).await??;
    let ([0x10, 0..0x80, _] | [0x10, _, 0..0x80]) = start else { return Ok(()) };
    let mut broker = TcpStream::connect(inner).await?;
    let from = broker.local_addr()?;
    broker.set_nodelay(true)?;
    let revoked = clients.add_relay(from, address, peer);
    let relayed = async {
        broker.write_all(&start).await?;
        let (mut from_client, mut to_client) = tokio::io::split(client);
        let (mut from_broker, mut to_broker) = broker.split();
        // Only the broker ends the relay: a refused client must not hold a connection slot by staying connected.
        let inbound = async {
            let _ = tokio::io::copy(&mut from_client, &mut to_broker).await;
            to_broker.shutdown().await?;
            std::future::pending().await
        };
        tokio::select! {
            failed = inbound => failed,
            () = revoked => Ok(()),
            outbound = tokio::io::copy(&mut from_broker, &mut to_client) => outbound.map(drop),
        }
    };
    let relayed = relayed.await;
    clients.remove_relay(from);
    relayed
}

fn failed(error: impl std::fmt::Display) -> String {
    format!("the embedded broker failed: {error}")
}
