//! Floods of events and of commands.

use super::*;
use crate::hub::{Device, Records};
use crate::model::Event;

fn count(link: &Link, part: &str) -> usize {
    link.broker.published.iter().filter(|it| String::from_utf8_lossy(&it.topic).contains(part)).count()
}

/// Records one batch of events, whose messages are their numbers.
async fn record(device: &Arc<Device>, count: u32) {
    let now = device.clock().now().wall;
    let event = |n| Event::new(device.name(), &device.profile().events[0], now, n);
    let events = (0..count).map(|n| Event { message: n.to_string(), ..event(n) }).collect();
    let _ = device.record(Records::of_events(events)).await;
}

#[tokio::test]
async fn a_flood_of_events_keeps_its_order_and_the_rate_and_delays_no_other_event_and_no_record() {
    let (site, _) = site("replay_rate = 100");
    let plant = &site.plant.device;
    let (door, _) = site.plant.context.hub.add("door", *plant.profile(), (*plant.rules()).clone());
    record(plant, 1500).await;
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.run(SECOND).await;
    record(&door, 1).await;
    site.plant.record_values("flow", 1).await;
    for _ in 0..4 {
        link.run(SECOND / 20).await;
    }
    assert_eq!(["door/event", "history"].map(|part| count(&link, part)), [1, 1]);
    assert!(count(&link, "plant/event") <= 25);
    for _ in 0..320 {
        link.run(SECOND / 20).await;
    }
    assert!(link.fields("f/plant/event/alarm", "message") == (0..1500).map(|n| n.to_string()).collect::<Vec<_>>());
    assert_eq!(site.plant.unacked(Queue::Events).await, 0);
}

#[tokio::test]
async fn each_command_of_a_flood_gets_one_result_and_the_refusals_hold_up_nothing() {
    const COUNT: u64 = 2000;
    const RECEIVE_MAX_16: &[u8] = &[0x21, 0, 16];
    let (site, mut queue) = site("");
    site.plant.set("valve", 0.0);
    let mut commands = Commands::default();
    let mut broker = FakeBroker::new();
    let connection = broker.connect(RECEIVE_MAX_16);
    let session = Session::new(connection, &site.plant.context, &site.config, &site.topics, &mut commands, broker.now);
    let mut link = Link { session: session.unwrap(), broker, plant: &site.plant };
    for n in 0..COUNT {
        link.broker.send("f/plant/set/valve", format!(r#"{{"value":1,"id":{n}}}"#).as_bytes(), false);
    }
    link.run(Duration::ZERO).await;
    queue.try_recv().unwrap().answer(Ok(Default::default()));
    site.plant.set("valve", 1.0);
    site.plant.record_event(1).await;
    link.run(Duration::ZERO).await;
    assert_eq!(["value/valve", "event/alarm"].map(|part| count(&link, part)), [2, 1]);
    let mut ids = link.fields("f/plant/result", "id");
    assert!(ids.contains(&0.into()) && ids.len() < 200);
    drop(queue);
    for _ in 0..40 {
        link.run(SECOND / 10).await;
    }
    ids.extend(link.fields("f/plant/result", "id"));
    ids.sort_by_key(Json::as_u64);
    assert!(ids == (0..COUNT).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_command_whose_result_has_no_room_does_not_run_and_is_counted() {
    let (site, mut queue) = site("");
    site.plant.set("valve", 0.0);
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.broker.puback = None;
    for _ in 0..1500 {
        link.broker.send("f/plant/set/valve", &vec![b'x'; 60_000], false);
    }
    link.broker.send("f/plant/set/valve", b"1", false);
    link.run(Duration::ZERO).await;
    assert!(queue.try_recv().is_err());
    drop(link);
    let mut link = site.connect(&mut commands);
    for _ in 0..40 {
        link.run(SECOND / 10).await;
    }
    let unanswered = site.plant.device.stats().unanswered_commands;
    assert!(unanswered > 0);
    assert_eq!(count(&link, "result") as u64 + unanswered, 1501);
}
