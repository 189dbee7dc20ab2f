//! The gate's objects as the hub's points, and its values as their readings.

use std::fmt::Write as _;
use std::sync::Arc;

use fieldbridge_codec::ipgate::{self as wire, Kind};

use super::tree::Object;
use crate::hub::{Batch, Device, Entry};
use crate::model::{Flags, Medium, Point, PointId, Quality, Reading, Role, Value, ValueType, WriteRule};

const LOAD: &str = "load";

/// Worst first. The other flags say nothing of quality.
const QUALITIES: [(wire::Flags, Quality); 4] = [
    (wire::Flags::INVALID, Quality::DeviceFailure),
    (wire::Flags::BLOCKED, Quality::Blocked),
    (wire::Flags::SUBSTITUTED, Quality::Substituted),
    (wire::Flags::MANUAL, Quality::Manual),
];

/// An object of the gate, and those of its points that the user wants.
#[derive(Debug, Clone, Copy)]
pub struct Slot {
    pub source: wire::Point,
    pub value: Option<PointId>,
    pub load: Option<PointId>,
}

impl Slot {
    /// With no points yet.
    pub fn of(source: wire::Point) -> Self {
        Self { source, value: None, load: None }
    }

    /// Adds an object's points to the hub, or brings them up to date.
    pub fn define(Object { source, label, place }: &Object, batch: &mut Batch) -> Self {
        let value = batch.define(describe(*source, label).with_flags().placed(place));
        let load = describe_load(*source, label).and_then(|load| batch.define(load.with_flags().placed(place)));
        Self { source: *source, value, load }
    }

    /// `letters` is a reusable buffer for the flags.
    pub fn fill(&self, read: &wire::Reading, batch: &mut Batch, letters: &mut String) {
        let mut set = |id, value: Option<Value>| {
            // A poll may have been planned before the object left the tree.
            if batch.table().get(id).is_some_and(Entry::is_listed) {
                batch.set(id, reading(read, value, letters));
            }
        };
        match (self.value, read.kind) {
            (Some(id), Kind::Ts) => set(id, read.value.signal().map(Value::Boolean)),
            (Some(id), Kind::Ti | Kind::Tii) => set(id, read.value.number().map(Value::Number)),
            (None, _) => {}
        }
        if let Some(id) = self.load {
            set(id, read.load.and_then(wire::Value::number).map(Value::Number));
        }
    }
}

/// `value`, with the quality and the flags that the gate gave it.
pub fn reading(read: &wire::Reading, value: Option<Value>, letters: &mut String) -> Reading {
    Reading::new(value, quality(read.value, read.flags)).with_flags(format_flags(read.flags, letters))
}

fn quality(value: wire::Value, flags: wire::Flags) -> Quality {
    if value == wire::Value::Undefined {
        return Quality::Undefined;
    }
    QUALITIES.into_iter().find(|&(flag, _)| flags.contains(flag)).map_or(Quality::Good, |(_, quality)| quality)
}

fn format_flags(flags: wire::Flags, letters: &mut String) -> Flags {
    if flags.is_empty() {
        return Flags::default();
    }
    letters.clear();
    let _ = write!(letters, "{flags}");
    Flags::new(letters)
}

/// The object behind a point's name.
pub fn source(name: &str) -> Option<wire::Point> {
    let (prefix, address) = name.split_once('/')?;
    let kind = if prefix == LOAD { Kind::Tii } else { Kind::ALL.into_iter().find(|kind| kind.name() == prefix)? };
    Some(wire::Point { kind, address: address.parse().ok()? })
}

/// The first parts of the names of an object's points.
fn prefixes(kind: Kind) -> impl Iterator<Item = &'static str> {
    [kind.name()].into_iter().chain((kind == Kind::Tii).then_some(LOAD))
}

/// False only if the user wants no point of this kind whose address begins with `start`.
pub fn may_want(device: &Device, kind: Kind, start: &str) -> bool {
    let rules = device.rules();
    prefixes(kind).map(|prefix| format!("{prefix}/{start}")).any(|start| {
        !rules.exclude.matches_all_under(&start)
            && rules.include.as_ref().is_none_or(|include| include.may_match_under(&start))
    })
}

