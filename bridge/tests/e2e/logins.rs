//! Users on the web and on the embedded broker.

use fieldbridge::sim::ipgate::Simulator;
use rumqttc::{AsyncClient, Event, LastWill, MqttOptions, Packet, QoS};
use serde_json::json;

use crate::rig::{self, Http, Plug, Process, Watcher, cli, eventually, free_port, until};

const SETPOINT: &str = "grid/set/ti/0.2.6";

struct Plant {
    gate: Simulator,
    _plug: Plug,
    bridge: Process,
    mqtt_port: u16,
    http: Http,
}

/// Anna may write and has a hashed password. Ivan may read.
async fn plant(web: &str) -> Plant {
    let gate = Simulator::new(rig::zone());
    let (plug, mqtt_port, web_port) = (Plug::new(&gate, Simulator::serve), free_port(), free_port());
    let hash = cli(&["hash-password"], b"anna-pw\r\n").await.out;
    let mut bridge = Process::new(&format!(
        "opcua.enabled = false\nmqtt.listen = '127.0.0.1:{mqtt_port}'\n[web]\nlisten = '127.0.0.1:{web_port}'\n{web}\n\
         [users]\nanna = {{ password_hash = '{}', access = 'write' }}\nivan = {{ password = 'ivan-pw' }}\n{}",
        hash.trim(),
        crate::web::grid(&plug)
    ));
    bridge.start();
    eventually("the gate is online", || bridge.log().contains("online")).await;
    Plant { gate, _plug: plug, bridge, mqtt_port, http: Http::to(web_port) }
}

impl Plant {
    fn options(&self, client_id: &str, user: &str, password: &str) -> MqttOptions {
        let mut options = MqttOptions::new(client_id, "127.0.0.1", self.mqtt_port);
        options.set_credentials(user, password);
        options
    }

    async fn watch(&self, user: &str) -> Watcher {
        Watcher::with(self.options(user, user, &format!("{user}-pw"))).await
    }
}

/// It hangs up without a goodbye.
async fn connects(options: MqttOptions) -> bool {
    let (_client, mut events) = AsyncClient::new(options, 1);
    matches!(events.poll().await, Ok(Event::Incoming(Packet::ConnAck(_))))
}

#[tokio::test]
async fn the_embedded_broker_knows_its_users_and_nobody_passes_for_the_bridge() {
    let plant = plant("").await;
    let (anna, ivan) = (plant.watch("anna").await, plant.watch("ivan").await);
    let strangers =
        [("a", "", ""), ("a", "anna", "ivan-pw"), ("a", "#bridge", ""), ("fieldbridge-bridge", "anna", "anna-pw")];
    for (client_id, user, password) in strangers {
        assert!(!connects(plant.options(client_id, user, password)).await, "{client_id} {user}");
    }
    ivan.status("bridge", "online").await;
    assert_eq!((ivan.set(SETPOINT, 1).await, anna.set(SETPOINT, 2).await), ("denied".into(), "ok".into()));

    let mut forger = plant.options("forger", "anna", "anna-pw");
    forger.set_last_will(LastWill::new("fieldbridge/bridge/status", "forged", QoS::AtLeastOnce, true));
    assert!(connects(forger).await);
    anna.send("grid/value/ti/0.2.7", "forged").await;
    ivan.send("anything", "forged").await;
    eventually("all three are turned down", || plant.bridge.log().matches("may not publish").count() == 3).await;
    anna.catch_up().await;
    assert!(anna.heard().iter().all(|(_, payload)| payload != "forged"));
    let log = plant.bridge.log();
    assert!(
        log.contains("mqtt user \"anna\" from \"127.0.0.1:")
            && !log.contains("-pw")
            && plant.gate.state().commands.len() == 1,
        "{log}"
    );
}

#[tokio::test]
async fn the_web_takes_a_password_or_a_session_that_ends() {
    let plant = plant("session_lifetime = '5s'").await;
    let (http, set) = (&plant.http, format!("/api/{SETPOINT}"));
    for path in [
        "/api/devices",
        "/api/points",
        "/api/stream",
        "/api/grid/value",
        "/api/grid/meta",
        "/api/grid/event",
        "/api/grid/history/ti/0.2.6",
        "/api/grid/trace",
        "/metrics",
    ] {
        assert_eq!(http.get(path).await.status, 401, "{path}");
    }
    assert_eq!((http.get("/healthz").await.status, http.get("/").await.status), (200, 200));
    assert_eq!(http.as_user("anna", "wrong").get("/api/devices").await.status, 401);
    let ivan = http.as_user("ivan", "ivan-pw");
    assert_eq!((ivan.get("/api/devices").await.status, ivan.get("/api/grid/trace").await.status), (200, 403));
    assert_eq!(
        (ivan.send("POST", &set, "1").await.status, ivan.send("POST", "/WebUser/FlowTec.txt", "").await.status),
        (403, 403)
    );

    let (leaving, staying) = (http.logged_in("anna", "anna-pw").await, http.logged_in("anna", "anna-pw").await);
    assert_eq!(staying.send("POST", &set, "2").await.status, 200);
    leaving.send("POST", "/api/logout", "").await;
    assert_eq!(leaving.get("/api/devices").await.status, 401);
    until(async || (staying.get("/api/devices").await.status == 401).then_some(()).ok_or("the session goes on".into()))
        .await;
    assert!(plant.bridge.log().contains("web user \"anna\"") && plant.gate.state().commands.len() == 1);
}

#[tokio::test]
async fn an_address_logs_in_by_the_narrowest_rule_but_not_under_a_foreign_name() {
    let plant = plant("hosts = ['Bridge.Plant']\nauto_login = { '127.0.0.0/8' = 'anna', '127.0.0.1' = 'ivan' }").await;
    for (host, user) in
        [("localhost", json!("ivan")), ("bridge.plant:80", json!("ivan")), ("evil.example", json!(null))]
    {
        assert_eq!(plant.http.with("Host", host).get("/api/session").await.json()["user"], user, "{host}");
    }
}

#[tokio::test]
async fn the_web_and_the_broker_speak_tls() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let (ports, identity) =
        ([free_port(), free_port()], rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
    let section =
        |name, port| format!("{name} = {{ listen = '127.0.0.1:{port}', cert = 'cert.pem', key = 'key.pem' }}\n");
    let mut bridge =
        Process::new(&format!("opcua.enabled = false\n{}{}", section("web", ports[0]), section("mqtt", ports[1])));
    std::fs::write(bridge.folder.path().join("cert.pem"), identity.cert.pem()).unwrap();
    std::fs::write(bridge.folder.path().join("key.pem"), identity.signing_key.serialize_pem()).unwrap();
    bridge.start();
    eventually("both listen", || bridge.log().contains("connected to")).await;

    let mut roots = rustls::RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    #[expect(deprecated, reason = "the bridge uses ring too")]
    let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config =
        builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
    let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(config));
    let talks: [(&[u8], &[u8]); 2] = [
        (b"GET /healthz HTTP/1.1\r\n\r\n", b"HTTP/1.1 200"),
        (b"\x10\x0d\0\x04MQTT\x04\x02\0\x1e\0\x01a", b"\x20\x02\0\0"),
    ];
    for (port, (request, start)) in ports.into_iter().zip(talks) {
        let tcp = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        let (mut stream, mut reply) =
            (connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap(), vec![0; start.len()]);
        stream.write_all(request).await.and(stream.read_exact(&mut reply).await).unwrap();
        assert_eq!(reply, start);
    }
}
