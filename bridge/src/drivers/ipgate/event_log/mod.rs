//! The server's event log as events: each once, and in the order of their stamps.
//!
//! The gate is queried by whole minutes and gives no ids. So reads overlap, and a [`DedupSet`] finds the new entries.

mod dedup;
mod entry;
mod present;
mod segment;
mod zones;

use std::ops::Range;
use std::time::Duration;

use fieldbridge_codec::ipgate::Refusal;
use jiff::{SignedDuration, Timestamp};
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use self::dedup::{DedupSet, LOOKBACK};
pub use self::entry::EVENT_TYPE;
use self::entry::{Entry, identify};
use super::archive::GateArchive;
use super::calendar::{MINUTE, shift};
use super::error::{GateError, GateResult};
use super::gate_clock::CLOCK_TOLERANCE;
use super::link::idle_time;
use crate::drivers::periodic::{LogLines, Periodic};
use crate::drivers::{Fault, Timing, clock};
use crate::hub::{Device, Page, Records};
use crate::model::{Event, Moment};

const CURSOR: &str = "events";
/// The log is read at least this often, even if `poll` is longer.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// At this interval a read goes back by [`LOOKBACK`] instead of a minute, and stores the cursor even with no events.
const RESCAN_INTERVAL: Duration = Duration::from_secs(10);
/// If the log cannot be read for this long, the events that follow are marked late.
const OUTAGE: Duration = Duration::from_secs(5);
const UNSUPPORTED_PAUSE: Duration = Duration::from_mins(10);

/// The first events of `span`.
pub async fn page(archive: &GateArchive, span: Range<Timestamp>) -> GateResult<Page<Event>> {
    if span.is_empty() {
        return Ok(Page { items: Vec::new(), resume: None });
    }
    let segment = segment::read(archive, span.clone(), |_| false).await?;
    if let Some(loss) = segment.loss {
        warn!("{loss}");
    }
    let (covered, device) = (span.start..span.end.min(segment.end), archive.device.name());
    let entries = identify(&archive.zone, segment.entries, |_, _| false).into_iter();
    let zones = stored(archive).unwrap_or_default().former_zones;
    let entries = entries.filter(|((time, _), _)| covered.contains(time));
    let items = entries.map(|(key, entry)| entry.into_event(device, key, &zones));
    Ok(Page { items: items.collect(), resume: (segment.end < span.end).then_some(segment.end) })
}

fn stored(archive: &GateArchive) -> Option<DedupSet> {
    Some(archive.device.cursor::<DedupSet>(CURSOR)?.in_zone(&archive.zone))
}

/// Gate clock minus bridge clock when the cursor was stored.
pub fn stored_offset(device: &Device) -> Option<SignedDuration> {
    device.cursor::<DedupSet>(CURSOR).map(|dedup| SignedDuration::from_secs(dedup.clock_offset))
}

/// Keeps its state across outages. Its futures are cancel-safe: `dedup` changes only together with a record.
pub struct EventReader {
    dedup: Option<DedupSet>,
    /// The next new events happened during an outage.
    is_late: bool,
    /// The age of the next new events counts from here: they were not yet in the log at the last good read.
    since: Moment,
    /// The gate's time at the last read, and when that was.
    last_clock: Option<(Timestamp, Moment)>,
    /// Whether there was no cursor, so that the whole log is old.
    is_first_start: bool,
    has_noted_earlier: bool,
    last_rescan: Option<Instant>,
    last_loss: Option<String>,
    task: Periodic,
}

impl EventReader {
    pub fn new(device: &Device) -> Self {
        let log =
            LogLines { failed: "events cannot be read, and will be asked for again".into(), ..LogLines::default() };
        let task = Periodic::new(device, "events", super::MAX_BACKOFF, log);
        let since = device.clock().now();
        Self {
            dedup: None,
            is_late: false,
            since,
            last_clock: None,
            is_first_start: false,
            has_noted_earlier: false,
            last_rescan: None,
            last_loss: None,
            task,
        }
    }

