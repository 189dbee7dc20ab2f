//! A value on its way to a device, before its type is checked.

use serde_json::{Value as Json, value::RawValue};

use super::{Value, ValueType};

#[derive(Debug, Clone, PartialEq)]
pub enum Input {
    /// From a client that has types. Only a number changes its type, and only if it loses nothing.
    Typed(Value),
    /// From a person or a script: `ON` and `1` are booleans, `-13,7` is a number.
    Loose(Value),
    /// The elements of an array, from a person or a script.
    List(Vec<Value>),
}

/// Every integer up to this size is exact as a double.
const EXACT_INTEGERS: u64 = 1 << 53;

impl Input {
    /// `None` for a null, an object, or an array with one of those or another array in it.
    pub(super) fn from_json(written: &str) -> Option<Self> {
        let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(written) else {
            return scalar(written).map(Self::Loose);
        };
        elements.into_iter().map(|element| scalar(element.get())).collect::<Option<_>>().map(Self::List)
    }

    /// Whether it is an integer for a numeric type, so that only its size can be wrong.
    pub fn is_whole_for(&self, wanted: ValueType) -> bool {
        matches!(
            (self, wanted),
            (Self::Typed(Value::Unsigned(_)), ValueType::Number | ValueType::Integer)
                | (Self::Typed(Value::Integer(_)), ValueType::Unsigned)
        )
    }

    /// The value as `wanted`, or what to give instead.
    pub fn into_type(self, wanted: ValueType) -> Result<Value, String> {
        let converted = match &self {
            Self::Typed(given) => convert_exactly(given, wanted),
            Self::Loose(given) => convert_somehow(given, wanted),
            Self::List(given) => convert_each(given, wanted, convert_somehow),
        };
        converted.ok_or_else(|| {
            let hint = match wanted {
                ValueType::Number => "a finite number, such as -13.7",
                ValueType::Integer => "a whole number",
                ValueType::Boolean => "true or false",
                ValueType::Text => "text",
                ValueType::Unsigned => "a whole number from 0",
                ValueType::Time => "a time with its zone, such as 2026-03-01T08:00:00+05:00",
                ValueType::Array(_) => "a list of such values, in JSON's square brackets",
            };
            let shown: String = match &self {
                Self::Typed(given) | Self::Loose(given) => given.to_string().chars().take(40).collect(),
                Self::List(_) => "the list".into(),
            };
            format!("{shown} is not of type {}: give {hint}", wanted.name())
        })
    }
}

fn scalar(written: &str) -> Option<Value> {
    match serde_json::from_str(written).ok()? {
        Json::Bool(boolean) => Some(boolean.into()),
        Json::String(text) => Some(text.into()),
        // Digits that do not fit stay text, so that none of them is rounded away unnoticed.
        Json::Number(number) if number.is_f64() => {
            number.as_f64().map(|number| if only_seems_whole(number, written) { written.into() } else { number.into() })
        }
        Json::Number(number) => Some(number.as_i64().map_or_else(|| written.into(), Value::Integer)),
        Json::Null | Json::Array(_) | Json::Object(_) => None,
    }
}

fn convert_each(given: &[Value], wanted: ValueType, convert: fn(&Value, ValueType) -> Option<Value>) -> Option<Value> {
    let ValueType::Array(&element) = wanted else { return None };
    Value::array(element, given.iter().map(|value| convert(value, element)).collect::<Option<_>>()?)
}

fn convert_somehow(given: &Value, wanted: ValueType) -> Option<Value> {
    convert_exactly(given, wanted).or_else(|| convert_loosely(given, wanted))
}

fn convert_exactly(given: &Value, wanted: ValueType) -> Option<Value> {
    match (given, wanted) {
        (Value::Number(number), _) if !number.is_finite() => None,
        (&Value::Integer(integer), ValueType::Number) => {
            (integer.unsigned_abs() <= EXACT_INTEGERS).then_some(Value::Number(integer as f64))
        }
        (&Value::Number(number), ValueType::Integer) => {
            (number.fract() == 0.0 && number.abs() <= EXACT_INTEGERS as f64).then_some(Value::Integer(number as i64))
        }
        (Value::Integer(_) | Value::Number(_), ValueType::Unsigned) => {
            convert_exactly(given, ValueType::Integer)?.as_integer()?.try_into().map(Value::Unsigned).ok()
        }
        (&Value::Unsigned(integer), ValueType::Integer | ValueType::Number) => {
            convert_exactly(&Value::Integer(integer.try_into().ok()?), wanted)
        }
        (Value::Array(array), _) if given.value_type() != wanted => {
            convert_each(array.values(), wanted, convert_exactly)
        }
        _ => (given.value_type() == wanted).then(|| given.clone()),
    }
}

