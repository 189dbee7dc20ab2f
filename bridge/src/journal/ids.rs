//! The ids of rows. They rise by counting, whatever the clock shows.
//!
//! They rise more slowly than the clock's milliseconds. A start that cannot open the file takes its ids from the clock,
//! so the rows that it writes to memory can later be copied into the file as they are.

use std::ops::Range;

use jiff::Timestamp;
use rusqlite::{Connection, Result};

/// The low bits of an id count the rows of one write. The high bits are its tick.
const ROW_BITS: u32 = 20;
/// The year 2004, which every clock that is set has passed.
const FIRST_TICK: i64 = 1 << 40;
/// The year 2109. A clock that says more is wrong, and would use the ids up.
const LAST_CLOCK_TICK: i64 = 1 << 42;

pub struct Ids {
    tick: i64,
    /// Every row of changes so far has a lower id. Several writes may share the ids of one checkpoint.
    pub changes_end: i64,
}

impl Ids {
    pub fn new() -> Self {
        Self { tick: FIRST_TICK, changes_end: 0 }
    }

    /// For a start that cannot see which ids the file has.
    pub fn from_clock(now: Timestamp) -> Self {
        Self { tick: now.as_millisecond().clamp(0, LAST_CLOCK_TICK), changes_end: 0 }
    }

    /// Continues after the highest id that `db` has.
    pub fn skip_used(&mut self, db: &Connection) -> Result<()> {
        let highest = |column, table| {
            db.query_row(&format!("SELECT coalesce(max({column}), 0) FROM {table}"), [], |row| row.get::<_, i64>(0))
        };
        let row = highest("id", "chunks")?.max(highest("id", "events")?).max(highest("end_row", "runs")?);
        let tick = (row >> ROW_BITS).max(highest("id", "blocks")?);
        self.tick = self.tick.max(tick.min(LAST_CLOCK_TICK + (LAST_CLOCK_TICK >> 1)));
        Ok(())
    }

    pub fn next_block(&mut self) -> i64 {
        self.tick += 1;
        self.tick
    }

    pub fn next_rows(&mut self) -> Range<i64> {
        let tick = self.next_block();
        tick << ROW_BITS..self.end()
    }

    /// Every row so far has a lower id.
    pub fn end(&self) -> i64 {
        (self.tick + 1) << ROW_BITS
    }
}
