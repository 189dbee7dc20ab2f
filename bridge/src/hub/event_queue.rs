//! One device's events in one feed. Each device has its own budget, which values and other devices cannot use up.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::{Device, Records, Update};

/// How many events of a device may be ahead of another device's in the feed. Later ones are held here.
pub(super) const WINDOW: usize = 256;
/// How many events may be held. Over that, the oldest are dropped.
pub(super) const BUDGET: usize = 32_768;
const LOG_EVERY: Duration = Duration::from_secs(60);

pub(super) struct EventQueue {
    device: Arc<Device>,
    /// The events that are released to the feed, and not read yet.
    released: usize,
    held: VecDeque<Arc<Records>>,
    held_cost: usize,
    /// The events that were dropped just before the first held one.
    dropped: u64,
}

/// One batch of any size leaves room for the events after it.
fn cost(records: &Records) -> usize {
    records.events.len().min(BUDGET / 2)
}

impl EventQueue {
    pub fn new(device: Arc<Device>) -> Self {
        Self { device, released: 0, held: VecDeque::new(), held_cost: 0, dropped: 0 }
    }

    pub fn push(&mut self, records: Arc<Records>) {
        self.held_cost += cost(&records);
        self.held.push_back(records);
        while let Some(oldest) = self.held.pop_front_if(|_| self.held_cost > BUDGET) {
            self.held_cost -= cost(&oldest);
            self.dropped += oldest.events.len() as u64;
            self.report_drop(oldest.events.len() as u64);
        }
    }

    /// The next update for the feed, if the window has room.
    pub fn release(&mut self) -> Option<Update> {
        if self.released < WINDOW { self.release_any() } else { None }
    }

    /// The next update for the feed, whatever the window.
    pub fn release_any(&mut self) -> Option<Update> {
        if self.dropped > 0 {
            return Some(Update::EventsDropped(self.device.clone(), std::mem::take(&mut self.dropped)));
        }
        let records = self.held.pop_front()?;
        self.held_cost -= cost(&records);
        self.released += records.events.len();
        Some(Update::Recorded(self.device.clone(), records))
    }

    pub fn note_read(&mut self, events: usize) {
        self.released = self.released.saturating_sub(events);
    }

    fn report_drop(&self, events: u64) {
        let now = self.device.clock().now().instant;
        let mut stats = self.device.stats();
        stats.dropped_events += events;
        if stats.drop_logged_at.is_none_or(|logged| now - logged >= LOG_EVERY) {
            stats.drop_logged_at = Some(now);
            let total = stats.dropped_events;
            drop(stats);
            tracing::warn!(
                parent: None, device = %self.device.name(), total,
                "OPC UA or a web stream cannot keep up, and misses events: read them from the history"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::hub::{Feed, Hub, Profile, Rules, feed};
    use crate::model::{Event, EventType, Point, Reading, ValueType};

    const ALARM: EventType = EventType { name: "alarm", label: "Alarm", outcomes: &[], fields: &[] };

    fn add(hub: &Hub, name: &str) -> Arc<Device> {
        hub.add(name, Profile { model: "", methods: &[], events: &[ALARM], secrets: &[] }, Rules::default()).0
    }

    /// One batch, whose events have these numbers as their messages.
    fn publish(device: &Arc<Device>, numbers: Range<usize>) {
        let event = |n: usize| Event { message: n.to_string(), ..Event::new("", &ALARM, Default::default(), 0) };
        device.publish_records(Records::of_events(numbers.map(event).collect()));
    }

    fn read(feed: &mut Feed) -> Vec<String> {
        let describe = |update| match update {
            Update::Recorded(device, it) => {
                it.events.iter().map(|it| format!("{} {}", device.name(), it.message)).collect()
            }
            Update::EventsDropped(device, count) => vec![format!("{} dropped {count}", device.name())],
            Update::Removed(tombstone) => vec![format!("{} removed", tombstone.device)],
            _ => Vec::new(),
        };
        std::iter::from_fn(|| feed.try_next()).flat_map(describe).collect()
    }

    #[test]
    fn a_flood_costs_only_its_own_oldest_events_and_the_feed_says_how_many() {
        let hub = Hub::default();
        let loud = add(&hub, "loud");
        let door = add(&hub, "door");
        let mut feed = hub.subscribe();
        let mut other = hub.subscribe().with_records_of(|device| device == "door");
        let count = WINDOW + BUDGET + 7;
        (0..count).for_each(|n| publish(&loud, n..n + 1));
        publish(&door, 0..1);
        let mut expected: Vec<_> = (0..count).map(|n| format!("loud {n}")).collect();
        expected.splice(WINDOW..WINDOW + 7, ["door 0".into(), "loud dropped 7".into()]);
        assert!(read(&mut feed) == expected);
        assert_eq!(read(&mut other), ["door 0"]);
        assert_eq!([&loud, &door].map(|device| device.stats().dropped_events), [7, 0]);
    }

    #[test]
    fn large_batches_push_out_no_event_and_all_come_before_the_removal() {
        let hub = Hub::default();
        let gate = add(&hub, "gate");
        let mut feed = hub.subscribe();
        read(&mut feed);
        let mut batch = gate.batch();
        for n in 0..=2 * feed::BACKLOG {
            let id = batch.define(Point::new(&format!("p{n}"), "", ValueType::Number)).unwrap();
            batch.set(id, Reading::good(1.0));
        }
        drop(batch);
        let end = WINDOW + 2 * BUDGET;
        [0..WINDOW, WINDOW..end, end..end + 1].into_iter().for_each(|numbers| publish(&gate, numbers));
        hub.remove("gate", Default::default());
        let expected: Vec<_> = (0..=end).map(|n| format!("gate {n}")).chain(["gate removed".into()]).collect();
        assert!(read(&mut feed) == expected);
    }
}
