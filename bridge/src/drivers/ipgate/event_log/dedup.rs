//! Which entries of the event log have been delivered. All times are by the gate's clock.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::entry::{EntryKey, Keyed};
use super::zones::FormerZones;
use crate::drivers::ipgate::calendar::{SECOND, shift};
use crate::drivers::ipgate::gate_clock::{CLOCK_TOLERANCE, zone_correction};

/// An entry is found if its stamp is at most this much older than the time when it was logged.
pub const LOOKBACK: SignedDuration = SignedDuration::from_mins(5);
/// Keys of any age are kept: after the clock is set back, their entries may be read again.
const KEYS_IN_MEMORY: usize = 100_000;
const KEYS_IN_CURSOR: usize = 32;

/// Stored as JSON, so the serialized field names must not change. See `cursors-v1.json`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DedupSet {
    /// The log has been read up to here.
    pub read: Timestamp,
    /// Gate clock minus bridge clock at that time, in seconds.
    #[serde(rename = "lead")]
    pub clock_offset: i64,
    /// That of `timezone` at that time, in seconds. Version 1 lacks it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub utc_offset: Option<i32>,
    #[serde(skip_serializing_if = "FormerZones::is_empty")]
    pub former_zones: FormerZones,
    /// All entries older than this are processed.
    floor: Timestamp,
    /// The first `skip` entries stamped exactly `floor` are processed too.
    skip: usize,
    /// All other processed entries.
    seen: BTreeSet<EntryKey>,
    /// After the clock was set back: the end of the stamps that were made before that.
    reached: Option<Timestamp>,
    /// The end of the last segment.
    #[serde(skip)]
    horizon: Timestamp,
    /// Entries from before this run that are not due. A correction of the clock may bring them into a segment.
    #[serde(skip)]
    earlier: Arc<BTreeSet<EntryKey>>,
    /// Those in `seen` that were first read below the floor. They may be from a clock whose step back was not known yet.
    #[serde(skip)]
    passed_over: BTreeSet<EntryKey>,
}

impl DedupSet {
    pub fn starting_at(now: Timestamp) -> Self {
        Self { read: now, floor: now, ..Self::default() }
    }

    /// Keeps the local times that a stored set stands for, if `timezone` has been changed.
    pub fn in_zone(self, zone: &TimeZone) -> Self {
        let correction = zone_correction(zone, self.read, self.utc_offset);
        let moved = |time| shift(time, correction);
        let newest = self.newest().max(self.read).max(self.reached.unwrap_or(self.read));
        Self {
            former_zones: self.former_zones.with_change(newest, correction),
            read: moved(self.read),
            clock_offset: self.clock_offset.saturating_add(correction.as_secs()),
            floor: moved(self.floor),
            seen: self.seen.iter().map(|&(time, digest)| (moved(time), digest)).collect(),
            reached: self.reached.map(moved),
            ..self
        }
    }

    /// The start of the next read, with this `lookback`.
    pub fn start(&self, lookback: SignedDuration) -> Timestamp {
        shift(self.read, -lookback).max(self.floor)
    }

    pub fn contains(&self, key: EntryKey) -> bool {
        key.0 < self.floor || self.seen.contains(&key)
    }

    /// An entry of the repeated hour belongs to its second occurrence if the first was read without it.
    pub fn is_second_occurrence(&self, first: EntryKey, second: Timestamp, now: Timestamp) -> bool {
        second <= shift(now, CLOCK_TOLERANCE) && first.0 < self.start(LOOKBACK) && !self.seen.contains(&first)
    }

