//! Gates that do what the manual neither promises nor rules out.

use std::time::Duration;

use fieldbridge::sim::ipgate::{COMMAND_KEY, LongRequest, Simulator};
use jiff::SignedDuration;
use serde_json::json;

use super::events::{EVENTS, early_in_a_minute, numbers};
use super::{Bench, SET, SETPOINT, substation};
use crate::rig::{self, Plug, Site, eventually};

#[tokio::test]
async fn text_that_is_not_escaped_arrives_as_it_is() {
    let gate = substation();
    let name = r#"ПС "Луг", 10\0,4"#;
    gate.state().quirks.unescaped_text = true;
    gate.state().add("ts/20.1.1", name, 1.0);
    let bench = Bench::online(gate, "").await;
    bench.site.mqtt.expect("grid/meta/ts/20.1.1", json!({"label": name})).await;
    let states = [r#""Вкл""#, "ввод\\"];
    states.iter().for_each(|state| _ = bench.log_event(state));
    assert_eq!(bench.states(2).await, states);
    assert_eq!(bench.site.mqtt.column(EVENTS, "name"), [name; 2]);
}

#[tokio::test]
async fn an_entry_that_spoils_its_reply_stops_no_other() {
    let gate = early_in_a_minute();
    gate.state().quirks.unescaped_text = true;
    let bench = Bench::online(gate, "").await;
    bench.gate.state().record("ts/20.1.2", 3, r#"a","imp":["#);
    bench.log_event("sound");
    assert_eq!(bench.states(1).await, ["sound"]);
    bench.logs("may be missing").await;
}

#[tokio::test]
async fn a_point_that_spoils_every_reply_costs_no_other_its_value() {
    let gate = substation();
    gate.state().wire.faults.only = Some("\"0.2.7\"".into());
    gate.state().wire.faults.always = Some(fieldbridge::sim::Fault::Garble);
    let bench = Bench::online(gate, "").await;
    bench.site.mqtt.expect("grid/value/ti/0.2.7", json!({"value": null, "reason": "no_value"})).await;
    bench.logs("no reply with ti/0.2.7").await;
    bench.gate.state().set("ti/0.2.6", 17.0);
    bench.site.mqtt.value(SETPOINT, 17).await;
    bench.gate.state().wire.faults.always = None;
    bench.site.mqtt.expect("grid/value/ti/0.2.7", json!({"quality": "good"})).await;
}

#[tokio::test]
async fn ok_0_confirms_no_command() {
    let bench = Bench::online(substation(), "writable = ['*']").await;
    bench.gate.state().commands_not_ok = true;
    assert_eq!(bench.site.mqtt.set(SET, 1).await, "unconfirmed");
}

#[tokio::test]
async fn requests_shrink_on_any_failure_and_grow_back() {
    for long_request in [LongRequest::Invalid, LongRequest::Dropped, LongRequest::Ignored] {
        let gate = Simulator::busy(300);
        gate.state().max_request = 1460;
        gate.state().quirks.long_request = long_request;
        let bench = Bench::online(gate, "timeout = '2s'").await;
        bench.logs("shorter ones are sent").await;
        bench.gate.state().max_request = 8192;
        // Each read adds 1 to a value, so that counts the polls.
        let counts = || {
            let mut state = bench.gate.state();
            let polls = state.point("ti/1.1.2").unwrap().value as usize;
            state.queries.iter().filter(|query| *query == "instant").count().saturating_sub(polls)
        };
        let mut has_grown = false;
        for _ in 0..50 {
            let extra_requests = counts();
            bench.more_reads(6).await;
            has_grown = counts() == extra_requests;
            if has_grown {
                break;
            }
        }
        assert!(has_grown, "{long_request:?}");
        assert!(!bench.site.bridge.log().contains("offline"), "{long_request:?}");
    }
}

#[tokio::test]
async fn a_gate_with_one_thread_gets_every_command() {
    let gate = substation();
    gate.state().wire.max_connections = 1;
    let mut bench = Bench::online(gate, "poll = '10ms'\nwritable = ['*']").await;
    bench.gate.state().reply_time = Duration::from_millis(120);
    for value in 1..=10 {
        assert_eq!(bench.site.mqtt.set(SET, value).await, "ok");
    }
    assert!(!bench.site.bridge.log().contains("offline"));
    bench.site.bridge.kill();
    eventually("the gate is idle", || bench.gate.state().wire.connections == 0).await;
    bench.gate.state().complaints.retain(|complaint| complaint != "too many connections");
}

#[tokio::test]
async fn a_command_does_not_wait_for_a_stalled_read_if_the_gate_has_room() {
    let bench = Bench::online(substation(), "timeout = '10m'\nwritable = ['*']").await;
    bench.gate.state().wire.faults.only = Some("events-archive".into());
    bench.gate.state().wire.faults.stall = true;
    bench.more_reads(15).await;
    assert_eq!(bench.site.mqtt.set(SET, 1).await, "ok");
}

#[tokio::test]
async fn a_correction_of_the_clock_repeats_no_old_event() {
    let gate = substation();
    for second in 10..200 {
        gate.state().clock.skew = SignedDuration::from_secs(second - 210);
        gate.state().record("ts/20.1.1", 3, "old");
    }
    gate.state().clock.skew = SignedDuration::ZERO;
    let bench = Bench::online(gate, "").await;
    bench.more_event_reads().await;
    for (count, seconds) in (1..).zip([-100, 0, -600_000_000, 0]) {
        bench.gate.state().clock.skew = SignedDuration::from_secs(seconds);
        bench.log_event(&(count - 1).to_string());
        assert_eq!(bench.states(count).await, numbers(count));
    }
}

#[tokio::test]
async fn a_gate_that_refuses_the_future_gives_events_at_once() {
    let gate = early_in_a_minute();
    gate.state().quirks.refuses_future = true;
    let bench = Bench::online(gate, "").await;
    numbers(40).iter().for_each(|n| _ = bench.log_event(n));
    assert_eq!(bench.states(40).await, numbers(40));
    bench.gate.state().clock.skew += SignedDuration::from_mins(1);
    bench.log_event("40");
    assert_eq!(bench.states(41).await, numbers(41));
}

#[tokio::test]
async fn the_http_gate_is_read_and_written() {
    let gate = substation();
    gate.state().is_http = true;
    let plug = Plug::new(&gate, Simulator::serve);
    let section = rig::device("grid", "ipgate", &plug, &format!("command_key = '{COMMAND_KEY}'\nwritable = ['*']"));
    let mut site = Site::prepare(&section.replace(&plug.address(), &format!("http://{}/", plug.address()))).await;
    site.bridge.start();
    site.mqtt.status("grid", "online").await;
    assert_eq!(site.mqtt.set(SET, -1.5).await, "ok");
    site.mqtt.value(SETPOINT, -1.5).await;
    site.mqtt.expect(EVENTS, json!({"point": "ti/0.2.6"})).await;
    assert_eq!(gate.state().complaints, [""; 0]);
}

#[tokio::test]
async fn lists_are_read_at_settings_poll_and_only_if_wanted() {
    let settings =
        "poll = '10ms'\nsettings_poll = '1h'\ninclude = ['t?/20.*', 'ti/0.2.6']\nexclude = ['ts/*', 'tii/*']";
    let bench = Bench::online(substation(), settings).await;
    bench.more_reads(100).await;
    assert_eq!(["tms-ch", "tms-ts", "tms-tii"].map(|query| bench.asked(query)), [1, 0, 0]);

    let bench = Bench::online(substation(), "poll = '1h'\nsettings_poll = '1s'\ninclude = ['ti/0.2.*']").await;
    bench.gate.state().add("ti/0.2.9", "Новая", 3.5);
    bench.site.mqtt.value("grid/value/ti/0.2.9", 3.5).await;
    let (lists, browses) = (bench.asked("tms-ti"), bench.asked("tms-ch"));
    assert!(lists <= browses && bench.asked("tms-ts") == 0);
}
