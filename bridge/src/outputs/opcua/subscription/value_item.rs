//! A monitored item for an attribute, and its queue (Part 4, 5.13.1).
//!
//! Nothing is sampled: the hub reports each change, so a queue gets all of them, whatever the sampling interval.

use std::collections::VecDeque;
use std::sync::Arc;

use jiff::Timestamp;
use opcua::types::{AttributeId, MonitoringParameters, NodeId, NumericRange, StatusCode, TimestampsToReturn};

use super::budget::{Account, Share};
use super::change_filter::ChangeFilter;
use super::sample::Sample;
use crate::hub::Change;
use crate::model::{Permission, Point};
use crate::outputs::opcua::address_space::{self, Address, AddressSpace, FLAGS, Kind, Node, Part, range};
use crate::outputs::opcua::{convert, limits};

/// Reads the address space as one user sees it.
#[derive(Clone, Copy)]
pub struct Sampler<'a> {
    pub space: &'a AddressSpace,
    pub level: Permission,
    pub now: Timestamp,
}

/// A sample, and the point whose value it is.
type Reading = (Sample, Option<Arc<Point>>);

impl Sampler<'_> {
    /// A point that its device has not listed yet gives a bad sample, since a client does not ask twice.
    pub fn read(self, node: &NodeId, attribute: AttributeId) -> Result<Reading, StatusCode> {
        let ticks = convert::ticks(self.now);
        match self.space.find(node) {
            Ok(Some(Node { kind: Kind::Point(entry), .. })) if attribute == AttributeId::Value => {
                Ok((Sample::of_point(&entry.sample, ticks), Some(entry.point)))
            }
            Ok(_) => Ok((Sample::of(self.space.attribute(node, attribute, self.level, self.now)?, ticks), None)),
            Err(address_space::Absence::Unknown) => Err(StatusCode::BadNodeIdUnknown),
            Err(undiscovered) => Ok(self.failure(undiscovered.into())),
        }
    }

    fn read_or_failure(self, node: &NodeId, attribute: AttributeId) -> Reading {
        self.read(node, attribute).unwrap_or_else(|status| self.failure(status))
    }

    fn failure(self, status: StatusCode) -> Reading {
        (Sample::of(convert::status_only(status), convert::ticks(self.now)), None)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Subject {
    PointValue,
    PointFlags,
    /// Changes only with its point's description or its device's status.
    Other,
}

pub struct ValueItem {
    attribute: AttributeId,
    subject: Subject,
    range: NumericRange,
    pub timestamps: TimestampsToReturn,
    filter: ChangeFilter,
    /// As it was described for the last sample.
    point: Option<Arc<Point>>,
    /// The end of the queue, and then what the filter compares with. So a queue of one allocates nothing.
    newest: Sample,
    is_newest_queued: bool,
    /// The next sample is queued even if it is no change.
    must_report: bool,
    earlier: VecDeque<Sample>,
    queue_size: u16,
    discard_oldest: bool,
}

impl ValueItem {
    /// Its queue is empty until it is first offered a sample.
    pub fn new(
        node: &NodeId,
        attribute: AttributeId,
        range: NumericRange,
        current: Sample,
        point: Option<Arc<Point>>,
    ) -> Self {
        let subject = match Address::parse(node).filter(|_| attribute == AttributeId::Value).map(|it| it.part) {
            Some(Part::Point(_)) => Subject::PointValue,
            Some(Part::PointProperty(_, FLAGS)) => Subject::PointFlags,
            _ => Subject::Other,
        };
        Self {
            attribute,
            subject,
            range,
            timestamps: TimestampsToReturn::Both,
            filter: ChangeFilter::AbsoluteDeadband(0.0),
            point,
            newest: current,
            is_newest_queued: false,
            must_report: true,
            earlier: VecDeque::new(),
            queue_size: 1,
            discard_oldest: true,
        }
    }

    /// Gives the revised size of the queue. Changes nothing if it fails.
    pub fn configure(
        &mut self,
        wanted: &MonitoringParameters,
        timestamps: TimestampsToReturn,
        account: &mut Account,
    ) -> Result<usize, StatusCode> {
        self.filter = ChangeFilter::new(&wanted.filter, self.attribute, &self.newest, self.point.as_deref())?;
        let size = (wanted.queue_size as usize).clamp(1, limits::VALUE_QUEUE);
        self.timestamps = timestamps;
        self.queue_size = size as u16;
        self.discard_oldest = wanted.discard_oldest;
        self.trim(size - 1, account);
        Ok(size)
    }

    /// Whether it gets its samples with its point's changes.
    pub fn follows_changes(&self) -> bool {
        self.subject != Subject::Other && self.newest.source_time != 0
    }

    pub fn last_sampled(&self) -> i64 {
        self.newest.server_time
    }

    /// Takes a change of its point. Gives whether anything was queued.
    pub fn apply(
        &mut self,
        change: &Change,
        sample: &Sample,
        node: &NodeId,
        sampler: Sampler,
        account: &mut Account,
    ) -> bool {
        // A change may have waited in the feed while the item took a later sample from the table.
        let is_next = sample.source_time > self.newest.source_time;
        match self.subject {
            Subject::PointValue if is_next => self.offer(sample.clone(), Some(&change.point), account),
            Subject::PointFlags if is_next && change.point.has_flags => {
                let flags = address_space::flags(&change.sample, change.removed);
                self.offer(Sample::of(flags, sample.server_time), None, account)
            }
            Subject::Other if !change.described => false,
            _ => self.resample(node, sampler, account),
        }
    }

    pub fn resample(&mut self, node: &NodeId, sampler: Sampler, account: &mut Account) -> bool {
        let (sample, point) = sampler.read_or_failure(node, self.attribute);
        self.offer(sample, point.as_ref(), account)
    }

    pub fn offer(&mut self, sample: Sample, point: Option<&Arc<Point>>, account: &mut Account) -> bool {
        let mut sample = sample.sliced(&self.range);
        if let Some(point) = point.filter(|point| !self.point.as_ref().is_some_and(|known| Arc::ptr_eq(known, point))) {
            // Part 8, 5.3.2: else a client would show the new number with the old unit.
            let means_other = |old: Arc<Point>| {
                (&old.unit, old.value_type, range(&old)) != (&point.unit, point.value_type, range(point))
            };
            sample.status =
                sample.status.set_semantics_changed(self.point.replace(point.clone()).is_some_and(means_other));
        }
        let must_report = std::mem::take(&mut self.must_report) || sample.status.semantics_changed();
        if !must_report && !self.filter.passes(&self.newest, &sample, self.point.as_deref()) {
            return false;
        }
        let previous = std::mem::replace(&mut self.newest, sample);
        if std::mem::replace(&mut self.is_newest_queued, true) {
            self.keep(previous, account);
        }
        true
    }

    /// With no room in the budget, the queue is full at the length that it has.
    fn keep(&mut self, previous: Sample, account: &mut Account) {
        let room = if account.has_room(Share::Values) { usize::MAX } else { self.earlier.len() };
        match room.min(usize::from(self.queue_size) - 1) {
            0 => self.newest.follow_gap(&previous, self.queue_size > 1),
            length => {
                account.add_bytes(previous.bytes());
                self.earlier.push_back(previous);
                self.trim(length, account);
            }
        }
    }

    fn trim(&mut self, length: usize, account: &mut Account) {
        while self.earlier.len() > length
            && let Some(discarded) =
                if self.discard_oldest { self.earlier.pop_front() } else { self.earlier.pop_back() }
        {
            account.remove_bytes(discarded.bytes());
            let next = self.earlier.front_mut().filter(|_| self.discard_oldest).unwrap_or(&mut self.newest);
            next.follow_gap(&discarded, self.queue_size > 1);
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.is_newest_queued
    }

    pub fn pop(&mut self, account: &mut Account) -> Option<Sample> {
        if let Some(sample) = self.earlier.pop_front() {
            account.remove_bytes(sample.bytes());
            return Some(sample);
        }
        // The budget counts samples, so an empty queue must not keep the memory of a long one.
        self.earlier.shrink_to(4);
        std::mem::take(&mut self.is_newest_queued).then(|| self.newest.clone())
    }

    /// Queues the last sample once more, unless one is queued.
    pub fn resend(&mut self) {
        if !std::mem::replace(&mut self.is_newest_queued, true) {
            // A client that has missed the message with this bit must still get it.
            self.newest.status = self.newest.code().set_semantics_changed(self.newest.status.semantics_changed());
        }
    }

    pub fn clear(&mut self, account: &mut Account) {
        while self.pop(account).is_some() {}
        self.must_report = true;
    }
}
