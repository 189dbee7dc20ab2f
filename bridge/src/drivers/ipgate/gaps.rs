//! The spans for which values are missing, and their cursor.

use std::collections::VecDeque;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::archive::GateArchive;
use super::calendar::{ceil, shift};
use super::event_log;
use super::gate_clock::{CLOCK_TOLERANCE, GateMoment, zone_correction};
use crate::hub::{Records, StoreError};
use crate::model::Record;

const CURSOR: &str = "values";
const MAX_GAPS: usize = 32;

/// Stored as JSON, so the field names must not change. See `cursors-v1.json`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Cursor {
    /// The last good poll, by the bridge's clock.
    polled: Option<Timestamp>,
    /// The same by the gate's clock. Version 1 lacks it.
    #[serde(skip_serializing_if = "Option::is_none")]
    gate_polled: Option<Timestamp>,
    /// That of `timezone` at the last good poll, in seconds. Version 1 lacks it.
    #[serde(skip_serializing_if = "Option::is_none")]
    utc_offset: Option<i32>,
    /// Oldest first.
    pub gaps: VecDeque<Gap>,
    /// The end of the newest gap, kept after that gap is filled.
    reached: Option<Timestamp>,
}

/// A span with missing values, by the gate's clock.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Gap {
    pub from: Timestamp,
    pub to: Timestamp,
    pub page: Option<Page>,
    /// Some of its values have been recovered.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_values: bool,
}

/// The first part of a gap, already filled for some points.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Page {
    pub end: Timestamp,
    /// The address of the last filled point.
    pub after: [u32; 3],
}

impl Cursor {
    pub fn load(archive: &GateArchive) -> Self {
        archive.device.cursor::<Self>(CURSOR).unwrap_or_default().in_zone(&archive.zone)
    }

    pub fn store(
        &self,
        archive: &GateArchive,
        values: Vec<Record>,
    ) -> impl Future<Output = Result<(), StoreError>> + use<> {
        archive.device.record(Records::of_values(values).with_cursor(CURSOR, self))
    }

    /// Returns whether the poll is new to the cursor.
    pub fn set_last_poll(&mut self, poll: GateMoment, zone: &TimeZone) -> bool {
        self.polled = Some(poll.wall);
        self.utc_offset = Some(zone.to_offset(poll.gate).seconds());
        self.gate_polled.replace(poll.gate) != Some(poll.gate)
    }

    /// `stored_offset` gives gate clock minus bridge clock in the run that has stored the cursor.
    fn last_poll(&self, now: GateMoment, stored_offset: impl FnOnce() -> Option<SignedDuration>) -> Option<GateMoment> {
        let wall = self.polled?;
        let gate = self.gate_polled.unwrap_or_else(|| {
            // If the two clocks disagree now, the bridge's may be the wrong one.
            let is_in_doubt = now.offset().abs() > CLOCK_TOLERANCE;
            shift(wall, stored_offset().filter(|_| is_in_doubt).unwrap_or(now.offset()))
        });
        Some(GateMoment { gate, wall, instant: None })
    }

    /// Keeps the local times that the cursor stands for, if `timezone` has been changed.
    fn in_zone(mut self, zone: &TimeZone) -> Self {
        let Some(polled) = self.gate_polled else { return self };
        let correction = zone_correction(zone, polled, self.utc_offset);
        let of_gaps = self.gaps.iter_mut().flat_map(|Gap { from, to, page, .. }| {
            [from, to].into_iter().chain(page.as_mut().map(|page| &mut page.end))
        });
        of_gaps.chain(&mut self.gate_polled).chain(&mut self.reached).for_each(|time| *time = shift(*time, correction));
        self.utc_offset = Some(zone.to_offset(shift(polled, correction)).seconds());
        self
    }

    fn open(&mut self, from: Timestamp, to: Timestamp, step: u32) {
        let overlap = self.reached.filter(|&reached| (from..shift(from, CLOCK_TOLERANCE)).contains(&reached));
        let from = ceil(overlap.unwrap_or(from), step);
        if from >= to {
            return;
        }
        self.reached = Some(to);
        let is_full = self.gaps.len() >= MAX_GAPS;
        match self.gaps.back_mut() {
            // Extend the newest gap: reading extra values is better than losing a gap.
            Some(newest) if is_full => newest.to = newest.to.max(to),
            _ => self.gaps.push_back(Gap { from, to, ..Gap::default() }),
        }
    }
}

