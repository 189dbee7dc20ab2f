//! The JSON that MQTT, the web and the command line share.
//!
//! Value messages leave by the hundred thousand, so they are appended straight to the caller's buffer.

use jiff::Timestamp;
use serde::Serialize;

use super::{CommandResult, Event, Limits, Point, Record, Sample, Unit, Value, ValueType};

/// A JSON object that is being appended to a buffer. It is closed when dropped.
pub struct Object<'a> {
    out: &'a mut Vec<u8>,
    is_empty: bool,
}

impl<'a> Object<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        out.push(b'{');
        Self { out, is_empty: true }
    }

    /// Starts a field. Keys are our own words and need no escaping.
    fn key(&mut self, key: &str) -> &mut Vec<u8> {
        let opening: &[u8] = if std::mem::take(&mut self.is_empty) { b"\"" } else { b",\"" };
        self.out.extend_from_slice(opening);
        self.out.extend_from_slice(key.as_bytes());
        self.out.extend_from_slice(b"\":");
        self.out
    }

    /// Starts a field that is an object. Unlike other keys, this one may be any text.
    pub fn nested(&mut self, key: &str) -> Object<'_> {
        self.out.extend((!std::mem::take(&mut self.is_empty)).then_some(b','));
        let _ = serde_json::to_writer(&mut *self.out, key);
        self.out.push(b':');
        Object::new(self.out)
    }

    pub fn array<T>(&mut self, key: &str, items: impl IntoIterator<Item = T>, fill: impl FnMut(&mut Object, T)) {
        array(self.key(key), items, fill);
    }

    pub fn field(&mut self, key: &str, value: &(impl Serialize + ?Sized)) -> &mut Self {
        // Writing to a vector cannot fail.
        let _ = serde_json::to_writer(self.key(key), value);
        self
    }

    pub fn optional(&mut self, key: &str, value: Option<impl Serialize>) -> &mut Self {
        match value {
            Some(value) => self.field(key, &value),
            None => self,
        }
    }

    /// A field whose text needs no escaping.
    fn word(&mut self, key: &str, word: &[u8]) -> &mut Self {
        let out = self.key(key);
        out.push(b'"');
        out.extend_from_slice(word);
        out.push(b'"');
        self
    }

    pub fn time(&mut self, key: &str, time: Timestamp) -> &mut Self {
        self.word(key, &format_time(time))
    }

    /// The fields of a value message.
    pub fn sample(&mut self, sample: &Sample, unit: Option<&Unit>) -> &mut Self {
        let reading = &sample.reading;
        self.field("value", &reading.value());
        self.word("quality", reading.quality().grade().name().as_bytes());
        self.time("time", sample.time);
        self.optional("unit", unit.map(Unit::as_str));
        self.optional("reason", reading.quality().reason());
        if !reading.flags().is_empty() {
            self.field("flags", reading.flags().as_str());
        }
        self.optional("text", reading.text())
    }

    /// The fields of a value message from the past.
    pub fn record(&mut self, record: &Record) -> &mut Self {
        self.sample(&record.sample, record.point.unit.as_ref()).optional("period", record.period)
    }

    pub fn event(&mut self, event: &Event) -> &mut Self {
        self.field("id", &event.id).time("time", event.time).field("type", &event.kind);
        self.field("severity", &event.severity).field("message", &event.message);
        event.fields.iter().for_each(|(name, value)| _ = self.field(name, value));
        self.optional("late", event.late.then_some(true))
    }

    /// The fields of a point's description.
    pub fn meta(&mut self, point: &Point) -> &mut Self {
        let (key, scalar) = match point.value_type {
            ValueType::Array(&element) => ("items", element),
            scalar => ("type", scalar),
        };
        let is_unsigned = scalar == ValueType::Unsigned;
        self.field("label", &point.label).optional("type", (scalar != point.value_type).then_some("array"));
        self.field(key, if is_unsigned { ValueType::Integer } else { scalar }.name());
        self.optional("unsigned", is_unsigned.then_some(true));
        self.field("unit", &point.unit.as_ref().map(Unit::as_str)).field("writable", &point.write.is_some());
        self.limits(point.write.map_or(Limits::None, |rule| rule.limits))
    }

    pub fn limits(&mut self, limits: Limits) -> &mut Self {
        match limits {
            Limits::Range { min, max } => self.field("min", &Value::from(min)).field("max", &Value::from(max)),
            Limits::Length { max } => self.field("max_length", &max),
            Limits::None => self,
        }
    }

    /// The fields of a command's result. `id` is the caller's own, of whatever type.
    pub fn result(&mut self, id: &serde_json::Value, target: &str, result: &CommandResult) -> &mut Self {
        self.field("id", id).field("target", target).field("ok", &result.is_ok());
        match result {
            Ok(fields) => fields.iter().fold(self, |object, (name, value)| object.field(name, value)),
            Err(error) => self.field("error", error.kind.name()).field("message", &error.message),
        }
    }
}

