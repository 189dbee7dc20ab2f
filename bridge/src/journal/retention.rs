//! Keeps a database within its age and size.

mod classes;
mod rows;
mod series;
mod usage;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rusqlite::{Connection, Result};

use super::catalog::Series;
use super::health::Coverage;
use super::run::milliseconds;
use super::{Dropped, Settings};
use classes::{Classes, Kind};
use rows::{Part, Row, Table};
use usage::{Group, Key, Usage, Zone};

/// One round is short enough not to delay an event.
const DROPS_PER_ROUND: usize = 512;
const ZONES_PER_ROUND: usize = 8;
/// Younger values are not compacted yet, so their size says little about a full journal.
const MIN_DAYS_TO_ESTIMATE: f64 = 0.25;
const DAY_MILLISECONDS: f64 = 86_400_000.0;

/// The last run stays: the journal's time and ids continue from it. The parameters are the lowest `row` of the segments
/// that have been read, and the id from which there may be others.
const DELETE_EMPTY_RUNS: &str = "
    DELETE FROM runs WHERE end_row < (SELECT max(end_row) FROM runs) AND end_row <= ?1
    AND NOT EXISTS (SELECT 1 FROM chunks WHERE id < end_row) AND NOT EXISTS (SELECT 1 FROM events WHERE id < end_row)
    AND NOT EXISTS (SELECT 1 FROM segments WHERE id >= ?2 AND row < end_row)";

pub struct Retention {
    max_age: Duration,
    max_bytes: u64,
    classes: Classes,
    usage: Usage,
    /// The zones to read before anything is dropped for its size.
    stale: BTreeSet<Key>,
    /// The zones with new acknowledgements. They wait until `stale` is empty, so that it does become empty.
    acked: BTreeSet<Key>,
    /// The zones are also read in turn, which mends a summary that has missed a change.
    last_checked: Key,
    last_block: i64,
    dropped_series: BTreeSet<Series>,
    coverage: Option<Coverage>,
}

struct Round<'a> {
    db: &'a Connection,
    elapsed: i64,
    /// The size to shrink to.
    goal: u64,
    drops_left: usize,
    dropped: Dropped,
}

impl Round<'_> {
    fn count(&mut self, part: &Part, is_unacked: bool) {
        *match (part.class.kind, is_unacked) {
            (Kind::Event, true) => &mut self.dropped.unconfirmed_events,
            (Kind::Event, false) => &mut self.dropped.events,
            (_, true) => &mut self.dropped.unconfirmed_values,
            (_, false) => &mut self.dropped.values,
        } += part.count;
    }
}

impl Retention {
    /// `max_bytes` is the database's part of the size in `settings`.
    pub fn new(settings: &Settings, max_bytes: u64) -> Self {
        Self {
            max_age: settings.max_age,
            max_bytes,
            classes: Classes::new(settings),
            usage: Usage::new(),
            stale: BTreeSet::new(),
            acked: BTreeSet::new(),
            last_checked: (Table::Events, i64::MAX),
            last_block: i64::MIN,
            dropped_series: BTreeSet::new(),
            coverage: None,
        }
    }

    /// Rows from this id on have been acknowledged.
    pub fn note_acked(&mut self, id: i64) {
        let zones = [Table::Chunks, Table::Events].map(|table| (table, self.usage.ids_around((table, id)).start));
        self.acked.extend(zones);
    }

    pub fn is_full(&self, db: &Connection) -> Result<bool> {
        Ok(Pages::of(db)?.used() > self.max_bytes)
    }

    /// The series that were dropped since the last call. The catalog must forget them before it is used again.
    pub fn take_dropped_series(&mut self) -> BTreeSet<Series> {
        std::mem::take(&mut self.dropped_series)
    }

    /// As of the last pruning.
    pub fn coverage(&self) -> Option<Coverage> {
        self.coverage
    }

    /// One round of dropping rows by age and size. `elapsed` is the journal's time.
    ///
    /// Returns what it dropped, and whether another round is due.
    pub fn prune(&mut self, db: &mut Connection, elapsed: i64) -> Result<(Dropped, bool)> {
        // After a rollback the summaries lack rows that are still there.
        self.try_prune(db, elapsed).inspect_err(|_| self.usage = Usage::new())
    }

