//! Replaces a batch of chunks with segments.

use std::collections::HashMap;

use rusqlite::{Connection, OptionalExtension, Result, params};

use super::catalog::Series;
use super::chunk::{self, Packed};
use super::compaction::Batch;
use super::segment;
use super::ties::Ties;

/// A segment is decoded as a whole, and several should share a page. It ends with the chunk that brings it to a limit.
const MAX_SAMPLES: usize = 768;
const MAX_TAIL_BYTES: usize = 32 << 10;
/// A row costs about 100 bytes, so a segment that is smaller than this also takes the next samples of its series.
const SHORT_SAMPLES: usize = 192;
const SHORT_BYTES: usize = 1024;

/// The newest segment of a series, which is short.
struct Short {
    id: i64,
    run: i64,
    /// The journal's time of its oldest sample.
    since: i64,
}

#[derive(Default)]
pub struct Outcome {
    pub segments: u64,
    /// The samples of damaged chunks.
    pub damaged: u64,
}

/// Valid until a transaction fails.
#[derive(Default)]
pub struct SegmentWriter {
    short: HashMap<i64, Short>,
}

/// The samples of one series that go into one segment.
#[derive(Default)]
struct Draft<'a> {
    samples: Vec<Packed<'a>>,
    tail_bytes: usize,
    has_tie: bool,
    /// The id of the newest chunk.
    row: i64,
    /// The journal's times of the oldest and the newest chunk.
    since: i64,
    elapsed: i64,
}

impl<'a> Draft<'a> {
    fn is_complete(&self) -> bool {
        self.has_tie || self.samples.len() >= MAX_SAMPLES || self.tail_bytes >= MAX_TAIL_BYTES
    }

    fn push(&mut self, sample: Packed<'a>, row: i64, elapsed: i64) {
        if self.samples.is_empty() {
            self.since = elapsed;
        }
        self.samples.push(sample);
        self.tail_bytes += sample.tail.len();
        self.row = row;
        self.elapsed = elapsed;
    }
}

impl SegmentWriter {
    /// To be called in a transaction. A short segment grows until its samples span `max_growth` of the journal's time.
    pub fn rewrite(&mut self, db: &Connection, batch: &Batch, max_growth: i64) -> Result<Outcome> {
        let mut load = db.prepare_cached("SELECT count, data FROM chunks WHERE id = ?")?;
        let mut delete = db.prepare_cached("DELETE FROM chunks WHERE id = ?")?;
        let mut chunks: Vec<(i64, i64, i64, Vec<u8>)> = Vec::new();
        for &(id, elapsed) in &batch.chunks {
            // Retention may have dropped the chunk since it was scanned.
            chunks.extend(load.query_row([id], |row| Ok((id, elapsed, row.get(0)?, row.get(1)?))).optional()?);
            delete.execute([id])?;
        }
        let ties = Ties::find(db, batch.block, chunks.iter().map(|(.., data)| &data[..]))?;
        let mut outcome = Outcome::default();
        let mut open: [Draft; 256] = std::array::from_fn(|_| Draft::default());
        let mut full = Vec::new();
        for &(row, elapsed, count, ref data) in &chunks {
            let Some(samples) = chunk::packed(data) else {
                outcome.damaged += u64::from(u32::try_from(count).unwrap_or(1));
                continue;
            };
            for (slot, sample) in samples {
                let draft = &mut open[usize::from(slot)];
                // No two segments of a series have the same `row`, so it orders them.
                if draft.is_complete() && draft.row != row {
                    full.push((slot, std::mem::take(draft)));
                }
                draft.has_tie |= ties.contains(Series::of(batch.block, slot), sample.time);
                draft.push(sample, row, elapsed);
            }
        }
        let rest = (0..=u8::MAX).zip(open).filter(|(_, draft)| !draft.samples.is_empty());
        for (slot, draft) in full.into_iter().chain(rest) {
            let series = Series::of(batch.block, slot);
            // The samples of an earlier segment may have ties too, so it must keep its row.
            if ties.is_possible(series) {
                self.short.remove(&series.0);
            }
            self.insert(db, series.0, draft, batch.run, max_growth)?;
            outcome.segments += 1;
        }
        Ok(outcome)
    }

    fn insert(&mut self, db: &Connection, series: i64, draft: Draft, run: i64, max_growth: i64) -> Result<()> {
        let Draft { row, mut since, elapsed, .. } = draft;
        let can_grow = |short: &Short| short.run == run && elapsed.saturating_sub(short.since) <= max_growth;
        let short = self.short.remove(&series).filter(can_grow);
        // Retention may have dropped that segment, and another series may have got its id.
        let mut load = db.prepare_cached("SELECT data FROM segments WHERE id = ? AND series = ?")?;
        let earlier: Option<Vec<u8>> = match &short {
            Some(short) => load.query_row([short.id, series], |row| row.get(0)).optional()?,
            None => None,
        };
        let mut samples = draft.samples;
        let mut replaced = None;
        if let Some((short, earlier)) = short.zip(earlier.as_deref().and_then(segment::read)) {
            replaced = Some(short.id);
            samples.splice(..0, earlier);
            since = short.since;
        }
        let data = segment::write(&samples);
        let times = samples.iter().map(|sample| sample.time);
        let values = params![series, row, elapsed, samples.len() as i64, times.clone().min(), times.max(), data];
        let id = db.prepare_cached("INSERT INTO segments VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)")?.insert(values)?;
        // Deleting first could give the new segment the old one's id.
        if let Some(replaced) = replaced {
            db.prepare_cached("DELETE FROM segments WHERE id = ?")?.execute([replaced])?;
        }
        if samples.len() < SHORT_SAMPLES && data.len() < SHORT_BYTES {
            self.short.insert(series, Short { id, run, since });
        }
        Ok(())
    }
}
