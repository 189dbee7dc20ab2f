//! Reads a span of the event log in segments that fit the gate's limit on a reply.

use std::collections::HashMap;
use std::ops::Range;

use fieldbridge_codec::ipgate::{self as wire, EventFilter, Item, List, Refusal, Request};
use jiff::civil::DateTime;
use jiff::{SignedDuration, Timestamp};

use super::entry::Entry;
use crate::drivers::Fault;
use crate::drivers::ipgate::archive::GateArchive;
use crate::drivers::ipgate::calendar::{self, MINUTE, ceil, floor, shift};
use crate::drivers::ipgate::error::{GateError, GateResult};

/// A reply that needs more memory than this counts as too large.
const MAX_REPLY_BYTES: usize = 32 << 20;
const DAY: SignedDuration = SignedDuration::from_hours(24);
const IMPORTANCES: [u8; 4] = [1, 2, 4, 8];
const TYPES: [u8; 6] = [1, 2, 4, 8, 16, 32];

/// All entries from the start of a span up to `end`, and perhaps some on either side.
pub struct Segment {
    pub entries: Vec<Entry>,
    pub end: Timestamp,
    /// The warning to log if entries may be missing.
    pub loss: Option<String>,
}

/// Reads as much of the start of `span` as one reply holds, and at least a minute.
///
/// `is_known` says whether an entry, and so every entry logged before it, has been read already.
pub async fn read(
    archive: &GateArchive,
    span: Range<Timestamp>,
    is_known: impl Fn(&Entry) -> bool,
) -> GateResult<Segment> {
    let (start, width) = (floor(span.start, 60), *archive.segment_length.lock());
    let (zone, mut reader) = (&archive.zone, Reader { archive, has_undated: false });
    let next_transition = calendar::transitions(zone, start).map(|transition| transition.at).find(|&at| at > start);
    let mut end = ceil(span.end.min(shift(start, width)), 60).min(next_transition.unwrap_or(Timestamp::MAX));
    let local = |time| zone.to_offset(start).to_datetime(time);

    // Only the whole of a repeated hour shows where its second occurrence begins.
    let transition = calendar::transitions(zone, start).next().filter(|transition| transition.ambiguous.start < end);
    let mut hour = transition.map(|transition| transition.local);
    loop {
        let (from, to) = (local(start), local(end));
        let asked = hour.as_ref().map_or(from..to, |hour| from.min(hour.start)..to.max(hour.end));
        let length = end.duration_since(start);
        // Halved in advance: if the request fails, its size may be the cause.
        *archive.segment_length.lock() = (length / 2).max(MINUTE);
        if let Some(entries) = reader.span(&asked, &is_known).await? {
            *archive.segment_length.lock() = if end < span.end { length.saturating_mul(2) } else { width.max(length) };
            let loss = reader.has_undated.then(|| "events whose time cannot be read are left out".into());
            return Ok(Segment { entries, end, loss });
        } else if length > MINUTE {
            end = ceil(shift(start, length / 2), 60);
        } else if hour.take().is_none() {
            let (entries, is_complete) = reader.oversized_minute(from..to, is_known).await?;
            let loss = format!("events of the minute from {start} may be missing: the gate does not give them all");
            return Ok(Segment { entries, end, loss: (!is_complete).then_some(loss) });
        }
    }
}

/// The newest entries, whatever their stamps.
pub async fn latest(archive: &GateArchive) -> GateResult<Vec<Entry>> {
    let request = Request::events_latest(wire::MAX_LATEST_EVENTS).map_err(Fault::new)?;
    Ok(Reader { archive, has_undated: false }.request_once(&request).await?.unwrap_or_default())
}

pub struct Reader<'a> {
    pub archive: &'a GateArchive,
    /// Whether an entry had no valid time.
    has_undated: bool,
}