    fn try_prune(&mut self, db: &mut Connection, elapsed: i64) -> Result<(Dropped, bool)> {
        let db = db.transaction()?;
        // A little more than is needed, so that not every write is followed by a pruning.
        let goal = if self.is_full(&db)? { self.max_bytes - self.max_bytes / 50 } else { u64::MAX };
        let mut round = Round { db: &db, elapsed, goal, drops_left: DROPS_PER_ROUND, dropped: Dropped::default() };
        self.classes.begin_round();
        let mut has_more = !self.refresh(&mut round)? || !self.shrink(&mut round)?;
        let dropped = round.dropped;
        if self.stale.is_empty() {
            let segments = self.usage.zones().take_while(|((table, _), _)| *table == Table::Segments);
            let first_row = segments.map(|(_, zone)| zone.first_origin).min().unwrap_or(i64::MAX);
            let newest = self.usage.ids_around((Table::Segments, i64::MAX)).start;
            db.prepare_cached(DELETE_EMPTY_RUNS)?.execute([first_row, newest])?;
            self.coverage = Some(self.measure(Pages::of(&db)?.used(), elapsed));
        }
        for series in series::prune(&db, &mut self.last_block)? {
            self.classes.forget(series.block());
            self.dropped_series.insert(series);
            has_more = true;
        }
        has_more |= self.vacuum(&db)?;
        db.commit()?;
        Ok((dropped, has_more))
    }

    /// Reads the zones that may have changed. Returns whether none is left.
    fn refresh(&mut self, round: &mut Round) -> Result<bool> {
        if self.stale.is_empty() {
            self.stale.append(&mut self.acked);
            self.stale.extend(Table::ALL.map(|table| (table, self.usage.ids_around((table, i64::MAX)).start)));
            let next = self.usage.zones_after(self.last_checked).next();
            self.last_checked = next.map_or((Table::Segments, i64::MIN), |(key, _)| key);
            self.stale.insert(self.last_checked);
        }
        for _ in 0..ZONES_PER_ROUND {
            if self.classes.loaded < rows::MAX_LOADED
                && let Some(key) = self.stale.pop_first()
            {
                self.visit(round, key, BTreeMap::new())?;
            }
        }
        Ok(self.stale.is_empty())
    }

    /// Drops what is too old, and then what does not fit. Returns whether that is done.
    fn shrink(&mut self, round: &mut Round) -> Result<bool> {
        for _ in 0..ZONES_PER_ROUND {
            let expired = self.usage.zones().find(|(_, zone)| zone.expires < round.elapsed).map(|(key, _)| key);
            let mut victims = BTreeMap::new();
            if expired.is_none() && self.is_over(round, 0)? {
                victims = self.usage.victims(self.max_bytes / 16);
                if victims.is_empty() {
                    victims = self.usage.victims(0);
                }
            }
            let oldest = || self.usage.zones().find(|(_, zone)| zone.has_any(&victims)).map(|(key, _)| key);
            let Some(key) = expired.or_else(oldest) else { return Ok(true) };
            self.visit(round, key, victims)?;
            if round.drops_left == 0 || !self.stale.is_empty() {
                break;
            }
        }
        Ok(false)
    }

    /// Values and events always get a quarter of the size, however long the list of points is. `freed` is the bytes
    /// that are dropped but still in the summaries.
    fn is_over(&self, round: &Round, freed: u64) -> Result<bool> {
        Ok(self.usage.bytes().saturating_sub(freed) > self.max_bytes / 4 && Pages::of(round.db)?.used() > round.goal)
    }

