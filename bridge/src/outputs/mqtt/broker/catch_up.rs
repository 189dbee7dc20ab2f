//! Sends a connected persistent session its events from the journal, as fast as it acknowledges them.
//!
//! Missed and live events take this one path, so they keep their order and none comes twice.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rmqtt::codec::v5::PublishProperties;
use rmqtt::types::{CodecPublish, From, Id, Message, Publish, QoS, Tx};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::cursor::Position;
use super::sessions::Sessions;
use crate::journal::{Journal, StoredEvent};
use crate::model::message::Object;
use crate::outputs::Context;

/// The events of one read. The next read waits until fewer than this are unacknowledged.
const PAGE: u32 = 256;
const RETRY_PERIOD: Duration = Duration::from_secs(1);

/// Keeps `newest` at the journal's newest event, so that sessions read only when there is one.
pub async fn watch_journal(journal: Journal, newest: watch::Sender<Position>) {
    let mut recorded = journal.recorded();
    loop {
        recorded.mark_unchanged();
        let known = *newest.borrow();
        match journal.count_events_after(known.row).await {
            Ok((_, 0)) => {}
            Ok((row, more)) => _ = newest.send_replace(Position { row, count: known.count + more }),
            Err(_) => {
                sleep(RETRY_PERIOD).await;
                recorded.mark_changed();
            }
        }
        if recorded.changed().await.is_err() {
            return;
        }
    }
}

pub struct CatchUp {
    pub context: Context,
    pub sessions: Arc<Sessions>,
    pub newest: watch::Receiver<Position>,
    pub id: Id,
    pub queue: Tx,
    pub connected: Instant,
}

impl CatchUp {
    pub async fn run(mut self) {
        let stop = self.context.stop.clone();
        stop.run_until_cancelled(async { while self.send_page().await.is_some() {} }).await;
    }

    /// Gives `None` when the connection or the journal has ended.
    async fn send_page(&mut self) -> Option<()> {
        let (read, in_flight, acked) = {
            let state = self.sessions.get(&self.id)?;
            let cursor = state.cursor.as_ref()?;
            (cursor.read, cursor.in_flight(), cursor.acked.clone())
        };
        if in_flight >= PAGE as usize {
            acked.notified().await;
            return Some(());
        }
        let newest = *self.newest.wait_for(|newest| *newest != read).await.ok()?;
        let Ok(page) = self.context.journal.events_after(read.row, PAGE).await else {
            sleep(RETRY_PERIOD).await;
            return Some(());
        };
        // Later events are not counted yet.
        page.events.into_iter().take_while(|event| event.row <= newest.row).try_for_each(|event| self.send(event))?;
        if page.end > read.row && page.end < newest.row {
            self.sessions.get(&self.id)?.cursor.as_mut()?.read.row = page.end;
            return Some(());
        }
        let events = self.sessions.get(&self.id)?.cursor.as_mut()?.reached(newest);
        if events > 0 {
            self.sessions.drops.events.fetch_add(events, Relaxed);
            let hint = "raise `max_age`, `keep` or `max_size` in [journal]";
            warn!(events, client = ?self.id.client_id, "MQTT: the journal dropped events before this subscriber got them: {hint}");
        }
        Some(())
    }

    fn send(&self, StoredEvent { row, device, mut event }: StoredEvent) -> Option<()> {
        let hub = &self.context.hub;
        let now = hub.clock().now();
        event.late = hub.device(&device).is_none_or(|device| device.is_stored_event_late(&event, self.connected, now));
        let topic = self.sessions.topics.of(&device, "event/", &event.kind).concat();
        let mut state = self.sessions.get(&self.id)?;
        let ids: Vec<_> = state.subscriptions_for_row(&topic, row).map(|it| it.subscription_identifier()).collect();
        if ids.is_empty() {
            state.cursor.as_mut()?.skip(row);
            return Some(());
        }
        let mut payload = Vec::new();
        Object::new(&mut payload).event(&event);
        let mut message = message(topic, payload);
        let subscription_ids = ids.into_iter().flatten().collect();
        message.inner.properties = Some(PublishProperties { subscription_ids, ..Default::default() });
        state.cursor.as_mut()?.sent(row, event.id);
        // The sender names the connection: see `SessionHook`.
        self.queue.unbounded_send(Message::Forward(From::from_system(self.id.clone()), message)).ok()
    }
}

/// A message with QoS 1.
pub fn message(topic: String, payload: Vec<u8>) -> Publish {
    let packet = CodecPublish {
        dup: false,
        retain: false,
        qos: QoS::AtLeastOnce,
        topic: topic.into(),
        packet_id: None,
        payload: payload.into(),
        properties: None,
    };
    packet.into()
}
