//! The thread that reads history, on a connection of its own, so that no reader delays a write.
//!
//! Devices take turns. While the journal is in memory there is no such connection, and the writer's thread reads.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rusqlite::Connection;
use tokio::sync::oneshot;

use super::writer::{Message, Read};
use super::{Journal, PendingRead, ReadError};

/// A read waits this long for earlier writes. With a stalled disk it then gives what the file has.
const MAX_WRITE_WAIT: Duration = Duration::from_secs(1);

/// Locked during each read. The writer locks it to close it, and to empty the write-ahead log.
pub type SharedConnection = Arc<Mutex<Option<Connection>>>;

/// Answers from the connection, or gives the read back for the writer's thread.
type Attempt = Box<dyn FnOnce(Option<&Connection>) -> Option<Read> + Send>;

pub struct Request {
    device: Option<Arc<str>>,
    /// Closes when the earlier writes are done.
    written: Receiver<()>,
    deadline: Instant,
    attempt: Attempt,
}

impl Journal {
    /// A read for a client. It sees what the hub has had of `device` until half a second ago, whatever `sync` is.
    pub(super) fn read_history<T, Q>(&self, device: Option<Arc<str>>, query: Q) -> impl PendingRead<T> + use<T, Q>
    where
        T: Send + 'static,
        Q: Fn(&[&Connection]) -> rusqlite::Result<T> + Send + 'static,
    {
        let (answer, answered) = oneshot::channel();
        let attempt: Attempt = Box::new(|db| {
            if answer.is_closed() {
                return None;
            }
            // One transaction, so that no compaction comes between two statements.
            match db.map(|db| query(&[&*db.unchecked_transaction()?])) {
                Some(Ok(found)) => answer.send(Ok(found)).ok().and(None),
                // The writer repeats a failed read, since only it can set a damaged file aside.
                Some(Err(_)) | None => Some(super::on_writer(query, answer)),
            }
        });
        let (done, written) = mpsc::channel();
        let _ = self.messages.send(Message::Barrier(device.clone(), done));
        let _ = self.requests.send(Request { device, written, deadline: Instant::now() + MAX_WRITE_WAIT, attempt });
        async { answered.await.unwrap_or(Err(ReadError::Closed)) }
    }
}

/// Runs until every [`Journal`] is dropped.
pub fn run(requests: &Receiver<Request>, connection: &SharedConnection, writer: &Sender<Message>) {
    let mut turns = Turns::default();
    while let Some(request) = turns.next().or_else(|| requests.recv().ok()) {
        let _ = request.written.recv_timeout(request.deadline.saturating_duration_since(Instant::now()));
        let db = connection.lock();
        let left = (request.attempt)(db.as_ref());
        MutexGuard::unlock_fair(db);
        left.into_iter().for_each(|read| _ = writer.send(Message::ReadHistory(read)));
        requests.try_iter().for_each(|request| turns.add(request));
    }
}

/// The waiting requests of each device, in the order of the devices' turns.
#[derive(Default)]
struct Turns(VecDeque<VecDeque<Request>>);

impl Turns {
    fn add(&mut self, request: Request) {
        match self.0.iter_mut().find(|queue| queue.front().is_some_and(|first| first.device == request.device)) {
            Some(queue) => queue.push_back(request),
            None => self.0.push_back([request].into()),
        }
    }

    fn next(&mut self) -> Option<Request> {
        let mut queue = self.0.pop_front()?;
        let request = queue.pop_front();
        self.0.extend((!queue.is_empty()).then_some(queue));
        request
    }
}