fn convert_loosely(given: &Value, wanted: ValueType) -> Option<Value> {
    match (given, wanted) {
        (Value::Text(text), ValueType::Boolean) => match text.trim().to_lowercase().as_str() {
            "true" | "on" | "yes" | "вкл" | "да" => Some(true.into()),
            "false" | "off" | "no" | "выкл" | "нет" => Some(false.into()),
            _ => convert_loosely(&convert_loosely(given, ValueType::Integer)?, wanted),
        },
        (Value::Text(text), ValueType::Time) => Value::time(text.trim().parse().ok()?),
        (Value::Text(text), ValueType::Array(_)) => match Input::from_json(text)? {
            Input::List(given) => convert_each(&given, wanted, convert_somehow),
            _ => None,
        },
        (Value::Text(text), _) => match parse_number(text)? {
            Value::Number(number) if wanted != ValueType::Number && only_seems_whole(number, text) => None,
            number => convert_exactly(&number, wanted),
        },
        (_, ValueType::Boolean) => match convert_exactly(given, ValueType::Integer)? {
            Value::Integer(bit @ (0 | 1)) => Some((bit == 1).into()),
            _ => None,
        },
        (Value::Integer(_), ValueType::Text) => Some(given.to_string().into()),
        _ => None,
    }
}

/// A comma is a decimal comma, never a separator of thousands.
fn parse_number(text: &str) -> Option<Value> {
    let text = text.trim().replace(',', ".").replace('\u{2212}', "-");
    text.parse().ok().and_then(Value::whole).or_else(|| text.parse().map(Value::Number).ok())
}

/// Whether `number` is whole only because a double could not hold all the digits that were `written`.
fn only_seems_whole(number: f64, written: &str) -> bool {
    let significant = |text: &str| {
        let mantissa = text.chars().take_while(|c| !matches!(c, 'e' | 'E'));
        mantissa.filter(char::is_ascii_digit).collect::<String>().trim_matches('0').to_owned()
    };
    number.fract() == 0.0 && significant(written) != significant(&number.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn typed_in(text: &str, wanted: ValueType) -> Option<Value> {
        Input::Loose(text.into()).into_type(wanted).ok()
    }

    #[test]
    fn values_are_read_as_people_type_them() {
        for text in ["true", " ON\r\n", "On", "1", "1.0", "Да"] {
            assert_eq!(typed_in(text, ValueType::Boolean), Some(true.into()), "{text}");
        }
        for text in ["FALSE", "off", "0"] {
            assert_eq!(typed_in(text, ValueType::Boolean), Some(false.into()), "{text}");
        }
        for text in ["-13.7", " -13,7 ", "−13.7", "-1.37e1"] {
            assert_eq!(typed_in(text, ValueType::Number), Some((-13.7).into()), "{text}");
        }
        assert_eq!(typed_in("+12,0", ValueType::Integer), Some(12.into()));
        assert_eq!(typed_in("007", ValueType::Text), Some("007".into()));
    }

    #[test]
    fn times_arrays_and_the_largest_integers_lose_nothing() {
        let shown = |text, wanted| typed_in(text, wanted).map(|value| value.to_string());
        assert_eq!(typed_in("18446744073709551615", ValueType::Unsigned), Some(Value::Unsigned(u64::MAX)));
        assert_eq!(shown("2026-03-01T08:00+05:00", ValueType::Time).unwrap(), "2026-03-01T03:00:00.000Z");
        assert_eq!(shown(r#" [1, "2,5"] "#, ValueType::Number.array()).unwrap(), "[1, 2.5]");
        assert_eq!(typed_in("[]", ValueType::Time.array()).unwrap().value_type(), ValueType::Time.array());
        let doubtful = [
            ("-1", ValueType::Unsigned),
            ("18446744073709551616", ValueType::Unsigned),
            ("9223372036854775808", ValueType::Integer),
            ("2026-03-01T08:00", ValueType::Time),
            ("[1.5]", ValueType::Integer.array()),
            ("[[1]]", ValueType::Integer.array()),
            ("1", ValueType::Integer.array()),
        ];
        for (text, wanted) in doubtful {
            assert_eq!(typed_in(text, wanted), None, "{text}");
        }
        assert!(Input::List(vec![1.into()]).into_type(ValueType::Text).is_err());
    }

    #[test]
    fn nothing_doubtful_becomes_a_value() {
        for text in ["", "NaN", "inf", "1e999", "1,234.5", "1 234", "0x10", "on", "5 kPa", "9007199254740993"] {
            assert_eq!(typed_in(text, ValueType::Number), None, "{text}");
        }
        for text in ["", "2", "-1", "0.5", "toggle", "null"] {
            assert_eq!(typed_in(text, ValueType::Boolean), None, "{text}");
        }
        assert_eq!(typed_in("1.5", ValueType::Integer), None);
        assert!(Input::Loose(true.into()).into_type(ValueType::Number).is_err());
    }

    #[test]
    fn a_typed_client_must_send_the_right_kind_of_value() {
        assert_eq!(Input::Typed(5.into()).into_type(ValueType::Number), Ok(5.0.into()));
        assert!(Input::Typed("5".into()).into_type(ValueType::Number).is_err());
        assert!(Input::Typed(1.into()).into_type(ValueType::Boolean).is_err());
        assert!(Input::Typed(f64::NAN.into()).into_type(ValueType::Number).is_err());
    }
}
