//! Several bridges with one file.

use fieldbridge::sim::ipgate::{COMMAND_KEY, Simulator};

use crate::rig::{self, Plug, Process, Site, Watcher, cli, eventually, until};

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

fn start(config: &str, shard: &str) -> Process {
    let mut process = Process::new(config);
    process.start_with(&["run", "--shard", shard]);
    process
}

async fn devices_of(shard: &str, config: &str) -> Vec<String> {
    let file = Process::new(config);
    let out = cli(&["check", "--shard", shard, "--config", file.config_file().to_str().unwrap()], b"").await.out;
    out.lines().filter_map(|line| Some(line.strip_prefix("  ")?.split_once(':')?.0.into())).collect()
}

fn section(name: &str, plug: &Plug) -> String {
    let settings = format!("command_key = '{COMMAND_KEY}'\nwritable = ['*']\ninclude = ['ti/0.2.6']");
    rig::device(name, "ipgate", plug, &settings)
}

fn config(site: &Site, plug: &Plug, further: &str) -> String {
    let devices = NAMES.map(|name| section(name, plug)).concat();
    let url = format!("mqtt://127.0.0.1:{}", site.broker_port);
    format!("opcua.enabled = false\nweb.enabled = false\nmqtt.url = '{url}'\n{further}\n{devices}")
}

#[tokio::test]
async fn each_device_has_one_shard_and_each_command_one_result() {
    let gate = Simulator::new(rig::zone());
    let (plug, site) = (Plug::new(&gate, Simulator::serve), Site::prepare("").await);
    let config = config(&site, &plug, "mqtt.home_assistant = true\nsparkplug = { group = 'G', node = 'n' }");
    let shares = [devices_of("0/2", &config).await, devices_of("1/2", &config).await];
    assert!(shares.iter().all(|share| !share.is_empty()) && shares.concat().len() == NAMES.len());
    let mut shards = [start(&config, "0/2"), start(&config, "1/2")];

    for (number, share) in shares.iter().enumerate() {
        site.mqtt.status(&format!("bridge-{number}"), "online").await;
        for name in share {
            site.mqtt.status(name, "online").await;
            assert_eq!(site.mqtt.set(&format!("{name}/set/ti/0.2.6"), 1).await, "ok");
            let (id, own) = (format!("\"fieldbridge/{name}/ti/0.2.6\""), format!("fieldbridge/bridge-{number}/status"));
            eventually("its entity depends on its own shard", || {
                site.mqtt.heard().iter().any(|(_, payload)| payload.contains(&id) && payload.contains(&own))
            })
            .await;
            let birth = format!("spBv1.0/G/DBIRTH/n-{number}/{name}");
            eventually(&birth, || site.mqtt.heard().iter().any(|(topic, _)| *topic == birth)).await;
        }
    }
    site.mqtt.catch_up().await;
    assert!(NAMES.iter().all(|name| site.mqtt.all(&format!("{name}/result")).len() == 1));
    assert_eq!(gate.state().commands.len(), NAMES.len());
    assert!(
        site.mqtt.heard().iter().all(|(topic, payload)| !topic.starts_with("homeassistant/") || !payload.is_empty())
    );

    shards[1].kill();
    site.mqtt.status("bridge-1", "offline").await;
    assert_eq!(site.mqtt.set(&format!("{}/set/ti/0.2.6", shares[0][0]), 2).await, "ok");
    assert!(site.mqtt.texts("bridge-0/status").iter().all(|status| status == "online"));
}

/// Shard 0 of two, which has had every device before, and a device that has moved to shard 1.
async fn after_a_move(site: &Site, config: &str) -> (Process, String) {
    let mut first = start(config, "0/1");
    let journal = first.folder.path().join("fieldbridge-data/journal.db");
    until(async || {
        let flags = rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY;
        let db = rusqlite::Connection::open_with_flags(&journal, flags).map_err(|error| error.to_string())?;
        let count = db.query_row("SELECT count(DISTINCT device) FROM series", [], |row| row.get::<_, i64>(0));
        count.ok().filter(|count| *count == 6).ok_or("not all are in the journal".into())
    })
    .await;
    site.mqtt.status("bridge-0", "online").await;
    first.kill();
    site.mqtt.status("bridge-0", "offline").await;
    first.start_with(&["run", "--shard", "0/2"]);
    site.mqtt.status("bridge-0", "online").await;
    (first, devices_of("1/2", config).await.remove(0))
}

#[tokio::test]
async fn a_shard_leaves_the_topics_of_a_device_that_has_moved_away() {
    let plug = Plug::new(&Simulator::new(rig::zone()), Simulator::serve);
    let site = Site::prepare("").await;
    let (_first, moved) = after_a_move(&site, &config(&site, &plug, "")).await;
    assert_eq!(Watcher::retained(site.broker_port, &format!("{moved}/")).await.len(), 3);
}

#[cfg(unix)]
#[tokio::test]
async fn the_old_shard_clears_a_device_that_is_removed_before_its_new_one_has_served_it() {
    let plug = Plug::new(&Simulator::new(rig::zone()), Simulator::serve);
    let site = Site::prepare("").await;
    let (first, moved) = after_a_move(&site, &config(&site, &plug, "")).await;
    first.edit(&section(&moved, &plug), "");
    first.reload().await;
    site.mqtt.status(&moved, "").await;
    assert_eq!(Watcher::retained(site.broker_port, &format!("{moved}/")).await, [""; 0]);
}
