//! Events, and values from the past.

use std::borrow::Cow;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::{Moment, Point, Sample, Value, ValueType};

/// An event that is older is late: the person who blew may have left the door.
pub const LATE_AFTER: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct EventType {
    pub name: &'static str,
    pub label: &'static str,
    /// The further fields that its events may have.
    pub fields: &'static [(&'static str, ValueType)],
    /// If it has the field `outcome`: every value that this field can have.
    pub outcomes: &'static [&'static str],
}

#[derive(Debug, Clone, PartialEq)]
pub struct Event {
    /// 32 hexadecimal digits, the same whenever this event is delivered.
    pub id: String,
    pub time: Timestamp,
    /// The name of its [`EventType`].
    pub kind: Cow<'static, str>,
    /// 1 to 1000.
    pub severity: u16,
    pub message: String,
    pub fields: Vec<(Cow<'static, str>, Value)>,
    /// It is known to be old, and must not be acted on as if it had just happened. See [`Self::is_late`].
    pub late: bool,
    /// The earliest moment at which it may have happened, while it is on its way to the outputs. It is not stored.
    pub since: Option<Moment>,
}

impl Event {
    /// `identity` tells this event from all others of its type, device and time, and is the same when the event is read again.
    pub fn new(device: &str, kind: &'static EventType, time: Timestamp, identity: impl Display) -> Self {
        let digest = Sha256::digest(format!("{device}/{}/{}/{identity}", kind.name, time.as_millisecond()));
        let id = digest.iter().take(16).fold(0, |id, &byte| id << 8 | u128::from(byte));
        let message = kind.label.into();
        let kind = kind.name.into();
        Self {
            id: format!("{id:032x}"),
            time,
            kind,
            severity: 1,
            message,
            fields: Vec::new(),
            late: false,
            since: None,
        }
    }

    pub fn saying(self, severity: u16, message: impl Into<String>) -> Self {
        Self { severity: severity.clamp(1, 1000), message: message.into(), ..self }
    }

    pub fn with(self, name: &'static str, value: impl Into<Value>) -> Self {
        self.with_optional(name, Some(value))
    }

    pub fn with_optional(mut self, name: &'static str, value: Option<impl Into<Value>>) -> Self {
        self.fields.extend(value.map(|value| (name.into(), value.into())));
        self
    }

    pub fn late(self, late: bool) -> Self {
        Self { late, ..self }
    }

    pub fn since(self, moment: Moment) -> Self {
        Self { since: Some(moment), ..self }
    }

    /// Each output asks this at the moment when the event leaves it.
    pub fn is_late(&self, now: Moment) -> bool {
        self.late || self.since.is_some_and(|since| now.since(since) > LATE_AFTER)
    }

    pub fn field(&self, name: &str) -> Option<&Value> {
        self.fields.iter().find(|(known, _)| known == name).map(|(_, value)| value)
    }
}

/// A value from the past.
#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    pub point: Arc<Point>,
    pub sample: Sample,
    /// If it sums up a span that ends at the sample's time: that span's length in seconds.
    pub period: Option<u32>,
}
