//! Reads the event log, a ring buffer, in order. Record addresses are opaque: their step and range are unknown.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{Item, LogPosition, LogRecord, Request};
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::EventLog;
use crate::drivers::alcobarrier::{events, link::LinkResult};
use crate::drivers::fault::RequestError;
use crate::drivers::{Fault, clock};
use crate::model::Event;

/// The records come over a slow internal bus, which the status shares.
const PAGE: u32 = 32;
pub const PAGE_PAUSE: Duration = Duration::from_millis(20);
/// Limits a search in a log that never reaches its newest record.
const MAX_PAGES: usize = 100_000;
/// The clock is read and set to the minute.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(2);

/// Identifies a record, even after its address is reused. Stored in the cursor.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordKey {
    address: u32,
    /// The local time, the code and the result. Never the card.
    fingerprint: String,
}

pub struct Entry {
    pub key: RecordKey,
    pub code: Option<u16>,
    written: Option<DateTime>,
    event: Event,
}

impl Entry {
    pub fn of(device: &str, record: &LogRecord<'_>) -> Self {
        // A date-change record may have no time.
        let written = record.date.map(|date| date.to_datetime(record.time.unwrap_or_default()));
        let parts = [
            written.map(|written| written.to_string()),
            record.code.map(|code| code.to_string()),
            record.result.map(|result| result.to_string()),
        ];
        let fingerprint = parts.map(Option::unwrap_or_default).join("/");
        let event = events::log(device, record, &fingerprint);
        Self { key: RecordKey { address: record.address, fingerprint }, code: record.code, written, event }
    }

    /// The record is expected between `earliest` and `present`. One with no date is put at the start of that.
    pub fn into_event(self, zone: &TimeZone, earliest: Option<Timestamp>, present: Timestamp) -> Event {
        let time = self.written.and_then(|written| to_utc(zone, written, earliest, present));
        Event { time: time.or(earliest).unwrap_or(present), ..self.event }
    }
}

/// In the hour that daylight saving repeats, picks the first UTC time that keeps the records in order.
fn to_utc(zone: &TimeZone, local: DateTime, earliest: Option<Timestamp>, present: Timestamp) -> Option<Timestamp> {
    let [first, second] = clock::meanings(zone, local)?;
    // A clock that shows the missing hour has not been put forward yet.
    let is_missing = zone.to_datetime(first) != local;
    let is_past = earliest.is_some_and(|earliest| earliest.duration_since(first) > CLOCK_TOLERANCE);
    Some(if is_missing || (is_past && second.duration_since(present) <= CLOCK_TOLERANCE) { second } else { first })
}

#[derive(Clone, Copy)]
pub enum Gap {
    /// The record to continue from is gone, so the page starts at the oldest.
    Overwritten,
    Unreadable,
}

/// Consecutive records.
#[derive(Default)]
pub struct RecordPage {
    pub entries: Vec<Entry>,
    /// Why records before these may be lost.
    pub gap: Option<Gap>,
    /// The log had no newer record.
    pub is_last: bool,
}

impl EventLog {
    /// The records after `last`, or else the oldest. With `may_skip`, it gets past records that keep failing.
    pub(super) async fn read_after(&self, last: Option<&RecordKey>, may_skip: bool) -> LinkResult<RecordPage> {
        let Some(newest) = self.newest_record().await?.map(|entry| entry.key).filter(|it| Some(it) != last) else {
            return Ok(RecordPage { is_last: true, ..RecordPage::default() });
        };
        match self.read_towards(last, &newest).await {
            Err(failure) if may_skip && self.state.lock().failures.count(Instant::now()) => {
                self.read_newest(last).await.ok_or(failure)
            }
            page => page,
        }
    }

    async fn read_towards(&self, last: Option<&RecordKey>, newest: &RecordKey) -> LinkResult<RecordPage> {
        let following = match last {
            Some(last) => self.find_after(last, newest).await?,
            None => None,
        };
        let gap = (last.is_some() && following.is_none()).then_some(Gap::Overwritten);
        let mut entries = match following {
            Some(entries) => entries,
            None => self.page(LogPosition::FromFirst).await?,
        };
        if entries.is_empty() {
            return Err(RequestError::Refused(Fault::new("getLog leaves out records that the memory has")));
        }
        // A read may wrap from the newest record to the oldest.
        let end = entries.iter().position(|entry| entry.key == *newest);
        entries.truncate(end.map_or(usize::MAX, |end| end + 1));
        Ok(RecordPage { entries, gap, is_last: end.is_some() })
    }

