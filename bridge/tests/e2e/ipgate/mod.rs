//! The IP-gate through both outputs.

#[cfg(target_os = "linux")]
mod clocks;
mod events;
mod export;
mod field;
mod outages;

use fieldbridge::sim::Fault;
use fieldbridge::sim::ipgate::{COMMAND_KEY, Quirks, Simulator};
use opcua::types::{StatusCode, Variant};
use serde_json::{Value as Json, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::rig::{self, Finished, Plug, Site, cli, eventually};

const SET: &str = "grid/set/ti/0.2.6";
const SETPOINT: &str = "grid/value/ti/0.2.6";

/// A bridge with one gate, which must have no complaints by the end.
struct Bench {
    gate: Simulator,
    plug: Plug,
    site: Site,
}

impl Bench {
    async fn prepare(gate: Simulator, settings: &str) -> Self {
        let plug = Plug::new(&gate, Simulator::serve);
        let settings = format!("command_key = '{COMMAND_KEY}'\n{settings}");
        Self { site: Site::prepare(&rig::device("grid", "ipgate", &plug, &settings)).await, gate, plug }
    }

    async fn online(gate: Simulator, settings: &str) -> Self {
        let mut bench = Self::prepare(gate, settings).await;
        bench.site.bridge.start();
        bench.site.mqtt.status("grid", "online").await;
        bench
    }

    fn asked(&self, query: &str) -> usize {
        self.gate.state().queries.iter().filter(|asked| *asked == query).count()
    }

    async fn more_reads(&self, count: usize) {
        let wanted = self.asked("instant") + count;
        eventually("the gate is read again", || self.asked("instant") >= wanted).await;
    }

    async fn logs(&self, text: &str) {
        eventually(text, || self.site.bridge.log().contains(text)).await;
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        let state = self.gate.state();
        assert!(std::thread::panicking() || state.complaints.is_empty(), "{:?}", state.complaints);
    }
}

fn substation() -> Simulator {
    Simulator::new(rig::zone())
}

async fn probe(plug: &Plug) -> Finished {
    cli(&["probe", "ipgate", &plug.address(), "--json"], b"").await
}

/// Each point's name, value, reason, flags and label.
fn rows(probed: &Finished) -> Vec<Json> {
    assert_eq!(probed.status, 0, "{}", probed.errors);
    let row = |line: Json| ["point", "value", "reason", "flags", "label"].map(|key| line[key].clone()).into();
    let lines = probed.out.lines().filter(|line| !line.contains("clock_offset"));
    lines.map(|line| row(serde_json::from_str(line).unwrap())).collect()
}

/// A gate with one RTU, whose replies to some queries are given.
fn scripted(replies: &[(&'static str, &'static str)]) -> Plug {
    async fn serve(replies: Vec<(&'static str, &'static str)>, listener: TcpListener) {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut request = [0; 8192];
            let length = stream.read(&mut request).await.unwrap();
            let request: Json = serde_json::from_slice(&request[..length]).unwrap();
            let reply = replies.iter().find(|(query, _)| request["query"] == *query);
            stream.write_all(reply.map_or(r#"{"total":0}"#, |(_, reply)| reply).as_bytes()).await.unwrap();
        }
    }
    let one = r#"{"total":1,"lastId":1,"items":[{"n":"A","id":1}]}"#;
    let two = r#"{"total":2,"lastId":9,"items":[{"n":"B","id":4},{"n":"C","id":9}]}"#;
    Plug::new(&[replies, &[("tms-ch", one), ("tms-rtu", one), ("tms-ti", two)]].concat(), serve)
}

#[tokio::test]
async fn points_reach_both_outputs_with_their_types_and_labels() {
    let bench = Bench::online(substation(), "").await;
    let (mqtt, opcua) = (&bench.site.mqtt, bench.site.opcua().await);
    let points: [(_, Json, Variant); 4] = [
        ("ts/20.1.1", true.into(), true.into()),
        ("ti/20.1.6", (-4.75).into(), (-4.75).into()),
        ("tii/0.1.201", 731_905.5.into(), 731_905.5.into()),
        ("load/0.1.201", 18_250.into(), 18_250.0.into()),
    ];
    for (point, json, variant) in points {
        mqtt.expect(&format!("grid/value/{point}"), json!({"value": json, "quality": "good"})).await;
        opcua.expect(&format!("grid/{point}"), variant, StatusCode::Good).await;
    }
    mqtt.expect("grid/meta/ts/20.1.7", json!({"label": "Заземляющий нож", "type": "boolean", "writable": false})).await;
    bench.more_reads(3).await;
    assert_eq!(mqtt.column(SETPOINT, "value"), [10.5]);
}

#[tokio::test]
async fn flags_set_the_quality_and_an_odd_value_spoils_no_other() {
    let bench = Bench::online(substation(), "").await;
    let (mqtt, opcua) = (&bench.site.mqtt, bench.site.opcua().await);
    let cases = [
        ("M1", Some(10.5), "manual", StatusCode::GoodLocalOverride),
        ("MZ", Some(10.5), "substituted", StatusCode::UncertainSubstituteValue),
        ("RM", Some(10.5), "blocked", StatusCode::UncertainLastUsableValue),
        ("ER", None, "device_failure", StatusCode::BadDeviceFailure),
    ];
    for (flags, value, reason, status) in cases {
        bench.gate.state().point("ti/0.2.6").unwrap().flags = flags.into();
        mqtt.expect(SETPOINT, json!({"value": value, "reason": reason, "flags": flags})).await;
        opcua.expect("grid/ti/0.2.6", value.map_or(Variant::Empty, Variant::from), status).await;
    }
    bench.gate.state().point("tii/0.1.201").unwrap().flags = "E".into();
    bench.gate.state().set("ts/20.1.1", 2.0);
    bench.gate.state().set("ti/20.1.1", f64::NAN);
    bench.gate.state().set("ti/20.1.2", 7.0);
    mqtt.expect("grid/value/load/0.1.201", json!({"value": null, "reason": "device_failure"})).await;
    mqtt.expect("grid/value/ts/20.1.1", json!({"value": null, "reason": "no_value"})).await;
    mqtt.expect("grid/value/ti/20.1.1", json!({"value": null, "reason": "no_value"})).await;
    mqtt.value("grid/value/ti/20.1.2", 7).await;
}

#[tokio::test]
async fn every_form_of_reply_gives_the_same_points() {
    let gate = substation();
    gate.state().point("ti/0.2.6").unwrap().flags = "M".into();
    let plug = Plug::new(&gate, Simulator::serve);
    let plain = rows(&probe(&plug).await);
    assert_eq!(plain.len(), 15);
    assert!(plain.contains(&json!(["ti/0.2.6", 10.5, "manual", "M", "Уставка напряжения, кВ"])));
    for quirks in [
        Quirks { windows_1251: true, ..Quirks::default() },
        Quirks { bracket_each_value: true, ..Quirks::default() },
        Quirks { drop_opening_quote: true, ..Quirks::default() },
        Quirks { pad_values: true, ..Quirks::default() },
    ] {
        gate.state().quirks = quirks.clone();
        assert_eq!(rows(&probe(&plug).await), plain, "{quirks:?}");
    }
    gate.state().wire.faults.pieces = Some(7);
    assert_eq!(rows(&probe(&plug).await), plain);
}

#[tokio::test]
async fn a_large_gate_is_read_whole_within_its_request_limit() {
    for max_request in [8192, 1000] {
        let gate = Simulator::empty(rig::zone());
        let ids = || (0..2550).map(|n| n * 3);
        ids().for_each(|id| gate.state().add(&format!("ti/1.2.{id}"), "P", f64::from(id) + 0.5));
        gate.state().max_request = max_request;
        let expected: Vec<_> =
            ids().map(|id| json!([format!("ti/1.2.{id}"), f64::from(id) + 0.5, null, null, "P"])).collect();
        assert!(rows(&probe(&Plug::new(&gate, Simulator::serve)).await) == expected, "{max_request}");
        assert_eq!(gate.state().complaints, [""; 0]);
    }
}

#[tokio::test]
async fn a_reply_that_does_not_match_its_request_is_never_used() {
    let good = scripted(&[("instant", r#"{"ti":[{"v":"1"},{"v":"No"}]}"#)]);
    let read = rows(&probe(&good).await);
    assert_eq!((read[0][1].as_f64(), &read[1]), (Some(1.0), &json!(["ti/1.1.9", null, "undefined", null, "C"])));
    for (query, reply, cause) in [
        ("instant", r#"{"ti":[{"v":"1"}]}"#, "more or fewer"),
        ("instant", r#"{"ti":[{"v":"1"},{"v":"2"},{"v":"3"}]}"#, "more or fewer"),
        ("instant", r#"{"ts":[{"v":"1"}],"ti":[{"v":"1"},{"v":"2"}]}"#, "more or fewer"),
        ("instant", r#"{"ok":"1"}"#, "more or fewer"),
        ("instant", r#"{"ti":[{"v":"1"},{"v":"2"}],"error":"Gate is closing now"}"#, "closing"),
        ("instant", r#"{"error":"Query too long"}"#, "/length"),
        ("tms-ch", r#"{"ok":"1"}"#, "no list"),
        ("tms-ch", "HTTP/1.1 400 Bad Request\r\n\r\n", "`address`"),
    ] {
        let probed = probe(&scripted(&[(query, reply)])).await;
        assert!(probed.status == 1 && probed.out.is_empty() && probed.errors.contains(cause), "{}", probed.errors);
    }
}

#[tokio::test]
async fn a_list_that_the_gate_will_not_open_costs_the_others_nothing() {
    for reply in [r#"{"error":"ERROR: RTU ID is missing or invalid"}"#, r#"{"error":"?"}"#, r#"{"items":[{"id":?"#] {
        let plug = scripted(&[("tms-ts", reply), ("instant", r#"{"ti":[{"v":"1"},{"v":"2"}]}"#)]);
        let probed = probe(&plug).await;
        assert!(rows(&probed).len() == 2 && probed.errors.contains("left out"), "{reply}: {}", probed.errors);
    }
    let endless = r#"{"total":9,"lastId":1,"items":[{"n":"A","id":1}]}"#;
    let probed = probe(&scripted(&[("tms-ti", endless), ("instant", r#"{"ti":[{"v":"1"}]}"#)])).await;
    assert!(rows(&probed).len() == 1 && probed.errors.contains("repeats a page"), "{}", probed.errors);
}

#[tokio::test]
async fn the_points_follow_the_tree() {
    let bench = Bench::online(substation(), "poll = '10ms'").await;
    let mqtt = &bench.site.mqtt;
    bench.gate.state().remove("ti/0.2.6");
    bench.gate.state().add("ti/5.5.5", "Новая", 3.5);
    bench.gate.state().add("ti/0.2.7", "Другое имя", 25.0);
    mqtt.value("grid/value/ti/5.5.5", 3.5).await;
    mqtt.expect("grid/meta/ti/0.2.7", json!({"label": "Другое имя"})).await;
    mqtt.expect(SETPOINT, json!({"value": null, "reason": "undefined"})).await;
    bench.gate.state().add("ti/0.2.6", "Снова здесь", 1.5);
    mqtt.value(SETPOINT, 1.5).await;
    assert_eq!(mqtt.column("grid/value/ti/5.5.5", "value"), [3.5]);
    assert!(mqtt.column("grid/value/clock_offset", "value").iter().all(Json::is_i64));
}

#[tokio::test]
async fn points_that_are_left_out_are_not_asked_for() {
    let bench = Bench::online(Simulator::busy(3), "exclude = ['ti/1.1.2']").await;
    bench.more_reads(2).await;
    let value = |path| bench.gate.state().point(path).unwrap().value;
    assert_eq!((value("ti/1.1.2"), value("ti/1.1.3") > 3.0), (1.25, true));
}

#[tokio::test]
async fn a_gate_with_no_points_is_still_watched() {
    let mut bench = Bench::online(Simulator::empty(rig::zone()), "").await;
    bench.plug.pull().await;
    bench.site.mqtt.status("grid", "offline").await;
}

#[tokio::test]
async fn a_gate_may_start_late_fall_silent_and_come_back() {
    let mut bench = Bench::prepare(substation(), "timeout = '1s'\nwritable = ['*']").await;
    bench.plug.pull().await;
    bench.site.bridge.start();
    let (mqtt, opcua) = (&bench.site.mqtt, bench.site.opcua().await);
    mqtt.status("grid", "offline").await;
    bench.plug.push();
    mqtt.value(SETPOINT, 10.5).await;

    bench.gate.state().wire.faults.stall = true;
    mqtt.expect(SETPOINT, json!({"value": null, "reason": "offline"})).await;
    opcua.expect("grid/ti/0.2.6", Variant::Empty, StatusCode::BadNoCommunication).await;
    assert_eq!(mqtt.set(SET, 1).await, "offline");
    bench.gate.state().set("ti/0.2.6", 11.0);
    bench.gate.state().wire.faults.stall = false;
    mqtt.value(SETPOINT, 11).await;
    assert!(bench.gate.state().commands.is_empty());
}

#[tokio::test]
async fn spoilt_replies_change_no_value_and_the_log_names_the_cause() {
    for (fault, cause) in
        [(Fault::Truncate, "cut short"), (Fault::Garble, "cannot be read"), (Fault::HangUp, "white_list")]
    {
        let bench = Bench::online(substation(), "").await;
        {
            let mut state = bench.gate.state();
            state.wire.faults.always = Some(fault);
            state.set("ts/20.1.1", 0.0);
        }
        bench.site.mqtt.status("grid", "offline").await;
        bench.logs(cause).await;
        assert!(!bench.site.mqtt.column("grid/value/ts/20.1.1", "value").contains(&json!(false)), "{fault:?}");
    }
}

#[tokio::test]
async fn a_gate_that_has_lost_its_server_is_offline() {
    let bench = Bench::online(substation(), "").await;
    bench.gate.state().outage = Some("Server is disconnected".into());
    bench.site.mqtt.expect(SETPOINT, json!({"value": null, "reason": "offline"})).await;
    bench.logs("Server is disconnected").await;
}

#[tokio::test]
async fn a_read_that_a_full_gate_drops_is_tried_again() {
    let gate = substation();
    gate.state().wire.faults.next.extend([Fault::HangUp; 2]);
    assert_eq!(rows(&probe(&Plug::new(&gate, Simulator::serve)).await).len(), 15);
}

#[tokio::test]
async fn writes_from_both_outputs_are_sent_once_and_read_back_alone() {
    let bench = Bench::online(substation(), "poll = '1h'\nwritable = ['*']").await;
    let (mqtt, opcua) = (&bench.site.mqtt, bench.site.opcua().await);
    bench.gate.state().set("ti/0.2.7", 99.0);
    assert_eq!([mqtt.set(SET, -13.7).await, mqtt.set("grid/set/ts/20.1.1", "off").await], ["ok"; 2]);
    assert_eq!(opcua.write("grid/ti/20.1.1", 5).await, StatusCode::Good);
    assert_eq!(opcua.write("grid/ts/20.1.7", true).await, StatusCode::Good);
    mqtt.value(SETPOINT, -13.7).await;
    mqtt.value("grid/value/ts/20.1.7", true).await;
    opcua.expect("grid/ts/20.1.1", false, StatusCode::Good).await;
    opcua.expect("grid/ti/20.1.1", 5.0, StatusCode::Good).await;
    assert_eq!(opcua.read("grid/ti/0.2.7").await.0, 25.0.into());
    let sent: Vec<_> = bench.gate.state().commands.iter().map(|sent| json!([sent["query"], sent["value"]])).collect();
    assert_eq!(Json::from(sent), json!([["set-ti", -13.7], ["set-ts", 0], ["set-ti", 5], ["set-ts", 1]]));
}

#[tokio::test]
async fn a_signal_is_switched_and_acknowledged_only_where_it_is_writable() {
    let gate = substation();
    gate.state().point("ts/20.1.7").unwrap().flags = "NU".into();
    let bench = Bench::online(gate, "poll = '1h'\nwritable = ['ts/20.1.7', 'switch-ts', 'ti/*']").await;
    let mqtt = &bench.site.mqtt;
    assert_eq!(mqtt.command("grid/call/switch-ts", json!({"ts": "20.1.7"})).await["ok"], true);
    mqtt.expect("grid/value/ts/20.1.7", json!({"value": true, "flags": "NU"})).await;
    assert_eq!(mqtt.command("grid/call/ack-ts", json!({"ts": "20.1.7"})).await["ok"], true);
    mqtt.expect("grid/value/ts/20.1.7", json!({"value": true, "flags": "N"})).await;
    for (arguments, error) in
        [(json!({"ts": "20.1.1"}), "denied"), (json!({"ts": "0.2.6"}), "unknown"), (json!({}), "invalid")]
    {
        assert_eq!(mqtt.command("grid/call/switch-ts", arguments).await["error"], error);
    }
    assert_eq!((bench.asked("switch-ts"), bench.asked("ack-ts")), (1, 1));
}

#[tokio::test]
async fn a_burst_of_writes_keeps_to_three_connections_and_no_poll_undoes_one() {
    let gate = substation();
    gate.state().wire.max_connections = 3;
    let bench = Bench::online(gate, "poll = '10ms'\ntimeout = '50s'\nwritable = ['*']").await;
    let mqtt = &bench.site.mqtt;
    for value in 11..=50 {
        mqtt.send(SET, value.to_string()).await;
    }
    eventually("forty results", || mqtt.all("grid/result").len() == 40).await;
    mqtt.value(SETPOINT, 50).await;
    assert!(mqtt.column(SETPOINT, "value").iter().filter_map(Json::as_f64).is_sorted());
    let stamps: Vec<_> = bench.gate.state().commands.iter().map(|sent| sent["timestamp"].as_u64().unwrap()).collect();
    assert!(stamps.len() == 40 && stamps.is_sorted_by(|a, b| a < b));
}

#[tokio::test]
async fn a_write_that_is_not_allowed_never_reaches_the_gate() {
    let bench = Bench::online(substation(), "writable = ['ti/0.2.6', 'ts/*', 'tii/*', 'load/*']").await;
    for (point, value, error) in [
        ("ti/0.2.7", json!(1), "denied"),
        ("tii/0.1.201", json!(1), "denied"),
        ("load/0.1.201", json!(1), "denied"),
        ("ts/9.9.9", json!(1), "unknown"),
        ("ts/20.1.1", json!(2), "invalid"),
        ("ti/0.2.6", json!("NaN"), "invalid"),
    ] {
        assert_eq!(bench.site.mqtt.set(&format!("grid/set/{point}"), value).await, error, "{point}");
    }
    assert!(bench.gate.state().commands.is_empty());
}

#[tokio::test]
async fn a_refusal_carries_the_words_of_the_gate_and_the_cure() {
    let bench = Bench::online(substation(), "writable = ['*']").await;
    bench.gate.state().command_error = Some("ERROR: command failure".into());
    for (key, words) in
        [(Some("other"), "`command_key`"), (None, "/commandkey"), (Some(COMMAND_KEY), "command failure")]
    {
        bench.gate.state().command_key = key.map(Into::into);
        let result = bench.site.mqtt.command(SET, json!({"value": 1})).await;
        assert!(result["error"] == "rejected" && result["message"].as_str().unwrap().contains(words), "{result}");
    }
    assert_eq!(bench.site.opcua().await.write("grid/ti/0.2.6", 1.0).await, StatusCode::BadDeviceFailure);

    bench.gate.state().command_error = Some("ERROR: command event was added".into());
    assert_eq!(bench.site.mqtt.set(SET, 2).await, "ok");
    bench.site.mqtt.value(SETPOINT, 2).await;
}

#[tokio::test]
async fn a_command_without_a_sound_reply_is_unconfirmed_and_not_repeated() {
    let bench = Bench::online(substation(), "poll = '1h'\ntimeout = '2s'\nwritable = ['*']").await;
    bench.gate.state().wire.faults.only = Some("set-ti".into());
    for (value, fault) in (1..).zip([Some(Fault::HangUp), Some(Fault::Truncate), Some(Fault::Garble), None]) {
        bench.gate.state().wire.faults.always = fault;
        bench.gate.state().wire.faults.stall = fault.is_none();
        assert_eq!(bench.site.mqtt.set(SET, value).await, "unconfirmed", "{fault:?}");
        bench.site.mqtt.value(SETPOINT, value).await;
        assert_eq!(bench.asked("set-ti"), value);
    }
}

#[tokio::test]
async fn writable_without_a_key_says_what_is_missing() {
    let bridge = rig::Process::new("[devices.grid]\nkind = 'ipgate'\naddress = '127.0.0.1'\nwritable = ['ti/*']\n");
    let checked = cli(&["check", "--config", bridge.config_file().to_str().unwrap()], b"").await;
    assert!(checked.status == 2 && checked.errors.contains("`command_key`"), "{}", checked.errors);
}
