//! Parses and validates one object's rows in an upload, before anything is stored.

use std::collections::BTreeMap;

use fieldbridge_codec::Decode;
use fieldbridge_codec::flowtec::{Decoder, Item, Row};
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::hub::UploadError;
use crate::model::Moment;

/// The values of this many rows fit in the journal's queue.
const MAX_ROWS: usize = 100_000;
/// The bridge's own clock may be behind by the length of a power cut, so only a wrong year makes a row faulty.
const MAX_LEAD: SignedDuration = SignedDuration::from_hours(330 * 24);

/// A row's values. Stored in a cursor, so the field names must not change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RowValues {
    pub status: String,
    /// Fields 4 to 7.
    pub numbers: [f64; 4],
}

impl RowValues {
    pub fn checksum(&self) -> u32 {
        let numbers = self.numbers.iter().flat_map(|number| number.to_le_bytes());
        crc32fast::hash(&numbers.chain(self.status.bytes()).collect::<Vec<_>>())
    }
}

pub struct Hour {
    pub time: Timestamp,
    /// The second occurrence, if daylight saving repeats this hour.
    pub repeated: Option<Timestamp>,
    pub values: RowValues,
}

/// By node, each in the order of the upload.
pub type Hours = BTreeMap<String, Vec<Hour>>;

/// An upload goes to one device, so an upload with several objects is rejected: some rows would be lost.
pub fn read(body: &[u8], object: &str, zone: &TimeZone, now: Moment) -> Result<Hours, UploadError> {
    let (object, mut is_ours, mut has_ours, mut other) = (object.to_lowercase(), false, false, None::<String>);
    let (mut hours, mut count, mut failure) = (Hours::new(), 0, None);
    let decoded = Decoder::new().decode_all(body, |item| match item {
        Item::Report { object: named, .. } => {
            is_ours = named.to_lowercase() == object;
            has_ours |= is_ours;
            other = if is_ours { other.take() } else { Some(named.chars().take(100).collect()) };
        }
        Item::Row(row) if is_ours && failure.is_none() => {
            count += 1;
            match hour(&row, zone, now) {
                _ if count > MAX_ROWS => failure = Some((row.line, format!("upload at most {MAX_ROWS} rows at once"))),
                Ok(hour) => hours.entry(row.node.into()).or_default().push(hour),
                Err(cause) => failure = Some((row.line, cause)),
            }
        }
        _ => {}
    });
    let failure = failure.or(decoded.err().map(|error| (error.line().unwrap_or(1), error.kind().to_string())));
    match (failure, other) {
        (Some((line, cause)), _) => Err(UploadError::Malformed(format!("line {line}: {cause}"))),
        (None, None) => Ok(hours),
        (None, Some(other)) if has_ours => Err(UploadError::Malformed(format!("line 1: upload {other:?} by itself"))),
        (None, Some(other)) => Err(UploadError::NotMine(other)),
    }
}

fn hour(row: &Row, zone: &TimeZone, now: Moment) -> Result<Hour, String> {
    let future = || {
        format!(
            "{} lies in the future: check the clocks of the station and of this machine",
            row.hour.strftime("%d.%m.%Y %H:00")
        )
    };
    let (time, repeated) = instants(row.hour, zone).ok_or_else(future)?;
    if now.is_set() && time.duration_since(now.wall) > MAX_LEAD {
        return Err(future());
    }
    let [fifth, sixth, seventh] = row.further;
    let values = RowValues { status: row.status.into(), numbers: [row.value, fifth, sixth, seventh] };
    Ok(Hour { time, repeated, values })
}

fn instants(local: DateTime, zone: &TimeZone) -> Option<(Timestamp, Option<Timestamp>)> {
    let time = zone.to_ambiguous_timestamp(local);
    let is_repeated = matches!(time.offset(), AmbiguousOffset::Fold { .. });
    Some((time.compatible().ok()?, time.later().ok().filter(|_| is_repeated)))
}
