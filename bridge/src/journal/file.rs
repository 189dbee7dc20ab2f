//! The journal's file: its lock, its version, and recovery from damage.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

pub const NAME: &str = "journal.db";
/// Each leads to the next version, and the first makes version 1.
const MIGRATIONS: [&str; 2] = [include_str!("schema.sql"), include_str!("version-2.sql")];
const VERSION: u32 = MIGRATIONS.len() as u32;
/// `FBJL`, in the header of every journal.
const APPLICATION_ID: u32 = 0x4642_4a4c;
/// A larger file is not read through at each start. Damage in it shows when that part is used.
const MAX_CHECKED_BYTES: u64 = 64 << 20;

/// Deleting rows takes room in the write-ahead log too, so the journal leaves this much of its disk free.
const RESERVE: u64 = 8 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another bridge is using this folder: stop it, or give each its own `data_dir`")]
    Locked,
    #[error(
        "it has version {0}, and this release reads up to {VERSION}: run a newer release, or set another `data_dir`"
    )]
    TooNew(u32),
    #[error("database or disk is full")]
    Full,
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Sqlite(rusqlite::Error),
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Damaged(error.to_string()),
            _ => Self::Sqlite(error),
        }
    }
}

pub struct Folder {
    path: PathBuf,
    /// Held for as long as the process lives, however it ends.
    lock: Option<File>,
}

impl Folder {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), lock: None }
    }

    pub fn file(&self) -> PathBuf {
        self.path.join(NAME)
    }

    /// Opens the journal, or makes one. `log_bytes` is about how large its write-ahead log may grow.
    pub fn open(&mut self, log_bytes: u64) -> Result<Connection, Error> {
        self.lock()?;
        let size = self.check_header()?;
        let db = Connection::open(self.file())?;
        // Until the version is known, not even closing may write to the file.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        db.busy_timeout(std::time::Duration::from_millis(200))?;
        let version = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
        match version {
            // A commit writes a page of each table and index that it touches, so small pages halve the disk's wear.
            0 => db.execute_batch(
                "PRAGMA page_size = 1024; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL",
            )?,
            1..=VERSION => check(&db, size)?,
            newer => return Err(Error::TooNew(newer)),
        }
        migrate(&db, version).map_err(schema_error)?;
        db.prepare("SELECT r.elapsed, c.elapsed, e.elapsed FROM runs r, chunks c, events e").map_err(schema_error)?;
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        let page_size: u32 = db.pragma_query_value(None, "page_size", |row| row.get(0))?;
        db.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY;
             PRAGMA journal_size_limit = {log_bytes}; PRAGMA wal_autocheckpoint = {}",
            log_bytes / u64::from(page_size.max(1))
        ))?;
        Ok(db)
    }

    pub fn open_for_reading(&self) -> rusqlite::Result<Connection> {
        let db = Connection::open_with_flags(
            self.file(),
            OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?;
        db.execute_batch("PRAGMA temp_store = MEMORY")?;
        Ok(db)
    }

    pub fn log_size(&self) -> u64 {
        fs::metadata(self.path.join(format!("{NAME}-wal"))).map_or(0, |log| log.len())
    }

    /// Whether the disk has room for `bytes` in the log, for the whole log in the file, and for the reserve.
    pub fn has_room(&self, bytes: u64) -> bool {
        // Some file systems do not tell their size.
        let Some(disk) = fs4::statvfs(&self.path).ok().filter(|disk| disk.total_space() > 0) else { return true };
        disk.available_space() >= 2 * bytes + self.log_size() + RESERVE.min(disk.total_space() / 8)
    }

    fn lock(&mut self) -> Result<(), Error> {
        if self.lock.is_none() {
            let mut folder = fs::DirBuilder::new();
            // Events hold card numbers and breath test results.
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o750);
            folder.recursive(true).create(&self.path)?;
            let path = self.path.join("journal.lock");
            let lock =
                File::open(&path).or_else(|_| File::options().create(true).truncate(false).write(true).open(&path))?;
            lock.try_lock()
                .map_err(|error| if let TryLockError::Error(error) = error { error.into() } else { Error::Locked })?;
            self.lock = Some(lock);
        }
        Ok(())
    }

    /// Returns the file's size. This runs before SQLite, which would delete the log of a file that it cannot read.
    fn check_header(&self) -> Result<u64, Error> {
        let mut file = match File::open(self.file()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
            opened => opened?,
        };
        let (size, mut header) = (file.metadata()?.len(), [0; 100]);
        if size > 0
            && (size < 100 || file.read_exact(&mut header).map(|()| !header.starts_with(b"SQLite format 3\0"))?)
        {
            return Err(Error::Damaged("it is not an SQLite file".into()));
        }
        match u32::from_be_bytes([header[60], header[61], header[62], header[63]]) {
            newer if newer > VERSION => Err(Error::TooNew(newer)),
            _ => Ok(size),
        }
    }

    /// Moves the journal, which must be closed, into a new folder beside it, and returns that folder.
    pub fn set_aside(&self, now: Timestamp) -> io::Result<PathBuf> {
        let aside = self.path.join(now.strftime("damaged-%Y%m%dT%H%M%S%.3fZ").to_string());
        fs::create_dir(&aside)?;
        for name in ["-wal", "-shm", ""].map(|suffix| format!("{NAME}{suffix}")) {
            match fs::rename(self.path.join(&name), aside.join(&name)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(aside)
    }
}

pub fn in_memory() -> Result<Connection, Error> {
    let db = Connection::open_in_memory()?;
    db.execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
    migrate(&db, 0)?;
    Ok(db)
}

/// All or nothing.
fn migrate(db: &Connection, version: u32) -> rusqlite::Result<()> {
    let Some(steps @ [_, ..]) = MIGRATIONS.get(version as usize..) else { return Ok(()) };
    let schema = steps.concat();
    db.execute_batch(&format!(
        "BEGIN; {schema} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT"
    ))
}

/// An error in our own SQL means that the file's tables are not ours.
fn schema_error(error: rusqlite::Error) -> Error {
    match error.sqlite_error_code() {
        None | Some(ErrorCode::Unknown) => Error::Damaged(error.to_string()),
        _ => error.into(),
    }
}

fn check(db: &Connection, size: u64) -> Result<(), Error> {
    let probe = "SELECT b.span, s.gone, c.data, e.data, o.lane, k.value FROM blocks b, series s, chunks c, events e, owed o, cursors k";
    db.prepare(probe).map_err(schema_error)?;
    if size > MAX_CHECKED_BYTES {
        return Ok(());
    }
    let report: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(schema_error)?;
    if report == "ok" { Ok(()) } else { Err(Error::Damaged(report.replace('\n', " "))) }
}
