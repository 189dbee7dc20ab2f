//! The event log by time, for `export` and history reads.
//!
//! The device can only be read from a known record on, and its clock may have been set at any point. So a span needs
//! one scan of the whole log, and a continuation point carries that scan from one page to the next.

use std::collections::VecDeque;
use std::ops::Range;

use async_trait::async_trait;
use jiff::{SignedDuration, Timestamp};

use super::{EventLog, RecordKey};
use crate::hub::{Archive, ArchiveError, Page};
use crate::model::Event;

const MAX_CONTINUATIONS: usize = 16;
/// Only a clock that has stopped puts so many records in one second.
const MAX_HELD: usize = 4096;

pub type ContinuationPoints = VecDeque<(Range<Timestamp>, Scan)>;

#[derive(Clone, Default)]
pub struct Scan {
    /// Where the first page's span started.
    start: Timestamp,
    last: Option<RecordKey>,
    /// The time of `last`.
    time: Option<Timestamp>,
    /// Records held back because more may have the same time. A page never ends between records with equal times.
    held: Vec<Event>,
}

impl Scan {
    /// Returns the records that are ready. If there are none, `resume` advances by 1 ns, which is never printed.
    fn take_page(&mut self, start: Timestamp, is_last: bool) -> Page<Event> {
        let open = self.held.last().map(|event| event.time);
        let is_complete = is_last || self.held.len() > MAX_HELD;
        let mut items: Vec<_> = self.held.extract_if(.., |event| is_complete || Some(event.time) != open).collect();
        items.sort_by_key(|event| event.time);
        let resume = start.checked_add(SignedDuration::from_nanos(1)).ok().max(open);
        Page { items, resume: resume.filter(|_| !is_last) }
    }
}

#[async_trait]
impl Archive for EventLog {
    fn has_events(&self) -> bool {
        true
    }

    async fn events(&self, span: Range<Timestamp>) -> Result<Page<Event>, ArchiveError> {
        let resumed =
            self.state.lock().continuations.iter().find(|(rest, _)| *rest == span).map(|(_, scan)| scan.clone());
        let start = Timestamp::from_millisecond(span.start.as_millisecond()).unwrap_or(span.start);
        let mut scan = resumed.unwrap_or(Scan { start, ..Scan::default() });
        let page = self.read_after(scan.last.as_ref(), false).await;
        let page =
            page.map_err(|failure| ArchiveError::Unavailable(format!("the event memory cannot be read: {failure}")))?;
        for entry in page.entries {
            scan.last = Some(entry.key.clone());
            let event = entry.into_event(&self.cx.timing.zone, scan.time, self.device_now());
            scan.time = Some(event.time);
            scan.held.extend((scan.start..span.end).contains(&event.time).then_some(event));
        }
        let page = scan.take_page(span.start, page.is_last);
        let continuations = &mut self.state.lock().continuations;
        continuations.retain(|(rest, _)| *rest != span);
        if let Some(resume) = page.resume {
            continuations.push_front((resume..span.end, scan));
            continuations.truncate(MAX_CONTINUATIONS);
        }
        Ok(page)
    }
}
