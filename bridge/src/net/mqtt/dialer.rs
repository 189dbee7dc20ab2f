//! Reconnects with back-off, and logs a repeated cause of failure only once.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::quarantine::Quarantine;
use super::{ConnectOptions, Connection, Delivery, Error, Transport, Version, Will, probe};
use crate::net::Backoff;

const MAX_PAUSE: Duration = Duration::from_secs(10);
/// What a broker may allow, best first.
const DELIVERIES: [Delivery; 4] = [
    Delivery::RETAINED_ACKED,
    Delivery::ACKED,
    Delivery { acked: false, retained: true },
    Delivery { acked: false, retained: false },
];

pub struct Dialer {
    /// What the log calls this connection.
    title: &'static str,
    options: ConnectOptions,
    client_id: String,
    backoff: Backoff,
    pause: Duration,
    connected: Option<Instant>,
    connects: u64,
    logged: Option<String>,
    /// The highest QoS and retain flag that the broker allows in a will.
    max_will_delivery: Delivery,
    quarantine: Arc<Mutex<Quarantine>>,
}

impl Dialer {
    pub fn new(title: &'static str, options: ConnectOptions, client_id: String) -> Self {
        Self {
            title,
            options,
            client_id,
            backoff: Backoff::up_to(MAX_PAUSE),
            pause: Duration::ZERO,
            connected: None,
            connects: 0,
            logged: None,
            max_will_delivery: Delivery::RETAINED_ACKED,
            quarantine: Arc::default(),
        }
    }

    /// Makes one attempt, after the back-off pause. `will` is given [`Self::connects`].
    pub async fn dial(&mut self, will: impl Fn(u64) -> Will) -> Option<(Transport, Connection)> {
        sleep(self.pause).await;
        let (transport, mut connection) = self.open(will).await.inspect_err(|error| self.lost(error)).ok()?;
        let ConnectOptions { address, is_embedded, .. } = &self.options;
        let broker = if *is_embedded { "the embedded broker".into() } else { address.to_string() };
        let title = self.title;
        info!("{title}: connected to {broker}");
        let Delivery { acked, retained } = connection.max_delivery();
        if !retained {
            warn!(
                "{title}: the broker retains nothing, so a new subscriber sees a value only when it changes: set `heartbeat`"
            );
        }
        if !acked {
            info!("{title}: the broker has no QoS 1, so everything is published at QoS 0");
        }
        if self.quarantine.lock().is_active() {
            connection.set_quarantine(self.quarantine.clone());
        }
        self.connected = Some(Instant::now());
        self.logged = None;
        Some((transport, connection))
    }

    /// Lowers the will's QoS and retain flag to what the broker allows.
    async fn open(&mut self, will: impl Fn(u64) -> Will) -> Result<(Transport, Connection), Error> {
        let hang_up = loop {
            match self.open_with(will(self.connects), self.max_will_delivery).await {
                Err(Error::UnsupportedWill(max)) if self.max_will_delivery.at_most(max) != self.max_will_delivery => {
                    self.max_will_delivery = self.max_will_delivery.at_most(max);
                }
                Err(error @ Error::NoConnAck { .. }) if self.options.version == Version::V311 => break error,
                result => return result,
            }
        };
        // Under 3.1.1 a broker refuses a will by hanging up. A failing link looks the same, and must not cost us retain.
        let candidates = match probe::max_delivery(&self.options, &self.client_id).await {
            Ok(max_delivery) => vec![max_delivery],
            // The broker answers, but has no MQTT 5.
            Err(Error::Protocol(_) | Error::Refused(_)) => DELIVERIES.to_vec(),
            Err(_) => Vec::new(),
        };
        for max_delivery in candidates {
            match self.open_with(will(self.connects), max_delivery).await {
                Ok((transport, mut connection)) => {
                    connection.limit_delivery(max_delivery);
                    return Ok((transport, connection));
                }
                Err(Error::NoConnAck { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Err(hang_up)
    }

    async fn open_with(&mut self, will: Will, max_delivery: Delivery) -> Result<(Transport, Connection), Error> {
        let will = Will { delivery: will.delivery.at_most(max_delivery), ..will };
        Transport::open(&self.options, &self.client_id, Some(&will), &mut self.connects).await
    }

    /// How many CONNECT packets have been sent.
    pub fn connects(&self) -> u64 {
        self.connects
    }

    /// Why the last attempt or connection failed, unless a connection has been made since.
    pub fn failure(&self) -> Option<&str> {
        self.logged.as_deref()
    }

    pub fn closed(&mut self) {
        self.quarantine.lock().reset();
        self.back_off();
    }

    fn back_off(&mut self) {
        self.pause = self.backoff.after(self.connected.take().map_or(Duration::ZERO, |since| since.elapsed()));
    }

    pub fn lost(&mut self, error: &Error) {
        let is_hang_up = matches!(error, Error::Closed | Error::Io(_) | Error::Disconnected(_));
        if let Some(since) = self.connected.filter(|_| is_hang_up && !self.options.is_embedded) {
            if self.quarantine.lock().hung_up(self.title, since.elapsed(), Instant::now()) {
                self.backoff = Backoff::up_to(MAX_PAUSE);
            }
            self.back_off();
        } else {
            self.closed();
        }
        let cause = error.to_string();
        if self.logged.replace(cause.clone()).is_some_and(|logged| logged == cause) {
            debug!("{}: {cause}", self.title);
        } else {
            warn!("{}: {cause}; trying again", self.title);
        }
    }
}
