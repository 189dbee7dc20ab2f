//! The items that are read, and their points.

use std::collections::HashMap;

use fieldbridge_codec::international_unit;
use fieldbridge_codec::xmlda::{ItemId, ItemValue, Scalar, Type};

use super::browse::{BrowseResult, ItemInfo};
use super::values::{self, LocalTimes};
use crate::hub::Batch;
use crate::model::{Point, PointId, Quality, Reading, Unit, WriteRule};

struct Item {
    info: ItemInfo,
    /// Absent until its properties or a value have told its type.
    point: Option<(PointId, Type)>,
}

/// An item's index is its handle in requests.
#[derive(Default)]
pub struct Items {
    items: Vec<Item>,
    handles: HashMap<String, usize>,
}

impl Items {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn id(&self, handle: usize) -> Option<&ItemId> {
        self.items.get(handle).map(|item| &item.info.id)
    }

    /// The handle, the identity and the type of a point's item.
    pub fn find(&self, point: &str) -> Option<(usize, ItemId, Type)> {
        let handle = *self.handles.get(point)?;
        let item = self.items.get(handle)?;
        Some((handle, item.info.id.clone(), item.point?.1))
    }

    /// Takes a new list of items, and tells whether all must be read anew: a handle has changed, or a unit, which makes
    /// the hub drop the value. Only a complete list removes points.
    pub fn replace(&mut self, result: BrowseResult, batch: &mut Batch) -> bool {
        let ids: Vec<_> = self.items.iter().map(|item| item.info.id.clone()).collect();
        let mut known: HashMap<_, _> = self.items.drain(..).map(|item| (item.info.name.clone(), item)).collect();
        let mut has_new_unit = false;
        for mut info in result.items {
            let earlier = known.remove(&info.name).map(|item| (item.info.properties, item.point));
            let (properties, point) = earlier.unwrap_or_default();
            has_new_unit |= info
                .properties
                .as_ref()
                .is_some_and(|new| new.unit != properties.as_ref().and_then(|old| old.unit.clone()));
            info.properties = info.properties.or(properties);
            let mut item = Item { info, point };
            if let Some((_, value_type)) = point {
                item.define(value_type, batch);
            }
            self.items.push(item);
        }
        if result.incomplete.is_some() {
            self.items.extend(known.into_values());
        } else {
            known.values().filter_map(|item| item.point).for_each(|(id, _)| batch.remove(id));
        }
        self.items.sort_by(|a, b| a.info.id.cmp(&b.info.id));
        self.handles = self.items.iter().zip(0..).map(|(item, handle)| (item.info.name.clone(), handle)).collect();
        has_new_unit || !self.items.iter().map(|item| &item.info.id).eq(&ids)
    }

    /// `None` stands for an item that is missing from the reply, or cannot be read.
    pub fn set(&mut self, handle: usize, read: Option<&ItemValue>, local: LocalTimes, batch: &mut Batch) {
        let Some(item) = self.items.get_mut(handle) else { return };
        if item.point.is_none()
            && let Some(value_type) = item.first_type(read, local)
        {
            item.define(value_type, batch);
        }
        let Some((id, of)) = item.point else { return };
        match read {
            Some(read) => batch.set_at(id, values::reading(read, of, local), values::stamp(read, local)),
            None => batch.set(id, Reading::bad(Quality::NoValue)),
        }
    }
}

impl Item {
    /// The declared type, unless the value does not fit it.
    fn first_type(&self, read: Option<&ItemValue>, local: LocalTimes) -> Option<Type> {
        let declared = self.info.properties.as_ref().and_then(|properties| properties.data_type);
        let declared = declared.filter(|declared| declared.scalar != Scalar::AnyType || declared.is_array);
        let Some(read) = read.filter(|read| read.value.is_some()) else { return declared.or_else(|| read?.value_type) };
        let holds = |declared: &Type| values::value(read, *declared, local).is_some();
        let text = Type { scalar: Scalar::String, is_array: false };
        declared.filter(holds).or(read.value_type).or(declared).or(Some(text))
    }

    fn define(&mut self, value_type: Type, batch: &mut Batch) {
        let (ItemInfo { name, title, place, .. }, known) = (&self.info, self.info.properties.as_ref());
        let label = known.and_then(|it| it.description.as_ref()).unwrap_or(title);
        let unit = known.and_then(|it| Unit::new(&international_unit(it.unit.as_ref()?)));
        let point = Point {
            name: name.as_str().into(),
            // With unknown access rights, the write is sent and the server decides.
            write: known.is_none_or(|it| !it.is_read_only).then_some(&WriteRule::ANY),
            ..Point::new("", label, values::value_type(value_type)).with_unit(unit).placed(place)
        };
        self.point = batch.define(point).map(|id| (id, value_type));
    }
}