    /// The gate has come online, with its clock at `now`.
    pub fn resume(&mut self, archive: &GateArchive, now: Option<Timestamp>) {
        let known = self.dedup.take().or_else(|| stored(archive));
        self.is_late = known.is_some();
        self.is_first_start = known.is_none();
        self.since = archive.device.clock().now();
        self.last_rescan = None;
        self.dedup = known.or(now.map(DedupSet::starting_at));
    }

    pub async fn run(&mut self, archive: &GateArchive, timing: &Timing) -> Fault {
        let mut last_read = Instant::now();
        loop {
            let began = archive.device.clock().now();
            match self.read(archive, timing.backfill).await {
                Ok(()) => {
                    last_read = Instant::now();
                    let pause = idle_time(began.instant).min(OUTAGE).max(timing.poll.min(LONGEST_PAUSE));
                    // The longer pause that spares a slow gate is not counted: it would make all its events late.
                    self.since = began + pause.saturating_sub(LONGEST_PAUSE);
                    self.task.succeed(last_read, pause);
                }
                Err(GateError::Refused { refusal: Refusal::EventsUnsupported, .. }) => {
                    if self.last_loss.replace(String::new()).is_none() {
                        info!("the gate's server keeps no journal, so there are no events");
                    }
                    self.is_late = true;
                    watch_clock(archive).await;
                    self.task.demand();
                }
                Err(error) => {
                    self.task.record_failure(error);
                    self.task.back_off(Instant::now());
                }
            }
            let pause = self.task.due_in(Instant::now());
            self.is_late |= self.task.failures() > 0 && last_read.elapsed() + pause > OUTAGE;
            sleep(pause).await;
        }
    }

    async fn read(&mut self, archive: &GateArchive, backfill: Duration) -> GateResult<()> {
        let asked = Instant::now();
        let now = archive.clock.read(&archive.link).await?;
        let now = now.ok_or_else(|| Fault::new("the gate does not tell its time: see the gate's log"))?;
        let bridge_now = archive.device.clock().now();
        let max_age = SignedDuration::try_from(backfill).unwrap_or(SignedDuration::MAX);
        // Without an outage there is a long span to read only if the clock was put forward.
        let max_age = if self.is_late { max_age } else { max_age.max(LOOKBACK) };
        let DedupSet { read, clock_offset, .. } = *self.dedup(now);

        if shift(now, CLOCK_TOLERANCE) < read {
            // What the clock would show, had it not been set. Only after a restart must the wall clock tell.
            let run_on =
                self.last_clock.and_then(|(shown, at)| shown.checked_add(bridge_now.instant - at.instant).ok());
            let unread =
                run_on.unwrap_or(shift(bridge_now.wall, SignedDuration::from_secs(clock_offset))).duration_since(read);
            let unread = unread.saturating_add(CLOCK_TOLERANCE).clamp(SignedDuration::ZERO, max_age);
            self.catch_up(archive, shift(read, unread), asked).await?;
            info!("the gate's clock has been set back, from {read} to {now}");
            self.dedup(now).rewind(shift(now, -unread));
            self.last_rescan = None;
        } else if let Some(reached) = self.dedup(now).reached() {
            // The clock was set back earlier. If it now returns, the stamps that it skips are those of old entries.
            let unread = self.unread(now, bridge_now).min(max_age);
            let (left, returned) = (shift(read, unread), shift(now, -unread).min(reached));
            if left < returned {
                self.catch_up(archive, left, asked).await?;
                info!("the gate's clock has been set forward, from {read} to {now}");
                self.dedup(now).skip_to(returned);
            }
        }
        let oldest = shift(now, -max_age);
        if self.dedup(now).read < oldest {
            warn!("events from {read} to {oldest} are not recovered: they are older than `backfill`");
            self.dedup(now).skip_to(oldest);
        }
        self.dedup(now).clock_offset = now.duration_since(bridge_now.wall).as_secs();
        self.last_clock = Some((now, bridge_now));
        self.catch_up(archive, now, asked).await?;
        self.is_late = false;
        if !std::mem::replace(&mut self.has_noted_earlier, true)
            && let Err(error) = self.note_earlier(archive).await
        {
            debug!("the latest events cannot be read: {error}");
        }
        Ok(())
    }

