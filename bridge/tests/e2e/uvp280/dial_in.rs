//! Devices that dial in.

use fieldbridge::sim::Fault;
use fieldbridge::sim::uvp280::{Simulator, State};
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::archive::{at, set_up, text};
use crate::rig::{Finished, Process, Site, cli, eventually, free_port, until, zone};

pub fn section(name: &str, port: u16, settings: &str) -> String {
    let common = "kind = 'uvp280'\npoll = '100ms'\ntimezone = 'Asia/Omsk'";
    format!("[devices.{name}]\n{common}\nlisten = '127.0.0.1:{port}'\n{settings}\n")
}

/// Its pressure is its serial number.
fn dial(port: u16, serial: &str) -> (Simulator, AbortOnDropHandle<()>) {
    dial_with(port, serial, |_| {})
}

pub fn dial_with(port: u16, serial: &str, prepare: impl FnOnce(&mut State)) -> (Simulator, AbortOnDropHandle<()>) {
    let meter = Simulator::new(zone());
    set_up(&mut meter.state(), "10:20");
    for (tag, value) in [("D_serial", serial), ("RP1_Pu", serial), ("D_objID", &format!("Узел {serial}"))] {
        meter.state().set(tag, value);
    }
    prepare(&mut meter.state());
    (meter.clone(), AbortOnDropHandle::new(tokio::spawn(meter.dial(("127.0.0.1", port)))))
}

async fn with_config(config: &str, arguments: &[&str]) -> Finished {
    let process = Process::new(config);
    cli(&[arguments, &["--config", process.config_file().to_str().unwrap()]].concat(), b"").await
}

#[tokio::test]
async fn callers_on_one_port_are_told_apart_and_a_stranger_is_logged_once() {
    let port = free_port();
    let config = section("north", port, "serial = '1'") + &section("south", port, "object_id = 'узел  000002'");
    let site = Site::start(&config).await;
    let (stranger, north, south) = (dial(port, "000009"), dial(port, "000001"), dial(port, "000002"));
    site.mqtt.value("north/value/RP1_Pu", 1).await;
    site.mqtt.value("south/value/RP1_Pu", 2).await;
    site.mqtt.expect("south/value/archive/2/S", json!({ "time": text("10:00") })).await;
    eventually("the stranger has dialled again", || stranger.0.state().commands.len() > 2).await;
    assert!(stranger.0.state().commands.iter().all(|command| command == "GetDescription"));
    assert_eq!(site.bridge.log().matches("`serial` \"000009\"").count(), 1);

    drop(south);
    site.mqtt.status("south", "offline").await;
    let _south = dial(port, "000002");
    site.mqtt.status("south", "online").await;
    assert_eq!(site.mqtt.column("north/value/RP1_Pu", "value"), [1.0]);
    assert_eq!(north.0.state().complaints, [""; 0]);
}

#[tokio::test]
async fn a_new_call_replaces_a_connection_that_has_gone_silent() {
    let port = free_port();
    let site = Site::start(&section("north", port, "serial = '1'\ntimeout = '1h'")).await;
    let (old, _old_line) = dial(port, "1");
    site.mqtt.status("north", "online").await;
    old.state().wire.faults.stall = true;
    let (new, _new_line) = dial(port, "1");
    new.state().set("RP1_Pu", 5);
    site.mqtt.value("north/value/RP1_Pu", 5).await;
    assert_eq!(site.mqtt.column("north/value/RP1_Pu", "value"), [1.0, 5.0]);
}

#[tokio::test]
async fn a_prompt_redial_after_a_spoilt_reply_is_no_outage() {
    let port = free_port();
    let site = Site::start(&section("north", port, "serial = '1'")).await;
    let (meter, _line) = dial(port, "1");
    site.mqtt.status("north", "online").await;
    meter.state().wire.faults.next.push_back(Fault::Truncate);
    eventually("the reply is spoilt", || meter.state().wire.faults.next.is_empty()).await;
    meter.state().set("RP1_Pu", 5);
    site.mqtt.value("north/value/RP1_Pu", 5).await;
    assert_eq!(site.mqtt.column("north/value/RP1_Pu", "value"), [1.0, 5.0]);
}

#[tokio::test]
async fn a_caller_whose_replies_have_no_length_is_polled_on_one_connection() {
    let port = free_port();
    let site = Site::start(&section("north", port, "serial = '1'")).await;
    let (meter, _line) = dial_with(port, "1", |state| {
        state.omits_length = true;
        state.stays_open = true;
        state.wire.faults.pieces = Some(97);
    });
    site.mqtt.expect("north/value/archive/2/S", json!({ "time": text("10:00") })).await;
    meter.state().set("RP1_Pu", 5);
    site.mqtt.value("north/value/RP1_Pu", 5).await;
    // Once to identify it, and once for its points.
    assert_eq!(meter.state().commands.iter().filter(|command| *command == "GetDescription").count(), 2);
}

