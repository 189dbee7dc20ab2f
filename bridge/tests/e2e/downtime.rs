//! The bridge's own downtime in history.

use fieldbridge::sim::ipgate::Simulator;
use jiff::{SignedDuration, Timestamp};
use opcua::client::HistoryReadAction;
use opcua::types::{DateTime, HistoryData, HistoryReadValueId, ReadRawModifiedDetails, StatusCode, TimestampsToReturn};
use serde_json::json;

use crate::rig::{self, Http, OpcUa, Plug, Site, eventually, until};

const HISTORY: &str = "/api/grid/history/ti/0.2.6?archive=false";

async fn online() -> (Simulator, Plug, Site) {
    let gate = Simulator::new(rig::zone());
    gate.state().set("ti/0.2.6", 1.0);
    let plug = Plug::new(&gate, Simulator::serve);
    let site = Site::start(&rig::device("grid", "ipgate", &plug, "backfill = '0s'")).await;
    site.mqtt.value("grid/value/ti/0.2.6", 1).await;
    eventually("the value is on disk", || site.count("chunks") > 0).await;
    (gate, plug, site)
}

/// Starts the bridge again. The value is the same as before, so only the gap tells the two runs apart.
async fn expect_gap(mut site: Site) {
    let stopped = Timestamp::now();
    site.bridge.start();
    let (client, http) = (site.opcua().await, Http::to(site.web_port));
    client.expect("grid/ti/0.2.6", 1.0, StatusCode::Good).await;
    let rows = until(async || {
        let rows = http.get(HISTORY).await.json();
        if rows[2].is_null() { Err(rows.to_string()) } else { Ok(rows) }
    })
    .await;
    assert_eq!(json!([rows[0]["value"], rows[1]["reason"], rows[2]["value"], rows[3]]), json!([1, "offline", 1, null]));
    let began: Timestamp = rows[1]["time"].as_str().unwrap().parse().unwrap();
    assert!(began <= stopped, "{rows}");
    assert!(http.get(&format!("{HISTORY}&format=csv")).await.body.contains(",bad"));

    let inside = began + SignedDuration::from_micros(500);
    assert_eq!(http.get(&format!("{HISTORY}&before=true&from={inside}")).await.json()[0], rows[1]);
    let start_time: DateTime = inside.to_string().parse().unwrap();
    let details = ReadRawModifiedDetails {
        start_time,
        end_time: DateTime::endtimes(),
        return_bounds: true,
        ..Default::default()
    };
    let node = [HistoryReadValueId { node_id: OpcUa::node("grid/ti/0.2.6"), ..Default::default() }];
    let action = HistoryReadAction::ReadRawModifiedDetails(details);
    let page = client.session.history_read(action, TimestampsToReturn::Source, false, &node).await.unwrap().remove(0);
    let values = page.history_data.into_inner_as::<HistoryData>().unwrap().data_values.unwrap();
    assert_eq!([values[0].status(), values[1].status()], [StatusCode::BadNoCommunication, StatusCode::Good]);
}

#[tokio::test]
async fn a_kill_leaves_a_gap() {
    let (_gate, _plug, mut site) = online().await;
    site.bridge.kill();
    expect_gap(site).await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_stop_leaves_a_gap() {
    let (_gate, _plug, mut site) = online().await;
    assert_eq!(site.bridge.terminate().await, 0);
    expect_gap(site).await;
}
