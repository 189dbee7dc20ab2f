//! Shares out the module's sockets, of which its other clients may leave only one.
//!
//! A module with no free socket may accept a connection and then drop it, or leave it waiting. A read can be repeated
//! or come late, but a command cannot. So requests take turns on one connection, and a command uses that one too.
//! The event stream and a second connection for requests are extras, which are given up if they leave no room.

use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::alcobarrier::MIN_CONNECTIONS;
use tokio::sync::{Mutex, OwnedMutexGuard, watch};
use tokio::time::{Instant, sleep, timeout};

use crate::drivers::http::Client;

const MAIN: usize = 0;
const SPARE: usize = 1;
/// With the stream, this leaves one socket of the smallest module for the site's access-control system.
const SLOTS: usize = MIN_CONNECTIONS - 2;
/// The limit for each step towards [`Stream::Proven`]. A full module may leave a connection waiting in silence.
const PROOF_TIMEOUT: Duration = Duration::from_secs(3);
/// Longer than the pause between two attempts to open the stream, each of which tests for a second socket.
const SINGLE_FOR: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stream {
    #[default]
    Opening,
    Open,
    /// A request has been answered while the stream was open, so there is room for both.
    Proven,
    Closed,
}

#[derive(Default)]
struct State {
    stream: Stream,
    /// Until then, the module counts as having one free socket.
    single_until: Option<Instant>,
    /// The slot that an awaited test holds.
    awaited: Option<usize>,
    /// How many commands hold a turn.
    commands: usize,
}

impl State {
    fn is_single(&self) -> bool {
        self.single_until.is_some_and(|until| Instant::now() < until)
    }

    fn mark_single(&mut self) {
        self.single_until = Some(Instant::now() + SINGLE_FOR);
    }

    fn is_settled(&self) -> bool {
        matches!(self.stream, Stream::Proven | Stream::Closed)
    }

    fn close_unproven_stream(&mut self) {
        if !self.is_settled() {
            self.stream = Stream::Closed;
            self.mark_single();
        }
    }
}

struct Slot {
    client: Arc<Client>,
    lock: Arc<Mutex<()>>,
}

pub struct Sockets {
    slots: [Slot; SLOTS],
    stream: Client,
    state: watch::Sender<State>,
}

impl Sockets {
    /// Each client must allow one connection, so that it closes the old one before it opens the next.
    pub fn new(client: impl Fn() -> Client) -> Self {
        let slots = std::array::from_fn(|_| Slot { client: Arc::new(client()), lock: Arc::default() });
        Self { slots, stream: client(), state: watch::Sender::default() }
    }

    fn clients(&self) -> impl Iterator<Item = &Client> {
        self.slots.iter().map(|slot| &*slot.client).chain([&self.stream])
    }

    pub fn set_host(&self, host: &str) {
        self.clients().for_each(|client| client.set_host(host.into()));
    }

    /// Closes the idle connections, and forgets what was learned of the module.
    pub fn reset(&self) {
        self.clients().for_each(Client::hang_up);
        self.state.send_modify(|state| {
            state.stream = Stream::Opening;
            state.single_until = None;
        });
    }

    pub fn is_single(&self) -> bool {
        self.state.borrow().is_single()
    }

    /// Waits for the main connection, and after `spare_after` for the spare one too.
    pub async fn turn(&self, spare_after: Duration) -> Turn {
        let lock = async |slot: usize| (slot, self.slots[slot].lock.clone().lock_owned().await);
        let spare = async {
            while self.state.borrow().awaited != Some(MAIN) {
                sleep(spare_after).await;
                if !self.is_single() {
                    break;
                }
            }
            lock(SPARE).await
        };
        let (slot, guard) = tokio::select! {
            biased;
            main = lock(MAIN) => main,
            spare = spare => spare,
        };
        if slot == MAIN {
            self.slots[SPARE].client.hang_up();
        }
        Turn {
            client: self.slots[slot].client.clone(),
            slot,
            is_beside_stream: self.state.borrow().stream == Stream::Open,
            is_command: false,
            state: self.state.clone(),
            _guard: guard,
        }
    }

