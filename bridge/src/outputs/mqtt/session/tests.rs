mod limits;
mod load;

use serde_json::Value as Json;

use super::*;
use crate::config::{Section, Source};
use crate::hub::CommandQueue;
use crate::journal::Queue;
use crate::net::mqtt::tests::FakeBroker;
use crate::outputs::backlog::tests::{Plant, SECOND};
use crate::outputs::{Common, Outputs};

struct Site {
    plant: Plant,
    config: Settings,
    topics: Topics,
}

/// A session and its broker.
struct Link<'a> {
    session: Session<'a>,
    broker: FakeBroker,
    plant: &'a Plant,
}

/// `keys` are more keys of `[mqtt]`.
fn site(keys: &str) -> (Site, CommandQueue) {
    let text = format!("[mqtt]\nurl = 'mqtt://127.0.0.1'\n{keys}");
    let source = Source::new(text.as_bytes(), "".as_ref());
    let table = source.parse().unwrap();
    let common = Common { top: &Section::top(&source, &table), name: "bridge", access: &Default::default() };
    let config = Outputs::read(&common).unwrap().get::<Settings>().unwrap().clone();
    let (plant, queue) = Plant::new(Outbox::Mqtt);
    (Site { plant, config, topics: Topics::new("f", "bridge", "homeassistant") }, queue)
}

impl Site {
    fn connect<'a>(&'a self, commands: &'a mut Commands) -> Link<'a> {
        let mut broker = FakeBroker::new();
        let connection = broker.connect(&[]);
        let session = Session::new(connection, &self.plant.context, &self.config, &self.topics, commands, broker.now);
        Link { session: session.unwrap(), broker, plant: &self.plant }
    }

    /// The change has been sent, but its checkpoint is not acknowledged yet.
    async fn connect_and_publish_a_change<'a>(&'a self, commands: &'a mut Commands) -> Link<'a> {
        let mut link = self.connect(commands);
        link.run(SECOND).await;
        self.plant.set("flow", 1.0);
        link.run(Duration::ZERO).await;
        link
    }
}

impl Link<'_> {
    /// The session publishes and the broker reads, but does not reply.
    fn send(&mut self) -> Result<(), Error> {
        self.session.poll(self.broker.now)?;
        self.broker.read(&mut self.session.connection)
    }

    /// Lets `time` pass, and then runs both sides and the journal for a few round trips.
    async fn run(&mut self, time: Duration) {
        self.broker.advance(time);
        for _ in 0..8 {
            self.send().unwrap();
            self.broker.reply(&mut self.session.connection);
            while let Some(incoming) = self.session.connection.poll_incoming(self.broker.now.instant).unwrap() {
                self.session.handle_incoming(incoming, self.broker.now.instant).unwrap();
            }
            self.plant.sync(&mut self.session.replay.backlog).await;
        }
    }

    fn topics(&mut self) -> Vec<String> {
        self.broker.take().into_iter().map(|(topic, _)| topic).collect()
    }

    /// Takes all messages, and gives one field of those on `topic`.
    fn fields(&mut self, topic: &str, field: &str) -> Vec<Json> {
        let messages = self.broker.take().into_iter().filter(|message| message.0 == topic);
        messages.map(|(_, payload)| serde_json::from_slice::<Json>(&payload).unwrap()[field].clone()).collect()
    }
}

#[tokio::test]
async fn online_follows_the_last_value_of_an_initial_sync_that_takes_many_windows() {
    let (site, _) = site("");
    (0..300).for_each(|n| site.plant.set(&format!("p{n}"), 1.0));
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.send().unwrap();
    assert!(link.broker.published.len() < 600);
    link.run(Duration::ZERO).await;
    let topics = link.topics();
    assert_eq!(topics.iter().position(|topic| topic == "f/bridge/status"), Some(601));
    assert_eq!(topics[600], "f/plant/value/p299");
    assert_eq!(link.broker.filters, ["f/+/set/#", "f/+/call/#"]);
}

#[tokio::test]
async fn on_a_link_that_never_catches_up_online_comes_after_a_minute() {
    let (site, _) = site("");
    (0..300).for_each(|n| site.plant.set(&format!("p{n}"), 1.0));
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    for (wait, is_online) in [(0, false), (60, false), (1, true)] {
        link.broker.advance(wait * SECOND);
        link.session.poll(link.broker.now).unwrap();
        assert_eq!(link.session.connection.poll_transmit().windows(15).any(|it| it == b"f/bridge/status"), is_online);
    }
}

#[tokio::test]
async fn a_checkpoint_is_acked_only_after_the_broker_has_received_its_changes() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    let mut link = site.connect_and_publish_a_change(&mut commands).await;
    link.broker.advance(SECOND);
    link.send().unwrap();
    assert!(!link.session.poll(link.broker.now).unwrap());
    assert_eq!(site.plant.unacked(Queue::Changes).await, 1);
    link.run(Duration::ZERO).await;
    assert!(link.session.poll(link.broker.now).unwrap());
    assert_eq!(site.plant.unacked(Queue::Changes).await, 0);
    assert!(!link.topics().iter().any(|topic| topic.contains("history")));
}

#[tokio::test]
async fn a_change_that_was_lost_with_a_connection_comes_as_history_on_the_next() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    drop(site.connect_and_publish_a_change(&mut commands).await);
    let mut link = site.connect(&mut commands);
    link.run(SECOND).await;
    link.run(SECOND).await;
    assert_eq!(link.fields("f/plant/history/flow", "value"), [1.0]);
    assert_eq!(site.plant.unacked(Queue::Changes).await, 0);
}

