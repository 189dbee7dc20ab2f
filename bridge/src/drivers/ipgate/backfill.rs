//! Fills the gaps that outages leave in the measurements with values from the gate's archive.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use fieldbridge_codec::ipgate::{self as wire, Address, Refusal};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::MAX_BACKOFF;
use super::archive::GateArchive;
use super::calendar::{ceil, shift};
use super::link::{GateError::Refused, idle_time};
use super::retro::{self, Grid, Source};
use crate::drivers::Fault;
use crate::drivers::periodic::{LogLines, Periodic};
use crate::hub::Records;
use crate::model::{self, Record};

const CURSOR: &str = "values";
const MAX_GAPS: usize = 32;
const IDLE_PAUSE: Duration = Duration::from_secs(1);
const MIN_PAUSE: Duration = Duration::from_millis(100);
/// How many times a gap is retried while the gate refuses every point. This takes about a minute.
const MAX_REFUSALS: u32 = 8;
/// The gate's clock is read to the second, so two estimates of one poll's time may differ by this much.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_secs(2);

/// Stored as JSON, so the field names must not change. See `cursors-v1.json`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Cursor {
    /// The last good poll, by the bridge's clock.
    polled: Option<Timestamp>,
    /// Oldest first.
    gaps: VecDeque<Gap>,
    /// The end of the newest gap, kept after that gap is filled.
    reached: Option<Timestamp>,
}

/// A span with missing values, by the gate's clock.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Gap {
    from: Timestamp,
    to: Timestamp,
    page: Option<Page>,
}

/// The first part of a gap, already filled for some points.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Page {
    end: Timestamp,
    /// The address of the last filled point.
    after: [u32; 3],
}

impl Cursor {
    fn open(&mut self, from: Timestamp, to: Timestamp, step: u32) {
        let overlap = self.reached.filter(|&reached| (from..shift(from, CLOCK_TOLERANCE)).contains(&reached));
        let from = ceil(overlap.unwrap_or(from), step);
        if from >= to {
            return;
        }
        self.reached = Some(to);
        let is_full = self.gaps.len() >= MAX_GAPS;
        match self.gaps.back_mut() {
            // Extend the newest gap: reading extra values is better than losing a gap.
            Some(newest) if is_full => newest.to = newest.to.max(to),
            _ => self.gaps.push_back(Gap { from, to, page: None }),
        }
    }
}

fn parts(address: Address) -> [u32; 3] {
    [address.channel, address.rtu, address.object]
}

/// Runs from when the gate comes online. `polled` is the time of the last good poll.
pub async fn run(archive: &GateArchive, polled: &Mutex<Timestamp>, backfill: Duration) -> Fault {
    let mut cursor: Cursor = archive.device.cursor(CURSOR).unwrap_or_default();
    if let Some(before) = cursor.polled {
        cursor.open(archive.to_gate_time(before), archive.to_gate_time(*polled.lock()), archive.step);
    }
    let max_age = SignedDuration::try_from(backfill).unwrap_or(SignedDuration::MAX);
    let mut writer = CursorWriter { archive, polled, cursor, last_stored: Instant::now() };
    writer.store(Vec::new()).await;
    loop {
        let mut filler = None;
        while let Some(gap) = writer.cursor.gaps.front_mut() {
            let filler = filler.get_or_insert_with(|| GapFiller::new(archive));
            let values = filler.advance(gap, shift(archive.to_gate_time(model::now()), -max_age)).await;
            if gap.from >= gap.to {
                let (points, message) = &filler.refused;
                if let Some(first) = points.first() {
                    warn!("values of {} of the points, such as ti/{first}, are not recovered: {message}", points.len());
                }
                writer.cursor.gaps.pop_front();
                writer.store(values).await;
                break;
            } else if !values.is_empty() || writer.last_stored.elapsed() >= IDLE_PAUSE {
                writer.store(values).await;
            }
            writer.wait(filler.pause).await;
        }
        writer.wait(IDLE_PAUSE).await;
    }
}

/// Stores the cursor: with each page of values, and as the polls go on.
struct CursorWriter<'a> {
    archive: &'a GateArchive,
    polled: &'a Mutex<Timestamp>,
    cursor: Cursor,
    last_stored: Instant,
}

