//! Writing to one database, on disk or in memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use rusqlite::{Connection, Result, params, params_from_iter};

use super::catalog::{Catalog, DeviceCatalog, Series};
use super::chunk::Chunk;
use super::ids::Ids;
use super::retention::Retention;
use super::run::{CurrentRun, Run};
use super::{Outbox, Queue};
use crate::hub::{Changes, Device, Records};
use crate::model::message::Object;
use crate::model::{Cadence, Sample};

pub enum Job {
    Changes {
        ids: Range<i64>,
        batches: Vec<Arc<Changes>>,
    },
    Records {
        ids: Range<i64>,
        device: Arc<Device>,
        records: Records,
    },
    Ack(Ack),
    /// A device, and those of its points that the broker no longer retains.
    Cleared(Arc<str>, Vec<Arc<str>>),
}

#[derive(Debug, Clone)]
pub struct Ack {
    pub outbox: Outbox,
    pub queue: Queue,
    pub ids: Range<i64>,
}

pub struct Store {
    pub db: Connection,
    pub retention: Retention,
    catalog: Catalog,
}

impl Store {
    pub fn new(db: Connection, retention: Retention) -> Self {
        db.set_prepared_statement_cache_capacity(48);
        Self { db, retention, catalog: Catalog::default() }
    }

    /// All or nothing. New rows are added to each of `outboxes`. Even with no jobs it notes that the bridge runs.
    pub fn commit(&mut self, jobs: &[Job], outboxes: &[Outbox], ids: &mut Ids, run: &mut CurrentRun) -> Result<()> {
        // The catalog is dropped on failure, since it would cache series that were rolled back.
        let mut catalog = std::mem::take(&mut self.catalog);
        catalog.forget(&self.retention.take_dropped_series());
        let db = self.db.transaction()?;
        let written = run.now().wall.as_millisecond();
        let elapsed = run.elapsed();
        let rows = |queue, next_id| Rows {
            db: &db,
            outboxes,
            queue,
            device: Arc::default(),
            next_id,
            written,
            elapsed,
            open: BTreeMap::new(),
        };
        for job in jobs {
            match job {
                Job::Changes { ids: row_ids, batches } => {
                    write_changes(rows(Queue::Changes, row_ids.start.max(ids.changes_end)), &mut catalog, ids, batches)?
                }
                Job::Records { ids: row_ids, device, records } => {
                    write_records(rows(Queue::Events, row_ids.start), catalog.of(device.name()), ids, records)?;
                }
                Job::Ack(ack) => apply_ack(&db, &mut self.retention, ack)?,
                Job::Cleared(device, points) => {
                    let mut update = db.prepare_cached("UPDATE series SET gone = 1 WHERE device = ? AND name = ?")?;
                    points.iter().try_for_each(|point| update.execute([device, point]).map(drop))?;
                }
            }
        }
        run.snapshot(ids.end()).store(&db)?;
        db.commit()?;
        self.catalog = catalog;
        Ok(())
    }

    pub fn last_run(&self) -> Result<Option<Run>> {
        Ok(Run::all(&[&self.db])?.pop())
    }

    /// Adds to the journal's time of every row.
    pub fn shift_elapsed(&self, by: i64) -> Result<()> {
        let shift = |table| self.db.execute(&format!("UPDATE {table} SET elapsed = elapsed + ?"), [by]).map(drop);
        ["chunks", "events", "runs"].into_iter().try_for_each(shift)
    }

    /// Copies all of `other` in, and applies the acks that this store has missed.
    pub fn copy_from(&mut self, other: &Self, missed_acks: &[Ack]) -> Result<()> {
        let db = self.db.transaction()?;
        for table in ["blocks", "series", "chunks", "events", "owed", "cursors", "runs"] {
            let mut select = other.db.prepare(&format!("SELECT * FROM {table}"))?;
            let columns = select.column_count();
            let mut insert =
                db.prepare(&format!("INSERT OR REPLACE INTO {table} VALUES ({})", vec!["?"; columns].join(", ")))?;
            let mut rows = select.query([])?;
            while let Some(row) = rows.next()? {
                let values: Result<Vec<rusqlite::types::Value>> = (0..columns).map(|column| row.get(column)).collect();
                insert.execute(params_from_iter(values?))?;
            }
        }
        missed_acks.iter().try_for_each(|ack| apply_ack(&db, &mut self.retention, ack))?;
        // A write that changes nothing would not show whether the disk takes writes again.
        let version: i64 = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
        db.pragma_update(None, "user_version", version)?;
        self.catalog = Catalog::default();
        db.commit()
    }
}

