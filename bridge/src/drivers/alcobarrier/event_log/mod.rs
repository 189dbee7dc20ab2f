//! The device's event log. Each record becomes one `log` event, in the log's order, whatever its time.

mod archive;
mod reader;
mod skip;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tracing::warn;

use self::archive::ContinuationPoints;
use self::reader::{Entry, Gap, PAGE_PAUSE, RecordKey};
use self::skip::Failures;
use super::{Context, link::LinkResult};
use crate::drivers::Fault;
use crate::hub::Records;
use crate::model::{Event, LATE_AFTER, Moment};

const CURSOR: &str = "log";
const SETTINGS_CHANGED: u16 = 3;
/// A record is as old as the last read before it, so this is well under [`LATE_AFTER`].
const MAX_PERIOD: Duration = Duration::from_secs(2);

/// Stored as JSON, so the field names must not change: see `cursors-v1.json`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Cursor {
    /// The last processed record. `None` if the log was empty.
    last: Option<RecordKey>,
    /// Its time, by the device's clock.
    time: Option<Timestamp>,
    /// By our clock: every later record was written after this.
    since: Option<Timestamp>,
}

impl Cursor {
    /// Moves past the entries, and gives their events. `present` is by the device's clock.
    fn advance(&mut self, entries: Vec<Entry>, zone: &TimeZone, present: Timestamp, is_late: bool) -> Vec<Event> {
        let event = |entry: Entry| {
            self.last = Some(entry.key.clone());
            let event = entry.into_event(zone, if is_late { self.time } else { Some(present) }, present);
            self.time = Some(event.time);
            event.late(is_late)
        };
        entries.into_iter().map(event).collect()
    }
}

pub struct EventLog {
    cx: Arc<Context>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What the device's clock showed, and when. Up to a minute too low, because the device reports no seconds.
    device_clock: Option<(Timestamp, Instant)>,
    /// When the log last had no unread record. `None` after an outage.
    caught_up: Option<Moment>,
    failures: Failures,
    continuations: ContinuationPoints,
}

impl EventLog {
    pub fn new(cx: Arc<Context>) -> Self {
        Self { cx, state: Mutex::default() }
    }

    /// A test or a swipe triggers a read at once. The periodic read finds the records that no status announces.
    pub fn period(&self) -> Duration {
        self.cx.timing.poll.clamp(Duration::from_secs(1), MAX_PERIOD)
    }

    pub fn went_offline(&self) {
        let mut state = self.state.lock();
        state.caught_up = None;
        state.failures = Failures::default();
    }

    /// Whether there may be a gap to close. Its records are compared with `backfill` by the device's clock.
    pub fn needs_clock(&self) -> bool {
        self.state.lock().caught_up.is_none() && self.cx.device.cursor::<Cursor>(CURSOR).is_some()
    }

    pub fn set_device_clock(&self, shown: Timestamp, at: Instant) {
        self.state.lock().device_clock = Some((shown, at));
    }

    /// The current time by the device's clock, once that has been read. No step of our wall clock moves it.
    fn device_clock(&self) -> Option<Timestamp> {
        let (shown, at) = self.state.lock().device_clock?;
        shown.checked_add(Duration::from_secs(at.elapsed().as_secs())).ok()
    }

    /// The current time by the device's clock, or else by ours.
    pub fn device_now(&self) -> Timestamp {
        self.device_clock().unwrap_or_else(|| self.cx.device.clock().now().wall)
    }

    /// Sets the cursor to the newest record on a first start, and after any outage if `backfill` is zero.
    pub async fn init_cursor(&self) -> LinkResult<()> {
        let old = self.cx.device.cursor::<Cursor>(CURSOR);
        if old.is_some() && (!self.cx.timing.backfill.is_zero() || self.state.lock().caught_up.is_some()) {
            return Ok(());
        }
        let asked = self.cx.device.clock().now();
        let newest = self.newest_record().await?;
        let last = newest.as_ref().map(|entry| entry.key.clone());
        if old.is_some_and(|old| old.last != last) {
            warn!("the records that the device wrote during the outage are left out, since `backfill` is zero");
        }
        let since = Some(asked.wall);
        let time = newest.map(|entry| entry.into_event(&self.cx.timing.zone, None, self.device_now()).time);
        let start = Records::default().with_cursor(CURSOR, &Cursor { last, time, since });
        drop(self.cx.device.record_all(vec![start]).map_err(Fault::from)?);
        self.state.lock().caught_up = Some(asked);
        Ok(())
    }

