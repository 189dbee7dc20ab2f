//! HistoryRead across the journal and a gate's archive.

use fieldbridge::sim::ipgate::{Simulator, retro_value};
use jiff::Timestamp;
use opcua::client::HistoryReadAction;
use opcua::types::{DateTime, HistoryData, HistoryReadValueId, ReadRawModifiedDetails, StatusCode, TimestampsToReturn};

use crate::rig::{self, OpcUa, Plug, Site};

const POINT: &str = "grid/ti/0.2.6";

/// The newest values up to `end_time`, each with its time.
async fn newest(client: &OpcUa, end_time: DateTime, count: u32) -> Vec<(Timestamp, Option<f64>)> {
    let details = ReadRawModifiedDetails { end_time, ..Default::default() };
    let mut node = [HistoryReadValueId { node_id: OpcUa::node(POINT), ..Default::default() }];
    let mut found = Vec::new();
    while found.len() < count as usize {
        let action = HistoryReadAction::ReadRawModifiedDetails(details.clone());
        let page =
            client.session.history_read(action, TimestampsToReturn::Source, false, &node).await.unwrap().remove(0);
        assert_eq!(page.status_code, StatusCode::Good);
        found.extend(page.history_data.into_inner_as::<HistoryData>().unwrap().data_values.unwrap());
        node[0].continuation_point = page.continuation_point;
    }
    let time = |time: DateTime| Timestamp::from_millisecond(time.as_chrono().timestamp_millis()).unwrap();
    let found = found.into_iter().take(count as usize);
    found.map(|it| (time(it.source_timestamp.unwrap()), it.value.and_then(|value| value.as_f64()))).collect()
}

#[tokio::test]
async fn going_back_leads_from_the_journal_into_the_gates_archive_with_no_gap() {
    let gate = Simulator::new(rig::zone());
    let plug = Plug::new(&gate, Simulator::serve);
    let mut site = Site::prepare(&rig::device("grid", "ipgate", &plug, "")).await;
    gate.state().set("ti/0.2.6", 1.0);
    site.bridge.start();
    let client = site.opcua().await;
    client.expect(POINT, 1.0, StatusCode::Good).await;
    gate.state().set("ti/0.2.6", 2.0);
    client.expect(POINT, 2.0, StatusCode::Good).await;

    let found = newest(&client, DateTime::endtimes(), 2000).await;
    let (kept, archived) = found.split_at(2);
    assert_eq!([kept[0].1, kept[1].1], [Some(2.0), Some(1.0)]);
    assert!((1..=60_000).contains(&kept[1].0.duration_since(archived[0].0).as_millis()));
    assert!(archived.is_sorted_by(|later, earlier| later.0.duration_since(earlier.0).as_secs() == 60));
    assert!(archived.iter().all(|&(time, value)| value == Some(retro_value("0.2.6", time))));
    assert_eq!(gate.state().complaints, [""; 0]);
}
