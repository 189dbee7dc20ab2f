//! A monitored item for events, and its queue (Part 4, 5.13.1.5).

use std::collections::VecDeque;
use std::sync::Arc;

use opcua::types::{DataChangeFilter, EventFilter, EventFilterResult, MonitoringParameters, StatusCode};

use super::budget::{Account, Share};
use crate::model::Moment;
use crate::outputs::opcua::address_space::AddressSpace;
use crate::outputs::opcua::events::{Filter, UaEvent};
use crate::outputs::opcua::limits;

pub struct EventItem {
    pub filter: Arc<Filter>,
    queue: VecDeque<Arc<UaEvent>>,
    /// The event that reports a loss, and how many events go before it. It takes no place in the queue.
    overflow: Option<(usize, Arc<UaEvent>)>,
    pub queue_size: usize,
    discard_oldest: bool,
}

impl EventItem {
    /// The second part tells what is wrong with the filter's clauses.
    pub fn new(
        wanted: &MonitoringParameters,
        space: &AddressSpace,
    ) -> (Result<Self, StatusCode>, Option<EventFilterResult>) {
        let (filter, report) = match wanted.filter.inner_as::<EventFilter>() {
            Some(filter) => Filter::new(filter, space),
            None if wanted.filter.inner_is::<DataChangeFilter>() => (Err(StatusCode::BadFilterNotAllowed), None),
            None => (Err(StatusCode::BadMonitoredItemFilterInvalid), None),
        };
        let item = filter.map(|filter| Self {
            filter: Arc::new(filter),
            queue: VecDeque::new(),
            overflow: None,
            // Part 4, 7.21: for events, 0 and 1 leave the size to the server.
            queue_size: match wanted.queue_size as usize {
                0 | 1 => limits::DEFAULT_EVENT_QUEUE,
                size => size.min(limits::EVENT_QUEUE),
            },
            discard_oldest: wanted.discard_oldest,
        });
        (item, report)
    }

    /// Takes the settings of `other`, and keeps its own events.
    pub fn configure_as(&mut self, other: Self, account: &mut Account, now: Moment) {
        *self = Self { queue: std::mem::take(&mut self.queue), overflow: self.overflow.take(), ..other };
        self.trim(self.queue_size, account, now);
    }

    /// Gives whether the event was queued. With no room in the budget, the queue is full at the length that it has.
    pub fn offer(&mut self, event: &Arc<UaEvent>, account: &mut Account, now: Moment) -> bool {
        if !self.filter.passes(event, now) {
            return false;
        }
        let room = if account.has_room(Share::Events) { usize::MAX } else { self.queue.len().max(1) };
        self.trim(room.min(self.queue_size) - 1, account, now);
        account.add_bytes(event.bytes());
        self.queue.push_back(event.clone());
        true
    }

    fn trim(&mut self, length: usize, account: &mut Account, now: Moment) {
        while self.queue.len() > length
            && let Some(discarded) = if self.discard_oldest { self.queue.pop_front() } else { self.queue.pop_back() }
        {
            account.remove_bytes(discarded.bytes());
            self.report_loss(if self.discard_oldest { 0 } else { self.queue.len() }, now);
        }
    }

    /// Events were lost before they reached the item.
    pub fn note_gap(&mut self, now: Moment) {
        self.report_loss(self.queue.len(), now);
    }

    /// One overflow event stands at the first of the losses.
    fn report_loss(&mut self, position: usize, now: Moment) {
        let (known, _) = self.overflow.get_or_insert_with(|| (position, Arc::new(UaEvent::overflow(now.wall))));
        *known = position.min(*known);
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.overflow.is_none()
    }

    pub fn pop(&mut self, account: &mut Account) -> Option<Arc<UaEvent>> {
        match &mut self.overflow {
            Some((0, _)) => return self.overflow.take().map(|(_, event)| event),
            Some((position, _)) => *position -= 1,
            None => {}
        }
        let event = self.queue.pop_front()?;
        account.remove_bytes(event.bytes());
        if self.queue.is_empty() {
            self.queue.shrink_to(4);
        }
        Some(event)
    }

    pub fn clear(&mut self, account: &mut Account) {
        while self.pop(account).is_some() {}
    }
}
