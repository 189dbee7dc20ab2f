//! The flow computer.

mod archive;
#[cfg(target_os = "linux")]
mod clocks;
mod dial_in;
mod metered;
mod outages;
mod readers;

use jiff::{SignedDuration, Timestamp};
use opcua::types::{StatusCode, Variant};
use serde_json::{Value as Json, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::rig::{Http, Plug, Site, cli, device, eventually, until, zone};
use fieldbridge::sim::Fault;
use fieldbridge::sim::uvp280::{Medium, Simulator, State, Tag};

const LIVE: &str = "GetCurrentPipeValues";

struct Boiler {
    site: Site,
    meter: Simulator,
    plug: Plug,
}

impl Boiler {
    async fn start(settings: &str, prepare: impl FnOnce(&mut State)) -> Self {
        let meter = Simulator::new(zone());
        meter.state().wire.max_connections = 1;
        prepare(&mut meter.state());
        let plug = Plug::new(&meter, Simulator::serve);
        let site = Site::start(&device("boiler", "uvp280", &plug, settings)).await;
        Self { site, meter, plug }
    }

    async fn online(settings: &str, prepare: impl FnOnce(&mut State)) -> Self {
        let boiler = Self::start(settings, prepare).await;
        boiler.site.mqtt.status("boiler", "online").await;
        boiler
    }

    async fn expect(&self, point: &str, fields: Json) -> Json {
        self.site.mqtt.expect(&format!("boiler/value/{point}"), fields).await
    }

    async fn value(&self, point: &str, value: impl Into<Json>) -> Json {
        self.expect(point, json!({ "value": value.into(), "quality": "good" })).await
    }

    async fn bad(&self, point: &str, reason: &str) {
        self.expect(point, json!({ "value": null, "quality": "bad", "reason": reason })).await;
    }

    fn history(&self, point: &str, field: &str) -> Vec<Json> {
        self.site.mqtt.column(&format!("boiler/value/{point}"), field)
    }

    fn asked(&self, command: &str) -> usize {
        self.meter.state().commands.iter().filter(|asked| *asked == command).count()
    }

    async fn polls(&self, count: usize) {
        let before = self.asked(LIVE);
        eventually("the polls go on", || self.asked(LIVE) > before + count).await;
    }

    fn replace(&self, tag: Tag) {
        let mut state = self.meter.state();
        let place = state.tags.iter().position(|old| old.name == tag.name).unwrap();
        state.tags[place] = tag;
    }
}

impl Drop for Boiler {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.meter.state().complaints.is_empty(), "{:?}", self.meter);
    }
}

#[tokio::test]
async fn points_reach_both_outputs_and_none_can_be_written() {
    let boiler = Boiler::online("writable = ['*']", |_| {}).await;
    boiler.expect("RP1_Pu", json!({ "value": 412.5, "unit": "kPa" })).await;
    boiler.expect("RP4_Tnss", json!({ "value": 429, "unit": "s" })).await;
    boiler.expect("P2_carrier", json!({ "value": 3, "text": "вода" })).await;
    boiler.value("L4_PICnum", 101).await;
    boiler.value("O_GnCO2", 0.045).await;
    boiler.bad("O_GnN2", "no_value").await;
    let meta = json!({ "label": "Температура", "type": "number", "unit": "°C", "writable": false });
    boiler.site.mqtt.expect("boiler/meta/RP2_t_cels", meta).await;
    assert_eq!(boiler.site.mqtt.set("boiler/set/O_Pbar", 1).await, "denied");

    let opcua = boiler.site.opcua().await;
    opcua.expect("boiler/RP1_Pu", 412.5, StatusCode::Good).await;
    opcua.expect("boiler/P2_carrier", 3_i64, StatusCode::Good).await;
    opcua.expect("boiler/D_serial", "007351", StatusCode::Good).await;
    opcua.expect("boiler/O_GnN2", Variant::Empty, StatusCode::BadSensorFailure).await;
    assert_eq!(opcua.write("boiler/O_Pbar", 1.0).await, StatusCode::BadNotWritable);

    boiler.polls(5).await;
    assert_eq!(boiler.history("RP1_Pu", "value"), [412.5]);
    assert!(boiler.asked("GetPipeChart") * 3 < boiler.asked(LIVE));
}

