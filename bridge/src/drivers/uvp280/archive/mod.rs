//! The device's archive: minutes, which it sums over any span that it is asked for.

mod cursor;
mod follower;
mod grid;
mod history;
mod points;
mod reader;

use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use jiff::civil::DateTime;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

pub use self::grid::Grid;
use self::reader::Reader;
use super::{link::Link, plant::Plant};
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
const HEAD_START: Duration = Duration::from_secs(2);

/// The device as the last poll found it.
#[derive(Debug, Clone, Default)]
pub struct Present {
    pub clock: DateTime,
    pub plant: Plant,
    pub serial: Option<String>,
    /// Every command has been answered or given up on, so a replacement would have shown by now.
    pub is_known: bool,
}

impl Present {
    /// What has ended by this time, the device has had a moment to write.
    fn settled(&self) -> DateTime {
        self.clock.saturating_sub(SignedDuration::from_secs(3))
    }
}

pub struct Archives {
    reader: Arc<Reader>,
    present: watch::Sender<Present>,
    reach: SignedDuration,
    /// A task, so that the first poll can start the work and need not see a slow request out.
    follower: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Archives {
    pub fn new(device: &Arc<Device>, link: Arc<Link>, period: Duration, timing: &Timing) -> Result<Self, Fault> {
        let (grid, present) = (Grid::new(timing.zone.clone(), period).map_err(Fault::new)?, watch::Sender::default());
        let reader = Arc::new(Reader { device: device.clone(), link, grid, present: present.subscribe() });
        device.offer_archive(&reader);
        // Periods that end between two polls are no outage, whatever `backfill` is.
        let reach = timing.backfill.max(2 * timing.poll).try_into().map_err(Fault::new)?;
        Ok(Self { reader, present, reach, follower: Mutex::default() })
    }

    pub fn tell(&self, present: Present) {
        self.present.send_replace(present);
    }

    pub async fn start_following(&self) {
        let (caught_up, is_done) = oneshot::channel();
        let following = follower::follow(self.reader.clone(), self.reach, caught_up).in_current_span();
        *self.follower.lock() = Some(AbortOnDropHandle::new(tokio::spawn(Trace::inherited(following))));
        let _ = tokio::time::timeout(HEAD_START, is_done).await;
    }

    /// The following stops when this is dropped.
    pub async fn keep_following(&self) -> Fault {
        let Some(follower) = self.follower.lock().take() else { return std::future::pending().await };
        let _ = follower.await;
        Fault::new("the reading of the archive has stopped")
    }
}
