//! What the bridge tells of its devices and outputs when something is wrong, and devices that are turned off.

use fieldbridge::sim::{Fault, alcobarrier, ipgate, uvp280};
use serde_json::Value as Json;

use crate::rig::{self, Http, Plug, Site, eventually, until};

/// Waits until the entry of that name in a list fits.
async fn entry(http: &Http, list: &str, name: &str, fits: impl Fn(&Json) -> bool) -> Json {
    until(async || {
        let all = http.get(&format!("/api/{list}")).await.json();
        let found = all.as_array().unwrap().iter().find(|entry| entry["name"] == name && fits(entry));
        found.cloned().ok_or(all.to_string())
    })
    .await
}

async fn metric(http: &Http, series: &str) -> f64 {
    let page = http.get("/metrics").await.body;
    let value = page.lines().find_map(|line| line.strip_prefix("fieldbridge_")?.strip_prefix(series));
    value.unwrap_or_else(|| panic!("no {series} in {page}")).trim().parse().unwrap()
}

#[tokio::test]
async fn a_device_shows_its_last_read_and_keeps_its_last_error() {
    let mut plug = Plug::new(&ipgate::Simulator::new(rig::zone()), ipgate::Simulator::serve);
    // The gate's zone is an hour to the east of this one.
    let site = Site::start(&rig::device("grid", "ipgate", &plug, "timezone = '+05:00'")).await;
    let http = Http::to(site.web_port);
    let grid = entry(&http, "devices", "grid", |it| it["status"] == "online" && it["clock_offset"].is_i64()).await;
    assert!((grid["clock_offset"].as_i64().unwrap() - 3600).abs() < 30, "{grid}");
    assert!(grid["last_read"].is_string() && grid["last_error"].is_null() && grid["backlog"] == 0, "{grid}");
    for direction in ["in", "out"] {
        let counted = metric(&http, &format!("device_bytes_total{{device=\"grid\",direction=\"{direction}\"}}")).await;
        assert!((1.0..=counted).contains(&grid["bytes"][direction].as_f64().unwrap()));
    }

    plug.pull().await;
    let offline = entry(&http, "devices", "grid", |it| it["status"] == "offline").await;
    let again = entry(&http, "devices", "grid", |it| it["last_error"]["time"] != offline["last_error"]["time"]).await;
    assert_eq!(again["last_read"], offline["last_read"]);
    plug.push();
    let back = entry(&http, "devices", "grid", |it| it["status"] == "online").await;
    assert!(back["last_error"]["message"].is_string() && back["last_read"] != offline["last_read"], "{back}");
    let failed = metric(&http, "device_last_error_timestamp_seconds{device=\"grid\"}").await;
    assert!(failed > 0.0 && metric(&http, "device_last_read_timestamp_seconds{device=\"grid\"}").await >= failed);
}

#[tokio::test]
async fn a_backlog_shows_until_the_archive_has_been_read() {
    let gate = ipgate::Simulator::new(rig::zone());
    let meter = uvp280::Simulator::new(rig::zone());
    let mut plugs = [Plug::new(&gate, ipgate::Simulator::serve), Plug::new(&meter, uvp280::Simulator::serve)];
    let config =
        rig::device("grid", "ipgate", &plugs[0], "retro_step = '1s'") + &rig::device("boiler", "uvp280", &plugs[1], "");
    let site = Site::start(&config).await;
    let http = Http::to(site.web_port);
    site.mqtt.status("grid", "online").await;
    site.mqtt.expect("boiler/value/archive/2/S", serde_json::json!({"quality": "good"})).await;

    let set_fault = |fault: Option<Fault>| {
        for (faults, request) in
            [(&mut gate.state().wire.faults, "retro"), (&mut meter.state().wire.faults, "GetArchives")]
        {
            faults.only = Some(request.into());
            faults.always = fault;
        }
    };
    set_fault(Some(Fault::Garble));
    for plug in &mut plugs {
        plug.pull().await;
    }
    let pulled = jiff::Timestamp::now();
    eventually("the gate has values to recover", || pulled.duration_until(jiff::Timestamp::now()).as_secs() > 3).await;
    meter.state().clock.set(pulled + jiff::SignedDuration::from_hours(3));
    plugs.iter_mut().for_each(Plug::push);
    for (name, least) in [("grid", 1), ("boiler", 2 * 3600)] {
        entry(&http, "devices", name, |it| it["backlog"].as_u64() >= Some(least)).await;
    }
    set_fault(None);
    for name in ["grid", "boiler"] {
        entry(&http, "devices", name, |it| it["status"] == "online" && it["backlog"] == 0).await;
    }
}

#[tokio::test]
async fn the_outputs_show_a_dead_broker_and_their_clients() {
    let mut site = Site::start("[sparkplug]\ngroup = 'plant'").await;
    let http = Http::to(site.web_port);
    for name in ["web", "opcua", "mqtt", "sparkplug"] {
        entry(&http, "outputs", name, |it| it["status"] == "online").await;
    }
    let client = site.opcua().await;
    entry(&http, "outputs", "opcua", |it| it["clients"].as_array().unwrap().len() == 1).await;
    client.session.disconnect().await.unwrap();
    entry(&http, "outputs", "opcua", |it| it["clients"].as_array().unwrap().is_empty()).await;
    assert!(metric(&http, "output_clients{output=\"web\"}").await >= 1.0);

    site.link.plug.pull().await;
    for name in ["mqtt", "sparkplug"] {
        entry(&http, "outputs", name, |it| it["status"] == "offline" && it["reason"].is_string()).await;
    }
    assert_eq!(metric(&http, "output_online{output=\"mqtt\"}").await, 0.0);
    site.link.plug.push();
    entry(&http, "outputs", "mqtt", |it| it["status"] == "online" && it["last_error"]["time"].is_string()).await;
}

