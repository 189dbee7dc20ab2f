//! Reading one point's values back.

use std::ops::Range;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Result};

use super::catalog::{POINT_COLUMNS, Series, point_of};
use super::chunk::Packed;
use super::run::Run;
use super::slice::{Query, Slice, SliceBuilder, Timed};
use super::{Direction, Journal, PendingRead, chunk, gaps, segment};
use crate::model::{Cadence, Point, Record};

/// One slice reads about this many chunks of a series, so that other reads get their turns.
pub const MAX_CHUNKS: usize = 4096;
/// The work of reading a segment, counted in chunks.
const SEGMENT_COST: usize = 8;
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
            reader.scan(&ALL_ROWS, &mut builder, |_, record| record)?;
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

/// The id of a sample's chunk or the `row` of its segment, and its index there. It rises in the order of writing.
pub type Position = (i64, usize);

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

    /// Reads only the chunks whose ids are among `ids`, and the segments made from them. `ids` spans whole runs.
    pub fn samples(&mut self, query: &Query, ids: &Range<i64>) -> Result<Slice<Record>> {
        let mut builder = SliceBuilder::new(query);
        self.scan(ids, &mut builder, |_, record| record)?;
        Ok(builder.finish())
    }

    /// The position of the first sample that [`Self::samples`] gives.
    pub fn position(&mut self, query: &Query, ids: &Range<i64>) -> Result<Option<Position>> {
        let mut builder = SliceBuilder::new(query);
        self.scan(ids, &mut builder, |position, record| (position, record))?;
        Ok(builder.finish().items.first().map(|&(position, _)| position))
    }

    fn scan<T: Timed>(&mut self, ids: &Range<i64>, builder: &mut SliceBuilder<T>, item: Item<T>) -> Result<()> {
        for series in &self.series {
            // Segments are older than chunks. What is read first may fill the slice, and spare the rest.
            self.loaded += match builder.query.direction {
                Direction::Forward => {
                    series.scan_segments(ids, builder, item)? + series.scan_chunks(ids, builder, item)?
                }
                Direction::Backward => {
                    series.scan_chunks(ids, builder, item)? + series.scan_segments(ids, builder, item)?
                }
            };
        }
        Ok(())
    }
}

/// Makes an item of a slice.
type Item<T> = fn(Position, Record) -> T;

struct SeriesReader<'a> {
    db: &'a Connection,
    id: Series,
    point: Arc<Point>,
    /// No chunk's last time is more than this after its first.
    widest: i64,
}

impl SeriesReader<'_> {
    /// Reads the chunks by their first times, and returns how many it has read.
    fn scan_chunks<T: Timed>(&self, ids: &Range<i64>, builder: &mut SliceBuilder<T>, item: Item<T>) -> Result<usize> {
        let Self { db, id: series, widest, .. } = self;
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
                let data: Vec<u8> = load.query_row([id], |row| row.get(0))?;
                let samples = chunk::packed(&data).into_iter().flatten().filter(|&(slot, _)| slot == series.slot());
                self.add(id, samples.map(|(_, sample)| sample), builder, item);
            }
        }
        Ok(loaded)
    }

    /// Reads the segments by the times at which they begin in the query's direction. Returns its work, in chunks.
    fn scan_segments<T: Timed>(&self, ids: &Range<i64>, builder: &mut SliceBuilder<T>, item: Item<T>) -> Result<usize> {
        let is_forward = builder.query.direction == Direction::Forward;
        let sql = format!(
            "SELECT id, first, last FROM segments WHERE series = ? AND first < ? AND last >= ? ORDER BY {}",
            if is_forward { "first" } else { "last DESC" }
        );
        let mut select = self.db.prepare_cached(&sql)?;
        let mut load =
            self.db.prepare_cached("SELECT row, data FROM segments WHERE id = ? AND row >= ? AND row < ?")?;
        let mut loaded = 0;
        let mut rows = select.query([self.id.0, builder.span.end, builder.span.start])?;
        while let Some(row) = rows.next()? {
            let (id, first, last): (i64, i64, i64) = row.try_into()?;
            if loaded >= MAX_CHUNKS {
                builder.stop_after(if is_forward { first } else { last });
            }
            if first >= builder.span.end || last < builder.span.start {
                break;
            }
            let found = load.query_row([id, ids.start, ids.end], |row| <(i64, Vec<u8>)>::try_from(row)).optional()?;
            if let Some((row, data)) = found {
                loaded += SEGMENT_COST;
                self.add(row, segment::read(&data).into_iter().flatten(), builder, item);
            }
        }
        Ok(loaded)
    }

    fn add<'a, T: Timed>(
        &self,
        row: i64,
        samples: impl Iterator<Item = Packed<'a>>,
        builder: &mut SliceBuilder<T>,
        item: Item<T>,
    ) {
        for (index, packed) in samples.enumerate() {
            if builder.span.contains(&packed.time)
                && let Some((sample, period)) = packed.unpack()
            {
                builder.add(row, item((row, index), Record { point: self.point.clone(), sample, period }));
            }
        }
    }
}
