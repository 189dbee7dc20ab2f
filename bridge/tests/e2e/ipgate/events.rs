//! The event log, while the bridge runs.

use fieldbridge::sim::ipgate::{Event, Simulator};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value as Json, json};

use super::{Bench, SETPOINT, substation};
use crate::rig::eventually;

pub const EVENTS: &str = "grid/event/journal";

impl Bench {
    pub fn log_event(&self, state: &str) -> Event {
        self.gate.state().record("ts/20.1.1", 3, state)
    }

    pub async fn more_event_reads(&self) {
        let wanted = self.asked("test") + 3;
        eventually("the journal is read again", || self.asked("test") >= wanted).await;
    }

    /// The states of all events, once there are `count` and further readings have had the chance to repeat one.
    pub async fn states(&self, count: usize) -> Vec<Json> {
        eventually("the events arrive", || self.site.mqtt.texts(EVENTS).len() >= count).await;
        self.more_event_reads().await;
        let mut ids = self.site.mqtt.column(EVENTS, "id");
        ids.sort_by_key(Json::to_string);
        assert!(ids.windows(2).all(|pair| pair[0] != pair[1]));
        self.site.mqtt.column(EVENTS, "state")
    }
}

/// A gate whose clock has just begun a minute, so that a burst falls within one.
pub fn early_in_a_minute() -> Simulator {
    let gate = substation();
    gate.state().clock.set("2025-06-01T10:00:01Z".parse().unwrap());
    gate
}

pub fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|n| n.to_string()).collect()
}

#[tokio::test]
async fn events_come_once_each_by_the_clock_of_the_gate_however_long_the_poll() {
    for whole_end_minute in [false, true] {
        let gate = substation();
        gate.state().quirks.whole_end_minute = whole_end_minute;
        gate.state().clock.skew = SignedDuration::from_secs(-430);
        gate.state().record("ts/20.1.1", 3, "before the first start");
        gate.state().clock.skew = SignedDuration::from_secs(-420);
        let bench = Bench::online(gate, "poll = '1h'").await;
        let offset = bench.site.mqtt.expect("grid/value/clock_offset", json!({"unit": "s"})).await;
        assert!((-422..=-418).contains(&offset["value"].as_i64().unwrap()), "{offset}");

        let first = bench.log_event("twin");
        let event =
            bench.site.mqtt.expect(EVENTS, json!({"point": "ts/20.1.1", "importance": 3, "severity": 900})).await;
        assert_eq!(event["time"].as_str().unwrap().parse::<Timestamp>().unwrap(), first.time);
        assert_eq!(json!([event["name"], event["kind"], event["late"]]), json!([first.name, first.kind, null]));
        bench.gate.state().events.push(first.clone());
        bench.gate.state().record("", 0, "of no point");
        assert_eq!(bench.states(3).await, ["twin", "twin", "of no point"]);
        assert_eq!(bench.site.mqtt.column(EVENTS, "point")[2], Json::Null);

        bench.gate.state().events.push(Event { state: "older stamp".into(), ..first });
        assert_eq!(bench.states(4).await[3..], ["older stamp"]);
    }
}

#[tokio::test]
async fn a_burst_within_one_minute_is_read_by_filters() {
    for whole_end_minute in [false, true] {
        let gate = early_in_a_minute();
        gate.state().quirks.whole_end_minute = whole_end_minute;
        gate.state().max_events = 900;
        let bench = Bench::online(gate, "").await;
        {
            let mut state = bench.gate.state();
            let sources = [("ts/20.1.1", 3), ("ts/20.1.2", 3), ("ti/0.2.6", 3), ("ts/20.1.1", 1)];
            let kinds = sources.map(|(path, importance)| state.record(path, importance, ""));
            state.events = (0..3200)
                .map(|n| {
                    let time = kinds[0].time + SignedDuration::from_millis(n as i64);
                    Event { time, state: n.to_string(), ..kinds[n % 4].clone() }
                })
                .collect();
        }
        assert!(bench.states(3200).await == numbers(3200), "{whole_end_minute}");
    }
}

#[tokio::test]
async fn what_the_gate_will_not_give_of_a_burst_is_reported_once() {
    let bench = Bench::online(early_in_a_minute(), "").await;
    {
        let mut state = bench.gate.state();
        numbers(2100).iter().for_each(|n| _ = state.record("ts/20.1.1", 3, n));
    }
    bench.states(2000).await;
    bench.log_event("2100");
    assert!(bench.states(2001).await == numbers(2101)[100..]);
    assert_eq!(bench.site.bridge.log().matches("2025-06-01T10:00:00Z may be missing").count(), 1);
}

#[tokio::test]
async fn events_go_on_when_the_clock_is_set_back_or_forward() {
    let bench = Bench::online(substation(), "").await;
    for (count, hours) in (1..).zip([0, -1, 5, 0]) {
        bench.gate.state().clock.skew = SignedDuration::from_hours(hours);
        bench.log_event(&(count - 1).to_string());
        assert_eq!(bench.states(count).await, numbers(count));
    }
}

#[tokio::test]
async fn a_server_without_an_event_log_still_gives_values() {
    let gate = substation();
    gate.state().supports_events = false;
    let bench = Bench::online(gate, "").await;
    bench.logs("keeps no journal").await;
    bench.gate.state().set("ti/0.2.6", 1.5);
    bench.site.mqtt.value(SETPOINT, 1.5).await;
    bench.more_reads(5).await;
    assert_eq!(bench.asked("events-archive"), 1);
}
