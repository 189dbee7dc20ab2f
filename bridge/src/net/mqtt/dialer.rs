//! Connects again and again, and tells the log of each cause only once.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::{ConnectOptions, Connection, Delivery, Error, Will};
use crate::net::Backoff;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub struct Dialer {
    /// What the log calls this connection.
    title: &'static str,
    access: ConnectOptions,
    client_id: String,
    backoff: Backoff,
    pause: Duration,
    connected: Option<Instant>,
    connects: u64,
    told: Option<String>,
    /// The most that the broker allows a will.
    will_at_most: Delivery,
}

impl Dialer {
    pub fn new(title: &'static str, access: ConnectOptions, client_id: String) -> Self {
        let (backoff, will_at_most) = (Backoff::up_to(LONGEST_PAUSE), Delivery::RETAINED_ACKED);
        Self {
            title,
            access,
            client_id,
            backoff,
            pause: Duration::ZERO,
            connected: None,
            connects: 0,
            told: None,
            will_at_most,
        }
    }

    /// One attempt, after the pause that the last failure has earned. `will` is given [`Self::connects`].
    pub async fn dial(&mut self, will: impl Fn(u64) -> Will) -> Option<Connection> {
        sleep(self.pause).await;
        loop {
            let mut will = will(self.connects);
            will.delivery = will.delivery.at_most(self.will_at_most);
            match Connection::open(&self.access, &self.client_id, &will, &mut self.connects).await {
                Ok(connection) => {
                    let ConnectOptions { address, is_embedded, .. } = &self.access;
                    info!(
                        "{}: connected to {}",
                        self.title,
                        if *is_embedded { "the embedded broker".into() } else { address.to_string() }
                    );
                    (self.connected, self.told) = (Some(Instant::now()), None);
                    return Some(connection);
                }
                Err(Error::PlainerWill(most)) if will.delivery.at_most(most) != will.delivery => {
                    self.will_at_most = self.will_at_most.at_most(most);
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

    pub fn closed(&mut self) {
        self.pause = self.backoff.after(self.connected.take().map_or(Duration::ZERO, |since| since.elapsed()));
    }

    pub fn lost(&mut self, error: &Error) {
        self.closed();
        let cause = error.to_string();
        if self.told.replace(cause.clone()).is_some_and(|told| told == cause) {
            debug!("{}: {cause}", self.title);
        } else {
            warn!("{}: {cause}; trying again", self.title);
        }
    }
}
