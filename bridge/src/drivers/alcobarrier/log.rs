//! `log` events: each record of the memory once, in the memory's order, whatever its time says.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::Breathalyser;
use super::chores::Chore;
use super::memory::{Entry, Landmark, PAGE_PAUSE};
use super::witness::PROMPT;
use crate::drivers::fault::RequestError;
use crate::hub::Records;
use crate::model::{self, Event};

const CURSOR: &str = "log";
const SETTINGS_CHANGED: u16 = 3;

/// Stored as
/// `{"last":{"address":48,"fingerprint":"2026-03-01T08:15:02/4/0.02"},"time":"2026-03-01T02:15:02Z","since":"…"}`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Cursor {
    /// The last record that has been dealt with. `None` if the memory was empty.
    last: Option<Landmark>,
    /// Its time, by the device's clock.
    time: Option<Timestamp>,
    /// By our clock: every later record was written after this.
    since: Option<Timestamp>,
}

impl Cursor {
    /// Moves past the entries, and gives their events. `present` is by the device's clock.
    fn pass(&mut self, entries: Vec<Entry>, zone: &TimeZone, present: Timestamp, is_late: bool) -> Vec<Event> {
        let event = |entry: Entry| {
            self.last = Some(entry.landmark.clone());
            let event = entry.into_event(zone, if is_late { self.time } else { Some(present) }, present);
            self.time = Some(event.time);
            event.late(is_late)
        };
        entries.into_iter().map(event).collect()
    }
}

impl Breathalyser {
    /// A test or a swipe calls for a look at once. This is for the records that no status announces.
    pub(super) fn log_period(&self) -> Duration {
        self.timing.poll.clamp(Duration::from_secs(1), PROMPT)
    }

    /// Puts the cursor at the present on a first start, and after any outage if `backfill` is zero.
    pub(super) async fn place_cursor(&self) -> Result<(), RequestError> {
        let old = self.device.cursor::<Cursor>(CURSOR);
        if old.is_some() && (!self.timing.backfill.is_zero() || self.known.lock().log_read.is_some()) {
            return Ok(());
        }
        let (asked, since) = (Instant::now(), Some(model::now()));
        let newest = self.newest_record().await?;
        let last = newest.as_ref().map(|entry| entry.landmark.clone());
        if old.is_some_and(|old| old.last != last) {
            warn!("the records that the device wrote during the outage are left out, since `backfill` is zero");
        }
        let time = newest.map(|entry| entry.into_event(&self.timing.zone, None, self.device_now()).time);
        drop(self.device.record(Records::default().with_cursor(CURSOR, &Cursor { last, time, since })));
        self.known.lock().log_read = Some(asked);
        Ok(())
    }

    /// Reads up to the newest record.
    pub(super) async fn follow_log(&self) -> Result<(), RequestError> {
        self.place_cursor().await?;
        let mut has_left_out = false;
        loop {
            let (asked, now) = (Instant::now(), model::now());
            let mut cursor: Cursor = self.device.cursor(CURSOR).unwrap_or_default();
            let stretch = self.read_on(cursor.last.as_ref(), cursor.time).await?;
            if stretch.is_after_loss {
                warn!(
                    "the event memory was overwritten, cleared or replaced, so records after {} may be lost; \
                     reading on from its oldest",
                    cursor.time.unwrap_or_default()
                );
                (cursor.since, self.known.lock().log_read) = (None, None);
            }
            if stretch.entries.iter().any(|entry| entry.code == Some(SETTINGS_CHANGED)) {
                self.chores.want(Chore::Settings);
            }
            let is_late = self.known.lock().log_read.is_none_or(|read| read.elapsed() > self.log_period() + PROMPT);
            let (present, has_news) = (self.device_now(), !stretch.entries.is_empty());
            let mut events = cursor.pass(stretch.entries, &self.timing.zone, present, is_late);
            // After a gap shorter than `backfill`, no stamp of a clock that was set meanwhile makes a record too old.
            if is_late && cursor.since.is_none_or(|since| self.is_past_backfill(since, now)) {
                for old in events.extract_if(.., |event| self.is_past_backfill(event.time, present)) {
                    if !std::mem::replace(&mut has_left_out, true) {
                        warn!("records older than `backfill` are left out; the first is of {}", old.time);
                    }
                }
            }
            if stretch.is_last {
                (cursor.since, self.known.lock().log_read) = (Some(now), Some(asked));
            }
            if has_news {
                self.device.record(Records::of_events(events).with_cursor(CURSOR, &cursor)).await;
            }
            if stretch.is_last {
                return Ok(());
            }
            sleep(PAGE_PAUSE).await;
        }
    }

    fn is_past_backfill(&self, time: Timestamp, present: Timestamp) -> bool {
        Duration::try_from(present.duration_since(time)).is_ok_and(|age| age > self.timing.backfill)
    }
}

#[cfg(test)]
mod tests {
    use fieldbridge_codec::Decode;
    use fieldbridge_codec::alcobarrier::{Decoder, Item};

    use super::*;

    #[test]
    fn a_version_1_cursor_loads_and_still_matches_its_record() {
        let stored: serde_json::Value = serde_json::from_str(include_str!("cursors-v1.json")).unwrap();
        let cursor: Cursor = serde_json::from_str(&stored[CURSOR].to_string()).unwrap();

        let reply = br#"{"Records":[{"MemAddr":1584,"Date":"2026-12-24","Time":"19:08:01","Code":5,"Result":0.43}]}"#;
        let mut keys = Vec::new();
        let collect = |item: Item<'_>| {
            if let Item::Record(record) = item {
                keys.push(Entry::of("door", &record).landmark);
            }
        };
        Decoder::new().feed(reply, collect).unwrap();

        assert_eq!(keys, [cursor.last.clone().unwrap()]);
        assert_eq!(cursor.time, Some("2026-12-24T19:08:01Z".parse().unwrap()));
        assert_eq!(cursor.since, Some("2026-12-24T19:08:01.01Z".parse().unwrap()));
        assert_eq!(serde_json::to_value(&cursor).unwrap(), stored[CURSOR]);
    }
}
