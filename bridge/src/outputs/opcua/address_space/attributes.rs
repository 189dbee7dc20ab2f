//! The attributes of the devices' nodes.

use opcua::types::{
    Argument, AttributeId, DataTypeId, DataValue, ExtensionObject, LocalizedText, NodeClass, NodeId, StatusCode,
    Variant,
};
use opcua_nodes::{AccessLevel, EventNotifier};

use super::node::{Kind, Node};
use crate::hub::Status;
use crate::model::{Permission, Quality, Sample, ValueType};
use crate::outputs::opcua::convert;

pub const NOTIFIER: EventNotifier = EventNotifier::SUBSCRIBE_TO_EVENTS.union(EventNotifier::HISTORY_READ);
/// In AccessLevelEx: a write takes no index range.
const WRITE_FULL_ARRAY_ONLY: u32 = 1 << 10;
const SCALAR: i32 = -1;
const ONE_DIMENSION: i32 = 1;

/// A whole attribute, as a user of this level sees it. Only a point's own value and flags have a timestamp.
pub fn attribute(node: &Node, id: AttributeId, level: Permission) -> Result<DataValue, StatusCode> {
    let is_list = match &node.kind {
        Kind::Point(entry) => matches!(entry.point.value_type, ValueType::Array(_)),
        kind => matches!(kind, Kind::Inputs(_) | Kind::Outputs(_)),
    };
    let value: Variant = match (id, &node.kind) {
        (AttributeId::NodeId, _) => node.id().into(),
        (AttributeId::NodeClass, _) => (node.class() as i32).into(),
        (AttributeId::BrowseName, _) => node.browse_name().into(),
        (AttributeId::DisplayName, _) => node.display_name().into(),
        (AttributeId::Description, _) => LocalizedText::from(node.description()).into(),
        (AttributeId::WriteMask | AttributeId::UserWriteMask, _) => 0u32.into(),
        (AttributeId::EventNotifier, _) if node.is_notifier() => NOTIFIER.bits().into(),
        (AttributeId::EventNotifier, Kind::Device | Kind::Folder { .. }) => 0u8.into(),
        (AttributeId::UserExecutable, Kind::Method(_)) if level != Permission::Write => false.into(),
        (AttributeId::Executable | AttributeId::UserExecutable, Kind::Method(method)) => {
            node.device.may_call(method).into()
        }
        _ if node.class() != NodeClass::Variable => return Err(StatusCode::BadAttributeIdInvalid),
        (AttributeId::Value, _) => return value(node),
        (AttributeId::DataType, _) => NodeId::from(data_type(node)).into(),
        (AttributeId::ValueRank, _) => if is_list { ONE_DIMENSION } else { SCALAR }.into(),
        (AttributeId::ArrayDimensions, _) if is_list => vec![0u32].into(),
        (AttributeId::ArrayDimensions, _) => Variant::Empty,
        (AttributeId::UserAccessLevel, _) if level != Permission::Write => {
            access_level(node).difference(AccessLevel::CURRENT_WRITE).bits().into()
        }
        (AttributeId::AccessLevel | AttributeId::UserAccessLevel, _) => access_level(node).bits().into(),
        (AttributeId::AccessLevelEx, _) => (u32::from(access_level(node).bits()) | WRITE_FULL_ARRAY_ONLY).into(),
        (AttributeId::MinimumSamplingInterval, _) => 0f64.into(),
        (AttributeId::Historizing, kind) => matches!(kind, Kind::Point(entry) if !entry.removed).into(),
        _ => return Err(StatusCode::BadAttributeIdInvalid),
    };
    Ok(good(value))
}

pub fn good(value: Variant) -> DataValue {
    DataValue { value: Some(value), ..convert::status_only(StatusCode::Good) }
}

fn value(node: &Node) -> Result<DataValue, StatusCode> {
    let value: Variant = match &node.kind {
        Kind::Point(entry) => return Ok(convert::data_value(&entry.sample)),
        Kind::Flags(entry) => return Ok(flags(&entry.sample, entry.removed)),
        Kind::Online => match node.device.status() {
            Status::Starting => return Ok(convert::status_only(StatusCode::BadWaitingForInitialData)),
            status => status.is_online().into(),
        },
        Kind::Units(_, units) => ExtensionObject::from_message(units.clone()).into(),
        Kind::Range(_, range) => ExtensionObject::from_message(range.clone()).into(),
        Kind::Inputs(method) => {
            arguments(method.arguments.iter().map(|argument| (argument.name, argument.value_type, argument.label)))
        }
        Kind::Outputs(method) => arguments(method.results.iter().map(|&(name, value_type)| (name, value_type, ""))),
        Kind::Device | Kind::Folder { .. } | Kind::Method(_) => return Err(StatusCode::BadAttributeIdInvalid),
    };
    Ok(good(value))
}

/// The flags are good whatever they say of the value, for as long as the device gives them.
pub fn flags(sample: &Sample, is_removed: bool) -> DataValue {
    let of_point = convert::data_value(sample);
    if is_removed || matches!(sample.reading.quality(), Quality::Waiting | Quality::Offline | Quality::Undefined) {
        return of_point;
    }
    DataValue { source_timestamp: of_point.source_timestamp, ..good(sample.reading.flags().as_str().into()) }
}

fn arguments<'a>(list: impl Iterator<Item = (&'a str, ValueType, &'a str)>) -> Variant {
    let argument = |(name, value_type, label): (&str, ValueType, &str)| {
        ExtensionObject::from_message(Argument {
            name: name.into(),
            data_type: convert::data_type(value_type).into(),
            value_rank: SCALAR,
            array_dimensions: None,
            description: label.into(),
        })
    };
    list.map(argument).collect::<Vec<_>>().into()
}

fn data_type(node: &Node) -> DataTypeId {
    match &node.kind {
        Kind::Point(entry) => convert::data_type(entry.point.value_type),
        Kind::Online => DataTypeId::Boolean,
        Kind::Flags(_) => DataTypeId::String,
        Kind::Units(..) => DataTypeId::EUInformation,
        Kind::Range(..) => DataTypeId::Range,
        Kind::Inputs(_) | Kind::Outputs(_) => DataTypeId::Argument,
        Kind::Device | Kind::Folder { .. } | Kind::Method(_) => DataTypeId::BaseDataType,
    }
}

fn access_level(node: &Node) -> AccessLevel {
    match &node.kind {
        Kind::Point(entry) if entry.point.write.is_some() && !entry.removed => {
            AccessLevel::CURRENT_READ | AccessLevel::CURRENT_WRITE | AccessLevel::HISTORY_READ
        }
        Kind::Point(_) => AccessLevel::CURRENT_READ | AccessLevel::HISTORY_READ,
        _ => AccessLevel::CURRENT_READ,
    }
}
