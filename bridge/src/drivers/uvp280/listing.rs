//! The points that one command lists, kept in step with its replies.

use std::collections::{BTreeSet, HashSet};

use fieldbridge_codec::xmlio::Value;

use super::name::Name;
use super::plant::Plant;
use super::reply::{Reply, Row};
use crate::hub::Batch;
use crate::model::{Point, PointId, Quality, Reading, Unit, ValueType};

/// Which tags are a listing's own. No point has two listings, or one could put a value under the other's unit.
pub enum Scope {
    /// The names that it asks for.
    Only(Vec<String>),
    Except(Vec<String>),
}

impl Scope {
    fn covers(&self, name: &str) -> bool {
        let among = |names: &[String]| names.iter().any(|named| named.eq_ignore_ascii_case(name));
        match self {
            Self::Only(names) => among(names),
            Self::Except(names) => !among(names),
        }
    }
}

/// A row as it was when its point was described.
struct Slot {
    row: Row<Box<str>>,
    point: Option<(PointId, ValueType)>,
}

impl Slot {
    fn fits(&self, row: &Row<&str>) -> bool {
        let known = &self.row;
        let has_got_a_type = self.point.is_none() && known.map(|text| &**text).value_type() != row.value_type();
        (&*known.name, &*known.label, &*known.measure) == (row.name, row.label, row.measure) && !has_got_a_type
    }
}

pub struct Listing {
    scope: Scope,
    /// The last reply's rows, in order. The next one nearly always has the same, so no name need be looked up.
    slots: Vec<Slot>,
    /// The plant that `slots` were placed in. `None` has the next reply described afresh.
    plant: Option<Plant>,
    /// Those of `slots`, and the error strings that are clear.
    points: BTreeSet<PointId>,
}

impl Listing {
    pub fn new(scope: Scope) -> Self {
        Self { scope, slots: Vec::new(), plant: None, points: BTreeSet::new() }
    }

    /// A value and the unit that came with it reach the outputs together.
    pub fn apply(&mut self, reply: &Reply, plant: &Plant, batch: &mut Batch) {
        let is_as_before = self.plant.as_ref() == Some(plant)
            && self.slots.len() == reply.rows().len()
            && self.slots.iter().zip(reply.rows()).all(|(slot, row)| slot.fits(&row));
        if !is_as_before {
            self.describe(reply, plant, batch);
        }
        for (slot, row) in self.slots.iter().zip(reply.rows()) {
            if let Some((id, value_type)) = slot.point {
                batch.set_at(id, row.reading(value_type), row.time);
            }
        }
    }

    /// The points have gone bad in the hub, and the next reply must restore even those that it does not list.
    pub fn forget(&mut self) {
        self.plant = None;
    }

    /// The command gets no answer, though the device gives others.
    pub fn give_up(&mut self, batch: &mut Batch) {
        self.forget();
        self.points.iter().for_each(|&id| batch.set(id, Reading::bad(Quality::Offline)));
    }

    fn describe(&mut self, reply: &Reply, plant: &Plant, batch: &mut Batch) {
        let mut seen = HashSet::new();
        let slot = |row: Row<&str>| {
            // A logical input is listed under each pipe that uses it.
            let is_own = self.scope.covers(row.name) && seen.insert(row.name.to_owned());
            let point = is_own.then(|| define(&row, plant, batch)).flatten();
            Slot { row: row.map(|&text| text.into()), point }
        };
        self.slots = reply.rows().map(slot).collect();
        self.plant = Some(plant.clone());

        let listed = self.slots.iter().filter_map(|slot| Some(slot.point?.0)).collect();
        let mut before = std::mem::replace(&mut self.points, listed);
        if let Scope::Only(names) = &self.scope {
            let unlisted = names.iter().filter(|name| !seen.iter().any(|seen| seen.eq_ignore_ascii_case(name)));
            before.extend(unlisted.filter_map(|name| stand_in(name, plant, batch)));
        }
        let time = reply.rows().find_map(|row| row.time);
        for id in &before - &self.points {
            let Some(point) = batch.table().get(id).map(|entry| entry.point.clone()) else { continue };
            let name = Name::parse(&point.name);
            if name.is_fault() && !plant.is_unused(name.group) {
                batch.define(Point::clone(&point).placed(&plant.place(name.group)));
                batch.set_at(id, Reading::good(""), time);
                self.points.insert(id);
            } else {
                batch.retire(id);
            }
        }
    }
}

fn define(row: &Row<&str>, plant: &Plant, batch: &mut Batch) -> Option<(PointId, ValueType)> {
    let known = batch.table().find(&Point::escape(row.name)).map(|(_, entry)| entry.point.clone());
    let value_type = known.as_ref().map(|point| point.value_type).or(row.value_type())?;
    // A tag with no value may come with no unit either, and that is no change of unit.
    let unit = Unit::parse(row.measure).or(known.filter(|_| row.value == Value::Missing).and_then(|p| p.unit.clone()));
    let place = plant.place(Name::parse(row.name).group);
    Some((batch.define(Point::new(row.name, row.label, value_type).with_unit(unit).placed(&place))?, value_type))
}

/// The point for a name that the user gave and the device does not know, so that the mistake shows.
fn stand_in(name: &str, plant: &Plant, batch: &mut Batch) -> Option<PointId> {
    let (known, parsed) = (batch.table().find(name).map(|(id, _)| id), Name::parse(name));
    let point = Point::new(name, "", parsed.usual_type().unwrap_or(ValueType::Number));
    known.or_else(|| batch.define(point.placed(&plant.place(parsed.group))))
}
