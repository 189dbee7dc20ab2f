//! The commands, as a user types them.

use serde_json::{Value as Json, json};

use crate::rig::{self, OpcUa, Process, Watcher, cli, eventually, free_port};

const KINDS: [&str; 4] = ["uvp280", "ipgate", "alcobarrier", "xmlda"];

/// The words of the log that follow `lead`, for each time that it stands there.
fn after<'a>(log: &'a str, lead: &'a str) -> impl Iterator<Item = Vec<&'a str>> {
    log.lines().filter_map(move |line| line.split_once(lead)).map(|(_, rest)| rest.split_whitespace().collect())
}

#[tokio::test]
async fn all_that_the_demo_suggests_works() {
    let ports = [free_port(), free_port(), free_port()];
    let [mqtt, opcua, web] = ports.map(|port| port.to_string());
    let mut demo = Process::in_empty_folder();
    demo.start_with(&["demo", "--mqtt-port", &mqtt, "--opcua-port", &opcua, "--web-port", &web]);
    let (watcher, client) = (Watcher::connect(ports[0]).await, OpcUa::connect(ports[1]).await);
    eventually("the introduction", || after(&demo.log(), "ns=2;s=").count() == KINDS.len()).await;
    let log = demo.log();
    for words in after(&log, "ns=2;s=") {
        let (device, point) = words[0].split_once('/').unwrap();
        watcher.status(device, "online").await;
        watcher.expect(&format!("{device}/value/{point}"), json!({"quality": "good"})).await;
        assert!(client.read(words[0]).await.1.is_good());
    }
    let commands: Vec<_> = after(&log, "mosquitto_pub").collect();
    assert!(commands.len() >= 2);
    for words in commands {
        let (topic, payload) = (words[5].trim_start_matches("fieldbridge/"), words[7..].join(" "));
        let results = format!("{}/result", topic.split('/').next().unwrap());
        // A passer-by may be using the simulated breathalyser just now.
        let result = rig::until(async || {
            let before = watcher.all(&results).len();
            watcher.send(topic, payload.trim_matches('\'')).await;
            eventually("a result", || watcher.all(&results).len() > before).await;
            watcher.all(&results).pop().filter(|result| result["error"] != "busy").ok_or("busy".into())
        });
        assert_eq!(result.await["ok"], true, "{topic}");
    }

    assert_eq!(rig::Http::to(ports[2]).get("/").await.status, 200);
    assert_eq!(demo.folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn each_simulated_kind_can_be_probed_and_its_printed_section_is_valid() {
    for kind in KINDS {
        let (mut simulator, address) = (Process::in_empty_folder(), format!("127.0.0.1:{}", free_port()));
        simulator.start_with(&["simulate", kind, "--listen", &address]);
        eventually("the section is printed", || simulator.log().contains(&address)).await;
        let checked = Process::new(&simulator.log());
        assert_eq!(cli(&["check", "--config", checked.config_file().to_str().unwrap()], b"").await.status, 0);

        let lines = cli(&["probe", kind, &address, "--json"], b"").await.out;
        let points: Vec<Json> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(
            points.len() > 10 && points.iter().all(|point| point["label"].is_string() && point["time"].is_string())
        );
        let table = cli(&["probe", kind, &address], b"").await.out;
        assert!(table.lines().nth(1).unwrap().starts_with(points[0]["point"].as_str().unwrap()), "{table}");

        simulator.kill();
        let failed = cli(&["probe", kind, &address], b"").await;
        assert!(failed.status == 1 && failed.errors.contains(&address), "{}", failed.errors);
    }
}

#[tokio::test]
async fn decode_keeps_the_items_before_an_error_and_gives_its_offset() {
    let good = r#"{"ti":[{"v":"1,5"},{"v":"2,5"},"#;
    let done = cli(&["decode", "ipgate"], format!("{good}?").as_bytes()).await;
    assert!(done.status == 1 && done.errors.contains(&good.len().to_string()), "{}", done.errors);
    assert!(done.out.contains("1.5") && done.out.contains("2.5"), "{}", done.out);
}

#[tokio::test]
async fn bad_arguments_and_configurations_exit_with_2() {
    let bridge = Process::new("[devices.a]\nkind = 'ipgate'\nadress = 'gate'\n");
    let file = bridge.config_file();
    let cases: [(&[&str], &str); 7] = [
        (&["check", "--config", file.to_str().unwrap()], "line 3"),
        (&["run", "--config", file.to_str().unwrap()], "`address`"),
        (&["run", "--config", "absent.toml"], "--config"),
        (&["probe", "modbus", "127.0.0.1"], "uvp280"),
        (&["probe", "ipgate", "127.0.0.1:99999"], "65535"),
        (&["probe", "flowtec", "127.0.0.1"], "decode flowtec"),
        (&["simulate", "flowtec"], "no address"),
    ];
    for (arguments, cure) in cases {
        let done = cli(arguments, b"").await;
        assert!(done.status == 2 && done.errors.contains(cure), "{arguments:?}: {}", done.errors);
    }
}

#[tokio::test]
async fn a_taken_port_stops_the_bridge_and_names_the_setting() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for section in ["mqtt", "opcua", "web"] {
        let address =
            |name| if name == section { taken.local_addr().unwrap().to_string() } else { "127.0.0.1:0".into() };
        let mut bridge = Process::new(
            &["mqtt", "opcua", "web"].map(|name| format!("{name}.listen = '{}'\n", address(name))).concat(),
        );
        bridge.start();
        assert_eq!(bridge.exit_status().await, 1);
        assert!(bridge.log().contains(&format!("`listen` in [{section}]")));
    }
}
