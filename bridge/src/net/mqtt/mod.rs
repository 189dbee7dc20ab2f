//! An MQTT client on rumqttc's packets.
//!
//! rumqttc's own event loop makes a system call for each publish and cannot get past an oversized message. Here
//! publishes gather in one buffer, and nothing is carried over to the next connection unless the caller does it.

mod connection;
mod dialect;
mod dialer;
mod outgoing;
mod window;

use std::time::Duration;

use bytes::Bytes;

pub use connection::Connection;
pub use dialect::Version;
pub use dialer::Dialer;
pub use window::Fence;

use crate::config::Secret;
use crate::model::{Identity, Origin, Permission};
use crate::net::{Address, tls};

/// The user properties in which the embedded broker names the sender of a command.
pub const USER: &str = "fieldbridge-user";
pub const SENDER: &str = "fieldbridge-sender";

/// How to reach a broker and log in.
#[derive(Clone)]
pub struct ConnectOptions {
    pub address: Address,
    pub tls: Option<tls::Connector>,
    pub version: Version,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// Only our own broker is believed when it names the sender of a message.
    pub is_embedded: bool,
}

/// What the broker publishes for us if we vanish.
#[derive(Clone)]
pub struct Will {
    pub topic: String,
    pub payload: Vec<u8>,
    pub delivery: Delivery,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delivery {
    /// QoS 1, and else QoS 0.
    pub acked: bool,
    pub retained: bool,
}

impl Delivery {
    pub const ACKED: Self = Self { acked: true, retained: false };
    pub const RETAINED_ACKED: Self = Self { acked: true, retained: true };

    fn at_most(self, most: Self) -> Self {
        Self { acked: self.acked && most.acked, retained: self.retained && most.retained }
    }
}

/// A message from the broker. An oversized one is cut short, yet is still longer than any payload that we accept.
#[derive(Debug)]
pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    pub retained: bool,
    pub response_topic: Option<String>,
    pub correlation: Option<Bytes>,
    vouched: Vec<(String, String)>,
}

impl Message {
    pub fn origin(&self, channel: &'static str, level: Permission) -> Origin {
        let property = |key| self.vouched.iter().find(|(its, _)| its == key).map(|(_, value)| value.as_str());
        Origin {
            channel,
            sender: property(SENDER).map(Into::into),
            identity: Identity { user: property(USER).map(Into::into), level },
        }
    }
}

#[derive(Debug)]
pub enum Incoming {
    Message(Message),
    /// Comes once for each publish that asked for it, also from a broker that has no QoS 1.
    Acked {
        id: u16,
        is_taken: bool,
    },
    SubscriptionRefused,
    /// The broker has all that was sent before the last ping, and there may be room for more.
    Received,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", explain(.0))]
    Io(#[from] std::io::Error),
    #[error("the broker's reply cannot be read ({0}): check `version`, and the scheme and port of `url`")]
    Protocol(String),
    #[error("the broker hung up before it greeted us: if this port has TLS, start `url` with mqtts://")]
    NoGreeting,
    #[error("the broker closed the connection (if this repeats, another client may have the same `client_id`)")]
    Closed,
    #[error("the broker ended the connection: {0}")]
    Dismissed(String),
    #[error("the broker did not answer within {0:?}")]
    Silent(Duration),
    #[error("the broker refused {0}")]
    Refused(String),
    /// It lacks what the will asked for, and would take this instead.
    #[error("the broker refused the will")]
    PlainerWill(Delivery),
}

fn explain(error: &std::io::Error) -> String {
    tls::explain(error).unwrap_or_else(|| error.to_string())
}
