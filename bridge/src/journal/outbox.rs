//! The outboxes: the rows that each receiver has not acknowledged yet.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Result};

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
        self.read(move |dbs| {
            let mut found = dbs.iter().map(|db| read_unacked(db, outbox, queue, &ids, &monitor));
            found.find(|entries| !entries.as_ref().is_ok_and(Vec::is_empty)).unwrap_or(Ok(Vec::new()))
        })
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

fn read_unacked(
    db: &Connection,
    outbox: Outbox,
    queue: Queue,
    ids: &Range<i64>,
    monitor: &Monitor,
) -> Result<Vec<OutboxEntry>> {
    let mut select =
        db.prepare_cached("SELECT id FROM owed WHERE outbox = ? AND lane = ? AND id >= ? AND id < ? ORDER BY id")?;
    let mut rows = select.query([outbox as i64, queue as i64, ids.start, ids.end])?;
    let mut entries = Vec::new();
    let mut size = 0;
    let mut points = HashMap::new();
    while size < READ_SIZE
        && let Some(row) = rows.next()?
    {
        let id = row.get(0)?;
        let entry =
            if queue == Queue::Events { event(db, id) } else { values(db, id, &mut points) }.optional()?.flatten();
        let entry = entry.unwrap_or_else(|| {
            let lost = if queue == Queue::Events { Dropped::unacked(0, 1) } else { Dropped::unacked(1, 0) };
            monitor.count(Cause::Damage, lost);
            OutboxEntry { id, device: "".into(), content: Content::Values(Vec::new()) }
        });
        size += entry.count().max(1);
        entries.push(entry);
    }
    Ok(entries)
}

fn entry(id: i64, row: &rusqlite::Row, content: Option<Content>) -> Result<Option<OutboxEntry>> {
    let device = row.get("device")?;
    Ok(content.map(|content| OutboxEntry { id, device, content }))
}

fn event(db: &Connection, id: i64) -> Result<Option<OutboxEntry>> {
    let mut select = db.prepare_cached("SELECT device, crc, data FROM events WHERE id = ?")?;
    select.query_row([id], |row| entry(id, row, events::event_of(row)?.map(Content::Event)))
}

fn values(db: &Connection, id: i64, points: &mut HashMap<i64, Arc<Point>>) -> Result<Option<OutboxEntry>> {
    let mut describe = db.prepare_cached(&format!("SELECT {POINT_COLUMNS} FROM series WHERE id = ?"))?;
    let mut select = db.prepare_cached(
        "SELECT device, block, data FROM chunks JOIN blocks ON blocks.id = block WHERE chunks.id = ?",
    )?;
    select.query_row([id], |row| {
        let (block, mut records) = (row.get("block")?, Vec::new());
        let Some(samples) = chunk::read(row.get_ref("data")?.as_blob()?, |_| true) else { return Ok(None) };
        for chunk::Stored { slot, sample, period } in samples {
            let series = Series::of(block, slot).0;
            let point = match points.get(&series) {
                Some(point) => point.clone(),
                None => Arc::new(describe.query_row([series], point_of)?),
            };
            points.insert(series, point.clone());
            records.push(Record { point, sample, period });
        }
        entry(id, row, Some(Content::Values(records)))
    })
}