impl CursorWriter<'_> {
    async fn store(&mut self, values: Vec<Record>) {
        self.cursor.polled = Some(*self.polled.lock());
        self.last_stored = Instant::now();
        self.archive.device.record(Records::of_values(values).with_cursor(CURSOR, &self.cursor)).await;
    }

    async fn wait(&mut self, mut pause: Duration) {
        while !pause.is_zero() {
            sleep(pause.min(IDLE_PAUSE)).await;
            pause = pause.saturating_sub(IDLE_PAUSE);
            if self.last_stored.elapsed() >= IDLE_PAUSE && self.cursor.polled != Some(*self.polled.lock()) {
                self.store(Vec::new()).await;
            }
        }
    }
}

/// Fills one gap, a page at a time.
struct GapFiller<'a> {
    archive: &'a GateArchive,
    sources: Vec<Source>,
    /// Points that are not requested again, and the gate's last error message.
    refused: (BTreeSet<Address>, String),
    refusals_left: u32,
    task: Periodic,
    has_expired: bool,
    /// The pause before the next request.
    pause: Duration,
}

impl<'a> GapFiller<'a> {
    fn new(archive: &'a GateArchive) -> Self {
        let failed = "the archive's values cannot be read, and will be asked for again".into();
        let task = Periodic::new(&archive.device, "backfill", MAX_BACKOFF, LogLines { failed, ..LogLines::default() });
        let sources = archive.measurements();
        let refused = Default::default();
        Self { archive, sources, refused, refusals_left: MAX_REFUSALS, task, has_expired: false, pause: Duration::ZERO }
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
            (gap.from, gap.page) = (kept, None);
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
            (gap.from, gap.page) = (grid.resume, None);
            return Vec::new();
        };
        match self.read(&grid, &group).await {
            Ok(mut values) => {
                self.task.succeed(Instant::now(), self.pause);
                gap.page = Some(Page { end: grid.resume, after: parts(last.address) });
                values.retain(retro::has_value);
                values
            }
            Err(fault) => {
                self.task.record_failure(fault);
                self.task.back_off(Instant::now());
                self.pause = self.task.due_in(Instant::now());
                Vec::new()
            }
        }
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
        let read = grid.read(&self.archive.link, sources).await;
        self.pause = idle_time(began).max(MIN_PAUSE);
        match read {
            Ok(values) => Ok(values.ok_or_else(|| retro::WRONG_SAMPLE_COUNT.into())),
            Err(error @ Refused { refusal, .. }) if refusal != Refusal::Unavailable => Ok(Err(error.to_string())),
            Err(error) => Err(error.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_of_version_1_loads_and_is_stored_the_same() {
        let stored: serde_json::Value = serde_json::from_str(include_str!("cursors-v1.json")).unwrap();
        let cursor = Cursor::deserialize(&stored[CURSOR]).unwrap();
        let at = |second: &str| format!("2026-12-24T19:08:{second}Z").parse::<Timestamp>().unwrap();
        assert_eq!((cursor.polled, cursor.reached), (Some(at("21.668")), Some(at("19.034"))));
        let fields = |gap: &Gap| (gap.from, gap.to, gap.page.map(|page| (page.end, page.after)));
        assert_eq!(
            cursor.gaps.iter().map(fields).collect::<Vec<_>>(),
            [(at("06"), at("10.03"), Some((at("10.03"), [1, 1, 205]))), (at("11"), at("19.034"), None)]
        );
        assert_eq!(serde_json::to_value(&cursor).unwrap(), stored[CURSOR]);
    }

    #[test]
    fn a_gap_repeats_no_sample_of_the_one_before_unless_the_clock_was_set_back() {
        let (mut cursor, at) = (Cursor::default(), |millisecond| Timestamp::from_millisecond(millisecond).unwrap());
        for (from, to) in [(10_000, 20_010), (19_300, 30_000), (5_000, 8_000)] {
            cursor.open(at(from), at(to), 1);
        }
        assert_eq!(cursor.gaps.iter().map(|gap| gap.from.as_second()).collect::<Vec<_>>(), [10, 21, 5]);
    }

    #[test]
    fn a_flapping_link_neither_grows_the_cursor_nor_loses_a_gap() {
        let (mut cursor, at) = (Cursor::default(), |second| Timestamp::from_second(second).unwrap());
        (0..1000).for_each(|n| cursor.open(at(n * 10), at(n * 10 + 5), 1));
        assert_eq!(cursor.gaps.len(), MAX_GAPS);
        assert!((0..1000).all(|n| cursor.gaps.iter().any(|gap| gap.from <= at(n * 10) && at(n * 10 + 5) <= gap.to)));
    }
}