    /// Reads a zone, drops from it what is too old and what `victims` must lose, and renews its summary.
    fn visit(&mut self, round: &mut Round, key @ (table, _): Key, mut victims: BTreeMap<Group, u64>) -> Result<()> {
        let ids = self.usage.ids_around(key);
        let key = (table, ids.start);
        let (mut rows, rest) = rows::read(round.db, &mut self.classes, table, ids)?;
        self.follow_changes(key, &rows);
        let mut freed = 0;
        for row in &mut rows {
            if round.drops_left == 0 {
                break;
            }
            let count = row.parts.len();
            for part in std::mem::take(&mut row.parts) {
                // Age alone never drops unacknowledged rows: a long outage of the broker must not lose the backlog.
                let is_too_old = !row.is_unacked && row.written.saturating_add(part.class.max_age) < round.elapsed;
                let excess = victims.get_mut(&usage::group(part.class, row.is_unacked)).filter(|excess| **excess > 0);
                match excess {
                    _ if is_too_old => {}
                    Some(excess) if self.is_over(round, freed)? => *excess = excess.saturating_sub(part.bytes),
                    _ => {
                        row.parts.push(part);
                        continue;
                    }
                }
                round.count(&part, row.is_unacked);
                freed += part.bytes;
            }
            if row.parts.len() < count {
                rows::trim(round.db, &mut self.classes, table, row)?;
                round.drops_left -= 1;
            }
        }
        self.usage.insert(key, Zone::of(&rows));
        if let Some(rest) = rest {
            self.usage.insert((table, rest), Zone::of(&[]));
            self.stale.insert((table, rest));
        }
        self.usage.join_if_small(key);
        Ok(())
    }

    /// Marks the other zones that a change in this one may have reached.
    fn follow_changes(&mut self, key @ (table, _): Key, rows: &[Row]) {
        let Some(old) = self.usage.get(key) else { return };
        let new = Zone::of(rows);
        if table == Table::Segments && new != *old {
            // Compaction has taken the chunks that these segments were made from.
            let newest = (Table::Chunks, rows.iter().map(|row| row.origin).max().unwrap_or(i64::MIN));
            let chunks = self.usage.zones_after((Table::Segments, i64::MAX)).take_while(|(key, _)| *key <= newest);
            self.stale.extend(chunks.filter(|(_, zone)| zone.bytes(false) > 0).map(|(key, _)| key));
        } else if new.bytes(true) != old.bytes(true) {
            // An acknowledgement covers a range of ids, which may go on in the next zone.
            let next = self.usage.zones_after(key).find(|(_, zone)| zone.bytes(true) > 0);
            self.stale.extend(next.map(|(key, _)| key));
        }
    }

    fn measure(&self, used: u64, elapsed: i64) -> Coverage {
        let age = self.usage.oldest_of_busiest().map_or(0, |oldest| elapsed.saturating_sub(oldest).max(0));
        let days = age as f64 / DAY_MILLISECONDS;
        let max_days = milliseconds(self.max_age) as f64 / DAY_MILLISECONDS;
        let when_full = (days * self.max_bytes as f64 / used as f64).min(max_days).max(days);
        Coverage { days, days_when_full: (days >= MIN_DAYS_TO_ESTIMATE).then_some(when_full) }
    }

    /// A few free pages stay in the file, where the next writes use them.
    fn vacuum(&self, db: &Connection) -> Result<bool> {
        let pages = Pages::of(db)?;
        let is_worth_it = pages.free > 0 && (pages.free > pages.all / 16 || pages.all * pages.size > self.max_bytes);
        if is_worth_it {
            // It frees one page for each result row that is fetched. Moved pages go through the log, so 1 MiB goes at a time.
            let mut vacuum =
                db.prepare_cached(&format!("PRAGMA incremental_vacuum({})", (1 << 20) / pages.size.max(1)))?;
            let mut steps = vacuum.query([])?;
            while steps.next()?.is_some() {}
        }
        Ok(is_worth_it && Pages::of(db)?.free < pages.free)
    }
}

pub struct Pages {
    all: u64,
    free: u64,
    size: u64,
}

impl Pages {
    pub fn of(db: &Connection) -> Result<Self> {
        let ask = |pragma| db.prepare_cached(pragma)?.query_row([], |row| row.get::<_, i64>(0)).map(i64::unsigned_abs);
        Ok(Self { all: ask("PRAGMA page_count")?, free: ask("PRAGMA freelist_count")?, size: ask("PRAGMA page_size")? })
    }

    /// In bytes.
    pub fn used(&self) -> u64 {
        self.all.saturating_sub(self.free) * self.size
    }
}
