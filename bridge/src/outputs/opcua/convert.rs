//! Our values, times, qualities and command errors in OPC UA's terms, and a client's values in ours.

use std::sync::LazyLock;

use jiff::Timestamp;
use opcua::types::{
    Array, BinaryEncodable, ContextOwned, DataTypeId, DataValue, DateTime, StatusCode, Variant, VariantScalarTypeId,
};

use crate::model::{CommandErrorKind, Quality, Sample, Value, ValueType};

/// The start of 1601, from which OPC UA counts its ticks.
pub const EPOCH: Timestamp = Timestamp::constant(-11_644_473_600, 0);

static ENCODING: LazyLock<ContextOwned> = LazyLock::new(ContextOwned::default);

pub fn encoded_len(value: &impl BinaryEncodable) -> usize {
    value.byte_len(&ENCODING.context())
}

pub fn encode(value: &impl BinaryEncodable, output: &mut Vec<u8>) {
    // Only a type from an unknown namespace fails, and we send none.
    let _ = value.encode(output, &ENCODING.context());
}

pub fn data_type(value_type: ValueType) -> DataTypeId {
    match value_type {
        ValueType::Number => DataTypeId::Double,
        ValueType::Integer => DataTypeId::Int64,
        ValueType::Boolean => DataTypeId::Boolean,
        ValueType::Text => DataTypeId::String,
        ValueType::Unsigned => DataTypeId::UInt64,
        ValueType::Time => DataTypeId::DateTime,
        ValueType::Array(&element) => data_type(element),
    }
}

pub fn variant(value: &Value) -> Variant {
    match value {
        Value::Number(number) => Variant::Double(*number),
        Value::Integer(integer) => Variant::Int64(*integer),
        Value::Boolean(boolean) => Variant::Boolean(*boolean),
        Value::Text(text) => Variant::from(&**text),
        Value::Unsigned(integer) => Variant::UInt64(*integer),
        Value::Time(time) => date_time(*time).into(),
        Value::Array(array) => {
            // The built-in types have the same numbers in both lists.
            let value_type = VariantScalarTypeId::try_from(data_type(array.element()) as u32);
            let values: Vec<_> = array.values().iter().map(variant).collect();
            let array = value_type.ok().and_then(|value_type| Array::new(value_type, values).ok());
            array.map(|array| Variant::Array(array.into())).unwrap_or_default()
        }
    }
}

pub fn value(variant: &Variant) -> Result<Value, StatusCode> {
    Ok(match *variant {
        Variant::Boolean(boolean) => Value::Boolean(boolean),
        Variant::SByte(integer) => Value::Integer(integer.into()),
        Variant::Byte(integer) => Value::Integer(integer.into()),
        Variant::Int16(integer) => Value::Integer(integer.into()),
        Variant::UInt16(integer) => Value::Integer(integer.into()),
        Variant::Int32(integer) => Value::Integer(integer.into()),
        Variant::UInt32(integer) => Value::Integer(integer.into()),
        Variant::Int64(integer) => Value::Integer(integer),
        Variant::UInt64(integer) => Value::Unsigned(integer),
        // By way of its digits: widened, the 0.1 that somebody typed would be 0.10000000149011612.
        Variant::Float(number) => Value::Number(number.to_string().parse().unwrap_or(number.into())),
        Variant::Double(number) => Value::Number(number),
        Variant::String(ref text) => Value::Text(text.as_ref().into()),
        Variant::DateTime(ref time) => timestamp(**time).and_then(Value::time).ok_or(StatusCode::BadOutOfRange)?,
        Variant::Array(ref array) if array.dimensions.as_ref().is_none_or(|sizes| sizes.len() <= 1) => {
            let values: Vec<_> = array.values.iter().map(value).collect::<Result<_, _>>()?;
            let element = values.first().map_or(ValueType::Number, Value::value_type);
            Value::array(element, values).ok_or(StatusCode::BadTypeMismatch)?
        }
        _ => return Err(StatusCode::BadTypeMismatch),
    })
}

pub fn ticks(time: Timestamp) -> i64 {
    const TICKS_PER_MICROSECOND: i64 = 10;
    ((time.as_microsecond() - EPOCH.as_microsecond()) * TICKS_PER_MICROSECOND).max(0)
}

pub fn date_time(time: Timestamp) -> DateTime {
    DateTime::from(ticks(time))
}

/// `None` for the null time.
pub fn timestamp(time: DateTime) -> Option<Timestamp> {
    const NANOSECONDS_PER_TICK: i128 = 100;
    let nanoseconds = EPOCH.as_nanosecond() + i128::from(time.ticks()) * NANOSECONDS_PER_TICK;
    let nanoseconds = nanoseconds.min(Timestamp::MAX.as_nanosecond());
    Timestamp::from_nanosecond(nanoseconds).ok().filter(|&time| time > EPOCH)
}

pub fn data_value(sample: &Sample) -> DataValue {
    DataValue {
        value: sample.reading.value().map(variant),
        source_timestamp: Some(date_time(sample.time)),
        ..status_only(status(sample.reading.quality()))
    }
}

pub fn status_only(status: StatusCode) -> DataValue {
    DataValue { status: Some(status), ..DataValue::default() }
}

pub fn status(quality: Quality) -> StatusCode {
    match quality {
        Quality::Good => StatusCode::Good,
        Quality::Manual => StatusCode::GoodLocalOverride,
        Quality::Doubtful => StatusCode::Uncertain,
        Quality::Substituted => StatusCode::UncertainSubstituteValue,
        Quality::Blocked => StatusCode::UncertainLastUsableValue,
        Quality::NoValue => StatusCode::BadSensorFailure,
        Quality::DeviceFailure => StatusCode::BadDeviceFailure,
        Quality::Undefined => StatusCode::BadConfigurationError,
        Quality::Waiting => StatusCode::BadWaitingForInitialData,
        Quality::Offline => StatusCode::BadNoCommunication,
    }
}

pub fn command_status(kind: CommandErrorKind) -> StatusCode {
    match kind {
        CommandErrorKind::Forbidden => StatusCode::BadUserAccessDenied,
        CommandErrorKind::Denied => StatusCode::BadNotWritable,
        CommandErrorKind::Unknown => StatusCode::BadNodeIdUnknown,
        CommandErrorKind::WrongType => StatusCode::BadTypeMismatch,
        CommandErrorKind::OutOfRange => StatusCode::BadOutOfRange,
        CommandErrorKind::Offline => StatusCode::BadNoCommunication,
        CommandErrorKind::Busy => StatusCode::BadResourceUnavailable,
        CommandErrorKind::Rejected => StatusCode::BadDeviceFailure,
        CommandErrorKind::Unconfirmed => StatusCode::BadTimeout,
    }
}