    /// Takes the entries of a segment, sorted by time, and gives those that are new.
    ///
    /// The gate's clock was somewhere within `now` when it gave them. After a slow read or a pause, that is a long span.
    pub fn filter_new<T>(&mut self, mut entries: Keyed<T>, end: Timestamp, now: Range<Timestamp>) -> Keyed<T> {
        // Segments end ahead of the clock. After it is set back, they reach the old entries while those are still in
        // the future. No new entry can be there, so those entries are old.
        let old = self.reached.map(|reached| self.horizon.max(shift(now.end, CLOCK_TOLERANCE))..=reached);
        let mut skipped = 0;
        entries.retain(|&(key @ (time, _), _)| {
            skipped += usize::from(time == self.floor);
            let is_done = time < self.floor
                || time == self.floor && skipped <= self.skip
                || self.earlier.contains(&key)
                || old.as_ref().is_some_and(|old| old.contains(&time));
            let is_unseen = time < end && self.seen.insert(key);
            if is_unseen && time < self.floor {
                self.passed_over.insert(key);
            }
            is_unseen && !is_done
        });
        self.read = self.read.max(end.min(now.start));
        self.horizon = self.horizon.max(end);
        self.reached = self.reached.filter(|&reached| reached >= self.read);
        self.keep_newest(KEYS_IN_MEMORY);
        entries
    }

    /// Takes entries that the log has at the start of a run, and notes those that are never to be delivered.
    pub fn note_earlier(&mut self, keys: impl Iterator<Item = EntryKey>, is_first_start: bool) {
        let ahead = self.horizon..=if is_first_start { Timestamp::MAX } else { self.reached.unwrap_or(Timestamp::MIN) };
        self.earlier = Arc::new(keys.filter(|(time, _)| *time < self.floor || ahead.contains(time)).collect());
    }

    /// After the clock was set back: the end of the stamps that were made before that.
    pub fn reached(&self) -> Option<Timestamp> {
        self.reached
    }

    /// Skips all entries older than `time`.
    pub fn skip_to(&mut self, time: Timestamp) {
        self.read = self.read.max(time);
        self.raise_floor(time);
    }

    /// The clock has been set back, so new entries may have any stamp from `time` on.
    pub fn rewind(&mut self, time: Timestamp) {
        self.reached = self.reached.max(Some(shift(self.newest(), SECOND)));
        for key in std::mem::take(&mut self.passed_over) {
            self.seen.remove(&key);
        }
        (self.read, self.floor, self.skip, self.horizon) = (time, time, 0, time);
    }

    /// A compact copy to store. It keeps only the newest keys, and counts all older entries as processed.
    pub fn cursor(&self) -> Self {
        let is_old = |time: Timestamp| self.reached.is_some() && time > shift(self.read, CLOCK_TOLERANCE);
        let mut newest = self.seen.iter().rev().filter(|&&(time, _)| !is_old(time));
        let mut seen: BTreeSet<EntryKey> = newest.by_ref().take(KEYS_IN_CURSOR + 1).copied().collect();
        // `skip` counts the keys with the oldest stamp, so all of them are needed.
        let cut = seen.first().map(|&(time, _)| time);
        seen.extend(newest.take_while(|&&(time, _)| Some(time) == cut));
        let (earlier, passed_over) = Default::default();
        let mut cursor = Self { seen, former_zones: self.former_zones.clone(), earlier, passed_over, ..*self };
        cursor.keep_newest(KEYS_IN_CURSOR);
        cursor
    }

    /// The newest stamp that is processed.
    fn newest(&self) -> Timestamp {
        self.seen.last().map_or(self.floor, |&(newest, _)| newest.max(self.floor))
    }

    fn raise_floor(&mut self, time: Timestamp) {
        if time > self.floor {
            (self.floor, self.skip) = (time, 0);
        }
    }

