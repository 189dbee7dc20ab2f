//! Which series each point's samples go to.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use rusqlite::{Connection, Result, Row, RowIndex, params};

use super::ids::Ids;
use crate::hub::Change;
use crate::model::{Cadence, Point, Unit, ValueType};

/// Only a point's newest series are used again, so that ever-new units cost no more than the first ones did.
/// The older series count as removed, and go with their samples.
const RECENT: usize = 16;
const FIND: &str = "SELECT id, type = ?3 AND unit IS ?4 FROM series WHERE device = ?1 AND name = ?2 ORDER BY id DESC";
/// Its limit is [`RECENT`]. SQLite would compile the statement anew for each use of a parameter there.
const DESCRIBE: &str = "
    UPDATE series SET label = ?3, gone = ?4 WHERE (label, gone) <> (?3, ?4)
    AND id IN (SELECT id FROM series WHERE device = ?1 AND name = ?2 ORDER BY id DESC LIMIT 16)";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Series(pub i64);

impl Series {
    pub fn of(block: i64, slot: u8) -> Self {
        Self(block << 8 | i64::from(slot))
    }

    pub fn block(self) -> i64 {
        self.0 >> 8
    }

    pub fn slot(self) -> u8 {
        self.0 as u8
    }
}

/// The columns that [`point_of`] reads.
pub const POINT_COLUMNS: &str = "name, type, unit, label, periodic";

/// Fails if the name is damaged, which would make up a point.
///
/// A type that is not known reads as text. Each sample holds its own kind of value, so none is misread.
pub fn point_of(row: &Row) -> Result<Point> {
    let type_name = text(row, "type")?;
    let value_type = ValueType::all().find(|known| known.name() == type_name).unwrap_or(ValueType::Text);
    let mut point = Point::new("", &text(row, "label")?, value_type);
    point.name = row.get::<_, String>("name")?.into();
    let cadence = if row.get("periodic")? { Cadence::Periodic } else { Cadence::Continuous };
    let unit = Some(text(row, "unit")?).filter(|unit| !unit.is_empty());
    Ok(point.with_unit(unit.and_then(|unit| Unit::new(&unit))).with_cadence(cadence))
}

/// A column's text, with U+FFFD for bytes that are not UTF-8: one damaged name is not a damaged file. Empty for null.
pub fn text<'a>(row: &'a Row, column: impl RowIndex) -> Result<Cow<'a, str>> {
    Ok(String::from_utf8_lossy(row.get_ref(column)?.as_bytes().unwrap_or_default()))
}

/// Valid for one database, and only until a transaction there fails.
#[derive(Default)]
pub struct Catalog(HashMap<Arc<str>, DeviceCatalog>);

impl Catalog {
    /// These series have been deleted, perhaps with their blocks.
    pub fn forget(&mut self, dropped: &BTreeSet<Series>) {
        if dropped.is_empty() {
            return;
        }
        for device in self.0.values_mut() {
            device.by_point.iter_mut().filter(|id| dropped.contains(&Series(**id))).for_each(|id| *id = 0);
            device.newest.take_if(|newest| dropped.contains(newest));
        }
    }

    pub fn of(&mut self, device: &Arc<str>) -> &mut DeviceCatalog {
        let empty = || DeviceCatalog { device: device.clone(), by_point: Vec::new(), newest: None };
        self.0.entry(device.clone()).or_insert_with(empty)
    }
}

pub struct DeviceCatalog {
    pub device: Arc<str>,
    /// Indexed by point id. Zero where it is not known yet.
    by_point: Vec<i64>,
    newest: Option<Series>,
}

impl DeviceCatalog {
    pub fn for_change(&mut self, db: &Connection, ids: &mut Ids, change: &Change) -> Result<Series> {
        let index = change.id.index();
        if self.by_point.len() <= index {
            self.by_point.resize(index + 1, 0);
        }
        if self.by_point[index] == 0 || change.described {
            self.by_point[index] = self.find_or_add(db, ids, &change.point)?.0;
            let point = &change.point;
            db.prepare_cached(DESCRIBE)?.execute(params![self.device, point.name, point.label, change.removed])?;
        }
        Ok(Series(self.by_point[index]))
    }

    /// A series has one type and one unit, so that no old value is ever read under a new one.
    pub fn find_or_add(&mut self, db: &Connection, ids: &mut Ids, point: &Point) -> Result<Series> {
        let (type_name, unit) = (point.value_type.name(), point.unit.as_ref().map(Unit::as_str));
        let key = params![self.device, point.name, type_name, unit];
        let mut recent = db.prepare_cached(FIND)?;
        let mut oldest = None;
        for (index, row) in recent.query_map(key, |row| row.try_into())?.take(RECENT).enumerate() {
            let (id, is_same): (i64, bool) = row?;
            if is_same {
                return Ok(Series(id));
            }
            oldest = (index + 1 == RECENT).then_some(id);
        }
        if let Some(id) = oldest {
            db.prepare_cached("UPDATE series SET gone = 1 WHERE id = ?")?.execute([id])?;
        }
        let series = self.free_slot(db, ids)?;
        let is_periodic = point.cadence == Cadence::Periodic;
        let row = params![series.0, self.device, point.name, type_name, unit, point.label, is_periodic];
        db.prepare_cached("INSERT INTO series VALUES (?, ?, ?, ?, ?, ?, ?, 0)")?.execute(row)?;
        Ok(series)
    }

    fn free_slot(&mut self, db: &Connection, ids: &mut Ids) -> Result<Series> {
        const SELECT: &str = "SELECT max(id) FROM series WHERE device = ?";
        let newest = match self.newest {
            None => db.query_row(SELECT, [&self.device], |row| row.get::<_, Option<_>>(0))?.map(Series),
            known => known,
        };
        let series = match newest.filter(|newest| newest.slot() < u8::MAX) {
            Some(newest) => Series(newest.0 + 1),
            None => {
                let block = ids.next_block();
                db.prepare_cached("INSERT INTO blocks VALUES (?, ?, 0)")?.execute(params![block, self.device])?;
                Series::of(block, 0)
            }
        };
        Ok(*self.newest.insert(series))
    }
}
