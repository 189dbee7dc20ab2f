//! Reading a span of the journal, in whatever pieces the gate will give it.

use std::collections::HashMap;
use std::ops::Range;

use fieldbridge_codec::ipgate::{self as wire, EventFilter, Item, List, Refusal, Request};
use jiff::Timestamp;
use jiff::civil::DateTime;

use super::entry::Entry;
use crate::drivers::Fault;
use crate::drivers::ipgate::calendar::{self, MINUTE, ceil, floor, shift};
use crate::drivers::ipgate::link::Failure;
use crate::drivers::ipgate::memory::Memory;

/// A reply that needs more memory than this counts as too large.
const MAX_REPLY_BYTES: usize = 32 << 20;
const IMPORTANCES: [u8; 4] = [1, 2, 4, 8];
const TYPES: [u8; 6] = [1, 2, 4, 8, 16, 32];

/// All entries from the start of a span up to `end`, and perhaps some on either side.
pub struct Window {
    pub entries: Vec<Entry>,
    pub end: Timestamp,
    /// What the gate would not give, in words for the log.
    pub loss: Option<String>,
}

/// Reads as much of the start of `span` as one reply holds, and at least a minute.
///
/// `is_known` says whether an entry, and so all that were entered before it, has been read already.
pub async fn read(
    memory: &Memory,
    span: Range<Timestamp>,
    is_known: impl Fn(&Entry) -> bool,
) -> Result<Window, Failure> {
    let (start, width) = (floor(span.start, 60), *memory.window.lock());
    let (zone, mut reader) = (&memory.zone, Reader { memory, undated: false });
    let next_change = calendar::changes(zone, start).map(|change| change.at).find(|&at| at > start);
    let mut end = ceil(span.end.min(shift(start, width)), 60).min(next_change.unwrap_or(Timestamp::MAX));
    let local = |time| zone.to_offset(start).to_datetime(time);

    // Only the whole of a repeated hour shows where its second pass begins.
    let change = calendar::changes(zone, start).next().filter(|change| change.doubt.start < end);
    let mut hour = change.map(|change| change.local);
    loop {
        let (from, to) = (local(start), local(end));
        let asked = hour.as_ref().map_or(from..to, |hour| from.min(hour.start)..to.max(hour.end));
        let length = end.duration_since(start);
        // If this fails or is refused, its size may be the cause.
        *memory.window.lock() = (length / 2).max(MINUTE);
        if let Some(entries) = reader.archive(&asked, EventFilter::default()).await? {
            *memory.window.lock() = if end < span.end { length.saturating_mul(2) } else { width.max(length) };
            let loss = reader.undated.then(|| "events whose time cannot be read are left out".into());
            return Ok(Window { entries, end, loss });
        } else if length > MINUTE {
            end = ceil(shift(start, length / 2), 60);
        } else if hour.take().is_none() {
            let (entries, is_whole) = reader.crowded_minute(from..to, is_known).await?;
            let loss = format!("events of the minute from {start} may be missing: it has more than the gate will give");
            return Ok(Window { entries, end, loss: (!is_whole).then_some(loss) });
        }
    }
}

struct Reader<'a> {
    memory: &'a Memory,
    /// Whether an entry had no time to place it by.
    undated: bool,
}

