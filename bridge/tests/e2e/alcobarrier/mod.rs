//! The breathalyser through both outputs.

mod event_log;
mod events;
mod settings;
mod sockets;
mod time;

use fieldbridge::sim::Fault;
use fieldbridge::sim::alcobarrier::{Block, Quirks, Simulator};
use jiff::SignedDuration;
use opcua::types::{StatusCode, Variant};
use serde_json::{Value as Json, json};

use crate::rig::{self, Plug, Site, cli, eventually};

const CODE: &str = "door/value/AnalyzerStat/Code";
const DETAIL: &str = "door/value/AnalyzerStat/AdCode";
const RESULT: &str = "door/value/AnalyzerStat/Result";
const LOG: &str = "door/event/log";

struct Fixture {
    site: Site,
    device: Simulator,
    plug: Plug,
}

fn polled() -> Quirks {
    Quirks { no_sse: true, ..Quirks::default() }
}

impl Fixture {
    /// Online, with everything writable, and with the stream open or refused.
    async fn start(quirks: Quirks, settings: &str) -> Self {
        let device = Simulator::new(rig::zone());
        device.state().quirks = quirks;
        Self::with(device, settings).await
    }

    async fn with(device: Simulator, settings: &str) -> Self {
        let plug = Plug::new(&device, Simulator::serve);
        let writable = if settings.contains("writable") { "" } else { "writable = '*'" };
        let site = Site::start(&rig::device("door", "alcobarrier", &plug, &format!("{writable}\n{settings}"))).await;
        site.mqtt.status("door", "online").await;
        let door = Self { site, device, plug };
        door.asked("GET /stat", 1).await;
        door
    }

    fn count(&self, request: &str) -> usize {
        self.device.state().requests.iter().filter(|made| *made == request).count()
    }

    async fn asked(&self, request: &str, times: usize) {
        eventually(request, || self.count(request) >= times).await;
    }

    async fn after_more_polls(&self) {
        self.asked("getStat", self.count("getStat") + 3).await;
    }

    async fn awaited_test(&self) -> impl Future<Output = Json> {
        let result = self.site.mqtt.submit("door/call/startTest", json!({"wait": true})).await;
        self.site.mqtt.value(CODE, 5).await;
        result
    }

    async fn bad(&self, point: &str, reason: &str) {
        self.site.mqtt.expect(&format!("door/value/{point}"), json!({"value": null, "reason": reason})).await;
    }

