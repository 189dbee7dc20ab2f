//! The points that one request returns, updated from its replies.

use std::collections::{BTreeSet, HashSet};

use fieldbridge_codec::international_unit;
use fieldbridge_codec::xmlio::Value;

use super::layout::PipeLayout;
use super::name::{Group, Name};
use super::reply::{Reply, Row};
use crate::hub::{Batch, Entry};
use crate::model::{Point, PointId, Quality, Reading, Unit, ValueType};

/// Which tags belong to a set. No point is in two sets, or one set could publish a value with the other's unit.
pub enum Scope {
    /// The names in the request.
    Only(Vec<String>),
    Except(Vec<String>),
}

impl Scope {
    fn covers(&self, name: &str) -> bool {
        let contains = |names: &[String]| names.iter().any(|named| named == name);
        match self {
            Self::Only(names) => contains(names),
            Self::Except(names) => !contains(names),
        }
    }
}

/// A row as it was when its point was defined.
struct CachedRow {
    row: Row<Box<str>>,
    point: Option<(PointId, ValueType)>,
}

impl CachedRow {
    fn matches(&self, row: &Row<&str>) -> bool {
        let known = &self.row;
        let has_gained_type = self.point.is_none() && known.map(|text| &**text).value_type() != row.value_type();
        (&*known.name, &*known.label, &*known.measure) == (row.name, row.label, row.measure) && !has_gained_type
    }
}

pub struct PointSet {
    scope: Scope,
    /// The last reply's rows, in order. The next reply nearly always has the same rows, which saves name lookups.
    cached: Vec<CachedRow>,
    /// The layout that `cached` was built with. If `None`, the next reply redefines all points.
    layout: Option<PipeLayout>,
    /// The points of `cached`, and the error strings that have cleared.
    points: BTreeSet<PointId>,
    /// The table's length then. It grows after the first poll, when an earlier run's error strings are restored.
    table_length: usize,
}

impl PointSet {
    pub fn new(scope: Scope) -> Self {
        Self { scope, cached: Vec::new(), layout: None, points: BTreeSet::new(), table_length: 0 }
    }

