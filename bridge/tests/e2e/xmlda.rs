//! An OPC XML-DA server, end to end.

use fieldbridge::sim::xmlda::{Simulator, State};
use fieldbridge::sim::{Certificates, Fault};
use opcua::types::{DateTime, StatusCode};
use serde_json::json;

use crate::rig::{self, Plug, Site, cli, eventually};

async fn start(settings: &str, prepare: impl FnOnce(&mut State)) -> (Simulator, Plug, Site) {
    let server = Simulator::new(rig::zone());
    prepare(&mut server.state());
    let plug = Plug::new(&server, Simulator::serve);
    let site = Site::start(&rig::device("plc", "xmlda", &plug, settings)).await;
    site.mqtt.status("plc", "online").await;
    (server, plug, site)
}

fn count(server: &Simulator, operation: &str) -> usize {
    server.state().requests.iter().filter(|asked| *asked == operation).count()
}

async fn more_of(server: &Simulator, operation: &str) {
    let before = count(server, operation);
    eventually(operation, || count(server, operation) >= before + 3).await;
}

#[tokio::test]
async fn items_of_every_page_and_type_become_points_despite_a_cycle() {
    let (server, _plug, site) = start("", |state| {
        (state.shortcut, state.page) = (Some("Station".into()), 2);
        state.set("Count", "unsignedLong", u64::MAX).path = "Line #1".into();
        state.set("Debt", "long", i64::MIN);
        state.set("Shift", "dateTime", "2025-02-03T08:00:00");
        state.set(
            "Mixed",
            "ArrayOfAnyType",
            r#"<anyType i:type="s:int">1</anyType><anyType i:type="s:string">b</anyType>"#,
        );
    })
    .await;
    site.mqtt.expect("plc/value/Station/Pump2/Flow", json!({"value": 62.5, "unit": "m³/h"})).await;
    site.mqtt.value("plc/value/Line %231/Count", u64::MAX).await;
    site.mqtt.value("plc/value/Debt", i64::MIN).await;
    site.mqtt.value("plc/value/Shift", "2025-02-03T02:00:00.000Z").await;
    site.mqtt.value("plc/value/Mixed", json!(["1", "b"])).await;
    site.mqtt.value("plc/value/Station/Pump1/Bearings", json!([41.5, 43])).await;
    site.mqtt.expect("plc/meta/Station/Pump1/Bearings", json!({"type": "array", "items": "number"})).await;
    site.mqtt.value("plc/value/clock_offset", 0).await;

    let client = site.opcua().await;
    client.expect("plc/Line %231/Count", u64::MAX, StatusCode::Good).await;
    client.expect("plc/Shift", DateTime::ymd_hms(2025, 2, 3, 2, 0, 0), StatusCode::Good).await;
    client.expect("plc/Station/Pump1/Bearings", vec![41.5, 43.0], StatusCode::Good).await;
    assert_eq!(server.state().complaints, [""; 0]);
}

#[tokio::test]
async fn one_bad_item_spoils_no_other() {
    let (server, _plug, site) = start("", |state| {
        state.has_subscriptions = false;
        state.set("Choking", "int", 1).fails_read = true;
        state.set("Huge", "string", "x".repeat(70_000));
        state.set("Garbled", "double", "much");
        state.set("Failed", "double", 1).quality = Some("badDeviceFailure");
        state.set("Drifting", "double", 2).quality = Some("uncertainSensorNotAccurate");
    })
    .await;
    for name in ["Choking", "Huge", "Garbled"] {
        site.mqtt.expect(&format!("plc/value/{name}"), json!({"value": null, "reason": "no_value"})).await;
    }
    site.mqtt.expect("plc/value/Failed", json!({"value": null, "reason": "device_failure"})).await;
    site.mqtt.expect("plc/value/Drifting", json!({"value": 2, "quality": "uncertain"})).await;
    server.state().set("Garbled", "double", 3);
    site.mqtt.value("plc/value/Garbled", 3).await;
    server.state().items.remove("Drifting");
    site.mqtt.expect("plc/value/Drifting", json!({"value": null, "reason": "undefined"})).await;
    server.state().set("New", "boolean", 1);
    site.mqtt.value("plc/value/New", true).await;
    assert_eq!(site.mqtt.column("plc/value/Station/Pump1/Flow", "value"), [json!(62.5)]);
    assert!(count(&server, "Subscribe") <= 6, "a server with no subscriptions is not asked again and again");
}

