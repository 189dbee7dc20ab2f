//! Entries of the event log. The gate sends neither an id nor a time zone, so both are derived here.

use std::collections::HashMap;

use fieldbridge_codec::ipgate as wire;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use sha2::{Digest, Sha256};

use super::zones::FormerZones;
use crate::drivers::clock;
use crate::model::{Event, EventType, ValueType};

pub const EVENT_TYPE: EventType = EventType {
    name: "journal",
    label: "An entry of the server's journal",
    outcomes: &[],
    fields: &[
        ("importance", ValueType::Integer),
        ("point", ValueType::Text),
        ("name", ValueType::Text),
        ("kind", ValueType::Text),
        ("state", ValueType::Text),
    ],
};

/// Indexed by importance.
const SEVERITIES: [u16; 4] = [100, 400, 600, 900];
/// In the repeated hour, a step back of this size between two entries shows where the clock was put back.
const STEP_BACK: SignedDuration = SignedDuration::from_mins(5);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Entry {
    pub local: DateTime,
    pub importance: Option<u8>,
    pub point: Option<wire::Point>,
    /// The address, the name, the kind and the state.
    pub texts: [String; 4],
}

/// Identifies an entry: its time, and a digest of its texts and of its index among identical entries.
pub type EntryKey = (Timestamp, u64);
pub type Keyed<T> = Vec<(EntryKey, T)>;

impl Entry {
    pub fn new(event: &wire::Event<'_>) -> Option<Self> {
        let texts = [event.address, event.name, event.kind, event.state].map(String::from);
        Some(Self { local: event.time?, importance: event.importance, point: event.point, texts })
    }

    /// Ids and stored cursors contain this digest, so it must never change.
    pub fn digest(&self, duplicates_before: u32) -> u64 {
        let [address, name, kind, state] = &self.texts;
        let importance = self.importance.unwrap_or(u8::MAX);
        let digest = Sha256::digest(format!("{importance}\0{address}\0{name}\0{kind}\0{state}\0{duplicates_before}"));
        digest.iter().take(6).fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    pub fn into_event(self, device: &str, (time, digest): EntryKey, zones: &FormerZones) -> Event {
        let [_, name, kind, state] = self.texts;
        let severity = SEVERITIES.get(usize::from(self.importance.unwrap_or(1))).map_or(1000, |&severity| severity);
        let parts: Vec<&str> = [&*name, &*state].into_iter().filter(|text| !text.is_empty()).collect();
        let id = Event::new(device, &EVENT_TYPE, zones.id_time(time), digest).id;
        Event { id, ..Event::new(device, &EVENT_TYPE, time, digest) }
            .saying(severity, if parts.is_empty() { EVENT_TYPE.label.into() } else { parts.join(": ") })
            .with_optional("importance", self.importance.map(i64::from))
            .with_optional("point", self.point.map(|point| point.to_string()))
            .with("name", name)
            .with("kind", kind)
            .with("state", state)
    }
}

/// Gives each of `entries`, which are in the log's order, its key, and sorts them by time.
///
/// Daylight saving repeats one local hour. If the order does not show which occurrence an entry belongs to,
/// `is_second_occurrence` decides, from the entry's key in the first occurrence and its time in the second.
pub fn identify(
    zone: &TimeZone,
    entries: Vec<Entry>,
    is_second_occurrence: impl Fn(EntryKey, Timestamp) -> bool,
) -> Keyed<Entry> {
    let meanings = |entry: Entry| Some((clock::meanings(zone, entry.local)?, entry));
    let entries: Vec<_> = entries.into_iter().filter_map(meanings).collect();
    let steps_back =
        |[a, a2]: [Timestamp; 2], [b, b2]: [Timestamp; 2]| a != a2 && b != b2 && a.duration_since(b) > STEP_BACK;
    let last_of_first_hour = entries.windows(2).position(|pair| steps_back(pair[0].0, pair[1].0));

    let (mut duplicates, mut identified) = (HashMap::<EntryKey, u32>::new(), Vec::new());
    for (place, ([earlier, later], entry)) in entries.into_iter().enumerate() {
        let digest = entry.digest(0);
        // A clock that shows the skipped hour has not been put forward yet.
        let is_later = earlier == later
            || zone.to_datetime(earlier) != entry.local
            || last_of_first_hour.map_or_else(|| is_second_occurrence((earlier, digest), later), |last| place > last);
        let time = if is_later { later } else { earlier };
        let before = duplicates.entry((time, digest)).or_default();
        identified.push(((time, if *before == 0 { digest } else { entry.digest(*before) }), entry));
        *before += 1;
    }
    identified.sort_by_key(|&((time, _), _)| time);
    identified
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn entry(local: &str, state: &str) -> Entry {
        let texts = ["#TC1:2:3", "Ввод", "Выключатель", state].map(String::from);
        Entry { local: local.parse().unwrap(), importance: Some(3), point: None, texts }
    }

    #[test]
    fn the_order_of_the_log_tells_the_occurrences_of_the_repeated_hour_apart() {
        let entries = ["01:50", "02:10", "02:40", "02:10", "03:05"].map(|at| entry(&format!("2025-10-26T{at}"), "on"));
        let identified = identify(&TimeZone::get("Europe/Berlin").unwrap(), entries.into(), |_, _| false);
        let times: Vec<_> = identified.iter().map(|((time, _), _)| time.strftime("%H:%M").to_string()).collect();
        assert_eq!(times, ["23:50", "00:10", "00:40", "01:10", "02:05"]);
    }
}
