//! All that an output must know of a point, so that none has to know the kind of its device.

use std::sync::Arc;

use super::{Value, ValueType};

/// A point's position in its device's table. Dense, and never reused while the bridge runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PointId(pub u32);

impl PointId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    /// Safe as part of an MQTT topic: see [`Point::escape`].
    pub name: Arc<str>,
    /// The device's own description.
    pub label: Box<str>,
    pub value_type: ValueType,
    pub unit: Option<Unit>,
    pub place: FolderPath,
    pub cadence: Cadence,
    pub role: Role,
    /// Its readings may have [`super::Flags`].
    pub has_flags: bool,
    /// Present if the point can be written. The hub clears it unless the user's `writable` allows it.
    pub write: Option<&'static WriteRule>,
}

impl Point {
    pub fn new(name: &str, label: &str, value_type: ValueType) -> Self {
        Self {
            name: Self::escape(name).into(),
            label: label.trim().into(),
            value_type,
            unit: None,
            place: FolderPath::default(),
            cadence: Cadence::Continuous,
            role: Role::Measurement,
            has_flags: false,
            write: None,
        }
    }

    pub fn with_unit(self, unit: Option<Unit>) -> Self {
        Self { unit, ..self }
    }

    pub fn with_cadence(self, cadence: Cadence) -> Self {
        Self { cadence, ..self }
    }

    pub fn with_role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    pub fn with_flags(self) -> Self {
        Self { has_flags: true, ..self }
    }

    pub fn placed(self, place: &FolderPath) -> Self {
        Self { place: place.clone(), ..self }
    }

    pub fn writable(self, rule: &'static WriteRule) -> Self {
        Self { write: Some(rule), ..self }
    }

    /// False for MQTT wildcards, and for characters that brokers refuse.
    pub fn is_fit_for_topics(c: char) -> bool {
        let is_noncharacter = matches!(c, '\u{fdd0}'..='\u{fdef}') || u32::from(c) & 0xfffe == 0xfffe;
        !(matches!(c, '+' | '#') || c.is_control() || is_noncharacter)
    }

    /// Percent-encodes what is not fit for topics.
    pub fn escape(name: &str) -> String {
        let mut escaped = String::with_capacity(name.len());
        for c in name.chars() {
            if c == '%' || !Self::is_fit_for_topics(c) {
                escaped.extend(c.encode_utf8(&mut [0; 4]).bytes().map(percent_encoding::percent_encode_byte));
            } else {
                escaped.push(c);
            }
        }
        escaped
    }
}

/// A unit of measure. In international symbols, where the device's own spelling has one.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Unit(Arc<str>);

impl Unit {
    /// `None` if `symbol` is blank.
    pub fn new(symbol: &str) -> Option<Self> {
        Some(symbol.trim()).filter(|symbol| !symbol.is_empty()).map(|symbol| Self(symbol.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// What a point is to its users.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The state of the plant.
    Measurement,
    /// A meter's running sum.
    Total(Medium),
    /// True while a case is open.
    Tamper,
    Setting,
    /// About the device itself.
    Diagnostic,
}

/// What a meter counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Gas,
    Water,
    Other,
}

/// When a point's reading counts as new.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cadence {
    /// It has a value at every moment, and only a different value is a change.
    Continuous,
    /// The result of something that happens now and then. A new stamp is a change, even with the same value.
    Occasional,
    /// The newest record of an archive. A new stamp is a change, and its history is the archive's records.
    Periodic,
}

/// One level of a device's browse tree.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Folder {
    /// Unique among its siblings, free of `/`, and unchanged when the folder is renamed.
    pub key: Box<str>,
    pub title: Box<str>,
}

/// The folders that lead to a point, outermost first. Shared by all the points of a folder.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct FolderPath(Arc<[Folder]>);

impl FolderPath {
    /// The path of a subfolder.
    pub fn join(&self, key: &str, title: &str) -> Self {
        let title = if title.trim().is_empty() { key } else { title.trim() };
        let folder = Folder { key: Point::escape(key).replace('/', "%2F").into(), title: title.into() };
        Self(self.0.iter().cloned().chain([folder]).collect())
    }

    pub fn folders(&self) -> &[Folder] {
        &self.0
    }
}

/// What a device accepts for a point.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct WriteRule {
    pub limits: Limits,
    /// A wrong value here can cut the device off, so no wildcard in `writable` reaches it.
    pub only_if_named: bool,
}

impl WriteRule {
    pub const ANY: Self = Self::within(Limits::None);

    pub const fn within(limits: Limits) -> Self {
        Self { limits, only_if_named: false }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limits {
    /// Any value of the type is allowed.
    None,
    /// Both ends are allowed.
    Range { min: f64, max: f64 },
    /// In characters.
    Length { max: usize },
}

impl Limits {
    /// Says what is allowed, if `value` is not.
    pub fn check(self, value: &Value) -> Result<(), String> {
        let number = value.as_number().or(value.as_integer().map(|integer| integer as f64));
        let length = value.as_text().map(|text| text.chars().count());
        match (self, number, length) {
            (Self::Range { min, max }, Some(number), _) if !(min..=max).contains(&number) => {
                Err(format!("{value} is out of range: give {min} to {max}"))
            }
            (Self::Length { max }, _, Some(length)) if length > max => {
                Err(format!("the text has {length} characters: give at most {max}"))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_safe_in_a_topic() {
        assert_eq!(Point::escape("Линия #1/A+ 5%\n\u{85}\u{ffff}"), "Линия %231/A%2B 5%25%0A%C2%85%EF%BF%BF");
    }

    #[test]
    fn lengths_count_characters_and_ranges_include_their_ends() {
        let short = Limits::Length { max: 2 };
        assert!(short.check(&"ЯЯ".into()).is_ok() && short.check(&"abc".into()).is_err());
        let byte = Limits::Range { min: 0.0, max: 255.0 };
        assert!(byte.check(&255.into()).is_ok() && byte.check(&256.into()).is_err());
        assert!(byte.check(&(-0.5).into()).is_err());
    }
}
