//! Converts types, values and qualities between XML-DA and the model.

use fieldbridge_codec::xmlda::{self as wire, ItemValue, Scalar, Type};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::drivers::clock;
use crate::model::{Input, Quality, Reading, Value, ValueType, message::time_text};

/// How to read a time that has no zone. If daylight saving repeats it, the meaning nearest to `now` is taken.
#[derive(Clone, Copy)]
pub struct LocalTimes<'a> {
    pub zone: &'a TimeZone,
    pub now: Timestamp,
}

pub fn value_type(of: Type) -> ValueType {
    let scalar = match of.scalar {
        Scalar::Boolean => ValueType::Boolean,
        Scalar::UnsignedLong => ValueType::Unsigned,
        Scalar::Float | Scalar::Double | Scalar::Decimal => ValueType::Number,
        Scalar::DateTime => ValueType::Time,
        other if other.range().is_some() => ValueType::Integer,
        _ => ValueType::Text,
    };
    if of.is_array { scalar.array() } else { scalar }
}

pub fn reading(read: &ItemValue, point: Type, local: LocalTimes) -> Reading {
    match read.error.as_deref().map(str::to_ascii_uppercase).as_deref() {
        None => Reading::new(value(read, point, local), quality(&read.quality)),
        Some("E_UNKNOWNITEMNAME" | "E_UNKNOWNITEMPATH" | "E_INVALIDITEMNAME" | "E_INVALIDITEMPATH") => {
            Reading::bad(Quality::Undefined)
        }
        Some("E_WRITEONLY") => Reading::bad(Quality::NoValue),
        Some(_) => Reading::bad(Quality::DeviceFailure),
    }
}

fn quality(word: &str) -> Quality {
    match word.to_ascii_lowercase().as_str() {
        "good" => Quality::Good,
        "goodlocaloverride" => Quality::Manual,
        "uncertainlastusablevalue" => Quality::Blocked,
        other if other.starts_with("uncertain") => Quality::Doubtful,
        "baddevicefailure" | "badoutofservice" => Quality::DeviceFailure,
        "badconfigurationerror" => Quality::Undefined,
        "badwaitingforinitialdata" => Quality::Waiting,
        "badnotconnected" | "badcommfailure" | "badlastknownvalue" => Quality::Offline,
        _ => Quality::NoValue,
    }
}

/// The value, if a point of this type holds it with no loss.
pub fn value(read: &ItemValue, point: Type, local: LocalTimes) -> Option<Value> {
    match (read.value.as_ref()?, read.value_type) {
        (wire::Value::Text(text), None) => convert(&point.scalar.read(text)?, value_type(point), local),
        (value, _) => convert(value, value_type(point), local),
    }
}

fn convert(value: &wire::Value, wanted: ValueType, local: LocalTimes) -> Option<Value> {
    let own: Value = match (value, wanted) {
        (wire::Value::Array(values), ValueType::Array(&element)) => {
            let values = values.iter().map(|value| convert(value, element, local));
            return Value::array(element, values.collect::<Option<_>>()?);
        }
        (&wire::Value::Number(number), _) => number.into(),
        (&wire::Value::Integer(integer), _) => Value::whole(integer)?,
        (&wire::Value::Boolean(boolean), _) => boolean.into(),
        (wire::Value::Text(text), _) => text.as_str().into(),
        (other, _) => Value::time(timestamp(other, local)?)?,
    };
    match (own, wanted) {
        (own @ Value::Text(_), ValueType::Text) => Some(own),
        (Value::Time(time), ValueType::Text) => Some(time_text(time).into()),
        (own, ValueType::Text) => Some(own.to_string().into()),
        (own, _) => Input::Typed(own).into_type(wanted).ok(),
    }
}

/// Truncated to milliseconds.
pub fn timestamp(time: &wire::Value, local: LocalTimes) -> Option<Timestamp> {
    let time = match *time {
        wire::Value::Time(time) => time,
        wire::Value::LocalTime(time) => clock::nearest(local.zone, time, local.now)?,
        _ => return None,
    };
    Timestamp::from_millisecond(time.as_millisecond()).ok()
}

/// A server that has no stamp may send the first day of its calendar: in the year 1, 1601, 1899 or 1970.
pub fn stamp(read: &ItemValue, local: LocalTimes) -> Option<Timestamp> {
    timestamp(read.time.as_ref()?, local).filter(|time| time.as_second() > 2 * 86_400)
}

pub fn to_wire(value: &Value) -> wire::Value {
    match value {
        &Value::Number(number) => wire::Value::Number(number),
        &Value::Integer(integer) => wire::Value::Integer(integer.into()),
        &Value::Unsigned(integer) => wire::Value::Integer(integer.into()),
        &Value::Boolean(boolean) => wire::Value::Boolean(boolean),
        Value::Text(text) => wire::Value::Text(text.to_string()),
        &Value::Time(time) => wire::Value::Time(time),
        Value::Array(array) => wire::Value::Array(array.values().iter().map(to_wire).collect()),
    }
}