    fn keep_newest(&mut self, count: usize) {
        let cut = self.seen.len().checked_sub(count + 1).and_then(|place| self.seen.iter().nth(place));
        let Some(&(cut, _)) = cut else { return };
        self.raise_floor(cut);
        if cut == self.floor {
            self.skip = self.skip.max(self.seen.range((cut, 0)..=(cut, u64::MAX)).count());
        }
        self.seen = self.seen.split_off(&(cut, u64::MAX));
        self.passed_over.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::super::entry::{identify, tests::entry};
    use super::*;

    fn time(at: &str) -> Timestamp {
        format!("2025-10-26T{at}Z").parse().unwrap()
    }

    /// Reads a log of local times and states at `now`, and gives the times and states of what is new.
    fn read(dedup: &mut DedupSet, zone: &str, log: &[(&str, &str)], now: &str) -> Vec<String> {
        let (zone, now) = (TimeZone::get(zone).unwrap(), time(now));
        let entries = log.iter().map(|(at, state)| entry(&format!("2025-10-26T{at}"), state)).collect();
        let entries = identify(&zone, entries, |first, second| dedup.is_second_occurrence(first, second, now));
        let new = dedup.filter_new(entries, shift(now, SECOND * 60), now..now);
        new.iter().map(|((time, _), entry)| format!("{} {}", time.strftime("%H:%M"), entry.texts[3])).collect()
    }

    fn restarted(dedup: &DedupSet) -> DedupSet {
        let stored = serde_json::to_string(&dedup.cursor()).unwrap();
        assert!(stored.len() < 2000, "{stored}");
        serde_json::from_str(&stored).unwrap()
    }

    #[test]
    fn a_cursor_of_version_1_loads_and_is_stored_the_same() {
        let stored: serde_json::Value = serde_json::from_str(include_str!("../cursors-v1.json")).unwrap();
        let stored = &stored[super::super::CURSOR];
        let dedup = DedupSet::deserialize(stored).unwrap();
        let at = |second: &str| format!("2026-12-24T20:08:{second}Z").parse::<Timestamp>().unwrap();
        assert_eq!((dedup.read, dedup.clock_offset), (at("20"), 3599));
        assert_eq!((dedup.floor, dedup.skip, dedup.reached), (at("00"), 0, None));
        assert_eq!(dedup.seen, [(at("04.974"), 171_252_508_341_365), (at("19.992"), 39_233_015_794_651)].into());
        assert_eq!(&serde_json::to_value(dedup.cursor()).unwrap(), stored);
    }

    #[test]
    fn a_duplicate_and_an_entry_with_an_older_stamp_are_new() {
        let mut dedup = DedupSet::starting_at(time("08:00"));
        let mut log = vec![("07:59", "before"), ("08:02", "on")];
        assert_eq!(read(&mut dedup, "UTC", &log, "08:02"), ["08:02 on"]);
        log.extend([("08:02", "on"), ("08:01", "slow")]);
        let mut dedup = restarted(&dedup);
        assert_eq!(read(&mut dedup, "UTC", &log, "08:03"), ["08:01 slow", "08:02 on"]);
        assert_eq!(read(&mut dedup, "UTC", &log, "08:03"), [""; 0]);
    }

    #[test]
    fn a_corrected_zone_neither_repeats_nor_skips_an_entry() {
        let mut dedup = DedupSet { utc_offset: Some(0), ..DedupSet::starting_at(time("14:00")) };
        let mut log = vec![("13:59", "before"), ("14:02", "on")];
        assert_eq!(read(&mut dedup, "UTC", &log, "14:02"), ["14:02 on"]);
        log.push(("14:03", "off"));
        let mut dedup = restarted(&dedup).in_zone(&TimeZone::get("Asia/Omsk").unwrap());
        assert_eq!(read(&mut dedup, "Asia/Omsk", &log, "08:10"), ["08:03 off"]);
    }

    #[test]
    fn an_entry_that_is_read_again_in_another_zone_keeps_its_id() {
        let events = |dedup: &DedupSet, zone: &TimeZone, log: &[(&str, &str)]| -> Vec<_> {
            let entries = log.iter().map(|(at, state)| entry(&format!("2025-10-26T{at}"), state)).collect();
            let entries = identify(zone, entries, |_, _| false).into_iter();
            entries.map(|(key, entry)| entry.into_event("grid", key, &dedup.former_zones)).collect()
        };
        let log = [("14:01", "a"), ("14:02", "b"), ("14:03", "c"), ("14:04", "d")];
        let zones = [("Asia/Omsk", "08:01"), ("UTC", "14:02"), ("Asia/Tokyo", "05:03"), ("Asia/Omsk", "08:04")];
        let mut dedup = DedupSet::starting_at(time("08:00"));
        let mut ids = Vec::new();
        for (place, (name, now)) in zones.into_iter().enumerate() {
            let zone = TimeZone::get(name).unwrap();
            dedup = restarted(&dedup).in_zone(&zone);
            assert_eq!(read(&mut dedup, name, &log[..=place], now).len(), 1);
            dedup.utc_offset = Some(zone.to_offset(dedup.read).seconds());
            // A new entry has the id that it would have with no change of zone.
            ids.push(events(&DedupSet::default(), &zone, &log).remove(place).id);

            let again = events(&restarted(&dedup), &zone, &log[..=place]);
            assert_eq!(again.iter().map(|event| event.id.clone()).collect::<Vec<_>>(), ids);
            assert_eq!(again[0].time, shift(time(now), SECOND * -60 * place as i32));
        }
    }

    #[test]
    fn a_small_cursor_resumes_within_thousands_that_share_a_stamp() {
        let mut dedup = DedupSet::starting_at(time("08:00"));
        let mut log = vec![("08:01", "on"); 3000];
        assert_eq!(read(&mut dedup, "UTC", &log, "08:01").len(), 3000);
        log.push(("08:01", "off"));
        let mut dedup = restarted(&restarted(&dedup));
        assert_eq!(read(&mut dedup, "UTC", &log, "08:02"), ["08:01 off"]);
        assert_eq!(read(&mut restarted(&dedup), "UTC", &log, "08:02"), [""; 0]);
    }

    #[test]
    fn the_repeated_hour_gives_each_entry_once_with_its_own_time() {
        let (mut dedup, zone) = (DedupSet::starting_at(time("00:15")), "Europe/Berlin");
        let mut log = vec![("02:10", "before"), ("02:20", "first")];
        assert_eq!(read(&mut dedup, zone, &log, "00:20"), ["00:20 first"]);
        assert_eq!(read(&mut dedup, zone, &log, "01:25"), [""; 0]);
        log.push(("02:30", "second"));
        assert_eq!(read(&mut restarted(&dedup), zone, &log, "01:30"), ["01:30 second"]);
    }

    #[test]
    fn a_clock_that_is_set_back_does_not_repeat_the_old_entries() {
        let mut dedup = DedupSet::starting_at(time("08:00"));
        dedup.rewind(time("07:00"));
        let log = [("07:00:30", "old"), ("07:00:01", "new")];
        assert_eq!(read(&mut dedup, "UTC", &log, "07:00:02"), ["07:00 new"]);
        assert_eq!(read(&mut dedup, "UTC", &log, "07:00:40"), [""; 0]);
    }

    #[test]
    fn an_entry_that_is_read_before_the_step_back_of_the_clock_is_known_is_delivered_after_it() {
        let mut dedup = DedupSet::starting_at(time("08:00"));
        let log = [("07:59:50", "new")];
        assert_eq!(read(&mut dedup, "UTC", &log, "08:00:10"), [""; 0]);
        dedup.rewind(time("07:59:40"));
        assert_eq!(read(&mut dedup, "UTC", &log, "07:59:55"), ["07:59 new"]);
    }

    #[test]
    fn after_the_clock_was_set_back_an_entry_that_is_logged_during_a_slow_read_is_new() {
        let mut dedup = DedupSet::starting_at(time("08:00"));
        dedup.rewind(time("07:00"));
        let log = vec![((time("07:00:09"), 1), "new"), ((time("07:00:30"), 2), "old")];
        let new = restarted(&dedup).filter_new(log, time("07:01"), time("07:00:01")..time("07:00:10"));
        assert_eq!(new, [((time("07:00:09"), 1), "new")]);
    }
}
