//! Reads each pipe's periods as they end, and those that were missed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::Pipe;
use jiff::SignedDuration;
use jiff::civil::DateTime;
use tokio::sync::{Mutex, oneshot};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::cursor::Cursor;
use super::grid::{MINUTE, Span};
use super::reader::{MAX_WRITE_DELAY, Sum};
use super::retries::Retries;
use super::{GAP, Reader, Snapshot, points};
use crate::drivers::Fault;
use crate::drivers::periodic::{LogLines, Periodic};
use crate::drivers::uvp280::wanted::Wanted;
use crate::hub::Records;
use crate::model::message::time_text;
use crate::model::{Event, LATE_AFTER, Record};

/// The pause between backfill rounds, which leaves the device time for its other clients.
const ROUND_PAUSE: Duration = Duration::from_millis(20);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// Longer, because a failed request may cost the connection, and with it the live values.
const MAX_DIAL_IN_BACKOFF: Duration = Duration::from_mins(10);
/// The points wait for the next period if the last one cannot be read again in this many attempts.
const MAX_REREADS: u32 = 3;

/// They outlast an outage, because a damaged period may cause one at each attempt.
#[derive(Default)]
pub struct Followers(Mutex<BTreeMap<Pipe, PipeFollower>>);

/// Reads one period of each pipe in turn. `backfill` is how far back missed periods are read.
pub async fn follow(
    reader: Arc<Reader>,
    followers: Arc<Followers>,
    backfill: SignedDuration,
    caught_up: oneshot::Sender<()>,
) {
    let mut snapshots = reader.snapshot.clone();
    let mut caught_up = Some(caught_up);
    let mut followers = followers.0.lock().await;
    followers.values_mut().for_each(PipeFollower::resume);
    loop {
        let pipes = snapshots.borrow_and_update().layout.pipes.clone();
        if caught_up.is_some() || !followers.keys().eq(&pipes) {
            followers.retain(|pipe, _| pipes.contains(pipe));
            let Some(mut batch) = reader.batch() else { return };
            points::remove_all_but(&pipes, &mut batch);
        }
        let mut is_behind = false;
        // A failing pipe goes last, so that it cannot take the connection from the others.
        let mut pipes = Vec::from_iter(pipes);
        pipes.sort_by_key(|pipe| followers.get(pipe).map_or(0, |follower| follower.task.failures()));
        for pipe in pipes {
            let is_already_failing = followers.values().any(|follower| follower.task.failures() > 0);
            let follower = followers.entry(pipe).or_insert_with(|| PipeFollower::new(reader.clone(), pipe, backfill));
            is_behind |= follower.run_if_due(is_already_failing).await;
        }
        if is_behind {
            sleep(ROUND_PAUSE).await;
            continue;
        }
        let _ = caught_up.take().map(|done| done.send(()));
        if snapshots.changed().await.is_err() {
            return;
        }
    }
}

enum Progress {
    Behind,
    UpToDate,
    /// The period has ended, but the device has not yet written it or any later record.
    Unwritten,
}

/// What remains to be published to a pipe's points.
enum Unpublished {
    Nothing,
    /// The cursor's last period, which must be read again after an outage.
    LastPeriod,
    Records(Vec<Record>),
}

/// Follows one pipe's archive.
struct PipeFollower {
    reader: Arc<Reader>,
    pipe: Pipe,
    key: String,
    backfill: SignedDuration,
    unpublished: Unpublished,
    /// Unread periods that ended by this time were missed in an outage, so their gaps are `late`.
    missed_until: Option<DateTime>,
    /// When there was last nothing to read. A gap is `late` too if the bridge has been paused since.
    last_caught_up: Instant,
    /// The configuration excludes all its points.
    is_unwanted: bool,
    is_waiting_for_clock: bool,
    task: Periodic,
    retries: Retries,
}

impl PipeFollower {
    fn new(reader: Arc<Reader>, pipe: Pipe, backfill: SignedDuration) -> Self {
        let key = format!("archive/{pipe}");
        let log = LogLines {
            failed: format!("GetArchives failed for pipe {pipe}, and will be tried again"),
            failed_again: format!("GetArchives failed for pipe {pipe}"),
            recovered: format!("the archive of pipe {pipe} is answered again"),
        };
        let max_backoff = if reader.link.is_dial_in() { MAX_DIAL_IN_BACKOFF } else { MAX_BACKOFF };
        let task = Periodic::new(&reader.device, &key, max_backoff, log);
        let is_unwanted = !Wanted(&reader.device.rules()).archive(pipe);
        let mut follower = Self {
            reader,
            pipe,
            key,
            backfill,
            unpublished: Unpublished::LastPeriod,
            missed_until: None,
            last_caught_up: Instant::now(),
            is_unwanted,
            is_waiting_for_clock: false,
            task,
            retries: Retries::default(),
        };
        follower.resume();
        follower
    }