#[tokio::test]
async fn replies_are_read_in_pieces_with_no_length_and_a_closed_list() {
    let boiler = Boiler::online("", |state| {
        (state.omits_length, state.closes_tag_list, state.wire.faults.pieces) = (true, true, Some(301));
        state.think = std::time::Duration::from_millis(30);
    })
    .await;
    boiler.value("D_title", "Комбинат \"Сосновый лог\"").await;
    boiler.meter.state().set("RP2_Su", "1.5e3");
    boiler.value("RP2_Su", 1500).await;
}

#[tokio::test]
async fn a_type_does_not_depend_on_the_first_value() {
    let boiler = Boiler::online("tags = ['P1_caption', 'O_inp_Pb', 'L1_note']", |state| {
        state.tags.retain(|tag| tag.name != "O_inp_Pb");
        let firsts =
            [("RP1_K", " --- "), ("RP1_Twrk", ""), ("P1_caption", "12"), ("O_inp_Pb", " --- "), ("L1_note", "")];
        firsts.into_iter().for_each(|(name, value)| state.set(name, value));
    })
    .await;
    boiler.value("P1_caption", "12").await;
    boiler.expect("RP1_Twrk", json!({ "reason": "no_value", "unit": "s" })).await;
    for (name, value) in [("RP1_K", "0.98"), ("RP1_Twrk", "30м 00сек"), ("P1_caption", "Ввод"), ("L1_note", "Резерв")]
    {
        boiler.meter.state().set(name, value);
    }
    boiler.replace(Tag::choice("O_inp_Pb", "Вход барометра", "Логический вход 3", 2));
    boiler.value("RP1_K", 0.98).await;
    boiler.value("RP1_Twrk", 1800).await;
    boiler.value("P1_caption", "Ввод").await;
    boiler.value("L1_note", "Резерв").await;
    boiler.value("O_inp_Pb", 2).await;
}

#[tokio::test]
async fn a_value_never_stands_under_another_unit() {
    let boiler = Boiler::online("", |_| {}).await;
    boiler.replace(Tag::new("RP1_Pu", "Абсолютное давление", "МПа", 0.4125));
    boiler.value("RP1_Pu", 0.4125).await;
    assert_eq!(boiler.history("RP1_Pu", "value"), [412.5, 0.4125]);
    assert_eq!(boiler.history("RP1_Pu", "unit"), ["kPa", "MPa"]);
}

#[tokio::test]
async fn a_cleared_error_is_empty_also_after_an_outage() {
    let mut boiler = Boiler::online("", |_| {}).await;
    boiler.meter.state().set_errors(2, &["P:Обрыв", "T:Обрыв"]);
    boiler.value("RP2_ErrStr2", "T:Обрыв").await;
    boiler.meter.state().set_errors(2, &["T:Обрыв"]);
    boiler.value("RP2_ErrStr1", "T:Обрыв").await;
    boiler.value("RP2_ErrStr2", "").await;
    assert_eq!(boiler.history("RP2_Pu", "value"), [618.75]);

    boiler.plug.pull().await;
    boiler.bad("RP2_ErrStr2", "offline").await;
    boiler.meter.state().set_errors(2, &[]);
    boiler.meter.state().set("D_serial", "000042");
    boiler.plug.push();
    boiler.value("RP2_ErrStr1", "").await;
    boiler.value("RP2_ErrStr2", "").await;
    boiler.value("D_serial", "000042").await;
}

#[tokio::test]
async fn the_first_error_string_always_exists_and_cleared_ones_outlast_a_restart() {
    let mut boiler = Boiler::online("", |state| state.set_errors(2, &["P:Обрыв", "T:Обрыв"])).await;
    boiler.value("RP1_ErrStr1", "").await;
    boiler.meter.state().set_errors(2, &[]);
    boiler.value("RP2_ErrStr2", "").await;
    boiler.site.bridge.terminate().await;
    boiler.meter.state().set("O_Pbar", 751);
    boiler.site.bridge.start();
    boiler.value("O_Pbar", 751).await;
    for point in ["RP2_ErrStr1", "RP2_ErrStr2", "RP4_ErrStr1"] {
        until(async || {
            let sample = Http::to(boiler.site.web_port).get(&format!("/api/boiler/value/{point}")).await.json();
            (sample["value"] == "").then_some(()).ok_or_else(|| format!("{point}: {sample}"))
        })
        .await;
    }
    assert!(boiler.history("RP3_ErrStr1", "value").is_empty());
}

