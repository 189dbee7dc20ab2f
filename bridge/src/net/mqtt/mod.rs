//! An MQTT client. rumqttc only gives us its packets: its event loop makes a system call for each publish, and cannot
//! skip an oversized message. Here publishes gather in one buffer, and no state outlives a connection.

mod codec;
mod connection;
mod dialer;
mod inbound;
mod message_age;
mod outgoing;
pub mod probe;
mod quarantine;
mod rate_limit;
mod send_window;
#[cfg(test)]
pub mod tests;
mod transport;

use std::time::Duration;

use bytes::Bytes;

pub use codec::Version;
pub use connection::Connection;
pub use dialer::Dialer;
pub use rate_limit::RateLimit;
pub use send_window::Fence;
pub use transport::Transport;

use crate::config::Secret;
use crate::model::{Identity, Origin, Permission};
use crate::net::{Address, tls};

/// The user properties in which the embedded broker names the sender of a command, and tells its age in milliseconds.
pub const USER: &str = "fieldbridge-user";
pub const SENDER: &str = "fieldbridge-sender";
pub const AGE: &str = "fieldbridge-age";

/// How to reach a broker and log in.
#[derive(Clone)]
pub struct ConnectOptions {
    pub address: Address,
    pub tls: Option<tls::Connector>,
    pub version: Version,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub max_rate: Option<RateLimit>,
    /// Only our own broker is trusted to name the sender of a message.
    pub is_embedded: bool,
}

/// What the broker publishes for us if the connection is lost.
#[derive(Clone)]
pub struct Will {
    pub topic: String,
    pub payload: Vec<u8>,
    pub delivery: Delivery,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delivery {
    /// QoS 1 if set, else QoS 0.
    pub acked: bool,
    pub retained: bool,
}

impl Delivery {
    pub const ACKED: Self = Self { acked: true, retained: false };
    pub const RETAINED_ACKED: Self = Self { acked: true, retained: true };

    fn at_most(self, max_delivery: Self) -> Self {
        Self { acked: self.acked && max_delivery.acked, retained: self.retained && max_delivery.retained }
    }
}

/// A message from the broker. An oversized one is truncated, but is still longer than any payload that we accept.
#[derive(Debug, Default)]
pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    pub retained: bool,
    pub response_topic: Option<String>,
    pub correlation: Option<Bytes>,
    /// Empty unless the broker is the embedded one.
    user_properties: Vec<(String, String)>,
}

impl Message {
    pub fn origin(&self, channel: &'static str, level: Permission) -> Origin {
        Origin {
            channel,
            sender: self.property(SENDER).map(Into::into),
            identity: Identity { user: self.property(USER).map(Into::into), level },
        }
    }

    /// For how long it may have waited before the embedded broker read it.
    fn age_at_broker(&self) -> Duration {
        Duration::from_millis(self.property(AGE).and_then(|age| age.parse().ok()).unwrap_or(0))
    }

    fn property(&self, key: &str) -> Option<&str> {
        self.user_properties.iter().find(|(name, _)| name == key).map(|(_, value)| &**value)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ack {
    /// Under MQTT 3.1.1, a broker says this also of a message that it drops.
    Accepted,
    /// By the broker's ACL or quota, which may change.
    Refused,
    /// The broker cannot take this one message.
    LeftOut,
}

#[derive(Debug)]
pub enum Incoming {
    Message(Message),
    /// Comes once for each publish that asked for it, also from a broker that has no QoS 1.
    Acked {
        id: u16,
        ack: Ack,
    },
    /// With the filter.
    SubscriptionRefused(String),
    /// Publishes that were held back have left, so there may be room for more.
    Released,
    /// The broker has all that was sent before the last ping, and there may be room for more.
    PingResp,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", explain(.0))]
    Io(#[from] std::io::Error),
    #[error("the broker's reply cannot be read ({0}): check `version`, and the scheme and port of `url`")]
    Protocol(String),
    #[error("the broker hung up before it greeted us: see its log, and {}", if *has_tls { TLS_HINT } else { PLAIN_HINT })]
    NoConnAck { has_tls: bool },
    #[error("the broker closed the connection (if this repeats, another client may have the same `client_id`)")]
    Closed,
    #[error("the broker ended the connection: {0}")]
    Disconnected(String),
    #[error("the broker did not answer within {0:?}")]
    Timeout(Duration),
    #[error("the broker refused {0}")]
    Refused(String),
    /// The broker lacks the will's QoS or retain flag, and would accept this instead.
    #[error("the broker refused the will")]
    UnsupportedWill(Delivery),
}

const PLAIN_HINT: &str = "check `version`; if this port has TLS, start `url` with mqtts://";
const TLS_HINT: &str = "check `version` and `client_id`; if it wants a client certificate, check `cert` and `key`";

fn explain(error: &std::io::Error) -> String {
    tls::explain(error).unwrap_or_else(|| error.to_string())
}
