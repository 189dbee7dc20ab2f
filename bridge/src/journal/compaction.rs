//! Decides which chunks become segments, and when.
//!
//! The compactor follows the chunks in the order of writing, and gathers their ids into a batch for each block. A batch
//! is rewritten once it is large or old. A block waits at its first unacknowledged chunk, so its segments always come
//! before its chunks, and the order of writing is kept. The state is only in memory: a new compactor finds it again.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rusqlite::{Connection, Result};

use super::Dropped;
use super::run::milliseconds;
use super::segment_writer::SegmentWriter;

/// In the journal's time. By then a receiver that keeps up has acknowledged a chunk.
const MIN_AGE: i64 = 60_000;
/// A longer wait makes longer segments. This one leaves time to finish within the hour.
const MAX_AGE: i64 = 45 * 60_000;
/// Going back to a chunk that was unacknowledged means scanning the backlog again, so it is done seldom.
const RESCAN_EVERY: i64 = 10 * 60_000;
/// A round is short enough not to delay an event.
const SCANNED_PER_ROUND: usize = 4096;
/// The work of a round, in bytes of chunks: about 120,000 samples, or 470 for each series of a full block.
const WORK_PER_ROUND: u64 = 1_400_000;
/// The work of reading and deleting a row, beyond its bytes.
const WORK_PER_CHUNK: u64 = 300;
const WORK_PER_SEGMENT: u64 = 2000;
/// The chunks in batches take at most this part of the journal.
const WAITING_PART: u64 = 4;
/// A quiet series' segment grows for this part of `max_age`, which is how long it can keep a sample past that age.
const GROWTH_PART: u32 = 10;
const MAX_GROWTH: Duration = Duration::from_hours(24);

/// A chunk of version 1 that was written by a clock far ahead is as old as the last of them.
const SCAN: &str = "
    SELECT id, block, length(data), EXISTS (SELECT 1 FROM owed WHERE owed.id = chunks.id),
           coalesce(elapsed, min(written, (SELECT elapsed FROM runs WHERE first_row = 0)), written),
           (SELECT coalesce(max(first_row), 0) FROM runs WHERE first_row <= chunks.id)
    FROM chunks WHERE id >= ? ORDER BY id";

/// Acknowledged chunks of one block and one run, with no other chunk of the block between them.
pub struct Batch {
    pub block: i64,
    /// The run's first row.
    pub run: i64,
    /// The id and the journal's time of each.
    pub chunks: Vec<(i64, i64)>,
    bytes: u64,
}

impl Batch {
    fn work(&self) -> u64 {
        self.bytes + WORK_PER_CHUNK * self.chunks.len() as u64
    }
}

#[derive(Default)]
struct Block {
    /// Its chunks before this id are in batches or in segments.
    next_id: i64,
    /// The chunk at `next_id` was unacknowledged.
    is_waiting: bool,
    batch: Option<Batch>,
}

#[derive(Default)]
struct Plan {
    /// Where the scan goes on.
    next_id: i64,
    rescanned_at: Option<i64>,
    blocks: BTreeMap<i64, Block>,
    due: VecDeque<Batch>,
    writer: SegmentWriter,
}

pub struct Compactor {
    max_waiting_bytes: u64,
    max_growth: i64,
    plan: Plan,
}

impl Compactor {
    pub fn new(max_age: Duration, max_bytes: u64) -> Self {
        let max_growth = milliseconds((max_age / GROWTH_PART).min(MAX_GROWTH));
        Self { max_waiting_bytes: max_bytes / WAITING_PART, max_growth, plan: Plan::default() }
    }

