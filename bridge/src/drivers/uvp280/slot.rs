//! The current connection of one device that dials in.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};
use tracing::warn;

use super::caller::Caller;
use super::identity::Identity;
use super::request::keep_alive_time;
use crate::drivers::{Fault, Timing, http};
use crate::model::excerpt;
use crate::net::Traffic;

/// A device that dials again this soon after losing its connection stays online.
const REDIAL_GRACE: Duration = Duration::from_secs(3);

#[derive(Clone)]
enum State {
    Up(Arc<Caller>),
    /// There is no cause before the first connection.
    Down {
        since: Instant,
        cause: Option<Fault>,
    },
}

impl State {
    fn is(&self, caller: &Arc<Caller>) -> bool {
        matches!(self, Self::Up(current) if Arc::ptr_eq(current, caller))
    }
}

/// Holds the connection that the listener has accepted for one device.
pub struct DialInSlot {
    pub address: SocketAddr,
    pub identity: Identity,
    pub timeout: Duration,
    pub keep_alive: Duration,
    traffic: Traffic,
    state: watch::Sender<State>,
    last_serial: Mutex<Option<String>>,
    /// Why the last caller on this port did not say which device it is.
    unidentified: Mutex<Option<Fault>>,
    dialled_in: Notify,
}

impl DialInSlot {
    pub fn new(address: SocketAddr, identity: Identity, timing: &Timing, traffic: Traffic) -> Self {
        Self {
            address,
            identity,
            timeout: timing.timeout,
            keep_alive: keep_alive_time(timing.poll),
            traffic,
            state: watch::Sender::new(State::Down { since: Instant::now(), cause: None }),
            last_serial: Mutex::default(),
            unidentified: Mutex::default(),
            dialled_in: Notify::new(),
        }
    }

    pub fn connect(&self, serial: String, caller: Caller) {
        if let Some(last) = self.last_serial.lock().replace(serial.clone()).filter(|last| *last != serial) {
            let (identity, last, serial) = (&self.identity, excerpt(&last, 40), excerpt(&serial, 40));
            warn!(
                "{identity} was serial {last} and is now {serial}: unless the device was replaced, two share that id"
            );
        }
        caller.count_in(&self.traffic);
        self.state.send_replace(State::Up(Arc::new(caller)));
        self.dialled_in.notify_one();
    }

    pub fn note_unidentified_caller(&self, fault: &Fault) {
        *self.unidentified.lock() = Some(fault.clone());
    }

    pub fn serial(&self) -> Option<String> {
        self.last_serial.lock().clone().filter(|serial| !serial.is_empty())
    }

    pub fn is_down(&self) -> bool {
        matches!(*self.state.borrow(), State::Down { .. })
    }

    /// Returns once for each connection that the device makes.
    pub async fn wait_for_dial_in(&self) {
        self.dialled_in.notified().await;
    }

    /// Runs `work` on the device's connection, and restarts it if a new connection replaces that one.
    /// It does so only once, because the request itself may be what makes the device restart.
    pub async fn with_connection<T, F>(&self, work: impl Fn(Arc<http::Client>) -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let mut states = self.state.subscribe();
        let mut is_restarted = false;
        loop {
            let state = states.borrow_and_update().clone();
            match state {
                State::Down { since, cause } => {
                    let redial = timeout_at(since + REDIAL_GRACE, states.changed());
                    redial.await.map(drop).map_err(|_| self.not_connected(cause))?;
                }
                State::Up(caller) => tokio::select! {
                    _ = states.changed() => {
                        if std::mem::replace(&mut is_restarted, true) {
                            return Err(Fault::new("the device dials in anew instead of answering"));
                        }
                    }
                    result = work(caller.client.clone()) => {
                        if !caller.end_exchange(result.is_ok()) && let Err(fault) = &result {
                            self.hang_up_if(|state| state.is(&caller), fault.clone());
                        }
                        return result;
                    }
                },
            }
        }
    }

    pub fn hang_up(&self, cause: Fault) {
        self.hang_up_if(|state| matches!(state, State::Up(_)), cause);
    }

    fn hang_up_if(&self, condition: impl FnOnce(&State) -> bool, cause: Fault) {
        let down = State::Down { since: Instant::now(), cause: Some(cause) };
        self.state.send_if_modified(|state| condition(state).then(|| *state = down).is_some());
    }

    fn not_connected(&self, cause: Option<Fault>) -> Fault {
        let address = self.address;
        Fault::new(match (cause, &*self.unidentified.lock()) {
            (Some(cause), _) => format!("{cause}; waiting for its next call to {address}"),
            (None, Some(cause)) => {
                format!("a caller on {address}, which may be this device, gave no identity: {cause}")
            }
            (None, None) => {
                format!("it has not dialled in to {address}: check its link and the server address set in it")
            }
        })
    }
}
