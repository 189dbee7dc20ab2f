//! Keeps a database within its age and size.

use std::time::Duration;

use rusqlite::{Connection, Result};

use super::Dropped;
use super::run::milliseconds;

/// One round is short enough not to delay an event.
const ROWS_PER_ROUND: i64 = 512;

/// The last run stays: the journal's time and ids continue from it.
const DELETE_EMPTY_RUNS: &str = "
    DELETE FROM runs WHERE end_row < (SELECT max(end_row) FROM runs)
    AND NOT EXISTS (SELECT 1 FROM chunks WHERE id < end_row) AND NOT EXISTS (SELECT 1 FROM events WHERE id < end_row)";
/// The journal's time of a row. One of version 1 that was written by a clock far ahead is as old as the last of them.
const WRITTEN: &str = "coalesce(elapsed, min(written, (SELECT elapsed FROM runs WHERE first_row = 0)), written)";

#[derive(Clone, Copy, PartialEq)]
enum Table {
    Chunks,
    Events,
}

/// The order in which a full journal drops rows: the table, and whether the rows are unacknowledged.
const ORDER: [(Table, bool); 4] =
    [(Table::Chunks, false), (Table::Events, false), (Table::Chunks, true), (Table::Events, true)];

pub struct Retention {
    max_age: Duration,
    max_bytes: u64,
    /// For each table: all rows before this id are unacknowledged. It saves scanning them in each round of an outage.
    unacked_before: [i64; 2],
}

impl Retention {
    pub fn new(max_age: Duration, max_bytes: u64) -> Self {
        Self { max_age, max_bytes, unacked_before: [0; 2] }
    }

    /// A row with this id has been acknowledged.
    pub fn note_acked(&mut self, id: i64) {
        self.unacked_before = self.unacked_before.map(|before| before.min(id));
    }

    pub fn is_full(&self, db: &Connection) -> Result<bool> {
        Ok(Pages::of(db)?.used() > self.max_bytes)
    }

    /// One round of dropping rows by age and size. `elapsed` is the journal's time.
    ///
    /// Returns what it dropped, and whether another round is due.
    pub fn prune(&mut self, db: &mut Connection, elapsed: i64) -> Result<(Dropped, bool)> {
        let (db, mut dropped, mut rows_left) = (db.transaction()?, Dropped::default(), ROWS_PER_ROUND);
        let too_old = elapsed.saturating_sub(milliseconds(self.max_age));
        // A little more than is needed, so that not every write is followed by a pruning.
        let goal = if self.is_full(&db)? { self.max_bytes - self.max_bytes / 50 } else { u64::MAX };
        let mut unacked_before = self.unacked_before;
        for (table, unacked) in ORDER {
            let before = &mut unacked_before[table as usize];
            while rows_left > 0
                && let Some((id, written, count)) = oldest(&db, table, (!unacked).then_some(&mut *before))?
                // Age alone never drops unacknowledged rows: a long outage of the broker must not lose the backlog.
                && ((!unacked && written < too_old) || Pages::of(&db)?.used() > goal)
            {
                let (delete, counter) = match table {
                    Table::Chunks if unacked => ("DELETE FROM chunks WHERE id = ?", &mut dropped.unconfirmed_values),
                    Table::Chunks => ("DELETE FROM chunks WHERE id = ?", &mut dropped.values),
                    Table::Events if unacked => ("DELETE FROM events WHERE id = ?", &mut dropped.unconfirmed_events),
                    Table::Events => ("DELETE FROM events WHERE id = ?", &mut dropped.events),
                };
                db.prepare_cached(delete)?.execute([id])?;
                db.prepare_cached("DELETE FROM owed WHERE id = ?")?.execute([id])?;
                (*counter, rows_left) = (*counter + u64::from(count), rows_left - 1);
            }
        }
        db.prepare_cached(DELETE_EMPTY_RUNS)?.execute([])?;
        let vacuumed = self.vacuum(&db)?;
        db.commit()?;
        self.unacked_before = unacked_before;
        Ok((dropped, rows_left == 0 || vacuumed))
    }

    /// A few free pages stay in the file, where the next writes use them.
    fn vacuum(&self, db: &Connection) -> Result<bool> {
        let pages = Pages::of(db)?;
        let is_worth_it = pages.free > 0 && (pages.free > pages.all / 16 || pages.all * pages.size > self.max_bytes);
        if is_worth_it {
            // It frees one page for each result row that is fetched.
            let mut vacuum = db.prepare_cached("PRAGMA incremental_vacuum(1024)")?;
            let mut steps = vacuum.query([])?;
            while steps.next()?.is_some() {}
        }
        Ok(is_worth_it && Pages::of(db)?.free < pages.free)
    }
}

/// The id, time of writing and count of the oldest row: among the acknowledged ones, if `unacked_before` is given.
fn oldest(db: &Connection, table: Table, unacked_before: Option<&mut i64>) -> Result<Option<(i64, i64, u32)>> {
    let (name, count) = if table == Table::Chunks { ("chunks", "count") } else { ("events", "1") };
    let sql = format!(
        "SELECT id, {WRITTEN}, {count}, id IN (SELECT id FROM owed WHERE id = row.id) FROM {name} row WHERE id >= ? ORDER BY id"
    );
    let (wants_acked, mut unused) = (unacked_before.is_some(), 0);
    let before = unacked_before.unwrap_or(&mut unused);
    let mut select = db.prepare_cached(&sql)?;
    let mut rows = select.query([*before])?;
    while let Some(row) = rows.next()? {
        *before = row.get(0)?;
        if !(wants_acked && row.get(3)?) {
            return Ok(Some((*before, row.get(1)?, row.get(2)?)));
        }
    }
    Ok(None)
}

struct Pages {
    all: u64,
    free: u64,
    size: u64,
}

impl Pages {
    fn of(db: &Connection) -> Result<Self> {
        let ask = |pragma| db.prepare_cached(pragma)?.query_row([], |row| row.get::<_, i64>(0)).map(i64::unsigned_abs);
        Ok(Self { all: ask("PRAGMA page_count")?, free: ask("PRAGMA freelist_count")?, size: ask("PRAGMA page_size")? })
    }

    fn used(&self) -> u64 {
        self.all.saturating_sub(self.free) * self.size
    }
}
