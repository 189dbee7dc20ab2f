//! Notification messages, and those that the client has not acknowledged yet (Part 4, 5.14.1.1 and 7.25).

use std::collections::VecDeque;
use std::sync::Arc;

use jiff::Timestamp;
use opcua::types::{
    ByteStringBody, EventFieldList, EventNotificationList, ExtensionObject, NotificationMessage, ObjectId, StatusCode,
    TimestampsToReturn,
};

use super::budget::{Account, Share};
use super::sample::Sample;
use crate::model::Moment;
use crate::outputs::opcua::events::{Filter, UaEvent};
use crate::outputs::opcua::{convert, limits};

pub struct Message {
    sequence_number: u32,
    time: Timestamp,
    /// Encoded MonitoredItemNotifications.
    values: Vec<u8>,
    value_count: usize,
    /// Not encoded, since an event that is sent again may have turned late. Each has its client's handle.
    events: Vec<(u32, Arc<Filter>, Arc<UaEvent>)>,
    event_bytes: usize,
    follows_keep_alive: bool,
    delivery: Delivery,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Delivery {
    Sent,
    /// Its connection has ended, and the client has neither acknowledged it nor asked for it since.
    InDoubt,
    /// The client will not ask for it, so its events go into the next message.
    Missed,
    Replaced,
}

impl Message {
    pub fn new(sequence_number: u32, follows_keep_alive: bool, time: Timestamp) -> Self {
        let events = Vec::new();
        Self {
            sequence_number,
            time,
            values: Vec::new(),
            value_count: 0,
            events,
            event_bytes: 0,
            follows_keep_alive,
            delivery: Delivery::Sent,
        }
    }

    pub fn add_value(&mut self, client_handle: u32, sample: &Sample, timestamps: TimestampsToReturn) {
        self.values.extend_from_slice(&client_handle.to_le_bytes());
        sample.encode(timestamps, &mut self.values);
        self.value_count += 1;
    }

    /// The filter is applied again, so that a client which wants no late event gets none that turned late in the queue.
    pub fn add_event(&mut self, client_handle: u32, filter: &Arc<Filter>, event: &Arc<UaEvent>, now: Moment) {
        if let Some(fields) = filter.apply(event, now) {
            self.event_bytes += event.bytes().max(convert::encoded_len(&Some(fields)));
            self.events.push((client_handle, filter.clone(), event.clone()));
        }
    }

    pub fn count(&self) -> usize {
        self.value_count + self.events.len()
    }

    pub fn bytes(&self) -> usize {
        self.values.len() + self.event_bytes
    }

    /// With no notifications it is a keep-alive.
    pub fn encode(&self, now: Moment) -> NotificationMessage {
        let mut data = Vec::new();
        if self.value_count > 0 {
            let no_diagnostics = 0u32.to_le_bytes();
            let body = [&(self.value_count as u32).to_le_bytes(), &self.values[..], &no_diagnostics].concat();
            let type_id = ObjectId::DataChangeNotification_Encoding_DefaultBinary.into();
            data.push(ExtensionObject::new(ByteStringBody::new(body.into(), type_id)));
        }
        let fields = |(client_handle, filter, event): &(u32, Arc<Filter>, Arc<UaEvent>)| {
            Some(EventFieldList { client_handle: *client_handle, event_fields: Some(filter.apply(event, now)?) })
        };
        let events: Vec<_> = self.events.iter().filter_map(fields).collect();
        if !events.is_empty() {
            data.push(ExtensionObject::from_message(EventNotificationList { events: Some(events) }));
        }
        let publish_time = convert::date_time(self.time);
        NotificationMessage { sequence_number: self.sequence_number, publish_time, notification_data: Some(data) }
    }
}

#[derive(Default)]
pub struct RetransmissionQueue(VecDeque<Message>);

impl RetransmissionQueue {
    /// The oldest messages go when there is no room.
    pub fn push(&mut self, mut message: Message, account: &mut Account) {
        while (self.0.len() >= limits::UNACKED_MESSAGES || !account.has_room(Share::Retransmission))
            && let Some(oldest) = self.0.pop_front()
        {
            account.remove_bytes(oldest.bytes());
        }
        message.values.shrink_to_fit();
        account.add_bytes(message.bytes());
        self.0.push_back(message);
    }

    pub fn sequence_numbers(&self) -> Vec<u32> {
        self.0.iter().map(|message| message.sequence_number).collect()
    }

    pub fn acknowledge(&mut self, sequence_number: u32, account: &mut Account) -> Result<(), StatusCode> {
        let place = self.0.iter().position(|message| message.sequence_number == sequence_number);
        let message = place.and_then(|place| self.0.remove(place)).ok_or(StatusCode::BadSequenceNumberUnknown)?;
        account.remove_bytes(message.bytes());
        Ok(())
    }

    pub fn republish(&mut self, sequence_number: u32, now: Moment) -> Result<NotificationMessage, StatusCode> {
        // A client asks for the first message that it lacks, so it has the earlier ones. But node-opcua counts the
        // number in a keep-alive as received, and so skips the message that had it next.
        let is_received = |message: &&mut Message| {
            message.sequence_number == sequence_number
                || (message.sequence_number < sequence_number && !message.follows_keep_alive)
        };
        for message in self.0.iter_mut().filter(is_received).filter(|it| it.delivery != Delivery::Replaced) {
            message.delivery = Delivery::Sent;
        }
        let found = self.0.iter().find(|message| message.sequence_number == sequence_number);
        found.map(|message| message.encode(now)).ok_or(StatusCode::BadMessageNotAvailable)
    }

    fn in_state(&mut self, delivery: Delivery) -> impl Iterator<Item = &mut Message> {
        self.0.iter_mut().filter(move |message| message.delivery == delivery)
    }

    pub fn mark_in_doubt(&mut self) {
        self.in_state(Delivery::Sent).for_each(|message| message.delivery = Delivery::InDoubt);
    }

    /// Takes the messages that are still in doubt for lost. Gives whether any had values.
    pub fn mark_missed(&mut self) -> bool {
        let mut had_values = false;
        for message in self.in_state(Delivery::InDoubt) {
            had_values |= message.value_count > 0;
            message.delivery = if message.events.is_empty() { Delivery::Replaced } else { Delivery::Missed };
        }
        had_values
    }

    pub fn has_events_in_doubt(&mut self) -> bool {
        self.in_state(Delivery::InDoubt).any(|message| !message.events.is_empty())
    }

    pub fn has_missed_events(&mut self) -> bool {
        self.in_state(Delivery::Missed).next().is_some()
    }

    /// Adds the events of the oldest missed message. They are marked late, since the client may have had them after all.
    pub fn repeat_events(&mut self, next: &mut Message, now: Moment) {
        let Some(missed) = self.in_state(Delivery::Missed).next() else { return };
        missed.delivery = Delivery::Replaced;
        for (client_handle, filter, event) in &missed.events {
            next.add_event(*client_handle, filter, &Arc::new(event.as_late()), now);
        }
    }
}