    /// Call at the start, and after an outage.
    fn resume(&mut self) {
        let Reader { device, link, snapshot, .. } = &*self.reader;
        self.unpublished = Unpublished::LastPeriod;
        self.missed_until = device.cursor::<Cursor>(&self.key).map(|_| snapshot.borrow().written_until());
        self.last_caught_up = Instant::now();
        if !link.is_dial_in() || self.task.failures() == 0 {
            self.task.demand();
        }
    }

    /// Returns whether another period is due at once.
    async fn run_if_due(&mut self, is_already_failing: bool) -> bool {
        let began = Instant::now();
        let snapshot = self.reader.snapshot.borrow().clone();
        if self.is_unwanted || !self.task.is_due(began) || !snapshot.is_identified || self.reader.link.awaits_dial_in()
        {
            return false;
        }
        let progress = self.advance(&snapshot).await;
        if matches!(progress, Ok(Progress::UpToDate | Progress::Unwritten)) {
            self.last_caught_up = began;
        }
        match progress {
            Ok(progress @ (Progress::Behind | Progress::UpToDate)) => {
                self.task.succeed(Instant::now(), Duration::ZERO);
                return matches!(progress, Progress::Behind);
            }
            Ok(Progress::Unwritten) => {
                self.task.record_success();
                self.task.back_off(Instant::now());
            }
            Err(fault) => {
                self.task.record_failure_with(fault, !is_already_failing);
                self.missed_until = Some(snapshot.written_until());
                self.task.back_off(Instant::now() + 3 * began.elapsed());
                // The failed request blocked the polls, so they now get the connection three times as long.
                sleep(3 * began.elapsed()).await;
            }
        }
        false
    }

    /// Reads at most one period. Only the newest is published to the points: backfill goes only to history.
    async fn advance(&mut self, snapshot: &Snapshot) -> Result<Progress, Fault> {
        let (reader, now) = (self.reader.clone(), snapshot.written_until());
        let mut cursor = self.cursor(snapshot);
        let mut progress = Progress::UpToDate;
        if cursor.due(&reader.grid, now).is_some() {
            self.task.set_backlog(now.duration_since(cursor.until).min(self.backfill));
            match self.read_period(cursor.clone(), snapshot).await? {
                Some(moved) if moved.due(&reader.grid, now).is_some() => return Ok(Progress::Behind),
                Some(moved) => cursor = moved,
                None => progress = Progress::Unwritten,
            }
        }
        self.task.set_backlog(SignedDuration::ZERO);
        if let (Unpublished::LastPeriod, Some(last)) = (&self.unpublished, cursor.last) {
            self.unpublished = match reader.sum(self.pipe, last).await {
                Ok(sum) => Unpublished::Records(reader.records(&sum)),
                Err(fault) if self.task.failures() + 1 < MAX_REREADS => return Err(fault),
                Err(fault) => {
                    warn!("the archive points of pipe {} wait for the next period: {fault}", self.pipe);
                    Unpublished::Nothing
                }
            };
        }
        if let Unpublished::Records(records) = std::mem::replace(&mut self.unpublished, Unpublished::Nothing)
            && let Some(mut batch) = reader.batch()
        {
            points::publish(&records, self.pipe, &mut batch);
        }
        Ok(progress)
    }

    /// The stored cursor, adjusted for a replaced device or a changed clock.
    fn cursor(&mut self, snapshot: &Snapshot) -> Cursor {
        let (Reader { device, grid, .. }, pipe, now) = (&*self.reader, self.pipe, snapshot.written_until());
        let stored = device.cursor::<Cursor>(&self.key);
        let mut cursor = stored.clone().map_or_else(|| Cursor::starting_now(grid, now), Cursor::upgraded);
        let set_back =
            if snapshot.has_own_clock { cursor.follow_clock(grid, now, snapshot.bridge_clock) } else { None };
        let warnings = [set_back, cursor.follow_device(snapshot.serial.as_deref(), grid, now)];
        warnings.into_iter().flatten().for_each(|line| warn!("the archive of pipe {pipe}: {line}"));
        let is_ahead = snapshot.has_own_clock && cursor.until.duration_since(now) > MINUTE;
        if !std::mem::replace(&mut self.is_waiting_for_clock, is_ahead) && is_ahead {
            warn!("the device's clock has gone back: the archive of pipe {pipe} goes on from {}", cursor.until);
        }
        // The bridge's clock alone does not fix where a first start begins.
        if stored.map_or(snapshot.has_own_clock, |stored| stored != cursor) {
            // If this is refused, the next call adjusts the cursor again.
            drop(device.record(Records::default().with_cursor(&self.key, &cursor)));
        }
        cursor
    }