    /// Reads up to the newest record.
    pub async fn read_new(&self) -> LinkResult<()> {
        self.init_cursor().await?;
        let mut has_left_out = false;
        let mut is_long_gap = self.is_long_gap();
        loop {
            let asked = self.cx.device.clock().now();
            let mut cursor: Cursor = self.cx.device.cursor(CURSOR).unwrap_or_default();
            let page = self.read_after(cursor.last.as_ref(), true).await?;
            self.state.lock().failures = Failures::default();
            if let Some(gap) = page.gap {
                let time = cursor.time.unwrap_or_default();
                match gap {
                    Gap::Overwritten => warn!(
                        "the event memory was overwritten, cleared or replaced, so records after {time} may be lost; \
                         reading on from its oldest"
                    ),
                    Gap::Unreadable => {
                        warn!("the device cannot give the records that follow {time}, so one or more are skipped");
                    }
                }
                cursor.since = None;
                is_long_gap = true;
                self.state.lock().caught_up = None;
            }
            if page.entries.iter().any(|entry| entry.code == Some(SETTINGS_CHANGED)) {
                self.cx.tasks.settings.trigger();
            }
            let since = self.state.lock().caught_up;
            let is_late = since.is_none_or(|since| self.cx.device.clock().now().since(since) > LATE_AFTER);
            let (present, has_records) = (self.device_now(), !page.entries.is_empty());
            let mut events = cursor.advance(page.entries, &self.cx.timing.zone, present, is_late);
            events.iter_mut().for_each(|event| event.since = since);
            // After a gap shorter than `backfill`, all records are kept: the device's clock may have been set.
            if is_late
                && is_long_gap
                && let Some(present) = self.device_clock()
            {
                for old in events.extract_if(.., |event| self.is_past_backfill(event.time, present)) {
                    if !std::mem::replace(&mut has_left_out, true) {
                        warn!("records older than `backfill` are left out; the first is of {}", old.time);
                    }
                }
            }
            if page.is_last {
                cursor.since = Some(asked.wall);
            }
            if has_records {
                self.cx
                    .device
                    .record(Records::of_events(events).with_cursor(CURSOR, &cursor))
                    .await
                    .map_err(Fault::from)?;
            }
            let unread_since = cursor.time.filter(|_| !page.is_last).unwrap_or(present);
            self.cx.tasks.log.set_backlog(present.duration_since(unread_since));
            if page.is_last {
                self.state.lock().caught_up = Some(asked);
                return Ok(());
            }
            sleep(PAGE_PAUSE).await;
        }
    }

    /// Whether the cursor is older than `backfill`. Either clock may be wrong, so both must say so.
    fn is_long_gap(&self) -> bool {
        let cursor: Cursor = self.cx.device.cursor(CURSOR).unwrap_or_default();
        let is_old = |time: Option<Timestamp>, now| time.is_none_or(|time| self.is_past_backfill(time, now));
        let is_old_by_both =
            is_old(cursor.since, self.cx.device.clock().now().wall) && is_old(cursor.time, self.device_now());
        cursor.since.is_none() || is_old_by_both
    }

    fn is_past_backfill(&self, time: Timestamp, present: Timestamp) -> bool {
        Duration::try_from(present.duration_since(time)).is_ok_and(|age| age > self.cx.timing.backfill)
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
                keys.push(Entry::of("door", &record).key);
            }
        };
        Decoder::new().feed(reply, collect).unwrap();

        assert_eq!(keys, [cursor.last.clone().unwrap()]);
        assert_eq!(cursor.time, Some("2026-12-24T19:08:01Z".parse().unwrap()));
        assert_eq!(cursor.since, Some("2026-12-24T19:08:01.01Z".parse().unwrap()));
        assert_eq!(serde_json::to_value(&cursor).unwrap(), stored[CURSOR]);
    }
}
