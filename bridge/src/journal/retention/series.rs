//! Drops the series of removed points, once they have no samples left.

use rusqlite::{Connection, Result};

use crate::journal::catalog::Series;
use crate::journal::chunk::slot_bit;

const BLOCKS_PER_ROUND: usize = 16;
/// A block with more chunks than this is left until they are compacted or dropped, so that a round stays short.
const MAX_CHUNKS: usize = 8192;

/// Looks at the next few blocks after `after`, and moves it on, or back to the start. Returns the dropped series.
pub fn prune(db: &Connection, after: &mut i64) -> Result<Vec<Series>> {
    let mut select = db.prepare_cached("SELECT id FROM blocks WHERE id > ? ORDER BY id")?;
    let blocks = select.query_map([*after], |row| row.get(0))?.take(BLOCKS_PER_ROUND).collect::<Result<Vec<i64>>>()?;
    *after = blocks.get(BLOCKS_PER_ROUND - 1).copied().unwrap_or(i64::MIN);
    let mut dropped = Vec::new();
    for block in blocks {
        let ids = [Series::of(block, 0).0, Series::of(block, u8::MAX).0];
        let mut select = db.prepare_cached(
            "SELECT id FROM series s WHERE id BETWEEN ? AND ? AND gone
             AND NOT EXISTS (SELECT 1 FROM segments WHERE series = s.id)",
        )?;
        let removed = select.query_map(ids, |row| row.get(0).map(Series))?.collect::<Result<Vec<_>>>()?;
        if removed.is_empty() {
            continue;
        }
        let used = used_slots(db, block, removed.iter().fold(0, |bits, series| bits | slot_bit(series.slot())))?;
        for series in removed.into_iter().filter(|series| used & slot_bit(series.slot()) == 0) {
            db.prepare_cached("DELETE FROM series WHERE id = ?")?.execute([series.0])?;
            dropped.push(series);
        }
        db.prepare_cached(
            "DELETE FROM blocks WHERE id = ? AND NOT EXISTS (SELECT 1 FROM series WHERE id BETWEEN ? AND ?)",
        )?
        .execute([block, ids[0], ids[1]])?;
    }
    Ok(dropped)
}

/// Which of the bits `wanted` may be set in the `slots` of the block's chunks.
fn used_slots(db: &Connection, block: i64, wanted: i64) -> Result<i64> {
    let mut select = db.prepare_cached("SELECT slots FROM chunks WHERE block = ?")?;
    let mut used = 0;
    for (index, slots) in select.query_map([block], |row| row.get::<_, i64>(0))?.enumerate() {
        used |= slots? & wanted;
        if used == wanted || index == MAX_CHUNKS {
            return Ok(wanted);
        }
    }
    Ok(used)
}
