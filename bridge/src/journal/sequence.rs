//! The events of all devices in the order of writing, for a reader that keeps its own cursor.

use std::sync::Arc;

use rusqlite::{Connection, Result};

use super::{Journal, PendingRead, events};
use crate::model::Event;

pub struct StoredEvent {
    pub row: i64,
    pub device: Arc<str>,
    pub event: Event,
}

pub struct EventPage {
    /// Damaged rows are left out.
    pub events: Vec<StoredEvent>,
    /// The cursor for the next page.
    pub end: i64,
}

impl Journal {
    /// The row of the newest event, or 0.
    pub fn newest_event(&self) -> impl PendingRead<i64> + use<> {
        self.read(|dbs| {
            let newest = |db: &Connection| {
                db.prepare_cached("SELECT coalesce(max(id), 0) FROM events")?.query_row([], |row| row.get::<_, i64>(0))
            };
            dbs.iter().try_fold(0, |row, db| Ok(newest(db)?.max(row)))
        })
    }

    /// The row of the newest event after the row `cursor`, and how many there are. With none, the row is `cursor`.
    pub fn count_events_after(&self, cursor: i64) -> impl PendingRead<(i64, i64)> + use<> {
        self.read(move |dbs| {
            dbs.iter().try_fold((cursor, 0), |(row, count), db| {
                let mut select =
                    db.prepare_cached("SELECT coalesce(max(id), ?1), count(*) FROM events WHERE id > ?1")?;
                let (newest, more): (i64, i64) = select.query_row([row], |row| row.try_into())?;
                Ok((newest, count + more))
            })
        })
    }

    /// At most `limit` events that follow the row `cursor`.
    pub fn events_after(&self, cursor: i64, limit: u32) -> impl PendingRead<EventPage> + use<> {
        self.read(move |dbs| {
            let mut page = EventPage { events: Vec::new(), end: cursor };
            for db in dbs {
                if page.end == cursor {
                    fill(&mut page, db, limit)?;
                }
            }
            Ok(page)
        })
    }

    /// Whether the journal has a file, and so outlives this run.
    pub fn has_file(&self) -> impl PendingRead<bool> + use<> {
        self.read(|dbs| Ok(dbs.iter().any(|db| db.path() != Some(""))))
    }
}

fn fill(page: &mut EventPage, db: &Connection, limit: u32) -> Result<()> {
    let mut select = db.prepare_cached("SELECT id, device, crc, data FROM events WHERE id > ? ORDER BY id LIMIT ?")?;
    let mut rows = select.query([page.end, limit.into()])?;
    while let Some(row) = rows.next()? {
        page.end = row.get("id")?;
        if let (Ok(device), Some(event)) = (row.get_ref("device")?.as_str(), events::event_of(row)?) {
            page.events.push(StoredEvent { row: page.end, device: device.into(), event });
        }
    }
    Ok(())
}
