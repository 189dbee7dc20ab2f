//! Passive-server mode: a port that devices dial, shared by all that name it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::xmlio::{self, Options, Request};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use tracing::{debug, error, info, warn};

use super::identity::Caller;
use super::link::Question;
use super::seat::Seat;
use crate::drivers::{Fault, http, within};
use crate::model::excerpt;
use crate::net::{OpenConnections, Stream, accept_loop};

/// How many callers may have yet to say who they are, beyond one for each device. The oldest makes room.
const SPARE_CALLERS: usize = 64;
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
const REMEMBERED_REFUSALS: usize = 256;
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// A process can listen on an address only once. A port closes with the last of its bookings.
static PORTS: Mutex<BTreeMap<SocketAddr, OpenPort>> = Mutex::new(BTreeMap::new());

struct OpenPort {
    port: Arc<Port>,
    _answering: AbortOnDropHandle<()>,
}

/// Has a seat's calls put through. Once it is dropped the seat gets no more, and a port that is left empty is free.
pub struct Booking {
    port: Arc<Port>,
    seat: Arc<Seat>,
}

impl Booking {
    pub fn of(seat: Arc<Seat>) -> io::Result<Self> {
        let mut ports = PORTS.lock();
        let port = match ports.entry(seat.address) {
            Entry::Occupied(open) => open.get().port.clone(),
            Entry::Vacant(free) => free.insert(Port::open(seat.address)?).port.clone(),
        };
        port.seats.lock().push(seat.clone());
        Ok(Self { port, seat })
    }
}

impl Drop for Booking {
    /// An aborted task or a read of the archive may still hold the seat or the port, so neither waits for its last owner.
    fn drop(&mut self) {
        let (mut ports, mut seats) = (PORTS.lock(), self.port.seats.lock());
        seats.retain(|seat| !Arc::ptr_eq(seat, &self.seat));
        self.seat.hang_up();
        if seats.is_empty() {
            *self.port.listener.lock() = None;
            ports.remove(&self.port.address);
        }
    }
}

struct Port {
    address: SocketAddr,
    /// `None` once it is closed.
    listener: Mutex<Option<TcpListener>>,
    /// Oldest first.
    seats: Mutex<Vec<Arc<Seat>>>,
    refusals: Mutex<HashSet<String>>,
}

impl Port {
    fn open(address: SocketAddr) -> io::Result<OpenPort> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let listener = Mutex::new(Some(TcpListener::from_std(listener)?));
        info!("listening on {address} for flow computers that dial in");
        let port = Arc::new(Self { address, listener, seats: Mutex::default(), refusals: Mutex::default() });
        let served = port.clone();
        let answering = tokio::spawn(keep_answering(address, move || served.clone().answer_calls()));
        Ok(OpenPort { port, _answering: AbortOnDropHandle::new(answering) })
    }

    async fn answer_calls(self: Arc<Self>) {
        // The first seat is in once `PORTS` is free.
        drop(PORTS.lock());
        let admit = |open: &mut OpenConnections, _| {
            if open.len() >= self.seats.lock().len() + SPARE_CALLERS {
                open.pop_front();
            }
            true
        };
        accept_loop(
            |context| self.listener.lock().as_ref().map_or(Poll::Pending, |it| it.poll_accept(context)),
            admit,
            |stream, peer| self.clone().greet(stream, peer),
        )
        .await;
    }

    async fn greet(self: Arc<Self>, stream: TcpStream, peer: SocketAddr) {
        let _ = stream.set_nodelay(true);
        let line = http::Client::new(Call(Mutex::new(Some(stream))), peer.ip().to_string(), 1);
        let (question, mut caller) =
            (Question::new(xmlio::PATH, &Request::description(Options::NONE)), Caller::default());
        let asked = within(self.patience(), question.put(&line, |item| caller.hear(item))).await;
        if let Err(fault) = asked.and_then(|()| self.admit(caller, line)) {
            self.refuse(peer, &fault);
        }
    }

    /// As long as the slowest of its devices may take over a reply.
    fn patience(&self) -> Duration {
        self.seats.lock().iter().map(|seat| seat.timeout).max().unwrap_or_default().min(LONGEST_SILENCE)
    }

    fn admit(&self, caller: Caller, line: http::Client) -> Result<(), Fault> {
        let seats = self.seats.lock();
        // A driver may be made before the one that it replaces is gone, so the newest seat counts.
        let Some(seat) = caller.identities().find_map(|identity| seats.iter().rfind(|seat| seat.identity == identity))
        else {
            let (serial, object_id) = (excerpt(&caller.serial, 40), excerpt(&caller.object_id, 80));
            return Err(Fault::new(format_args!(
                "no device on this port has `serial` {serial} or `object_id` {object_id}: add a section for it"
            )));
        };
        seat.connect(caller.serial, line);
        Ok(())
    }

    /// A refused device dials again and again, and is worth one line.
    fn refuse(&self, peer: SocketAddr, fault: &Fault) {
        let mut refusals = self.refusals.lock();
        let line = format!("a call from {} to {} is dropped: {fault}", peer.ip(), self.address);
        if refusals.len() < REMEMBERED_REFUSALS && refusals.insert(line.clone()) {
            warn!("{line}");
        } else {
            debug!("{line}");
        }
    }
}

/// The port belongs to no one device, so no supervisor would notice that its calls go unanswered.
async fn keep_answering<F: Future>(address: SocketAddr, answer: impl Fn() -> F) {
    loop {
        let _ = AssertUnwindSafe(answer()).catch_unwind().await;
        error!("the answering of calls to {address} has failed, and starts again");
        sleep(RESTART_PAUSE).await;
    }
}

/// The one connection that a call is.
struct Call(Mutex<Option<TcpStream>>);

#[async_trait]
impl http::Dial for Call {
    async fn dial(&self) -> Result<Box<dyn Stream>, Fault> {
        Ok(Box::new(self.0.lock().take().ok_or_else(|| Fault::new("the device has hung up"))?))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_answering_starts_again_after_a_panic() {
        let starts = AtomicUsize::new(0);
        let answer = async || {
            assert!(starts.fetch_add(1, SeqCst) >= 2, "the first two fail");
            std::future::pending::<()>().await;
        };
        let _ = tokio::time::timeout(10 * RESTART_PAUSE, keep_answering(([127, 0, 0, 1], 0).into(), answer)).await;
        assert_eq!(starts.into_inner(), 3);
    }
}
