mod compaction;
mod density;
mod downtime;
mod failures;
mod fixture;
mod fixture_2;
mod load;
mod outbox;
mod retention;

use std::path::Path;
use std::time::Duration;

use jiff::Timestamp;
use tempfile::TempDir;

use super::*;
use crate::hub::{Device, Profile, Records, Rules, Status, Update};
use crate::model::*;

const ALARM: EventType =
    EventType { name: "alarm", label: "Alarm", outcomes: &[], fields: &[("n", ValueType::Integer)] };

struct Plant {
    hub: Arc<Hub>,
    journal: Journal,
    device: Arc<Device>,
}

fn settings(folder: &Path) -> Settings {
    Settings { folder: Some(folder.to_owned()), ..Settings::default() }
}

fn second(second: i64) -> Timestamp {
    Timestamp::from_second(1_700_000_000 + second).unwrap()
}

fn number(name: &str) -> Point {
    Point::new(name, "", ValueType::Number)
}

fn alarm(n: i64) -> Event {
    Event::new("plant", &ALARM, second(n), n).with("n", n)
}

fn numbers(records: &[Record]) -> Vec<f64> {
    records.iter().filter_map(|record| record.sample.reading.value()?.as_number()).collect()
}

async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), waiting).await.unwrap();
}

impl Plant {
    async fn open(settings: Settings) -> Self {
        Self::with_clock(settings, Clock::default()).await
    }

    async fn with_clock(settings: Settings, clock: Clock) -> Self {
        let hub = Arc::new(Hub::with_clock(clock));
        let journal = Journal::open(settings, &hub, vec![Outbox::Mqtt]).unwrap();
        let rules = Rules { timeout: Duration::ZERO, ..Rules::default() };
        let (device, _) = hub.add("plant", Profile { model: "", methods: &[], events: &[ALARM], secrets: &[] }, rules);
        journal.resume(&device).await.unwrap();
        Self { hub, journal, device }
    }

    fn set(&self, point: Point, reading: Reading, time: Timestamp) {
        let mut batch = self.device.batch();
        let id = batch.define(point).unwrap();
        batch.set_at(id, reading, Some(time));
    }

    async fn history(&self, point: &str, direction: Direction, limit: usize) -> Vec<Vec<Record>> {
        let (mut pages, mut rest) = (Vec::new(), Some(Timestamp::MIN..Timestamp::MAX));
        while let Some(span) = rest {
            let slice =
                self.journal.values("plant".into(), point.into(), Query { span, direction, limit }).await.unwrap();
            pages.push(slice.items);
            rest = slice.rest;
        }
        pages
    }

    async fn values(&self, point: &str) -> Vec<Record> {
        self.history(point, Direction::Forward, 10_000).await.concat()
    }

    /// The history without the gaps between runs.
    async fn samples(&self, point: &str) -> Vec<Record> {
        let mut records = self.values(point).await;
        records.retain(|record| record.sample.reading != Reading::bad(Quality::Offline));
        records
    }

    async fn events(&self) -> Vec<Event> {
        let query = Query { span: Timestamp::MIN..Timestamp::MAX, direction: Direction::Forward, limit: usize::MAX };
        self.journal.events("plant".into(), query).await.unwrap().items
    }

    async fn unacked(&self, queue: Queue) -> Vec<OutboxEntry> {
        let mut entries: Vec<OutboxEntry> = Vec::new();
        loop {
            let from = entries.last().map_or(0, |last| last.id + 1);
            match self.journal.unacked(Outbox::Mqtt, queue, from..i64::MAX).await.unwrap() {
                more if more.is_empty() => return entries,
                more => entries.extend(more),
            }
        }
    }

    fn ack_all(&self, queue: Queue) {
        self.journal.ack(Outbox::Mqtt, queue, 0..i64::MAX);
    }

    /// About 100 kB of values.
    async fn fill(&self, round: i64) {
        for n in 0..100 {
            let text = format!("{round:01000}");
            self.set(Point::new(&format!("t{n}"), "", ValueType::Text), Reading::good(text), second(round));
        }
        self.journal.flush().await;
    }
}

