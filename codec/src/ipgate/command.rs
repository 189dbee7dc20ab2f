//! Commands, which change the server's data and must be signed.

use std::fmt;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::{Address, Request};
use crate::InvalidRequest;

/// The password that a gate was started with. `Debug` does not show it.
#[derive(Clone)]
pub struct CommandKey(String);

impl CommandKey {
    /// Wraps a password.
    pub fn new(key: impl Into<String>) -> Self {
        Self(key.into())
    }

    fn hash(&self, milliseconds: i64) -> String {
        let digest = Sha256::digest(format!("!IP-gate@{}@{milliseconds}!", self.0));
        digest.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

impl fmt::Debug for CommandKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CommandKey(..)")
    }
}

/// A change to one point. It was made if the reply is complete, with neither [`Item::Error`](super::Item::Error) nor
/// [`Item::NotOk`](super::Item::NotOk).
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Command {
    /// Sets a signal.
    SetTs(Address, bool),
    /// Turns a signal over.
    SwitchTs(Address),
    /// Acknowledges a signal.
    AckTs(Address),
    /// Sets a measurement.
    SetTi(Address, f64),
}

impl Command {
    /// The request that carries this command at the moment `now`. Fails for a value that is not finite.
    ///
    /// The hash covers only the key and the time, so whoever sees it can put it on another command.
    pub fn sign(self, key: &CommandKey, now: Timestamp) -> Result<Request, InvalidRequest> {
        let request = match self {
            Self::SetTs(at, on) => Request::new("set-ts").quoted("ts", at).member("value", u8::from(on)),
            Self::SwitchTs(at) => Request::new("switch-ts").quoted("ts", at),
            Self::AckTs(at) => Request::new("ack-ts").quoted("ts", at),
            Self::SetTi(at, value) => {
                InvalidRequest::unless(value.is_finite(), "a measurement", "a finite number")?;
                // `Display` never writes an exponent, which the gate is not known to read.
                Request::new("set-ti").quoted("ti", at).member("value", value)
            }
        };
        let milliseconds = now.as_millisecond();
        Ok(request.quoted("hash", key.hash(milliseconds)).member("timestamp", milliseconds))
    }
}
