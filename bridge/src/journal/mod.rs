//! Persistent storage: history, events, the outboxes, and the drivers' cursors.
//!
//! One thread writes the database, and the hub sends it every change and record. Another reads history for clients.

mod catalog;
mod chunk;
mod column;
mod compaction;
mod error;
mod events;
mod file;
mod gaps;
mod health;
mod history;
mod ids;
mod keep;
mod outbox;
mod pager;
mod reader;
mod removed;
mod restore;
mod retention;
mod run;
mod segment;
mod segment_writer;
mod sequence;
mod settings;
mod sink;
mod slice;
mod storage;
mod store;
#[cfg(test)]
mod tests;
mod ties;
pub mod timeline;
mod varint;
mod writer;

use std::sync::{Arc, mpsc};

use rusqlite::Connection;
use tokio::sync::{oneshot, watch};

pub use error::ReadError;
pub use health::{Dropped, Health};
pub use outbox::{Content, DeviceKey, EntriesByDevice, Outbox, OutboxEntry, Queue};
pub use pager::{PageLimit, Pager};
#[cfg(feature = "broker")]
pub use sequence::StoredEvent;
pub use settings::Settings;
pub use slice::{Direction, Query, Slice, just_after};

use crate::hub::Hub;
use crate::model::Clock;
use health::Monitor;
use sink::{QueueSize, Sink};
use storage::Storage;
use writer::{Message, Read, Writer};

/// The answer to a read, still to come.
pub trait PendingRead<T>: Future<Output = Result<T, ReadError>> {}
impl<T, F: Future<Output = Result<T, ReadError>>> PendingRead<T> for F {}

#[derive(Clone)]
pub struct Journal {
    messages: mpsc::Sender<Message>,
    requests: mpsc::Sender<reader::Request>,
    monitor: Arc<Monitor>,
    recorded: watch::Receiver<u64>,
    /// Identifies this run among the stored ones.
    first_row: i64,
    clock: Clock,
}

impl Journal {
    /// Starts storing all that happens in `hub`, and adding it to `outboxes`. It runs until [`Self::close`].
    pub fn open(settings: Settings, hub: &Arc<Hub>, outboxes: Vec<Outbox>) -> Result<Self, String> {
        let monitor = Arc::new(Monitor::default());
        let mut storage = Storage::open(settings, outboxes, hub.clock().clone(), monitor.clone())?;
        let first_row = storage.run.first_row;
        let (messages, receiver) = mpsc::channel();
        let (announce, recorded) = watch::channel(0);
        let size = Arc::new(QueueSize::new(monitor.clone()));
        hub.attach_journal(Sink { messages: messages.clone(), size: size.clone() }, storage.ids.next_rows().end);
        let (requests, waiting) = mpsc::channel();
        let (connection, to_writer) = (storage.reader.clone(), messages.clone());
        spawn("history", move || reader::run(&waiting, &connection, &to_writer))?;
        let writer = Writer::new(hub.clone(), storage, size, announce);
        spawn("journal", move || writer.run(&receiver))?;
        Ok(Self { messages, requests, monitor, recorded, first_row, clock: hub.clock().clone() })
    }

    pub fn health(&self) -> Health {
        self.monitor.health()
    }

    /// Changes whenever events or records have been written, and closes when the journal does.
    ///
    /// The number rises when the file is writable again after a failure.
    pub fn recorded(&self) -> watch::Receiver<u64> {
        self.recorded.clone()
    }

    /// Takes a checkpoint, and writes all changes so far.
    pub async fn flush(&self) {
        self.send_and_wait(Message::Flush).await;
    }

    /// Writes everything, and unlocks the folder.
    pub async fn close(&self) {
        self.send_and_wait(Message::Close).await;
    }

    /// Ends when the journal's thread does.
    pub async fn stopped(&self) {
        let mut recorded = self.recorded();
        while recorded.changed().await.is_ok() {}
    }

    async fn send_and_wait(&self, message: fn(oneshot::Sender<()>) -> Message) {
        let (done, is_done) = oneshot::channel();
        let _ = self.messages.send(message(done));
        let _ = is_done.await;
    }

    /// A short read for the bridge itself, on the writer's thread, after all earlier messages.
    ///
    /// It is queued before this returns. Each caller waits for its answer, and that bounds the queue.
    fn read<T, Q>(&self, query: Q) -> impl PendingRead<T> + use<T, Q>
    where
        T: Send + 'static,
        Q: Fn(&[&Connection]) -> rusqlite::Result<T> + Send + 'static,
    {
        let (answer, answered) = oneshot::channel();
        let _ = self.messages.send(Message::Read(on_writer(query, answer)));
        async { answered.await.unwrap_or(Err(ReadError::Closed)) }
    }
}

fn on_writer<T: Send + 'static>(
    query: impl Fn(&[&Connection]) -> rusqlite::Result<T> + Send + 'static,
    answer: oneshot::Sender<Result<T, ReadError>>,
) -> Read {
    Box::new(|storage| {
        if !answer.is_closed() {
            let _ = answer.send(storage.read(query));
        }
    })
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let thread = std::thread::Builder::new().name(name.into()).spawn(work);
    thread.map(drop).map_err(|error| format!("cannot start the journal: {error}"))
}
