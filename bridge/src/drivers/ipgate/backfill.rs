//! Fills the gaps that outages leave in the measurements with values from the gate's archive.

use std::collections::BTreeSet;
use std::time::Duration;

use fieldbridge_codec::ipgate::{self as wire, Address, Refusal};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::MAX_BACKOFF;
use super::archive::GateArchive;
use super::calendar::{ceil, shift};
use super::error::GateError::Refused;
use super::gaps::{Cursor, Gap, Page};
use super::gate_clock::GateMoment;
use super::link::idle_time;
use super::retro::{self, Grid, Source};
use crate::drivers::Fault;
use crate::drivers::periodic::{LogLines, Periodic};
use crate::model::{Quality, Reading, Record};

const IDLE_PAUSE: Duration = Duration::from_secs(1);
const MIN_PAUSE: Duration = Duration::from_millis(100);
/// How many times a gap is retried while the gate refuses every point. This takes about a minute.
const MAX_REFUSALS: u32 = 8;

fn parts(address: Address) -> [u32; 3] {
    [address.channel, address.rtu, address.object]
}

/// Runs from when the gate comes online. `polled` is the last good poll.
pub async fn run(archive: &GateArchive, polled: &Mutex<Option<GateMoment>>, backfill: Duration) -> Fault {
    let max_age = SignedDuration::try_from(backfill).unwrap_or(SignedDuration::MAX);
    let mut writer = CursorWriter { archive, polled, cursor: Cursor::load(archive), last_stored: Instant::now() };
    loop {
        let mut filler = None;
        while let Some(gap) = writer.cursor.gaps.front_mut() {
            let filler = filler.get_or_insert_with(|| GapFiller::new(archive, gap));
            let values = filler.advance(gap, shift(archive.clock.now().gate, -max_age)).await;
            if gap.from >= gap.to {
                let (points, message) = (&filler.lost | &filler.refused.0, &filler.refused.1);
                if let Some(first) = points.first() {
                    warn!("values of {} of the points, such as ti/{first}, are not recovered: {message}", points.len());
                }
                writer.cursor.gaps.pop_front();
                writer.store(values).await;
                break;
            }
            if (!values.is_empty() || writer.last_stored.elapsed() >= IDLE_PAUSE) && !writer.store(values).await {
                break;
            }
            filler.task.set_backlog(writer.cursor.gaps.iter().map(|gap| gap.to.duration_since(gap.from)).sum());
            writer.wait(filler.pause).await;
        }
        writer.wait(IDLE_PAUSE).await;
    }
}

/// Stores the cursor: with each page of values, and as the polls go on.
struct CursorWriter<'a> {
    archive: &'a GateArchive,
    polled: &'a Mutex<Option<GateMoment>>,
    cursor: Cursor,
    last_stored: Instant,
}

impl CursorWriter<'_> {
    /// If the journal refuses, the cursor goes back to the stored one, so that the page is read again.
    async fn store(&mut self, values: Vec<Record>) -> bool {
        self.take_last_poll();
        self.last_stored = Instant::now();
        let is_stored = self.cursor.store(self.archive, values).await.is_ok();
        if !is_stored {
            self.cursor = Cursor::load(self.archive);
            sleep(IDLE_PAUSE).await;
        }
        is_stored
    }

    /// Returns whether there has been a poll since the cursor was stored.
    fn take_last_poll(&mut self) -> bool {
        self.polled.lock().is_some_and(|poll| self.cursor.set_last_poll(poll, &self.archive.zone))
    }

    async fn wait(&mut self, mut pause: Duration) {
        while !pause.is_zero() {
            sleep(pause.min(IDLE_PAUSE)).await;
            pause = pause.saturating_sub(IDLE_PAUSE);
            if self.last_stored.elapsed() >= IDLE_PAUSE && self.take_last_poll() {
                self.store(Vec::new()).await;
            }
        }
    }
}

/// Fills one gap, a page at a time.
struct GapFiller<'a> {
    archive: &'a GateArchive,
    sources: Vec<Source>,
    /// Points that are not requested again for this page, and the gate's last error message.
    refused: (BTreeSet<Address>, String),
    /// Points that were refused for an earlier page.
    lost: BTreeSet<Address>,
    refusals_left: u32,
    /// Points whose last recovered sample has a value. In history it holds until the next sample.
    good: BTreeSet<Address>,
    task: Periodic,
    has_expired: bool,
    /// The pause before the next request.
    pause: Duration,
}

impl<'a> GapFiller<'a> {
    fn new(archive: &'a GateArchive, gap: &Gap) -> Self {
        let failed = "the archive's values cannot be read, and will be asked for again".into();
        let task = Periodic::new(&archive.device, "backfill", MAX_BACKOFF, LogLines { failed, ..LogLines::default() });
        let sources = archive.measurements();
        let refused = Default::default();
        // Of a gap that is resumed, any point may be good.
        let good = sources.iter().filter(|_| gap.has_values).map(|source| source.address).collect();
        Self {
            archive,
            sources,
            refused,
            lost: BTreeSet::new(),
            good,
            refusals_left: MAX_REFUSALS,
            task,
            has_expired: false,
            pause: Duration::ZERO,
        }
    }

