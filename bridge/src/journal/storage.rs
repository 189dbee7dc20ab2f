//! Where writes go: to the file, or to memory while the file cannot take them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rusqlite::Connection;
use rusqlite::config::DbConfig;
use tracing::{error, info};

use super::compaction::Compactor;
use super::file::{self, Error, Folder};
use super::health::{Cause, Monitor};
use super::ids::Ids;
use super::reader::SharedConnection;
use super::retention::{Pages, Retention};
use super::run::CurrentRun;
use super::store::{Ack, Job, Store};
use super::{Dropped, Outbox, ReadError, Settings};
use crate::hub::StoreError;
use crate::model::Clock;
use crate::net::Backoff;

/// What the journal may hold in memory, when it is turned off or the disk has failed.
const MEMORY_BYTES: u64 = 16 << 20;
const MAX_LOG_BYTES: u64 = 8 << 20;
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// Events wait meanwhile.
const MAX_SHRINK_TIME: Duration = Duration::from_millis(300);
/// The most acks that wait for a failed disk. Further ones are dropped, which causes duplicates but no loss.
const MAX_MISSED_ACKS: usize = 4096;

pub struct Storage {
    settings: Settings,
    pub outboxes: Vec<Outbox>,
    pub ids: Ids,
    pub run: CurrentRun,
    /// The file has been open in this run, so the journal's time continues from its last run.
    has_opened: bool,
    folder: Option<Folder>,
    /// While there is a `memory` too, it is only read.
    disk: Option<Store>,
    memory: Option<Store>,
    /// Open only while the file has all the rows.
    pub reader: SharedConnection,
    compactor: Compactor,
    missed_acks: Vec<Ack>,
    backoff: Backoff,
    pub retry_at: Option<Instant>,
    pub monitor: Arc<Monitor>,
}

impl Storage {
    /// Fails only if the folder is locked or the file is too new. After any other error, writes go to memory.
    pub fn open(
        settings: Settings,
        outboxes: Vec<Outbox>,
        clock: Clock,
        monitor: Arc<Monitor>,
    ) -> Result<Self, String> {
        let mut storage = Self {
            folder: settings.folder.as_deref().map(Folder::new),
            compactor: Compactor::new(settings.max_age, settings.max_bytes),
            settings,
            outboxes,
            ids: Ids::new(),
            run: CurrentRun::new(clock),
            has_opened: false,
            disk: None,
            memory: None,
            reader: SharedConnection::default(),
            missed_acks: Vec::new(),
            backoff: Backoff::up_to(MAX_BACKOFF),
            retry_at: None,
            monitor,
        };
        match storage.open_disk() {
            Ok(()) => storage.open_reader(),
            Err(error @ (Error::Locked | Error::TooNew(_))) => return Err(format!("{}: {error}", storage.file())),
            Err(error) => storage.fail(error),
        }
        if storage.retry_at.is_some() && !storage.has_opened {
            storage.ids = Ids::from_clock(storage.run.now().wall);
        }
        storage.run.first_row = storage.ids.end();
        Ok(storage)
    }

    pub fn sync(&self) -> Duration {
        self.settings.sync
    }

    /// If this fails, the writer's thread does the reading.
    fn open_reader(&self) {
        *self.reader.lock() = self.folder.as_ref().and_then(|folder| folder.open_for_reading().ok());
    }

    /// Fails unless the file can take `bytes` more and still leave the room that pruning needs.
    fn make_room(&self, bytes: u64) -> Result<(), Error> {
        let (Some(folder), Some(disk)) = (&self.folder, &self.disk) else { return Ok(()) };
        // SQLite never starts its log over while reads follow one another.
        if folder.log_size() > self.log_bytes() * 3 / 2 || !folder.has_room(bytes) {
            let _no_reads = self.reader.lock();
            disk.db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
        }
        if folder.has_room(bytes) { Ok(()) } else { Err(Error::Full) }
    }

    fn log_bytes(&self) -> u64 {
        (self.settings.max_bytes / 16).min(MAX_LOG_BYTES)
    }

    fn file(&self) -> String {
        self.folder.as_ref().map_or_else(|| "the journal".into(), |folder| folder.file().display().to_string())
    }

