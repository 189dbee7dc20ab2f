//! A command that has waited too long, or whose sender has left, never reaches the device.
#![cfg(unix)]

use std::time::Duration;

use fieldbridge::sim::ipgate::{COMMAND_KEY, Simulator};
use opcua::client::UARequest;
use opcua::client::services::Write;
use opcua::types::{DataValue, StatusCode, WriteValue};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::rig::{self, Http, OpcUa, Plug, Process, Site, Watcher, eventually, until};

const TOPIC: &str = "grid/set/ti/0.2.6";
const PATH: &str = "/api/grid/set/ti/0.2.6";
const NODE: &str = "grid/ti/0.2.6";
const SHORT_TIMEOUT: &str = "2s";
const LONG_TIMEOUT: &str = "60s";
/// Between the two timeouts.
const WAIT: Duration = Duration::from_secs(4);

/// It is polled so rarely that no pause takes it offline.
fn gate(timeout: &str) -> (Simulator, Plug, String) {
    let gate = Simulator::new(rig::zone());
    let plug = Plug::new(&gate, Simulator::serve);
    let settings = format!("command_key = '{COMMAND_KEY}'\nwritable = ['*']\npoll = '1h'\ntimeout = '{timeout}'");
    let section = rig::device("grid", "ipgate", &plug, &settings);
    (gate, plug, section)
}

async fn online(timeout: &str) -> (Simulator, Plug, Site) {
    let (gate, plug, section) = gate(timeout);
    let site = Site::start(&section).await;
    site.mqtt.status("grid", "online").await;
    (gate, plug, site)
}

fn written(gate: &Simulator) -> Vec<f64> {
    gate.state().commands.iter().map(|command| command["value"].as_f64().unwrap()).collect()
}

/// The signal takes a moment to stop every thread.
async fn pause(bridge: &Process) {
    bridge.pause();
    sleep(Duration::from_millis(300)).await;
}

async fn set_until_done(client: &Watcher, value: u8) {
    until(async || Some(client.set(TOPIC, value).await).filter(|result| result != "ok").map_or(Ok(()), Err)).await;
}

/// Sends a write, and reads nothing.
async fn post(port: u16, value: u8) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let request = format!("POST {PATH} HTTP/1.0\r\nContent-Length: 1\r\n\r\n{value}");
    stream.write_all(request.as_bytes()).await.unwrap();
    stream
}

async fn response(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).await.unwrap();
    text
}

#[tokio::test]
async fn commands_that_waited_out_a_pause_are_busy_and_later_ones_run() {
    let (gate, _plug, site) = online(SHORT_TIMEOUT).await;
    let opcua = site.opcua().await;
    pause(&site.bridge).await;
    let mqtt = site.mqtt.submit(TOPIC, json!({"value": 1})).await;
    let http = post(site.web_port, 2).await;
    let (status, ()) = tokio::join!(opcua.write(NODE, 3.0), async {
        sleep(WAIT).await;
        site.bridge.resume();
    });
    assert_eq!(status, StatusCode::BadResourceUnavailable);
    assert_eq!(mqtt.await["error"], "busy");
    assert!(response(http).await.starts_with("HTTP/1.0 409"));

    set_until_done(&site.mqtt, 4).await;
    let http = Http::to(site.web_port);
    until(async || (http.send("POST", PATH, "5").await.status == 200).then_some(()).ok_or("HTTP".into())).await;
    until(async || opcua.write(NODE, 6.0).await.is_good().then_some(()).ok_or("OPC UA".into())).await;
    assert_eq!(written(&gate), [4.0, 5.0, 6.0]);
}

#[tokio::test]
async fn a_command_that_waited_for_the_embedded_broker_is_busy() {
    let (gate, _plug, section) = gate(SHORT_TIMEOUT);
    let port = rig::free_port();
    let mut bridge = Process::new(&format!(
        "opcua.enabled = false\nweb.enabled = false\nmqtt.listen = '127.0.0.1:{port}'\n{section}"
    ));
    bridge.start();
    let client = Watcher::connect(port).await;
    client.status("grid", "online").await;
    pause(&bridge).await;
    let result = client.submit(TOPIC, json!({"value": 1})).await;
    sleep(WAIT).await;
    bridge.resume();
    assert_eq!(result.await["error"], "busy");
    set_until_done(&client, 2).await;
    assert_eq!(written(&gate), [2.0]);
}

#[tokio::test]
async fn a_command_that_comes_while_a_ping_is_long_unanswered_is_busy() {
    let (gate, _plug, site) = online(SHORT_TIMEOUT).await;
    // The broker gets no ping, so for all that the bridge knows, the link has stalled in both directions.
    site.link.swallow(true);
    sleep(WAIT).await;
    site.mqtt.send(TOPIC, "1").await;
    eventually("it is refused", || site.bridge.log().contains("= 1: busy")).await;
    assert!(written(&gate).is_empty());
}

#[tokio::test]
async fn a_request_dates_from_its_first_byte_and_has_an_expiry() {
    let (gate, _plug, site) = online(SHORT_TIMEOUT).await;
    let http = Http::to(site.web_port);
    assert_eq!(http.send_after(sleep(WAIT), "POST", PATH, "1").await.status, 409);
    for (expires, status) in [("2020-01-01T00:00:00Z", 409), ("soon", 400), ("2200-01-01T00:00:00Z", 200)] {
        let body = json!({"value": status, "expires": expires}).to_string();
        assert_eq!(http.send("POST", PATH, &body).await.status, status);
    }
    assert_eq!(written(&gate), [200.0]);
}

#[tokio::test]
async fn within_the_timeout_only_the_command_of_a_client_that_still_waits_runs() {
    let (gate, _plug, site) = online(LONG_TIMEOUT).await;
    let opcua = site.opcua().await;
    pause(&site.bridge).await;
    drop(post(site.web_port, 1).await);
    let mut script = post(site.web_port, 2).await;
    script.shutdown().await.unwrap();
    let write = WriteValue {
        node_id: OpcUa::node(NODE),
        attribute_id: 13,
        value: DataValue::value_only(3.0),
        ..WriteValue::default()
    };
    let write = Write::new(&opcua.session).node(write).timeout(WAIT / 2).send(opcua.session.channel());
    let _ = tokio::join!(tokio::time::timeout(WAIT, write), sleep(WAIT));
    site.bridge.resume();
    assert!(response(script).await.starts_with("HTTP/1.0 200 OK\r\n"));
    eventually("two are refused", || site.bridge.log().matches(": busy").count() == 2).await;
    assert_eq!(written(&gate), [2.0]);
}
