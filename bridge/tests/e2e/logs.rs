//! The log's formats and levels.

use serde_json::Value as Json;

use crate::rig::{Process, eventually, free_port};

fn lines(bridge: &Process) -> Vec<Json> {
    let log = bridge.log();
    let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn each_line_is_json_and_a_device_has_its_own_level() {
    let absent = |name, level| {
        format!("[devices.{name}]\nkind = 'ipgate'\naddress = '127.0.0.1:{}'\npoll = '50ms'\n{level}\n", free_port())
    };
    let devices = [absent("loud", "log = 'DEBUG'"), absent("usual", ""), absent("quiet", "log = 'error'")].concat();
    let mut bridge =
        Process::new(&format!("opcua.enabled = false\nweb.enabled = false\nmqtt.enabled = false\n{devices}"));
    bridge.start_with(&["run", "--log-format", "json"]);
    let count = |device: &str, level: &str| {
        lines(&bridge).iter().filter(|line| line["device"] == device && line["level"] == level).count()
    };
    eventually("both have failed", || count("loud", "debug") > 1 && count("usual", "warn") == 1).await;
    assert_eq!((count("usual", "debug"), count("quiet", "warn")), (0, 0));
    let is_complete = |line: &Json| line["time"].as_str().unwrap().ends_with('Z') && line["message"].is_string();
    assert!(lines(&bridge).iter().all(is_complete));
}

#[tokio::test]
async fn the_cause_of_a_failed_start_is_json_too() {
    let mut bridge = Process::new("nmae = 'plant'");
    bridge.start_with(&["run", "--log-format", "json"]);
    assert_eq!(bridge.exit_status().await, 2);
    let [line] = &lines(&bridge)[..] else { panic!("not one line") };
    assert!(line["level"] == "error" && line["message"].as_str().unwrap().contains("`nmae`"));
}
