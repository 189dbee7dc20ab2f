//! The embedded broker.
//!
//! It listens on a private loopback port, where the bridge reaches it as it would any other. Clients come through our
//! own door, which has the TLS and the limits, and are relayed there.

mod guests;
mod policy;
mod warden;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use rmqtt::context::ServerContext;
use rmqtt::hook::Type;
use rmqtt::net::Builder;
use rmqtt::server::MqttServer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

pub use policy::Policy;

use crate::access::{self, Users};
use crate::config::Secret;
use crate::net::mqtt::{ConnectOptions, Version};
use crate::net::{self, Address, Listener, Stream};
use warden::Warden;

/// Room for a late subscriber to get the value and the description of 100,000 points at once.
const QUEUE_LENGTH: usize = 250_000;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// It runs on threads of its own, so that busy clients cannot slow the devices, and stops when dropped.
pub struct Broker {
    runtime: Option<Runtime>,
}

pub struct Started<F> {
    /// Where clients reach it.
    pub address: Address,
    /// How the bridge does.
    pub access: ConnectOptions,
    /// Holds the broker, and ends only if that fails.
    pub running: F,
}

impl Broker {
    pub async fn start(
        door: Listener,
        users: Arc<Users>,
        policy: Policy,
    ) -> Result<Started<impl Future<Output = Result<(), String>>>, String> {
        let (listener, bound) = net::listen(door.address, "mqtt")
            .await
            .map_err(|cause| cause + ". If that program is your broker, set `url` instead")?;
        let own_password = access::random_token()?;
        let warden = Warden {
            listener: bound,
            users,
            policy: policy.into(),
            own_password: own_password.as_str().into(),
            guests: Arc::default(),
        };

        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .thread_name("broker")
            .enable_all()
            .build()
            .map_err(failed)?;
        let (handle, broker) = (runtime.handle().clone(), Self { runtime: Some(runtime) });
        let (server, inner) = handle.spawn(prepare(warden.clone())).await.map_err(failed)??;
        let (address, listener) = (
            Address::of(if door.tls.is_some() { "mqtts" } else { "mqtt" }, bound),
            listener.into_std().map_err(failed)?,
        );
        let running = handle.spawn(async move {
            let serve = move |client, peer| {
                let warden = warden.clone();
                async move { _ = relay(client, peer, inner, &warden).await }
            };
            tokio::select! {
                never = door.serve(tokio::net::TcpListener::from_std(listener).map_err(failed)?, "MQTT", serve) => match never {},
                ended = server.run() => ended.map_err(failed),
            }
        });
        let (username, password) = (Some(warden::OWN_USER.into()), Some(Secret::new(own_password)));
        // Version 5 carries response topics, and the names of those who send commands.
        let access = ConnectOptions {
            address: Address::of("mqtt", inner),
            tls: None,
            version: Version::V5,
            username,
            password,
            is_embedded: true,
        };
        let running = async move {
            let _broker = broker;
            running.await.map_err(failed)?
        };
        Ok(Started { address, access, running })
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

async fn prepare(warden: Warden) -> Result<(MqttServer, SocketAddr), String> {
    let listener = Builder::new()
        .laddr((Ipv4Addr::LOCALHOST, 0).into())
        .nodelay(true)
        .allow_anonymous(false)
        .handshake_timeout(CONNECT_TIMEOUT)
        // A Sparkplug birth lists all the points of a device.
        .max_packet_size(16 << 20)
        .max_mqueue_len(QUEUE_LENGTH)
        .mqueue_rate_limit(NonZeroU32::MAX, Duration::from_secs(1))
        .bind()
        .and_then(|listener| listener.tcp())
        .map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    // Without this setting, retained messages expire after five minutes.
    let retainer = "storage.type = \"ram\"\nretained_message_ttl = \"0s\"";
    let context = ServerContext::new()
        .busy_check_enable(false)
        .mqtt_max_sessions(1024)
        .plugins_config_map_add("rmqtt-retainer", retainer)
        .build()
        .await;
    rmqtt_retainer::register(&context, true, false).await.map_err(failed)?;
    let hooks = context.extends.hook_mgr().register();
    for hook in [Type::ClientAuthenticate, Type::MessagePublish, Type::MessagePublishCheckAcl, Type::SessionTerminated]
    {
        hooks.add(hook, Box::new(warden.clone())).await;
    }
    hooks.start().await;
    Ok((MqttServer::new(context).listener_by_id(listener, bound.port()).build(), bound))
}

async fn relay(mut client: Box<dyn Stream>, peer: SocketAddr, inner: SocketAddr, warden: &Warden) -> io::Result<()> {
    // A CONNECT whose length fits two bytes, so that a stranger cannot make the broker gather megabytes.
    let mut start = [0; 3];
    tokio::time::timeout(CONNECT_TIMEOUT, client.read_exact(&mut start)).await??;
    let ([0x10, 0..0x80, _] | [0x10, _, 0..0x80]) = start else { return Ok(()) };
    let mut broker = TcpStream::connect(inner).await?;
    let from = broker.local_addr()?;
    broker.set_nodelay(true)?;
    let dismissed = warden.guests.expect(from, peer);
    let relayed = async {
        broker.write_all(&start).await?;
        let ((mut from_client, mut to_client), (mut from_broker, mut to_broker)) =
            (tokio::io::split(client), broker.split());
        // The broker ends it: a client that it has refused must not keep its place by staying on.
        let inward = async {
            let _ = tokio::io::copy(&mut from_client, &mut to_broker).await;
            to_broker.shutdown().await?;
            std::future::pending().await
        };
        tokio::select! {
            failed = inward => failed,
            () = dismissed => Ok(()),
            outward = tokio::io::copy(&mut from_broker, &mut to_client) => outward.map(drop),
        }
    };
    let relayed = relayed.await;
    warden.guests.see_off(from);
    relayed
}

fn failed(error: impl std::fmt::Display) -> String {
    format!("the embedded broker failed: {error}")
}
