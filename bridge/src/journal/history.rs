//! Reading one point's values back.

use std::ops::Range;
use std::sync::Arc;

use rusqlite::{Connection, Result};

use super::catalog::{POINT_COLUMNS, Series, point_of};
use super::run::Run;
use super::slice::{Query, Slice, SliceBuilder};
use super::{Direction, Journal, PendingRead, chunk, gaps};
use crate::model::{Cadence, Point, Record};

/// One slice reads about this many chunks of a series, since a read delays the writing of events.
pub const MAX_CHUNKS: usize = 4096;
pub const ALL_ROWS: Range<i64> = 0..i64::MAX;

impl Journal {
    /// Each record has the point as it was then: its type and unit may differ from today's.
    ///
    /// Wherever the bridge was down there is an `offline` record, except among the records of an archive.
    pub fn values(&self, device: Arc<str>, point: Arc<str>, query: Query) -> impl PendingRead<Slice<Record>> + use<> {
        let current_row = self.first_row;
        let clock = self.clock.clone();
        self.read_history(Some(device.clone()), move |dbs| {
            let mut reader = PointReader::new(dbs, &device, &point)?;
            let mut builder = SliceBuilder::new(&query);
            reader.scan(&ALL_ROWS, &mut builder)?;
            if reader.point().is_some_and(|point| point.cadence != Cadence::Periodic) {
                let mut runs = Run::all(dbs)?;
                if let Some(current) = runs.iter_mut().rfind(|run| run.rows.start == current_row) {
                    current.ended = clock.now().wall.as_millisecond() + 1;
                }
                gaps::add(&mut reader, &runs, current_row, &mut builder)?;
            }
            Ok(builder.finish())
        })
    }
}

/// The stored samples of one point.
pub struct PointReader<'a> {
    series: Vec<SeriesReader<'a>>,
    /// How many chunks it has read so far.
    pub loaded: usize,
}

impl<'a> PointReader<'a> {
    fn new(dbs: &[&'a Connection], device: &str, point: &str) -> Result<Self> {
        let mut series = Vec::new();
        for db in dbs {
            let sql = format!(
                "SELECT series.id, span, {POINT_COLUMNS} FROM series JOIN blocks ON blocks.id = series.id >> 8
                 WHERE series.device = ? AND name = ?"
            );
            let mut select = db.prepare_cached(&sql)?;
            let mut rows = select.query([device, point])?;
            while let Some(row) = rows.next()? {
                let point = Arc::new(point_of(row)?);
                series.push(SeriesReader { db, id: Series(row.get("id")?), point, widest: row.get("span")? });
            }
        }
        Ok(Self { series, loaded: 0 })
    }

    /// As its newest series describes it.
    pub fn point(&self) -> Option<Arc<Point>> {
        self.series.last().map(|series| series.point.clone())
    }

    /// Reads only the chunks whose ids are among `ids`.
    pub fn samples(&mut self, query: &Query, ids: &Range<i64>) -> Result<Slice<Record>> {
        let mut builder = SliceBuilder::new(query);
        self.scan(ids, &mut builder)?;
        Ok(builder.finish())
    }

    /// The id of the last chunk among `ids` that may hold the point's sample at `time`. Ids rise in the order of writing.
    pub fn last_row(&self, time: i64, ids: &Range<i64>) -> Result<Option<i64>> {
        let sql = "SELECT max(id) FROM chunks INDEXED BY chunks_by_time
                   WHERE block = ?1 AND first BETWEEN ?2 AND ?3 AND last >= ?3 AND slots & ?4 AND id >= ?5 AND id < ?6";
        self.series.iter().try_fold(None, |last, SeriesReader { db, id, widest, .. }| {
            let key = [id.block(), time.saturating_sub(*widest), time, chunk::slot_bit(id.slot()), ids.start, ids.end];
            Ok(db.prepare_cached(sql)?.query_row(key, |row| row.get::<_, Option<i64>>(0))?.max(last))
        })
    }

    fn scan(&mut self, ids: &Range<i64>, builder: &mut SliceBuilder<Record>) -> Result<()> {
        for series in &self.series {
            self.loaded += series.scan(ids, builder)?;
        }
        Ok(())
    }
}

struct SeriesReader<'a> {
    db: &'a Connection,
    id: Series,
    point: Arc<Point>,
    /// No chunk's last time is more than this after its first.
    widest: i64,
}

impl SeriesReader<'_> {
    /// Reads the chunks by their first times, and returns how many it has read.
    fn scan(&self, ids: &Range<i64>, builder: &mut SliceBuilder<Record>) -> Result<usize> {
        let Self { db, id: series, point, widest } = self;
        let sql = format!(
            "SELECT id, first, last FROM chunks INDEXED BY chunks_by_time
             WHERE block = ? AND first >= ? AND first < ? AND last >= ? AND slots & ? AND id >= ? AND id < ? ORDER BY first {}",
            if builder.query.direction == Direction::Forward { "ASC" } else { "DESC" }
        );
        let mut select = db.prepare_cached(&sql)?;
        let mut load = db.prepare_cached("SELECT data FROM chunks WHERE id = ?")?;
        let Range { start, end } = builder.span;
        let slots = chunk::slot_bit(series.slot());
        let mut loaded = 0;
        let mut rows =
            select.query([series.block(), start.saturating_sub(*widest), end, start, slots, ids.start, ids.end])?;
        while let Some(row) = rows.next()? {
            let (id, first, last): (i64, i64, i64) = row.try_into()?;
            if loaded == MAX_CHUNKS {
                builder.stop_after(first);
            }
            if first >= builder.span.end || first.saturating_add(*widest) < builder.span.start {
                break;
            }
            if last >= builder.span.start {
                loaded += 1;
                let samples = load
                    .query_row([id], |row| Ok(chunk::read(row.get_ref(0)?.as_blob()?, |slot| slot == series.slot())))?;
                for chunk::Stored { sample, period, .. } in samples.into_iter().flatten() {
                    builder.add(id, Record { point: point.clone(), sample, period });
                }
            }
        }
        Ok(loaded)
    }
}