#[tokio::test]
async fn an_item_or_a_folder_that_makes_the_server_hang_up_costs_no_other_its_value_or_unit() {
    let (_server, _plug, site) = start("", |state| {
        state.set("Poison/Level", "int", 1);
        state.set("Station/Poison", "int", 1);
        state.set("Station/Raw", "string", "<b>a</i>");
        state.wire.faults.only = Some("Poison".into());
        state.wire.faults.always = Some(Fault::HangUp);
    })
    .await;
    site.mqtt.expect("plc/value/Station/Pump1/Flow", json!({"value": 62.5, "unit": "m³/h"})).await;
    site.mqtt.value("plc/value/Station/Raw", "<b>a</i>").await;
    let log = site.bridge.log();
    assert!(log.contains("some items may be missing") && log.contains("the others are read without it"), "{log}");
}

#[tokio::test]
async fn a_steady_value_comes_again_under_a_new_unit() {
    let (server, _plug, site) = start("settings_poll = '200ms'", |_| {}).await;
    more_of(&server, "SubscriptionPolledRefresh").await;
    server.state().items.get_mut("Station/Pump1/Flow").unwrap().unit = Some("t/h");
    site.mqtt.expect("plc/value/Station/Pump1/Flow", json!({"value": 62.5, "unit": "t/h"})).await;
}

#[tokio::test]
async fn a_subscription_replaces_reads_and_is_renewed_with_no_change_lost() {
    const REFRESH: &str = "SubscriptionPolledRefresh";
    let (server, _plug, site) = start("", |state| _ = state.set("Level", "int", 0)).await;
    more_of(&server, REFRESH).await;
    let reads = count(&server, "Read");
    server.state().set("Level", "int", 1);
    site.mqtt.value("plc/value/Level", 1).await;
    assert_eq!((count(&server, "Read"), count(&server, "Subscribe")), (reads, 1));

    for level in 2..8 {
        {
            let mut state = server.state();
            state.set("Level", "int", level);
            if level % 2 == 0 {
                state.subscriptions.clear();
            } else {
                state.wire.faults.only = Some(REFRESH.into());
                state.wire.faults.next.push_back(Fault::HangUp);
            }
        }
        site.mqtt.value("plc/value/Level", level).await;
        more_of(&server, REFRESH).await;
        assert_eq!(server.state().subscriptions.len(), 1);
    }
    assert!(site.mqtt.column("plc/value/Level", "quality").iter().all(|quality| quality == "good"));
}

#[tokio::test]
async fn a_write_has_the_item_s_type_and_is_sent_at_most_once() {
    let (server, _plug, site) = start("writable = ['*']", |state| {
        state.set("Count", "unsignedLong", 0).writable = true;
        state.set("Due", "dateTime", "2025-01-01T00:00:00Z").writable = true;
        state.set("Steps", "ArrayOfShort", "").writable = true;
        let locked = state.set("Locked", "int", 0);
        (locked.writable, locked.refusal) = (true, Some("E_RANGE"));
    })
    .await;
    let taken = [
        ("Count", json!(u64::MAX)),
        ("Due", json!("2025-02-03T04:05:06.789Z")),
        ("Steps", json!([1, -2])),
        ("Station/Settings/Note", json!("<a> & b")),
    ];
    for (name, value) in taken {
        assert_eq!(site.mqtt.command(&format!("plc/set/{name}"), json!({"value": value})).await["ok"], true, "{name}");
        site.mqtt.value(&format!("plc/value/{name}"), value).await;
    }
    assert_eq!(site.opcua().await.write("plc/Steps", vec![3_i32]).await, StatusCode::Good);
    site.mqtt.value("plc/value/Steps", json!([3])).await;
    assert_eq!(site.mqtt.set("plc/set/Steps", json!([40_000])).await, "invalid");
    assert_eq!(site.mqtt.set("plc/set/Station/Pump1/Flow", 1).await, "denied");
    let refused = site.mqtt.command("plc/set/Locked", json!({"value": 1})).await;
    assert!(refused["error"] == "rejected" && refused["message"].as_str().unwrap().contains("Not taken"), "{refused}");

    server.state().wire.faults.only = Some("<Write".into());
    server.state().wire.faults.always = Some(Fault::HangUp);
    assert_eq!(site.mqtt.set("plc/set/Count", 5).await, "unconfirmed");
    site.mqtt.value("plc/value/Count", 5).await;
    assert_eq!(server.state().writes.len(), 7);
}

