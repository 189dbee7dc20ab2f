//! The outboxes: the rows that each receiver has not acknowledged yet.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use rusqlite::{Connection, Result, params};

use super::catalog::{POINT_COLUMNS, Series, point_of};
use super::health::{Cause, Monitor};
use super::store::Ack;
use super::writer::Message;
use super::{Dropped, Journal, PendingRead, chunk, events};
use crate::model::{Event, Point, Record};

/// One read gives about this many events or samples.
const READ_SIZE: usize = 1024;

/// A receiver. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outbox {
    Mqtt = 0,
    Sparkplug = 1,
}

impl Outbox {
    pub(super) fn takes(self, queue: Queue) -> bool {
        (self, queue) != (Self::Sparkplug, Queue::Events)
    }
}

/// Queues are delivered independently, so that an event never waits behind old values. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Queue {
    Events = 0,
    /// Values from a device's archive.
    Records = 1,
    /// Live changes. A receiver that got them from its feed acknowledges them by their [`crate::hub::Checkpoint`].
    Changes = 2,
}

/// One event or one chunk of values, acknowledged as a whole.
#[derive(Debug)]
pub struct OutboxEntry {
    pub id: i64,
    pub device: Arc<str>,
    pub content: Content,
}

#[derive(Debug)]
pub enum Content {
    Event(Event),
    /// Empty if the row was damaged.
    Values(Vec<Record>),
}

/// The bytes of a device's name, so that a damaged one can be read too.
pub type DeviceKey = Arc<[u8]>;

/// Some entries of each device, oldest first.
pub type EntriesByDevice = Vec<(DeviceKey, Vec<OutboxEntry>)>;

impl OutboxEntry {
    /// The number of messages that it makes.
    pub fn count(&self) -> usize {
        if let Content::Values(records) = &self.content { records.len() } else { 1 }
    }
}

impl Journal {
    /// The oldest unacknowledged entries among `ids`. Empty if there are none.
    pub fn unacked(&self, outbox: Outbox, queue: Queue, ids: Range<i64>) -> impl PendingRead<Vec<OutboxEntry>> + use<> {
        let monitor = self.monitor.clone();
        self.read(move |dbs| oldest(dbs.iter().map(|db| Reader { db, outbox, queue, monitor: &monitor }.within(&ids))))
    }

    /// The oldest unacknowledged events or records of each device, from its id in `starts` on.
    ///
    /// The devices share one read equally. Its cost depends on their number, and not on the depth of the queue.
    pub fn unacked_by_device(
        &self,
        outbox: Outbox,
        queue: Queue,
        starts: HashMap<DeviceKey, i64>,
    ) -> impl PendingRead<EntriesByDevice> + use<> {
        let monitor = self.monitor.clone();
        self.read(move |dbs| {
            let readers: Vec<_> = dbs.iter().map(|db| Reader { db, outbox, queue, monitor: &monitor }).collect();
            let mut devices = BTreeSet::new();
            readers.iter().try_for_each(|reader| reader.devices().map(|found| devices.extend(found)))?;
            let share = READ_SIZE.div_ceil(devices.len().max(1));
            let read = |device: DeviceKey| {
                let start = starts.get(&device).copied().unwrap_or(0);
                let entries = oldest(readers.iter().map(|reader| reader.of_device(&device, start, share)))?;
                Ok((device, entries))
            };
            devices.into_iter().map(read).collect()
        })
    }

    /// Counts values that a receiver's protocol cannot carry, and that are acknowledged without being sent.
    pub fn count_unsendable(&self, values: usize) {
        if values > 0 {
            self.monitor.count(Cause::Unsendable, Dropped::unacked(values, 0));
        }
    }

    /// The number of entries in each queue of each outbox.
    pub fn depths(&self) -> impl PendingRead<Vec<(Outbox, Queue, i64)>> + use<> {
        self.read_history(None, |dbs| {
            let queues_of = |outbox| [Queue::Events, Queue::Records, Queue::Changes].map(|queue| (outbox, queue));
            let queues = [Outbox::Mqtt, Outbox::Sparkplug].into_iter().flat_map(queues_of);
            let depth = |(outbox, queue): (Outbox, Queue)| {
                let count = |db: &&Connection| {
                    db.prepare_cached("SELECT count(*) FROM owed WHERE outbox = ? AND lane = ?")?
                        .query_row([outbox as i64, queue as i64], |row| row.get::<_, i64>(0))
                };
                Ok((outbox, queue, dbs.iter().map(count).sum::<Result<_>>()?))
            };
            queues.filter(|(outbox, queue)| outbox.takes(*queue)).map(depth).collect()
        })
    }

    /// Only an acknowledgement from the receiver is a reason to call this.
    pub fn ack(&self, outbox: Outbox, queue: Queue, ids: Range<i64>) {
        let _ = self.messages.send(Message::Ack(Ack { outbox, queue, ids }));
    }
}

/// The entries of the first database that has some.
fn oldest(mut by_database: impl Iterator<Item = Result<Vec<OutboxEntry>>>) -> Result<Vec<OutboxEntry>> {
    by_database.find(|entries| !entries.as_ref().is_ok_and(Vec::is_empty)).unwrap_or(Ok(Vec::new()))
}