#[tokio::test]
async fn text_that_is_not_escaped_costs_nothing() {
    for has_no_length in [false, true] {
        let boiler = Boiler::online("", |state| {
            state.omits_escaping = true;
            state.omits_length = has_no_length;
            state.stays_open = true;
            state.wire.max_connections = 4;
            state.set("P2_caption", "Ввод <2> R&D;");
            state.set_errors(1, &["P<min \"1"]);
        })
        .await;
        boiler.replace(Tag::new("RP1_Pu", "Труба 3\"", "кПа", 400));
        boiler.expect("RP1_Pu", json!({ "value": 400, "unit": "kPa" })).await;
        boiler.value("RP1_ErrStr1", "P<min \"1").await;
        boiler.value("P2_caption", "Ввод <2> R&D;").await;
        assert_eq!(boiler.history("RP2_Pu", "value"), [618.75]);
    }
}

#[tokio::test]
async fn pipes_are_followed_as_they_are_switched_on_and_off() {
    let boiler = Boiler::online("", |state| state.set_errors(2, &["P:Обрыв"])).await;
    boiler.meter.state().add_pipe(14, Medium::Steam, "Новый ввод");
    boiler.meter.state().remove_pipe(2);
    boiler.value("RP14_Pu", 905.25).await;
    boiler.value("P14_caption", "Новый ввод").await;
    for point in ["RP2_Pu", "RP2_ErrStr1", "P2_caption", "L2_type"] {
        boiler.bad(point, "undefined").await;
    }
    boiler.meter.state().add_pipe(2, Medium::Gas, "Резерв");
    boiler.value("RP2_Pu", 412.5).await;
}

#[tokio::test]
async fn a_stamp_is_the_devices_own_in_its_zone() {
    let set_to: Timestamp = "2024-03-09T08:00:00Z".parse().unwrap();
    let boiler = Boiler::online("max_clock_offset = 'off'", |state| state.clock.set(set_to)).await;
    let time: Timestamp = boiler.value("RP1_Pu", 412.5).await["time"].as_str().unwrap().parse().unwrap();
    assert!((set_to..set_to + SignedDuration::from_mins(10)).contains(&time), "{time}");
}

#[tokio::test]
async fn the_clocks_offset_holds_still_until_the_clock_is_set() {
    let boiler = Boiler::online("", |state| state.clock.skew = SignedDuration::from_secs(-420)).await;
    boiler.expect("clock_offset", json!({ "unit": "s" })).await;
    boiler.polls(5).await;
    boiler.meter.state().clock.skew = SignedDuration::from_secs(90);
    eventually("a new offset", || boiler.history("clock_offset", "value").last().unwrap().as_i64() > Some(0)).await;
    let offsets: Vec<_> = boiler.history("clock_offset", "value").iter().map(|it| it.as_i64().unwrap()).collect();
    assert!(matches!(offsets[..], [-422..=-418, 88..=92]), "{offsets:?}");
}

#[tokio::test]
async fn named_tags_are_read_at_each_poll_and_left_out_points_never_show() {
    let boiler = Boiler::online("tags = ['O_Pbar', 'RP9_Pu']\nexclude = ['RP2_*', 'D_tel']", |_| {}).await;
    boiler.polls(3).await;
    boiler.meter.state().set("O_Pbar", 751);
    boiler.value("O_Pbar", 751).await;
    assert!(boiler.asked("GetTagValues") >= 3);
    boiler.value("P2_carrier", 3).await;
    boiler.bad("RP9_Pu", "no_value").await;
    assert!(!boiler.site.mqtt.heard().iter().any(|(topic, _)| topic.contains("RP2_") || topic.contains("D_tel")));
}

#[tokio::test]
async fn a_pipe_that_is_left_out_is_not_asked_for() {
    let boiler = Boiler::online("exclude = ['RP2_*']", |_| {}).await;
    boiler.meter.state().wire.faults.only = Some("<Pipes PipeNumber=\"2\"".into());
    boiler.meter.state().wire.faults.next.push_back(Fault::HangUp);
    boiler.polls(3).await;
    assert_eq!(boiler.meter.state().wire.faults.next.len(), 1);
}

