//! The protocols that the bridge serves. Each reads the hub through its own feed, and none knows the kind of a device.

mod backlog;
mod listen;
pub mod mqtt;
pub mod opcua;
pub mod sparkplug;
mod status;
mod turns;
pub mod web;

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use async_trait::async_trait;
use parking_lot::RwLock;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::access::{self, Users};
use crate::config::{ConfigError, Section};
use crate::hub::Hub;
use crate::journal::{Journal, Outbox};
use crate::net::mqtt::ConnectOptions;
use crate::net::{Address, tls};
use status::{OutputStates, StatusHandle};

/// Every kind of output, in the order of starting: the name of its section, and the reader of that section.
pub const KINDS: &[(&str, Reader)] = &[
    ("web", web::Settings::read),
    ("opcua", opcua::Settings::read),
    ("mqtt", mqtt::Settings::read),
    ("sparkplug", sparkplug::Settings::read),
];

type Reader = fn(&Section, &Common) -> ReadResult;
/// `None` if the output is turned off.
type ReadResult = Result<Option<Box<dyn Output>>, ConfigError>;

/// What an output's settings may depend on, outside its own section.
pub struct Common<'a> {
    pub top: &'a Section<'a>,
    /// The bridge's name.
    pub name: &'a str,
    pub access: &'a access::Settings,
}

/// The checked settings of one output.
#[async_trait]
pub trait Output: Any + Send + Sync {
    fn listen_address(&self) -> Option<SocketAddr> {
        None
    }

    /// The TLS of its listener, whose certificate a reload renews.
    fn tls(&self) -> Option<&tls::Acceptor> {
        None
    }

    /// The journal keeps each message for this outbox until the output acknowledges it.
    fn outbox(&self) -> Option<Outbox> {
        None
    }

    /// Makes the ids that no two shards may share unique.
    fn add_id_suffix(&mut self, _suffix: &str) {}

    /// Opens its ports and spawns its tasks.
    async fn start(&self, startup: &mut Startup) -> Result<(), String>;
}

/// The outputs that are turned on, each with the name of its section.
pub struct Outputs(pub Vec<(&'static str, Box<dyn Output>)>);

impl Outputs {
    pub fn read(common: &Common) -> Result<Self, ConfigError> {
        let mut outputs = Vec::new();
        for (name, read) in KINDS {
            outputs.extend(read(&common.top.section(name)?, common)?.map(|output| (*name, output)));
        }
        Ok(Self(outputs))
    }

    pub fn acceptors(&self) -> tls::Acceptors {
        self.0.iter().filter_map(|(name, output)| Some((*name, output.tls()?.clone()))).collect()
    }

    pub fn get<T: Output>(&self) -> Option<&T> {
        self.0.iter().find_map(|(_, output)| (&**output as &dyn Any).downcast_ref())
    }
}

pub type Tasks = JoinSet<Result<(), String>>;

/// Where clients reach each output, by the name of its section.
pub type Endpoints = HashMap<&'static str, Address>;

/// What the outputs share while they start.
pub struct Startup<'a> {
    pub context: &'a Context,
    pub outputs: &'a Outputs,
    pub endpoints: Endpoints,
    /// They end by themselves after the context's `stop`.
    pub tasks: Tasks,
    /// What `tasks` need until they end, such as the embedded broker. These are then aborted.
    pub services: Tasks,
    /// Set by the MQTT output, for others that publish to its broker.
    pub broker: Option<BrokerLink>,
    /// Each closes when an output's first attempt to connect has ended.
    pub first_attempts: Vec<oneshot::Receiver<()>>,
}

pub struct BrokerLink {
    pub options: ConnectOptions,
    pub client_id: String,
    /// The most messages a second of events and history.
    pub replay_rate: u32,
}

impl Startup<'_> {
    /// The devices start once this is dropped, or after a short wait.
    fn first_attempt(&mut self) -> oneshot::Sender<()> {
        let (sender, receiver) = oneshot::channel();
        self.first_attempts.push(receiver);
        sender
    }
}

/// What every output is given.
#[derive(Clone)]
pub struct Context {
    /// The bridge's name.
    pub name: String,
    pub data_dir: PathBuf,
    pub hub: Arc<Hub>,
    pub journal: Journal,
    pub users: Arc<Users>,
    pub reload_status: Arc<RwLock<ReloadStatus>>,
    pub broker_drops: Arc<BrokerDrops>,
    pub output_states: Arc<OutputStates>,
    pub stop: CancellationToken,
}

impl Context {
    /// `output` is the name of its section.
    fn status_of(&self, output: &'static str) -> StatusHandle {
        self.output_states.handle(output, self.hub.clock())
    }
}

/// What the embedded broker has dropped since the start, summed over its subscribers.
#[derive(Default)]
pub struct BrokerDrops {
    /// They did not fit a subscriber's queue.
    pub messages: AtomicU64,
    /// The journal dropped them before a persistent session had read them.
    pub events: AtomicU64,
    /// Persistent ones that the broker ended before their time.
    pub sessions: AtomicU64,
}

/// The result of the last reload.
#[derive(Default)]
pub struct ReloadStatus {
    /// The file was refused, or has a setting that waits for a restart.
    pub is_outdated: bool,
    /// The names of the devices that other shards serve.
    pub other_shards: HashSet<String>,
}
