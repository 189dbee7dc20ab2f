//! Our events in OPC UA's terms, and their delivery to subscribers.

use opcua::nodes::{BaseEventType, Event as UaEvent, EventField};
use opcua::server::{CreateMonitoredItem, SubscriptionCache};
use opcua::types::{
    AttributeId, ByteString, DateTime, NodeId, NumericRange, ObjectTypeId, QualifiedName, StatusCode, Variant,
};

use super::address::{Address, Part};
use super::event_types::{self, LATE};
use super::node::Node;
use super::{attributes, convert};
use crate::hub::Device;
use crate::model::{Event, Value, ValueType};

/// An event as the library's filters see it.
pub struct EventView<'a> {
    base: BaseEventType,
    event: &'a Event,
    is_late: bool,
    declared: &'static [(&'static str, ValueType)],
}

impl<'a> EventView<'a> {
    pub fn new(device: &Device, event: &'a Event, received: DateTime) -> Self {
        let declared = device.profile().events.iter().find(|declared| declared.name == event.kind);
        let base = BaseEventType {
            event_id: event_id(&event.id),
            event_type: declared.map_or(ObjectTypeId::BaseEventType.into(), |declared| event_types::id(declared.name)),
            source_node: source(device),
            source_name: (&**device.name()).into(),
            time: convert::date_time(event.time),
            receive_time: received,
            message: event.message.as_str().into(),
            severity: event.severity,
            ..BaseEventType::default()
        };
        let is_late = event.is_late(device.clock().now());
        Self { base, event, is_late, declared: declared.map_or(&[], |declared| declared.fields) }
    }

    fn extra_field(&self, name: &str) -> Option<Variant> {
        if name == LATE {
            return Some(self.is_late.into());
        }
        let &(_, value_type) = self.declared.iter().find(|(known, _)| *known == name)?;
        match (self.event.field(name)?, value_type) {
            (Value::Integer(whole), ValueType::Number) => Some(Variant::Double(*whole as f64)),
            (value, _) => (value.value_type() == value_type).then(|| convert::variant(value)),
        }
    }
}

impl EventField for EventView<'_> {
    fn get_value(&self, attribute: AttributeId, range: &NumericRange, path: &[QualifiedName]) -> Variant {
        let (AttributeId::Value, [field]) = (attribute, path) else { return Variant::Empty };
        let extra = self.extra_field(field.name.as_ref());
        let whole = extra.unwrap_or_else(|| self.base.get_value(attribute, &NumericRange::None, path));
        attributes::slice(whole, range).unwrap_or_default()
    }
}

impl UaEvent for EventView<'_> {
    fn get_field(&self, of: &NodeId, attribute: AttributeId, range: &NumericRange, path: &[QualifiedName]) -> Variant {
        let is_of_type = *of == ObjectTypeId::BaseEventType || *of == self.base.event_type;
        if is_of_type { self.get_value(attribute, range, path) } else { Variant::Empty }
    }

    fn time(&self) -> &DateTime {
        &self.base.time
    }

    fn event_type_id(&self) -> &NodeId {
        &self.base.event_type
    }
}

/// The bytes that the id's digits spell, so that a client shows the id that the other outputs give.
fn event_id(id: &str) -> ByteString {
    u128::from_str_radix(id, 16).map_or_else(|_| id.as_bytes().to_vec(), |number| number.to_be_bytes().to_vec()).into()
}

fn source(device: &Device) -> NodeId {
    Address { device: device.name(), part: Part::Device }.id()
}

/// Notifies the subscribers of the device, and those of the Server object.
pub fn announce(cache: &SubscriptionCache, device: &Device, events: &[Event]) {
    let source = source(device);
    if events.is_empty() || cache.event_notifier().notify_for(&source).is_none() {
        return;
    }
    let now = DateTime::now();
    let views: Vec<_> = events.iter().map(|event| EventView::new(device, event, now)).collect();
    cache.notify_events(views.iter().map(|view| (view as &dyn UaEvent, &source)));
}

/// The status of a new monitored item for a node's events. The library keeps the item.
pub fn admit(node: &Node, item: &CreateMonitoredItem) -> StatusCode {
    // The library exports no type for an item's filter, so its debug form is all that there is to go by.
    let filter = format!("{:?}", item.filter());
    if !node.is_notifier() {
        StatusCode::BadNotReadable
    } else if !filter.starts_with("EventFilter(") {
        StatusCode::BadMonitoredItemFilterInvalid
    } else if filter.split("operator: ").skip(1).any(can_never_hold) {
        StatusCode::BadMonitoredItemFilterUnsupported
    } else {
        StatusCode::Good
    }
}

/// The library compares only numbers and booleans. Its client would wait for ever, and not know why.
fn can_never_hold(element: &str) -> bool {
    const COMPARISONS: [&str; 5] = ["Equals", "GreaterThan", "LessThan", "Between", "InList"];
    const LITERALS: [&str; 5] = ["String(", "LocalizedText(", "NodeId(", "DateTime(", "ByteString("];
    COMPARISONS.iter().any(|operator| element.starts_with(operator))
        && LITERALS.iter().any(|literal| element.contains(&format!("LiteralOperand {{ value: {literal}")))
}
