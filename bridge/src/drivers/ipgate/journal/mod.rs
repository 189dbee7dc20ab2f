//! The server's journal as events: each once, and in the order of their stamps.
//!
//! The gate is asked by the minute and gives no ids. So windows overlap, and a ledger tells what is new in them.

mod entry;
mod ledger;
mod window;

use std::ops::Range;
use std::time::Duration;

use fieldbridge_codec::ipgate::Refusal;
use jiff::{SignedDuration, Timestamp};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

pub use self::entry::JOURNAL;
use self::entry::{Entry, identify};
use self::ledger::{LOOKBACK, Ledger, SLACK};
use super::calendar::{MINUTE, shift};
use super::link::Failure;
use super::memory::Memory;
use super::pace::{self, Retries};
use crate::drivers::{Fault, Timing, clock};
use crate::hub::{Page, Records};
use crate::model::{self, Event};

const CURSOR: &str = "events";
/// However long `poll` is.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// This often a reading looks back for all of [`LOOKBACK`] and not for a minute, and an idle cursor is recorded.
const REVIEW: Duration = Duration::from_secs(10);
/// A journal that could not be read for so long has had an outage.
const OUTAGE: Duration = Duration::from_secs(5);
const UNSUPPORTED_PAUSE: Duration = Duration::from_mins(10);

/// The first events of `span`.
pub async fn page(memory: &Memory, span: Range<Timestamp>) -> Result<Page<Event>, Failure> {
    if span.is_empty() {
        return Ok(Page { items: Vec::new(), resume: None });
    }
    let window = window::read(memory, span.clone(), |_| false).await?;
    if let Some(loss) = window.loss {
        warn!("{loss}");
    }
    let (covered, device) = (span.start..span.end.min(window.end), memory.device.name());
    let entries = identify(&memory.zone, window.entries, |_, _| false).into_iter();
    let items =
        entries.filter(|((time, _), _)| covered.contains(time)).map(|(key, entry)| entry.into_event(device, key));
    Ok(Page { items: items.collect(), resume: (window.end < span.end).then_some(window.end) })
}

/// Outlives the gate's outages. It may be dropped at any `await`: the ledger moves only together with a record.
#[derive(Default)]
pub struct Follower {
    ledger: Option<Ledger>,
    /// What is new happened during an outage.
    is_late: bool,
    reviewed: Option<Instant>,
    last_loss: Option<String>,
    retries: Retries,
}

impl Follower {
    /// The gate has come online, with its clock at `now`.
    pub fn resume(&mut self, memory: &Memory, now: Option<Timestamp>) {
        let known = self.ledger.take().or_else(|| memory.device.cursor(CURSOR));
        (self.is_late, self.reviewed) = (known.is_some(), None);
        self.ledger = known.or(now.map(Ledger::starting_at));
    }

    pub async fn follow(&mut self, memory: &Memory, timing: &Timing) -> Fault {
        let mut last_read = Instant::now();
        loop {
            let began = Instant::now();
            let pause = match self.read(memory, timing.backfill).await {
                Ok(()) => {
                    self.retries.succeed();
                    last_read = Instant::now();
                    pace::rest(began).min(OUTAGE).max(timing.poll.min(LONGEST_PAUSE))
                }
                Err(Failure::Refused { refusal: Refusal::EventsUnsupported, .. }) => {
                    if self.last_loss.replace(String::new()).is_none() {
                        info!("the gate's server keeps no journal, so there are no events");
                    }
                    self.is_late = true;
                    watch_clock(memory).await;
                    Duration::ZERO
                }
                Err(failure) => self.retries.fail("events cannot be read", failure),
            };
            self.is_late |= self.retries.are_failing() && last_read.elapsed() + pause > OUTAGE;
            sleep(pause).await;
        }
    }

    async fn read(&mut self, memory: &Memory, backfill: Duration) -> Result<(), Failure> {
        let now = memory.read_clock(&memory.link).await?;
        let now = now.ok_or_else(|| Fault::new("the gate does not tell its time: see the gate's log"))?;
        let (ours, reach) = (model::now(), SignedDuration::try_from(backfill).unwrap_or(SignedDuration::MAX));
        // With no outage, only a clock that was put forward leaves much to read.
        let reach = if self.is_late { reach } else { reach.max(LOOKBACK) };
        let Ledger { read, lead, .. } = *self.ledger(now);

        if shift(now, SLACK) < read {
            let unread = shift(ours, SignedDuration::from_secs(lead)).duration_since(read);
            let unread = unread.saturating_add(SLACK).clamp(SignedDuration::ZERO, reach);
            self.catch_up(memory, shift(read, unread)).await?;
            info!("the gate's clock has been set back, from {read} to {now}");
            self.ledger(now).rewind(shift(now, -unread));
            self.reviewed = None;
        }
        let oldest = shift(now, -reach);
        if self.ledger(now).read < oldest {
            warn!("events from {read} to {oldest} are not recovered: they are older than `backfill`");
            self.ledger(now).skip_to(oldest);
        }
        self.ledger(now).lead = now.duration_since(ours).as_secs();
        self.catch_up(memory, now).await?;
        self.is_late = false;
        Ok(())
    }

    fn ledger(&mut self, now: Timestamp) -> &mut Ledger {
        self.ledger.get_or_insert_with(|| Ledger::starting_at(now))
    }

    /// Delivers what is new, up to a minute past `now`.
    async fn catch_up(&mut self, memory: &Memory, now: Timestamp) -> Result<(), Failure> {
        let (device, zone, is_late) = (&memory.device, &memory.zone, self.is_late);
        let is_review = self.reviewed.is_none_or(|reviewed| reviewed.elapsed() >= REVIEW);
        let ledger = self.ledger.get_or_insert_with(|| Ledger::starting_at(now));
        let mut span = ledger.start(if is_review { LOOKBACK } else { MINUTE })..shift(now, MINUTE);
        while !span.is_empty() {
            let began = Instant::now();
            let is_known = |entry: &Entry| {
                clock::nearest(zone, entry.local, now).is_some_and(|time| ledger.knows((time, entry.digest(0))))
            };
            let window = window::read(memory, span.clone(), is_known).await?;
            let rest = pace::rest(began).min(LONGEST_PAUSE);
            if let Some(loss) = window.loss.filter(|loss| self.last_loss.as_ref() != Some(loss)) {
                warn!("{loss}");
                self.last_loss = Some(loss);
            }
            let entries = identify(zone, window.entries, |first, second| ledger.is_second_pass(first, second, now));
            let new = ledger.admit(entries, window.end, now);
            span.start = window.end;
            if !new.is_empty() || is_review && span.is_empty() {
                let events = new.into_iter().map(|(key, entry)| entry.into_event(device.name(), key).late(is_late));
                device.record(Records::of_events(events.collect()).with_cursor(CURSOR, &ledger.cursor())).await;
            }
            if span.start < now {
                sleep(rest).await;
            }
        }
        if is_review {
            self.reviewed = Some(Instant::now());
        }
        Ok(())
    }
}

/// Keeps `clock_offset` fresh until it is worth asking for events again.
async fn watch_clock(memory: &Memory) {
    let began = Instant::now();
    while began.elapsed() < UNSUPPORTED_PAUSE {
        sleep(REVIEW).await;
        // Whether the gate is offline is for the polls to say.
        let _ = memory.read_clock(&memory.link).await;
    }
}
