use std::collections::HashMap;

use super::failures::run_sql;
use super::*;

/// The number of messages in each entry, by device.
async fn read(plant: &Plant, queue: Queue) -> Vec<Vec<usize>> {
    let by_device = plant.journal.unacked_by_device(Outbox::Mqtt, queue, HashMap::new()).await.unwrap();
    by_device.iter().map(|(_, entries)| entries.iter().map(OutboxEntry::count).collect()).collect()
}

#[tokio::test]
async fn devices_share_a_read_however_many_events_one_has() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    let (door, _) = plant.hub.add("door", *plant.device.profile(), Rules::default());
    plant.device.record(Records::of_events((0..2000).map(alarm).collect())).await.unwrap();
    let _ = door.record(Records::of_events(vec![alarm(0)])).await;
    assert_eq!(read(&plant, Queue::Events).await.iter().map(Vec::len).collect::<Vec<_>>(), [1, 512]);
}

#[tokio::test]
async fn text_that_is_not_utf_8_costs_only_its_own_event_or_series() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    let sample = Sample { reading: Reading::good(1.0), time: second(0) };
    let record = |name| Record { point: number(name).into(), sample: sample.clone(), period: None };
    plant.device.record(Records::of_values(["a", "b", "c"].map(record).into())).await.unwrap();
    plant.device.record(Records::of_events(vec![alarm(1), alarm(2)])).await.unwrap();
    run_sql(&plant, "UPDATE events SET device = CAST(x'ff' AS TEXT) WHERE id = (SELECT min(id) FROM events)").await;
    run_sql(&plant, "UPDATE series SET name = CAST(x'ff' AS TEXT) WHERE name = 'b'").await;
    assert_eq!(read(&plant, Queue::Events).await, [[0, 1]]);
    assert_eq!(read(&plant, Queue::Records).await, [[2]]);
    let health = plant.journal.health();
    assert_eq!((health.problem, health.dropped.unconfirmed_events, health.dropped.unconfirmed_values), (None, 1, 1));
}
