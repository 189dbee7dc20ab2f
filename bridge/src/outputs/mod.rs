//! The ways out. Each reads the hub through a feed of its own, and none knows the kind of a device.

mod backlog;
pub mod mqtt;
pub mod opcua;
pub mod sparkplug;
pub mod web;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;

use crate::access::Users;
use crate::hub::Hub;
use crate::journal::Journal;

/// What every output is given.
#[derive(Clone)]
pub struct Context {
    /// This instance.
    pub name: String,
    pub data_dir: PathBuf,
    pub hub: Arc<Hub>,
    pub journal: Journal,
    pub users: Arc<Users>,
    pub standing: Arc<RwLock<Standing>>,
    pub stop: CancellationToken,
}

/// What the last reading of the configuration has shown.
#[derive(Default)]
pub struct Standing {
    /// The file was refused, or has a setting that waits for a restart.
    pub is_outdated: bool,
    /// The names of the devices that other shards serve.
    pub elsewhere: HashSet<String>,
}