    /// One round, in at most one transaction. `elapsed` is the journal's time.
    ///
    /// Returns what it found damaged and dropped, and whether another round is due.
    pub fn compact(&mut self, db: &mut Connection, elapsed: i64) -> Result<(Dropped, bool)> {
        // The plan is dropped on failure, since it would skip the chunks that were rolled back.
        let mut plan = std::mem::take(&mut self.plan);
        let mut dropped = Dropped::default();
        let has_more = if plan.due.is_empty() {
            plan.scan(db, elapsed)? || plan.rescan(db, elapsed)? || plan.close_batches(elapsed, self.max_waiting_bytes)
        } else {
            dropped.values = plan.rewrite(db, self.max_growth)?;
            true
        };
        self.plan = plan;
        Ok((dropped, has_more))
    }
}

impl Plan {
    /// Adds the next chunks to their batches. Returns whether it stopped before the end of those that are old enough.
    fn scan(&mut self, db: &Connection, now: i64) -> Result<bool> {
        let mut select = db.prepare_cached(SCAN)?;
        let mut rows = select.query([self.next_id])?;
        for _ in 0..SCANNED_PER_ROUND {
            let Some(row) = rows.next()? else { return Ok(false) };
            let (id, block_id, bytes, is_unacked, elapsed, run): (i64, i64, u32, bool, i64, i64) = row.try_into()?;
            if is_younger(elapsed, MIN_AGE, now) {
                return Ok(false);
            }
            self.next_id = id.saturating_add(1);
            let block = self.blocks.entry(block_id).or_default();
            if block.is_waiting || id < block.next_id {
                continue;
            }
            block.is_waiting = is_unacked;
            block.next_id = if is_unacked { id } else { self.next_id };
            if !is_unacked {
                self.due.extend(block.batch.take_if(|batch| batch.run != run || batch.work() >= WORK_PER_ROUND));
                let batch = block.batch.get_or_insert(Batch { block: block_id, run, chunks: Vec::new(), bytes: 0 });
                batch.chunks.push((id, elapsed));
                batch.bytes += u64::from(bytes);
            }
        }
        Ok(true)
    }

    /// Takes the scan back to the chunks that blocks wait at, if those have left the outboxes. Returns whether it did.
    fn rescan(&mut self, db: &Connection, now: i64) -> Result<bool> {
        if self.rescanned_at.is_some_and(|at| is_younger(at, RESCAN_EVERY, now)) {
            return Ok(false);
        }
        let mut unacked = db.prepare_cached("SELECT 1 FROM owed WHERE id = ?")?;
        let mut has_moved = false;
        for block in self.blocks.values_mut().filter(|block| block.is_waiting) {
            if !unacked.exists([block.next_id])? {
                block.is_waiting = false;
                self.next_id = self.next_id.min(block.next_id);
                self.rescanned_at = Some(now);
                has_moved = true;
            }
        }
        Ok(has_moved)
    }

    /// Closes the batches that are old, or all if they take too much room. Returns whether any batch is due.
    fn close_batches(&mut self, now: i64, max_bytes: u64) -> bool {
        let bytes: u64 = self.blocks.values().filter_map(|block| Some(block.batch.as_ref()?.bytes)).sum();
        let is_due = |batch: &mut Batch| bytes > max_bytes || !is_younger(batch.chunks[0].1, MAX_AGE, now);
        self.due.extend(self.blocks.values_mut().filter_map(|block| block.batch.take_if(is_due)));
        !self.due.is_empty()
    }

    /// Rewrites some of the batches that are due. Returns how many samples were in damaged chunks.
    fn rewrite(&mut self, db: &mut Connection, max_growth: i64) -> Result<u64> {
        let db = db.transaction()?;
        let mut work = 0;
        let mut damaged = 0;
        while let Some(batch) = self.due.pop_front() {
            let outcome = self.writer.rewrite(&db, &batch, max_growth)?;
            damaged += outcome.damaged;
            work += batch.work() + WORK_PER_SEGMENT * outcome.segments;
            if self.due.front().is_some_and(|next| work + next.work() > WORK_PER_ROUND) {
                break;
            }
        }
        db.commit()?;
        Ok(damaged)
    }
}

fn is_younger(elapsed: i64, age: i64, now: i64) -> bool {
    now.saturating_sub(elapsed) < age
}
