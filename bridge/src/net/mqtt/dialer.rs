//! Reconnects with back-off, and logs a repeated cause of failure only once.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::{ConnectOptions, Connection, Delivery, Error, Transport, Will};
use crate::net::Backoff;

const MAX_PAUSE: Duration = Duration::from_secs(10);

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
        }
    }

    /// Makes one attempt, after the back-off pause. `will` is given [`Self::connects`].
    pub async fn dial(&mut self, will: impl Fn(u64) -> Will) -> Option<(Transport, Connection)> {
        sleep(self.pause).await;
        loop {
            let mut will = will(self.connects);
            will.delivery = will.delivery.at_most(self.max_will_delivery);
            match Transport::open(&self.options, &self.client_id, &will, &mut self.connects).await {
                Ok(opened) => {
                    let ConnectOptions { address, is_embedded, .. } = &self.options;
                    let broker = if *is_embedded { "the embedded broker".into() } else { address.to_string() };
                    info!("{}: connected to {broker}", self.title);
                    self.connected = Some(Instant::now());
                    self.logged = None;
                    return Some(opened);
                }
                Err(Error::UnsupportedWill(max)) if will.delivery.at_most(max) != will.delivery => {
                    self.max_will_delivery = self.max_will_delivery.at_most(max);
                }
                Err(error) => {
                    self.lost(&error);
                    return None;
                }
            }
        }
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
        self.pause = self.backoff.after(self.connected.take().map_or(Duration::ZERO, |since| since.elapsed()));
    }

    pub fn lost(&mut self, error: &Error) {
        self.closed();
        let cause = error.to_string();
        if self.logged.replace(cause.clone()).is_some_and(|logged| logged == cause) {
            debug!("{}: {cause}", self.title);
        } else {
            warn!("{}: {cause}; trying again", self.title);
        }
    }
}