/// `None` for a row that is missing, or has a column that cannot be read. Only SQLite's own errors concern the file.
fn readable<T>(row: Result<T>) -> Result<Option<T>> {
    match row {
        Err(error @ rusqlite::Error::SqliteFailure(..)) => Err(error),
        row => Ok(row.ok()),
    }
}

/// The points that have been read, by series. `None` for a damaged one.
type Points = HashMap<i64, Option<Arc<Point>>>;

/// One queue of one outbox in one database. `lane < 2` in a query lets it use the index by device.
struct Reader<'a> {
    db: &'a Connection,
    outbox: Outbox,
    queue: Queue,
    monitor: &'a Monitor,
}

impl Reader<'_> {
    /// The devices that have entries, at one search of the index for each.
    fn devices(&self) -> Result<Vec<DeviceKey>> {
        let mut select = self.db.prepare_cached(
            "SELECT min(device) FROM owed INDEXED BY owed_by_device
             WHERE outbox = ? AND lane = ? AND lane < 2 AND device >= ?",
        )?;
        let mut devices = Vec::new();
        let mut from = Vec::new();
        while let Some(device) = select
            .query_row(params![self.outbox as i64, self.queue as i64, from], |row| row.get::<_, Option<Vec<u8>>>(0))?
        {
            from = [&device[..], &[0]].concat();
            devices.push(device.into());
        }
        Ok(devices)
    }

    fn of_device(&self, device: &[u8], start: i64, size: usize) -> Result<Vec<OutboxEntry>> {
        let select = "SELECT id FROM owed INDEXED BY owed_by_device
                      WHERE outbox = ? AND lane = ? AND lane < 2 AND device = ? AND id >= ? ORDER BY id";
        self.entries(select, params![self.outbox as i64, self.queue as i64, device, start], size)
    }

    fn within(&self, ids: &Range<i64>) -> Result<Vec<OutboxEntry>> {
        let select = "SELECT id FROM owed WHERE outbox = ? AND lane = ? AND id >= ? AND id < ? ORDER BY id";
        self.entries(select, [self.outbox as i64, self.queue as i64, ids.start, ids.end], READ_SIZE)
    }

    /// The entries whose ids `select` gives, until they make `size` messages.
    fn entries(&self, select: &str, parameters: impl rusqlite::Params, size: usize) -> Result<Vec<OutboxEntry>> {
        let mut select = self.db.prepare_cached(select)?;
        let mut rows = select.query(parameters)?;
        let mut entries = Vec::new();
        let mut messages = 0;
        let mut points = Points::new();
        while messages < size
            && let Some(row) = rows.next()?
        {
            let entry = self.entry(row.get(0)?, &mut points)?;
            messages += entry.count().max(1);
            entries.push(entry);
        }
        Ok(entries)
    }

    fn entry(&self, id: i64, points: &mut Points) -> Result<OutboxEntry> {
        let (row, lost) = match self.queue {
            Queue::Events => (self.event(id), Dropped::unacked(0, 1)),
            Queue::Records | Queue::Changes => (self.values(id, points), Dropped::unacked(1, 0)),
        };
        let (device, content) = readable(row)?.flatten().unwrap_or_else(|| {
            self.monitor.count(Cause::Damage, lost);
            ("".into(), Content::Values(Vec::new()))
        });
        Ok(OutboxEntry { id, device, content })
    }

    fn event(&self, id: i64) -> Result<Option<(Arc<str>, Content)>> {
        self.db.prepare_cached("SELECT device, crc, data FROM events WHERE id = ?")?.query_row([id], |row| {
            let device = row.get_ref("device")?.as_str()?;
            Ok(events::event_of(row)?.map(|event| (device.into(), Content::Event(event))))
        })
    }

    fn values(&self, id: i64, points: &mut Points) -> Result<Option<(Arc<str>, Content)>> {
        let mut describe = self.db.prepare_cached(&format!("SELECT {POINT_COLUMNS} FROM series WHERE id = ?"))?;
        let mut select = self.db.prepare_cached(
            "SELECT device, block, data FROM chunks JOIN blocks ON blocks.id = block WHERE chunks.id = ?",
        )?;
        select.query_row([id], |row| {
            let device = row.get_ref("device")?.as_str()?;
            let block = row.get("block")?;
            let Some(samples) = chunk::read(row.get_ref("data")?.as_blob()?, |_| true) else { return Ok(None) };
            let mut records = Vec::new();
            for chunk::Stored { slot, sample, period } in samples {
                let series = Series::of(block, slot).0;
                let point = match points.get(&series) {
                    Some(point) => point.clone(),
                    None => readable(describe.query_row([series], point_of))?.map(Arc::new),
                };
                points.insert(series, point.clone());
                match point {
                    Some(point) => records.push(Record { point, sample, period }),
                    None => self.monitor.count(Cause::Damage, Dropped::unacked(1, 0)),
                }
            }
            Ok(Some((device.into(), Content::Values(records))))
        })
    }
}
