//! The Read service (Part 4, 5.11.2).

use opcua::types::{
    AttributeId, DataValue, NumericRange, QualifiedName, ReadRequest, ReadResponse, ReadValueId, ResponseHeader,
    StatusCode, TimestampsToReturn, Variant,
};

use super::AddressSpace;
use crate::model::{Moment, Permission};
use crate::outputs::opcua::convert;
use crate::outputs::opcua::limits::{self, operations};

impl AddressSpace {
    pub fn read(
        &self,
        request: ReadRequest,
        level: Permission,
        mut room: usize,
        now: Moment,
    ) -> Result<ReadResponse, StatusCode> {
        use TimestampsToReturn::{Both, Invalid, Server, Source};
        let timestamps = request.timestamps_to_return;
        if timestamps == Invalid {
            return Err(StatusCode::BadTimestampsToReturnInvalid);
        } else if request.max_age < 0.0 {
            return Err(StatusCode::BadMaxAgeInvalid);
        }
        let server_timestamp = matches!(timestamps, Server | Both).then(|| convert::date_time(now.wall));
        let mut results = Vec::new();
        for wanted in operations(request.nodes_to_read, limits::NODES_PER_READ)? {
            let whole = self.read_one(&wanted, level, now).unwrap_or_else(convert::status_only);
            let source_timestamp = whole.source_timestamp.filter(|_| matches!(timestamps, Source | Both));
            let result = DataValue { source_timestamp, server_timestamp, ..whole };
            // Counted on the way, since a short request can name a long value many times.
            room = room.checked_sub(convert::encoded_len(&result)).ok_or(StatusCode::BadResponseTooLarge)?;
            results.push(result);
        }
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(ReadResponse { response_header, results: Some(results), diagnostic_infos: None })
    }

    fn read_one(&self, wanted: &ReadValueId, level: Permission, now: Moment) -> Result<DataValue, StatusCode> {
        let attribute = AttributeId::from_u32(wanted.attribute_id).map_err(|_| StatusCode::BadAttributeIdInvalid)?;
        let mut result = self.attribute(&wanted.node_id, attribute, level, now.wall)?;
        check_encoding(&wanted.data_encoding)?;
        result.value = result.value.map(|value| slice(value, &wanted.index_range)).transpose()?;
        Ok(result)
    }
}

pub fn check_encoding(encoding: &QualifiedName) -> Result<(), StatusCode> {
    match encoding.name.as_ref() {
        "" | "Default Binary" => Ok(()),
        "Default XML" | "Default JSON" => Err(StatusCode::BadDataEncodingUnsupported),
        _ => Err(StatusCode::BadDataEncodingInvalid),
    }
}

pub fn slice(value: Variant, range: &NumericRange) -> Result<Variant, StatusCode> {
    let (first, last) = match *range {
        NumericRange::None => return Ok(value),
        NumericRange::Index(index) => (index as usize, index as usize),
        NumericRange::Range(first, last) if first <= last => (first as usize, last as usize),
        _ => return Err(StatusCode::BadIndexRangeNoData),
    };
    let part = match &value {
        // The library counts bytes, and panics inside a character.
        Variant::String(text) => {
            let part: String = text.as_ref().chars().take(last.saturating_add(1)).skip(first).collect();
            (!part.is_empty()).then(|| part.into())
        }
        Variant::Array(_) | Variant::ByteString(_) => value.range_of(range).ok(),
        _ => None,
    };
    part.ok_or(StatusCode::BadIndexRangeNoData)
}
