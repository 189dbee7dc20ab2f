//! Carries the hub's updates to the monitored items. A point that nobody watches costs at most one lookup.

use std::sync::Arc;

use super::Subscriptions;
use super::budget::Account;
use super::event_item::EventItem;
use super::index::SERVER;
use super::items::{Item, Monitor};
use super::sample::Sample;
use crate::hub::{Changes, Update};
use crate::model::Moment;
use crate::outputs::opcua::convert;
use crate::outputs::opcua::events::UaEvent;

impl Subscriptions {
    pub fn apply(&mut self, update: &Update, now: Moment) {
        self.model_changes.apply(update, !self.index.for_events_of(SERVER).is_empty(), now.instant);
        match update {
            Update::Changed(changes) => self.apply_changes(changes, now),
            Update::Recorded(device, records) => {
                let sources = [device.name(), SERVER];
                if sources.iter().any(|source| !self.index.for_events_of(source).is_empty()) {
                    for event in &records.events {
                        let event = Arc::new(UaEvent::of_device(device, event.clone(), now.wall));
                        self.offer_to_event_items(&sources, |item, account| item.offer(&event, account, now));
                    }
                }
            }
            Update::EventsDropped(device, _) => self.offer_to_event_items(&[device.name(), SERVER], |item, _| {
                item.note_gap(now);
                true
            }),
            // The items stay, and come back to life if the device does.
            Update::Removed(tombstone) => self.resample(&tombstone.device, |_| true, now),
            Update::Added(_) | Update::Checkpoint(_) => {}
        }
    }

    pub(super) fn announce_model_changes(&mut self, now: Moment) {
        if let Some(event) = self.model_changes.poll(now).map(Arc::new) {
            self.offer_to_event_items(&[SERVER], |item, account| item.offer(&event, account, now));
        }
    }

    fn apply_changes(&mut self, changes: &Changes, now: Moment) {
        let Some(points) = self.index.of_device(changes.device.name()) else { return };
        let server_time = convert::ticks(now.wall);
        for change in &changes.points {
            let Some(keys) = points.get(&*change.point.name) else { continue };
            let sample = Sample::of_point(&change.sample, server_time);
            for key in keys {
                let Some(subscription) = self.by_id.get_mut(&key.subscription) else { continue };
                let sampler = subscription.sampler(&self.space, now);
                subscription.items.offer(key.item, |item, account| match &mut item.monitor {
                    Monitor::Value(value) => value.apply(change, &sample, &item.node, sampler, account),
                    Monitor::Events(_) => false,
                });
            }
        }
        if changes.status.is_some() {
            // `#online`, and the points that the device has not listed.
            let depends_on_status = |item: &Item| matches!(&item.monitor, Monitor::Value(it) if !it.follows_changes());
            self.resample(changes.device.name(), depends_on_status, now);
        }
    }

    fn resample(&mut self, device: &str, is_chosen: impl Fn(&Item) -> bool, now: Moment) {
        for key in self.index.of_device(device).into_iter().flat_map(|points| points.values().flatten()) {
            if let Some(subscription) = self.by_id.get_mut(&key.subscription) {
                let sampler = subscription.sampler(&self.space, now);
                subscription.items.offer(key.item, |item, account| is_chosen(item) && item.resample(sampler, account));
            }
        }
    }

    fn offer_to_event_items(&mut self, sources: &[&str], offer: impl Fn(&mut EventItem, &mut Account) -> bool) {
        for key in sources.iter().flat_map(|source| self.index.for_events_of(source)) {
            if let Some(subscription) = self.by_id.get_mut(&key.subscription) {
                subscription.items.offer(key.item, |item, account| match &mut item.monitor {
                    Monitor::Events(events) => offer(events, account),
                    Monitor::Value(_) => false,
                });
            }
        }
    }
}
