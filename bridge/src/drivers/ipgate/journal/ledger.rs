//! Which entries of the journal have been delivered. All times are by the gate's clock.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::entry::Key;
use crate::drivers::ipgate::calendar::{SECOND, shift};

/// An entry is found if its stamp is up to this much older than the moment at which it is entered.
pub const LOOKBACK: SignedDuration = SignedDuration::from_mins(5);
/// However old: a clock that is set back may come across their entries again.
const KEYS_IN_MEMORY: usize = 100_000;
const KEYS_IN_CURSOR: usize = 32;
/// The gate's clock is read to the second, and before its journal.
pub const SLACK: SignedDuration = SignedDuration::from_secs(3);

/// Stored as `{"read":"2026-03-01T08:00:07Z","lead":-420,"floor":"2026-03-01T07:58:00.250Z","skip":1,
/// "seen":[["2026-03-01T08:00:03.120Z",81985529216486]],"reached":null}`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    /// The journal has been read up to here.
    pub read: Timestamp,
    /// The gate's clock less ours at that time, in seconds.
    pub lead: i64,
    /// What is older is done with.
    floor: Timestamp,
    /// So are this many of the entries stamped `floor`, from the first on.
    skip: usize,
    /// Every other entry that is done with.
    seen: BTreeSet<Key>,
    /// After the clock was set back: how far the stamps had come before.
    reached: Option<Timestamp>,
    /// The end of the last window.
    #[serde(skip)]
    horizon: Timestamp,
}

impl Ledger {
    pub fn starting_at(now: Timestamp) -> Self {
        Self { read: now, floor: now, ..Self::default() }
    }

    /// Where a reading starts that looks so far back.
    pub fn start(&self, lookback: SignedDuration) -> Timestamp {
        shift(self.read, -lookback).max(self.floor)
    }

    pub fn knows(&self, key: Key) -> bool {
        key.0 < self.floor || self.seen.contains(&key)
    }

    /// An entry of the repeated hour is of the second pass if the first has been read without it.
    pub fn is_second_pass(&self, first: Key, second: Timestamp, now: Timestamp) -> bool {
        second <= shift(now, SLACK) && first.0 < self.start(LOOKBACK) && !self.seen.contains(&first)
    }

    /// Takes the entries of a window, sorted by time, and gives those that are new.
    pub fn admit<T>(&mut self, mut entries: Vec<(Key, T)>, end: Timestamp, now: Timestamp) -> Vec<(Key, T)> {
        // Windows run ahead of the clock. So after it was set back, they meet the old entries while those are still
        // in its future, where no new one can be.
        let old = self.reached.map(|reached| self.horizon.max(shift(now, SLACK))..=reached);
        let mut skipped = 0;
        entries.retain(|&(key @ (time, _), _)| {
            skipped += usize::from(time == self.floor);
            let is_done = time < self.floor
                || time == self.floor && skipped <= self.skip
                || old.as_ref().is_some_and(|old| old.contains(&time));
            time < end && self.seen.insert(key) && !is_done
        });
        (self.read, self.horizon) = (self.read.max(end.min(now)), self.horizon.max(end));
        self.reached = self.reached.filter(|&reached| reached >= self.read);
        self.keep_newest(KEYS_IN_MEMORY);
        entries
    }

    /// Gives up all that is older than `time`.
    pub fn skip_to(&mut self, time: Timestamp) {
        self.read = self.read.max(time);
        self.raise_floor(time);
    }

    /// The clock has been set back, so new entries may have any stamp from `time` on.
    pub fn rewind(&mut self, time: Timestamp) {
        let newest = self.seen.last().map_or(self.floor, |&(newest, _)| newest.max(self.floor));
        self.reached = self.reached.max(Some(shift(newest, SECOND)));
        (self.read, self.floor, self.skip, self.horizon) = (time, time, 0, time);
    }

    /// The same, in few words. It no longer finds an entry that is stamped before the newest few.
    pub fn cursor(&self) -> Self {
        let is_old = |time: Timestamp| self.reached.is_some() && time > shift(self.read, SLACK);
        let mut newest = self.seen.iter().rev().filter(|&&(time, _)| !is_old(time));
        let mut seen: BTreeSet<Key> = newest.by_ref().take(KEYS_IN_CURSOR + 1).copied().collect();
        // Those that share the oldest stamp are counted, so all of them are needed.
        let cut = seen.first().map(|&(time, _)| time);
        seen.extend(newest.take_while(|&&(time, _)| Some(time) == cut));
        let mut cursor = Self { seen, ..*self };
        cursor.keep_newest(KEYS_IN_CURSOR);
        cursor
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
    }
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::super::entry::{identify, tests::entry};
    use super::*;

