//! Reads the analyser's ring of records in its order. An address is only a name that the device has given us.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{Item, LogPosition, LogRecord, Request};
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::{Breathalyser, events};
use crate::drivers::fault::RequestError;
use crate::drivers::{Fault, clock};
use crate::model::Event;

/// The records come over a slow inner bus, which the status shares.
const PAGE: u32 = 32;
pub const PAGE_PAUSE: Duration = Duration::from_millis(20);
/// Ends a search in a memory that never comes to its newest record.
const MAX_PAGES: usize = 100_000;
/// The clock is read and set to the minute.
const CLOCK_SLACK: SignedDuration = SignedDuration::from_mins(2);

/// Knows a record again, and tells it from another that has taken its address.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Landmark {
    address: u32,
    /// The local time, the code and the result. Never the card.
    fingerprint: String,
}

pub struct Entry {
    pub landmark: Landmark,
    pub code: Option<u16>,
    written: Option<DateTime>,
    event: Event,
}

impl Entry {
    pub fn of(device: &str, record: &LogRecord<'_>) -> Self {
        // The mark of a new day may have no time.
        let written = record.date.map(|date| date.to_datetime(record.time.unwrap_or_default()));
        let parts = [
            written.map(|written| written.to_string()),
            record.code.map(|code| code.to_string()),
            record.result.map(|result| result.to_string()),
        ];
        let fingerprint = parts.map(Option::unwrap_or_default).join("/");
        let event = events::log(device, record, &fingerprint);
        Self { landmark: Landmark { address: record.address, fingerprint }, code: record.code, written, event }
    }

    /// The record is expected between `earliest` and `present`. One with no date is put at the start of that.
    pub fn into_event(self, zone: &TimeZone, earliest: Option<Timestamp>, present: Timestamp) -> Event {
        let time = self.written.and_then(|written| moment(zone, written, earliest, present));
        Event { time: time.or(earliest).unwrap_or(present), ..self.event }
    }
}

/// In the hour that daylight saving repeats, the first meaning that keeps the records in order.
fn moment(zone: &TimeZone, local: DateTime, earliest: Option<Timestamp>, present: Timestamp) -> Option<Timestamp> {
    let [first, second] = clock::meanings(zone, local)?;
    // A clock that shows the missing hour has not been put forward yet.
    let is_missing = zone.to_datetime(first) != local;
    let is_past = earliest.is_some_and(|earliest| earliest.duration_since(first) > CLOCK_SLACK);
    Some(if is_missing || (is_past && second.duration_since(present) <= CLOCK_SLACK) { second } else { first })
}

/// Some records that follow each other.
#[derive(Default)]
pub struct Stretch {
    pub entries: Vec<Entry>,
    /// The record that they were to follow is gone, so they are the oldest that the memory has.
    pub is_after_loss: bool,
    /// No newer record was there.
    pub is_last: bool,
}

impl Breathalyser {
    /// The records after `last`, or else the oldest. `time` is that of `last`.
    pub(super) async fn read_on(
        &self,
        last: Option<&Landmark>,
        time: Option<Timestamp>,
    ) -> Result<Stretch, RequestError> {
        let Some(newest) = self.newest_record().await?.map(|entry| entry.landmark).filter(|it| Some(it) != last) else {
            return Ok(Stretch { is_last: true, ..Stretch::default() });
        };
        let following = match last {
            Some(last) => self.find_records_after(last, time, &newest).await?,
            None => None,
        };
        let is_after_loss = last.is_some() && following.is_none();
        let mut entries = match following {
            Some(entries) => entries,
            None => self.records(LogPosition::FromFirst, PAGE).await?,
        };
        if entries.is_empty() {
            return Err(RequestError::Refused(Fault::new("getLog leaves out records that the memory has")));
        }
        // A ring may read on from its newest record into its oldest.
        let end = entries.iter().position(|entry| entry.landmark == newest);
        entries.truncate(end.map_or(usize::MAX, |end| end + 1));
        Ok(Stretch { entries, is_after_loss, is_last: end.is_some() })
    }

