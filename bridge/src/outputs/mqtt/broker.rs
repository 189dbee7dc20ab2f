//! The embedded broker. The bridge reaches it as it would any other.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use rmqtt::context::ServerContext;
use rmqtt::net::Builder;
use rmqtt::server::MqttServer;
use tokio::runtime::Runtime;

use crate::net;

/// Room for a late subscriber to get the value and the description of 100,000 points at once.
const QUEUE_LENGTH: usize = 250_000;

/// It runs on threads of its own, so that busy clients cannot slow the devices, and stops when dropped.
pub struct Broker {
    runtime: Option<Runtime>,
    address: SocketAddr,
}

impl Broker {
    /// Gives the broker, and a future that ends only if it fails.
    pub async fn start(address: SocketAddr) -> Result<(Self, impl Future<Output = Result<(), String>>), String> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(2).thread_name("broker").enable_all().build().map_err(failed)?;
        let handle = runtime.handle().clone();
        let mut broker = Self { runtime: Some(runtime), address };
        let (server, bound) = handle.spawn(prepare(address)).await.map_err(failed)??;
        broker.address = bound;
        let running = handle.spawn(server.run());
        Ok((broker, async { running.await.map_err(failed)?.map_err(failed) }))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

async fn prepare(address: SocketAddr) -> Result<(MqttServer, SocketAddr), String> {
    let listener = Builder::new()
        .laddr(address)
        // On Windows this option would let two programs share the port.
        .reuseaddr(Some(cfg!(unix)))
        .nodelay(true)
        // A Sparkplug birth lists all the points of a device.
        .max_packet_size(16 << 20)
        .max_mqueue_len(QUEUE_LENGTH)
        .mqueue_rate_limit(NonZeroU32::MAX, Duration::from_secs(1))
        .bind()
        .and_then(|listener| listener.tcp())
        .map_err(|error| {
            net::cannot_listen(address, "mqtt", error) + ". If that program is your broker, set `url` instead"
        })?;
    let bound = listener.local_addr().map_err(failed)?;
    // Without this setting, retained messages expire after five minutes.
    let retainer = "storage.type = \"ram\"\nretained_message_ttl = \"0s\"";
    let context =
        ServerContext::new().busy_check_enable(false).plugins_config_map_add("rmqtt-retainer", retainer).build().await;
    rmqtt_retainer::register(&context, true, false).await.map_err(failed)?;
    Ok((MqttServer::new(context).listener_by_id(listener, bound.port()).build(), bound))
}

fn failed(error: impl std::fmt::Display) -> String {
    format!("the embedded broker failed: {error}")
}
