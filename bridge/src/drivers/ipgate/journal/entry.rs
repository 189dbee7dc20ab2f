//! The journal's entries, which have neither an id nor a time zone, and how they get both.

use std::collections::HashMap;

use fieldbridge_codec::ipgate as wire;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use sha2::{Digest, Sha256};

use crate::drivers::clock;
use crate::model::{Event, EventType, ValueType};

pub const JOURNAL: EventType = EventType {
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

/// By importance.
const SEVERITIES: [u16; 4] = [100, 400, 600, 900];
/// In the repeated hour, a stamp so much older than the one before it shows where the clock was put back.
const STEP_BACK: SignedDuration = SignedDuration::from_mins(5);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Entry {
    pub local: DateTime,
    pub importance: Option<u8>,
    pub point: Option<wire::Point>,
    /// The address, the name, the kind and the state.
    pub texts: [String; 4],
}

/// Tells an entry from all others: its time, and a digest of its words and of its place among its twins.
pub type Key = (Timestamp, u64);

impl Entry {
    pub fn new(event: &wire::Event<'_>) -> Option<Self> {
        let texts = [event.address, event.name, event.kind, event.state].map(String::from);
        Some(Self { local: event.time?, importance: event.importance, point: event.point, texts })
    }

    /// Ids and stored cursors are made of this, so it must never change.
    pub fn digest(&self, twins_before: u32) -> u64 {
        let [address, name, kind, state] = &self.texts;
        let importance = self.importance.unwrap_or(u8::MAX);
        let digest = Sha256::digest(format!("{importance}\0{address}\0{name}\0{kind}\0{state}\0{twins_before}"));
        digest.iter().take(6).fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    pub fn into_event(self, device: &str, (time, digest): Key) -> Event {
        let [_, name, kind, state] = self.texts;
        let severity = SEVERITIES.get(usize::from(self.importance.unwrap_or(1))).map_or(1000, |&severity| severity);
        let words: Vec<&str> = [&*name, &*state].into_iter().filter(|text| !text.is_empty()).collect();
        Event::new(device, &JOURNAL, time, digest)
            .saying(severity, if words.is_empty() { JOURNAL.label.into() } else { words.join(": ") })
            .with_optional("importance", self.importance.map(i64::from))
            .with_optional("point", self.point.map(|point| point.to_string()))
            .with("name", name)
            .with("kind", kind)
            .with("state", state)
    }
}

/// Gives each of `entries`, which are in the journal's order, its key, and sorts them by time.
///
/// Where their order does not tell the two passes of the repeated hour apart, `is_second_pass` is asked, with an
/// entry's key in the first pass and its time in the second.
pub fn identify(
    zone: &TimeZone,
    entries: Vec<Entry>,
    is_second_pass: impl Fn(Key, Timestamp) -> bool,
) -> Vec<(Key, Entry)> {
    let meanings = |entry: Entry| Some((clock::meanings(zone, entry.local)?, entry));
    let entries: Vec<_> = entries.into_iter().filter_map(meanings).collect();
    let steps_back = |pair: &[([Timestamp; 2], Entry)]| matches!(pair, [([a, a2], _), ([b, b2], _)] if a != a2 && b != b2 && a.duration_since(*b) > STEP_BACK);
    let last_of_first_pass = entries.windows(2).position(steps_back);

    let (mut twins, mut identified) = (HashMap::<Key, u32>::new(), Vec::new());
    for (place, ([earlier, later], entry)) in entries.into_iter().enumerate() {
        let digest = entry.digest(0);
        // A clock that shows the skipped hour has not been put forward yet.
        let is_later = earlier == later
            || zone.to_datetime(earlier) != entry.local
            || last_of_first_pass.map_or_else(|| is_second_pass((earlier, digest), later), |last| place > last);
        let time = if is_later { later } else { earlier };
        let before = twins.entry((time, digest)).or_default();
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
    fn the_order_of_the_journal_tells_the_passes_of_the_repeated_hour_apart() {
        let entries = ["01:50", "02:10", "02:40", "02:10", "03:05"].map(|at| entry(&format!("2025-10-26T{at}"), "on"));
        let identified = identify(&TimeZone::get("Europe/Berlin").unwrap(), entries.into(), |_, _| false);
        let times: Vec<_> = identified.iter().map(|((time, _), _)| time.strftime("%H:%M").to_string()).collect();
        assert_eq!(times, ["23:50", "00:10", "00:40", "01:10", "02:05"]);
    }
}
