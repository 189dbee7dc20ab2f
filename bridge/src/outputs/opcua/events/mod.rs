//! Events in OPC UA's terms: those of devices, and the server's own.

mod filter;
mod like;
mod model_changes;
mod operators;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use jiff::Timestamp;
use opcua::types::{
    AttributeId, ByteString, LocalizedText, NodeId, ObjectId, ObjectTypeId, SimpleAttributeOperand, Variant,
};

pub use self::filter::Filter;
pub use self::model_changes::ModelChanges;
use super::address_space::{Address, Part, event_types, slice};
use super::convert;
use crate::hub::Device;
use crate::model::{Event, EventType, Moment, Value, ValueType};

const OWN_EVENT: EventType = EventType { name: "server", label: "", fields: &[], outcomes: &[] };
/// About what an event takes in memory with no texts, and what each field adds.
const EVENT_BYTES: usize = 400;
const FIELD_BYTES: usize = 80;

#[derive(Clone)]
pub struct UaEvent {
    event: Event,
    received: Timestamp,
    source: Source,
}

#[derive(Clone)]
enum Source {
    Device {
        name: Arc<str>,
        declared: Option<&'static EventType>,
    },
    /// Its types are listed from its own up to BaseEventType, which is left out.
    Server {
        name: &'static str,
        types: &'static [ObjectTypeId],
        field: Option<(&'static str, Variant)>,
    },
}

impl UaEvent {
    pub fn of_device(device: &Device, event: Event, received: Timestamp) -> Self {
        let declared = device.profile().events.iter().find(|declared| declared.name == event.kind);
        Self { event, received, source: Source::Device { name: device.name().clone(), declared } }
    }

    fn of_server(source: Source, severity: u16, message: &str, now: Timestamp) -> Self {
        let event = Event::new("", &OWN_EVENT, now, fastrand::u64(..)).saying(severity, message);
        Self { event, received: now, source }
    }

    /// Takes the place of the events that an item has lost (Part 5, 6.4.34).
    pub fn overflow(now: Timestamp) -> Self {
        let types = &[ObjectTypeId::EventQueueOverflowEventType];
        let source = Source::Server { name: "Internal/EventQueueOverflow", types, field: None };
        Self::of_server(source, 700, "The queue was full, and events are missing here: read them from the history", now)
    }

    pub fn as_late(&self) -> Self {
        let mut late = self.clone();
        late.event.late = true;
        late
    }

    pub fn bytes(&self) -> usize {
        let texts = self.event.fields.iter().map(|(_, value)| FIELD_BYTES + value.as_text().map_or(0, str::len));
        let own = match &self.source {
            Source::Server { field: Some((_, value)), .. } => convert::encoded_len(value),
            _ => 0,
        };
        EVENT_BYTES + self.event.message.len() + texts.sum::<usize>() + own
    }

    fn type_id(&self) -> NodeId {
        match self.source {
            Source::Device { declared: Some(declared), .. } => event_types::id(declared.name),
            Source::Server { types: [own, ..], .. } => (*own).into(),
            _ => ObjectTypeId::BaseEventType.into(),
        }
    }

    fn is_of_type(&self, id: &NodeId) -> bool {
        *id == ObjectTypeId::BaseEventType
            || match self.source {
                Source::Device { .. } => *id == self.type_id(),
                Source::Server { types, .. } => types.iter().any(|it| id == it),
            }
    }

    /// Null if the event lacks it. `now` decides whether the event is late.
    fn field(&self, operand: &SimpleAttributeOperand, now: Moment) -> Variant {
        let is_value = operand.attribute_id == AttributeId::Value as u32;
        match operand.browse_path.as_deref() {
            Some([name]) if is_value && self.is_of_type(&operand.type_definition_id) => {
                let whole = self.property(name.name.as_ref(), now).unwrap_or_default();
                slice(whole, &operand.index_range).unwrap_or_default()
            }
            _ => Variant::Empty,
        }
    }

    fn property(&self, name: &str, now: Moment) -> Option<Variant> {
        Some(match (name, &self.source) {
            ("EventId", _) => event_id(&self.event.id).into(),
            ("EventType", _) => self.type_id().into(),
            ("Time", _) => convert::date_time(self.event.time).into(),
            ("ReceiveTime", _) => convert::date_time(self.received).into(),
            ("Message", _) => LocalizedText::from(self.event.message.as_str()).into(),
            ("Severity", _) => self.event.severity.into(),
            ("SourceNode", Source::Server { .. }) => NodeId::from(ObjectId::Server).into(),
            ("SourceName", Source::Server { name, .. }) => (*name).into(),
            (_, Source::Server { field, .. }) => field.as_ref().filter(|(known, _)| *known == name)?.1.clone(),
            ("SourceNode", Source::Device { name, .. }) => Address { device: name, part: Part::Device }.id().into(),
            ("SourceName", Source::Device { name, .. }) => (&**name).into(),
            (event_types::LATE, _) => self.event.is_late(now).into(),
            (_, Source::Device { declared, .. }) => {
                let &(_, value_type) = (*declared)?.fields.iter().find(|(known, _)| *known == name)?;
                match (self.event.field(name)?, value_type) {
                    (Value::Integer(whole), ValueType::Number) => Variant::Double(*whole as f64),
                    (value, _) => (value.value_type() == value_type).then(|| convert::variant(value))?,
                }
            }
        })
    }
}

/// The bytes that the id's digits spell, so that a client shows the id that the other outputs give.
fn event_id(id: &str) -> ByteString {
    u128::from_str_radix(id, 16).map_or_else(|_| id.as_bytes().to_vec(), |number| number.to_be_bytes().to_vec()).into()
}
