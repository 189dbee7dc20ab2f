//! Values, and how far they can be trusted.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;

/// The type of a point or of a method's argument.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ValueType {
    Number,
    Integer,
    Boolean,
    Text,
    /// An integer from 0 to 2⁶⁴ − 1.
    Unsigned,
    Time,
    /// Of one of the other types.
    Array(&'static ValueType),
}

impl ValueType {
    pub fn all() -> impl Iterator<Item = Self> {
        let scalars = [Self::Number, Self::Integer, Self::Boolean, Self::Text, Self::Unsigned, Self::Time];
        scalars.into_iter().chain(scalars.map(Self::array))
    }

    /// An array of this. Arrays do not nest.
    pub const fn array(self) -> Self {
        Self::Array(match self {
            Self::Number => &Self::Number,
            Self::Integer => &Self::Integer,
            Self::Boolean => &Self::Boolean,
            Self::Text => &Self::Text,
            Self::Unsigned => &Self::Unsigned,
            Self::Time => &Self::Time,
            Self::Array(element) => element,
        })
    }

    /// The journal stores it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Number => "number",
            Self::Integer => "integer",
            Self::Boolean => "boolean",
            Self::Text => "text",
            Self::Unsigned => "unsigned integer",
            Self::Time => "time",
            Self::Array(Self::Number) => "array of numbers",
            Self::Array(Self::Integer) => "array of integers",
            Self::Array(Self::Boolean) => "array of booleans",
            Self::Array(Self::Unsigned) => "array of unsigned integers",
            Self::Array(Self::Time) => "array of times",
            Self::Array(Self::Text | Self::Array(_)) => "array of texts",
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Number(f64),
    Integer(i64),
    Boolean(bool),
    Text(Arc<str>),
    Unsigned(u64),
    Time(Timestamp),
    Array(Arc<Array>),
}

/// Values of one type, which even an empty one knows. Its numbers are finite.
#[derive(Debug, PartialEq)]
pub struct Array {
    element: ValueType,
    values: Box<[Value]>,
}

impl Array {
    pub fn element(&self) -> ValueType {
        self.element
    }

    pub fn values(&self) -> &[Value] {
        &self.values
    }
}

impl Value {
    /// `None` unless each value is a usable one of type `element`.
    pub fn array(element: ValueType, values: Vec<Self>) -> Option<Self> {
        let fits = |value: &Self| value.value_type() == element && value.as_number().is_none_or(f64::is_finite);
        let is_sound = !matches!(element, ValueType::Array(_)) && values.iter().all(fits);
        is_sound.then(|| Self::Array(Arc::new(Array { element, values: values.into() })))
    }

    /// Signed if it fits, else unsigned.
    pub fn whole(integer: i128) -> Option<Self> {
        integer.try_into().map(Self::Integer).or_else(|_| integer.try_into().map(Self::Unsigned)).ok()
    }

    /// To the millisecond, as every time is published. `None` before the year 1.
    pub fn time(time: Timestamp) -> Option<Self> {
        const FIRST_MILLISECOND: i64 = -62_135_596_800_000;
        let millisecond = Some(time.as_millisecond()).filter(|&millisecond| millisecond >= FIRST_MILLISECOND)?;
        Timestamp::from_millisecond(millisecond).map(Self::Time).ok()
    }

    pub fn value_type(&self) -> ValueType {
        match self {
            Self::Number(_) => ValueType::Number,
            Self::Integer(_) => ValueType::Integer,
            Self::Boolean(_) => ValueType::Boolean,
            Self::Text(_) => ValueType::Text,
            Self::Unsigned(_) => ValueType::Unsigned,
            Self::Time(_) => ValueType::Time,
            Self::Array(array) => array.element.array(),
        }
    }

    pub fn as_number(&self) -> Option<f64> {
        if let Self::Number(number) = *self { Some(number) } else { None }
    }

    pub fn as_integer(&self) -> Option<i64> {
        if let Self::Integer(integer) = *self { Some(integer) } else { None }
    }

    pub fn as_boolean(&self) -> Option<bool> {
        if let Self::Boolean(boolean) = *self { Some(boolean) } else { None }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<i64> for Value {
    fn from(integer: i64) -> Self {
        Self::Integer(integer)
    }
}

impl From<bool> for Value {
    fn from(boolean: bool) -> Self {
        Self::Boolean(boolean)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

/// Text is quoted and escaped, so a value is safe in a log line or on a terminal.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Integer(integer) => integer.fmt(f),
            Self::Boolean(boolean) => boolean.fmt(f),
            Self::Text(text) => write!(f, "{text:?}"),
            Self::Unsigned(integer) => integer.fmt(f),
            Self::Time(time) => f.write_str(&super::message::time_text(*time)),
            Self::Array(array) => {
                write!(f, "[{}]", array.values.iter().map(Self::to_string).collect::<Vec<_>>().join(", "))
            }
        }
    }
}

/// Ordered from best to worst, so the worst of several is their `max`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quality {
    Good,
    Manual,
    Doubtful,
    Substituted,
    Blocked,
    NoValue,
    DeviceFailure,
    Undefined,
    Waiting,
    Offline,
}

