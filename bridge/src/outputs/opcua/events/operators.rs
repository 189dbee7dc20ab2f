//! The operators of a where clause (Part 4, 7.7.3). `None` is the null of its three-valued logic.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::RangeInclusive;

use opcua::types::{FilterOperator, NodeId, Variant, VariantScalarTypeId};

use super::{UaEvent, like};

/// `None` for the operators that only the Query service has.
pub fn arity(operator: FilterOperator) -> Option<RangeInclusive<usize>> {
    use FilterOperator::*;
    Some(match operator {
        IsNull | Not | OfType => 1..=1,
        Between => 3..=3,
        InList => 2..=usize::MAX,
        InView | RelatedTo => return None,
        _ => 2..=2,
    })
}

pub fn evaluate(operator: FilterOperator, operands: &[Variant], event: &UaEvent) -> Option<Variant> {
    use FilterOperator::*;
    // Values that cannot be compared make a comparison false.
    let holds = |left, right, is_wanted: fn(Ordering) -> bool| compare(left, right).is_some_and(is_wanted);
    let truth = match (operator, operands) {
        (IsNull, [value]) => value.is_empty(),
        (And | Or, [left, right]) => {
            let decisive = operator == Or;
            let [left, right] = [left, right].map(boolean);
            if left == Some(decisive) || right == Some(decisive) { decisive } else { left.and(right)? }
        }
        (InList, [value, list @ ..]) if !value.is_empty() => list.iter().any(|it| holds(value, it, Ordering::is_eq)),
        _ if operands.iter().any(Variant::is_empty) => return None,
        (Not, [value]) => !boolean(value)?,
        (Equals, [left, right]) => holds(left, right, Ordering::is_eq),
        (GreaterThan, [left, right]) => holds(left, right, Ordering::is_gt),
        (GreaterThanOrEqual, [left, right]) => holds(left, right, Ordering::is_ge),
        (LessThan, [left, right]) => holds(left, right, Ordering::is_lt),
        (LessThanOrEqual, [left, right]) => holds(left, right, Ordering::is_le),
        (Between, [value, low, high]) => holds(value, low, Ordering::is_ge) && holds(value, high, Ordering::is_le),
        (Like, [value, pattern]) => {
            text(value).zip(text(pattern)).is_some_and(|(it, pattern)| like::matches(&it, &pattern))
        }
        (OfType, [id]) => node_id(id).is_some_and(|id| event.is_of_type(id)),
        (Cast, [value, id]) => return Some(value.cast(VariantScalarTypeId::try_from(node_id(id)?).ok()?)),
        (BitwiseAnd, [left, right]) => return i64::try_from(integer(left)? & integer(right)?).ok().map(Variant::from),
        (BitwiseOr, [left, right]) => return i64::try_from(integer(left)? | integer(right)?).ok().map(Variant::from),
        _ => return None,
    };
    Some(truth.into())
}

/// With the implicit conversions: numbers of any type meet as numbers, also with their text, and names as text.
fn compare(left: &Variant, right: &Variant) -> Option<Ordering> {
    if let (Variant::DateTime(left), Variant::DateTime(right)) = (left, right) {
        Some(left.ticks().cmp(&right.ticks()))
    } else if let Some((left, right)) = text(left).zip(text(right)) {
        Some(left.cmp(&right))
    } else if let Some((left, right)) = integer(left).zip(integer(right)) {
        Some(left.cmp(&right))
    } else if let Some((left, right)) = number(left).zip(number(right)) {
        left.partial_cmp(&right)
    } else {
        (left == right).then_some(Ordering::Equal)
    }
}

fn text(value: &Variant) -> Option<Cow<'_, str>> {
    Some(match value {
        Variant::String(text) => text.as_ref().into(),
        Variant::LocalizedText(localized) => localized.text.as_ref().into(),
        Variant::QualifiedName(name) => name.name.as_ref().into(),
        _ => node_id(value)?.to_string().into(),
    })
}

fn node_id(value: &Variant) -> Option<&NodeId> {
    match value {
        Variant::NodeId(id) => Some(id),
        Variant::ExpandedNodeId(id) => Some(&id.node_id),
        _ => None,
    }
}

fn boolean(value: &Variant) -> Option<bool> {
    match value.convert(VariantScalarTypeId::Boolean) {
        Variant::Boolean(boolean) => Some(boolean),
        _ => None,
    }
}

fn integer(value: &Variant) -> Option<i128> {
    match (value, value.convert(VariantScalarTypeId::Int64)) {
        (Variant::UInt64(integer), _) => Some((*integer).into()),
        (Variant::Float(_) | Variant::Double(_), _) => None,
        (_, Variant::Int64(integer)) => Some(integer.into()),
        _ => boolean(value).map(i128::from),
    }
}

fn number(value: &Variant) -> Option<f64> {
    match value {
        // By way of its digits, as in a write: a client's 0.1 equals ours.
        Variant::Float(number) => number.to_string().parse().ok(),
        _ => value.convert(VariantScalarTypeId::Double).as_f64(),
    }
}
