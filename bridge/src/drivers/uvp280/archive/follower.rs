//! Reads each pipe's periods as they end, and those that were missed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::Pipe;
use jiff::SignedDuration;
use jiff::civil::DateTime;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::cursor::Cursor;
use super::grid::{MINUTE, Span};
use super::{GAP, Present, Reader, points};
use crate::drivers::Fault;
use crate::drivers::periodic::{LogLines, Periodic};
use crate::hub::Records;
use crate::model::message::time_text;
use crate::model::{Event, Record};

/// Between two rounds of a recovery, which leaves the device time for its other clients.
const BREATH: Duration = Duration::from_millis(20);
const LONGEST_REST: Duration = Duration::from_secs(60);

/// Goes round the pipes, a period of each at a time. `reach` is how far back missed periods are read.
pub async fn follow(reader: Arc<Reader>, reach: SignedDuration, caught_up: oneshot::Sender<()>) {
    let (mut presents, mut caught_up) = (reader.present.clone(), Some(caught_up));
    let mut tracks: BTreeMap<Pipe, Track> = BTreeMap::new();
    loop {
        let pipes = presents.borrow_and_update().plant.pipes.clone();
        if caught_up.is_some() || !tracks.keys().eq(&pipes) {
            tracks.retain(|pipe, _| pipes.contains(pipe));
            let Some(mut batch) = reader.batch() else { return };
            points::retire_all_but(&pipes, &mut batch);
        }
        let mut is_behind = false;
        for pipe in pipes {
            let is_known_to_fail = tracks.values().any(|track| track.task.failures() > 0);
            let track = tracks.entry(pipe).or_insert_with(|| Track::new(reader.clone(), pipe, reach));
            is_behind |= track.take_turn(is_known_to_fail).await;
        }
        if is_behind {
            sleep(BREATH).await;
            continue;
        }
        let _ = caught_up.take().map(|done| done.send(()));
        if presents.changed().await.is_err() {
            return;
        }
    }
}

enum Progress {
    Behind,
    UpToDate,
    /// The period has ended, but the device has yet to write it or anything after it.
    Unwritten,
}

/// What a pipe's points have yet to show.
enum Unshown {
    Nothing,
    /// The cursor's last period, which an outage has taken from them.
    Last,
    These(Vec<Record>),
}

/// One pipe's archive.
struct Track {
    reader: Arc<Reader>,
    pipe: Pipe,
    key: String,
    reach: SignedDuration,
    unshown: Unshown,
    /// What had ended by this time and is still unread was missed in an outage.
    missed_until: Option<DateTime>,
    /// The user has left out all its points.
    is_unwanted: bool,
    is_waiting_for_clock: bool,
    task: Periodic,
}

impl Track {
    fn new(reader: Arc<Reader>, pipe: Pipe, reach: SignedDuration) -> Self {
        let key = format!("archive/{pipe}");
        let missed_until = reader.device.cursor::<Cursor>(&key).map(|_| reader.present.borrow().settled());
        let log = LogLines {
            failed: format!("GetArchives failed for pipe {pipe}, and will be tried again"),
            failed_again: format!("GetArchives failed for pipe {pipe}"),
            recovered: format!("the archive of pipe {pipe} is answered again"),
        };
        let task = Periodic::new(&reader.device, &key, LONGEST_REST, log);
        Self {
            reader,
            pipe,
            key,
            reach,
            unshown: Unshown::Last,
            missed_until,
            is_unwanted: false,
            is_waiting_for_clock: false,
            task,
        }
    }

    /// Whether more is due at once.
    async fn take_turn(&mut self, is_known_to_fail: bool) -> bool {
        let began = Instant::now();
        let present = self.reader.present.borrow().clone();
        if self.is_unwanted || !self.task.is_due(began) || !present.is_known {
            return false;
        }
        match self.advance(&present).await {
            Ok(progress @ (Progress::Behind | Progress::UpToDate)) => {
                self.task.succeed(Instant::now(), Duration::ZERO);
                return matches!(progress, Progress::Behind);
            }
            Ok(Progress::Unwritten) => self.task.record_success(),
            Err(fault) => {
                self.task.record_failure_with(fault, !is_known_to_fail);
                self.missed_until = Some(present.settled());
                // The live values had to wait meanwhile, and now get the connection for longer.
                sleep(3 * began.elapsed()).await;
            }
        }
        self.task.back_off(Instant::now());
        false
    }