    /// Reads one page of a few points, and moves `gap` past the values that it gives.
    async fn advance(&mut self, gap: &mut Gap, oldest: Timestamp) -> Vec<Record> {
        let GateArchive { zone, step, .. } = self.archive;
        // A started page is finished, unless all of it has expired.
        if gap.page.map_or(gap.from, |page| page.end) < oldest {
            let kept = ceil(oldest, *step).min(gap.to);
            if !std::mem::replace(&mut self.has_expired, true) {
                warn!("values from {} to {kept} are not recovered: they are older than `backfill`", gap.from);
            }
            let ends = self.pass_to(gap, kept, |_| true);
            if !ends.is_empty() {
                return ends;
            }
        }
        if gap.from >= gap.to {
            return Vec::new();
        }
        let grid = Grid::new(zone, &(gap.from..gap.page.map_or(gap.to, |page| page.end)), *step, usize::MAX);
        let done = self.sources.partition_point(|it| gap.page.is_some_and(|page| parts(it.address) <= page.after));
        let wanted = self.sources.iter().skip(done).filter(|source| !self.refused.0.contains(&source.address));
        let group: Vec<_> = wanted.take(wire::MAX_RETRO_POINTS).cloned().collect();
        let Some(last) = group.last() else {
            grid.warn_if_ambiguous();
            let refused = self.refused.0.clone();
            let ends = self.pass_to(gap, grid.resume, |address| grid.is_ambiguous() || refused.contains(address));
            // The cause may be in this page alone.
            self.lost.append(&mut self.refused.0);
            return ends;
        };
        match self.read(&grid, &group).await {
            Ok(values) => {
                self.task.succeed(Instant::now(), self.pause);
                gap.page = Some(Page { end: grid.resume, after: parts(last.address) });
                gap.has_values |= values.iter().any(retro::has_value);
                self.without_needless_bad(values, &group)
            }
            Err(fault) => {
                self.task.record_failure(fault);
                self.task.back_off(Instant::now());
                self.pause = self.task.due_in(Instant::now());
                Vec::new()
            }
        }
    }

    /// Moves `gap` on to `time`. Gives a bad sample for each good point that `is_unread` over the span passed.
    fn pass_to(&mut self, gap: &mut Gap, time: Timestamp, is_unread: impl Fn(&Address) -> bool) -> Vec<Record> {
        let (from, page) = (std::mem::replace(&mut gap.from, time), gap.page.take());
        let ended =
            self.sources.iter().filter(|source| is_unread(&source.address) && self.good.remove(&source.address));
        let end_of = |source: &Source| {
            let is_filled =
                |page: &Page| parts(source.address) <= page.after && !self.refused.0.contains(&source.address);
            let sample = Reading::bad(Quality::Offline).at(page.filter(is_filled).map_or(from, |page| page.end));
            Record { point: source.point.clone(), sample, period: None }
        };
        ended.map(end_of).filter(|record| record.sample.time < gap.to).collect()
    }

    /// History is bad over a gap already, so a bad sample is needed only to end a recovered value.
    fn without_needless_bad(&mut self, mut values: Vec<Record>, group: &[Source]) -> Vec<Record> {
        values.retain(|record| {
            let Some(source) = group.iter().find(|source| source.point.name == record.point.name) else { return false };
            if retro::has_value(record) {
                self.good.insert(source.address);
                return true;
            }
            self.good.remove(&source.address)
        });
        values
    }

    /// One point with no archive can fail a whole request, so after a refusal each point is requested alone.
    async fn read(&mut self, grid: &Grid, group: &[Source]) -> Result<Vec<Record>, Fault> {
        let mut message = match self.request(grid, group).await? {
            Ok(values) => return Ok(values),
            Err(message) => message,
        };
        let (mut values, mut refused) = (Vec::new(), Vec::new());
        for source in group {
            sleep(self.pause).await;
            match self.request(grid, std::slice::from_ref(source)).await? {
                Ok(more) => values.extend(more),
                Err(latest) => {
                    refused.push(source.address);
                    message = latest;
                }
            }
        }
        if refused.len() == group.len() && self.refusals_left > 0 {
            self.refusals_left -= 1;
            return Err(Fault::new(message));
        }
        self.refused.0.extend(refused);
        self.refused.1 = message;
        Ok(values)
    }

    /// The inner error means that the gate refuses these points. The outer error is any other failure.
    async fn request(&mut self, grid: &Grid, sources: &[Source]) -> Result<Result<Vec<Record>, String>, Fault> {
        let began = Instant::now();
        let read = grid.read(self.archive, sources).await;
        self.pause = idle_time(began).max(MIN_PAUSE);
        match read {
            Ok(values) => Ok(values.ok_or_else(|| retro::WRONG_SAMPLE_COUNT.into())),
            Err(error @ Refused { refusal, .. }) if refusal != Refusal::Unavailable => Ok(Err(error.to_string())),
            Err(error) => Err(error.into()),
        }
    }
}