#[tokio::test]
async fn a_caller_that_hangs_up_on_its_charts_and_on_one_period_gives_the_rest() {
    let port = free_port();
    let site = Site::start(&section("north", port, "serial = '1'\nexclude = ['archive/[14]/*']")).await;
    let (meter, _line) = dial_with(port, "1", |state| {
        state.wire.faults.only = Some("GetPipeChart".into());
        state.wire.faults.always = Some(Fault::HangUp);
        state.archive.unreadable = vec![at("10:30")..at("10:31")];
    });
    site.mqtt.expect("north/value/archive/2/S", json!({ "time": text("10:00") })).await;
    site.mqtt.value("north/value/O_Pbar", 748).await;
    meter.state().clock.set(at("12:05"));
    site.mqtt.expect("north/history/archive/2/S", json!({ "time": text("12:00") })).await;
    assert_eq!(site.mqtt.column("north/history/archive/2/S", "time"), ["10:00", "12:00"].map(text));
}

#[tokio::test]
async fn a_caller_that_stalls_is_logged_as_silent() {
    let port = free_port();
    let site = Site::start(&section("north", port, "serial = '1'\ntimeout = '1s'")).await;
    let (meter, _line) = dial(port, "1");
    site.mqtt.status("north", "online").await;
    meter.state().wire.faults.stall = true;
    eventually("the cause", || site.bridge.log().contains("; waiting for its next call")).await;
    assert!(site.bridge.log().contains("offline: no answer within 1s"), "{}", site.bridge.log());
}

#[tokio::test]
async fn silent_callers_are_limited_in_time_and_number_and_keep_no_device_out() {
    // In a crowd, the first is dropped to make room before its time is up.
    for (timeout, crowd) in [("1s", 1), ("30s", 66)] {
        let port = free_port();
        let site = Site::start(&section("north", port, &format!("serial = '1'\ntimeout = '{timeout}'"))).await;
        let mut silent = Vec::new();
        for _ in 0..crowd {
            silent.push(until(async || TcpStream::connect(("127.0.0.1", port)).await.map_err(|e| e.to_string())).await);
        }
        let _ = silent[0].read_to_end(&mut Vec::new()).await;
        let _north = dial(port, "1");
        site.mqtt.status("north", "online").await;
        assert_eq!(site.bridge.log().contains("is dropped: no answer within"), crowd == 1);
    }
}

#[tokio::test]
async fn check_finds_sections_that_cannot_work() {
    let north = section("north", 4080, "serial = '001'");
    let cases = [
        (section("north", 4080, ""), "needs `serial` or `object_id`"),
        (section("north", 0, "serial = '1'"), "needs the port"),
        (section("north", 4840, "serial = '1'"), "[opcua] has this port"),
        (north.clone() + "address = '127.0.0.1'", "remove either it or `address`"),
        (north.clone() + "object_id = 'a'", "keep one"),
        (north.clone() + "archive_period = '90s'", "whole minutes"),
        (north.clone() + "archive_format = 'plain'", "or \"standard\""),
        (north.replace("listen", "address"), "`serial`: is for a device that dials in"),
        (north.clone() + &section("south", 4080, "serial = '1'"), "[devices.north] has serial \"1\""),
        (north.replace("127.0.0.1", "0.0.0.0") + &section("south", 4080, "serial = '2'"), "the same address"),
    ];
    for (config, cure) in cases {
        let check = with_config(&config, &["check"]).await;
        assert!(check.status == 2 && check.errors.contains(cure), "{cure}: {}", check.errors);
    }
    assert_eq!(with_config(&(north + &section("south", 4081, "serial = '1'")), &["check"]).await.status, 0);
}

#[tokio::test]
async fn a_taken_port_stops_the_bridge() {
    let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let outputs = "mqtt.enabled = false\nopcua.enabled = false\nweb.enabled = false\n";
    let config = outputs.to_owned() + &section("north", taken.local_addr().unwrap().port(), "serial = '1'");
    let run = with_config(&config, &["run"]).await;
    assert!(run.status == 1 && run.errors.contains("another `listen` in [devices.north]"), "{}", run.errors);
}

#[tokio::test]
async fn export_waits_for_the_simulator_to_dial() {
    let (mut simulator, address) = (Process::in_empty_folder(), format!("127.0.0.1:{}", free_port()));
    simulator.start_with(&["simulate", "uvp280", "--dial", &address, "--serial", "17"]);
    eventually("the section is printed", || simulator.log().contains("000017")).await;
    let now = jiff::Timestamp::now();
    let [from, to] = [5, 2].map(|hours| format!("{:.0}", now - jiff::SignedDuration::from_hours(hours)));
    let config = simulator.log() + "timezone = 'UTC'";
    let export = with_config(&config, &["export", "remote", "archive/2/S", "--from", &from, "--to", &to]).await;
    assert_eq!((export.status, export.out.lines().count()), (0, 4), "{}", export.errors);
}