#[tokio::test]
async fn history_is_paged_by_time_in_both_directions_whatever_the_order_of_arrival() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    for n in (0..40).chain(60..100) {
        plant.set(number("flow"), Reading::good(n as f64), second(n / 2 * 2));
        plant.set(number("other"), Reading::good(-n as f64), second(n - 1000));
        if n % 7 == 0 {
            plant.journal.flush().await;
        }
    }
    plant.journal.flush().await;
    let recovered =
        |n| Record { point: Arc::new(number("flow")), sample: Reading::good(n as f64).at(second(n)), period: None };
    plant.device.record(Records::of_values((40..60).map(recovered).collect())).await.unwrap();

    let all: Vec<_> = (0..100).map(f64::from).collect();
    for limit in [1, 3, 50, 1000] {
        let pages = plant.history("flow", Direction::Forward, limit).await;
        assert!(pages.iter().all(|page| page.len() <= limit + 1), "only items with the same time exceed the limit");
        assert_eq!(numbers(&pages.concat()), all);
        assert!(numbers(&plant.history("flow", Direction::Backward, limit).await.concat()).iter().rev().eq(&all));
    }
    let query = Query { span: second(38)..second(42), direction: Direction::Forward, limit: 100 };
    assert_eq!(
        numbers(&plant.journal.values("plant".into(), "flow".into(), query).await.unwrap().items),
        [38.0, 39.0, 40.0, 41.0]
    );
}

#[tokio::test]
async fn an_old_value_keeps_its_own_unit() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    for (n, unit) in (0..).zip(["kPa", "MPa", "kPa"]) {
        plant.set(number("p").with_unit(Unit::new(unit)), Reading::good(n as f64), second(n));
    }
    plant.journal.flush().await;
    let units: Vec<_> = plant.values("p").await.iter().map(|record| record.point.unit.clone()).collect();
    assert_eq!(units, ["kPa", "MPa", "kPa"].map(Unit::new));
}

#[tokio::test]
async fn an_event_is_on_disk_with_its_cursor_before_an_output_sees_it() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    let mut feed = plant.hub.subscribe();
    drop(plant.device.record(Records::of_events(vec![alarm(1)]).with_cursor("log", &7)));
    while !matches!(feed.next().await, Update::Recorded(..)) {}
    let db = Connection::open(folder.path().join(file::NAME)).unwrap();
    let found: (i64, String) =
        db.query_row("SELECT count(*), value FROM events, cursors", [], |row| row.try_into()).unwrap();
    assert_eq!(found, (1, "7".into()));
}

#[tokio::test]
async fn a_change_reaches_the_disk_without_a_flush() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    plant.set(number("flow"), Reading::good(1.0), second(0));
    let db = Connection::open(folder.path().join(file::NAME)).unwrap();
    eventually(async || db.query_row("SELECT count(*) FROM chunks", [], |row| row.get(0)) == Ok(1)).await;
}

#[tokio::test]
async fn only_unacked_entries_are_in_the_outbox_after_a_restart() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    plant.device.record(Records::of_events(vec![alarm(1), alarm(2)]).with_cursor("log", &2)).await.unwrap();
    let first = plant.unacked(Queue::Events).await[0].id;
    plant.journal.ack(Outbox::Mqtt, Queue::Events, first..first + 1);
    plant.set(number("flow"), Reading::good(1.0), second(0));
    plant.journal.close().await;

    let plant = Plant::open(settings(folder.path())).await;
    assert!(
        matches!(&plant.unacked(Queue::Events).await[..], [OutboxEntry { content: Content::Event(event), .. }] if *event == alarm(2))
    );
    assert_eq!((plant.unacked(Queue::Changes).await.len(), plant.events().await.len()), (1, 2));
    assert_eq!(plant.device.cursor("log"), Some(2));
}

