//! A server and its clients with no sockets, on made-up time, for the tests and the fuzz target.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a panic is how a check fails")]
#![cfg_attr(fuzzing, allow(dead_code, reason = "the fuzz target never logs in"))]

mod client;
pub mod fuzz;
mod session;

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

pub use self::client::{Opening, TestClient};
use super::address_space::AddressSpace;
use super::certificates::{Clients, KeyPair};
use super::discovery::Discovery;
use super::history::History;
use super::server::Server;
use super::session::Logins;
use crate::access::{self, Password, User, Users};
use crate::config::Secret;
use crate::hub::Hub;
use crate::journal::{self, Journal};
use crate::model::{Moment, Permission};

pub const LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 4840);
/// That of every user.
pub const PASSWORD: &str = "right";

// Making a key takes longer than most tests.
pub static SERVER_KEYS: LazyLock<Arc<KeyPair>> = LazyLock::new(|| Arc::new(make_keys("server")));
pub static CLIENT_KEYS: LazyLock<KeyPair> = LazyLock::new(|| make_keys("client"));
pub static OTHER_KEYS: LazyLock<KeyPair> = LazyLock::new(|| make_keys("other"));

fn make_keys(name: &str) -> KeyPair {
    KeyPair::make(&Discovery::new(name, LISTEN, None, true).names).unwrap()
}

/// `anna` may write, `ivan` may read, and a client with no login may do nothing.
pub fn users() -> access::Settings {
    let user = |level| User { password: Some(Password::Plain(Secret::new(PASSWORD.into()))), level };
    let users = [("anna".into(), user(Permission::Write)), ("ivan".into(), user(Permission::Read))];
    access::Settings { users: users.into(), anonymous: None }
}

/// What a server runs on. It is slow to make, so the fuzz target keeps one for all its servers.
pub struct Host {
    /// Its time is paused, and jumps ahead whenever all wait for a timer.
    pub runtime: Runtime,
    space: Arc<AddressSpace>,
    journal: Journal,
    data_dir: TempDir,
}

impl Host {
    pub fn new() -> Rc<Self> {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let _context = runtime.enter();
        let hub = Arc::new(Hub::default());
        let journal = Journal::open(journal::Settings::default(), &hub, Vec::new()).unwrap();
        let space = Arc::new(AddressSpace::new(hub, "urn:server"));
        Rc::new(Self { runtime, space, journal, data_dir: tempfile::tempdir().unwrap() })
    }

    pub fn hub(&self) -> &Hub {
        self.space.hub()
    }
}

pub struct TestServer {
    server: RefCell<Server>,
    last_channel: RefCell<u32>,
    pub users: Arc<Users>,
    pub host: Rc<Host>,
}

impl TestServer {
    /// With every endpoint, and the [`users`].
    pub fn new() -> Rc<Self> {
        Self::on(Host::new(), Discovery::new("server", LISTEN, None, true))
    }

    pub fn on(host: Rc<Host>, mut discovery: Discovery) -> Rc<Self> {
        discovery.key_pair = Some(SERVER_KEYS.clone());
        let users = Arc::new(Users::new(users()));
        let logins = Logins { users: users.clone(), listener: LISTEN, key_pair: discovery.key_pair.clone() };
        let history = History::new(host.space.clone(), host.journal.clone(), host.runtime.handle().clone());
        let server = Server::new(discovery, logins, Clients::in_data_dir(host.data_dir.path()), history);
        Rc::new(Self { server: server.into(), last_channel: 0.into(), users, host })
    }

    pub fn now(&self) -> Moment {
        let _context = self.host.runtime.enter();
        self.host.hub().clock().now()
    }

    fn with<T>(&self, work: impl FnOnce(&mut Server, Moment) -> T) -> T {
        let _context = self.host.runtime.enter();
        work(&mut self.server.borrow_mut(), self.now())
    }

    /// Lets time pass, and then runs the server's timers.
    pub fn advance(&self, duration: Duration) {
        self.host.runtime.block_on(tokio::time::advance(duration));
        self.with(Server::handle_timeout);
    }

    /// As an operator does it: after a first attempt has been rejected.
    pub fn trust(&self, keys: &KeyPair) {
        let mut clients = Clients::in_data_dir(self.host.data_dir.path());
        if clients.admit(&keys.certificate, LISTEN, self.now()).is_err() {
            clients.trust(&keys.certificate.thumbprint()).unwrap();
        }
    }

    pub fn distrust_all(&self) {
        std::fs::remove_dir_all(self.host.data_dir.path().join("opcua/trusted")).unwrap();
    }
}
