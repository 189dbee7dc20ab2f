use super::*;
use crate::hub::Status;
use crate::journal::Queue;
use crate::net::mqtt::tests::FakeBroker;
use crate::outputs::backlog::tests::{Plant, SECOND};
use crate::outputs::sparkplug::Settings;
use crate::outputs::sparkplug::history::UNKNOWN_TIMEOUT;
use crate::outputs::sparkplug::payload::Datum;

/// The number of the connection under test. Its bdSeq has wrapped to 3.
const CONNECTION: u64 = 259;

/// A session and its broker.
struct Link<'a> {
    session: Session<'a, 'a>,
    broker: FakeBroker,
    plant: &'a Plant,
}

/// Connects an edge node whose primary host is online. `properties` are those of CONNACK.
fn connect<'a>(plant: &'a Plant, properties: &[u8]) -> Link<'a> {
    // The session borrows what outlives it in the bridge. Leaking these keeps each test to its subject.
    let settings =
        Box::leak(Box::new(Settings { group: "G".into(), node: "N".into(), primary_host: Some("H".into()) }));
    let mut broker = FakeBroker::new();
    let node = Box::leak(Box::new(EdgeNode::new(broker.connect(properties), settings, CONNECTION).unwrap()));
    node.host.handle_state(br#"{"online":true,"timestamp":5}"#);
    let session = Session::new(node, &plant.context, 5000, Box::leak(Box::default()), broker.now);
    Link { session, broker, plant }
}

/// Connects, and lets the births go out.
async fn born(plant: &Plant) -> Link<'_> {
    let mut link = connect(plant, &[]);
    link.run(SECOND).await;
    plant.set("flow", 1.0);
    link.run(SECOND).await;
    link.run(SECOND).await;
    assert_eq!(link.kinds(), ["NBIRTH 0", "DBIRTH 1", "DBIRTH 2"]);
    link
}

impl Link<'_> {
    /// Lets `time` pass, and then runs both sides and the journal for a few round trips.
    async fn run(&mut self, time: Duration) {
        self.broker.advance(time);
        let now = self.broker.now;
        for _ in 0..8 {
            self.session.poll(now).unwrap();
            self.broker.read(&mut self.session.node.connection).unwrap();
            self.broker.reply(&mut self.session.node.connection);
            while let Some(incoming) = self.session.node.connection.poll_incoming(now.instant).unwrap() {
                self.session.handle_incoming(incoming, now);
            }
            self.plant.sync(&mut self.session.history.backlog).await;
        }
    }

    fn command(&mut self, topic: &str, metric: Metric, is_retained: bool) {
        self.broker.send(topic, &Payload { metrics: vec![metric], ..Payload::default() }.encode_to_vec(), is_retained);
    }

    /// Takes the messages, each with its type and `seq`.
    fn take(&mut self) -> Vec<(String, Vec<Metric>)> {
        let decode = |(topic, bytes): (String, Vec<u8>)| {
            let payload = Payload::decode(&*bytes).unwrap();
            (format!("{} {}", topic.split('/').nth(2).unwrap(), payload.seq.unwrap()), payload.metrics)
        };
        self.broker.take().into_iter().map(decode).collect()
    }

    fn kinds(&mut self) -> Vec<String> {
        self.take().into_iter().map(|(kind, _)| kind).collect()
    }
}

#[tokio::test]
async fn births_come_first_with_the_bd_seq_of_the_will_and_data_goes_by_alias() {
    let (plant, _) = Plant::new(Outbox::Sparkplug);
    plant.set("flow", 1.0);
    let mut link = connect(&plant, &[]);
    link.run(Duration::ZERO).await;
    plant.set("flow", 2.0);
    link.run(Duration::ZERO).await;
    let (kinds, metrics): (Vec<_>, Vec<_>) = link.take().into_iter().unzip();
    assert_eq!(kinds, ["NBIRTH 0", "DBIRTH 1", "DDATA 2"]);
    let will = link.session.node.settings.death(CONNECTION, link.broker.now.wall);
    assert_eq!(Payload::decode(&*will.payload).unwrap().metrics, metrics[0][..1]);
    assert_eq!(metrics[0][0].value, Some(Datum::Long(3)));
    assert_eq!((&metrics[2][0].name, metrics[2][0].alias), (&None, Some(metrics[1][0].alias.unwrap())));
    assert_eq!(link.broker.filters, ["spBv1.0/G/NCMD/N", "spBv1.0/G/DCMD/N/+", "spBv1.0/STATE/H"]);
}

#[tokio::test]
async fn seq_wraps_after_255_and_a_device_that_goes_offline_dies() {
    let (plant, _) = Plant::new(Outbox::Sparkplug);
    let mut link = born(&plant).await;
    (2..256).for_each(|value| plant.set("flow", value.into()));
    plant.device.batch().set_status(Status::Offline("unplugged".into()));
    link.run(SECOND).await;
    assert_eq!(link.kinds()[252..], ["DDATA 255", "DDATA 0", "DDEATH 1"]);
}