/// Whether the user wants a point of this object that the hub does not have.
pub fn is_new(device: &Device, wire::Point { kind, address }: wire::Point) -> bool {
    prefixes(kind).map(|prefix| format!("{prefix}/{address}")).any(|name| {
        device.rules().wants(&name) && device.table().find(&name).is_none_or(|(_, entry)| !entry.is_listed())
    })
}

/// Makes the hub's points those of the tree, and gives the objects that are worth asking for.
pub fn define(device: &Arc<Device>, objects: &[Object]) -> Vec<Slot> {
    let mut slots = Vec::new();
    // In several batches, so that the outputs never wait for the whole tree.
    for some in objects.chunks(wire::MAX_ADDRESSES) {
        let mut batch = device.batch();
        slots.extend(some.iter().map(|object| Slot::define(object, &mut batch)));
    }
    slots.retain(|slot| slot.value.or(slot.load).is_some());
    remove_all_but(&slots, &mut device.batch());
    slots
}

fn describe(source: wire::Point, label: &str) -> Point {
    let name = source.to_string();
    match source.kind {
        Kind::Ts => Point::new(&name, label, ValueType::Boolean).writable(&WriteRule::ANY),
        Kind::Ti => Point::new(&name, label, ValueType::Number).writable(&WriteRule::ANY),
        Kind::Tii => Point::new(&name, label, ValueType::Number).with_role(Role::Total(Medium::Other)),
    }
}

fn describe_load(wire::Point { kind, address }: wire::Point, label: &str) -> Option<Point> {
    (kind == Kind::Tii).then(|| Point::new(&format!("{LOAD}/{address}"), &format!("{label} (load)"), ValueType::Number))
}

fn remove_all_but(slots: &[Slot], batch: &mut Batch) {
    let mut is_listed = vec![false; batch.table().entries().len()];
    for id in slots.iter().flat_map(|slot| [slot.value, slot.load]).flatten() {
        is_listed[id.index()] = true;
    }
    for (id, _) in (0..).map(PointId).zip(is_listed).filter(|(_, is_listed)| !is_listed) {
        if batch.table().get(id).is_some_and(|entry| source(&entry.point.name).is_some()) {
            batch.remove(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hub::{Hub, Rules};

    #[test]
    fn the_worst_flag_wins() {
        use wire::Flags as F;
        let cases = [
            (F::ABNORMAL | F::UNACKNOWLEDGED | F::MARKS[0], Quality::Good),
            (F::MANUAL | F::ABNORMAL, Quality::Manual),
            (F::MANUAL | F::SUBSTITUTED, Quality::Substituted),
            (F::SUBSTITUTED | F::BLOCKED, Quality::Blocked),
            (F::BLOCKED | F::MANUAL | F::INVALID, Quality::DeviceFailure),
        ];
        for (flags, expected) in cases {
            assert_eq!(quality(wire::Value::Number(1.0), flags), expected, "{flags}");
        }
        assert_eq!(quality(wire::Value::Undefined, F::INVALID), Quality::Undefined);
    }

    #[test]
    fn a_restored_point_is_new_until_the_tree_lists_it() {
        let timeout = std::time::Duration::ZERO;
        let rules = Rules { timeout, ..Rules::default() };
        let (device, _commands) = Hub::default().add("grid", super::super::KIND.profile, rules);
        let source = wire::Point { kind: Kind::Ti, address: wire::Address::new(0, 2, 6) };
        device.batch().restore(describe(source, ""), device.clock().now().wall);
        assert!(is_new(&device, source));
        define(&device, &[Object { source, label: String::new(), place: Default::default() }]);
        assert!(!is_new(&device, source));
    }

    #[test]
    fn a_name_leads_back_to_its_object() {
        for kind in Kind::ALL {
            let object = wire::Point { kind, address: wire::Address::new(0, 12, 345) };
            for point in [Some(describe(object, "")), describe_load(object, "")].into_iter().flatten() {
                assert_eq!(source(&point.name), Some(object));
            }
        }
    }
}
