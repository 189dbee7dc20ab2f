//! Disconnects clients that have stopped acknowledging, and reports the messages that were dropped.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use rmqtt::context::ServerContext;
use rmqtt::types::{Id, Message, PacketId, TimestampMillis};
use tracing::warn;

use super::auth_hook::OWN_USER;
use super::sessions::Sessions;

const PERIOD: Duration = Duration::from_secs(30);

/// The oldest unacknowledged message of each client that can be sent no more until it acknowledges one.
type Blocked = HashMap<Id, (PacketId, TimestampMillis)>;

pub async fn run(server: ServerContext, sessions: Arc<Sessions>) -> Infallible {
    let mut blocked = Blocked::new();
    loop {
        tokio::time::sleep(PERIOD).await;
        blocked = disconnect_stalled(&server, &blocked).await;
        report_drops(&sessions);
    }
}

async fn disconnect_stalled(server: &ServerContext, before: &Blocked) -> Blocked {
    let entries: Vec<_> = server.extends.shared().await.iter().collect();
    let mut blocked = Blocked::new();
    for entry in entries {
        let Some((session, queue)) = entry.session().zip(entry.tx()) else { continue };
        if !entry.is_connected().await || session.id.username.as_deref() == Some(OWN_USER) {
            continue;
        }
        let in_flight = session.out_inflight().read().await;
        let Some((packet, message)) = in_flight.front().filter(|_| !in_flight.has_credit()) else { continue };
        let oldest = (*packet, message.update_time);
        if before.get(&session.id) == Some(&oldest) {
            warn!(client = ?session.id.client_id, "MQTT: a subscriber acknowledges nothing, and is disconnected");
            let _ = queue.unbounded_send(Message::Closed("no acknowledgement".into()));
        }
        blocked.insert(session.id.clone(), oldest);
    }
    blocked
}

fn report_drops(sessions: &Sessions) {
    let mut all = sessions.by_client.lock();
    let dropped = all.values_mut().map(|state| (std::mem::take(&mut state.dropped), state.id.client_id.clone()));
    let dropped: Vec<_> = dropped.filter(|(count, _)| *count > 0).collect();
    drop(all);
    if let Some((_, most)) = dropped.iter().max() {
        let messages: u64 = dropped.iter().map(|(count, _)| count).sum();
        warn!(
            messages,
            subscribers = dropped.len(),
            ?most,
            "MQTT: the queues of slow or absent subscribers overflowed"
        );
    }
}