#[tokio::test]
async fn a_burst_of_rebirth_requests_stops_data_and_gets_one_set_of_births() {
    let (plant, _) = Plant::new(Outbox::Sparkplug);
    let mut link = born(&plant).await;
    for _ in 0..2 {
        link.command("spBv1.0/G/NCMD/N", Metric::own(REBIRTH, &true.into(), link.broker.now.wall), false);
        link.run(DEBOUNCE / 2).await;
    }
    plant.set("flow", 2.0);
    link.run(Duration::ZERO).await;
    assert!(link.kinds().is_empty());
    assert_eq!(link.session.next_timeout(link.broker.now.instant), Some(link.broker.now.instant + DEBOUNCE / 2));
    link.run(DEBOUNCE / 2).await;
    let (kinds, metrics): (Vec<_>, Vec<_>) = link.take().into_iter().unzip();
    assert_eq!(kinds, ["NBIRTH 0", "DBIRTH 1"]);
    assert_eq!(metrics[1][0].value, Some(Datum::Double(2.0)));
}

#[tokio::test]
async fn only_a_current_offline_state_of_the_primary_host_ends_the_session() {
    let (plant, _) = Plant::new(Outbox::Sparkplug);
    let mut link = connect(&plant, &[]);
    for (timestamp, is_offline) in [(4, false), (5, true)] {
        link.broker.send("spBv1.0/STATE/H", format!(r#"{{"online":false,"timestamp":{timestamp}}}"#).as_bytes(), true);
        link.run(SECOND).await;
        assert_eq!(link.session.node.is_host_offline(), is_offline);
    }
}

#[tokio::test]
async fn history_waits_for_its_device_and_is_acked_once_the_broker_has_received_it() {
    let (plant, _) = Plant::new(Outbox::Sparkplug);
    let mut link = born(&plant).await;
    plant.device.batch().set_status(Status::Offline("unplugged".into()));
    plant.record_values("flow", 3).await;
    link.run(SECOND).await;
    assert_eq!(link.kinds(), ["DDEATH 3"]);
    plant.device.batch().set_status(Status::Online);
    link.run(SECOND).await;
    link.run(DEBOUNCE).await;
    let (kinds, metrics): (Vec<_>, Vec<_>) = link.take().into_iter().unzip();
    assert_eq!(kinds, ["DBIRTH 4", "DDATA 5"]);
    assert_eq!(metrics[1].iter().map(|metric| metric.is_historical).collect::<Vec<_>>(), [Some(true); 3]);
    assert_eq!(plant.unacked(Queue::Records).await, 1);
    link.run(SECOND).await;
    assert_eq!(plant.unacked(Queue::Records).await, 0);
}

#[tokio::test]
async fn a_birth_over_the_packet_size_takes_no_seq_and_its_device_sends_no_data() {
    let (plant, _) = Plant::new(Outbox::Sparkplug);
    (0..10).for_each(|n| plant.set(&format!("p{n}"), 1.0));
    let mut link = connect(&plant, &[0x27, 0, 0, 1, 0]);
    link.run(SECOND).await;
    plant.set("p0", 2.0);
    let (other, _) = plant.context.hub.add("small", *plant.device.profile(), (*plant.device.rules()).clone());
    other.batch().set_status(Status::Online);
    link.run(SECOND).await;
    link.run(SECOND).await;
    assert_eq!(link.broker.published[1].topic, "spBv1.0/G/DBIRTH/N/small");
    assert_eq!(link.kinds(), ["NBIRTH 0", "DBIRTH 1"]);
}

#[tokio::test]
async fn a_dcmd_is_answered_with_the_current_value_and_a_retained_one_does_not_run() {
    let (plant, mut queue) = Plant::new(Outbox::Sparkplug);
    let mut link = born(&plant).await;
    for is_retained in [true, false] {
        link.command("spBv1.0/G/DCMD/N/plant", Metric::own("flow", &7.0.into(), link.broker.now.wall), is_retained);
    }
    link.run(SECOND).await;
    drop(queue.try_recv().unwrap());
    assert!(queue.try_recv().is_err());
    let (device, point) = link.session.running.next().await.unwrap();
    link.session.answer_command(device, point);
    link.run(SECOND).await;
    let [(kind, metrics)] = &link.take()[..] else { panic!("one message is expected") };
    assert_eq!((&**kind, &metrics[0].value), ("DDATA 3", &Some(Datum::Double(1.0))));
}

#[tokio::test]
async fn records_wait_for_the_birth_of_their_point_and_are_counted_if_it_never_comes() {
    let (plant, _) = Plant::new(Outbox::Sparkplug);
    let mut link = born(&plant).await;
    plant.record_values("late", 3).await;
    plant.record_values("never", 2).await;
    link.run(SECOND).await;
    assert_eq!(plant.unacked(Queue::Records).await, 2);
    plant.set("late", 1.0);
    for _ in 0..3 {
        link.run(SECOND).await;
    }
    let metrics = link.take().into_iter().flat_map(|(_, metrics)| metrics);
    assert_eq!(metrics.filter(|metric| metric.is_historical == Some(true)).count(), 3);
    let dropped = || plant.context.journal.health().dropped.unconfirmed_values;
    assert_eq!((plant.unacked(Queue::Records).await, dropped()), (1, 0));
    link.run(UNKNOWN_TIMEOUT).await;
    link.run(SECOND).await;
    assert_eq!((plant.unacked(Queue::Records).await, dropped()), (0, 2));
}

#[tokio::test]
async fn the_answers_to_a_flood_of_refused_commands_are_bounded() {
    let (plant, _queue) = Plant::new(Outbox::Sparkplug);
    let mut link = born(&plant).await;
    for _ in 0..2000 {
        link.command("spBv1.0/G/DCMD/N/plant", Metric::own("flow", &7.0.into(), link.broker.now.wall), false);
    }
    link.run(SECOND).await;
    assert_eq!((link.kinds().len(), link.session.running.len()), (MAX_UNANSWERED, 64));
}