    fn open_disk(&mut self) -> Result<(), Error> {
        let log_bytes = self.log_bytes();
        let Some(folder) = &mut self.folder else { return Ok(()) };
        let db = match folder.open(log_bytes) {
            Err(Error::Damaged(cause)) => {
                set_aside(folder, &cause, self.run.now().wall).and_then(|()| folder.open(log_bytes))?
            }
            opened => opened?,
        };
        self.ids.skip_used(&db)?;
        // The write-ahead log can exceed its size by one transaction, so twice its size is reserved.
        let retention = Retention::new(&self.settings, self.settings.max_bytes - 2 * log_bytes);
        let disk = Store::new(db, retention);
        if let Some(previous) = disk.last_run()?.filter(|_| !self.has_opened) {
            let shift = self.run.follow(&previous, self.settings.max_age);
            self.memory.iter().try_for_each(|memory| memory.shift_elapsed(shift))?;
        }
        self.has_opened = true;
        let disk = self.disk.insert(disk);
        // An output that is now turned off will never acknowledge its entries.
        let wanted: Vec<_> = self.outboxes.iter().map(|&outbox| (outbox as i64).to_string()).collect();
        disk.db.execute(&format!("DELETE FROM owed WHERE outbox NOT IN ({})", wanted.join(", ")), [])?;
        Ok(())
    }

    /// The store that takes the writes.
    fn active(&mut self) -> Result<(&mut Store, &[Outbox], &mut Ids, &mut CurrentRun), Error> {
        let store = match (&mut self.memory, &mut self.disk) {
            (Some(store), _) | (None, Some(store)) => store,
            (memory @ None, None) => memory.insert(in_memory(&self.settings)?),
        };
        Ok((store, &self.outboxes, &mut self.ids, &mut self.run))
    }

    /// Switches to memory, or stays there.
    fn fail(&mut self, error: Error) {
        *self.reader.lock() = None;
        if let Error::Damaged(cause) = &error
            && let (Some(disk), Some(folder)) = (self.disk.take(), &self.folder)
        {
            let _ = disk.db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
            drop(disk);
            // If this fails, so does the next attempt to open the file, and says why.
            let _ = set_aside(folder, cause, self.run.now().wall);
        }
        if self.monitor.set_problem(Some(format!("the journal cannot be written: {error}"))) {
            error!(
                "{} cannot be written: {error}. Free some space there, lower `max_size`, or allow writing. Until then the newest {} MiB \
                 are kept in memory, and a restart loses them",
                self.file(),
                MEMORY_BYTES >> 20
            );
        }
        self.memory = self.memory.take().or_else(|| in_memory(&self.settings).ok());
        self.retry_at = self.folder.as_ref().map(|_| Instant::now() + self.backoff.after(Duration::ZERO));
    }

    /// Tries to move from memory back to the disk.
    pub fn retry(&mut self) {
        let attempt = |storage: &mut Self| {
            if storage.disk.as_ref().is_none_or(|disk| disk.db.is_readonly(rusqlite::MAIN_DB).unwrap_or(true)) {
                storage.disk = None;
                storage.open_disk()?;
            }
            storage.shrink_disk()?;
            let pages = storage.memory.as_ref().map(|memory| Pages::of(&memory.db)).transpose()?;
            storage.make_room(pages.map_or(0, |pages| pages.used()))?;
            let (Some(disk), Some(memory)) = (&mut storage.disk, &storage.memory) else { return Ok(()) };
            Ok(disk.copy_from(memory, &storage.missed_acks)?)
        };
        if let Err(error) = attempt(self) {
            return self.fail(error);
        }
        self.memory = None;
        self.missed_acks = Vec::new();
        self.retry_at = None;
        self.backoff = Backoff::up_to(MAX_BACKOFF);
        self.open_reader();
        self.monitor.set_problem(None);
        info!("{} is being written again", self.file());
    }

    /// Applies the limits to a file that takes no new rows, as on a full disk. What is left waits for the next retry.
    fn shrink_disk(&mut self) -> Result<(), Error> {
        let deadline = Instant::now() + MAX_SHRINK_TIME;
        while let Some(disk) = self.disk.as_mut().filter(|_| Instant::now() < deadline) {
            disk.db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
            let (dropped, has_more) = disk.retention.prune(&mut disk.db, self.run.elapsed())?;
            self.monitor.count(Cause::Limits, dropped);
            if !has_more {
                break;
            }
            self.backoff = Backoff::up_to(MAX_BACKOFF);
        }
        Ok(())
    }