    fn time(at: &str) -> Timestamp {
        format!("2025-10-26T{at}Z").parse().unwrap()
    }

    /// Reads a journal of local times and states at `now`, and gives the times and states of what is new.
    fn read(ledger: &mut Ledger, zone: &str, journal: &[(&str, &str)], now: &str) -> Vec<String> {
        let (zone, now) = (TimeZone::get(zone).unwrap(), time(now));
        let entries = journal.iter().map(|(at, state)| entry(&format!("2025-10-26T{at}"), state)).collect();
        let entries = identify(&zone, entries, |first, second| ledger.is_second_pass(first, second, now));
        let new = ledger.admit(entries, shift(now, SECOND * 60), now);
        new.iter().map(|((time, _), entry)| format!("{} {}", time.strftime("%H:%M"), entry.texts[3])).collect()
    }

    fn restarted(ledger: &Ledger) -> Ledger {
        let stored = serde_json::to_string(&ledger.cursor()).unwrap();
        assert!(stored.len() < 2000, "{stored}");
        serde_json::from_str(&stored).unwrap()
    }

    #[test]
    fn a_cursor_of_version_1_loads_and_is_stored_the_same() {
        let stored: serde_json::Value = serde_json::from_str(include_str!("../cursors-v1.json")).unwrap();
        let stored = &stored[super::super::CURSOR];
        let ledger = Ledger::deserialize(stored).unwrap();
        let at = |second: &str| format!("2026-12-24T20:08:{second}Z").parse::<Timestamp>().unwrap();
        assert_eq!((ledger.read, ledger.lead), (at("20"), 3599));
        assert_eq!((ledger.floor, ledger.skip, ledger.reached), (at("00"), 0, None));
        assert_eq!(ledger.seen, [(at("04.974"), 171_252_508_341_365), (at("19.992"), 39_233_015_794_651)].into());
        assert_eq!(&serde_json::to_value(ledger.cursor()).unwrap(), stored);
    }

    #[test]
    fn a_twin_and_an_entry_with_an_older_stamp_are_new() {
        let mut ledger = Ledger::starting_at(time("08:00"));
        let mut journal = vec![("07:59", "before"), ("08:02", "on")];
        assert_eq!(read(&mut ledger, "UTC", &journal, "08:02"), ["08:02 on"]);
        journal.extend([("08:02", "on"), ("08:01", "slow")]);
        let mut ledger = restarted(&ledger);
        assert_eq!(read(&mut ledger, "UTC", &journal, "08:03"), ["08:01 slow", "08:02 on"]);
        assert_eq!(read(&mut ledger, "UTC", &journal, "08:03"), [""; 0]);
    }

    #[test]
    fn a_small_cursor_resumes_within_thousands_that_share_a_stamp() {
        let mut ledger = Ledger::starting_at(time("08:00"));
        let mut journal = vec![("08:01", "on"); 3000];
        assert_eq!(read(&mut ledger, "UTC", &journal, "08:01").len(), 3000);
        journal.push(("08:01", "off"));
        let mut ledger = restarted(&restarted(&ledger));
        assert_eq!(read(&mut ledger, "UTC", &journal, "08:02"), ["08:01 off"]);
        assert_eq!(read(&mut restarted(&ledger), "UTC", &journal, "08:02"), [""; 0]);
    }

    #[test]
    fn the_repeated_hour_gives_each_entry_once_in_its_own_pass() {
        let (mut ledger, zone) = (Ledger::starting_at(time("00:15")), "Europe/Berlin");
        let mut journal = vec![("02:10", "before"), ("02:20", "first")];
        assert_eq!(read(&mut ledger, zone, &journal, "00:20"), ["00:20 first"]);
        assert_eq!(read(&mut ledger, zone, &journal, "01:25"), [""; 0]);
        journal.push(("02:30", "second"));
        assert_eq!(read(&mut restarted(&ledger), zone, &journal, "01:30"), ["01:30 second"]);
    }

    #[test]
    fn a_clock_that_is_set_back_passes_the_old_entries_in_silence() {
        let mut ledger = Ledger::starting_at(time("08:00"));
        ledger.rewind(time("07:00"));
        let journal = [("07:00:30", "old"), ("07:00:01", "new")];
        assert_eq!(read(&mut ledger, "UTC", &journal, "07:00:02"), ["07:00 new"]);
        assert_eq!(read(&mut ledger, "UTC", &journal, "07:00:40"), [""; 0]);
    }
}
