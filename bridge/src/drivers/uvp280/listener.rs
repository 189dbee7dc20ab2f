//! Passive-server mode: the listener that devices dial in to, shared by all with the same `listen`.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use fieldbridge_codec::xmlio::{self, Options, Request};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use tracing::{debug, error, info, warn};

use super::caller::Caller;
use super::identity::ReportedIdentity;
use super::request::PreparedRequest;
use super::slot::DialInSlot;
use crate::drivers::{Fault, within};
use crate::model::excerpt;
use crate::net::{self, OpenConnections, accept_loop};

/// Unidentified connections allowed beyond one for each device. Above that, the oldest is closed.
const SPARE_CONNECTIONS: usize = 64;
const MAX_IDENTIFY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_LOGGED_REJECTIONS: usize = 256;
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// A process can bind an address only once. A listener closes when its last registration is dropped.
static LISTENERS: Mutex<BTreeMap<SocketAddr, RunningListener>> = Mutex::new(BTreeMap::new());

struct RunningListener {
    shared: Arc<SharedListener>,
    _task: AbortOnDropHandle<()>,
}

/// Routes a device's incoming connections to its slot, until dropped. Dropping the last one frees the port.
pub struct Registration {
    shared: Arc<SharedListener>,
    slot: Arc<DialInSlot>,
}

impl Registration {
    pub fn new(slot: Arc<DialInSlot>) -> io::Result<Self> {
        let mut listeners = LISTENERS.lock();
        let shared = match listeners.entry(slot.address) {
            Entry::Occupied(open) => open.get().shared.clone(),
            Entry::Vacant(free) => free.insert(SharedListener::open(slot.address)?).shared.clone(),
        };
        shared.slots.lock().push(slot.clone());
        Ok(Self { shared, slot })
    }
}

impl Drop for Registration {
    /// Closes both explicitly: an aborted task or an archive read may still hold the slot or the listener.
    fn drop(&mut self) {
        let mut listeners = LISTENERS.lock();
        let mut slots = self.shared.slots.lock();
        slots.retain(|slot| !Arc::ptr_eq(slot, &self.slot));
        self.slot.hang_up(Fault::new("its driver has stopped"));
        if slots.is_empty() {
            *self.shared.listener.lock() = None;
            listeners.remove(&self.shared.address);
        }
    }
}

struct SharedListener {
    address: SocketAddr,
    /// `None` once it is closed.
    listener: Mutex<Option<TcpListener>>,
    /// Oldest first.
    slots: Mutex<Vec<Arc<DialInSlot>>>,
    logged_rejections: Mutex<HashSet<String>>,
}

impl SharedListener {
    fn open(address: SocketAddr) -> io::Result<RunningListener> {
        let listener = Mutex::new(Some(net::bind(address)?));
        info!("listening on {address} for flow computers that dial in");
        let shared = Arc::new(Self { address, listener, slots: Mutex::default(), logged_rejections: Mutex::default() });
        let served = shared.clone();
        let task = tokio::spawn(restart_on_panic(address, move || served.clone().accept_connections()));
        Ok(RunningListener { shared, _task: AbortOnDropHandle::new(task) })
    }

    async fn accept_connections(self: Arc<Self>) {
        // Waits until the first slot is registered, which happens under this lock.
        drop(LISTENERS.lock());
        let admit = |open: &mut OpenConnections, _| {
            if open.len() >= self.slots.lock().len() + SPARE_CONNECTIONS {
                open.pop_front();
            }
            true
        };
        let accept =
            |context: &mut Context| self.listener.lock().as_ref().map_or(Poll::Pending, |it| it.poll_accept(context));
        accept_loop(accept, admit, |stream, peer| self.clone().identify(stream, peer)).await;
    }

    async fn identify(self: Arc<Self>, stream: TcpStream, peer: SocketAddr) {
        let caller = Caller::new(stream, peer.ip().to_string());
        let keep_alive = self.slots.lock().iter().map(|slot| slot.keep_alive).max().unwrap_or_default();
        let request = PreparedRequest::new(xmlio::PATH, &Request::description(Options::NONE), keep_alive);
        let asked = request.execute(&caller.client, ReportedIdentity::default, ReportedIdentity::update);
        let reported = within(self.identify_timeout(), asked).await;
        if let Err(fault) = &reported {
            self.slots.lock().iter().for_each(|slot| slot.note_unidentified_caller(fault));
        }
        if let Err(fault) = reported.and_then(|reported| self.admit(reported, caller)) {
            self.log_rejection(peer, &fault);
        }
    }

    /// The longest `timeout` among the registered devices, up to a limit.
    fn identify_timeout(&self) -> Duration {
        self.slots.lock().iter().map(|slot| slot.timeout).max().unwrap_or_default().min(MAX_IDENTIFY_TIMEOUT)
    }

    fn admit(&self, reported: ReportedIdentity, caller: Caller) -> Result<(), Fault> {
        let slots = self.slots.lock();
        // A new driver may register before the one that it replaces is dropped, so the newest slot wins.
        let slot_of = |identity| slots.iter().rfind(|slot| slot.identity == identity);
        let Some(slot) = reported.identities().find_map(slot_of) else {
            let (serial, object_id) = (excerpt(&reported.serial, 40), excerpt(&reported.object_id, 80));
            return Err(Fault::new(format_args!(
                "no device on this port has `serial` {serial} or `object_id` {object_id}: add a section for it"
            )));
        };
        slot.connect(reported.serial, caller);
        Ok(())
    }

    /// A rejected device keeps dialling, so each distinct rejection gets only one warning.
    fn log_rejection(&self, peer: SocketAddr, fault: &Fault) {
        let mut logged_rejections = self.logged_rejections.lock();
        let message = format!("a call from {} to {} is dropped: {fault}", peer.ip(), self.address);
        if logged_rejections.len() < MAX_LOGGED_REJECTIONS && logged_rejections.insert(message.clone()) {
            warn!("{message}");
        } else {
            debug!("{message}");
        }
    }
}

/// The listener is shared by several devices, so no supervisor would restart it.
async fn restart_on_panic<F: Future>(address: SocketAddr, serve: impl Fn() -> F) {
    loop {
        let _ = AssertUnwindSafe(serve()).catch_unwind().await;
        error!("the answering of calls to {address} has failed, and starts again");
        sleep(RESTART_PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_accept_loop_restarts_after_a_panic() {
        let starts = AtomicUsize::new(0);
        let serve = async || {
            assert!(starts.fetch_add(1, SeqCst) >= 2, "the first two fail");
            std::future::pending::<()>().await;
        };
        let _ = tokio::time::timeout(10 * RESTART_PAUSE, restart_on_panic(([127, 0, 0, 1], 0).into(), serve)).await;
        assert_eq!(starts.into_inner(), 3);
    }
}