/// A [`Quality`] without its reason.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grade {
    Good,
    Uncertain,
    Bad,
}

impl Grade {
    pub fn name(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Uncertain => "uncertain",
            Self::Bad => "bad",
        }
    }
}

impl Quality {
    pub fn grade(self) -> Grade {
        match self {
            Self::Good | Self::Manual => Grade::Good,
            Self::Doubtful | Self::Substituted | Self::Blocked => Grade::Uncertain,
            Self::NoValue | Self::DeviceFailure | Self::Undefined | Self::Waiting | Self::Offline => Grade::Bad,
        }
    }

    pub fn reason(self) -> Option<&'static str> {
        Some(match self {
            Self::Good => return None,
            Self::Manual => "manual",
            Self::Doubtful => "doubtful",
            Self::Substituted => "substituted",
            Self::Blocked => "blocked",
            Self::NoValue => "no_value",
            Self::DeviceFailure => "device_failure",
            Self::Undefined => "undefined",
            Self::Waiting => "waiting",
            Self::Offline => "offline",
        })
    }
}

/// The letters that a device puts beside a value, in its order. Held inline, since values change by the thousand.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags([u8; 14]);

impl Flags {
    /// Keeps each ASCII letter and digit once.
    pub fn new(letters: &str) -> Self {
        let mut flags = Self::default();
        for letter in letters.bytes().filter(u8::is_ascii_alphanumeric) {
            if let Some(place) = flags.0.iter_mut().find(|held| **held == letter || **held == 0) {
                *place = letter;
            }
        }
        flags
    }

    pub fn is_empty(&self) -> bool {
        self.0[0] == 0
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }
}

/// What a device says of a point. By construction a bad reading has no value, and a number is finite.
#[derive(Debug, Clone, PartialEq)]
pub struct Reading {
    value: Option<Value>,
    text: Option<Arc<str>>,
    flags: Flags,
    quality: Quality,
}

impl Reading {
    /// A value of the given quality. With no usable value the quality is at best [`Quality::NoValue`].
    pub fn new(value: Option<Value>, quality: Quality) -> Self {
        let usable = |value: &Value| quality.grade() != Grade::Bad && value.as_number().is_none_or(f64::is_finite);
        let value = value.filter(usable);
        let quality = if value.is_some() { quality } else { quality.max(Quality::NoValue) };
        Self { value, text: None, flags: Flags::default(), quality }
    }

    pub fn good(value: impl Into<Value>) -> Self {
        Self::new(Some(value.into()), Quality::Good)
    }

    pub fn bad(quality: Quality) -> Self {
        Self::new(None, quality)
    }

    /// Adds the wording of an enumeration's code.
    pub fn with_text(self, text: impl Into<Arc<str>>) -> Self {
        Self { text: self.value.is_some().then(|| text.into()), ..self }
    }

    pub fn with_flags(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    pub fn at(self, time: Timestamp) -> Sample {
        Sample { reading: self, time }
    }

    pub fn value(&self) -> Option<&Value> {
        self.value.as_ref()
    }

    pub fn text(&self) -> Option<&str> {
        self.text.as_deref()
    }

    pub fn flags(&self) -> &Flags {
        &self.flags
    }

    pub fn quality(&self) -> Quality {
        self.quality
    }
}

/// A reading and its moment.
#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    pub reading: Reading,
    pub time: Timestamp,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_reading_never_has_a_value() {
        let reading = Reading::new(Some(1.5.into()), Quality::DeviceFailure).with_text("stale");
        assert_eq!((reading.value(), reading.text(), reading.quality()), (None, None, Quality::DeviceFailure));
    }

    #[test]
    fn a_number_that_is_not_finite_is_no_value() {
        for number in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
            assert_eq!(Reading::new(Some(number.into()), Quality::Manual), Reading::bad(Quality::NoValue));
        }
    }

    #[test]
    fn flags_keep_their_order_and_drop_all_but_letters_and_digits() {
        assert_eq!(Flags::new(" M1\"M\n").as_str(), "M1");
        assert_eq!(Flags::new("ABCDEFGHIJKLMNOPQ").as_str(), "ABCDEFGHIJKLMN");
        assert!(Flags::new(" ").is_empty());
    }
}
