//! The current connection of one device that dials in.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};
use tracing::warn;

use super::identity::Identity;
use crate::drivers::{Fault, http};
use crate::model::excerpt;

/// A device that dials again this soon after losing its connection stays online.
const REDIAL_GRACE: Duration = Duration::from_secs(3);

#[derive(Clone)]
enum State {
    Up(Arc<http::Client>),
    DownSince(Instant),
}

impl State {
    fn is(&self, client: &Arc<http::Client>) -> bool {
        matches!(self, Self::Up(current) if Arc::ptr_eq(current, client))
    }
}

/// Holds the connection that the listener has accepted for one device.
pub struct DialInSlot {
    pub address: SocketAddr,
    pub identity: Identity,
    pub timeout: Duration,
    state: watch::Sender<State>,
    last_serial: Mutex<Option<String>>,
    dialled_in: Notify,
}

impl DialInSlot {
    pub fn new(address: SocketAddr, identity: Identity, timeout: Duration) -> Self {
        let state = watch::Sender::new(State::DownSince(Instant::now()));
        Self { address, identity, timeout, state, last_serial: Mutex::default(), dialled_in: Notify::new() }
    }

    pub fn connect(&self, serial: String, client: http::Client) {
        if let Some(last) = self.last_serial.lock().replace(serial.clone()).filter(|last| *last != serial) {
            let (identity, last, serial) = (&self.identity, excerpt(&last, 40), excerpt(&serial, 40));
            warn!(
                "{identity} was serial {last} and is now {serial}: unless the device was replaced, two share that id"
            );
        }
        self.state.send_replace(State::Up(Arc::new(client)));
        self.dialled_in.notify_one();
    }

    /// Returns once for each connection that the device makes.
    pub async fn wait_for_dial_in(&self) {
        self.dialled_in.notified().await;
    }

    /// Runs `work` on the device's connection, and restarts it if a new connection replaces that one.
    pub async fn with_connection<T, F>(&self, work: impl Fn(Arc<http::Client>) -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let mut states = self.state.subscribe();
        loop {
            let state = states.borrow_and_update().clone();
            match state {
                State::DownSince(since) => {
                    let redial = timeout_at(since + REDIAL_GRACE, states.changed());
                    redial.await.map(drop).map_err(|_| self.not_connected())?;
                }
                State::Up(client) => tokio::select! {
                    _ = states.changed() => {}
                    result = work(client.clone()) => {
                        if !client.has_idle_connection() {
                            self.hang_up_if(|state| state.is(&client));
                        }
                        return result;
                    }
                },
            }
        }
    }

    pub fn hang_up(&self) {
        self.hang_up_if(|state| matches!(state, State::Up(_)));
    }

    fn hang_up_if(&self, condition: impl FnOnce(&State) -> bool) {
        self.state
            .send_if_modified(|state| condition(state).then(|| *state = State::DownSince(Instant::now())).is_some());
    }

    fn not_connected(&self) -> Fault {
        let address = self.address;
        Fault::new(format_args!("it has not dialled in to {address}: check its link and the server address set in it"))
    }
}