#[tokio::test]
async fn history_keeps_to_the_replay_rate_and_is_acked_after_its_last_message() {
    let (site, _) = site("replay_rate = 10");
    site.plant.record_values("flow", 3).await;
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    for (value, unacked) in [(0.0, 1), (1.0, 1), (2.0, 0)] {
        link.run(SECOND / 10).await;
        assert_eq!(link.fields("f/plant/history/flow", "value"), [value]);
        assert_eq!(site.plant.unacked(Queue::Records).await, unacked);
        let now = link.broker.now.instant;
        assert_eq!(link.session.next_timeout(now), Some(now + SECOND / 10));
    }
}

#[tokio::test]
async fn a_refused_event_stays_unacked_and_is_late_on_the_next_connection() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.broker.puback = Some(FakeBroker::NOT_AUTHORIZED);
    site.plant.record_event(1).await;
    link.run(SECOND).await;
    assert_eq!(link.fields("f/plant/event/alarm", "late"), [Json::Null]);
    assert_eq!(site.plant.unacked(Queue::Events).await, 1);
    drop(link);
    let mut link = site.connect(&mut commands);
    link.run(SECOND).await;
    assert_eq!(link.fields("f/plant/event/alarm", "late"), [true]);
    assert_eq!(site.plant.unacked(Queue::Events).await, 0);
}

#[tokio::test]
async fn an_event_waits_out_a_stalled_link_in_the_outbox_and_then_is_late() {
    let (site, _) = site("");
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.run(SECOND).await;
    // The first step sends a ping, and the second makes its answer overdue.
    for step in [10 * SECOND, 2 * SECOND] {
        link.broker.advance(step);
        link.send().unwrap();
    }
    site.plant.record_event(1).await;
    for _ in 0..4 {
        link.send().unwrap();
        site.plant.sync(&mut link.session.replay.backlog).await;
    }
    assert!(link.fields("f/plant/event/alarm", "late").is_empty());
    link.run(SECOND).await;
    assert_eq!(link.fields("f/plant/event/alarm", "late"), [true]);
}

#[tokio::test]
async fn a_broker_that_answers_pings_but_sends_no_puback_is_left_after_a_minute() {
    let (site, _) = site("");
    site.plant.record_event(1).await;
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.broker.puback = None;
    for _ in 0..7 {
        link.run(10 * SECOND).await;
    }
    link.broker.advance(SECOND);
    assert!(matches!(link.send(), Err(Error::Timeout(time)) if time == 60 * SECOND));
    assert_eq!(site.plant.unacked(Queue::Events).await, 1);
}

#[tokio::test]
async fn a_result_is_republished_after_a_reconnect_until_it_is_acked_and_the_command_runs_once() {
    let (site, mut queue) = site("");
    site.plant.set("valve", 0.0);
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.broker.puback = None;
    link.broker.send("f/plant/set/valve", br#"{"value":2,"id":"retained"}"#, true);
    link.broker.send("f/plant/set/valve", br#"{"value":1,"id":"a"}"#, false);
    link.run(SECOND).await;
    queue.try_recv().unwrap().answer(Ok(Default::default()));
    link.run(SECOND).await;
    assert_eq!(link.fields("f/plant/result", "id"), ["a"]);
    drop(link);
    for expected in [&["a"][..], &[]] {
        let mut link = site.connect(&mut commands);
        link.run(SECOND).await;
        assert_eq!(link.fields("f/plant/result", "id"), expected);
    }
    assert!(queue.try_recv().is_err());
}

#[tokio::test]
async fn an_outcome_that_waited_for_a_reconnect_is_published_as_unconfirmed() {
    let (site, mut queue) = site("");
    site.plant.set("valve", 0.0);
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.broker.send("f/plant/set/valve", b"1", false);
    link.run(Duration::ZERO).await;
    drop(link);
    queue.try_recv().unwrap().answer(Ok(vec![("outcome", "pass".into())]));
    let mut link = site.connect(&mut commands);
    link.run(15 * SECOND).await;
    let (_, payload) = link.broker.take().into_iter().find(|(topic, _)| topic == "f/plant/result").unwrap();
    let result: Json = serde_json::from_slice(&payload).unwrap();
    assert!(result["error"] == "unconfirmed" && result.get("outcome").is_none(), "{result}");
}

#[tokio::test]
async fn a_heartbeat_publishes_the_value_that_the_deadband_has_hidden() {
    let (site, _) = site("heartbeat = '10s'\ndeadband = { 'plant/*' = 5 }");
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.run(Duration::ZERO).await;
    site.plant.set("flow", 1.0);
    site.plant.set("flow", 2.0);
    link.run(9 * SECOND).await;
    assert_eq!(link.fields("f/plant/value/flow", "value"), [1.0]);
    link.run(SECOND).await;
    assert_eq!(link.fields("f/plant/value/flow", "value"), [2.0]);
}

#[tokio::test]
async fn a_tombstone_is_kept_until_the_broker_has_received_the_clearing() {
    let (site, _) = site("");
    let hub = &site.plant.context.hub;
    site.plant.set("flow", 1.0);
    let mut commands = Commands::default();
    let mut link = site.connect(&mut commands);
    link.run(SECOND).await;
    link.broker.take();
    hub.remove("plant", Default::default());
    link.run(Duration::ZERO).await;
    let cleared = ["value/flow", "meta/flow", "status"].map(|rest| (format!("f/plant/{rest}"), Vec::new()));
    assert_eq!(link.broker.take(), cleared);
    assert_eq!(hub.tombstones().len(), 1);
    link.run(SECOND).await;
    assert!(hub.tombstones().is_empty());
}
