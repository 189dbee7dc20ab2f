//! A persistent subscriber across runs of the broker, on made-up time.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use rumqttc::{AsyncClient, EventLoop, MqttOptions, Packet, QoS};
use serde_json::Value as Json;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::*;
use crate::config::{Section, Source};
use crate::hub::{Device, Hub, Profile, Records, Rules};
use crate::journal::{self, Journal};
use crate::model::{Clock, Event, EventType, Globs};
use crate::outputs::{Common, Outputs, mqtt};

const HOUR: Duration = Duration::from_hours(1);
const TIMEOUT: Duration = Duration::from_secs(30);
const ALARM: EventType = EventType { name: "alarm", label: "", outcomes: &[], fields: &[] };
const NOISE: EventType = EventType { name: "noise", ..ALARM };

/// One run of the broker, with the journal and the device `door`.
struct Run {
    context: Context,
    door: Arc<Device>,
    port: u16,
    file: JoinHandle<()>,
}

/// Each run has its own runtime, so that no task outlives it. The journal keeps `NOISE` for `noise_age`.
fn run(folder: &Path, time: &str, noise_age: Duration, test: impl AsyncFnOnce(&Run)) {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let run = Run::start(folder, time, noise_age).await;
        test(&run).await;
        run.context.stop.cancel();
        run.file.await.unwrap();
        run.context.journal.close().await;
    });
}

fn policy() -> Policy {
    let source = Source::new(b"", "".as_ref());
    let table = source.parse().unwrap();
    let common = Common { top: &Section::top(&source, &table), name: "bridge", access: &Default::default() };
    Policy::new("bridge", Outputs::read(&common).unwrap().get::<mqtt::Settings>().unwrap(), None)
}

/// Lets the journal's thread and the broker's tasks finish what they have begun.
async fn sync(journal: &Journal) {
    for _ in 0..3 {
        journal.flush().await;
        tokio::task::yield_now().await;
    }
}

impl Run {
    async fn start(folder: &Path, time: &str, noise_age: Duration) -> Self {
        let hub = Arc::new(Hub::with_clock(Clock::made_up(time)));
        let keep = vec![(Globs::new(["*/event/noise"]).unwrap(), noise_age)];
        let settings = journal::Settings { folder: Some(folder.into()), keep, ..Default::default() };
        let journal = Journal::open(settings, &hub, Vec::new()).unwrap();
        let profile = Profile { model: "", methods: &[], events: &[ALARM, NOISE], secrets: &[] };
        let (door, _) = hub.add("door", profile, Rules::default());
        let context = Context {
            name: "bridge".into(),
            data_dir: folder.into(),
            hub,
            journal,
            users: Arc::default(),
            reload_status: Arc::default(),
            broker_drops: Arc::default(),
            output_states: Arc::default(),
            stop: Default::default(),
        };
        let public = (Ipv4Addr::LOCALHOST, 0).into();
        let (server, inner, file) =
            prepare(public, policy(), "".into(), Arc::default(), context.clone()).await.unwrap();
        tokio::spawn(server.run());
        Self { context, door, port: inner.port(), file: tokio::spawn(file.unwrap().run()) }
    }

    async fn record(&self, kind: &'static EventType, number: u32) {
        let event = Event::new("door", kind, self.door.clock().now().wall, number);
        self.door.record(Records::of_events(vec![Event { message: number.to_string(), ..event }])).await.unwrap();
        sync(&self.context.journal).await;
    }

    /// Otherwise time runs as usual, since a paused clock would fire each timeout while a socket is awaited.
    async fn advance(&self, time: Duration) {
        tokio::time::pause();
        tokio::time::advance(time).await;
        tokio::time::resume();
        sync(&self.context.journal).await;
    }

    async fn subscribe_and_leave(&self) {
        let mut scada = Subscriber::connect(self.port, false).await;
        scada.client.subscribe("fieldbridge/+/event/#", QoS::AtLeastOnce).await.unwrap();
        assert!(matches!(scada.receive().await, Packet::SubAck(_)));
        drop(scada);
        sync(&self.context.journal).await;
    }
}

struct Subscriber {
    client: AsyncClient,
    packets: EventLoop,
}

impl Subscriber {
    async fn connect(port: u16, is_resumed: bool) -> Self {
        let mut options = MqttOptions::new("scada", "127.0.0.1", port);
        options.set_clean_session(false);
        let (client, packets) = AsyncClient::new(options, 16);
        let mut subscriber = Self { client, packets };
        assert!(matches!(subscriber.receive().await, Packet::ConnAck(ack) if ack.session_present == is_resumed));
        subscriber
    }

    async fn receive(&mut self) -> Packet {
        loop {
            let polled = timeout(TIMEOUT, self.packets.poll()).await;
            if let rumqttc::Event::Incoming(packet) = polled.unwrap().unwrap() {
                return packet;
            }
        }
    }

    async fn expect(&mut self, numbers: impl IntoIterator<Item = u32>) {
        for number in numbers {
            let Packet::Publish(message) = self.receive().await else { panic!("{number} was expected") };
            assert_eq!(serde_json::from_slice::<Json>(&message.payload).unwrap()["message"], number.to_string());
        }
    }
}

#[test]
fn a_subscriber_that_was_away_for_a_day_before_a_restart_and_a_day_after_it_gets_every_event() {
    let folder = tempfile::tempdir().unwrap();
    let record_for_a_day = async |run: &Run, first: u32| {
        for hour in 0..24 {
            run.record(&ALARM, first + hour).await;
            run.advance(HOUR).await;
        }
    };
    run(folder.path(), "2027-01-01T00:00Z", 1000 * HOUR, async |run| {
        run.subscribe_and_leave().await;
        record_for_a_day(run, 0).await;
    });
    run(folder.path(), "2027-01-02T00:01Z", 1000 * HOUR, async |run| {
        record_for_a_day(run, 24).await;
        let mut scada = Subscriber::connect(run.port, true).await;
        run.record(&ALARM, 48).await;
        scada.expect(0..=48).await;
        assert_eq!(run.context.broker_drops.events.load(Relaxed), 0);
    });
}

#[test]
fn events_that_the_journal_dropped_from_the_middle_of_a_backlog_are_counted_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    run(folder.path(), "2027-01-01T00:00Z", 1000 * HOUR, async |run| {
        run.record(&ALARM, 0).await;
        run.subscribe_and_leave().await;
        for (number, kind) in (1..).zip([&ALARM, &NOISE, &NOISE, &ALARM, &NOISE]) {
            run.record(kind, number).await;
        }
    });
    run(folder.path(), "2027-01-02T00:00Z", Duration::ZERO, async |run| {
        let dropped = async {
            while run.context.journal.health().dropped.events < 3 {
                sync(&run.context.journal).await;
            }
        };
        timeout(TIMEOUT, dropped).await.unwrap();
        let mut scada = Subscriber::connect(run.port, true).await;
        // A live event shows that the subscriber has caught up.
        run.record(&ALARM, 6).await;
        scada.expect([1, 4, 6]).await;
        assert_eq!(run.context.broker_drops.events.load(Relaxed), 3);
    });
}