    /// Reads at most one period. The points show only the newest, so that a recovery does not pass through them.
    async fn advance(&mut self, present: &Present) -> Result<Progress, Fault> {
        let (reader, now) = (self.reader.clone(), present.settled());
        let mut cursor = self.cursor(present).await;
        let mut progress = Progress::UpToDate;
        if cursor.due(&reader.grid, now).is_some() {
            match self.read_period(cursor.clone(), present).await? {
                Some(moved) if moved.due(&reader.grid, now).is_some() => return Ok(Progress::Behind),
                Some(moved) => cursor = moved,
                None => progress = Progress::Unwritten,
            }
        }
        if let (Unshown::Last, Some(last)) = (&self.unshown, cursor.last) {
            self.unshown = Unshown::These(reader.records(&reader.sum(self.pipe, last).await?));
        }
        if let Unshown::These(records) = std::mem::replace(&mut self.unshown, Unshown::Nothing)
            && let Some(mut batch) = reader.batch()
        {
            points::show(&records, self.pipe, &mut batch);
        }
        Ok(progress)
    }

    /// The stored cursor, brought in line with the device and the clock that are there now.
    async fn cursor(&mut self, present: &Present) -> Cursor {
        let (Reader { device, grid, .. }, pipe, now) = (&*self.reader, self.pipe, present.settled());
        let stored = device.cursor::<Cursor>(&self.key);
        let mut cursor = stored.clone().unwrap_or_else(|| Cursor::at_present(grid, now));
        let news = [cursor.follow_clock(grid, now), cursor.follow_device(present.serial.as_deref(), grid, now)];
        news.into_iter().flatten().for_each(|line| warn!("the archive of pipe {pipe}: {line}"));
        let is_ahead = cursor.until.duration_since(now) > MINUTE;
        if !std::mem::replace(&mut self.is_waiting_for_clock, is_ahead) && is_ahead {
            warn!("the device's clock has gone back: the archive of pipe {pipe} goes on from {}", cursor.until);
        }
        if stored.as_ref() != Some(&cursor) {
            device.record(Records::default().with_cursor(&self.key, &cursor)).await;
        }
        cursor
    }

    /// Records the next period, and gives the cursor after it.
    async fn read_period(&mut self, mut cursor: Cursor, present: &Present) -> Result<Option<Cursor>, Fault> {
        let (reader, pipe) = (self.reader.clone(), self.pipe);
        let skipped = cursor.keep_within(self.reach, &reader.grid, present.settled());
        let sum = reader.sum(pipe, reader.grid.starting(cursor.until)).await?;
        if !sum.is_final(present.clock) || (sum.covered.is_none() && sum.next.is_none()) {
            return Ok(None);
        }
        let values = reader.records(&sum);
        if sum.covered.is_some() && values.is_empty() {
            self.is_unwanted = true;
            return Ok(None);
        }
        let following = if sum.reaches_the_end() { None } else { reader.following(&sum).await? };
        let resumes = following.and_then(|first| first.covered).map(|covered| covered.start);
        let holes = cursor.pass(sum.span.clone(), &reader.runs(&sum).await?, resumes, &reader.grid);

        if let Some(span) = skipped {
            warn!("the archive of pipe {pipe} for {span:?} is older than `backfill`: `fieldbridge export` can read it");
        }
        let events = holes.iter().map(|hole| self.gap(hole)).collect();
        reader
            .device
            .record(Records { events, ..Records::of_values(values.clone()) }.with_cursor(&self.key, &cursor))
            .await;
        if !values.is_empty() {
            self.unshown = Unshown::These(values);
        }
        Ok(Some(cursor))
    }

    fn gap(&self, hole: &Span) -> Event {
        let (Reader { device, grid, .. }, pipe) = (&*self.reader, self.pipe);
        let [from, to] = [hole.start, hole.end].map(|time| time_text(grid.instant(time)));
        let message = format!("The archive of pipe {pipe} has no records from {from} to {to}");
        warn!("{message}");
        Event::new(device.name(), &GAP, grid.instant(hole.end), pipe)
            .saying(500, message)
            .with("pipe", i64::from(pipe.get()))
            .with("from", from)
            .with("to", to)
            .late(self.missed_until.is_some_and(|missed| hole.end <= missed))
    }
}
