//! What holds on MQTT whatever the device is.

use fieldbridge::sim::ipgate::{COMMAND_KEY, Simulator};
use serde_json::{Value as Json, json};

use crate::rig::{self, Plug, Process, Site, Watcher, eventually};

const SETPOINT: &str = "grid/set/ti/0.2.6";

async fn prepare(gate: &Simulator) -> (Plug, Site) {
    let plug = Plug::new(gate, Simulator::serve);
    let settings = format!("command_key = '{COMMAND_KEY}'\nwritable = ['*']");
    let site = Site::prepare(&rig::device("grid", "ipgate", &plug, &settings)).await;
    (plug, site)
}

async fn online() -> (Simulator, Plug, Site) {
    let gate = Simulator::new(rig::zone());
    let (plug, mut site) = prepare(&gate).await;
    site.bridge.start();
    site.mqtt.status("grid", "online").await;
    (gate, plug, site)
}

fn written(gate: &Simulator) -> Vec<f64> {
    gate.state().commands.iter().map(|command| command["value"].as_f64().unwrap()).collect()
}

#[tokio::test]
async fn bare_values_are_written_in_order_and_each_is_answered() {
    let (gate, _plug, site) = online().await;
    for payload in ["1", " -13,7\r\n", "\"12\"", "twelve", "", r#"{"value":4.5}"#] {
        site.mqtt.send(SETPOINT, payload).await;
    }
    eventually("six results", || site.mqtt.all("grid/result").len() == 6).await;
    assert_eq!(written(&gate), [1.0, -13.7, 12.0, 4.5]);
    assert_eq!(site.mqtt.column("grid/result", "error").iter().filter(|error| *error == "invalid").count(), 2);
    site.mqtt.value("grid/value/ti/0.2.6", 4.5).await;
    assert!(site.bridge.log().contains("set ti/0.2.6 = -13.7: done") && !site.bridge.log().contains(COMMAND_KEY));
}

#[tokio::test]
async fn a_retained_command_is_not_run_and_neither_is_its_deletion() {
    let gate = Simulator::new(rig::zone());
    let (_plug, mut site) = prepare(&gate).await;
    site.mqtt.retain(SETPOINT, "666").await;
    site.bridge.start();
    site.mqtt.status("grid", "online").await;
    eventually("the log tells of it", || site.bridge.log().contains("a retained command is ignored")).await;
    site.mqtt.retain(SETPOINT, "").await;
    assert_eq!(site.mqtt.set(SETPOINT, 1).await, "ok");
    assert_eq!((written(&gate), site.mqtt.all("grid/result").len()), (vec![1.0], 1));
}

#[tokio::test]
async fn an_oversized_command_is_refused_and_the_connection_stays() {
    let (gate, _plug, site) = online().await;
    site.mqtt.send(SETPOINT, "1".repeat(700_000)).await;
    site.mqtt.expect("grid/result", json!({"ok": false, "error": "invalid", "id": null})).await;
    assert_eq!(site.mqtt.set(SETPOINT, 2).await, "ok");
    assert_eq!((written(&gate), site.bridge.log().matches("connected to").count()), (vec![2.0], 1));
}

#[tokio::test]
async fn a_broker_that_lost_everything_is_filled_before_the_bridge_says_online() {
    let (_gate, _plug, mut site) = online().await;
    site.link.plug.pull().await;
    site.mqtt.status("bridge", "offline").await;
    site.broker.start();
    let late = Watcher::connect(site.broker_port).await;
    site.link.plug.push();
    late.status("bridge", "online").await;
    let before: Vec<_> =
        late.heard().into_iter().map(|(topic, _)| topic).take_while(|topic| topic != "bridge/status").collect();
    for topic in ["grid/status", "grid/meta/ti/0.2.6", "grid/value/ti/0.2.6"] {
        assert!(before.iter().any(|heard| heard == topic), "{topic}");
    }
    assert_eq!(late.set(SETPOINT, 3).await, "ok");
}

#[tokio::test]
async fn a_result_that_a_dead_link_swallowed_is_published_again_but_its_command_is_not_repeated() {
    let (gate, _plug, mut site) = online().await;
    site.link.swallow(true);
    let result = site.mqtt.submit(SETPOINT, json!({"value": 5})).await;
    eventually("the command is done", || site.bridge.log().contains("= 5: done")).await;
    site.link.plug.pull().await;
    site.link.swallow(false);
    site.link.plug.push();
    assert_eq!((&result.await["ok"], written(&gate)), (&Json::Bool(true), vec![5.0]));
}

#[tokio::test]
async fn the_embedded_broker_hands_a_late_subscriber_thousands_of_points() {
    let (plug, port) = (Plug::new(&Simulator::busy(3000), Simulator::serve), rig::free_port());
    let device = rig::device("grid", "ipgate", &plug, "poll = '1h'");
    let mut bridge = Process::new(&format!(
        "opcua.enabled = false\nweb.enabled = false\nmqtt.listen = '127.0.0.1:{port}'\n{device}"
    ));
    bridge.start();
    Watcher::connect(port).await.status("grid", "online").await;
    let late = Watcher::connect(port).await;
    let count = |verb| late.heard().iter().filter(|(topic, _)| topic.starts_with(verb)).count();
    eventually("every value and description", || count("grid/value/ti/") >= 3000 && count("grid/meta/ti/") >= 3000)
        .await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_stopped_bridge_says_offline() {
    let (_gate, _plug, mut site) = online().await;
    site.mqtt.status("bridge", "online").await;
    assert_eq!(site.bridge.terminate().await, 0);
    site.mqtt.status("bridge", "offline").await;
}