#[tokio::test]
async fn a_silent_device_is_offline_until_it_answers() {
    let boiler = Boiler::start("timeout = '1s'", |state| state.wire.faults.stall = true).await;
    boiler.site.mqtt.status("boiler", "offline").await;
    for stall in [false, true, false] {
        boiler.meter.state().wire.faults.stall = stall;
        boiler.site.mqtt.status("boiler", if stall { "offline" } else { "online" }).await;
        boiler.expect("O_Pbar", json!({ "value": (!stall).then_some(748) })).await;
    }
    assert!(boiler.site.bridge.log().contains("no answer within 1s"));
}

#[tokio::test]
async fn a_spoilt_reply_changes_no_value() {
    let boiler = Boiler::online("", |_| {}).await;
    for fault in [Fault::Truncate, Fault::Garble, Fault::HangUp] {
        boiler.meter.state().wire.faults.always = Some(fault);
        boiler.polls(0).await;
        boiler.meter.state().set("RP1_Pu", 666);
        boiler.bad("RP1_Pu", "offline").await;
        boiler.meter.state().set("RP1_Pu", 412.5);
        boiler.meter.state().wire.faults.always = None;
        boiler.value("RP1_Pu", 412.5).await;
    }
    assert!(!boiler.history("RP1_Pu", "value").contains(&json!(666.0)));
}

#[tokio::test]
async fn a_command_that_fails_spoils_only_its_own_points() {
    let boiler = Boiler::online("tags = ['O_Pbar']", |_| {}).await;
    boiler.meter.state().wire.faults.only = Some("GetTagValues".into());
    boiler.meter.state().wire.faults.always = Some(Fault::Garble);
    boiler.bad("O_Pbar", "offline").await;
    boiler.meter.state().set("RP1_Pu", 400);
    boiler.value("RP1_Pu", 400).await;
    assert_eq!(boiler.site.mqtt.texts("boiler/status").last().unwrap(), "online");
    assert_eq!(boiler.site.bridge.log().matches("GetTagValues failed").count(), 1);
}

async fn always_answer(reply: String, listener: TcpListener) {
    while let Ok((mut stream, _)) = listener.accept().await {
        let mut request = Vec::new();
        while !request.ends_with(b"</UVPinfo>") && stream.read_buf(&mut request).await.is_ok_and(|read| read > 0) {}
        let _ = stream.write_all(reply.as_bytes()).await;
    }
}

#[tokio::test]
async fn probe_names_what_is_wrong_with_a_reply() {
    let reply = |name, content| format!("HTTP/1.1 200 OK\r\n\r\n<UVPinfo><{name}>{content}</{name}></UVPinfo>");
    let chart = "<PipeList><Pipes PipeNumber='1'><Tags TagName='P1_alg'><Value>1</Value></Tags></Pipes></PipeList>";
    let endless = format!("<TagList><Tags TagName='{}'/></TagList>", "x".repeat(70_000));
    let cases = [
        ("HTTP/1.1 404 Not Found\r\n\r\n".to_owned(), "HTTP 404"),
        (reply("GetCommonResponse", "<TagList/>"), "does not answer GetCurrentPipeValues"),
        (reply("GetCurrentPipeValuesResponse", chart), "does not answer GetCurrentPipeValues"),
        (reply("GetCurrentPipeValuesResponse", "<PipeList/>"), "does not answer GetCurrentPipeValues"),
        (reply("GetCurrentPipeValuesResponse", &endless), "64 KiB"),
    ];
    for (reply, cause) in cases {
        let plug = Plug::new(&reply, always_answer);
        let probe = cli(&["probe", "uvp280", &plug.address()], b"").await;
        assert!(probe.status == 1 && probe.errors.contains(cause), "{cause}: {}", probe.errors);
    }
}

#[tokio::test]
async fn probe_lists_every_tag_and_refuses_a_misspelt_name() {
    let meter = Simulator::new(zone());
    let plug = Plug::new(&meter, Simulator::serve);
    let probe = cli(&["probe", "uvp280", &plug.address(), "--json"], b"").await;
    for Tag { name, .. } in &meter.state().tags {
        assert!(probe.out.contains(&format!("\"point\":\"{name}\"")), "{name}");
    }
    let probe = cli(&["probe", "uvp280", &plug.address(), "--set", "tags=O Pbar"], b"").await;
    assert!(probe.status == 2 && probe.errors.contains("Latin letters"), "{}", probe.errors);
}