impl Reader<'_> {
    /// `None` if a narrower request is needed: the reply is too large, or one of its entries spoils it.
    pub async fn request(&mut self, request: Request) -> GateResult<Option<Vec<Entry>>> {
        match self.request_once(&request).await {
            Err(error) if error.may_be_in_data() && self.gives_other_events().await => {}
            result => return result,
        }
        match self.request_once(&request).await {
            Err(error) if error.may_be_in_data() => {
                tracing::debug!("a part of the event log cannot be read: {error}");
                Ok(None)
            }
            result => result,
        }
    }

    /// Whether a minute of yesterday can be read. If not, the whole log fails, and nothing must be skipped.
    async fn gives_other_events(&mut self) -> bool {
        let minute = self.archive.zone.to_datetime(shift(self.archive.clock.now().gate, -DAY));
        let Ok(request) = Request::events_archive(minute, minute, EventFilter::default()) else { return false };
        self.request_once(&request).await.is_ok()
    }

    /// `None` if the reply would be too large.
    pub async fn request_once(&mut self, request: &Request) -> GateResult<Option<Vec<Entry>>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let keep = |item: Item<'_>| match item {
            Item::Event(event) if bytes <= MAX_REPLY_BYTES => match Entry::new(&event) {
                Some(entry) => {
                    bytes += size_of::<Entry>() + entry.texts.iter().map(String::len).sum::<usize>();
                    entries.push(entry);
                }
                None => self.has_undated = true,
            },
            _ => {}
        };
        let asked = self.archive.link.lock().await.request(&request.encode(), keep).await;
        match asked {
            Ok(reply) if reply.count(List::Events).is_some() => Ok((bytes <= MAX_REPLY_BYTES).then_some(entries)),
            Ok(_) => Err(GateError::bad_reply("the reply has no list of events: see the gate's log")),
            Err(GateError::Refused { refusal: Refusal::ArchiveTooLarge, .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn events_archive(
        &mut self,
        span: &Range<DateTime>,
        filter: EventFilter,
    ) -> GateResult<Option<Vec<Entry>>> {
        self.request(Request::events_archive(span.start, span.end, filter).map_err(Fault::new)?).await
    }

    /// Reads what it can of a minute that is too large for one reply. The flag is true if no new entry is missing.
    async fn oversized_minute(
        &mut self,
        minute: Range<DateTime>,
        is_known: impl Fn(&Entry) -> bool,
    ) -> GateResult<(Vec<Entry>, bool)> {
        // A gate may include the whole last minute of a span. Then the span was two minutes long.
        let (alone, next_alone) = (minute.start..minute.start, minute.end..minute.end);
        let this = self.events_archive(&alone, EventFilter::default()).await?;
        let next = self.events_archive(&next_alone, EventFilter::default()).await?;
        let takes_whole_minutes =
            this.iter().chain(&next).flatten().any(|it| it.local != minute.start && it.local != minute.end);
        let is_oversized_alone = match this {
            Some(entries) if takes_whole_minutes => return Ok((entries, true)),
            reply => reply.is_none(),
        };
        let request = Request::events_latest(wire::MAX_LATEST_EVENTS).map_err(Fault::new)?;
        let mut latest = self.request(request).await?.unwrap_or_default();
        let is_all = latest.len() < wire::MAX_LATEST_EVENTS as usize;
        let reaches_back =
            latest.first().is_some_and(|oldest| is_all || oldest.local < minute.start || is_known(oldest));
        latest.retain(|entry| minute.contains(&entry.local));
        if reaches_back {
            return Ok((latest, true));
        }
        let (mut filtered, is_complete) = self.read_by_filters(&minute).await?;
        if !is_complete && is_oversized_alone {
            filtered = merge(filtered, self.read_by_filters(&alone).await?.0);
        }
        let mut entries = merge(filtered, latest);
        entries.retain(|entry| minute.contains(&entry.local));
        let is_only_next_oversized = entries.is_empty() && !is_oversized_alone && next.is_none();
        Ok((entries, is_complete || is_only_next_oversized))
    }

    /// Asks for one importance at a time, then for one type, and then for one signal.
    async fn read_by_filters(&mut self, minute: &Range<DateTime>) -> GateResult<(Vec<Entry>, bool)> {
        let (mut entries, mut oversized) = (Vec::new(), Vec::new());
        for filter in IMPORTANCES.into_iter().flat_map(|mask| EventFilter::default().importance(mask)) {
            if self.append(minute, filter, &mut entries).await? {
                continue;
            }
            for filter in TYPES.into_iter().flat_map(|mask| filter.types(mask)) {
                if !self.append(minute, filter, &mut entries).await? {
                    oversized.push(filter);
                }
            }
        }
        if oversized.is_empty() {
            return Ok((entries, true));
        }
        let (signals, mut of_signals) = (self.archive.signals.lock().clone(), Vec::new());
        for &signal in signals.iter() {
            if !self.append(minute, EventFilter::default().signal(signal), &mut of_signals).await? {
                for filter in &oversized {
                    self.append(minute, filter.signal(signal), &mut of_signals).await?;
                }
            }
        }
        Ok((merge(entries, of_signals), false))
    }

    /// Adds the entries that pass `filter`, and says whether the gate gave them.
    async fn append(&mut self, minute: &Range<DateTime>, filter: EventFilter, to: &mut Vec<Entry>) -> GateResult<bool> {
        if size_of_val(to.as_slice()) > MAX_REPLY_BYTES {
            return Ok(false);
        }
        Ok(self.events_archive(minute, filter).await?.map(|entries| to.extend(entries)).is_some())
    }
}

/// Joins two lists that may overlap. Identical entries appear as many times as in the list that has more of them.
fn merge(mut first: Vec<Entry>, second: Vec<Entry>) -> Vec<Entry> {
    let mut counts = HashMap::<&Entry, usize>::new();
    second.iter().for_each(|entry| *counts.entry(entry).or_default() += 1);
    first.retain(|entry| counts.get_mut(entry).filter(|count| **count > 0).map(|count| *count -= 1).is_none());
    first.extend(second);
    first
}