/// Stores the gap that ends `now`. `polled` is this driver's last good poll, if it has made one.
pub fn note_outage(archive: &GateArchive, polled: Option<GateMoment>, now: GateMoment) {
    let mut cursor = Cursor::load(archive);
    if let Some(polled) = polled.or_else(|| cursor.last_poll(now, || event_log::stored_offset(&archive.device))) {
        cursor.open(shift(now.gate, -now.since(polled)), now.gate, archive.step);
    }
    cursor.set_last_poll(now, &archive.zone);
    drop(cursor.store(archive, Vec::new()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_of_version_1_loads_and_is_stored_the_same() {
        let stored: serde_json::Value = serde_json::from_str(include_str!("cursors-v1.json")).unwrap();
        let cursor = Cursor::deserialize(&stored[CURSOR]).unwrap();
        let at = |second: &str| format!("2026-12-24T19:08:{second}Z").parse::<Timestamp>().unwrap();
        assert_eq!((cursor.polled, cursor.reached), (Some(at("21.668")), Some(at("19.034"))));
        let fields = |gap: &Gap| (gap.from, gap.to, gap.page.map(|page| (page.end, page.after)));
        assert_eq!(
            cursor.gaps.iter().map(fields).collect::<Vec<_>>(),
            [(at("06"), at("10.03"), Some((at("10.03"), [1, 1, 205]))), (at("11"), at("19.034"), None)]
        );
        assert_eq!(serde_json::to_value(&cursor).unwrap(), stored[CURSOR]);
    }

    fn moment(gate: &str, wall: &str) -> GateMoment {
        GateMoment { gate: gate.parse().unwrap(), wall: wall.parse().unwrap(), instant: None }
    }

    #[test]
    fn the_last_poll_of_version_1_is_found_whatever_the_bridges_clock_shows() {
        let cursor: Cursor = serde_json::from_str(r#"{"polled":"2027-01-01T10:00:00Z"}"#).unwrap();
        let outage = |now: GateMoment, offset| now.since(cursor.last_poll(now, || offset).unwrap()).as_mins();
        let ahead = Some(SignedDuration::from_mins(7));
        for wall in ["2027-01-01T10:20Z", "2027-01-01T10:00Z", "1970-01-01T00:00Z", "2028-01-01T10:20Z"] {
            assert_eq!(outage(moment("2027-01-01T10:27Z", wall), ahead), 20, "{wall}");
        }
        assert_eq!(outage(moment("2027-01-01T10:27Z", "2027-01-01T10:20Z"), None), 20);
        assert_eq!(outage(moment("2027-01-01T10:20Z", "2027-01-01T10:20Z"), ahead), 20);
    }

    #[test]
    fn the_years_that_a_reset_clock_skips_when_it_is_corrected_are_no_gap() {
        let now = moment("2027-01-01T10:20Z", "2027-01-01T10:20Z");
        assert_eq!(now.since(moment("2000-01-01T00:00Z", "2027-01-01T10:00Z")).as_mins(), 20);
        assert_eq!(now.since(moment("2027-01-01T10:00Z", "2028-01-01T10:00Z")).as_mins(), 20, "our clock was ahead");
    }

    #[test]
    fn a_corrected_zone_moves_every_time_once() {
        let poll = moment("2027-01-01T16:00Z", "2027-01-01T10:00Z");
        let mut cursor = Cursor::default();
        cursor.open("2027-01-01T15:00Z".parse().unwrap(), poll.gate, 60);
        cursor.set_last_poll(poll, &TimeZone::UTC);
        let omsk = TimeZone::get("Asia/Omsk").unwrap();
        let cursor = cursor.in_zone(&omsk).in_zone(&omsk);
        assert_eq!([cursor.gate_polled, cursor.reached, Some(cursor.gaps[0].to)], [Some(poll.wall); 3]);
        assert_eq!(cursor.gaps[0].from.to_string(), "2027-01-01T09:00:00Z");
    }

    #[test]
    fn a_gap_repeats_no_sample_of_the_one_before_unless_the_clock_was_set_back() {
        let (mut cursor, at) = (Cursor::default(), |millisecond| Timestamp::from_millisecond(millisecond).unwrap());
        for (from, to) in [(10_000, 20_010), (19_300, 30_000), (5_000, 8_000)] {
            cursor.open(at(from), at(to), 1);
        }
        assert_eq!(cursor.gaps.iter().map(|gap| gap.from.as_second()).collect::<Vec<_>>(), [10, 21, 5]);
    }

    #[test]
    fn a_flapping_link_neither_grows_the_cursor_nor_loses_a_gap() {
        let (mut cursor, at) = (Cursor::default(), |second| Timestamp::from_second(second).unwrap());
        (0..1000).for_each(|n| cursor.open(at(n * 10), at(n * 10 + 5), 1));
        assert_eq!(cursor.gaps.len(), MAX_GAPS);
        assert!((0..1000).all(|n| cursor.gaps.iter().any(|gap| gap.from <= at(n * 10) && at(n * 10 + 5) <= gap.to)));
    }
}
