//! The OPC UA server. It keeps no copy of the points: every request is answered from the hub.
//!
//! The library gives the types, their encoding, the cryptography and the standard's nodes. The services are ours, and
//! comments cite version 1.05 of the standard.

mod address_space;
pub mod certificates;
mod commands;
mod connection;
mod convert;
mod discovery;
mod events;
#[cfg(any(test, fuzzing))]
pub mod harness;
mod history;
mod limits;
mod log_limit;
mod server;
mod session;
mod settings;
mod subscription;
#[cfg(test)]
mod tests;
mod transport;

use std::convert::Infallible;
use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use self::address_space::AddressSpace;
use self::certificates::{Clients, KeyPair};
use self::connection::Shared;
use self::discovery::Discovery;
use self::history::History;
use self::log_limit::LogLimit;
use self::server::Server;
use self::session::Logins;
pub use self::settings::{PORT, Settings};
use super::{Context, Output, Startup};
use crate::hub::Feed;
use crate::net::{self, Acceptor, Address, OpenConnections};

const PRODUCT: &str = "fieldbridge";
const PRODUCT_URI: &str = "urn:fieldbridge";

/// Publishing cycles that are due within this time of each other run together.
const TIMER_RESOLUTION: Duration = Duration::from_millis(10);

#[async_trait]
impl Output for Settings {
    fn listen_address(&self) -> Option<SocketAddr> {
        Some(self.listen)
    }

    async fn start(&self, startup: &mut Startup) -> Result<(), String> {
        let (socket, address) = net::listen(self.listen, "opcua").await?;
        info!("OPC UA: listening on {address}");
        startup.endpoints.insert("opcua", Address::of("opc.tcp", address));
        // It is listed as starting while its key is being made.
        startup.context.status_of("opcua");
        startup.tasks.spawn(serve(socket, self.clone(), startup.context.clone()));
        Ok(())
    }
}

/// Serves the hub's devices until the context's `stop`.
async fn serve(listener: TcpListener, config: Settings, context: Context) -> Result<(), String> {
    // The thread also ends if this future is dropped.
    let stop = context.stop.child_token();
    let _stop_on_drop = stop.clone().drop_guard();
    let context = Context { stop: stop.clone(), ..context };
    let drivers = Handle::current();
    let listener = listener.into_std().map_err(failed)?;

    // On a thread of its own, neither a heavy request nor the making of a key can hold up a driver.
    let (report, outcome) = oneshot::channel();
    let work = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        runtime.block_on(run(listener, config, context, drivers))
    };
    std::thread::Builder::new().name("opcua".to_owned()).spawn(move || report.send(work())).map_err(failed)?;
    tokio::select! {
        result = outcome => result.unwrap_or_else(|_| Err(failed("its thread panicked"))),
        // The thread may be busy making a key.
        () = async { stop.cancelled().await; sleep(2 * connection::CLOSE_TIMEOUT).await } => Ok(()),
    }
}

async fn run(
    listener: std::net::TcpListener,
    config: Settings,
    context: Context,
    drivers: Handle,
) -> Result<(), String> {
    let listen = listener.local_addr().map_err(failed)?;
    let mut listener = Acceptor::new(TcpListener::from_std(listener).map_err(failed)?, context.hub.clock());
    let (server, key_pair) = build(Settings { listen, ..config.clone() }, &context, drivers);
    let shared = Arc::new(Shared::new(server, context.hub.clock().clone(), key_pair.clone(), context.stop.clone()));
    let status = context.status_of("opcua");
    let accept = async {
        if key_pair.is_none() && !config.allow_unencrypted {
            // There is no endpoint. The other outputs go on.
            drop(listener);
            status.set_offline("there is no certificate, and so no endpoint: see the log, then restart");
            return pending().await;
        }
        status.set_online();
        let mut warnings = LogLimit::default();
        let admit = |open: &mut OpenConnections, peer| admit(open, peer, &mut warnings);
        let serve = |stream, peer| {
            let listed = status.add_client(peer);
            connection::serve(shared.clone(), stream, peer).map(|()| drop(listed))
        };
        net::accept_loop(|context| listener.poll_accept(context), admit, serve).await
    };
    tokio::select! {
        biased;
        never = follow(context.hub.subscribe(), &shared) => match never {},
        never = run_timers(&shared) => match never {},
        never = accept => match never {},
        () = async { context.stop.cancelled().await; sleep(connection::CLOSE_TIMEOUT).await } => Ok(()),
    }
}

fn build(config: Settings, context: &Context, drivers: Handle) -> (Server, Option<Arc<KeyPair>>) {
    let mut discovery = Discovery::new(&context.name, config.listen, config.advertise, config.allow_unencrypted);
    if let Some(uri) = config.given.as_ref().and_then(|pair| pair.certificate.uri()) {
        discovery.names.uri = uri;
    }
    let key_pair = KeyPair::load(&context.data_dir, config.given, &discovery.names).inspect_err(|cause| {
        warn!("OPC UA: no secure endpoint and no login until a restart, for lack of a certificate: {cause}");
    });
    let key_pair = key_pair.ok().map(Arc::new);
    discovery.key_pair = key_pair.clone();
    let logins = Logins { users: context.users.clone(), listener: config.listen, key_pair: key_pair.clone() };
    let space = AddressSpace::new(context.hub.clone(), &discovery.names.uri);
    let history = History::new(Arc::new(space), context.journal.clone(), drivers);
    let clients = Clients::in_data_dir(&context.data_dir);
    // For users who copy a certificate in. A failure is reported when a client needs the folders.
    let _ = clients.make_folders();
    (Server::new(discovery, logins, clients, history), key_pair)
}

fn admit(open: &OpenConnections, peer: SocketAddr, warnings: &mut LogLimit) -> bool {
    let of_address = open.iter().filter(|(other, _)| other.ip() == peer.ip()).count();
    let has_room = open.len() < limits::CONNECTIONS && of_address < limits::CONNECTIONS_OF_ADDRESS;
    if !has_room && warnings.admits(Instant::now()) {
        warn!("OPC UA: too many connections, so one from {} is refused: close those not in use", peer.ip());
    }
    has_room
}

async fn follow(mut feed: Feed, shared: &Shared) -> Infallible {
    loop {
        let update = feed.next().await;
        shared.with_server(|server, now| server.apply(&update, now));
        // The feed may never run dry.
        tokio::task::yield_now().await;
    }
}

async fn run_timers(shared: &Shared) -> Infallible {
    loop {
        let next = shared.with_server(Server::handle_timeout);
        // No new timer is due sooner than this, so none has to wake the loop.
        let latest = Instant::now() + limits::MIN_PUBLISHING_INTERVAL;
        sleep_until(next.map_or(latest, |next| next.min(latest)).max(Instant::now() + TIMER_RESOLUTION)).await;
    }
}

fn failed(cause: impl std::fmt::Display) -> String {
    format!("the OPC UA server failed: {cause}")
}
