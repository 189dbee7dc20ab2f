//! A new configuration in a running bridge.
#![cfg(unix)]

use fieldbridge::sim::ipgate::{COMMAND_KEY, Simulator};
use opcua::types::{StatusCode, Variant};
use rumqttc::{AsyncClient, LastWill, MqttOptions, QoS};
use serde_json::json;

use crate::rig::{self, Http, Plug, Process, Site, Watcher, eventually, free_port, until};

/// Two gates. A test changes `east`, and `west` must not notice.
struct Plant {
    site: Site,
    gate: Simulator,
    east: String,
    plugs: [Plug; 2],
    http: Http,
}

fn section(name: &str, plug: &Plug) -> String {
    rig::device(name, "ipgate", plug, &format!("command_key = '{COMMAND_KEY}'\nwritable = ['ti/*']"))
}

async fn plant(mqtt: &str) -> Plant {
    let (gate, other) = (Simulator::new(rig::zone()), Simulator::new(rig::zone()));
    let plugs = [Plug::new(&other, Simulator::serve), Plug::new(&gate, Simulator::serve)];
    let east = section("east", &plugs[1]);
    let site = Site::start(&format!("{mqtt}\n{}{east}", section("west", &plugs[0]))).await;
    for name in ["west", "east"] {
        site.mqtt.value(&format!("{name}/value/ti/0.2.6"), 10.5).await;
        site.mqtt.status(name, "online").await;
    }
    Plant { http: Http::to(site.web_port), site, gate, east, plugs }
}

impl Plant {
    async fn assert_west_is_untouched(&self) {
        assert_eq!(self.site.mqtt.set("west/set/ti/0.2.7", 7).await, "ok");
        let statuses = self.site.mqtt.texts("west/status");
        assert_eq!(statuses.iter().skip_while(|status| *status != "online").count(), 1, "{statuses:?}");
        assert_eq!(self.site.mqtt.all("west/value/ti/0.2.6").len(), 1);
    }

    async fn expect_nothing_retained(&self, start: &str) {
        until(async || match Watcher::retained(self.site.broker_port, start).await {
            left if left.is_empty() => Ok(()),
            left => Err(format!("the broker retains {left:?}")),
        })
        .await;
    }

    async fn is_current(&self) -> bool {
        self.http.get("/metrics").await.body.lines().any(|line| line == "fieldbridge_config_current 1")
    }
}

#[tokio::test]
async fn a_removed_device_is_cleared_everywhere_and_its_history_stays() {
    let plant = plant("home_assistant = true").await;
    let (site, mut stream) = (&plant.site, plant.http.stream("/api/stream").await);
    let client = site.opcua().await;
    client.expect("east/ti/0.2.6", 10.5, StatusCode::Good).await;
    let announced = async || Watcher::retained(site.broker_port, "homeassistant/").await.join(" ");
    until(async || announced().await.contains("east").then_some(()).ok_or("east is not announced".into())).await;

    site.bridge.edit(&plant.east, "");
    assert!(site.bridge.reload().await.contains("removed"));
    plant.expect_nothing_retained("east/").await;
    client.expect("east/ti/0.2.6", Variant::Empty, StatusCode::BadNodeIdUnknown).await;
    stream.wait_for("event: removed\ndata: {\"device\":\"east\"}").await;
    until(async || Some(announced().await).filter(|it| !it.contains("east")).ok_or("east is announced".into())).await;
    assert!(announced().await.contains("west"));

    assert_eq!(plant.http.get("/api/east/value/ti/0.2.6").await.status, 404);
    assert_eq!(plant.http.get("/api/east/history/ti/0.2.6").await.json()[0]["value"], 10.5);
    for (path, status) in [("east/event?from=-1h", 200), ("east/history/ti/9", 404), ("north/event", 404)] {
        assert_eq!(plant.http.get(&format!("/api/{path}")).await.status, status, "{path}");
    }
    plant.assert_west_is_untouched().await;

    plant.gate.state().set("ti/0.2.6", 3.0);
    site.bridge.edit("", &plant.east);
    assert!(site.bridge.reload().await.contains("added"));
    site.mqtt.value("east/value/ti/0.2.6", 3).await;
    client.expect("east/ti/0.2.6", 3.0, StatusCode::Good).await;
    assert_eq!(site.mqtt.set("east/set/ti/0.2.6", 4).await, "ok");
    assert_eq!(plant.gate.state().commands.len(), 1);
}

#[tokio::test]
async fn a_device_is_cleared_although_the_broker_or_the_bridge_was_away() {
    let mut plant = plant("").await;
    plant.site.link.plug.pull().await;
    plant.site.bridge.edit(&plant.east, "");
    plant.site.bridge.reload().await;
    plant.site.link.plug.push();
    plant.expect_nothing_retained("east/").await;

    assert_eq!(plant.site.bridge.terminate().await, 0);
    assert!(!Watcher::retained(plant.site.broker_port, "west/").await.is_empty());
    plant.site.bridge.edit(&section("west", &plant.plugs[0]), "");
    plant.site.bridge.start();
    plant.expect_nothing_retained("west/").await;
}

