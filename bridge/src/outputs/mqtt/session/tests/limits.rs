//! A broker with an ACL, and a limit on the rate.

use super::*;

async fn run_seconds(link: &mut Link<'_>, seconds: u32) {
    for _ in 0..seconds {
        link.run(SECOND).await;
    }
}

#[tokio::test]
async fn after_a_denial_the_state_the_events_and_the_changes_all_arrive() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.broker.denied = Some("f/");
    run_seconds(&mut link, 2).await;
    site.plant.set("flow", 1.0);
    site.plant.record_event(1).await;
    run_seconds(&mut link, 3).await;
    assert!(link.session.check.is_denied());
    assert_eq!(site.plant.unacked(Queue::Changes).await, 1);
    link.broker.denied = None;
    site.plant.record_event(2).await;
    run_seconds(&mut link, 8).await;
    let topics = link.topics();
    let count = |rest| topics.iter().filter(|topic| **topic == format!("f/plant/{rest}")).count();
    assert_eq!(["status", "meta/flow", "value/flow", "history/flow", "event/alarm"].map(count), [1, 1, 1, 1, 2]);
    assert_eq!(site.plant.unacked(Queue::Events).await + site.plant.unacked(Queue::Changes).await, 0);
}

#[tokio::test]
async fn a_refused_topic_holds_up_no_other_and_follows_in_order_once_it_is_allowed() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.broker.denied = Some("history/secret");
    site.plant.record_values("secret", 3).await;
    run_seconds(&mut link, 3).await;
    site.plant.record_values("flow", 2).await;
    run_seconds(&mut link, 12).await;
    assert_eq!(link.fields("f/plant/history/flow", "value"), [0.0, 1.0]);
    link.broker.denied = None;
    run_seconds(&mut link, 12).await;
    // The first record is the retry.
    assert_eq!(link.fields("f/plant/history/secret", "value"), [0.0, 0.0, 1.0, 2.0]);
    assert_eq!(site.plant.unacked(Queue::Records).await, 0);
}

#[tokio::test]
async fn a_refused_wildcard_gives_way_to_a_filter_for_each_device() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.run(SECOND).await;
    // A SUBACK of the first packet, with "not authorized".
    link.session.connection.receive(&[0x90, 4, 0, 1, 0, 0x87]);
    link.run(SECOND).await;
    assert_eq!(link.broker.filters, ["f/+/set/#", "f/+/call/#", "f/plant/set/#"]);
}

#[tokio::test]
async fn values_over_the_rate_limit_do_not_keep_an_event_out() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    let mut broker = FakeBroker::new();
    broker.max_rate = Some(20);
    let connection = broker.connect(&[]);
    let session = Session::new(connection, &site.plant.context, &site.config, &site.topics, &mut commands, broker.now);
    let mut link = Link { session: session.unwrap(), broker, plant: &site.plant };
    run_seconds(&mut link, 3).await;
    link.broker.take();
    (0..300).for_each(|n| site.plant.set(&format!("p{n}"), 1.0));
    site.plant.record_event(1).await;
    for _ in 0..50 {
        link.run(SECOND / 50).await;
    }
    let topics = link.topics();
    assert!((15..=20).contains(&topics.len()) && topics.contains(&"f/plant/event/alarm".into()), "{topics:?}");
}

#[tokio::test]
async fn each_denial_that_drops_only_a_value_is_noticed_and_made_good_at_once() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    for value in [1.0, 2.0] {
        run_seconds(&mut link, 3).await;
        link.broker.denied = Some("f/");
        site.plant.set("flow", value);
        run_seconds(&mut link, 2).await;
        assert!(link.session.check.is_denied());
        link.broker.denied = None;
        run_seconds(&mut link, 3).await;
        assert_eq!(link.fields("f/plant/value/flow", "value"), [value]);
    }
}

#[tokio::test]
async fn values_that_lag_behind_the_rate_limit_are_skipped_and_stay_in_the_outbox() {
    let (site, _) = site("max_rate = 20");
    let mut commands = Commands::default();
    let mut broker = FakeBroker::new();
    broker.max_rate = Some(20);
    let connection = broker.connect(&[]);
    let session = Session::new(connection, &site.plant.context, &site.config, &site.topics, &mut commands, broker.now);
    let mut link = Link { session: session.unwrap(), broker, plant: &site.plant };
    run_seconds(&mut link, 3).await;
    (1..=1000).for_each(|n| site.plant.set("flow", n.into()));
    for _ in 0..100 {
        link.run(SECOND / 20).await;
    }
    assert_eq!(link.fields("f/plant/value/flow", "value").last().unwrap(), 1000.0);
    assert!(site.plant.unacked(Queue::Changes).await > 0);
}