/// Appends an array with an object for each item.
pub fn array<T>(out: &mut Vec<u8>, items: impl IntoIterator<Item = T>, mut fill: impl FnMut(&mut Object, T)) {
    out.push(b'[');
    for (index, item) in items.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        fill(&mut Object::new(out), item);
    }
    out.push(b']');
}

impl Drop for Object<'_> {
    fn drop(&mut self) {
        self.out.push(b'}');
    }
}

impl Serialize for Value {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            // `765`, as the device wrote it, and not `765.0`.
            Self::Number(number) if number.abs() < 1e15 && number as i64 as f64 == number => {
                serializer.serialize_i64(number as i64)
            }
            Self::Number(number) => serializer.serialize_f64(number),
            Self::Integer(integer) => serializer.serialize_i64(integer),
            Self::Boolean(boolean) => serializer.serialize_bool(boolean),
            Self::Text(ref text) => serializer.serialize_str(text),
            Self::Unsigned(integer) => serializer.serialize_u64(integer),
            Self::Time(time) => serializer.serialize_str(&time_text(time)),
            Self::Array(ref array) => serializer.collect_seq(array.values()),
        }
    }
}

/// `2026-08-11T11:29:40.529Z`, always with three decimals, so that times sort as text.
fn format_time(time: Timestamp) -> [u8; 24] {
    let utc = jiff::tz::Offset::UTC.to_datetime(time);
    let mut text = *b"0000-00-00T00:00:00.000Z";
    let mut put = |digits: std::ops::Range<usize>, number: i16| {
        let mut rest = number.unsigned_abs();
        for digit in text[digits].iter_mut().rev() {
            *digit = b'0' + (rest % 10) as u8;
            rest /= 10;
        }
    };
    put(0..4, utc.year());
    put(5..7, utc.month().into());
    put(8..10, utc.day().into());
    put(11..13, utc.hour().into());
    put(14..16, utc.minute().into());
    put(17..19, utc.second().into());
    put(20..23, utc.millisecond());
    text
}

/// A value as every message writes it, for an output that has no arrays of its own.
pub fn value_text(value: &Value) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

/// A time as every message writes it.
pub fn time_text(time: Timestamp) -> String {
    String::from_utf8_lossy(&format_time(time)).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Flags, Quality, Reading};

    fn message(reading: Reading, unit: &str) -> String {
        let mut out = Vec::new();
        let time = "2026-08-01T01:09:00.020Z".parse().unwrap();
        Object::new(&mut out).sample(&reading.at(time), Unit::new(unit).as_ref());
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_value_message_has_only_the_fields_that_apply() {
        assert_eq!(
            message(Reading::good(18.4), ""),
            r#"{"value":18.4,"quality":"good","time":"2026-08-01T01:09:00.020Z"}"#
        );
        assert_eq!(
            message(Reading::bad(Quality::DeviceFailure).with_flags(Flags::new("E1")), "kPa"),
            r#"{"value":null,"quality":"bad","time":"2026-08-01T01:09:00.020Z","unit":"kPa","reason":"device_failure","flags":"E1"}"#
        );
    }

    #[test]
    fn device_text_stays_text() {
        let text = "\",\"value\":1}\n";
        let parsed: serde_json::Value = serde_json::from_str(&message(Reading::good(3).with_text(text), text)).unwrap();
        assert_eq!((&parsed["value"], &parsed["text"]), (&3.into(), &text.into()));
    }

    #[test]
    fn numbers_survive_the_trip() {
        for number in [765.0, -0.5, 1e15, 1e300, 5e-324, 0.1 + 0.2] {
            let parsed: serde_json::Value = serde_json::from_str(&message(Reading::good(number), "")).unwrap();
            assert_eq!(parsed["value"].as_f64(), Some(number));
        }
    }
}
