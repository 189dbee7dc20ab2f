//! The event memory by time, for `export` and history reads.
//!
//! The device can only be read from a known record on, and its clock may have been set at any point. So a span costs
//! one pass over the whole memory, and a bookmark carries that pass from one page to the next.

use std::collections::VecDeque;
use std::ops::Range;

use async_trait::async_trait;
use jiff::{SignedDuration, Timestamp};

use super::Breathalyser;
use super::memory::Landmark;
use crate::hub::{Archive, ArchiveError, Page};
use crate::model::Event;

const MAX_BOOKMARKS: usize = 16;
/// Only a clock that has stopped puts so many records in one second.
const MAX_HELD: usize = 4096;

pub type Bookmarks = VecDeque<(Range<Timestamp>, Pass)>;

#[derive(Clone)]
pub struct Pass {
    /// Where the first page's span started.
    start: Timestamp,
    last: Option<Landmark>,
    /// That of `last`.
    time: Option<Timestamp>,
    /// Read, but of a moment that may have more records. A page never ends inside a moment.
    held: Vec<Event>,
}

impl Pass {
    fn from(start: Timestamp) -> Self {
        let start = Timestamp::from_millisecond(start.as_millisecond()).unwrap_or(start);
        Self { start, last: None, time: None, held: Vec::new() }
    }

    /// Gives what is complete. While nothing is, the next page starts later by less than any time that we print.
    fn turn_page(&mut self, start: Timestamp, is_last: bool) -> Page<Event> {
        let open = self.held.last().map(|event| event.time);
        let is_complete = is_last || self.held.len() > MAX_HELD;
        let mut items: Vec<_> = self.held.extract_if(.., |event| is_complete || Some(event.time) != open).collect();
        items.sort_by_key(|event| event.time);
        let resume = start.checked_add(SignedDuration::from_nanos(1)).ok().max(open);
        Page { items, resume: resume.filter(|_| !is_last) }
    }
}

#[async_trait]
impl Archive for Breathalyser {
    fn has_events(&self) -> bool {
        true
    }

    async fn events(&self, span: Range<Timestamp>) -> Result<Page<Event>, ArchiveError> {
        let bookmarked = self.bookmarks.lock().iter().find(|(rest, _)| *rest == span).map(|(_, pass)| pass.clone());
        let mut pass = bookmarked.unwrap_or_else(|| Pass::from(span.start));
        let stretch = self.read_on(pass.last.as_ref(), pass.time).await;
        let stretch = stretch
            .map_err(|failure| ArchiveError::Unavailable(format!("the event memory cannot be read: {failure}")))?;
        for entry in stretch.entries {
            pass.last = Some(entry.landmark.clone());
            let event = entry.into_event(&self.timing.zone, pass.time, self.device_now());
            pass.time = Some(event.time);
            pass.held.extend((pass.start..span.end).contains(&event.time).then_some(event));
        }
        let page = pass.turn_page(span.start, stretch.is_last);
        let mut bookmarks = self.bookmarks.lock();
        bookmarks.retain(|(rest, _)| *rest != span);
        if let Some(resume) = page.resume {
            bookmarks.push_front((resume..span.end, pass));
            bookmarks.truncate(MAX_BOOKMARKS);
        }
        Ok(page)
    }
}