    /// `None` if the memory is empty.
    pub(super) async fn newest_record(&self) -> Result<Option<Entry>, RequestError> {
        let failure = match self.records(LogPosition::ToLast, 1).await {
            Ok(mut entries) if !entries.is_empty() => return Ok(entries.pop()),
            Ok(_) => RequestError::Refused(Fault::new("the reply to getLog has no record")),
            Err(failure @ RequestError::Refused(_)) => failure,
            Err(failure) => return Err(failure),
        };
        let is_empty = |item: Item<'_>| matches!(item, Item::LogInfo { count: Some(0), .. }).then_some(());
        if self.ask(&Request::log_info(), is_empty).await?.is_empty() { Err(failure) } else { Ok(None) }
    }

    /// `None` only if `last` is surely gone: all the memory is then taken for new.
    async fn find_records_after(
        &self,
        last: &Landmark,
        time: Option<Timestamp>,
        newest: &Landmark,
    ) -> Result<Option<Vec<Entry>>, RequestError> {
        match self.records_after(last).await {
            Ok(Some(entries)) => return Ok(Some(entries)),
            Ok(None) | Err(RequestError::Refused(_)) => {}
            Err(failure) => return Err(failure),
        }
        // A busy device refuses in the same words as one that has no such address, so the record is looked for.
        let mut entries = self.records(LogPosition::FromFirst, PAGE).await?;
        let oldest = entries.first().and_then(|entry| clock::meanings(&self.timing.zone, entry.written?));
        let is_all_newer = oldest.zip(time).is_some_and(|([oldest, _], time)| oldest > time);
        for _ in 0..MAX_PAGES {
            let has_newest = entries.iter().any(|entry| entry.landmark == *newest);
            let Some(end) = entries.last().map(|entry| entry.landmark.clone()) else { break };
            if let Some(following) = after(last, entries) {
                return Ok(Some(following));
            } else if has_newest || is_all_newer {
                return Ok(None);
            }
            sleep(PAGE_PAUSE).await;
            entries = self.records_after(&end).await?.unwrap_or_default();
        }
        Err(RequestError::Refused(Fault::new("getLog does not lead from the oldest record to the newest")))
    }

    async fn records_after(&self, last: &Landmark) -> Result<Option<Vec<Entry>>, RequestError> {
        match after(last, self.records(LogPosition::FromAddress(last.address), PAGE).await?) {
            // A read may stop where the addresses wrap. The newest records may still join on.
            Some(entries) if entries.is_empty() => {
                Ok(after(last, self.records(LogPosition::ToLast, 8 * PAGE).await?).or(Some(entries)))
            }
            following => Ok(following),
        }
    }

    async fn records(&self, position: LogPosition, count: u32) -> Result<Vec<Entry>, RequestError> {
        let entry = |item: Item<'_>| match item {
            Item::Record(record) => Some(Entry::of(self.device.name(), &record)),
            _ => None,
        };
        self.ask(&Request::log(position, count).map_err(Fault::new)?, entry).await
    }
}

fn after(last: &Landmark, mut entries: Vec<Entry>) -> Option<Vec<Entry>> {
    let index = entries.iter().position(|entry| entry.landmark == *last)?;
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
                earliest = moment(&berlin, format!("{day}T{local}").parse().unwrap(), earliest, present);
                earliest.unwrap().strftime("%H:%M").to_string()
            };
            locals.split(' ').map(utc).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(read("2026-10-25", "02:10 02:50 02:05 02:55 03:01", "09:00"), "00:10 00:50 01:05 01:55 02:01");
        assert_eq!(read("2026-10-25", "02:40 02:20", "00:45"), "00:40 00:20");
        assert_eq!(read("2026-03-29", "01:10 02:30 03:40", "09:00"), "00:10 01:30 01:40");
    }
}
