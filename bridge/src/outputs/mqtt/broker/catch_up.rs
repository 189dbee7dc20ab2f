//! Sends a connected persistent session its events from the journal, as fast as it acknowledges them.
//!
//! Missed and live events take this one path, so they keep their order and none comes twice.

use std::sync::Arc;
use std::time::Duration;

use rmqtt::codec::v5::PublishProperties;
use rmqtt::types::{CodecPublish, From, Id, Message, Publish, QoS, Tx};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::sessions::Sessions;
use crate::journal::{Journal, StoredEvent};
use crate::model::message::Object;
use crate::outputs::Context;

/// The events of one read. The next read waits until fewer than this are unacknowledged.
const PAGE: u32 = 256;
const RETRY_PERIOD: Duration = Duration::from_secs(1);

/// Keeps `newest` at the row of the journal's newest event, so that sessions read only when there is one.
pub async fn watch_journal(journal: Journal, newest: watch::Sender<i64>) {
    let mut recorded = journal.recorded();
    loop {
        recorded.mark_unchanged();
        match journal.newest_event().await {
            Ok(row) => _ = newest.send_if_modified(|known| row > std::mem::replace(known, row.max(*known))),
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
    pub newest: watch::Receiver<i64>,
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
        let newest = *self.newest.wait_for(|newest| *newest > read).await.ok()?;
        let Ok(page) = self.context.journal.events_after(read, PAGE).await else {
            sleep(RETRY_PERIOD).await;
            return Some(());
        };
        if page.may_have_gap {
            warn!(client = ?self.id.client_id, "MQTT: the journal may have dropped events before this subscriber got them");
        }
        page.events.into_iter().try_for_each(|event| self.send(event))?;
        self.sessions.get(&self.id)?.cursor.as_mut()?.read = if page.end > read { page.end } else { newest };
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
