//! Reads and drops the rows of values and events.

use std::ops::Range;

use rusqlite::{Connection, Result, params};

use super::classes::{Class, Classes, Kind};
use crate::journal::catalog::{Series, text};
use crate::journal::chunk::{self, Chunk};
use crate::journal::events;

/// The most rows that one call of [`read`] gives.
pub const MAX_ROWS: usize = 1024;
/// A read stops early once its round has loaded this many series.
pub const MAX_LOADED: usize = 16_384;
/// About what a row's other columns and its index entries take.
const ROW_OVERHEAD: u64 = 80;
/// The journal's time of a row. One of version 1 that was written by a clock far ahead is as old as the last of them.
const WRITTEN: &str = "coalesce(elapsed, min(written, (SELECT elapsed FROM runs WHERE first_row = 0)), written)";
const IS_UNACKED: &str = "EXISTS (SELECT 1 FROM owed WHERE owed.id = t.id)";

/// Segments come first, since they hold older values than chunks do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Segments,
    Chunks,
    Events,
}

impl Table {
    pub const ALL: [Self; 3] = [Self::Segments, Self::Chunks, Self::Events];
}

pub struct Row {
    pub id: i64,
    /// The id by which the row belongs to a run.
    pub origin: i64,
    /// The journal's time of writing.
    pub written: i64,
    pub is_unacked: bool,
    /// Only a chunk can have more than one.
    pub parts: Vec<Part>,
}

/// Those samples of a row that have one class.
pub struct Part {
    pub class: Class,
    pub count: u64,
    pub bytes: u64,
}

/// The first rows among `ids`, and the id of the next one if there are more.
pub fn read(db: &Connection, classes: &mut Classes, table: Table, ids: Range<i64>) -> Result<(Vec<Row>, Option<i64>)> {
    let columns = match table {
        Table::Segments => "row, elapsed, 0, length(data), count, series FROM segments".into(),
        Table::Chunks => format!("id, {WRITTEN}, {IS_UNACKED}, length(data), count, block, slots FROM chunks"),
        Table::Events => format!("id, {WRITTEN}, {IS_UNACKED}, octet_length(data), 1, device, crc, data FROM events"),
    };
    let mut select = db.prepare_cached(&format!("SELECT id, {columns} t WHERE id >= ? AND id < ? ORDER BY id"))?;
    let mut rows = select.query([ids.start, ids.end])?;
    let mut found = Vec::new();
    while let Some(row) = rows.next()? {
        let id = row.get(0)?;
        if found.len() == MAX_ROWS || (classes.loaded >= MAX_LOADED && !found.is_empty()) {
            return Ok((found, Some(id)));
        }
        let bytes = row.get::<_, i64>(4)?.unsigned_abs() + ROW_OVERHEAD;
        let count = row.get::<_, i64>(5)?.unsigned_abs();
        let whole = |class| vec![Part { class, count, bytes }];
        let unknown = classes.unknown();
        let parts = match table {
            Table::Segments => {
                let series = Series(row.get(6)?);
                whole(class_of(classes.of_block(db, series.block())?, series.slot()).unwrap_or(unknown))
            }
            Table::Chunks => {
                let block = classes.of_block(db, row.get(6)?)?;
                let slots: i64 = row.get(7)?;
                let possible = (0..=u8::MAX).zip(block).filter(|(slot, _)| slots & chunk::slot_bit(*slot) != 0);
                let mut possible = possible.filter_map(|(_, class)| *class);
                let first = possible.next().unwrap_or(unknown);
                let mixed = if possible.all(|class| class == first) { None } else { split(db, id, block, bytes)? };
                mixed.unwrap_or_else(|| whole(first))
            }
            Table::Events => whole(classes.of(&text(row, 6)?, Kind::Event, || {
                let event = events::event_of(row).ok().flatten();
                format!("event/{}", event.as_ref().map_or("", |event| &event.kind))
            })),
        };
        found.push(Row { id, origin: row.get(1)?, written: row.get(2)?, is_unacked: row.get(3)?, parts });
    }
    Ok((found, None))
}

fn class_of(block: &[Option<Class>], slot: u8) -> Option<Class> {
    *block.get(usize::from(slot))?
}

/// The parts of a chunk, or `None` if it is damaged.
fn split(db: &Connection, id: i64, block: &[Option<Class>], bytes: u64) -> Result<Option<Vec<Part>>> {
    let mut select = db.prepare_cached("SELECT data FROM chunks WHERE id = ?")?;
    let samples = select.query_row([id], |row| Ok(chunk::read(row.get_ref(0)?.as_blob()?, |_| true)))?;
    let samples = samples.unwrap_or_default();
    let mut parts: Vec<Part> = Vec::new();
    for class in samples.iter().filter_map(|stored| class_of(block, stored.slot)) {
        match parts.iter_mut().find(|part| part.class == class) {
            Some(part) => part.count += 1,
            None => parts.push(Part { class, count: 1, bytes: 0 }),
        }
    }
    parts.iter_mut().for_each(|part| part.bytes = (bytes * part.count).div_ceil(samples.len() as u64));
    Ok((!parts.is_empty()).then_some(parts))
}

/// Drops all of a row that is not among its `parts`.
pub fn trim(db: &Connection, classes: &mut Classes, table: Table, row: &Row) -> Result<()> {
    if !row.parts.is_empty() {
        return rewrite_chunk(db, classes, row);
    }
    let delete = match table {
        Table::Segments => "DELETE FROM segments WHERE id = ?",
        Table::Chunks => "DELETE FROM chunks WHERE id = ?",
        Table::Events => "DELETE FROM events WHERE id = ?",
    };
    db.prepare_cached(delete)?.execute([row.id])?;
    if row.is_unacked {
        db.prepare_cached("DELETE FROM owed WHERE id = ?")?.execute([row.id])?;
    }
    Ok(())
}

/// Deletes and inserts, since SQLite does not join the pages of rows that an update has shrunk.
fn rewrite_chunk(db: &Connection, classes: &mut Classes, row: &Row) -> Result<()> {
    let mut delete = db.prepare_cached("DELETE FROM chunks WHERE id = ? RETURNING written, elapsed, block, data")?;
    let (written, elapsed, block, data): (i64, Option<i64>, i64, Vec<u8>) =
        delete.query_row([row.id], |row| row.try_into())?;
    let by_slot = classes.of_block(db, block)?;
    let stays = |slot| row.parts.iter().any(|part| Some(part.class) == class_of(by_slot, slot));
    let mut chunk = Chunk::default();
    for stored in chunk::read(&data, stays).unwrap_or_default() {
        chunk.push(stored.slot, &stored.sample, stored.period);
    }
    let Chunk { count, first, last, slots, .. } = chunk;
    let values = params![row.id, written, count, block, first, last, slots, chunk.into_data(), elapsed];
    db.prepare_cached("INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?.execute(values).map(drop)
}
