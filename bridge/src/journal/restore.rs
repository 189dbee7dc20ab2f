//! Restores a device's state from an earlier run: its driver's cursors, and its points.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, Result};
use tokio::time::{Instant, sleep};

use super::catalog::{POINT_COLUMNS, point_of};
use super::history::read_values;
use super::{Direction, Journal, Query, ReadError};
use crate::hub::{Device, Status};
use crate::model::{self, Cadence, Point};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long a device must be online before a point counts as removed, and whether that covers non-live points too.
const GRACE_PERIODS: [(Duration, bool); 2] = [(Duration::from_secs(15), false), (Duration::from_secs(600), true)];

impl Journal {
    /// To be awaited before the device's driver is made.
    pub async fn resume(&self, device: &Device) -> Result<(), ReadError> {
        let name = device.name().clone();
        let read = self.read(move |dbs| {
            let mut cursors = Vec::new();
            for db in dbs {
                let mut select = db.prepare_cached("SELECT key, value FROM cursors WHERE device = ?")?;
                cursors.extend(select.query_map([&name], |row| row.try_into())?.collect::<Result<Vec<_>>>()?);
            }
            Ok(cursors)
        });
        read.await.map(|cursors| device.resume(cursors))
    }

    /// Restores, with bad quality, the stored points that the device's first poll does not list: the broker may still
    /// retain good values of them. Those that are still not listed after [`GRACE_PERIODS`] are removed.
    pub async fn restore_points(&self, device: &Arc<Device>) {
        while device.status() == Status::Starting {
            sleep(POLL_INTERVAL).await;
        }
        let shared = device.clone();
        let points = self.read(move |dbs| missing_points(dbs, &shared)).await.unwrap_or_default();
        points.into_iter().fold(device.batch(), |mut batch, (point, time)| {
            batch.restore(point, time);
            batch
        });
        if !device.table().entries().iter().any(|entry| entry.restored) {
            return;
        }
        let mut last_offline = Instant::now();
        for (grace_period, is_for_all) in GRACE_PERIODS {
            while last_offline.elapsed() < grace_period {
                sleep(5 * POLL_INTERVAL).await;
                if !device.status().is_online() {
                    last_offline = Instant::now();
                }
            }
            device.batch().remove_restored(|point| is_for_all || point.cadence == Cadence::Continuous);
        }
    }
}

/// Each point has a time between that of its last published value and that of its next one.
fn missing_points(dbs: &[&Connection], device: &Device) -> Result<Vec<(Point, Timestamp)>> {
    let (mut points, now) = (Vec::new(), model::now());
    for db in dbs.iter().rev() {
        let mut select = db.prepare_cached(&format!(
            "SELECT id >> 8, {POINT_COLUMNS} FROM series WHERE device = ? AND NOT gone ORDER BY id DESC"
        ))?;
        let mut rows = select.query([device.name()])?;
        while let Some(row) = rows.next()? {
            if device.table().find(row.get_ref("name")?.as_str()?).is_some() {
                continue;
            }
            let point = point_of(row)?;
            let time = if point.cadence == Cadence::Continuous {
                // The device's clock may be ahead of ours, and a crash may have cost the journal its last second.
                let newest = newest_of_block(db, row.get(0)?)?;
                newest.and_then(|newest| Timestamp::from_millisecond(newest.saturating_add(1000)).ok()).max(Some(now))
            } else {
                let query = Query { span: Timestamp::MIN..Timestamp::MAX, direction: Direction::Backward, limit: 1 };
                read_values(dbs, device.name(), &point.name, &query)?.items.first().map(|record| record.sample.time)
            };
            points.push((point, time.unwrap_or(now)));
        }
    }
    Ok(points)
}

fn newest_of_block(db: &Connection, block: i64) -> Result<Option<i64>> {
    let mut select = db.prepare_cached("SELECT last FROM chunks WHERE block = ? ORDER BY first DESC")?;
    select.query_row([block], |row| row.get(0)).optional()
}
