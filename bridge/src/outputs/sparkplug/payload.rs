//! The part of Sparkplug B's messages that an edge node needs, by the specification's field numbers.

use prost::{Message, Oneof};

use crate::model::message::value_text;
use crate::model::{Grade, Input, Point, Sample, Value, ValueType};

/// The specification's data types.
mod datatype {
    pub const INT32: u32 = 3;
    pub const INT64: u32 = 4;
    pub const UINT8: u32 = 5;
    pub const UINT64: u32 = 8;
    pub const DOUBLE: u32 = 10;
    pub const BOOLEAN: u32 = 11;
    pub const STRING: u32 = 12;
    pub const DATE_TIME: u32 = 13;
}

#[derive(Clone, PartialEq, Message)]
pub struct Payload {
    #[prost(uint64, optional, tag = "1")]
    pub timestamp: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(uint64, optional, tag = "3")]
    pub seq: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Metric {
    #[prost(string, optional, tag = "1")]
    pub name: Option<String>,
    #[prost(uint64, optional, tag = "2")]
    pub alias: Option<u64>,
    #[prost(uint64, optional, tag = "3")]
    pub timestamp: Option<u64>,
    #[prost(uint32, optional, tag = "4")]
    pub datatype: Option<u32>,
    #[prost(bool, optional, tag = "5")]
    pub is_historical: Option<bool>,
    #[prost(bool, optional, tag = "7")]
    pub is_null: Option<bool>,
    #[prost(message, optional, tag = "9")]
    pub properties: Option<Properties>,
    #[prost(oneof = "Datum", tags = "10, 11, 12, 13, 14, 15")]
    pub value: Option<Datum>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Datum {
    #[prost(uint32, tag = "10")]
    Int(u32),
    #[prost(uint64, tag = "11")]
    Long(u64),
    #[prost(float, tag = "12")]
    Float(f32),
    #[prost(double, tag = "13")]
    Double(f64),
    #[prost(bool, tag = "14")]
    Boolean(bool),
    #[prost(string, tag = "15")]
    Text(String),
}

#[derive(Clone, PartialEq, Message)]
pub struct Properties {
    #[prost(string, repeated, tag = "1")]
    pub keys: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    pub values: Vec<Property>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Property {
    #[prost(uint32, optional, tag = "1")]
    pub datatype: Option<u32>,
    #[prost(uint32, optional, tag = "3")]
    pub int: Option<u32>,
    #[prost(bool, optional, tag = "7")]
    pub boolean: Option<bool>,
    #[prost(string, optional, tag = "8")]
    pub text: Option<String>,
}

pub fn milliseconds(time: jiff::Timestamp) -> Option<u64> {
    Some(time.as_millisecond().try_into().unwrap_or_default())
}

fn datatype_of(value_type: ValueType) -> u32 {
    match value_type {
        ValueType::Number => datatype::DOUBLE,
        ValueType::Integer => datatype::INT64,
        ValueType::Boolean => datatype::BOOLEAN,
        ValueType::Unsigned => datatype::UINT64,
        ValueType::Time => datatype::DATE_TIME,
        // Few hosts read the specification's own arrays, so ours go as JSON.
        ValueType::Text | ValueType::Array(_) => datatype::STRING,
    }
}

fn datum(value: &Value) -> Datum {
    match value {
        Value::Number(number) => Datum::Double(*number),
        Value::Integer(integer) => Datum::Long(integer.cast_unsigned()),
        Value::Boolean(boolean) => Datum::Boolean(*boolean),
        Value::Text(text) => Datum::Text(text.to_string()),
        Value::Unsigned(integer) => Datum::Long(*integer),
        Value::Time(time) => Datum::Long(time.as_millisecond().cast_unsigned()),
        Value::Array(_) => Datum::Text(value_text(value)),
    }
}

impl Metric {
    /// A metric of the node itself.
    pub fn own(name: &str, value: &Value, time: jiff::Timestamp) -> Self {
        let datatype = Some(datatype_of(value.value_type()));
        let timestamp = milliseconds(time);
        Self { name: Some(name.into()), datatype, timestamp, value: Some(datum(value)), ..Self::default() }
    }

    /// A metric for DDATA, identified by its alias, if it has one. The specification advises against a type here, but
    /// Eclipse Tahu's JavaScript decoder reads a value with no type as null.
    pub fn data(point: &Point, alias: Option<u64>, sample: &Sample) -> Self {
        let value = sample.reading.value();
        let code = match sample.reading.quality().grade() {
            Grade::Good => 192,
            Grade::Uncertain => 500,
            Grade::Bad => 0,
        };
        let metric = Self {
            name: alias.is_none().then(|| point.name.to_string()),
            alias,
            timestamp: milliseconds(sample.time),
            datatype: Some(datatype_of(point.value_type)),
            is_null: value.is_none().then_some(true),
            value: value.map(datum),
            ..Self::default()
        };
        metric.with("Quality", Property { datatype: Some(datatype::INT32), int: Some(code), ..Property::default() })
    }

    pub fn birth(point: &Point, alias: Option<u64>, sample: &Sample) -> Self {
        let text =
            |text: &str| Property { datatype: Some(datatype::STRING), text: Some(text.into()), ..Property::default() };
        let read_only =
            Property { datatype: Some(datatype::BOOLEAN), boolean: Some(point.write.is_none()), ..Property::default() };
        let metric = Self { name: Some(point.name.to_string()), ..Self::data(point, alias, sample) };
        let metric = metric.with("readOnly", read_only).with("documentation", text(&point.label));
        point.unit.iter().fold(metric, |metric, unit| metric.with("engUnit", text(unit.as_str())))
    }

    fn with(mut self, key: &str, value: Property) -> Self {
        let properties = self.properties.get_or_insert_default();
        properties.keys.push(key.into());
        properties.values.push(value);
        self
    }

    /// A command to a point of type `wanted`. One with no data type has that of the birth.
    pub fn input(&self, wanted: Option<ValueType>) -> Option<Input> {
        let datatype = self.datatype.or(wanted.map(datatype_of));
        let value = Self { datatype, ..self.clone() }.commanded()?;
        Some(if matches!(wanted, Some(ValueType::Array(_))) { Input::Loose(value) } else { Input::Typed(value) })
    }

    /// The value of a command. Signed integers travel in unsigned fields, so only the data type can say that one is not signed.
    pub fn commanded(&self) -> Option<Value> {
        let is_unsigned = matches!(self.datatype, Some(datatype::UINT8..=datatype::UINT64));
        Some(match self.value.as_ref().filter(|_| self.is_null != Some(true))? {
            &Datum::Int(bits) if is_unsigned => i64::from(bits).into(),
            &Datum::Int(bits) => match self.datatype {
                Some(1) => i64::from(bits as i8).into(),
                Some(2) => i64::from(bits as i16).into(),
                _ => i64::from(bits.cast_signed()).into(),
            },
            &Datum::Long(bits) if is_unsigned => Value::whole(bits.into())?,
            Datum::Long(bits) if self.datatype == Some(datatype::DATE_TIME) => {
                Value::time(jiff::Timestamp::from_millisecond(bits.cast_signed()).ok()?)?
            }
            Datum::Long(bits) => bits.cast_signed().into(),
            // By its shortest digits, so that 0.1 stays 0.1.
            Datum::Float(number) => number.to_string().parse::<f64>().ok()?.into(),
            &Datum::Double(number) => number.into(),
            &Datum::Boolean(boolean) => boolean.into(),
            Datum::Text(text) => text.as_str().into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_an_array_and_the_largest_integer_come_back_as_they_went_out() {
        let array = Value::array(ValueType::Text, vec!["a\"".into(), "7".into()]).unwrap();
        for value in [Value::Unsigned(u64::MAX), Value::Time("2025-02-03T04:05:06.789Z".parse().unwrap()), array] {
            let (sent, wanted) =
                (Metric { datatype: None, ..Metric::own("", &value, jiff::Timestamp::UNIX_EPOCH) }, value.value_type());
            assert_eq!(sent.input(Some(wanted)).unwrap().into_type(wanted), Ok(value));
        }
    }

    #[test]
    fn a_commanded_number_keeps_its_sign_and_its_digits() {
        let commanded = |datatype, value| Metric { datatype, value: Some(value), ..Metric::default() }.commanded();
        for (datatype, value) in
            [(Some(1), Datum::Int(0xfe)), (Some(2), Datum::Int(!1)), (None, Datum::Int(!1)), (Some(4), Datum::Long(!1))]
        {
            assert_eq!(commanded(datatype, value), Some((-2).into()));
        }
        assert_eq!(commanded(Some(7), Datum::Int(u32::MAX)), Some(4_294_967_295.into()));
        assert_eq!(commanded(Some(8), Datum::Long(u64::MAX)), Some(Value::Unsigned(u64::MAX)));
        assert_eq!(commanded(Some(9), Datum::Float(0.1)), Some(0.1.into()));
        assert_eq!(
            Metric { is_null: Some(true), value: Some(Datum::Double(0.0)), ..Metric::default() }.commanded(),
            None
        );
    }
}
