//! Publishes the backlog as historical metrics. An entry is acknowledged only when each of its values has reached the
//! broker, or is counted as one that Sparkplug cannot carry.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::cache::DeviceCache;
use super::node::EdgeNode;
use crate::journal::{Content, Journal, Queue};
use crate::model::Moment;
use crate::net::mqtt::{Connection, Error, Fence};
use crate::outputs::backlog::Backlog;

/// For how long an entry waits for a device or a point that is unknown. A driver may record values before it
/// describes their point, and a host takes only the metrics of a birth.
pub const UNKNOWN_TIMEOUT: Duration = Duration::from_secs(10);

pub struct History {
    pub backlog: Backlog,
    journal: Journal,
    sent: VecDeque<(Queue, i64, Fence)>,
    /// An entry was left unacked until a birth.
    has_deferred: bool,
    /// When the wait for unknown names ends, and the highest id that waits.
    waiting: Option<(Instant, i64)>,
    /// Entries up to this id wait no more.
    timed_out: i64,
}

impl History {
    pub fn new(backlog: Backlog, journal: Journal) -> Self {
        Self { backlog, journal, sent: VecDeque::new(), has_deferred: false, waiting: None, timed_out: -1 }
    }

    pub fn next_timeout(&self, now: Instant) -> Option<Instant> {
        let waiting = self.waiting.map(|(until, _)| until).filter(|&until| until > now);
        self.backlog.next_timeout(now).into_iter().chain(waiting).min()
    }

    pub fn handle_birth(&mut self) {
        if std::mem::take(&mut self.has_deferred) {
            self.backlog.rewind();
        }
    }

    /// Acknowledges what the broker has received.
    pub fn ack(&mut self, connection: &Connection) {
        self.backlog.ack_checkpoints(connection);
        while let Some((queue, id, _)) = self.sent.pop_front_if(|(.., fence)| connection.has_passed(*fence)) {
            self.backlog.finish(queue, id, true);
        }
    }

    pub fn publish(&mut self, node: &mut EdgeNode, cache: &DeviceCache, now: Moment) -> Result<(), Error> {
        if let Some((_, id)) = self.waiting.take_if(|(until, _)| *until <= now.instant) {
            self.timed_out = id;
            self.backlog.rewind();
        }
        for queue in [Queue::Records, Queue::Changes] {
            while self.backlog.may_spend(now.instant)
                && node.connection.has_spare_room()
                && let Some(entry) = self.backlog.take(queue, now.instant)
            {
                let records = if let Content::Values(records) = &entry.content { &records[..] } else { &[] };
                let cached = cache.devices.get(&entry.device);
                // The point of a change was described before it, so one that is unknown now has been removed.
                let is_known = |point| cached.is_some_and(|cached| queue == Queue::Changes || cached.knows(point));
                if cached.is_some_and(|cached| !cached.is_live()) {
                    self.defer(queue, entry.id);
                } else if entry.id > self.timed_out && !records.iter().all(|record| is_known(&record.point.name)) {
                    let (_, highest) = self.waiting.get_or_insert((now.instant + UNKNOWN_TIMEOUT, entry.id));
                    *highest = entry.id.max(*highest);
                    self.defer(queue, entry.id);
                } else {
                    let metrics: Vec<_> = records.iter().filter_map(|record| cached?.historical(record)).collect();
                    let without_metric = records.len() - metrics.len();
                    self.backlog.spend(metrics.len(), now.instant);
                    let too_large = node.data(&entry.device, metrics, now.wall)?;
                    self.journal.count_unsendable(without_metric + too_large);
                    self.sent.push_back((queue, entry.id, node.connection.fence()));
                }
            }
        }
        self.ack(&node.connection);
        Ok(())
    }

    fn defer(&mut self, queue: Queue, id: i64) {
        self.has_deferred = true;
        self.backlog.finish(queue, id, false);
    }
}
