//! The backlog's tests, and the fixture that the sessions' tests share.

use std::sync::Arc;

use jiff::Timestamp;

use super::*;
use crate::hub::{CommandQueue, Device, Hub, Profile, Records, Rules, Status};
use crate::journal::Settings;
use crate::model::{Event, EventType, Globs, Limits, Point, Reading, Record, Sample, ValueType, WriteRule};
use crate::net::mqtt::tests::FakeBroker;
use crate::outputs::Context;

pub const SECOND: Duration = Duration::from_secs(1);
const ALARM: EventType = EventType { name: "alarm", label: "Alarm", outcomes: &[], fields: &[] };
const WRITABLE: WriteRule = WriteRule::within(Limits::None);

/// A hub with the online device `plant`, and a journal in RAM.
pub struct Plant {
    pub context: Context,
    pub device: Arc<Device>,
    outbox: Outbox,
}

fn point(name: &str) -> Point {
    Point::new(name, "", ValueType::Number).writable(&WRITABLE)
}

impl Plant {
    pub fn new(outbox: Outbox) -> (Self, CommandQueue) {
        let hub = Arc::new(Hub::default());
        let settings = Settings::default();
        let journal = Journal::open(settings, &hub, vec![outbox]).unwrap();
        let writable = Globs::new(["*"]).unwrap();
        let rules = Rules { writable, timeout: 600 * SECOND, ..Rules::default() };
        let profile = Profile { model: "", methods: &[], events: &[ALARM], secrets: &[] };
        let (device, commands) = hub.add("plant", profile, rules);
        device.batch().set_status(Status::Online);
        let context = Context {
            name: "bridge".into(),
            data_dir: Default::default(),
            hub,
            journal,
            users: Arc::default(),
            reload_status: Arc::default(),
            broker_drops: Arc::default(),
            output_states: Arc::default(),
            stop: Default::default(),
        };
        (Self { context, device, outbox }, commands)
    }

    pub fn set(&self, name: &str, value: f64) {
        let mut batch = self.device.batch();
        let id = batch.define(point(name)).unwrap();
        batch.set(id, Reading::good(value));
    }

    pub async fn record_event(&self, number: u32) {
        let event = Event::new("plant", &ALARM, self.device.clock().now().wall, number);
        self.device.record(Records::of_events(vec![event])).await.unwrap();
    }

    /// Stores `count` archive records of a point, as one outbox entry.
    pub async fn record_values(&self, name: &str, count: i64) {
        let record = |n| {
            let time = Timestamp::from_second(1_700_000_000 + n).unwrap();
            Record {
                point: point(name).into(),
                sample: Sample { reading: Reading::good(n as f64), time },
                period: None,
            }
        };
        self.device.record(Records::of_values((0..count).map(record).collect())).await.unwrap();
    }

    pub async fn unacked(&self, queue: Queue) -> usize {
        self.context.journal.flush().await;
        self.context.journal.unacked(self.outbox, queue, 0..i64::MAX).await.unwrap().len()
    }

    /// Lets the journal finish all that it has been asked, and gives the backlog the answers.
    pub async fn sync(&self, backlog: &mut Backlog) {
        self.unacked(Queue::Events).await;
        while tokio::task::unconstrained(backlog.wait()).now_or_never().is_some() {}
    }

    async fn take(&self, backlog: &mut Backlog, queue: Queue, now: Instant) -> Option<i64> {
        let ready = backlog.take(queue, now);
        self.sync(backlog).await;
        ready.or_else(|| backlog.take(queue, now)).map(|entry| entry.id)
    }
}

#[tokio::test]
async fn a_rewind_waits_for_entries_in_flight_and_offers_only_the_undelivered() {
    let (plant, _) = Plant::new(Outbox::Mqtt);
    plant.record_event(1).await;
    plant.record_event(2).await;
    let now = Instant::now();
    let mut backlog = Backlog::new(&plant.context.journal, Outbox::Mqtt, 1000, now);
    let first = plant.take(&mut backlog, Queue::Events, now).await.unwrap();
    let second = plant.take(&mut backlog, Queue::Events, now).await.unwrap();
    backlog.finish(Queue::Events, first, false);
    backlog.rewind();
    assert_eq!(plant.take(&mut backlog, Queue::Events, now).await, None);
    assert!(!backlog.is_drained());
    backlog.finish(Queue::Events, second, true);
    assert_eq!(plant.take(&mut backlog, Queue::Events, now).await, Some(first));
    assert_eq!(plant.take(&mut backlog, Queue::Events, now).await, None);
}

#[tokio::test]
async fn old_changes_wait_three_seconds_after_the_feed_has_skipped_live_ones() {
    let (plant, _) = Plant::new(Outbox::Mqtt);
    plant.set("flow", 1.0);
    assert_eq!(plant.unacked(Queue::Changes).await, 1);
    let mut broker = FakeBroker::new();
    let connection = broker.connect(&[]);
    let now = broker.now.instant;
    let mut backlog = Backlog::new(&plant.context.journal, Outbox::Mqtt, 1000, now);
    backlog.add_checkpoint(Checkpoint { ids: 0..0, is_complete: true }, connection.fence(), now);
    backlog.add_checkpoint(Checkpoint { ids: 0..i64::MAX, is_complete: false }, connection.fence(), now);
    backlog.ack_checkpoints(&connection);
    assert_eq!(backlog.next_timeout(now), Some(now + 3 * SECOND));
    assert_eq!(plant.take(&mut backlog, Queue::Changes, now + 2 * SECOND).await, None);
    assert!(plant.take(&mut backlog, Queue::Changes, now + 3 * SECOND).await.is_some());
}
