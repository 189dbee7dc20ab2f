//! The connection of one device that dials in, from call to call.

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

/// A device that dials again this soon after losing its connection has not been away.
const REDIAL_GRACE: Duration = Duration::from_secs(3);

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
    pub address: SocketAddr,
    pub identity: Identity,
    pub timeout: Duration,
    line: watch::Sender<Line>,
    last_serial: Mutex<Option<String>>,
    rung: Notify,
}

impl Seat {
    pub fn new(address: SocketAddr, identity: Identity, timeout: Duration) -> Self {
        let line = watch::Sender::new(Line::DownSince(Instant::now()));
        Self { address, identity, timeout, line, last_serial: Mutex::default(), rung: Notify::new() }
    }

    pub fn connect(&self, serial: String, line: http::Client) {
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
        let address = self.address;
        Fault::new(format_args!("it has not dialled in to {address}: check its link and the server address set in it"))
    }
}
