//! Keeps a database within its age and size.

use std::time::Duration;

use rusqlite::{Connection, Result};

use super::Dropped;
use crate::model;

/// One round is short enough not to delay an event.
const ROWS_A_ROUND: i64 = 512;

#[derive(Clone, Copy, PartialEq)]
enum Table {
    Chunks,
    Events,
}

/// What goes when the journal is full, first to last, with whether it is still owed to someone.
const ORDER: [(Table, bool); 4] =
    [(Table::Chunks, false), (Table::Events, false), (Table::Chunks, true), (Table::Events, true)];

pub struct Retention {
    max_age: Duration,
    max_bytes: u64,
    /// For each table: every row before this id is owed. Without it, each round of a long outage would read them all.
    owed_before: [i64; 2],
}

impl Retention {
    pub fn new(max_age: Duration, max_bytes: u64) -> Self {
        Self { max_age, max_bytes, owed_before: [0; 2] }
    }

    /// A row with this id has been confirmed.
    pub fn reconsider_from(&mut self, id: i64) {
        self.owed_before = self.owed_before.map(|before| before.min(id));
    }

    pub fn is_full(&self, db: &Connection) -> Result<bool> {
        Ok(Pages::of(db)?.used() > self.max_bytes)
    }

    /// Drops some of what is too old or too much. Gives what it dropped, and whether there may be more to do.
    pub fn prune(&mut self, db: &mut Connection) -> Result<(Dropped, bool)> {
        let (db, mut dropped, mut rows_left) = (db.transaction()?, Dropped::default(), ROWS_A_ROUND);
        let too_old =
            model::now().as_millisecond().saturating_sub(self.max_age.as_millis().try_into().unwrap_or(i64::MAX));
        // A little more than is needed, so that not every write is followed by a pruning.
        let goal = if self.is_full(&db)? { self.max_bytes - self.max_bytes / 50 } else { u64::MAX };
        let mut owed_before = self.owed_before;
        for (table, owed) in ORDER {
            let before = &mut owed_before[table as usize];
            while rows_left > 0
                && let Some((id, written, count)) = oldest(&db, table, (!owed).then_some(&mut *before))?
                // Age alone never drops what is owed: a clock that jumps ahead must not cost an outage's backlog.
                && ((!owed && written < too_old) || Pages::of(&db)?.used() > goal)
            {
                let (delete, counter) = match table {
                    Table::Chunks if owed => ("DELETE FROM chunks WHERE id = ?", &mut dropped.unconfirmed_values),
                    Table::Chunks => ("DELETE FROM chunks WHERE id = ?", &mut dropped.values),
                    Table::Events if owed => ("DELETE FROM events WHERE id = ?", &mut dropped.unconfirmed_events),
                    Table::Events => ("DELETE FROM events WHERE id = ?", &mut dropped.events),
                };
                db.prepare_cached(delete)?.execute([id])?;
                db.prepare_cached("DELETE FROM owed WHERE id = ?")?.execute([id])?;
                (*counter, rows_left) = (*counter + u64::from(count), rows_left - 1);
            }
        }
        let gave_back = self.give_back(&db)?;
        db.commit()?;
        self.owed_before = owed_before;
        Ok((dropped, rows_left == 0 || gave_back))
    }

    /// A few free pages stay in the file, where the next writes use them.
    fn give_back(&self, db: &Connection) -> Result<bool> {
        let pages = Pages::of(db)?;
        let is_worth_it = pages.free > 0 && (pages.free > pages.all / 16 || pages.all * pages.size > self.max_bytes);
        if is_worth_it {
            // It frees one page for each row that is asked of it.
            let mut vacuum = db.prepare_cached("PRAGMA incremental_vacuum(1024)")?;
            let mut steps = vacuum.query([])?;
            while steps.next()?.is_some() {}
        }
        Ok(is_worth_it && Pages::of(db)?.free < pages.free)
    }
}

/// The id, time of writing and count of the oldest row: among the confirmed ones, if `owed_before` is given.
fn oldest(db: &Connection, table: Table, owed_before: Option<&mut i64>) -> Result<Option<(i64, i64, u32)>> {
    let (name, count) = if table == Table::Chunks { ("chunks", "count") } else { ("events", "1") };
    let sql = format!(
        "SELECT id, written, {count}, id IN (SELECT id FROM owed WHERE id = row.id) FROM {name} row WHERE id >= ? ORDER BY id"
    );
    let (wants_confirmed, mut unused) = (owed_before.is_some(), 0);
    let before = owed_before.unwrap_or(&mut unused);
    let mut select = db.prepare_cached(&sql)?;
    let mut rows = select.query([*before])?;
    while let Some(row) = rows.next()? {
        *before = row.get(0)?;
        if !(wants_confirmed && row.get(3)?) {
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