#[tokio::test]
async fn only_the_globs_that_match_nothing_draw_a_warning() {
    let gate = Plug::new(&ipgate::Simulator::new(rig::zone()), ipgate::Simulator::serve);
    let meter = Plug::new(&uvp280::Simulator::new(rig::zone()), uvp280::Simulator::serve);
    let door = Plug::new(&alcobarrier::Simulator::new(rig::zone()), alcobarrier::Simulator::serve);
    let of_gate = "command_key = 'k'\ninclude = ['ti/*', 'typo1']\nexclude = ['ts/*']\nwritable = ['ti/0.2.6']";
    let of_meter = "include = ['RP*', 'archive/*']\nexclude = ['D_*', 'typo2']";
    let of_door = "exclude = ['config/*']\nwritable = ['startTest', 'LGREEN', 'typo3']";
    let config = rig::device("grid", "ipgate", &gate, of_gate)
        + &rig::device("boiler", "uvp280", &meter, of_meter)
        + &rig::device("door", "alcobarrier", &door, of_door)
        + "[devices.mill]\nkind = 'flowtec'\nobject = 'mill'\ninclude = ['v001/*']";
    let site = Site::start(&config).await;
    let warnings = ["\"typo1\" in `include`", "\"typo2\" in `exclude`", "\"typo3\" in `writable`"];
    eventually("the warnings", || warnings.iter().all(|warning| site.bridge.log().contains(warning))).await;
    assert_eq!(site.bridge.log().matches("` matches no").count(), 3);
}

#[cfg(unix)]
#[tokio::test]
async fn a_disabled_device_is_left_alone_until_a_reload_enables_it() {
    let gate = ipgate::Simulator::new(rig::zone());
    let plug = Plug::new(&gate, ipgate::Simulator::serve);
    let keys = format!("command_key = '{}'\nwritable = ['ti/*']\nenabled = false", ipgate::COMMAND_KEY);
    let site = Site::start(&rig::device("grid", "ipgate", &plug, &keys)).await;
    let http = Http::to(site.web_port);
    site.mqtt.status("grid", "offline").await;
    let refused = http.send("POST", "/api/grid/set/ti/0.2.6", "1").await;
    assert!(refused.status == 503 && refused.body.contains("enabled = false"), "{}", refused.body);
    let grid = entry(&http, "devices", "grid", |it| it["enabled"] == false).await;
    assert!(grid["reason"].as_str().unwrap().contains("enabled = false") && grid["bytes"]["out"] == 0, "{grid}");
    assert_eq!(metric(&http, "device_enabled{device=\"grid\"}").await, 0.0);
    assert_eq!(site.health().await.0, 200);

    site.bridge.edit("enabled = false", "enabled = true");
    site.bridge.reload().await;
    site.mqtt.value("grid/value/ti/0.2.6", 10.5).await;
    site.bridge.edit("enabled = true", "enabled = false");
    site.bridge.reload().await;
    site.mqtt.expect("grid/value/ti/0.2.6", serde_json::json!({"quality": "bad", "reason": "offline"})).await;
    assert_eq!(site.mqtt.set("grid/set/ti/0.2.6", 1).await, "offline");
    assert!(gate.state().commands.is_empty());
}

#[cfg(unix)]
#[tokio::test]
async fn a_disabled_device_takes_no_upload_and_no_call_and_does_not_block_the_others() {
    let port = rig::free_port();
    let station = |name| format!("[devices.{name}]\nkind = 'flowtec'\nobject = '{name}'\n");
    let meter = format!("[devices.meter]\nkind = 'uvp280'\nlisten = '127.0.0.1:{port}'\nserial = '1'\n");
    let site = Site::start(&(station("forge") + &station("mill") + &meter)).await;
    let http = Http::to(site.web_port);
    site.mqtt.status("forge", "online").await;
    site.bridge.edit("object = 'forge'", "object = 'forge'\nenabled = false");
    site.bridge.edit("", "enabled = false");
    site.bridge.reload().await;

    let upload = async |object: &str| {
        let report = format!("{object}\r\n\r\nv001\r\n n1\r\n  03.02.25 7 Polnyj 1.5 2 3 4\r\n");
        http.send("POST", "/WebUser/FlowTec.txt", &report).await.status
    };
    entry(&http, "devices", "mill", |it| it["status"] == "online" && it["last_read"].is_null()).await;
    assert_eq!([upload("forge").await, upload("mill").await], [404, 200]);
    entry(&http, "devices", "mill", |it| it["last_read"].is_string() && it["bytes"]["in"] != 0).await;

    let _taken = until(async || std::net::TcpListener::bind(("127.0.0.1", port)).map_err(|it| it.to_string())).await;
    assert!(site.bridge.reload().await.contains("is reloaded"));
    site.bridge.edit("enabled = false", "");
    assert!(site.bridge.reload().await.contains("cannot listen"));
}