impl Reader<'_> {
    /// `None` if the reply would be too large.
    async fn ask(&mut self, request: Request) -> Result<Option<Vec<Entry>>, Failure> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let keep = |item: Item<'_>| match item {
            Item::Event(event) if bytes <= MAX_REPLY_BYTES => match Entry::new(&event) {
                Some(entry) => {
                    bytes += size_of::<Entry>() + entry.texts.iter().map(String::len).sum::<usize>();
                    entries.push(entry);
                }
                None => self.undated = true,
            },
            _ => {}
        };
        let asked = self.memory.link.lock().await.ask(&request.encode(), keep).await;
        match asked {
            Ok(reply) if reply.count(List::Events).is_some() => Ok((bytes <= MAX_REPLY_BYTES).then_some(entries)),
            Ok(_) => Err(Fault::new("the reply has no list of events: see the gate's log").into()),
            Err(Failure::Refused { refusal: Refusal::ArchiveTooLarge, .. }) => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    async fn archive(&mut self, span: &Range<DateTime>, filter: EventFilter) -> Result<Option<Vec<Entry>>, Failure> {
        self.ask(Request::events_archive(span.start, span.end, filter).map_err(Fault::new)?).await
    }

    /// What can be had of a minute that is too large for one reply, and whether that is sure to be all that is new.
    async fn crowded_minute(
        &mut self,
        minute: Range<DateTime>,
        is_known: impl Fn(&Entry) -> bool,
    ) -> Result<(Vec<Entry>, bool), Failure> {
        // A gate may take a span's end for the whole of that minute. Then the span was two minutes long.
        let (alone, next_alone) = (minute.start..minute.start, minute.end..minute.end);
        let this = self.archive(&alone, EventFilter::default()).await?;
        let next = self.archive(&next_alone, EventFilter::default()).await?;
        let takes_whole_minutes =
            this.iter().chain(&next).flatten().any(|it| it.local != minute.start && it.local != minute.end);
        let is_crowded_alone = match this {
            Some(entries) if takes_whole_minutes => return Ok((entries, true)),
            reply => reply.is_none(),
        };
        let request = Request::events_latest(wire::MAX_LATEST_EVENTS).map_err(Fault::new)?;
        let mut latest = self.ask(request).await?.unwrap_or_default();
        let is_all = latest.len() < wire::MAX_LATEST_EVENTS as usize;
        let reaches_back =
            latest.first().is_some_and(|oldest| is_all || oldest.local < minute.start || is_known(oldest));
        latest.retain(|entry| minute.contains(&entry.local));
        if reaches_back {
            return Ok((latest, true));
        }
        let (mut sifted, is_whole) = self.sift(&minute).await?;
        if !is_whole && is_crowded_alone {
            sifted = unite(sifted, self.sift(&alone).await?.0);
        }
        let mut entries = unite(sifted, latest);
        entries.retain(|entry| minute.contains(&entry.local));
        let is_only_the_next_crowded = entries.is_empty() && !is_crowded_alone && next.is_none();
        Ok((entries, is_whole || is_only_the_next_crowded))
    }

    /// Asks for one importance at a time, then for one type, and then for one signal.
    async fn sift(&mut self, minute: &Range<DateTime>) -> Result<(Vec<Entry>, bool), Failure> {
        let (mut entries, mut crowded) = (Vec::new(), Vec::new());
        for filter in IMPORTANCES.into_iter().flat_map(|mask| EventFilter::default().importance(mask)) {
            if self.gather(minute, filter, &mut entries).await? {
                continue;
            }
            for filter in TYPES.into_iter().flat_map(|mask| filter.types(mask)) {
                if !self.gather(minute, filter, &mut entries).await? {
                    crowded.push(filter);
                }
            }
        }
        if crowded.is_empty() {
            return Ok((entries, true));
        }
        let (signals, mut of_signals) = (self.memory.signals.lock().clone(), Vec::new());
        for &signal in signals.iter() {
            if !self.gather(minute, EventFilter::default().signal(signal), &mut of_signals).await? {
                for filter in &crowded {
                    self.gather(minute, filter.signal(signal), &mut of_signals).await?;
                }
            }
        }
        Ok((unite(entries, of_signals), false))
    }

    /// Adds the entries that pass `filter`, and says whether the gate gave them.
    async fn gather(
        &mut self,
        minute: &Range<DateTime>,
        filter: EventFilter,
        to: &mut Vec<Entry>,
    ) -> Result<bool, Failure> {
        if size_of_val(to.as_slice()) > MAX_REPLY_BYTES {
            return Ok(false);
        }
        Ok(self.archive(minute, filter).await?.map(|entries| to.extend(entries)).is_some())
    }
}

/// Joins two readings that may overlap. Of twins, there are as many as the fuller reading has.
fn unite(mut first: Vec<Entry>, second: Vec<Entry>) -> Vec<Entry> {
    let mut counts = HashMap::<&Entry, usize>::new();
    second.iter().for_each(|entry| *counts.entry(entry).or_default() += 1);
    first.retain(|entry| counts.get_mut(entry).filter(|count| **count > 0).map(|count| *count -= 1).is_none());
    first.extend(second);
    first
}
