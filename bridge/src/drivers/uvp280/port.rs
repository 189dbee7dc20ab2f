//! Passive-server mode: a port that devices dial, shared by all that name it.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::xmlio::{self, Options, Request};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;
use tracing::{debug, info, warn};

use super::identity::{Caller, Identity};
use super::link::Question;
use crate::drivers::{Fault, http, within};
use crate::model::excerpt;
use crate::net::Stream;

/// How many callers may have yet to say who they are, beyond one for each device. The oldest makes room.
const SPARE_CALLERS: usize = 64;
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// A device that dials again this soon after losing its connection has not been away.
const REDIAL_GRACE: Duration = Duration::from_secs(3);
const REMEMBERED_REFUSALS: usize = 256;

/// A process can listen on an address only once. A port closes with the last of its seats.
static PORTS: Mutex<BTreeMap<SocketAddr, Weak<Port>>> = Mutex::new(BTreeMap::new());

struct Port {
    address: SocketAddr,
    listener: TcpListener,
    seats: Mutex<HashMap<Identity, Weak<Seat>>>,
    refusals: Mutex<HashSet<String>>,
    _answering: AbortOnDropHandle<()>,
}

impl Port {
    fn at(address: SocketAddr) -> io::Result<Arc<Self>> {
        let mut ports = PORTS.lock();
        ports.retain(|_, port| port.strong_count() > 0);
        if let Some(port) = ports.get(&address).and_then(Weak::upgrade) {
            return Ok(port);
        }
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let listener = TcpListener::from_std(listener)?;
        info!("listening on {address} for flow computers that dial in");
        let port = Arc::new_cyclic(|port| Self {
            address,
            listener,
            seats: Mutex::default(),
            refusals: Mutex::default(),
            _answering: AbortOnDropHandle::new(tokio::spawn(answer_calls(port.clone()))),
        });
        ports.insert(address, Arc::downgrade(&port));
        Ok(port)
    }

    /// As long as the slowest of its devices may take over a reply.
    fn patience(&self) -> Duration {
        let seats = self.seats.lock();
        seats.values().filter_map(|seat| Some(seat.upgrade()?.timeout)).max().unwrap_or_default().min(LONGEST_SILENCE)
    }

    fn admit(&self, caller: Caller, line: http::Client) -> Result<(), Fault> {
        let Some(seat) = caller.identities().find_map(|identity| self.seats.lock().get(&identity)?.upgrade()) else {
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

/// It holds the port only for moments, so that the address is free as soon as the last seat is gone.
async fn answer_calls(port: Weak<Port>) {
    // The task may start before the port that it serves is finished, which is so once `PORTS` is free.
    drop(PORTS.lock());
    let mut callers: VecDeque<AbortOnDropHandle<()>> = VecDeque::new();
    loop {
        let call = poll_fn(|context| port.upgrade().map_or(Poll::Pending, |port| port.listener.poll_accept(context)));
        let Ok((stream, peer)) = call.await else {
            // Such as too many open files, which another try at once would not cure.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Some((devices, patience)) = port.upgrade().map(|port| {
            let devices = port.seats.lock().len();
            (devices, port.patience())
        }) else {
            return;
        };
        callers.retain(|caller| !caller.is_finished());
        if callers.len() >= devices + SPARE_CALLERS {
            callers.pop_front();
        }
        callers.push_back(AbortOnDropHandle::new(tokio::spawn(greet(port.clone(), stream, peer, patience))));
    }
}

async fn greet(port: Weak<Port>, stream: TcpStream, peer: SocketAddr, patience: Duration) {
    let _ = stream.set_nodelay(true);
    let line = http::Client::new(Call(Mutex::new(Some(stream))), peer.ip().to_string(), 1);
    let (question, mut caller) = (Question::new(xmlio::PATH, &Request::description(Options::NONE)), Caller::default());
    let asked = within(patience, question.put(&line, |item| caller.hear(item))).await;
    if let Some(port) = port.upgrade()
        && let Err(fault) = asked.and_then(|()| port.admit(caller, line))
    {
        port.refuse(peer, &fault);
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

#[derive(Clone)]
enum Line {
    Up(Arc<http::Client>),
    DownSince(Instant),
}

impl Line {
    fn is(&self, client: &Arc<http::Client>) -> bool {
        matches!(self, Self::Up(held) if Arc::ptr_eq(held, client))
    }
}

/// One device's place at a port.
pub struct Seat {
    port: Arc<Port>,
    identity: Identity,
    timeout: Duration,
    line: watch::Sender<Line>,
    last_serial: Mutex<Option<String>>,
    rung: Notify,
}

impl Seat {
    pub fn take(address: SocketAddr, identity: Identity, timeout: Duration) -> io::Result<Arc<Self>> {
        let (port, line) = (Port::at(address)?, watch::Sender::new(Line::DownSince(Instant::now())));
        let seat = Arc::new(Self { port, identity, timeout, line, last_serial: Mutex::default(), rung: Notify::new() });
        let mut seats = seat.port.seats.lock();
        seats.retain(|_, seat| seat.strong_count() > 0);
        seats.insert(seat.identity.clone(), Arc::downgrade(&seat));
        drop(seats);
        Ok(seat)
    }

    fn connect(&self, serial: String, line: http::Client) {
        if let Some(last) = self.last_serial.lock().replace(serial.clone()).filter(|last| *last != serial) {
            let (identity, last, serial) = (&self.identity, excerpt(&last, 40), excerpt(&serial, 40));
            warn!(
                "{identity} was serial {last} and is now {serial}: unless the device was replaced, two share that id"
            );
        }
        self.line.send_replace(Line::Up(Arc::new(line)));
        self.rung.notify_one();
    }

    /// Ends when the device has dialled, once for each call.
    pub async fn rung(&self) {
        self.rung.notified().await;
    }

    /// Does `work` on the device's connection, and starts it anew if another replaces that meanwhile.
    pub async fn on_line<T, F>(&self, work: impl Fn(Arc<http::Client>) -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let mut lines = self.line.subscribe();
        loop {
            let line = lines.borrow_and_update().clone();
            match line {
                Line::DownSince(since) => {
                    timeout_at(since + REDIAL_GRACE, lines.changed()).await.map(drop).map_err(|_| self.absent())?;
                }
                Line::Up(client) => tokio::select! {
                    _ = lines.changed() => {}
                    result = work(client.clone()) => {
                        if !client.has_idle_connection() {
                            self.hang_up_if(|line| line.is(&client));
                        }
                        return result;
                    }
                },
            }
        }
    }

    pub fn hang_up(&self) {
        self.hang_up_if(|line| matches!(line, Line::Up(_)));
    }

    fn hang_up_if(&self, is_meant: impl FnOnce(&Line) -> bool) {
        self.line.send_if_modified(|line| is_meant(line).then(|| *line = Line::DownSince(Instant::now())).is_some());
    }

    fn absent(&self) -> Fault {
        let address = self.port.address;
        Fault::new(format_args!("it has not dialled in to {address}: check its link and the server address set in it"))
    }
}
