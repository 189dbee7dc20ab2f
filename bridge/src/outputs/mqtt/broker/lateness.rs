//! An event or an outcome that has waited in a session's queue must not leave it as fresh.

use rmqtt::types::Publish;
use serde::Deserialize;
use serde_json::Value as Json;

use crate::hub::Hub;
use crate::model::message::Object;
use crate::model::{Answer, LATE_AFTER, Moment};
use crate::outputs::mqtt::topics::Topics;

#[derive(Deserialize)]
pub struct EventHead<'a> {
    pub id: &'a str,
    #[serde(default)]
    late: bool,
}

#[derive(Deserialize)]
struct ResultWithOutcome {
    id: Json,
    target: String,
    #[serde(rename = "outcome")]
    _outcome: String,
}

/// The payload that a message of the bridge must have if it leaves `now`, unless it has that one already.
pub fn aged_payload(message: &Publish, topics: &Topics, hub: &Hub, now: Moment) -> Option<Vec<u8>> {
    // Values, which are most of the messages, are left before any parsing.
    if !message.payload.starts_with(br#"{"id":"#) {
        return None;
    }
    if let Some((device, "event")) = topics.device_and_verb(&message.topic) {
        let event = serde_json::from_slice::<EventHead>(&message.payload).ok().filter(|event| !event.late)?;
        let is_fresh = hub.device(device).is_some_and(|device| device.is_event_fresh(event.id, now));
        return (!is_fresh).then_some([message.payload.strip_suffix(b"}")?, br#","late":true}"#].concat());
    }
    // rmqtt stamps a message by the wall clock. If that was set back since, the wait is unknown, and so too long.
    let wait = now.wall.as_millisecond().abs_diff(message.create_time?);
    if u128::from(wait) <= LATE_AFTER.as_millis() {
        return None;
    }
    let ResultWithOutcome { id, target, .. } = serde_json::from_slice(&message.payload).ok()?;
    let mut payload = Vec::new();
    Object::new(&mut payload).result(&id, &target, &Err(Answer::too_old()));
    Some(payload)
}

#[cfg(test)]
mod tests {
    use super::super::catch_up::message;
    use super::*;

    #[test]
    fn only_a_result_with_an_outcome_is_unconfirmed_after_a_long_wait() {
        let hub = Hub::default();
        let now = hub.clock().now();
        let after = |wait: i64, topic: &str, payload: &str| {
            let message = message(topic.into(), payload.into()).create_time(now.wall.as_millisecond() - wait);
            let payload = aged_payload(&message, &Topics::new("p", "bridge", ""), &hub, now)?;
            serde_json::from_slice::<Json>(&payload).ok()
        };
        let pass = r#"{"id":7,"target":"startTest","ok":true,"outcome":"pass"}"#;
        assert_eq!(after(5000, "p/door/result", pass), None);
        assert_eq!(after(9000, "p/door/result", r#"{"id":7,"target":"OUT1","ok":true}"#), None);
        for (wait, topic) in [(5001, "p/door/result"), (9000, "my/replies"), (-60_000, "p/door/result")] {
            let result = after(wait, topic, pass).unwrap();
            assert!(result["id"] == 7 && result["error"] == "unconfirmed" && result.get("outcome").is_none());
        }
    }
}
