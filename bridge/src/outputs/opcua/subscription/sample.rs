//! A value as a monitored item holds it: small, cheap to copy, and quick to encode.

use std::borrow::Cow;
use std::sync::Arc;

use opcua::types::{DataValue, NumericRange, StatusCode, StatusCodeInfoType, TimestampsToReturn, Variant};

use crate::model::{self, Value};
use crate::outputs::opcua::address_space::slice;
use crate::outputs::opcua::convert;

/// The bits of a DataValue's encoding mask (Part 6, 5.2.2.17).
const HAS_VALUE: u8 = 1;
const HAS_STATUS: u8 = 2;
const HAS_SOURCE_TIME: u8 = 4;
const HAS_SERVER_TIME: u8 = 8;

/// The items of one point share its texts and arrays with the hub.
#[derive(Clone, PartialEq)]
pub enum Content {
    Null,
    Point(Value),
    Other(Arc<Variant>),
}

impl Content {
    pub fn variant(&self) -> Cow<'_, Variant> {
        match self {
            Self::Null => Cow::Owned(Variant::Empty),
            Self::Point(value) => Cow::Owned(convert::variant(value)),
            Self::Other(variant) => Cow::Borrowed(variant),
        }
    }
}

#[derive(Clone)]
pub struct Sample {
    pub content: Content,
    pub status: StatusCode,
    /// In ticks, and 0 if there is none.
    pub source_time: i64,
    pub server_time: i64,
}

impl Sample {
    pub fn of_point(sample: &model::Sample, server_time: i64) -> Self {
        Self {
            content: sample.reading.value().cloned().map_or(Content::Null, Content::Point),
            status: convert::status(sample.reading.quality()),
            source_time: convert::ticks(sample.time),
            server_time,
        }
    }

    pub fn of(value: DataValue, server_time: i64) -> Self {
        Self {
            status: value.status(),
            content: value.value.map_or(Content::Null, |variant| Content::Other(Arc::new(variant))),
            source_time: value.source_timestamp.map_or(0, |time| time.ticks()),
            server_time,
        }
    }

    pub fn sliced(self, range: &NumericRange) -> Self {
        if range.is_none() || self.content == Content::Null {
            return self;
        }
        match slice(self.content.variant().into_owned(), range) {
            Ok(part) => Self { content: Content::Other(Arc::new(part)), ..self },
            Err(status) => Self { content: Content::Null, status, ..self },
        }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match &self.content {
                Content::Point(Value::Text(_) | Value::Array(_)) | Content::Other(_) => {
                    convert::encoded_len(&*self.content.variant())
                }
                _ => 0,
            }
    }

    /// Takes over what the client must still learn of the sample that was discarded just before it (Part 4, 7.38.1).
    pub fn follow_gap(&mut self, discarded: &Self, is_overflow: bool) {
        self.status =
            self.status.set_semantics_changed(self.status.semantics_changed() || discarded.status.semantics_changed());
        if is_overflow {
            self.status = self.status.set_info_type(StatusCodeInfoType::DataValue).set_overflow(true);
        }
    }

    /// The status without the bits that tell of the queue and of semantics.
    pub fn code(&self) -> StatusCode {
        StatusCode::from(self.status.bits() & 0xffff_0000)
    }

    /// Appends it as a DataValue. The library's would turn both times into dates and back, for every value.
    pub fn encode(&self, timestamps: TimestampsToReturn, output: &mut Vec<u8>) {
        use TimestampsToReturn::{Both, Server, Source};
        let start = output.len();
        let mut mask = 0;
        output.push(mask);
        if self.content != Content::Null {
            mask |= HAS_VALUE;
            convert::encode(&*self.content.variant(), output);
        }
        if self.status != StatusCode::Good {
            mask |= HAS_STATUS;
            output.extend_from_slice(&self.status.bits().to_le_bytes());
        }
        if self.source_time != 0 && matches!(timestamps, Source | Both) {
            mask |= HAS_SOURCE_TIME;
            output.extend_from_slice(&self.source_time.to_le_bytes());
        }
        if matches!(timestamps, Server | Both) {
            mask |= HAS_SERVER_TIME;
            output.extend_from_slice(&self.server_time.to_le_bytes());
        }
        output[start] = mask;
    }
}