    /// The most time that can have passed since the log was read, whatever the gate's clock says.
    fn unread(&mut self, now: Timestamp, bridge_now: Moment) -> SignedDuration {
        let DedupSet { read, clock_offset, .. } = *self.dedup(now);
        let run_on = match self.last_clock {
            Some((shown, at)) => shown.checked_add(bridge_now.since(at)).unwrap_or(now),
            // After a restart the wall clock is believed only if the gate's agrees with it.
            None if now.duration_since(bridge_now.wall).abs() < MINUTE => {
                shift(bridge_now.wall, SignedDuration::from_secs(clock_offset))
            }
            None => now,
        };
        run_on.duration_since(read).max(SignedDuration::ZERO).saturating_add(CLOCK_TOLERANCE)
    }

    /// Learns the newest entries from before this run, so that no correction of the clock makes them look new.
    async fn note_earlier(&mut self, archive: &GateArchive) -> GateResult<()> {
        let entries = segment::latest(archive).await?;
        let expected = archive.clock.now().gate;
        // Had the clock been set meanwhile, a new entry could pass for an old one.
        let now = archive.clock.read(&archive.link).await?;
        if now.is_some_and(|now| now.duration_since(expected).abs() < CLOCK_TOLERANCE) {
            let keys = identify(&archive.zone, entries, |_, _| false).into_iter().map(|(key, _)| key);
            let is_first_start = self.is_first_start;
            self.dedup(expected).note_earlier(keys, is_first_start);
        }
        Ok(())
    }

    fn dedup(&mut self, now: Timestamp) -> &mut DedupSet {
        self.dedup.get_or_insert_with(|| DedupSet::starting_at(now))
    }

    /// Delivers what is new, up to a minute past `now`. The gate's clock showed `now` at `asked` or later.
    async fn catch_up(&mut self, archive: &GateArchive, now: Timestamp, asked: Instant) -> GateResult<()> {
        let GateArchive { device, zone, .. } = archive;
        let is_rescan = self.last_rescan.is_none_or(|last_rescan| last_rescan.elapsed() >= RESCAN_INTERVAL);
        let dedup = self.dedup.get_or_insert_with(|| DedupSet::starting_at(now));
        let mut span = dedup.start(if is_rescan { LOOKBACK } else { MINUTE })..shift(now, MINUTE);
        while !span.is_empty() {
            let began = Instant::now();
            let is_known = |entry: &Entry| {
                clock::nearest(zone, entry.local, now).is_some_and(|time| dedup.contains((time, entry.digest(0))))
            };
            let segment = segment::read(archive, span.clone(), is_known).await?;
            let answered = now.checked_add(asked.elapsed()).unwrap_or(now);
            let rest = idle_time(began).min(LONGEST_PAUSE);
            if let Some(loss) = segment.loss.filter(|loss| self.last_loss.as_ref() != Some(loss)) {
                warn!("{loss}");
                self.last_loss = Some(loss);
            }
            let entries =
                identify(zone, segment.entries, |first, second| dedup.is_second_occurrence(first, second, answered));
            let before = dedup.clone();
            let new = dedup.filter_new(entries, segment.end, now..answered);
            span.start = segment.end;
            self.task.set_backlog(now.duration_since(span.start));
            if !new.is_empty() || is_rescan && span.is_empty() {
                dedup.utc_offset = Some(zone.to_offset(dedup.read).seconds());
                let events =
                    new.into_iter().map(|(key, entry)| entry.into_event(device.name(), key, &dedup.former_zones));
                let events = events.map(|event| event.late(self.is_late).since(self.since));
                let records = Records::of_events(events.collect()).with_cursor(CURSOR, &dedup.cursor());
                if let Err(error) = device.record(records).await {
                    *dedup = before;
                    return Err(Fault::from(error).into());
                }
            }
            if span.start < now {
                sleep(rest).await;
            }
        }
        if is_rescan {
            self.last_rescan = Some(Instant::now());
        }
        Ok(())
    }
}

/// Keeps `clock_offset` fresh until the next attempt to read events.
async fn watch_clock(archive: &GateArchive) {
    let began = Instant::now();
    while began.elapsed() < UNSUPPORTED_PAUSE {
        sleep(RESCAN_INTERVAL).await;
        // Only a failed poll takes the gate offline.
        let _ = archive.clock.read(&archive.link).await;
    }
}