#[tokio::test]
async fn a_changed_device_follows_its_new_rules_and_its_new_address() {
    let plant = plant("").await;
    let (site, client) = (&plant.site, plant.site.opcua().await);
    site.bridge.edit("writable = ['ti/*']", "writable = ['ti/0.2.7']\nexclude = ['ts/*']");
    let log = site.bridge.reload().await;
    assert!(log.contains("changed: `exclude`, `writable`") && !log.contains("west"), "{log}");
    site.mqtt.expect("east/value/ts/20.1.1", json!({"value": null, "reason": "undefined"})).await;
    site.mqtt.expect("east/meta/ti/0.2.6", json!({"writable": false})).await;
    site.mqtt.status("east", "online").await;
    assert_eq!(site.mqtt.set("east/set/ti/0.2.6", 1).await, "denied");
    assert!(client.write("east/ti/0.2.6", 1.0).await.is_bad());
    assert_eq!(site.mqtt.set("east/set/ti/0.2.7", 1).await, "ok");

    let successor = Simulator::new(rig::zone());
    successor.state().set("ti/0.2.6", 99.0);
    let plug = Plug::new(&successor, Simulator::serve);
    site.bridge.edit(&plant.plugs[1].address(), &plug.address());
    site.bridge.reload().await;
    site.mqtt.value("east/value/ti/0.2.6", 99).await;
    client.expect("east/ti/0.2.6", 99.0, StatusCode::Good).await;
    assert_eq!(site.mqtt.set("east/set/ti/0.2.7", 2).await, "ok");
    assert_eq!([&plant.gate, &successor].map(|gate| gate.state().commands.len()), [1, 1]);
    plant.assert_west_is_untouched().await;
}

#[tokio::test]
async fn a_device_of_another_kind_leaves_nothing_of_the_old_one() {
    use fieldbridge::sim::alcobarrier::Simulator;
    let plant = plant("").await;
    let plug = Plug::new(&Simulator::new(rig::zone()), Simulator::serve);
    plant.site.bridge.edit(&plant.east, &rig::device("east", "alcobarrier", &plug, ""));
    plant.site.bridge.reload().await;
    plant.site.mqtt.expect("east/value/IN1", json!({"quality": "good"})).await;
    eventually("the journal has let the gate's points go", || {
        plant.site.count("series WHERE device = 'east' AND name LIKE 'ti/%' AND NOT gone") == 0
    })
    .await;
    assert!(plant.site.count("series WHERE device = 'east' AND gone") > 0);
    plant.expect_nothing_retained("east/value/ti/").await;
    assert_eq!(Watcher::retained(plant.site.broker_port, "east/status").await.len(), 1);
}

#[tokio::test]
async fn a_bad_file_is_refused_whole() {
    let plant = plant("").await;
    let (bridge, taken) = (&plant.site.bridge, plant.plugs[0].address());
    let good = std::fs::read_to_string(bridge.config_file()).unwrap();
    let without_east = good.replace(&plant.east, "");
    for (text, cause) in [
        (format!("{without_east}pol = '1s'"), "`pol`"),
        (format!("{without_east}[devices.meter]\nkind = 'uvp280'\nserial = '1'\nlisten = '{taken}'"), taken.as_str()),
        ("\n".into(), "is empty"),
    ] {
        std::fs::write(bridge.config_file(), text).unwrap();
        let log = bridge.reload().await;
        assert!(log.contains("reload is refused") && log.contains(cause), "{log}");
        assert!(!plant.is_current().await);
    }
    assert_eq!(plant.site.mqtt.set("east/set/ti/0.2.6", 1).await, "ok");
    std::fs::write(bridge.config_file(), format!("# A comment is no change.\n{good}")).unwrap();
    assert!(!bridge.reload().await.contains("changed") && plant.is_current().await);
    plant.assert_west_is_untouched().await;
}

#[tokio::test]
async fn a_setting_that_needs_a_restart_says_so_and_the_rest_is_done() {
    let plant = plant("prefix = 'fieldbridge'").await;
    plant.site.bridge.edit("prefix = 'fieldbridge'", "prefix = 'other'");
    plant.site.bridge.edit("", &section("north", &plant.plugs[1]));
    assert!(plant.site.bridge.reload().await.contains("need a restart: [mqtt] `prefix`"));
    plant.site.mqtt.value("north/value/ti/0.2.6", 10.5).await;
    assert!(!plant.is_current().await);
}

