//! Identifies a device that dials in, among the others on its port.

use std::fmt;

use fieldbridge_codec::xmlio::Item;

pub const SERIAL_TAG: &str = "D_serial";
const OBJECT_TAG: &str = "D_objID";

/// Normalized, so that two spellings of one name are equal.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Identity {
    Serial(String),
    Object(String),
}

impl Identity {
    pub fn serial(text: &str) -> Self {
        Self::Serial(normalize(text).trim_start_matches('0').into())
    }

    pub fn object(text: &str) -> Self {
        Self::Object(normalize(text))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(serial) => write!(f, "serial {serial:?}"),
            Self::Object(id) => write!(f, "object_id {id:?}"),
        }
    }
}

fn normalize(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

/// The identity that a peer reports. The rest of an unidentified peer's reply is discarded.
#[derive(Debug, Default)]
pub struct ReportedIdentity {
    pub serial: String,
    pub object_id: String,
}

impl ReportedIdentity {
    pub fn update(&mut self, item: Item<'_>) {
        match item {
            Item::Tag(tag) if tag.name.eq_ignore_ascii_case(SERIAL_TAG) => self.serial = tag.text.into(),
            Item::Tag(tag) if tag.name.eq_ignore_ascii_case(OBJECT_TAG) => self.object_id = tag.text.into(),
            _ => {}
        }
    }

    /// The serial number comes first, because it is more reliable.
    pub fn identities(&self) -> impl Iterator<Item = Identity> {
        let serial = (!self.serial.is_empty()).then(|| Identity::serial(&self.serial));
        serial.into_iter().chain([Identity::object(&self.object_id)])
    }
}