#[tokio::test]
async fn a_full_journal_drops_acked_values_first_and_unacked_events_last() {
    const MAX_BYTES: u64 = 1_000_000;
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(Settings { max_bytes: MAX_BYTES, ..settings(folder.path()) }).await;
    plant.device.record(Records::of_events(vec![alarm(0)])).await.unwrap();
    plant.ack_all(Queue::Events);
    plant.device.record(Records::of_events(vec![alarm(1)])).await.unwrap();
    let mut stages = Vec::new();
    for round in 0..30 {
        plant.fill(round).await;
        if round < 12 {
            plant.ack_all(Queue::Changes);
        }
        let Dropped { values, events, unconfirmed_values, unconfirmed_events } = plant.journal.health().dropped;
        stages.push([values > 0, values == 1200, events > 0, unconfirmed_values > 0, unconfirmed_events > 0]);
    }
    assert!(stages.iter().all(|stage| stage.is_sorted_by(|earlier, later| earlier >= later)), "{stages:?}");
    assert_eq!(stages[29], [true, true, true, true, false]);
    assert_eq!(plant.events().await, [alarm(1)]);
    let unacked: usize = plant.unacked(Queue::Changes).await.iter().map(OutboxEntry::count).sum();
    assert_eq!(unacked as u64 + plant.journal.health().dropped.unconfirmed_values, 1800, "every drop is counted");
    plant.journal.close().await;
    assert!(folder.path().join(file::NAME).metadata().unwrap().len() <= MAX_BYTES);
}

#[tokio::test]
async fn age_drops_only_acked_rows_and_the_file_shrinks() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    for round in 0..20 {
        plant.fill(round).await;
    }
    plant.ack_all(Queue::Changes);
    plant.fill(20).await;
    plant.journal.close().await;
    let size = || folder.path().join(file::NAME).metadata().unwrap().len();
    let before = size();

    let plant = Plant::open(Settings { max_age: Duration::ZERO, ..settings(folder.path()) }).await;
    eventually(async || plant.journal.health().dropped.values == 2000).await;
    assert_eq!(plant.samples("t0").await.len(), 1);
    let sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
    let bytes = || plant.journal.read(move |dbs| dbs[0].query_row(sql, [], |row| row.get::<_, u32>(0)));
    eventually(async || u64::from(bytes().await.unwrap()) < before / 5).await;
    plant.journal.close().await;
    assert!(size() < before / 5, "{} of {before}", size());
}

#[tokio::test]
async fn an_offline_devices_points_are_restored_as_bad_with_no_earlier_time() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    let ahead = plant.hub.clock().now().wall + jiff::SignedDuration::from_secs(90);
    plant.set(number("flow"), Reading::good(1.0), ahead);
    let point = Arc::new(number("sum").with_cadence(Cadence::Periodic));
    plant
        .device
        .record(Records::of_values(vec![Record { point, sample: Reading::good(1.0).at(second(0)), period: None }]))
        .await
        .unwrap();
    // A crash may have cost the journal a later result than this.
    plant.set(number("result").with_cadence(Cadence::Occasional), Reading::good(1.0), second(0));
    let removed = plant.device.batch().define(number("removed")).unwrap();
    plant.device.batch().remove(removed);
    plant.journal.close().await;

    let plant = Plant::open(settings(folder.path())).await;
    plant.device.batch().set_status(Status::Offline("silent".into()));
    tokio::select! {
        () = plant.journal.restore_points(&plant.device) => unreachable!("it waits for the device"),
        () = eventually(async || !plant.device.table().entries().is_empty()) => {}
    }
    let sample = |name| plant.device.table().find(name).map(|(_, entry)| entry.sample.clone());
    assert!(sample("flow").is_some_and(|flow| flow.reading.quality() == Quality::Offline && flow.time >= ahead));
    assert!(sample("result").unwrap().time > second(0));
    assert!(sample("sum").unwrap().time > second(0) && sample("removed").is_none());
    plant.set(Point::new("flow", "", ValueType::Text), Reading::good("changed"), ahead);
    plant.device.batch().remove_restored(|_| true);
    assert_eq!(sample("flow").unwrap().reading, Reading::good("changed"));
    assert_eq!(sample("result").unwrap().reading.quality(), Quality::Undefined);
}
