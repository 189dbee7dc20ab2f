//! What the bridge asks for, and what that costs on a link that is paid for by volume.

use std::collections::BTreeSet;

use fieldbridge::sim::uvp280::{Medium, State, Tag};
use serde_json::json;

use super::archive::text;
use super::dial_in::{dial_with, section};
use super::{Boiler, LIVE};
use crate::rig::{Site, eventually, free_port};

/// The IPv4 and TCP headers of a packet, with timestamps.
const HEADERS: usize = 52;
const SEGMENT: usize = 1360;
const MONTH_MINUTES: usize = 30 * 24 * 60;

/// The reply's head travels alone, and every packet has an acknowledgement of its own.
fn with_tcp_ip(request: usize, reply: usize) -> usize {
    request + reply + 2 * HEADERS * (request.div_ceil(SEGMENT) + 1 + reply.div_ceil(SEGMENT))
}

/// One pipe, with as many tags as the manual shows.
fn one_pipe(state: &mut State) {
    [1, 4].into_iter().for_each(|pipe| state.remove_pipe(pipe));
    state.tags.retain(|tag| !tag.name.starts_with("O_"));
    state.tags.push(Tag::new("RP2_Qrawu", "Показание расходомера", "м3/ч", "6.127431"));
    state.tags.extend((0..64).map(|n| Tag::new(&format!("O_part{n}"), "Доля компонента смеси", "масс.", 0)));
}

/// Run it with `--nocapture` for the tables in `docs/uvp280.md`.
#[tokio::test]
async fn one_pipe_that_is_polled_each_minute_fits_in_100_mb_a_month() {
    let port = free_port();
    let site = Site::start(&section("north", port, "serial = '1'\nsettings_poll = '1d'")).await;
    let (meter, _line) = dial_with(port, "000001", one_pipe);
    site.mqtt.expect("north/value/archive/2/S", json!({ "time": text("10:00") })).await;
    eventually("some polls", || meter.state().exchanges.len() > 10).await;
    let exchanges = meter.state().exchanges.clone();
    let commands: Vec<_> = exchanges.iter().map(|(command, ..)| command.as_str()).collect();
    assert_eq!(commands[..6], ["GetDescription", LIVE, "GetPipeChart", "GetDescription", "GetCommon", "GetArchives"]);
    assert!(commands[6..].iter().all(|command| *command == LIVE), "{commands:?}");

    let costs: Vec<_> = exchanges.iter().map(|&(_, request, reply)| with_tcp_ip(request, reply)).collect();
    exchanges.iter().zip(&costs).take(7).for_each(|(exchange, cost)| println!("{exchange:?}: {cost}"));
    let [_, scan, charts, description, common, archive, poll, ..] = costs[..] else { unreachable!() };
    let settings = charts + description + common;
    // TCP probes a connection that is silent for a minute.
    let keepalive = 2 * HEADERS * MONTH_MINUTES;
    let megabytes = |bytes: usize| (bytes + archive * MONTH_MINUTES / 60) as f64 / 1e6;
    let metered = |poll_minutes: usize, settings_minutes: usize| {
        let scans = MONTH_MINUTES / settings_minutes;
        megabytes((MONTH_MINUTES / poll_minutes - scans) * poll + scans * (scan + settings) + keepalive)
    };
    println!("defaults: {:.0} MB", megabytes(MONTH_MINUTES * (60 * scan + 2 * settings)));
    println!("poll 1m: {:.0} MB", megabytes(MONTH_MINUTES * (scan + settings) + keepalive));
    for (poll, settings) in [(1, 60), (1, 1440), (5, 1440), (60, 1440)] {
        println!("poll {poll}m, settings_poll {settings}m: {:.0} MB", metered(poll, settings));
    }
    assert!(metered(1, 1440) < 100.0);
}

#[tokio::test]
async fn polls_that_leave_out_the_labels_keep_them_and_follow_the_units() {
    let boiler = Boiler::online("settings_poll = '1d'", |_| {}).await;
    boiler.replace(Tag::new("RP1_Pu", "Абсолютное давление", "МПа", 0.4125));
    boiler.expect("RP1_Pu", json!({ "value": 0.4125, "unit": "MPa" })).await;
    boiler.site.mqtt.expect("boiler/meta/RP1_Pu", json!({ "label": "Абсолютное давление", "unit": "MPa" })).await;
}

#[tokio::test]
async fn settings_poll_is_the_pace_of_settings_and_of_new_pipes() {
    let boiler = Boiler::online("settings_poll = '1s'", |_| {}).await;
    boiler.meter.state().set("O_Pbar", 751);
    boiler.meter.state().add_pipe(9, Medium::Gas, "Резерв");
    boiler.value("O_Pbar", 751).await;
    boiler.value("RP9_Pu", 412.5).await;
}

#[tokio::test]
async fn groups_that_are_left_out_are_not_asked_for() {
    // One `GetTagValues` gives the pipes' captions and media, and another the serial number for the archive.
    let cases = [
        ("include = ['RP2_*']", &[LIVE, "GetTagValues"][..], 1),
        ("exclude = ['D_*', 'O_*', 'P*', 'L*']", &["GetArchives", LIVE, "GetTagValues"][..], 2),
    ];
    for (settings, commands, essentials) in cases {
        let boiler = Boiler::online(&format!("{settings}\nsettings_poll = '1s'"), |_| {}).await;
        boiler.polls(15).await;
        let asked = BTreeSet::from_iter(boiler.meter.state().commands.clone());
        assert_eq!(Vec::from_iter(asked), commands);
        assert_eq!(boiler.asked("GetTagValues"), essentials);
    }
}
