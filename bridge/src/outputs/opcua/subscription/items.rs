//! The monitored items of one subscription: their modes, their triggering links, and whose turn it is to report.

use std::collections::{BTreeSet, VecDeque};

use ahash::HashMap;
use opcua::types::{MonitoringMode, NodeId, StatusCode};

use super::budget::Account;
use super::event_item::EventItem;
use super::message::Message;
use super::value_item::{Sampler, ValueItem};
use crate::model::Moment;

pub enum Monitor {
    Value(ValueItem),
    Events(EventItem),
}

pub struct Item {
    pub node: NodeId,
    pub client_handle: u32,
    pub monitor: Monitor,
    /// What it counts for in the budget of items.
    pub weight: usize,
    mode: MonitoringMode,
    /// It reports once, though it only samples.
    is_triggered: bool,
    is_in_line: bool,
}

impl Item {
    pub fn new(node: NodeId, client_handle: u32, monitor: Monitor, mode: MonitoringMode, weight: usize) -> Self {
        Self { node, client_handle, monitor, weight, mode, is_triggered: false, is_in_line: false }
    }

    pub fn resample(&mut self, sampler: Sampler, account: &mut Account) -> bool {
        match &mut self.monitor {
            Monitor::Value(value) => value.resample(&self.node, sampler, account),
            Monitor::Events(_) => false,
        }
    }

    fn has_report(&self) -> bool {
        let is_empty = match &self.monitor {
            Monitor::Value(value) => value.is_empty(),
            Monitor::Events(events) => events.is_empty(),
        };
        !is_empty && (self.mode == MonitoringMode::Reporting || self.is_triggered)
    }

    fn clear(&mut self, account: &mut Account) {
        match &mut self.monitor {
            Monitor::Value(value) => value.clear(account),
            Monitor::Events(events) => events.clear(account),
        }
    }

    fn report(&mut self, message: &mut Message, account: &mut Account, now: Moment) {
        match &mut self.monitor {
            Monitor::Value(value) => {
                if let Some(sample) = value.pop(account) {
                    message.add_value(self.client_handle, &sample, value.timestamps);
                }
            }
            Monitor::Events(events) => {
                if let Some(event) = events.pop(account) {
                    message.add_event(self.client_handle, &events.filter, &event, now);
                }
            }
        }
    }

    fn leave_line(&mut self) {
        self.is_in_line = false;
        self.is_triggered = false;
    }

    fn join_line(&mut self, id: u32, lines: &mut Lines) {
        if !std::mem::replace(&mut self.is_in_line, true) {
            lines[if matches!(self.monitor, Monitor::Events(_)) { EVENTS } else { VALUES }].push_back(id);
        }
    }
}

/// The items that may have something to report, in the order of their turns.
type Lines = [VecDeque<u32>; 2];
const EVENTS: usize = 0;
const VALUES: usize = 1;

pub struct Items {
    by_id: HashMap<u32, Box<Item>>,
    last_id: u32,
    lines: Lines,
    /// Events go first, so that no flood of values delays one. But after they have filled a message, values do.
    were_values_crowded_out: bool,
    /// By the triggering item. Each link counts as an item in the budget.
    links: HashMap<u32, BTreeSet<u32>>,
    pub account: Account,
}

impl Items {
    pub fn new(account: Account) -> Self {
        Self {
            by_id: HashMap::default(),
            last_id: 0,
            lines: Lines::default(),
            were_values_crowded_out: false,
            links: HashMap::default(),
            account,
        }
    }

    pub fn insert(&mut self, item: Item) -> Result<u32, StatusCode> {
        let id = self.last_id.checked_add(1).ok_or(StatusCode::BadTooManyMonitoredItems)?;
        self.account.add_items(item.weight)?;
        self.by_id.insert(id, Box::new(item));
        self.last_id = id;
        Ok(id)
    }