    fn has_no_complaints(&self) {
        assert_eq!(self.device.state().complaints, [""; 0]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_status_reaches_both_outputs_and_no_card_reaches_the_log() {
    let door = Fixture::start(Quirks::default(), "").await;
    let (mqtt, opcua) = (&door.site.mqtt, door.site.opcua().await);
    mqtt.expect(CODE, json!({"value": 4, "text": "Standby"})).await;
    mqtt.expect("door/value/BC01Stat/Code", json!({"value": 1, "text": "Normal"})).await;
    mqtt.expect("door/meta/OUT1", json!({"type": "boolean", "writable": true})).await;
    mqtt.expect("door/meta/IN1", json!({"label": "Input 1", "writable": false})).await;
    mqtt.value("door/value/AnalyzerTamp", false).await;
    mqtt.value("door/value/info/Analyzer/SN", "0310457").await;
    door.bad("AnalyzerStat/Result", "waiting").await;

    door.device.state().set("IN3", "Sideways");
    door.device.state().set("CoverTamp", "Alert");
    door.device.state().swipe(u64::MAX);
    door.device.state().breath_test(0.31);
    door.bad("IN3", "no_value").await;
    mqtt.value("door/value/WiegandIN", u64::MAX.to_string()).await;
    opcua.expect("door/CoverTamp", true, StatusCode::Good).await;
    opcua.expect("door/AnalyzerStat/Result", 0.31, StatusCode::Good).await;
    assert!(!door.site.bridge.log().contains(&u64::MAX.to_string()));
    door.has_no_complaints();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_brief_state_is_lost_or_repeated_in_any_reply_format() {
    let named = Quirks { change_event: Some("news".into()), until_close: true, ..Quirks::default() };
    for quirks in [Quirks::default(), named, polled(), Quirks { close_after_reply: true, ..polled() }] {
        let door = Fixture::start(quirks, "").await;
        door.device.state().wire.faults.pieces = Some(7);
        door.after_more_polls().await;
        door.device.state().breath_test(0.0);
        door.device.state().breath_test(0.0);
        door.device.state().set("IN1", "On");
        let mqtt = &door.site.mqtt;
        mqtt.value("door/value/IN1", true).await;
        door.after_more_polls().await;
        assert_eq!(mqtt.column(CODE, "value"), [4, 5, 6, 4, 5, 6, 4]);
        assert_eq!(mqtt.column(RESULT, "quality"), ["bad", "good", "good"]);
        door.has_no_complaints();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_awaited_test_shows_each_state_and_gives_its_outcome() {
    let wrapped = Quirks { wrap_states: true, until_close: true, ..polled() };
    for (quirks, poll) in [(Quirks::default(), "100ms"), (polled(), "10ms"), (polled(), "1h"), (wrapped, "1h")] {
        let door = Fixture::start(Quirks { grams_per_litre: true, ..quirks }, &format!("poll = '{poll}'")).await;
        let (mqtt, result) = (&door.site.mqtt, door.awaited_test().await);
        for detail in [1, 3] {
            door.device.state().step(5, Some(detail));
            mqtt.value(DETAIL, detail).await;
        }
        door.device.state().finish(0.25);
        let result = result.await;
        assert_eq!(
            [&result["outcome"], &result["result"], &result["unit"]],
            [&json!("fail"), &json!(0.5), &json!("g/l")]
        );
        mqtt.expect(RESULT, json!({"value": 0.5, "unit": "g/l"})).await;
        assert_eq!(mqtt.command("door/call/stopTest", json!({})).await["ok"], true);
        mqtt.value(CODE, 4).await;
        assert_eq!(mqtt.column(CODE, "value"), [4, 5, 7, 4]);
        assert_eq!(mqtt.column(RESULT, "quality"), ["bad", "good"]);
        door.has_no_complaints();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_get_through_beside_the_stream_and_an_awaited_test() {
    let door = Fixture::start(Quirks::default(), "").await;
    door.device.state().wire.max_connections = 3;
    let (mqtt, result) = (&door.site.mqtt, door.awaited_test().await);
    assert_eq!(mqtt.set("door/set/LRED", true).await, "ok");
    for wait in [true, false] {
        assert_eq!(mqtt.command("door/call/startTest", json!({"wait": wait})).await["error"], "busy");
    }
    assert_eq!(mqtt.command("door/call/stopTest", json!({})).await["ok"], true);
    let result = result.await;
    assert_eq!((&result["outcome"], &result["result"]), (&json!("interrupted"), &Json::Null));
    door.has_no_complaints();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_poll_gives_its_connection_to_a_command() {
    let door = Fixture::start(Quirks::default(), "timeout = '10m'").await;
    let result = door.awaited_test().await;
    door.device.state().wire.faults.only = Some("getStat".into());
    door.device.state().requests.clear();
    door.device.state().wire.faults.stall = true;
    door.asked("getStat", 1).await;
    assert_eq!(door.site.mqtt.command("door/call/stopTest", json!({})).await["ok"], true);
    assert_eq!(result.await["outcome"], "interrupted");
    door.has_no_complaints();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_whose_reply_breaks_or_falls_silent_is_unconfirmed_and_not_repeated() {
    for fault in [Some(Fault::Truncate), Some(Fault::Garble), None] {
        let door = Fixture::start(polled(), "timeout = '1s'").await;
        let result = door.awaited_test().await;
        door.after_more_polls().await;
        {
            let faults = &mut door.device.state().wire.faults;
            (faults.only, faults.always, faults.stall) = (Some("startTest".into()), fault, fault.is_none());
        }
        door.device.state().breath_test(0.01);
        let result = result.await;
        assert_eq!((&result["error"], &result["outcome"]), (&json!("unconfirmed"), &Json::Null));
        door.site.mqtt.value(CODE, 4).await;
        assert_eq!(door.count("startTest"), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_are_sent_once_and_the_devices_answer_comes_back() {
    let door = Fixture::start(polled(), "poll = '1h'").await;
    let (mqtt, opcua) = (&door.site.mqtt, door.site.opcua().await);
    for output in ["OUT1", "OUT2", "OUT3", "OUT4", "LRED", "LGREEN"] {
        assert_eq!(mqtt.set(&format!("door/set/{output}"), "ON").await, "ok");
        mqtt.value(&format!("door/value/{output}"), true).await;
    }
    assert_eq!(opcua.write("door/OUT1", false).await, StatusCode::Good);
    opcua.expect("door/OUT1", false, StatusCode::Good).await;
    for (text, shown) in [("Ж\"".repeat(16), true), (String::new(), false)] {
        assert_eq!(mqtt.set("door/set/DISPLAY", text.clone()).await, "ok");
        mqtt.value("door/value/DISPLAY", text.clone()).await;
        assert_eq!(door.device.state().display, shown.then_some(text));
    }
    assert_eq!(mqtt.set("door/set/DISPLAY", "Ж".repeat(33)).await, "invalid");
    assert_eq!(mqtt.set("door/set/IN1", true).await, "denied");
    for (answer, error) in [("Busy", "busy"), ("Fail", "rejected"), ("FormatErr", "rejected"), ("Eh", "unconfirmed")] {
        door.device.state().forced.insert("OUT1".into(), answer.into());
        assert_eq!(mqtt.set("door/set/OUT1", true).await, error);
    }
    door.device.state().wire.faults.only = Some("setInd".into());
    door.device.state().wire.faults.next.push_back(Fault::HangUp);
    assert_eq!(mqtt.set("door/set/DISPLAY", "Lost").await, "unconfirmed");
    door.bad("DISPLAY", "waiting").await;
    assert_eq!(door.device.state().commands.len(), 14);
    door.device.state().refusal = Some(403);
    assert_eq!(mqtt.set("door/set/OUT2", false).await, "rejected");
    door.has_no_complaints();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_opcua_client_awaits_a_test() {
    let door = Fixture::start(Quirks::default(), "").await;
    let opcua = door.site.opcua().await;
    let visitor = async {
        door.asked("startTest", 1).await;
        door.device.state().breath_test(0.02);
    };
    let (answer, ()) = tokio::join!(opcua.call("door", "startTest", vec![true.into()]), visitor);
    assert_eq!(answer, (StatusCode::Good, vec![Variant::from("pass"), 0.02.into(), "mg/l".into()]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_dies_in_silence_is_replaced() {
    let door = Fixture::start(Quirks::default(), "timeout = '1s'").await;
    door.after_more_polls().await;
    door.device.state().wire.faults.only = Some("GET /stat".into());
    door.device.state().wire.faults.stall = true;
    door.device.state().set("IN2", "On");
    door.site.mqtt.value("door/value/IN2", true).await;
    door.asked("GET /stat", 2).await;
    assert_eq!(door.site.mqtt.texts("door/status").last().unwrap(), "online");
    assert_eq!(door.site.mqtt.column("door/value/IN2", "value"), [false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unplugged_block_makes_only_its_own_points_bad() {
    for quirks in [Quirks::default(), polled()] {
        let door = Fixture::start(quirks, "").await;
        door.device.state().unplug(Block::Bc01);
        door.bad("OUT1", "device_failure").await;
        door.bad("info/BC01/SN", "device_failure").await;
        assert_eq!(door.site.mqtt.column(CODE, "value"), [4]);
        door.device.state().plug(Block::Bc01);
        door.device.state().unplug(Block::Analyzer);
        door.bad("AnalyzerStat/Code", "device_failure").await;
        door.site.mqtt.value("door/value/AnalyzerTamp", true).await;
        door.site.mqtt.value("door/value/info/BC01/SN", "0520118").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_that_disconnects_stalls_or_sends_garbage_goes_offline_and_comes_back() {
    let mut door = Fixture::start(Quirks::default(), "timeout = '1s'").await;
    door.plug.pull().await;
    door.bad("IN1", "offline").await;
    assert_eq!(door.site.mqtt.set("door/set/OUT1", true).await, "offline");
    door.plug.push();
    for fault in [None, Some(Fault::Garble), Some(Fault::Truncate)] {
        door.site.mqtt.value("door/value/info/BC01/SN", "0520118").await;
        door.device.state().wire.faults.always = fault;
        door.device.state().wire.faults.stall = fault.is_none();
        door.bad("info/BC01/SN", "offline").await;
        door.device.state().wire.faults = Default::default();
    }
    door.site.mqtt.value("door/value/IN1", false).await;
    assert!(door.site.mqtt.column(CODE, "value").iter().all(|code| code.is_null() || *code == 4));
    assert!(door.device.state().commands.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn probe_gives_every_point_or_the_cause() {
    let device = Simulator::new(rig::zone());
    let plug = Plug::new(&device, Simulator::serve);
    let probe = async |setting| cli(&["probe", "alcobarrier", &plug.address(), "--json", "--set", setting], b"").await;
    assert_eq!(probe("exclude={info,config}/*").await.out.lines().count(), 23);
    assert_eq!(device.state().requests, ["getStat", "getTime", "getLog"]);
    assert_eq!(probe("timeout=5s").await.out.lines().count(), 64);
    device.state().refusal = Some(403);
    let refused = probe("timeout=5s").await;
    assert!(refused.status == 1 && refused.errors.contains("list of users"), "{}", refused.errors);
}
