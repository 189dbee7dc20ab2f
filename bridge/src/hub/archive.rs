//! A device's archive and event log, as `export` and history reads see it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;

use super::Device;
use crate::model::{Event, Point, Record};

/// The items of a span that are before `resume`, oldest first. It may be empty although more follow.
#[derive(Debug)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Where the next page's span starts, which is later than this one's. `None` after the last page.
    pub resume: Option<Timestamp>,
}

/// Sorted by what the caller should do.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ArchiveError {
    /// Do not ask again.
    #[error("this kind of device keeps no {0}")]
    Unsupported(&'static str),
    /// Ask for something else. The text says what is allowed.
    #[error("{0}")]
    InvalidQuery(String),
    /// Ask again later.
    #[error("{0}")]
    Unavailable(String),
}

/// Each call does a bounded amount of work, while live polling goes on. An error names its cause and remedy.
///
/// The cost of a span depends on the records in it and not on its width, as far as the protocol allows.
#[async_trait]
pub trait Archive: Send + Sync {
    /// The points that have a history in the device. Call it after a poll.
    async fn points(&self) -> Result<Vec<Arc<Point>>, ArchiveError> {
        Ok(Vec::new())
    }

    /// Whether the point is one of [`Self::points`], without asking the device.
    fn has(&self, _point: &Point) -> bool {
        false
    }

    /// The records whose time is in `span`, one per `step`. The default is the device's configured step.
    async fn values(
        &self,
        _points: &[Arc<Point>],
        _span: Range<Timestamp>,
        _step: Option<Duration>,
    ) -> Result<Page<Record>, ArchiveError> {
        Err(ArchiveError::Unsupported("archive of values"))
    }

    /// Whether it keeps events at all. A device may also have events that only the bridge makes.
    fn has_events(&self) -> bool {
        false
    }

    async fn events(&self, _span: Range<Timestamp>) -> Result<Page<Event>, ArchiveError> {
        Err(ArchiveError::Unsupported("events"))
    }
}

impl Device {
    /// Runs a client's call to the archive. Clients take turns, so the driver's own requests wait for one call at most.
    ///
    /// Dropping this cancels a call that still waits. One that has begun runs to its end: to break off a request
    /// would close the connection, which the polls may share, and the device would stay busy all the same.
    pub async fn in_archive_turn<T: Send + 'static>(
        &self,
        call: impl Future<Output = Result<T, ArchiveError>> + Send + 'static,
    ) -> Result<T, ArchiveError> {
        let turn = self.archive_queue.clone().lock_owned().await;
        let task = tokio::spawn(async move {
            let _turn = turn;
            call.await
        });
        task.await.map_err(|error| ArchiveError::Unavailable(error.to_string()))?
    }
}
