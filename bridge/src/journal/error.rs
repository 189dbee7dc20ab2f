//! Why a read of history failed.

use std::sync::Arc;

use crate::hub::ArchiveError;

/// Sorted by what the caller should do.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    /// Do not ask again: the bridge is stopping.
    #[error("the journal is closed")]
    Closed,
    /// Ask again later.
    #[error("{0}")]
    Unavailable(String),
    /// Do what the archive's error says. The journal's own part of the span can still be read.
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    /// Do what the inner error says, or leave this device out.
    #[error("device {0}: {1}")]
    Device(Arc<str>, Box<ReadError>),
}
