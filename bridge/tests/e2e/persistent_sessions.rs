//! Subscribers of the embedded broker that are away or slow.

use std::time::Duration;

use fieldbridge::sim::ipgate::Simulator;
use rumqttc::{AsyncClient, Event, EventLoop, MqttOptions, Packet, Publish, QoS};
use serde_json::Value as Json;

use crate::rig::{self, Http, Plug, Process, Watcher, eventually, free_port};

const EVENTS: &str = "grid/event/journal";
const ANNA: &str = "users.anna.password = 'anna'";
const OTHERS: &str = "anonymous = 'read'\nusers.ivan.password = 'ivan'";
const LATE_AFTER: Duration = Duration::from_secs(5);

struct Plant {
    gate: Simulator,
    _plug: Plug,
    bridge: Process,
    port: u16,
    web_port: u16,
}

impl Plant {
    async fn start(settings: &str) -> Self {
        let gate = Simulator::new(rig::zone());
        let plug = Plug::new(&gate, Simulator::serve);
        let port = free_port();
        let web_port = free_port();
        let device = rig::device("grid", "ipgate", &plug, "");
        let config =
            format!("opcua.enabled = false\nweb.listen = '127.0.0.1:{web_port}'\nmqtt.listen = '127.0.0.1:{port}'\n");
        let mut bridge = Process::new(&format!("{config}{settings}\n{device}"));
        bridge.start();
        let plant = Self { gate, _plug: plug, bridge, port, web_port };
        plant.watcher().await.status("grid", "online").await;
        plant
    }

    async fn watcher(&self) -> Watcher {
        Watcher::only(self.port, &["grid/status", EVENTS]).await
    }

    fn log_events(&self, states: impl IntoIterator<Item = impl ToString>) {
        states.into_iter().for_each(|state| _ = self.gate.state().record("ts/20.1.1", 3, &state.to_string()));
    }

    /// Returns once the bridge has published the event.
    async fn publish_event(&self, state: &str) {
        let watcher = self.watcher().await;
        self.log_events([state]);
        eventually("the event is published", || watcher.column(EVENTS, "state").contains(&state.into())).await;
    }

    fn options(&self, id: &str) -> MqttOptions {
        let mut options = MqttOptions::new(id, "127.0.0.1", self.port);
        options.set_clean_session(false).set_manual_acks(true);
        options
    }

    async fn connect(&self, id: &str) -> Subscriber {
        Subscriber::connect(self.options(id)).await.unwrap()
    }

    /// Each user's password is their name.
    async fn log_in(&self, id: &str, user: &str) -> Option<Subscriber> {
        let mut options = self.options(id);
        options.set_credentials(user, user);
        Subscriber::connect(options).await
    }

    async fn subscribe(&self, id: &str) -> Subscriber {
        self.connect(id).await.subscribed().await
    }

    async fn dropped(&self, kind: &str) -> u64 {
        let page = Http::to(self.web_port).get("/metrics").await.body;
        let name = format!("fieldbridge_broker_dropped_total{{kind=\"{kind}\"}} ");
        page.lines().find_map(|line| line.strip_prefix(&name)).unwrap().parse().unwrap()
    }

    fn stored(&self) -> String {
        let file = self.bridge.folder.path().join("fieldbridge-data/mqtt-sessions.json");
        std::fs::read_to_string(file).unwrap_or_default()
    }
}

struct Subscriber {
    client: AsyncClient,
    events: EventLoop,
    is_resumed: bool,
}

impl Subscriber {
    async fn connect(options: MqttOptions) -> Option<Self> {
        let (client, mut events) = AsyncClient::new(options, 1024);
        events.network_options.set_tcp_nodelay(true);
        let Ok(Event::Incoming(Packet::ConnAck(ack))) = events.poll().await else { return None };
        Some(Self { client, events, is_resumed: ack.session_present })
    }

    async fn poll(&mut self) -> Event {
        tokio::time::timeout(Duration::from_secs(30), self.events.poll()).await.unwrap().unwrap()
    }

    /// The broker answers in order, so it has also handled all that was sent before.
    async fn subscribed(mut self) -> Self {
        self.client.subscribe("fieldbridge/+/event/#", QoS::AtLeastOnce).await.unwrap();
        while !matches!(self.poll().await, Event::Incoming(Packet::SubAck(_))) {}
        self
    }

    async fn next_unacked(&mut self) -> Publish {
        loop {
            if let Event::Incoming(Packet::Publish(message)) = self.poll().await {
                return message;
            }
        }
    }

    /// The next event's state, and whether it is late.
    async fn next(&mut self) -> (String, bool) {
        let message = self.next_unacked().await;
        self.client.ack(&message).await.unwrap();
        let event: Json = serde_json::from_slice(&message.payload).unwrap();
        (event["state"].as_str().unwrap().into(), event["late"] == true)
    }
}

#[tokio::test]
async fn missed_events_come_late_once_and_in_order_after_a_restart_with_no_new_subscription() {
    let mut plant = Plant::start("").await;
    let mut scada = plant.subscribe("scada").await;
    plant.log_events(["seen"]);
    assert_eq!(scada.next().await.0, "seen");
    drop(scada.subscribed().await);
    plant.log_events(0..600);
    plant.publish_event("600").await;
    plant.bridge.terminate().await;
    plant.bridge.start();
    plant.watcher().await.status("grid", "online").await;

    let mut scada = plant.connect("scada").await;
    assert!(scada.is_resumed);
    for number in 0..=600 {
        assert_eq!(scada.next().await, (number.to_string(), true));
    }
    plant.log_events(["live"]);
    assert_eq!(scada.next().await, ("live".into(), false));
}

