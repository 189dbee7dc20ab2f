//! The runs of the bridge, and the journal's own time, by which rows age.
//!
//! The journal's time is in milliseconds. It follows the monotonic clock while the bridge runs, and skips the downtime
//! between two runs unless that is short enough to be believed. So no wrong wall clock makes a row much older.

use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;
use rusqlite::{Connection, Result};
use tokio::time::Instant;

use crate::hub::Changes;
use crate::model::{Cadence, Clock, Moment};

/// A downtime is believed up to this part of `max_age`, which is all that a wrong clock at a start can cost.
const BELIEVED_PART: u32 = 10;
const ALWAYS_BELIEVED: Duration = Duration::from_secs(60);
/// After a pause of the process, the devices' `offline` samples reach the journal within this time.
const OUTAGE_DELAY: Duration = Duration::from_secs(2);

/// A row of `runs`: see version-2.sql.
#[derive(Debug, Clone)]
pub struct Run {
    pub rows: Range<i64>,
    pub began: i64,
    pub ended: i64,
    pub newest: i64,
    pub elapsed: i64,
}

impl Run {
    /// Oldest first. A run that went on in memory after the disk failed is there once, as it is now.
    pub fn all(dbs: &[&Connection]) -> Result<Vec<Self>> {
        let mut runs: Vec<Self> = Vec::new();
        for db in dbs {
            let mut select = db.prepare_cached("SELECT * FROM runs ORDER BY end_row")?;
            let mut rows = select.query([])?;
            while let Some(row) = rows.next()? {
                let (first_row, end_row, began, ended, newest, elapsed) = row.try_into()?;
                runs.pop_if(|last| last.rows.start == first_row);
                runs.push(Self { rows: first_row..end_row, began, ended, newest, elapsed });
            }
        }
        Ok(runs)
    }

    pub fn store(&self, db: &Connection) -> Result<()> {
        let row = [self.rows.start, self.rows.end, self.began, self.ended, self.newest, self.elapsed];
        db.prepare_cached("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?)")?.execute(row).map(drop)
    }

    /// The time after which the next run's samples must lie, to end the gaps of this run.
    pub fn resume_after(&self, now: Timestamp) -> Option<Timestamp> {
        let newest = self.newest.saturating_add(1).min(now.as_millisecond() - 1);
        Timestamp::from_millisecond(self.ended.max(newest)).ok()
    }

    /// The journal's time when the next run starts.
    fn elapsed_at(&self, start: Timestamp, max_age: Duration) -> i64 {
        let downtime = start.as_millisecond().saturating_sub(self.ended);
        let is_believed = (0..=milliseconds((max_age / BELIEVED_PART).max(ALWAYS_BELIEVED))).contains(&downtime);
        self.elapsed.saturating_add(if is_believed { downtime } else { 0 })
    }
}

pub struct CurrentRun {
    clock: Clock,
    start: Instant,
    pub first_row: i64,
    /// The journal's time at `start`.
    base: i64,
    /// Every change before this moment is written, or is in the next commit.
    complete_until: Instant,
    newest: i64,
}

impl CurrentRun {
    pub fn new(clock: Clock) -> Self {
        let start = clock.now().instant;
        Self { clock, start, first_row: 0, base: 0, complete_until: start, newest: 0 }
    }

    pub fn now(&self) -> Moment {
        self.clock.now()
    }

    /// Continues the journal's time from an earlier run, and returns by how much that moves it.
    pub fn follow(&mut self, previous: &Run, max_age: Duration) -> i64 {
        let base = previous.elapsed_at(self.now().wall_at(self.start), max_age);
        base.saturating_sub(std::mem::replace(&mut self.base, base))
    }

    /// The journal's time.
    pub fn elapsed(&self) -> i64 {
        self.base.saturating_add(milliseconds(self.now().instant.saturating_duration_since(self.start)))
    }

    pub fn note_complete(&mut self, until: Instant) {
        self.complete_until = self.complete_until.max(until);
    }

    pub fn note_changes(&mut self, changes: &Changes) {
        let live = changes.points.iter().filter(|change| change.point.cadence != Cadence::Periodic);
        let stamps = live.map(|change| change.sample.time.as_millisecond());
        self.newest = stamps.fold(self.newest, i64::max);
    }

    /// The run as it would be if it ended now.
    pub fn snapshot(&self, end_row: i64) -> Run {
        let now = self.now();
        let mut known_until = self.complete_until;
        // Newest first: a pause that follows another one closely also delays the `offline` samples of that one.
        for jump in self.clock.jumps_after(self.start).iter().rev() {
            if known_until < jump.to.instant + OUTAGE_DELAY {
                known_until = known_until.min(jump.from.instant);
            }
        }
        let ended = now.wall_at(known_until).as_millisecond();
        let began = now.wall_at(self.start).as_millisecond();
        Run { rows: self.first_row..end_row, began, ended, newest: self.newest, elapsed: self.elapsed() }
    }
}

pub fn milliseconds(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use tokio::time::{advance, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_run_ends_before_its_pauses_until_their_offline_samples_are_written() {
        let clock = Clock::made_up("2027-01-01T00:00Z");
        tokio::spawn(clock.clone().heartbeat());
        let mut run = CurrentRun::new(clock.clone());
        sleep(Duration::from_secs(10)).await;
        let first_pause = clock.now().wall.as_millisecond();
        for seconds in [8, 3] {
            advance(Duration::from_secs(seconds)).await;
            sleep(Duration::from_millis(100)).await;
        }
        run.note_complete(Instant::now());
        assert!(run.snapshot(0).ended <= first_pause);

        sleep(OUTAGE_DELAY).await;
        assert!(run.snapshot(0).ended <= first_pause, "the samples may still wait for a checkpoint");
        run.note_complete(Instant::now());
        assert_eq!(run.snapshot(0).ended, clock.now().wall.as_millisecond());
    }
}
