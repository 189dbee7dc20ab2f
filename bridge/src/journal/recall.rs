//! What a device left behind in an earlier run: its driver's cursors, and its points.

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

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// A device that has been online for this long has listed its live points, and after the second, all its points.
const SETTLED: [(Duration, bool); 2] = [(Duration::from_secs(15), false), (Duration::from_secs(600), true)];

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

    /// Brings back, as bad, the points that the device's first answer or silence leaves out. The broker may still retain
    /// good values of them. Those that it still leaves out when it has settled are retired.
    pub async fn recall_points(&self, device: &Arc<Device>) {
        while device.status() == Status::Starting {
            sleep(LOOK_EVERY).await;
        }
        let asked = device.clone();
        let points = self.read(move |dbs| missing_points(dbs, &asked)).await.unwrap_or_default();
        points.into_iter().fold(device.batch(), |mut batch, (point, time)| {
            batch.restore(point, time);
            batch
        });
        if !device.table().entries().iter().any(|entry| entry.restored) {
            return;
        }
        let mut last_offline = Instant::now();
        for (settled, is_for_all) in SETTLED {
            while last_offline.elapsed() < settled {
                sleep(5 * LOOK_EVERY).await;
                if !device.status().is_online() {
                    last_offline = Instant::now();
                }
            }
            device.batch().remove_restored(|point| is_for_all || point.cadence == Cadence::Continuous);
        }
    }
}

/// Each with a time that is not before its last published one, and does not lie after its next value's.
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
                newest_of_block(db, row.get(0)?)?
                    .and_then(|newest| Timestamp::from_millisecond(newest.saturating_add(1000)).ok())
                    .max(Some(now))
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
    db.prepare_cached("SELECT last FROM chunks WHERE block = ? ORDER BY first DESC")?
        .query_row([block], |row| row.get(0))
        .optional()
}
