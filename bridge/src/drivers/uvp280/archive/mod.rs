//! The device's archive: one record a minute, which the device sums over any requested span.

mod cache;
mod cursor;
mod follower;
mod grid;
mod history;
mod points;
mod reader;
mod retries;
mod span_set;

use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::Options;
use jiff::SignedDuration;
use jiff::civil::DateTime;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use self::follower::Followers;
pub use self::grid::Grid;
use self::reader::Reader;
use super::{layout::PipeLayout, link::Link};
use crate::drivers::{Fault, Timing};
use crate::hub::{Device, Trace};
use crate::model::{EventType, ValueType};

pub const GAP: EventType = EventType {
    name: "archive_gap",
    label: "A hole in the device's archive",
    outcomes: &[],
    fields: &[("pipe", ValueType::Integer), ("from", ValueType::Text), ("to", ValueType::Text)],
};

/// How long the first poll waits for the archive's points.
const FIRST_READ_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct ArchiveSettings {
    pub period: Duration,
    /// The options that choose the columns and their units.
    pub format: Options,
}

/// The device's state at the last poll.
#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    pub clock: DateTime,
    /// False if the device sent no stamp. Then `clock` is the bridge's, which may be wrong: it only says when to ask.
    pub has_own_clock: bool,
    /// The bridge's clock, in the device's zone.
    pub bridge_clock: DateTime,
    pub layout: PipeLayout,
    pub serial: Option<String>,
    /// The serial number has been read, or has failed repeatedly, so a replaced device would have been noticed.
    pub is_identified: bool,
}

impl Snapshot {
    /// The device has had time to write the records that end by this time.
    fn written_until(&self) -> DateTime {
        self.clock.saturating_sub(SignedDuration::from_secs(3))
    }

    /// Whether this is the same device with the same pipes, and its clock has not gone back to write some minutes again.
    fn continues(&self, earlier: &Self) -> bool {
        self.serial == earlier.serial && self.layout.pipes == earlier.layout.pipes && self.clock >= earlier.clock
    }
}

pub struct Archives {
    reader: Arc<Reader>,
    snapshot: watch::Sender<Snapshot>,
    backfill: SignedDuration,
    followers: Arc<Followers>,
    /// A separate task, so that the first poll can start it without waiting for a slow request.
    follower: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Archives {
    pub fn new(
        device: &Arc<Device>,
        link: Arc<Link>,
        settings: ArchiveSettings,
        timing: &Timing,
    ) -> Result<Self, Fault> {
        let grid = Grid::new(timing.zone.clone(), settings.period).map_err(Fault::new)?;
        let snapshot = watch::Sender::default();
        let reader = Arc::new(Reader {
            device: device.clone(),
            link,
            grid,
            format: settings.format,
            snapshot: snapshot.subscribe(),
            cache: Mutex::default(),
        });
        device.offer_archive(&reader);
        // Periods that end between two polls are always read, whatever `backfill` is.
        let backfill = timing.backfill.max(2 * timing.poll).try_into().map_err(Fault::new)?;
        Ok(Self { reader, snapshot, backfill, followers: Arc::default(), follower: Mutex::default() })
    }

    pub fn update(&self, snapshot: Snapshot) {
        if snapshot.continues(&self.snapshot.borrow()) {
            self.reader.cache.lock().expire(Instant::now());
        } else {
            self.clear_cache();
        }
        self.snapshot.send_replace(snapshot);
    }

    pub fn clear_cache(&self) {
        self.reader.cache.lock().clear();
    }

    pub async fn start_following(&self) {
        let (caught_up, is_done) = oneshot::channel();
        let following =
            follower::follow(self.reader.clone(), self.followers.clone(), self.backfill, caught_up).in_current_span();
        *self.follower.lock() = Some(AbortOnDropHandle::new(tokio::spawn(Trace::inherited(following))));
        let _ = tokio::time::timeout(FIRST_READ_WAIT, is_done).await;
    }

    /// Dropping this future stops the follower.
    pub async fn keep_following(&self) -> Fault {
        let Some(follower) = self.follower.lock().take() else { return std::future::pending().await };
        let _ = follower.await;
        Fault::new("the reading of the archive has stopped")
    }
}