#[tokio::test]
async fn a_watched_file_needs_no_signal() {
    let plug = Plug::new(&Simulator::new(rig::zone()), Simulator::serve);
    let mut site = Site::prepare("").await;
    site.bridge.start_with(&["run", "--watch"]);
    site.mqtt.status("bridge", "online").await;
    site.bridge.edit("", &section("east", &plug));
    site.mqtt.value("east/value/ti/0.2.6", 10.5).await;
}

#[tokio::test]
async fn a_dial_in_port_goes_to_the_changed_device_and_closes_with_the_last() {
    let address = format!("127.0.0.1:{}", free_port());
    let meter = format!("[devices.meter]\nkind = 'uvp280'\nserial = '1'\nlisten = '{address}'\n");
    let site = Site::start(&meter).await;
    site.mqtt.status("bridge", "online").await;
    site.bridge.edit("", "poll = '100ms'\n");
    site.bridge.reload().await;
    let simulator = fieldbridge::sim::uvp280::Simulator::new(rig::zone());
    simulator.state().set("D_serial", "1");
    let _calling = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(simulator.dial(address.clone())));
    site.mqtt.status("meter", "online").await;

    site.bridge.edit(&format!("{meter}poll = '100ms'\n"), "");
    site.bridge.reload().await;
    eventually("the port is closed", || std::net::TcpStream::connect(&address).is_err()).await;
}

#[tokio::test]
async fn a_changed_user_is_put_out_everywhere_and_the_others_stay() {
    let gate = Simulator::new(rig::zone());
    let (plug, mqtt_port, web_port) = (Plug::new(&gate, Simulator::serve), free_port(), free_port());
    let mut bridge = Process::new(&format!(
        "opcua.enabled = false\nmqtt.listen = '127.0.0.1:{mqtt_port}'\nweb.listen = '127.0.0.1:{web_port}'\n\
         users.anna = {{ password = 'anna-pw', access = 'write' }}\nusers.ivan = {{ password = 'ivan-pw' }}\n{}",
        section("east", &plug)
    ));
    bridge.start();
    let options = |user: &str| {
        let mut options = MqttOptions::new(user, "127.0.0.1", mqtt_port);
        options.set_credentials(user, format!("{user}-pw"));
        options
    };
    let ivan = Watcher::with(options("ivan")).await;
    ivan.status("east", "online").await;
    let mut armed = options("anna");
    armed.set_last_will(LastWill::new("fieldbridge/east/set/ti/0.2.6", "666", QoS::AtLeastOnce, false));
    let (_anna, mut events) = AsyncClient::new(armed, 1);
    events.poll().await.unwrap();
    let http = Http::to(web_port);
    let (annas, ivans) = (http.logged_in("anna", "anna-pw").await, http.logged_in("ivan", "ivan-pw").await);
    let stream = http.as_user("anna", "anna-pw").stream("/api/stream").await;

    // A client that subscribes during the start may get the status both live and retained.
    ivan.status("bridge", "online").await;
    let statuses = ivan.texts("bridge/status").len();

    bridge.edit("anna-pw", "new-pw");
    bridge.reload().await;
    while events.poll().await.is_ok() {}
    stream.end().await;
    for (client, status) in [(annas, 401), (http.as_user("anna", "anna-pw"), 401), (ivans, 200)] {
        assert_eq!(client.get("/api/devices").await.status, status);
    }
    assert_eq!(http.as_user("anna", "new-pw").send("POST", "/api/east/set/ti/0.2.6", "1").await.status, 200);
    ivan.value("east/value/ti/0.2.6", 1).await;
    assert_eq!((gate.state().commands.len(), ivan.texts("bridge/status").len()), (1, statuses));
}

#[tokio::test]
async fn the_first_user_ends_what_an_anonymous_opc_ua_client_could_do() {
    let plant = plant("").await;
    let client = plant.site.opcua().await;
    assert_eq!(client.write("east/ti/0.2.6", 1.0).await, StatusCode::Good);
    plant.site.bridge.edit("", "[users.anna]\npassword = 'anna-pw'\n");
    plant.site.bridge.reload().await;
    assert!(client.write("east/ti/0.2.6", 2.0).await.is_bad());
    assert_eq!(plant.gate.state().commands.len(), 1);
}

#[tokio::test]
async fn a_listener_that_the_file_closes_is_not_opened_to_strangers_meanwhile() {
    let (port, user) = (free_port(), "users.anna.password = 'anna-pw'");
    let mut bridge =
        Process::new(&format!("opcua.enabled = false\nmqtt.enabled = false\nweb.listen = '127.0.0.1:{port}'\n{user}"));
    bridge.start();
    assert_eq!(Http::to(port).get("/api/devices").await.status, 401);
    bridge.edit(user, "web.enabled = false");
    assert!(bridge.reload().await.contains("[web] `enabled` would stay"));
    assert_eq!(Http::to(port).get("/api/devices").await.status, 401);
}