    /// Closes the connections that no request is using.
    pub fn close_idle(&self) {
        self.slots.iter().for_each(|slot| slot.client.hang_up());
    }

    /// The sole use of the connection that `turn` does not hold.
    pub async fn other(&self, turn: &Turn) -> (&Client, OwnedMutexGuard<()>) {
        let slot = &self.slots[if turn.slot == MAIN { SPARE } else { MAIN }];
        (&slot.client, slot.lock.clone().lock_owned().await)
    }

    /// Gives a stream that is being opened until `limit` to prove that it leaves room for a command.
    pub async fn settle(&self, limit: Duration) {
        let _ = timeout(limit, self.wait_for(|state| state.is_settled() || state.is_single())).await;
        self.state.send_modify(State::close_unproven_stream);
    }

    /// Waits until no command is under way, because the stream could take its socket.
    pub async fn reserve_stream(&self) -> StreamLease<'_> {
        let reserve = |state: &mut State| {
            if state.commands == 0 {
                state.stream = Stream::Opening;
            }
            state.commands == 0
        };
        while !self.state.send_if_modified(reserve) {
            self.wait_for(|state| state.commands == 0).await;
        }
        StreamLease(self)
    }

    async fn wait_for(&self, condition: impl FnMut(&State) -> bool) {
        let _ = self.state.subscribe().wait_for(condition).await;
    }
}

/// The sole use of one connection for requests.
pub struct Turn {
    pub client: Arc<Client>,
    slot: usize,
    is_beside_stream: bool,
    is_command: bool,
    state: watch::Sender<State>,
    _guard: OwnedMutexGuard<()>,
}

impl Turn {
    pub fn answered(&self) {
        self.state.send_if_modified(|state| {
            let is_proof = self.is_beside_stream && state.stream == Stream::Open;
            if is_proof {
                state.stream = Stream::Proven;
                state.single_until = None;
            }
            is_proof
        });
    }

    /// Gives up an extra connection, because this one gets no socket.
    pub fn make_room(&self) {
        self.state.send_modify(|state| {
            let had_stream = std::mem::replace(&mut state.stream, Stream::Closed) != Stream::Closed;
            let others = usize::from(had_stream) + usize::from(self.slot == SPARE);
            if others == 1 {
                state.mark_single();
            }
        });
    }

    /// Keeps a new stream from taking the command's socket.
    pub fn begin_command(&mut self) {
        self.is_command = true;
        self.state.send_modify(|state| {
            state.commands += 1;
            state.close_unproven_stream();
        });
    }

    /// An awaited test keeps its connection, so all other requests go to the other one at once.
    pub fn begin_awaited_test(&self) {
        self.state.send_modify(|state| state.awaited = Some(self.slot));
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.is_command {
            self.state.send_modify(|state| {
                state.commands -= 1;
                state.awaited.take_if(|slot| *slot == self.slot);
            });
        }
    }
}

/// The right to open the event stream and keep it, until [`Self::revoked`] returns.
pub struct StreamLease<'a>(&'a Sockets);

impl StreamLease<'_> {
    pub fn client(&self) -> &Client {
        &self.0.stream
    }

    /// Notes whether the request for the stream got any reply.
    pub fn requested(&self, has_reply: bool) {
        self.0.state.send_modify(|state| match state.stream {
            Stream::Opening if has_reply => state.stream = Stream::Open,
            _ => state.close_unproven_stream(),
        });
    }

    pub async fn revoked(&self) {
        loop {
            let stream = self.0.state.borrow().stream;
            let changed = self.0.wait_for(|state| state.stream != stream);
            if stream == Stream::Closed {
                return;
            } else if stream == Stream::Proven {
                changed.await;
            } else if timeout(PROOF_TIMEOUT, changed).await.is_err() {
                self.0.state.send_modify(State::close_unproven_stream);
            }
        }
    }
}

impl Drop for StreamLease<'_> {
    fn drop(&mut self) {
        self.0.stream.hang_up();
        self.0.state.send_modify(|state| state.stream = Stream::Closed);
    }
}
