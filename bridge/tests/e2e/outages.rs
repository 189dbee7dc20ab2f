//! What the journal promises when the broker, the link or the bridge itself goes away.

use fieldbridge::sim::ipgate::Simulator;
use opcua::types::StatusCode;
use serde_json::json;

use crate::rig::{self, Plug, Process, Site, eventually};

const VALUE: &str = "grid/value/ti/0.2.6";
const HISTORY: &str = "grid/history/ti/0.2.6";
const EVENTS: &str = "grid/event/journal";

async fn online() -> (Simulator, Plug, Site) {
    let gate = Simulator::new(rig::zone());
    gate.state().set("ti/0.2.6", -1.0);
    let plug = Plug::new(&gate, Simulator::serve);
    let site = Site::start(&rig::device("grid", "ipgate", &plug, "backfill = '0s'")).await;
    site.mqtt.value(VALUE, -1).await;
    settled(&site).await;
    (gate, plug, site)
}

async fn settled(site: &Site) {
    eventually("the broker has confirmed everything", || site.count("chunks") > 0 && site.count("owed") == 0).await;
}

/// Makes each value in turn, and waits until the journal has it.
async fn change(gate: &Simulator, site: &Site, values: std::ops::Range<i32>) {
    let client = site.opcua().await;
    for value in values.map(f64::from) {
        let before = site.count("chunks");
        gate.state().set("ti/0.2.6", value);
        client.expect("grid/ti/0.2.6", value, StatusCode::Good).await;
        eventually("the change is on disk", || site.count("chunks") > before).await;
    }
}

async fn replayed(site: &Site, values: std::ops::Range<i32>) {
    let wanted: Vec<_> = values.map(|value| json!(value)).collect();
    let history =
        || site.mqtt.column(HISTORY, "value").into_iter().filter(|value| wanted.contains(value)).collect::<Vec<_>>();
    eventually("the history is replayed, in order", || history().starts_with(&wanted)).await;
}

#[tokio::test]
async fn changes_of_an_outage_survive_a_kill_and_follow_the_current_value() {
    let (gate, _plug, mut site) = online().await;
    assert!(site.mqtt.all(HISTORY).is_empty(), "with no outage there is no replay");
    site.link.plug.pull().await;
    change(&gate, &site, 0..4).await;
    site.bridge.kill();
    site.link.plug.push();
    site.bridge.start();
    replayed(&site, 0..4).await;
    site.mqtt.value(VALUE, 3).await;

    site.link.plug.pull().await;
    change(&gate, &site, 4..7).await;
    let mark = site.mqtt.heard().len();
    site.link.plug.push();
    replayed(&site, 4..7).await;
    let first = site.mqtt.heard().into_iter().skip(mark).find(|(topic, _)| topic == VALUE || topic == HISTORY).unwrap();
    assert!(first.0 == VALUE && first.1.contains(r#""value":6"#), "{first:?}");
}

#[tokio::test]
async fn what_a_dead_link_swallowed_is_sent_again() {
    let (gate, _plug, mut site) = online().await;
    site.link.swallow(true);
    change(&gate, &site, 0..3).await;
    gate.state().record("ts/20.1.1", 3, "swallowed");
    eventually("the event is on disk", || site.count("events") == 1).await;
    site.link.plug.pull().await;
    site.link.swallow(false);
    site.link.plug.push();
    replayed(&site, 0..3).await;
    site.mqtt.expect(EVENTS, json!({"state": "swallowed", "late": true})).await;
    gate.state().record("ts/20.1.1", 3, "fresh");
    assert!(site.mqtt.expect(EVENTS, json!({"state": "fresh"})).await.get("late").is_none());
}

#[cfg(unix)]
#[tokio::test]
async fn a_clean_restart_repeats_nothing() {
    let (gate, _plug, mut site) = online().await;
    for round in 0..3 {
        gate.state().set("ti/0.2.6", f64::from(round));
        gate.state().record("ts/20.1.1", 3, &round.to_string());
        site.mqtt.value(VALUE, round).await;
        site.mqtt.expect(EVENTS, json!({"state": round.to_string()})).await;
        assert_eq!((site.bridge.terminate().await, site.count("owed")), (0, 0));
        site.mqtt.status("bridge", "offline").await;
        let before = site.mqtt.all(VALUE).len();
        site.bridge.start();
        eventually("the gate is read again", || site.mqtt.all(VALUE).len() > before).await;
    }
    assert_eq!((site.mqtt.all(EVENTS).len(), site.mqtt.all(HISTORY).len()), (3, 0));
}

#[tokio::test]
async fn retained_values_turn_bad_if_their_device_is_away_after_a_restart() {
    let (_gate, mut plug, mut site) = online().await;
    site.bridge.kill();
    plug.pull().await;
    site.bridge.start();
    site.mqtt.expect(VALUE, json!({"value": null, "reason": "offline"})).await;
    plug.push();
    site.mqtt.value(VALUE, -1).await;
}

#[tokio::test]
async fn a_second_bridge_on_the_folder_exits_and_disturbs_nothing() {
    let (_gate, _plug, site) = online().await;
    let mut second = Process::in_empty_folder();
    second.start_with(&["run", "--config", site.bridge.config_file().to_str().unwrap()]);
    assert!(second.exit_status().await == 1 && second.log().contains("another bridge"));
    assert_eq!(site.health().await.0, 200);
}

#[tokio::test]
async fn with_no_disk_values_and_events_go_on_and_the_health_check_says_why() {
    let gate = Simulator::new(rig::zone());
    let plug = Plug::new(&gate, Simulator::serve);
    let mut site = Site::prepare(&rig::device("grid", "ipgate", &plug, "")).await;
    let folder = site.bridge.folder.path().join("fieldbridge-data");
    std::fs::write(&folder, "in the way").unwrap();
    site.bridge.start();
    site.mqtt.expect(VALUE, json!({"quality": "good"})).await;
    gate.state().record("ts/20.1.1", 3, "in memory");
    site.mqtt.expect(EVENTS, json!({"state": "in memory"})).await;
    let (status, health) = site.health().await;
    assert!(
        status == 503 && health["journal"]["problem"].is_string() && site.bridge.log().contains("cannot be written")
    );

    std::fs::remove_file(&folder).unwrap();
    eventually("the disk is back", || site.bridge.log().contains("is being written again")).await;
    assert_eq!((site.health().await.0, site.count("events")), (200, 1));
}