    /// Records the next period, or its loss, and returns the cursor after it.
    async fn read_period(&mut self, mut cursor: Cursor, snapshot: &Snapshot) -> Result<Option<Cursor>, Fault> {
        let (reader, pipe) = (self.reader.clone(), self.pipe);
        let skipped = cursor.keep_within(self.backfill, &reader.grid, snapshot.written_until());
        let Some(period) = cursor.due(&reader.grid, snapshot.written_until()) else { return Ok(None) };
        let probe = self.probe(&period, snapshot).await?;
        let is_last_attempt = probe.is_some() && self.retries.is_last(&period, Instant::now());
        self.retries.record_attempt(&period, probe.is_some(), Instant::now());

        let is_written = |sum: &Sum| sum.is_final(snapshot) && (sum.covered.is_some() || sum.next.is_some());
        let sum = reader.sum(pipe, period.clone()).await.map(|sum| Some(sum).filter(is_written));
        let records = match (sum, probe) {
            (Ok(Some(sum)), _) => {
                let values = reader.records(&sum);
                // A pipe with no point so far has none that the configuration wants.
                if sum.covered.is_some() && values.is_empty() && !points::has_any(pipe, &reader.device.batch()) {
                    self.is_unwanted = true;
                    return Ok(None);
                }
                let (runs, resumes) = match reader.coverage(&sum).await {
                    Err(fault) if is_last_attempt => {
                        warn!("the archive of pipe {pipe} for {period:?} cannot be searched for gaps: {fault}");
                        self.retries.give_up(&period);
                        (Vec::from_iter(sum.covered), None)
                    }
                    coverage => coverage?,
                };
                let gaps = cursor.advance(period, &runs, resumes, &reader.grid);
                Records { events: gaps.iter().map(|gap| self.gap_event(gap)).collect(), ..Records::of_values(values) }
            }
            (unread, Some(_)) if is_last_attempt => {
                let cause = unread.err().unwrap_or_else(|| Fault::new("the device gives no record of it"));
                warn!("the archive of pipe {pipe} for {period:?} cannot be read, and is a gap: {cause}");
                self.retries.give_up(&period);
                cursor.give_up(period.clone());
                Records::default()
            }
            (unread, _) => return unread.map(|_| None),
        };

        if let Some(span) = skipped {
            warn!("the archive of pipe {pipe} for {span:?} is older than `backfill`: `fieldbridge export` can read it");
        }
        let values = records.values.clone();
        reader.device.record(records.with_cursor(&self.key, &cursor)).await?;
        if !values.is_empty() {
            self.unpublished = Unpublished::Records(values);
        }
        Ok(Some(cursor))
    }

    /// Before a retry of `period`: the sum of a later one, if the device gives it.
    async fn probe(&mut self, period: &Span, snapshot: &Snapshot) -> Result<Option<Sum>, Fault> {
        let later = self.reader.grid.ended_by(snapshot.clock.saturating_sub(MAX_WRITE_DELAY));
        if later.start < period.end || !self.retries.is_probe_due(period) {
            return Ok(None);
        }
        let sum = self.reader.sum(self.pipe, later).await.inspect_err(|_| self.retries.record_failed_probe())?;
        Ok(Some(sum).filter(|sum| sum.covered.is_some()))
    }

    fn gap_event(&self, gap: &Span) -> Event {
        let (Reader { device, grid, .. }, pipe) = (&*self.reader, self.pipe);
        let [from, to] = [gap.start, gap.end].map(|time| time_text(grid.instant(time)));
        let message = format!("The archive of pipe {pipe} has no records from {from} to {to}");
        warn!("{message}");
        let was_paused = device.clock().jumps_after(self.last_caught_up).iter().any(|jump| jump.pause() > LATE_AFTER);
        Event::new(device.name(), &GAP, grid.instant(gap.end), pipe)
            .saying(500, message)
            .with("pipe", i64::from(pipe.get()))
            .with("from", from)
            .with("to", to)
            .late(was_paused || self.missed_until.is_some_and(|missed| gap.end <= missed))
    }
}