    /// `None` if the log is empty.
    pub(super) async fn newest_record(&self) -> LinkResult<Option<Entry>> {
        let failure = match self.records(LogPosition::ToLast, 1).await {
            Ok(mut entries) if !entries.is_empty() => return Ok(entries.pop()),
            Ok(_) => RequestError::Refused(Fault::new("the reply to getLog has no record")),
            Err(failure @ RequestError::Refused(_)) => failure,
            Err(failure) => return Err(failure),
        };
        let is_empty = |item: Item<'_>| matches!(item, Item::LogInfo { count: Some(0), .. }).then_some(());
        if self.cx.link.collect(&Request::log_info(), is_empty).await?.is_empty() { Err(failure) } else { Ok(None) }
    }

    /// `None` only if `last` is surely gone: the whole log then counts as new.
    async fn find_after(&self, last: &RecordKey, newest: &RecordKey) -> LinkResult<Option<Vec<Entry>>> {
        match self.records_after(last).await {
            Ok(Some(entries)) => return Ok(Some(entries)),
            Ok(None) | Err(RequestError::Refused(_)) => {}
            Err(failure) => return Err(failure),
        }
        // A busy device and an unknown address give the same error, so search for the record from the oldest on.
        // The times of the records cannot shorten the search: the clock may have been set.
        let mut entries = self.page(LogPosition::FromFirst).await?;
        for _ in 0..MAX_PAGES {
            let has_newest = entries.iter().any(|entry| entry.key == *newest);
            let Some(end) = entries.last().map(|entry| entry.key.clone()) else { break };
            if let Some(following) = after(last, entries) {
                return Ok(Some(following));
            } else if has_newest {
                return Ok(None);
            }
            sleep(PAGE_PAUSE).await;
            entries = self.records_after(&end).await?.unwrap_or_default();
        }
        Err(RequestError::Refused(Fault::new("getLog does not lead from the oldest record to the newest")))
    }

    async fn records_after(&self, last: &RecordKey) -> LinkResult<Option<Vec<Entry>>> {
        match after(last, self.page(LogPosition::FromAddress(last.address)).await?) {
            // A read may stop where the addresses wrap. The newest records may still include `last`.
            Some(entries) if entries.is_empty() => {
                Ok(after(last, self.records(LogPosition::ToLast, 8 * PAGE).await?).or(Some(entries)))
            }
            following => Ok(following),
        }
    }

    /// One damaged record may spoil a whole page, so a page that fails is asked for again with one new record.
    async fn page(&self, position: LogPosition) -> LinkResult<Vec<Entry>> {
        match self.records(position, PAGE).await {
            Err(_) => self.records(position, 2).await,
            entries => entries,
        }
    }

    pub(super) async fn records(&self, position: LogPosition, count: u32) -> LinkResult<Vec<Entry>> {
        let entry = |item: Item<'_>| match item {
            Item::Record(record) => Some(Entry::of(self.cx.device.name(), &record)),
            _ => None,
        };
        self.cx.link.collect(&Request::log(position, count).map_err(Fault::new)?, entry).await
    }
}

pub fn after(last: &RecordKey, mut entries: Vec<Entry>) -> Option<Vec<Entry>> {
    let index = entries.iter().position(|entry| entry.key == *last)?;
    Some(entries.split_off(index + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_keep_their_order_through_the_repeated_and_the_missing_hour() {
        let berlin = TimeZone::get("Europe/Berlin").unwrap();
        let read = |day: &str, locals: &str, present: &str| {
            let (present, mut earliest) = (format!("{day}T{present}Z").parse().unwrap(), None);
            let utc = |local| {
                earliest = to_utc(&berlin, format!("{day}T{local}").parse().unwrap(), earliest, present);
                earliest.unwrap().strftime("%H:%M").to_string()
            };
            locals.split(' ').map(utc).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(read("2026-10-25", "02:10 02:50 02:05 02:55 03:01", "09:00"), "00:10 00:50 01:05 01:55 02:01");
        assert_eq!(read("2026-10-25", "02:40 02:20", "00:45"), "00:40 00:20");
        assert_eq!(read("2026-03-29", "01:10 02:30 03:40", "09:00"), "00:10 01:30 01:40");
    }
}
