//! Reading one point's values back.

use std::ops::Range;
use std::sync::Arc;

use rusqlite::{Connection, Result, Row};

use super::catalog::{POINT_COLUMNS, Series, point_of};
use super::slice::{Query, Slice, SliceBuilder};
use super::{Direction, Journal, PendingRead, chunk};
use crate::model::Record;

/// One slice reads about this many chunks of a series, since a read delays the writing of events.
const MAX_CHUNKS: usize = 4096;

impl Journal {
    /// Each record has the point as it was then: its type and unit may differ from today's.
    pub fn values(&self, device: Arc<str>, point: Arc<str>, query: Query) -> impl PendingRead<Slice<Record>> + use<> {
        self.read(move |dbs| read_values(dbs, &device, &point, &query))
    }
}

pub fn read_values(dbs: &[&Connection], device: &str, point: &str, query: &Query) -> Result<Slice<Record>> {
    let mut builder = SliceBuilder::new(query);
    for db in dbs {
        let sql = format!(
            "SELECT series.id, span, {POINT_COLUMNS} FROM series JOIN blocks ON blocks.id = series.id >> 8
             WHERE series.device = ? AND name = ?"
        );
        let mut select = db.prepare_cached(&sql)?;
        let mut rows = select.query([device, point])?;
        while let Some(row) = rows.next()? {
            scan(db, row, &mut builder)?;
        }
    }
    Ok(builder.finish())
}

/// Reads one series, by each chunk's first time. No chunk's last time is more than `widest` after that.
fn scan(db: &Connection, series: &Row, builder: &mut SliceBuilder<Record>) -> Result<()> {
    let point = Arc::new(point_of(series)?);
    let widest: i64 = series.get("span")?;
    let series = Series(series.get("id")?);
    let is_forward = builder.query.direction == Direction::Forward;
    let sql = format!(
        "SELECT id, first, last FROM chunks WHERE block = ? AND first >= ? AND first < ? AND last >= ? AND slots & ? ORDER BY first {}",
        if is_forward { "ASC" } else { "DESC" }
    );
    let (mut select, mut load) = (db.prepare_cached(&sql)?, db.prepare_cached("SELECT data FROM chunks WHERE id = ?")?);
    let Range { start, end } = builder.span;
    let slots = chunk::slot_bit(series.slot());
    let mut loaded = 0;
    let mut rows = select.query([series.block(), start.saturating_sub(widest), end, start, slots])?;
    while let Some(row) = rows.next()? {
        let (id, first, last): (i64, i64, i64) = (row.get(0)?, row.get(1)?, row.get(2)?);
        if loaded == MAX_CHUNKS {
            builder.stop_after(first);
        }
        if first >= builder.span.end || first.saturating_add(widest) < builder.span.start {
            break;
        }
        if last >= builder.span.start {
            loaded += 1;
            let samples =
                load.query_row([id], |row| Ok(chunk::read(row.get_ref(0)?.as_blob()?, |slot| slot == series.slot())))?;
            for chunk::Stored { sample, period, .. } in samples.into_iter().flatten() {
                builder.add(id, Record { point: point.clone(), sample, period });
            }
        }
    }
    Ok(())
}
