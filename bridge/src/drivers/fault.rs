//! Why a device could not be read.

use std::fmt::{Display, Write as _};
use std::time::Duration;

use crate::hub::{ArchiveError, StoreError};

/// The cause, and a hint if there is one. Always one short line, whatever text the device sent.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Fault(String);

impl Fault {
    pub fn new(cause: impl Display) -> Self {
        let mut line = String::new();
        for c in cause.to_string().chars().take(500) {
            let _ = if c.is_control() { write!(line, "{}", c.escape_debug()) } else { line.write_char(c) };
        }
        Self(line)
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self::new(error)
    }
}

impl From<fieldbridge_codec::Error> for Fault {
    fn from(error: fieldbridge_codec::Error) -> Self {
        Self::new(format_args!("the reply cannot be read: {error}"))
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::new(error)
    }
}

impl From<Fault> for ArchiveError {
    fn from(fault: Fault) -> Self {
        Self::Unavailable(fault.0)
    }
}

/// Why one request has failed.
#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    /// The device answered with an error. Another request may succeed.
    #[error("{0}")]
    Refused(Fault),
    /// The link, the login or the whole device has failed.
    #[error("{0}")]
    Broken(#[from] Fault),
}

impl From<RequestError> for Fault {
    fn from(error: RequestError) -> Self {
        let (RequestError::Refused(fault) | RequestError::Broken(fault)) = error;
        fault
    }
}

/// Cancels `work` after `limit`.
pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    let timed_out = |_| {
        Err(Fault::new(format_args!("no answer within {limit:?}: check the address and the link, or raise `timeout`")))
    };
    tokio::time::timeout(limit, work).await.unwrap_or_else(timed_out)
}
