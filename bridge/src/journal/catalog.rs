//! Which series each point's samples go to.

use std::collections::HashMap;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use super::ids::Ids;
use crate::hub::Change;
use crate::model::{Cadence, Point, Unit, ValueType};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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

pub fn point_of(row: &Row) -> Result<Point> {
    let type_name = row.get_ref("type")?.as_str()?;
    let value_type = ValueType::all().find(|known| known.name() == type_name).unwrap_or(ValueType::Text);
    let mut point = Point::new("", row.get_ref("label")?.as_str()?, value_type);
    point.name = row.get_ref("name")?.as_str()?.into();
    let cadence = if row.get("periodic")? { Cadence::Periodic } else { Cadence::Continuous };
    Ok(point.with_unit(row.get_ref("unit")?.as_str_or_null()?.and_then(Unit::new)).with_cadence(cadence))
}

/// Valid for one database, and only until a transaction there fails.
#[derive(Default)]
pub struct Catalog(HashMap<Arc<str>, DeviceCatalog>);

impl Catalog {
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
            db.prepare_cached(
                "UPDATE series SET label = ?3, gone = ?4 WHERE device = ?1 AND name = ?2 AND (label, gone) <> (?3, ?4)",
            )?
            .execute(params![self.device, point.name, point.label, change.removed])?;
        }
        Ok(Series(self.by_point[index]))
    }

    /// A series has one type and one unit, so that no old value is ever read under a new one.
    pub fn find_or_add(&mut self, db: &Connection, ids: &mut Ids, point: &Point) -> Result<Series> {
        let (type_name, unit) = (point.value_type.name(), point.unit.as_ref().map(Unit::as_str));
        let find = "SELECT id FROM series WHERE device = ? AND name = ? AND type = ? AND unit IS ?";
        let key = params![self.device, point.name, type_name, unit];
        if let Some(id) = db.prepare_cached(find)?.query_row(key, |row| row.get(0)).optional()? {
            return Ok(Series(id));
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