fn apply_ack(db: &Connection, retention: &mut Retention, Ack { outbox, queue, ids }: &Ack) -> Result<()> {
    let key = params![*outbox as i64, *queue as i64, ids.start, ids.end];
    let first = "SELECT min(id) FROM owed WHERE outbox = ? AND lane = ? AND id >= ? AND id < ?";
    if let Some(first) = db.prepare_cached(first)?.query_row(key, |row| row.get(0))? {
        retention.note_acked(first);
        db.prepare_cached("DELETE FROM owed WHERE outbox = ? AND lane = ? AND id >= ? AND id < ?")?.execute(key)?;
    }
    Ok(())
}

fn write_changes(mut rows: Rows, catalog: &mut Catalog, ids: &mut Ids, batches: &[Arc<Changes>]) -> Result<()> {
    for batch in batches {
        let catalog = catalog.of(batch.device.name());
        for change in &batch.points {
            let series = catalog.for_change(rows.db, ids, change)?;
            // The history of such a point is its archive's records, which the driver records.
            if change.point.cadence != Cadence::Periodic {
                rows.sample(series, &change.sample, None)?;
            }
        }
    }
    rows.close_chunks()?;
    ids.changes_end = rows.next_id;
    Ok(())
}

fn write_records(mut rows: Rows, catalog: &mut DeviceCatalog, ids: &mut Ids, records: &Records) -> Result<()> {
    let device = catalog.device.clone();
    rows.device = device.clone();
    let db = rows.db;
    for event in &records.events {
        let mut json = Vec::new();
        Object::new(&mut json).event(event);
        let id = rows.enqueue()?;
        let data = String::from_utf8_lossy(&json);
        let row =
            params![id, rows.written, device, event.time.as_millisecond(), crc32fast::hash(&json), data, rows.elapsed];
        db.prepare_cached("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?)")?.execute(row)?;
    }
    rows.queue = Queue::Records;
    let mut known = std::collections::HashMap::new();
    for record in &records.values {
        let series = match known.get(&Arc::as_ptr(&record.point)) {
            Some(&series) => series,
            None => catalog.find_or_add(db, ids, &record.point)?,
        };
        known.insert(Arc::as_ptr(&record.point), series);
        rows.sample(series, &record.sample, record.period)?;
    }
    if let Some((key, value)) = &records.cursor {
        db.prepare_cached("INSERT OR REPLACE INTO cursors VALUES (?, ?, ?)")?.execute(params![device, key, value])?;
    }
    rows.close_chunks()
}

/// The rows of one job.
struct Rows<'a> {
    db: &'a Connection,
    outboxes: &'a [Outbox],
    queue: Queue,
    /// Empty for changes, which are delivered in the order of writing.
    device: Arc<str>,
    next_id: i64,
    written: i64,
    elapsed: i64,
    /// By block.
    open: BTreeMap<i64, Chunk>,
}

impl Rows<'_> {
    fn sample(&mut self, series: Series, sample: &Sample, period: Option<u32>) -> Result<()> {
        let chunk = self.open.entry(series.block()).or_default();
        chunk.push(series.slot(), sample, period);
        if chunk.is_full() {
            let chunk = std::mem::take(chunk);
            self.insert(series.block(), chunk)?;
        }
        Ok(())
    }

    fn close_chunks(&mut self) -> Result<()> {
        let open = std::mem::take(&mut self.open);
        open.into_iter().filter(|(_, chunk)| chunk.count > 0).try_for_each(|(block, chunk)| self.insert(block, chunk))
    }

    fn insert(&mut self, block: i64, chunk: Chunk) -> Result<()> {
        let id = self.enqueue()?;
        let Chunk { count, first, last, slots, .. } = chunk;
        let mut widen = self.db.prepare_cached("UPDATE blocks SET span = ?2 WHERE id = ?1 AND span < ?2")?;
        widen.execute([block, last - first])?;
        let row = params![id, self.written, count, block, first, last, slots, chunk.into_data(), self.elapsed];
        self.db.prepare_cached("INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?.execute(row).map(drop)
    }

    /// Allocates the id of a new row, and adds it to the outboxes.
    fn enqueue(&mut self) -> Result<i64> {
        let id = self.next_id;
        self.next_id += 1;
        for &outbox in self.outboxes.iter().filter(|outbox| outbox.takes(self.queue)) {
            let row = params![outbox as i64, self.queue as i64, id, self.device.as_bytes()];
            self.db.prepare_cached("INSERT INTO owed VALUES (?, ?, ?, ?)")?.execute(row)?;
        }
        Ok(id)
    }
}