#[tokio::test]
async fn unacknowledged_events_come_again_in_order_after_a_broken_link_and_after_a_kill() {
    let mut plant = Plant::start("").await;
    let mut scada = plant.subscribe("scada").await;
    eventually("the session is stored", || plant.stored().contains("scada")).await;
    plant.publish_event("a").await;
    plant.publish_event("b").await;
    for _ in 0..2 {
        for state in ["a", "b"] {
            let event: Json = serde_json::from_slice(&scada.next_unacked().await.payload).unwrap();
            assert_eq!(event["state"], state);
        }
        drop(scada);
        scada = plant.connect("scada").await;
    }
    plant.bridge.kill();
    plant.bridge.start();
    plant.watcher().await;
    let mut scada = plant.connect("scada").await;
    assert_eq!([scada.next().await, scada.next().await], [("a".into(), true), ("b".into(), true)]);
}

#[tokio::test]
async fn a_clean_session_discards_the_stored_one() {
    let plant = Plant::start("").await;
    drop(plant.subscribe("scada").await);
    eventually("the session is stored", || plant.stored().contains("scada")).await;
    plant.publish_event("missed").await;
    let mut clean = plant.options("scada");
    clean.set_clean_session(true);
    let mut scada = Subscriber::connect(clean).await.unwrap().subscribed().await;
    eventually("the session is discarded", || plant.stored() == "[]").await;
    plant.log_events(["live"]);
    assert_eq!(scada.next().await.0, "live");
}

#[tokio::test]
async fn another_user_cannot_take_a_persistent_session() {
    let plant = Plant::start(&format!("{ANNA}\n{OTHERS}")).await;
    drop(plant.log_in("scada", "anna").await.unwrap().subscribed().await);
    plant.publish_event("missed").await;
    assert!(plant.log_in("scada", "ivan").await.is_none());
    assert_eq!(plant.log_in("scada", "anna").await.unwrap().next().await.0, "missed");
}

#[tokio::test]
async fn nobody_inherits_the_session_of_a_deleted_user_or_of_an_anonymous_client() {
    let plant = Plant::start(&format!("{ANNA}\n{OTHERS}")).await;
    drop(plant.log_in("of-anna", "anna").await.unwrap().subscribed().await);
    let _still_connected = plant.subscribe("of-nobody").await;
    plant.publish_event("missed").await;
    plant.bridge.edit(ANNA, "");
    plant.bridge.reload().await;
    for id in ["of-anna", "of-nobody"] {
        let ivan = plant.log_in(id, "ivan").await.unwrap();
        assert!(!ivan.is_resumed);
        plant.publish_event(&format!("before ivan subscribes as {id}")).await;
        let mut ivan = ivan.subscribed().await;
        plant.publish_event(id).await;
        assert_eq!(ivan.next().await.0, id);
    }
    assert_eq!(plant.dropped("sessions").await, 2);
}

#[tokio::test]
async fn with_the_journal_off_a_session_is_kept_in_memory_only() {
    let mut plant = Plant::start("journal.enabled = false").await;
    drop(plant.subscribe("scada").await);
    plant.publish_event("missed").await;
    assert_eq!(plant.connect("scada").await.next().await, ("missed".into(), true));
    plant.bridge.terminate().await;
    assert_eq!(plant.stored(), "");
}

#[tokio::test]
async fn an_event_that_waits_for_a_slow_subscriber_is_late() {
    let plant = Plant::start("").await;
    let mut options = plant.options("slow");
    options.set_clean_session(true);
    let mut slow = Subscriber::connect(options).await.unwrap().subscribed().await;
    // The broker sends 16 messages before it waits for an acknowledgement.
    plant.log_events(0..16);
    plant.publish_event("held").await;
    tokio::time::sleep(LATE_AFTER).await;
    for _ in 0..16 {
        slow.next().await;
    }
    assert_eq!(slow.next().await, ("held".into(), true));
}

#[tokio::test]
async fn the_longest_absent_session_makes_room() {
    let plant = Plant::start("").await;
    for number in 0..1030 {
        plant.connect(&format!("old-{number}")).await;
    }
    eventually("the log tells of it", || plant.bridge.log().contains("it is the longest absent")).await;
    assert!(plant.connect("old-1000").await.is_resumed);
    assert!(!plant.connect("old-0").await.is_resumed);
}

#[tokio::test]
async fn an_absent_session_keeps_the_newest_messages_within_its_budget() {
    let plant = Plant::start("").await;
    let away = plant.connect("away").await;
    away.client.subscribe("fieldbridge/other", QoS::AtLeastOnce).await.unwrap();
    drop(away.subscribed().await.subscribed().await);
    let sender = plant.watcher().await;
    for number in 0..100 {
        sender.send("other", vec![number; 100_000]).await;
    }
    sender.catch_up().await;
    let mut options = plant.options("away");
    options.set_max_packet_size(1 << 20, 1 << 20);
    let oldest = Subscriber::connect(options).await.unwrap().next_unacked().await.payload[0];
    assert!((55..65).contains(&oldest), "4 MiB is about 40 of them, but the oldest is {oldest}");
    assert_eq!(plant.dropped("messages").await, u64::from(oldest));
}
