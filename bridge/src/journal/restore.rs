//! Restores a device's state from an earlier run: its driver's cursors, and its points.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use rusqlite::{Connection, Result};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::catalog::{POINT_COLUMNS, point_of};
use super::run::Run;
use super::{Journal, ReadError};
use crate::hub::{Device, Status};
use crate::model::{Cadence, Point};

/// In milliseconds: the default of `max_clock_offset`. A stamp that is further ahead came from a wrong clock.
const MAX_CLOCK_LEAD: i64 = 120_000;
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long a device must be online before a point counts as removed, and whether that covers non-live points too.
const GRACE_PERIODS: [(Duration, bool); 2] = [(Duration::from_secs(15), false), (Duration::from_secs(600), true)];

impl Journal {
    /// To be awaited before the device's driver is made.
    pub async fn resume(&self, device: &Arc<Device>) -> Result<(), ReadError> {
        let current_row = self.first_row;
        let name = device.name().clone();
        let read = self.read(move |dbs| {
            let mut cursors = Vec::new();
            for db in dbs {
                let mut select = db.prepare_cached("SELECT key, value FROM cursors WHERE device = ?")?;
                let mut rows = select.query([&name])?;
                while let Some(row) = rows.next()? {
                    match row.try_into() {
                        Ok(cursor) => cursors.push(cursor),
                        Err(_) => warn!("journal: a cursor of {name} is damaged, so its reading starts at the present"),
                    }
                }
            }
            Ok((cursors, Run::all(dbs)?.into_iter().rfind(|run| run.rows.start != current_row)))
        });
        let (cursors, previous) = read.await?;
        device.resume(cursors);
        if let Some(time) = previous.and_then(|run| run.resume_after(device.clock().now().wall)) {
            device.batch().resume_after(time);
        }
        Ok(())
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

/// Each point has the present time, or a later one if its last published value may have had that.
fn missing_points(dbs: &[&Connection], device: &Device) -> Result<Vec<(Point, Timestamp)>> {
    let mut points = Vec::new();
    let now = device.clock().now().wall;
    let latest = now.as_millisecond() + MAX_CLOCK_LEAD;
    for db in dbs.iter().rev() {
        let mut select = db.prepare_cached(&format!(
            "SELECT id >> 8, {POINT_COLUMNS} FROM series WHERE device = ? AND NOT gone ORDER BY id DESC"
        ))?;
        let mut newest_by_block = HashMap::new();
        let mut rows = select.query([device.name()])?;
        while let Some(row) = rows.next()? {
            // A damaged row costs only its own point.
            let Some(point) = point_of(row).ok().filter(|point| device.table().find(&point.name).is_none()) else {
                continue;
            };
            let block = row.get(0)?;
            let newest = match newest_by_block.get(&block) {
                Some(&newest) => newest,
                None => newest_of_block(db, block, latest)?,
            };
            newest_by_block.insert(block, newest);
            let time = newest.map(|newest| after(newest, point.cadence, now));
            let time = time.and_then(|time| Timestamp::from_millisecond(time).ok());
            points.push((point, time.map_or(now, |time| time.max(now))));
        }
    }
    Ok(points)
}

/// The device's clock may be ahead of ours, and a crash may have cost the journal its last second.
fn after(newest: i64, cadence: Cadence, now: Timestamp) -> i64 {
    // An archive's newest record stays the same from start to start. While it lies ahead, a later start gets a later time.
    let lead =
        if cadence == Cadence::Continuous { 0 } else { (newest - now.as_millisecond()).clamp(0, MAX_CLOCK_LEAD) };
    (newest + 1000 - lead / 128).min(now.as_millisecond() + MAX_CLOCK_LEAD)
}

fn newest_of_block(db: &Connection, block: i64, latest: i64) -> Result<Option<i64>> {
    let sql = "SELECT max(last) FROM (
        SELECT (SELECT last FROM chunks WHERE block = ?1 AND first <= ?2 AND last <= ?2 ORDER BY first DESC) AS last
        UNION ALL
        SELECT (SELECT last FROM segments WHERE series = series.id AND first <= ?2 AND last <= ?2 ORDER BY first DESC)
        FROM series WHERE id BETWEEN ?1 << 8 AND (?1 << 8) + 255)";
    db.prepare_cached(sql)?.query_row([block, latest], |row| row.get(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn starts_before_the_end_of_the_newest_period_get_rising_times_after_it() {
        let end = 1_800_000_000_000;
        let start = |earlier: i64| after(end, Cadence::Periodic, Timestamp::from_millisecond(end - earlier).unwrap());
        let times = [end, start(100_000), start(99_500), start(1000), start(0)];
        assert!(times.is_sorted_by(|a, b| a < b), "{times:?}");
    }
}