    /// A value and the unit that came with it reach the outputs together.
    pub fn apply(&mut self, reply: &Reply, layout: &PipeLayout, batch: &mut Batch) {
        let is_unchanged = self.layout.as_ref() == Some(layout)
            && self.table_length == batch.table().entries().len()
            && self.cached.len() == reply.rows().len()
            && self.cached.iter().zip(reply.rows()).all(|(cached, row)| cached.matches(&row));
        if !is_unchanged {
            self.redefine(reply, layout, batch);
            self.table_length = batch.table().entries().len();
        }
        for (cached, row) in self.cached.iter().zip(reply.rows()) {
            if let Some((id, value_type)) = cached.point {
                batch.set_at(id, row.reading(value_type), row.time);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    /// Call when the points have turned bad: the next reply must also restore those that it does not list.
    pub fn reset(&mut self) {
        self.layout = None;
    }

    /// Call when this request keeps failing while the device answers others.
    pub fn mark_offline(&mut self, batch: &mut Batch) {
        self.reset();
        self.points.iter().for_each(|&id| batch.set(id, Reading::bad(Quality::Offline)));
    }

    fn redefine(&mut self, reply: &Reply, layout: &PipeLayout, batch: &mut Batch) {
        let mut seen = HashSet::new();
        let cache_row = |row: Row<&str>| {
            // A logical input is listed under each pipe that uses it.
            let is_own = self.scope.covers(row.name) && seen.insert(row.name.to_owned());
            let point = is_own.then(|| define(&row, layout, batch)).flatten();
            CachedRow { row: row.map(|&text| text.into()), point }
        };
        self.cached = reply.rows().map(cache_row).collect();
        self.layout = Some(layout.clone());

        let listed = self.cached.iter().filter_map(|cached| Some(cached.point?.0)).collect();
        let mut before = std::mem::replace(&mut self.points, listed);
        let expected = match &self.scope {
            Scope::Only(names) => names.clone(),
            Scope::Except(_) => fault_names(reply, batch),
        };
        let unlisted = expected.iter().filter(|name| self.scope.covers(name) && !seen.contains(*name));
        before.extend(unlisted.filter_map(|name| placeholder(name, layout, batch)));
        let time = reply.rows().find_map(|row| row.time);
        for id in &before - &self.points {
            let Some(point) = batch.table().get(id).map(|entry| entry.point.clone()) else { continue };
            let name = Name::parse(&point.name);
            if name.is_fault() && !layout.is_unused(name.group) {
                batch.define(Point::clone(&point).placed(&layout.place(name.group)));
                batch.set_at(id, Reading::good(""), time);
                self.points.insert(id);
            } else {
                batch.remove(id);
            }
        }
    }
}

/// The error strings of the pipes in a reply: the first of each, and those that an earlier run has published.
fn fault_names(reply: &Reply, batch: &Batch) -> Vec<String> {
    let pipe_of = |name: &str| match Name::parse(name).group {
        Group::Readings(pipe) => Some(pipe),
        _ => None,
    };
    let pipes: BTreeSet<_> = reply.rows().filter_map(|row| pipe_of(row.name)).collect();
    let is_own_fault =
        |name: &&str| Name::parse(name).is_fault() && pipe_of(name).is_some_and(|it| pipes.contains(&it));
    let restored = batch.table().entries().iter().filter(|entry| entry.restored).map(|entry| &*entry.point.name);
    let firsts = pipes.iter().map(|pipe| format!("RP{pipe}_ErrStr1"));
    firsts.chain(restored.filter(is_own_fault).map(String::from)).collect()
}

/// Finds a point by name. A restored point is ignored: its type and unit may be another device's.
fn find_live<'a>(name: &str, batch: &'a Batch) -> Option<(PointId, &'a Entry)> {
    batch.table().find(&Point::escape(name)).filter(|(_, entry)| !entry.restored)
}

fn define(row: &Row<&str>, layout: &PipeLayout, batch: &mut Batch) -> Option<(PointId, ValueType)> {
    let known = find_live(row.name, batch).map(|(_, entry)| entry.point.clone());
    let value_type = known.as_ref().map(|point| point.value_type).or(row.value_type())?;
    // A request may leave the labels out.
    let label = known.as_ref().filter(|_| row.label.is_empty()).map_or(row.label, |point| &*point.label).to_owned();
    // A tag with no value may come with no unit either, and that is no change of unit.
    let unit = Unit::new(&international_unit(row.measure))
        .or(known.filter(|_| row.value == Value::Missing).and_then(|p| p.unit.clone()));
    let name = Name::parse(row.name);
    let point = Point::new(row.name, &label, value_type).with_role(layout.role(name, unit.as_ref()));
    Some((batch.define(point.with_unit(unit).placed(&layout.place(name.group)))?, value_type))
}

/// A point for a tag that the device does not list: a fault that is not there, or a misspelt name that the user must see.
fn placeholder(name: &str, layout: &PipeLayout, batch: &mut Batch) -> Option<PointId> {
    if let Some((id, _)) = find_live(name, batch) {
        return Some(id);
    }
    let parsed = Name::parse(name);
    let label = batch.table().find(name).map(|(_, restored)| &*restored.point.label).unwrap_or_default();
    let point = Point::new(name, label, parsed.usual_type()?).with_role(layout.role(parsed, None));
    batch.define(point.placed(&layout.place(parsed.group)))
}

#[cfg(test)]
mod tests {
    use fieldbridge_codec::{Decode, xmlio::Decoder};
    use jiff::Timestamp;
    use jiff::tz::TimeZone;

    use super::*;
    use crate::drivers::uvp280::tests::device_with_restored;

    fn points_after(scope: Scope, replies: &[&str]) -> Vec<Entry> {
        points_from(Vec::new(), scope, replies)
    }

    /// The points after a reply for each of `replies`, which are lists of tags.
    fn points_from(restored: Vec<Point>, scope: Scope, replies: &[&str]) -> Vec<Entry> {
        let device = device_with_restored(restored, Timestamp::UNIX_EPOCH);
        let mut set = PointSet::new(scope);
        for tags in replies {
            let text = format!("<UVPinfo><GetCommonResponse><TagList>{tags}</TagList></GetCommonResponse></UVPinfo>");
            let mut reply = Reply::default();
            let sink = |item: fieldbridge_codec::xmlio::Item| reply.push(item, &TimeZone::UTC);
            Decoder::new().decode_all(text.as_bytes(), sink).unwrap();
            set.apply(&reply, &PipeLayout::default(), &mut device.batch());
        }
        device.table().entries().to_vec()
    }

    fn tag(name: &str, measure: &str, value: &str) -> String {
        format!("<Tags TagName='{name}' Measure='{measure}'><Value>{value}</Value></Tags>")
    }

    fn readings(points: &[Entry]) -> Vec<Reading> {
        points.iter().map(|entry| entry.sample.reading.clone()).collect()
    }

    #[test]
    fn tags_that_swap_places_keep_their_values() {
        let replies = [tag("O_a", "", "1") + &tag("O_b", "", "2"), tag("O_b", "", "4") + &tag("O_a", "", "3")];
        let points = points_after(Scope::Except(Vec::new()), &[&replies[0], &replies[1]]);
        assert_eq!(readings(&points), [Reading::good(3.0), Reading::good(4.0)]);
    }

    #[test]
    fn a_unit_is_that_of_the_first_mention_and_outlasts_a_missing_value() {
        let twice = tag("L1_top", "кПа", "600") + &tag("L1_top", "МПа", "0.6");
        let points = points_after(Scope::Except(Vec::new()), &[&twice, &twice]);
        assert_eq!((readings(&points), &points[0].point.unit), (vec![Reading::good(600.0)], &Unit::new("kPa")));
        let points = points_after(Scope::Except(Vec::new()), &[&twice, &tag("L1_top", "", " --- ")]);
        assert_eq!(points[0].point.unit, Unit::new("kPa"));
    }

    #[test]
    fn a_restored_point_lends_neither_its_type_nor_its_unit() {
        let old = |name| Point::new(name, "", ValueType::Text).with_unit(Unit::new("kPa"));
        let tags = tag("O_a", "", "1") + &tag("O_b", "", "---");
        let points = points_from(vec![old("O_a"), old("O_b")], Scope::Except(Vec::new()), &[&tags]);
        assert_eq!((&readings(&points)[0], &points[1].point.unit), (&Reading::good(1.0), &None));
        let points = points_from(vec![old("O_c")], Scope::Only(vec!["O_c".into()]), &[""]);
        assert_eq!((points[0].point.value_type, &points[0].point.unit), (ValueType::Number, &None));
    }

    #[test]
    fn a_named_tag_is_undefined_until_the_device_lists_it() {
        let scope = || Scope::Only(vec!["P3_caption".into()]);
        assert_eq!(readings(&points_after(scope(), &[""])), [Reading::bad(Quality::Undefined)]);
        assert_eq!(readings(&points_after(scope(), &["", &tag("P3_caption", "", "7")])), [Reading::good("7")]);
    }
}