#[tokio::test]
async fn a_server_that_stops_or_goes_away_is_offline_until_it_is_back() {
    let (server, mut plug, site) = start("", |_| {}).await;
    server.state().server_state = "suspended";
    site.mqtt.expect("plc/value/Station/Pump1/Flow", json!({"value": null, "reason": "offline"})).await;
    eventually("the reason", || site.bridge.log().contains("suspended")).await;
    plug.pull().await;
    server.state().server_state = "running";
    server.state().set("Station/Pump1/Flow", "double", 7);
    plug.push();
    site.mqtt.value("plc/value/Station/Pump1/Flow", 7).await;
}

#[tokio::test]
async fn probe_logs_in_and_leaves_no_subscription() {
    let server = Simulator::new(rig::zone());
    server.state().authorization = Some("Basic YW5uYTpvcGVu");
    let plug = Plug::new(&server, Simulator::serve);
    let probe = async |password| {
        cli(&["probe", "xmlda", &plug.address(), "--set", "username=anna", "--set", password], b"").await
    };
    let refused = probe("password=shut").await;
    assert!(refused.status == 1 && refused.errors.contains("`password`"), "{}", refused.errors);
    assert!(probe("password=open").await.out.contains("Station/Pump1/Flow"));
    assert_eq!(count(&server, "Subscribe"), 0);
}

#[tokio::test]
async fn https_is_read_and_written_and_a_password_goes_only_to_a_trusted_server() {
    let (server, certificates) = (Simulator::new(rig::zone()), Certificates::new("scada.example").unwrap());
    server.state().authorization = Some("Basic YW5uYTpvcGVu");
    let secured = (server.clone(), certificates.server(false).unwrap());
    let plug = Plug::new(&secured, |(server, config), listener| server.serve_tls(listener, config));
    let address = format!("address = 'https://{}'\ntls_name = 'scada.example'\nca = 'ca.pem'", plug.address());
    let settings = format!("{address}\nusername = 'anna'\npassword = 'open'\nwritable = '*'");
    let mut site = Site::prepare(&rig::device("plc", "xmlda", &plug, &settings)).await;
    let ca = site.bridge.folder.path().join("ca.pem");

    std::fs::write(&ca, Certificates::new("scada.example").unwrap().ca).unwrap();
    site.bridge.start();
    eventually("the cure", || site.bridge.log().contains("set `ca`")).await;
    assert_eq!(server.state().requests, [""; 0]);

    std::fs::write(&ca, certificates.ca).unwrap();
    site.bridge.start();
    site.mqtt.value("plc/value/Station/Pump1/Flow", 62.5).await;
    site.mqtt.status("plc", "online").await;
    assert_eq!(site.mqtt.command("plc/set/Station/Settings/LeadPump", json!({"value": 2})).await["ok"], true);
    site.mqtt.value("plc/value/Station/Settings/LeadPump", 2).await;
}

#[tokio::test]
async fn the_first_value_after_a_step_of_the_servers_clock_is_stamped_by_ours() {
    let (server, _plug, site) = start("", |state| _ = state.set("Level", "int", 1)).await;
    more_of(&server, "SubscriptionPolledRefresh").await;
    {
        let mut state = server.state();
        state.clock.skew = jiff::SignedDuration::from_hours(-5);
        state.set("Level", "int", 2);
    }
    let time: jiff::Timestamp = site.mqtt.value("plc/value/Level", 2).await["time"].as_str().unwrap().parse().unwrap();
    assert!(time.duration_since(jiff::Timestamp::now()).abs() < jiff::SignedDuration::from_mins(10), "{time}");
}