    pub fn get(&mut self, id: u32) -> Result<(&mut Item, &mut Account), StatusCode> {
        Ok((self.by_id.get_mut(&id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?, &mut self.account))
    }

    pub fn contains(&self, id: u32) -> bool {
        self.by_id.contains_key(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Item)> {
        self.by_id.iter().map(|(id, item)| (*id, &**item))
    }

    /// The id and the client's handle of each item.
    pub fn handles(&self) -> impl Iterator<Item = (u32, u32)> {
        BTreeSet::from_iter(self.iter().map(|(id, item)| (id, item.client_handle))).into_iter()
    }

    /// Gives each removed item in its place.
    pub fn remove(&mut self, ids: &[u32]) -> Vec<Option<Box<Item>>> {
        let Self { by_id, account, .. } = self;
        let mut removed: Vec<_> = ids.iter().map(|id| by_id.remove(id)).collect();
        for item in removed.iter_mut().flatten() {
            item.clear(account);
            account.remove_items(item.weight);
        }
        self.links.retain(|trigger, linked| {
            account.remove_items(
                linked.extract_if(.., |id| !by_id.contains_key(trigger) || !by_id.contains_key(id)).count(),
            );
            !linked.is_empty()
        });
        for line in self.lines.iter_mut().filter(|line| line.len() > 2 * by_id.len()) {
            line.retain(|id| by_id.contains_key(id));
        }
        removed
    }

    /// `offer` gives whether it has queued anything. It is not called for a disabled item.
    pub fn offer(&mut self, id: u32, offer: impl FnOnce(&mut Item, &mut Account) -> bool) {
        let Some(item) = self.by_id.get_mut(&id).filter(|item| item.mode != MonitoringMode::Disabled) else { return };
        if !offer(item, &mut self.account) {
            return;
        }
        if item.mode == MonitoringMode::Reporting {
            item.join_line(id, &mut self.lines);
        }
        for linked in self.links.get(&id).into_iter().flatten() {
            // Even an empty one: its value may come later in the same poll.
            if let Some(item) = self.by_id.get_mut(linked).filter(|item| item.mode == MonitoringMode::Sampling) {
                item.is_triggered = true;
                item.join_line(*linked, &mut self.lines);
            }
        }
    }

    pub fn resample(&mut self, id: u32, sampler: Sampler) {
        self.offer(id, |item, account| item.resample(sampler, account));
    }

    pub fn set_mode(&mut self, id: u32, mode: MonitoringMode, sampler: Sampler) -> Result<(), StatusCode> {
        let item = self.by_id.get_mut(&id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
        let was_disabled = std::mem::replace(&mut item.mode, mode) == MonitoringMode::Disabled;
        match mode {
            MonitoringMode::Disabled => item.clear(&mut self.account),
            MonitoringMode::Sampling => {}
            MonitoringMode::Reporting => item.join_line(id, &mut self.lines),
        }
        if was_disabled {
            self.resample(id, sampler);
        }
        Ok(())
    }

    pub fn link(&mut self, trigger: u32, id: u32) -> Result<(), StatusCode> {
        self.get(id)?;
        if !self.links.get(&trigger).is_some_and(|linked| linked.contains(&id)) {
            self.account.add_items(1)?;
            self.links.entry(trigger).or_default().insert(id);
        }
        Ok(())
    }

    pub fn unlink(&mut self, trigger: u32, id: u32) -> Result<(), StatusCode> {
        let was_linked = self.links.get_mut(&trigger).is_some_and(|linked| linked.remove(&id));
        was_linked.then(|| self.account.remove_items(1)).ok_or(StatusCode::BadMonitoredItemIdInvalid)
    }

    /// Makes the next messages hold the current value of each reporting item.
    pub fn resend_values(&mut self) {
        for (id, item) in &mut self.by_id {
            if let (Monitor::Value(value), MonitoringMode::Reporting) = (&mut item.monitor, item.mode) {
                value.resend();
                item.join_line(*id, &mut self.lines);
            }
        }
    }

    pub fn has_notifications(&mut self) -> bool {
        self.first_in(EVENTS).is_some() || self.first_in(VALUES).is_some()
    }

    /// The first item of a line that has something to report. Those before it leave the line.
    fn first_in(&mut self, line: usize) -> Option<u32> {
        loop {
            let id = *self.lines[line].front()?;
            match self.by_id.get_mut(&id) {
                Some(item) if item.has_report() => return Some(id),
                Some(item) => item.leave_line(),
                None => {}
            }
            self.lines[line].pop_front();
        }
    }

    /// Moves notifications into the message, until it is full or there are no more.
    pub fn fill(&mut self, message: &mut Message, is_full: impl Fn(&Message) -> bool, now: Moment) {
        let values_go_first = std::mem::take(&mut self.were_values_crowded_out);
        for line in if values_go_first { [VALUES, EVENTS] } else { [EVENTS, VALUES] } {
            self.were_values_crowded_out |= line == VALUES && is_full(message);
            while !is_full(message)
                && let Some(id) = self.lines[line].pop_front()
            {
                let Some(item) = self.by_id.get_mut(&id) else { continue };
                while item.has_report() && !is_full(message) {
                    item.report(message, &mut self.account, now);
                }
                // With more to report it goes to the back, or a busy item would starve the others.
                if item.has_report() { self.lines[line].push_back(id) } else { item.leave_line() }
            }
        }
    }
}
