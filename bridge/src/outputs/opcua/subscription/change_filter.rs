//! Which changes of a value an item reports (Part 4, 7.22.2 and Part 8, 7.2).

use opcua::types::{
    AttributeId, DataChangeFilter, DataChangeTrigger, EventFilter, ExtensionObject, StatusCode, Variant,
};

use super::sample::{Content, Sample};
use crate::model::{Point, ValueType};
use crate::outputs::opcua::address_space::range;

#[derive(Clone, Copy)]
pub enum ChangeFilter {
    Trigger(DataChangeTrigger),
    AbsoluteDeadband(f64),
    PercentDeadband(f64),
}

impl ChangeFilter {
    /// Of a point that its device has not listed yet, any deadband is taken on trust.
    pub fn new(
        filter: &ExtensionObject,
        attribute: AttributeId,
        current: &Sample,
        point: Option<&Point>,
    ) -> Result<Self, StatusCode> {
        let filter = match filter.inner_as::<DataChangeFilter>() {
            None if filter.is_null() => return Ok(Self::Trigger(DataChangeTrigger::StatusValue)),
            _ if attribute != AttributeId::Value || filter.inner_is::<EventFilter>() => {
                return Err(StatusCode::BadFilterNotAllowed);
            }
            found => found.ok_or(StatusCode::BadMonitoredItemFilterUnsupported)?,
        };
        let is_numeric = match point {
            Some(point) => is_numeric(point.value_type),
            None => current.content == Content::Null || current.content.variant().is_numeric(),
        };
        let has_range = point.map_or(current.content == Content::Null, |point| range(point).is_some());
        let deadband = match (filter.deadband_type, filter.deadband_value) {
            (0, _) => return Ok(Self::Trigger(filter.trigger)),
            (1 | 2, _) if !is_numeric => return Err(StatusCode::BadFilterNotAllowed),
            (1, width @ 0.0..) => Self::AbsoluteDeadband(width),
            (2, percent @ 0.0..=100.0) if has_range => Self::PercentDeadband(percent),
            _ => return Err(StatusCode::BadDeadbandFilterInvalid),
        };
        Ok(if filter.trigger == DataChangeTrigger::Status { Self::Trigger(filter.trigger) } else { deadband })
    }

    /// `last` is the sample that was queued last.
    pub fn passes(self, last: &Sample, next: &Sample, point: Option<&Point>) -> bool {
        let exceeds =
            |width| last.content != next.content && exceeds(&last.content.variant(), &next.content.variant(), width);
        last.code() != next.code()
            || match self {
                Self::Trigger(DataChangeTrigger::Status) => false,
                Self::Trigger(DataChangeTrigger::StatusValue) => last.content != next.content,
                Self::Trigger(DataChangeTrigger::StatusValueTimestamp) => {
                    last.content != next.content || last.source_time != next.source_time
                }
                Self::AbsoluteDeadband(width) => exceeds(width),
                Self::PercentDeadband(percent) => {
                    exceeds(point.and_then(range).map_or(0.0, |it| (it.high - it.low) * percent / 100.0))
                }
            }
    }
}

fn is_numeric(value_type: ValueType) -> bool {
    match value_type {
        ValueType::Array(element) => is_numeric(*element),
        scalar => matches!(scalar, ValueType::Number | ValueType::Integer | ValueType::Unsigned),
    }
}

/// An array has changed if any of its elements has.
fn exceeds(last: &Variant, next: &Variant, width: f64) -> bool {
    let whole = |value: &Variant| match *value {
        Variant::Int64(integer) => Some(i128::from(integer)),
        Variant::UInt64(integer) => Some(i128::from(integer)),
        _ => None,
    };
    if let Some((last, next)) = last.as_array().zip(next.as_array()) {
        last.len() != next.len() || last.iter().zip(next).any(|(last, next)| exceeds(last, next, width))
    } else if let Some((last, next)) = whole(last).zip(whole(next)) {
        // A large counter has steps that a float cannot tell.
        last.abs_diff(next) as f64 > width
    } else {
        last.as_f64().zip(next.as_f64()).map_or(last != next, |(last, next)| (last - next).abs() > width)
    }
}
