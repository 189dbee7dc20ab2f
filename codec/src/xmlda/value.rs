//! Values and their XML types.

use std::ops::RangeInclusive;

use jiff::{Timestamp, civil::DateTime};
use serde::Serialize;

use super::element::{Element, boolean, local};
use crate::{number, scan::lookup, time};

/// A type of XML Schema, or that of an array's elements.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names are those of XML Schema")]
pub enum Scalar {
    Boolean,
    Byte,
    Short,
    Int,
    Long,
    UnsignedByte,
    UnsignedShort,
    UnsignedInt,
    UnsignedLong,
    Float,
    Double,
    Decimal,
    DateTime,
    String,
    Date,
    Time,
    Duration,
    QName,
    Base64Binary,
    AnyType,
}

/// A type's first name here is the one that is written.
const NAMES: &[(&str, Scalar)] = &[
    ("double", Scalar::Double),
    ("float", Scalar::Float),
    ("boolean", Scalar::Boolean),
    ("string", Scalar::String),
    ("byte", Scalar::Byte),
    ("short", Scalar::Short),
    ("int", Scalar::Int),
    ("long", Scalar::Long),
    ("integer", Scalar::Long),
    ("unsignedByte", Scalar::UnsignedByte),
    ("unsignedShort", Scalar::UnsignedShort),
    ("unsignedInt", Scalar::UnsignedInt),
    ("unsignedLong", Scalar::UnsignedLong),
    ("decimal", Scalar::Decimal),
    ("dateTime", Scalar::DateTime),
    ("date", Scalar::Date),
    ("time", Scalar::Time),
    ("duration", Scalar::Duration),
    ("QName", Scalar::QName),
    ("base64Binary", Scalar::Base64Binary),
    ("anyType", Scalar::AnyType),
];

impl Scalar {
    pub(super) fn name(self) -> &'static str {
        NAMES.iter().find(|(_, scalar)| *scalar == self).map_or("anyType", |(name, _)| name)
    }

    /// What it holds, if it is a type of integer.
    pub fn range(self) -> Option<RangeInclusive<i128>> {
        let signed = |bits: u32| -(1 << (bits - 1))..=(1 << (bits - 1)) - 1;
        let unsigned = |bits: u32| 0..=(1 << bits) - 1;
        Some(match self {
            Self::Byte => signed(8),
            Self::Short => signed(16),
            Self::Int => signed(32),
            Self::Long => signed(64),
            Self::UnsignedByte => unsigned(8),
            Self::UnsignedShort => unsigned(16),
            Self::UnsignedInt => unsigned(32),
            Self::UnsignedLong => unsigned(64),
            _ => return None,
        })
    }

    /// `None` if the text is not of this type, or is not a finite number.
    pub fn read(self, text: &str) -> Option<Value> {
        if let Some(range) = self.range() {
            let integer = text.trim().parse().ok().or_else(|| number::integer(text));
            return integer.filter(|integer| range.contains(integer)).map(Value::Integer);
        }
        match self {
            Self::Boolean => boolean(text).map(Value::Boolean),
            Self::Float | Self::Double | Self::Decimal => number::decimal(text).map(Value::Number),
            Self::DateTime => moment(text),
            Self::String | Self::AnyType => Some(Value::Text(text.to_owned())),
            Self::Base64Binary => Some(Value::Text(text.split_whitespace().collect())),
            _ => Some(Value::Text(text.trim().to_owned())),
        }
    }
}

pub(super) fn moment(text: &str) -> Option<Value> {
    text.trim().parse().map(Value::Time).ok().or_else(|| time::date_time(text).map(Value::LocalTime))
}

/// The type of a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Type {
    /// Of the value, or of each element.
    pub scalar: Scalar,
    /// It is one of the protocol's `ArrayOf…` types.
    pub is_array: bool,
}

impl Type {
    /// By a name such as `xsd:int` or `ArrayOfDouble`.
    pub(super) fn named(name: &str) -> Option<Self> {
        let name = local(name);
        let element = name.split_at_checked(7).filter(|(start, _)| start.eq_ignore_ascii_case("ArrayOf"));
        let scalar = lookup(NAMES, element.map_or(name, |(_, element)| element))?;
        Some(Self { scalar, is_array: element.is_some() })
    }
}

/// `int`, `ArrayOfDouble`.
impl std::fmt::Display for Type {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.scalar.name().split_at_checked(1).filter(|_| self.is_array) {
            Some((initial, rest)) => write!(f, "ArrayOf{}{rest}", initial.to_ascii_uppercase()),
            None => f.write_str(self.scalar.name()),
        }
    }
}

impl Serialize for Type {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A value, exactly as it was sent.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// Always finite.
    Number(f64),
    /// Wide enough for both `long` and `unsignedLong`.
    Integer(i128),
    /// A `boolean`.
    Boolean(bool),
    /// A `string`, or any type that has no variant of its own.
    Text(String),
    /// A `dateTime` with a zone.
    Time(Timestamp),
    /// A `dateTime` with no zone.
    LocalTime(DateTime),
    /// Only an `ArrayOfAnyType` mixes types.
    Array(Vec<Value>),
}

/// The type and the value of a `Value` element. With no type that is known, a scalar is text.
pub(super) fn read(element: &Element, implied: Option<Type>) -> (Option<Type>, Option<Value>) {
    let by_elements = || Some(Type { is_array: true, ..Type::named(&element.children.first()?.name)? });
    let value_type = element.get(":type").and_then(Type::named).or(implied).or_else(by_elements);
    let value = match value_type {
        _ if element.flag(":nil") || element.is_cut => None,
        Some(Type { scalar, is_array: true }) if element.text.trim().is_empty() => {
            let implied = Some(Type { scalar, is_array: false });
            let values = element.children.iter().map(|child| read(child, implied).1);
            values.collect::<Option<_>>().map(Value::Array)
        }
        Some(Type { is_array: true, .. }) => None,
        _ if !element.children.is_empty() => None,
        scalar => scalar.map_or(Scalar::String, |known| known.scalar).read(&element.text),
    };
    (value_type, value)
}
