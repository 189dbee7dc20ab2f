//! One monitored item, and what the library must be told so that its client ends on the current value.
//!
//! The library compares each value with the last that it let through, and goes wrong in two ways:
//!
//! - It samples by source timestamp. A value stamped less than the sampling interval after the last is held back,
//!   gets a made-up stamp, and may be lost or delivered after a newer one. A value with no stamp is never held.
//! - On an item with no filter, it ignores a change of status alone.
//!
//! A [`gap`] gets past both, but a client whose queue holds more than one value sees it.

use std::fmt::Debug;

use opcua::server::{CreateMonitoredItem, MonitoredItem, MonitoredItemHandle};
use opcua::types::{AttributeId, DataValue, DateTime, MonitoringMode, NodeId, StatusCode, Variant};

use super::address::{Address, Part};
use super::convert;
use crate::model::Permission;

/// In milliseconds. The library accepts no revision to zero, but rounds this down to it.
const NO_SAMPLING: f64 = 0.0001;
const LONGEST_QUEUE: usize = 1000;
const TICKS_A_MILLISECOND: f64 = 10_000.0;

pub struct Watcher {
    pub handle: MonitoredItemHandle,
    pub node: NodeId,
    pub attribute: AttributeId,
    /// That of the user who made the item.
    pub level: Permission,
    mode: MonitoringMode,
    /// In milliseconds. Negative stands for the publishing interval.
    sampling_interval: f64,
    queue_size: usize,
    has_filter: bool,
    /// The library must pass the next value on, even if it is no news.
    must_repeat: bool,
    last_value: Option<Variant>,
    last_status: StatusCode,
    /// No value that the library still compares with has a later stamp.
    newest_stamp: Option<DateTime>,
}

impl Watcher {
    /// Accepts the item.
    pub fn new(item: &mut CreateMonitoredItem, initial: DataValue, level: Permission) -> Self {
        // The hub reports each change as it happens, so there is nothing to sample.
        item.revise_sampling_interval(NO_SAMPLING);
        item.revise_queue_size(LONGEST_QUEUE);
        let watcher = Self {
            handle: item.handle(),
            node: item.item_to_monitor().node_id.clone(),
            attribute: item.item_to_monitor().attribute_id,
            level,
            mode: item.monitoring_mode(),
            sampling_interval: item.sampling_interval().min(0.0),
            queue_size: item.queue_size(),
            has_filter: shows_filter(item.filter()),
            must_repeat: false,
            last_value: initial.value.clone(),
            last_status: initial.status(),
            newest_stamp: initial.source_timestamp,
        };
        item.set_initial_value(initial);
        item.set_status(StatusCode::Good);
        watcher
    }

    /// Takes an item's new settings, which the library does not let us revise.
    pub fn modify(&mut self, item: &MonitoredItem) {
        // The old filter may have kept the current value back, and a queue is shortened from the wrong end.
        self.must_repeat |= self.has_filter || item.queue_size() < self.queue_size;
        self.sampling_interval = item.sampling_interval();
        self.queue_size = item.queue_size();
        self.has_filter = shows_filter(item);
    }

    pub fn set_mode(&mut self, mode: MonitoringMode) {
        self.must_repeat |= mode != self.mode;
        self.mode = mode;
    }

    pub fn is_of_point_value(&self) -> bool {
        self.attribute == AttributeId::Value
            && matches!(Address::parse(&self.node), Some(Address { part: Part::Point(_), .. }))
    }

    /// Whether a value so stamped is certain to be later than all that the client has been offered.
    pub fn is_ahead(&self, stamp: Option<DateTime>) -> bool {
        stamp > self.newest_stamp
    }

    /// Tells the library, through `send`, what it needs for the client to end on `current`.
    pub fn offer(&mut self, mut current: DataValue, mut send: impl FnMut(DataValue)) {
        if self.mode == MonitoringMode::Disabled {
            return;
        }
        let stamp = current.source_timestamp;
        let is_same_value = current.value == self.last_value;
        let is_same = is_same_value && current.status() == self.last_status;
        let must_repeat = std::mem::take(&mut self.must_repeat);
        // Only a filter can ask for a new stamp alone.
        if is_same && !must_repeat && !(self.has_filter && self.is_ahead(stamp)) {
            return;
        }
        let would_be_held = self.would_hold(stamp);
        let would_be_ignored = is_same_value && !self.has_filter;
        // A gap would defeat a deadband.
        let is_gap_harmless = self.queue_size == 1 && !self.has_filter;
        if must_repeat || would_be_ignored || (would_be_held && is_gap_harmless) {
            send(gap());
            self.newest_stamp = None;
        } else if would_be_held {
            current.source_timestamp = None;
        }
        // With no filter, every value that gets this far is let through.
        self.newest_stamp = if self.has_filter { self.newest_stamp.max(stamp) } else { stamp };
        (self.last_value, self.last_status) = (current.value.clone(), current.status());
        send(current);
    }

    fn would_hold(&self, stamp: Option<DateTime>) -> bool {
        let (Some(stamp), Some(newest)) = (stamp, self.newest_stamp) else { return false };
        let elapsed = stamp.ticks().saturating_sub(newest.ticks()) as f64 / TICKS_A_MILLISECOND;
        self.sampling_interval < 0.0 || elapsed < self.sampling_interval
    }
}

/// A value unlike any of ours, whose nulls are `None`. It is bad, so that no client takes it for a zero.
fn gap() -> DataValue {
    DataValue { value: Some(Variant::Empty), ..convert::status_only(StatusCode::BadWaitingForInitialData) }
}

/// The library exports no type for an item's filter, so its debug form is all that there is to go by.
fn shows_filter(item: &impl Debug) -> bool {
    format!("{item:?}").contains("DataChangeFilter(")
}