    /// Fails only if not even memory takes the jobs.
    pub fn commit(&mut self, jobs: &[Job]) -> Result<(), StoreError> {
        let attempt = |storage: &mut Self| -> Result<(), Error> {
            if storage.memory.is_none() {
                storage.make_room(jobs.iter().map(estimated_bytes).sum())?;
            }
            let (store, outboxes, ids, run) = storage.active()?;
            Ok(store.commit(jobs, outboxes, ids, run)?)
        };
        let outcome = attempt(self).or_else(|error| {
            self.fail(error);
            attempt(self)
        });
        if outcome.is_err() {
            jobs.iter().for_each(|job| self.monitor.count(Cause::Damage, lost(job)));
        }
        if self.retry_at.is_some() {
            jobs.iter().for_each(|job| self.note_missed_ack(job));
        }
        outcome.map_err(|_| StoreError::Failed)
    }

    fn note_missed_ack(&mut self, job: &Job) {
        let Job::Ack(new) = job else { return };
        let adjoins = |old: &&mut Ack| old.ids.end >= new.ids.start && new.ids.end >= old.ids.start;
        let same_queue = self.missed_acks.iter_mut().filter(|old| (old.outbox, old.queue) == (new.outbox, new.queue));
        if let Some(old) = same_queue.rev().find(adjoins) {
            old.ids = old.ids.start.min(new.ids.start)..old.ids.end.max(new.ids.end);
        } else if self.missed_acks.len() < MAX_MISSED_ACKS {
            self.missed_acks.push(new.clone());
        }
    }

    pub fn is_full(&mut self) -> bool {
        self.active().is_ok_and(|(store, ..)| store.retention.is_full(&store.db).unwrap_or(false))
    }

    /// One round of pruning and of compaction. Returns whether another is due.
    pub fn prune(&mut self) -> bool {
        // Pruning may use the reserve, and reports its own errors.
        let _ = self.make_room(0);
        match self.active().and_then(|(store, .., run)| Ok(store.retention.prune(&mut store.db, run.elapsed())?)) {
            Ok((dropped, has_more)) => {
                self.monitor.count(Cause::Limits, dropped);
                let store = self.memory.as_ref().or(self.disk.as_ref());
                self.monitor.set_coverage(store.and_then(|store| store.retention.coverage()));
                has_more | self.compact()
            }
            Err(error) => {
                self.fail(error);
                false
            }
        }
    }

    /// Only the file is compacted, and only while it takes the writes.
    fn compact(&mut self) -> bool {
        let (Some(disk), None) = (&mut self.disk, &self.memory) else { return false };
        match self.compactor.compact(&mut disk.db, self.run.elapsed()) {
            Ok((dropped, has_more)) => {
                self.monitor.count(Cause::Damage, dropped);
                has_more
            }
            Err(error) => {
                self.fail(error.into());
                false
            }
        }
    }

    /// Runs a query over the databases, the one with the older rows first.
    pub fn read<T>(&mut self, query: impl Fn(&[&Connection]) -> rusqlite::Result<T>) -> Result<T, ReadError> {
        let run = |storage: &Self| {
            query(&storage.disk.iter().chain(&storage.memory).map(|store| &store.db).collect::<Vec<_>>())
        };
        let outcome = run(self).or_else(|error| {
            // A value that we cannot convert spoils one row, and says nothing of the file.
            let rusqlite::Error::SqliteFailure(..) = error else { return Err(error) };
            self.fail(error.into());
            // A file that cannot be read must not hold back the events that are in memory.
            self.disk = None;
            run(self)
        });
        outcome.map_err(|error| ReadError::Unavailable(format!("the journal cannot be read: {error}")))
    }
}

impl Drop for Storage {
    /// The last connection to close empties the write-ahead log, and only the writer's can.
    fn drop(&mut self) {
        *self.reader.lock() = None;
    }
}

fn in_memory(settings: &Settings) -> Result<Store, Error> {
    Ok(Store::new(file::in_memory()?, Retention::new(settings, settings.max_bytes.min(MEMORY_BYTES))))
}

fn set_aside(folder: &Folder, cause: &str, now: Timestamp) -> Result<(), Error> {
    let aside = folder.set_aside(now)?.display().to_string();
    error!("{} is damaged ({cause}). It is kept in {aside}, and a new journal begins", folder.file().display());
    Ok(())
}

/// A generous guess at what a job adds to the file.
fn estimated_bytes(job: &Job) -> u64 {
    let counts = lost(job);
    64 * counts.unconfirmed_values + 1024 * counts.unconfirmed_events
}

fn lost(job: &Job) -> Dropped {
    match job {
        Job::Changes { batches, .. } => Dropped::unacked(batches.iter().map(|batch| batch.points.len()).sum(), 0),
        Job::Records { records, .. } => Dropped::unacked(records.values.len(), records.events.len()),
        Job::Ack(_) | Job::Cleared(..) => Dropped::default(),
    }
}
