//! The ids of rows. They rise, and follow the clock while it does not go back.
//!
//! So rows that were written to memory while the file could not be opened can later be copied into it as they are.

use std::ops::Range;

use rusqlite::{Connection, Result};

/// The low bits of an id count the rows of one write. The high bits are its tick.
const ROW_BITS: u32 = 20;
/// The year 2109. A clock that says more is wrong, and would use the ids up.
const LAST_CLOCK_TICK: i64 = 1 << 42;

#[derive(Default)]
pub struct Ids {
    tick: i64,
}

impl Ids {
    /// Continues after the highest id that `db` has.
    pub fn skip_used(&mut self, db: &Connection) -> Result<()> {
        let highest =
            |table| db.query_row(&format!("SELECT coalesce(max(id), 0) FROM {table}"), [], |row| row.get::<_, i64>(0));
        let tick = (highest("chunks")?.max(highest("events")?) >> ROW_BITS).max(highest("blocks")?);
        self.tick = self.tick.max(tick.min(LAST_CLOCK_TICK + (LAST_CLOCK_TICK >> 1)));
        Ok(())
    }

    pub fn next_block(&mut self) -> i64 {
        self.tick = (self.tick + 1).max(jiff::Timestamp::now().as_millisecond().min(LAST_CLOCK_TICK));
        self.tick
    }

    pub fn next_rows(&mut self) -> Range<i64> {
        let tick = self.next_block();
        tick << ROW_BITS..(tick + 1) << ROW_BITS
    }

    /// The ids that [`Self::next_rows`] gave, if they end here.
    pub fn rows_before(end: i64) -> Range<i64> {
        end - (1 << ROW_BITS)..end
    }
}
