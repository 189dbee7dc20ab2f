//! How each output is doing, for the API, the metrics and the console.

use std::net::SocketAddr;
use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::hub::{Status, TimedError};
use crate::model::Clock;

/// The state of each output that runs, by the name of its section, in the order of starting.
#[derive(Default)]
pub struct OutputStates(Mutex<Vec<(&'static str, StatusHandle)>>);

#[derive(Debug, Clone)]
pub struct OutputState {
    pub status: Status,
    /// When it last went online or offline, or else when it started.
    pub since: Timestamp,
    /// It stays after the output is online again.
    pub last_error: Option<TimedError>,
    /// Each open connection with the time of its start, oldest first.
    pub clients: Vec<(SocketAddr, Timestamp)>,
}

impl OutputStates {
    pub(super) fn handle(&self, name: &'static str, clock: &Clock) -> StatusHandle {
        let mut all = self.0.lock();
        if let Some((_, handle)) = all.iter().find(|(known, _)| *known == name) {
            return handle.clone();
        }
        let since = clock.now().wall;
        let state = OutputState { status: Status::Starting, since, last_error: None, clients: Vec::new() };
        let handle = StatusHandle { state: Arc::new(Mutex::new(state)), clock: clock.clone() };
        all.push((name, handle.clone()));
        handle
    }

    pub fn snapshot(&self) -> Vec<(&'static str, OutputState)> {
        self.0.lock().iter().map(|(name, handle)| (*name, handle.state.lock().clone())).collect()
    }
}

/// Through this an output reports its state.
#[derive(Clone)]
pub struct StatusHandle {
    state: Arc<Mutex<OutputState>>,
    clock: Clock,
}

impl StatusHandle {
    pub fn set_online(&self) {
        self.set(Status::Online);
    }

    /// Also for an output that is connected, but whose data does not get through.
    pub fn set_offline(&self, reason: &str) {
        self.set(Status::Offline(reason.into()));
    }

    fn set(&self, status: Status) {
        let now = self.clock.now().wall;
        let mut state = self.state.lock();
        if status.is_online() != state.status.is_online() {
            state.since = now;
        }
        if let Status::Offline(reason) = &status {
            state.last_error = Some((now, reason.clone()));
        }
        state.status = status;
    }

    /// Lists a client until the guard is dropped.
    pub fn add_client(&self, address: SocketAddr) -> ClientGuard {
        let client = (address, self.clock.now().wall);
        self.state.lock().clients.push(client);
        ClientGuard { state: self.state.clone(), client }
    }
}

#[must_use]
pub struct ClientGuard {
    state: Arc<Mutex<OutputState>>,
    client: (SocketAddr, Timestamp),
}

impl Drop for ClientGuard {
    fn drop(&mut self) {
        let clients = &mut self.state.lock().clients;
        if let Some(index) = clients.iter().position(|client| *client == self.client) {
            clients.remove(index);
        }
    }
}
