//! What a journal drops, and what it must not.

use super::super::retention::Retention;
use super::super::run::CurrentRun;
use super::super::store::{Ack, Job, Store};
use super::super::{catalog, chunk, ids::Ids};
use super::*;
use crate::config::{Section, Source};
use crate::hub::{Change, Changes};

const DAY: Duration = Duration::from_hours(24);

/// A store without its thread, on made-up time.
struct Site {
    hub: Hub,
    devices: std::collections::HashMap<String, Arc<Device>>,
    store: Store,
    ids: Ids,
    run: CurrentRun,
    age: i64,
    lost_events: u64,
}

impl Site {
    fn new(max_bytes: u64, keep: &[(&str, u32)]) -> Self {
        let keep = keep.iter().map(|&(glob, days)| (Globs::new([glob]).unwrap(), days * DAY)).collect();
        let settings = Settings { max_age: 30 * DAY, keep, ..Settings::default() };
        let store = Store::new(file::in_memory().unwrap(), Retention::new(&settings, max_bytes));
        let run = CurrentRun::new(Clock::default());
        let hub = Hub::with_clock(Clock::default());
        Self { hub, devices: Default::default(), store, ids: Ids::new(), run, age: 0, lost_events: 0 }
    }

    fn device(&mut self, name: &str) -> Arc<Device> {
        let profile = Profile { model: "", methods: &[], events: &[ALARM], secrets: &[] };
        self.devices.entry(name.into()).or_insert_with(|| self.hub.add(name, profile, Rules::default()).0).clone()
    }

    fn commit(&mut self, job: Job) {
        self.store.commit(&[job], &[Outbox::Mqtt], &mut self.ids, &mut self.run).unwrap();
        self.pass_days(0);
    }

    fn pass_days(&mut self, days: i64) {
        self.age += days * 86_400_000;
        for _ in 0..1000 {
            let (dropped, has_more) =
                self.store.retention.prune(&mut self.store.db, self.run.elapsed() + self.age).unwrap();
            self.lost_events += dropped.unconfirmed_events;
            if !has_more {
                return;
            }
        }
        panic!("the pruning does not end");
    }

    fn record(&mut self, device: &str, records: Records) {
        let job = Job::Records { ids: self.ids.next_rows(), device: self.device(device), records };
        self.commit(job);
    }

    /// One sample of about `bytes` for each point.
    fn values(&mut self, device: &str, points: impl IntoIterator<Item = Point>, bytes: usize) {
        let sample = Reading::good("x".repeat(bytes)).at(second(0));
        let record = |point| Record { point: Arc::new(point), sample: sample.clone(), period: None };
        self.record(device, Records::of_values(points.into_iter().map(record).collect()));
    }

    fn events(&mut self, device: &str, count: i64) {
        self.record(device, Records::of_events((0..count).map(alarm).collect()));
    }

    fn change(&mut self, point: Point, described: bool) {
        let sample = Reading::good(1.0).at(second(0));
        let change = Change { id: PointId(0), point: Arc::new(point), sample, described, removed: false };
        let batches = vec![Arc::new(Changes { device: self.device("plant"), status: None, points: vec![change] })];
        let ids = self.ids.next_rows();
        self.commit(Job::Changes { ids, batches });
    }

    fn ack(&mut self) {
        for queue in [Queue::Events, Queue::Records, Queue::Changes] {
            self.commit(Job::Ack(Ack { outbox: Outbox::Mqtt, queue, ids: 0..i64::MAX }));
        }
    }

    fn count(&self, rows: &str) -> i64 {
        self.store.db.query_row(&format!("SELECT count(*) FROM {rows}"), [], |row| row.get(0)).unwrap()
    }

    /// The number of the point's samples in chunks.
    fn samples(&self, name: &str) -> usize {
        let sql = "SELECT series.id, data FROM series JOIN chunks ON block = series.id >> 8 WHERE name = ?";
        let count = |row: &rusqlite::Row| {
            let slot = catalog::Series(row.get(0)?).slot();
            Ok(chunk::read(row.get_ref(1)?.as_blob()?, |other| other == slot).unwrap().len())
        };
        self.store.db.prepare(sql).unwrap().query_map([name], count).unwrap().map(Result::unwrap).sum()
    }

    fn is_full(&self) -> bool {
        self.store.retention.is_full(&self.store.db).unwrap()
    }
}

#[test]
fn a_busy_device_loses_its_own_values_first() {
    for is_delivered in [true, false] {
        let mut site = Site::new(500_000, &[]);
        site.values("quiet", [number("flow")], 8);
        site.events("quiet", 3);
        site.values("busy", [number("sum").with_cadence(Cadence::Periodic)], 8);
        site.events("busy", 2);
        if is_delivered {
            site.ack();
        }
        for _ in 0..100 {
            site.values("busy", [number("noise")], 20_000);
            if is_delivered {
                site.ack();
            }
        }
        assert_eq!((site.samples("flow"), site.samples("sum"), site.count("events")), (1, 1, 5));
        assert!((15..25).contains(&site.samples("noise")) && !site.is_full());
    }
}

#[test]
fn a_flood_of_events_costs_other_devices_nothing() {
    let mut site = Site::new(1_000_000, &[]);
    site.values("door", [number("state")], 8);
    site.events("door", 5);
    site.ack();
    site.events("door", 5);
    (0..10).for_each(|_| site.events("loud", 2000));
    assert_eq!((site.samples("state"), site.count("events WHERE device = 'door'")), (1, 10));
    assert!(site.lost_events > 0 && !site.is_full());
    assert_eq!(site.count("events WHERE device = 'loud'") + site.lost_events as i64, 20_000);
    assert_eq!(site.count("owed"), site.count("events") - 5);
    site.ack();
    site.pass_days(31);
    assert_eq!(site.count("events"), 0, "one acknowledgement reaches all the zones that it covers");
}

#[test]
fn the_first_matching_glob_gives_the_age_even_inside_a_chunk() {
    let mut site = Site::new(1_000_000, &[("plant/bill/raw", 1), ("*/bill/*", 100), ("plant/event/alarm", 50)]);
    let named = |name: &str| Point { name: name.into(), ..number("x") };
    site.values("plant", ["bill/raw", "flow", "bill/sum"].map(named), 8);
    site.events("plant", 1);
    site.events("other", 1);
    site.ack();
    for (days, expected) in [(0, [1, 1, 1, 2]), (2, [0, 1, 1, 2]), (29, [0, 0, 1, 1]), (20, [0, 0, 1, 0]), (50, [0; 4])]
    {
        site.pass_days(days);
        let [raw, flow, sum] = ["bill/raw", "flow", "bill/sum"].map(|name| site.samples(name));
        assert_eq!([raw, flow, sum, site.count("events") as usize], expected);
    }
}

#[test]
fn keep_is_read_in_the_files_order_and_a_mistake_names_its_cure() {
    let read = |text: &str| {
        let source = Source::new(text.as_bytes(), Path::new(""));
        let table = source.parse().unwrap();
        Settings::read(&Section::top(&source, &table), Path::new("")).map_err(|error| error.message)
    };
    let rules = [("z/*", 2), ("*", 1100)].map(|(glob, days)| (Globs::new([glob]).unwrap(), days * DAY));
    assert_eq!(read(r#"keep = { "z/*" = "2d", "*" = "1100d" }"#).unwrap().keep, rules);
    for (text, cure) in [
        (r#"keep = "30d""#, "a table of ages"),
        (r#"keep = { boiler = "30d" }"#, "device/point"),
        (r#"keep = { "a/[" = "30d" }"#, "Use *"),
        (r#"keep = { "*" = "2d", "a/*" = "30d" }"#, r#"put it before "*""#),
        (r#"keep = { "a/*" = "999999999d" }"#, r#"from 1s to 36600d, and "999999999d" is too long"#),
        (r#"max_age = "99999999999999999999999h""#, "is too long"),
        (r#"max_age = "-999999999d""#, "not a duration"),
        (r#"keep = { "a/*" = 30 }"#, "needs a unit"),
        (r#"sync = "1ms""#, "from 100ms to 10m"),
    ] {
        assert!(read(text).is_err_and(|message| message.contains(cure)), "{:?}", read(text));
    }
}

#[test]
fn kept_samples_outlast_the_chunks_that_they_came_in() {
    let mut site = Site::new(500_000, &[("*/bill", 100)]);
    for _ in 0..100 {
        site.values("plant", std::iter::repeat_n(number("noise"), 200).chain([number("bill")]), 100);
        site.ack();
    }
    assert_eq!(site.samples("bill"), 100);
    assert!(site.samples("noise") < 5000 && !site.is_full());
}

#[test]
fn segments_go_by_age_and_by_size() {
    let mut site = Site::new(500_000, &[("quiet/*", 100)]);
    site.values("quiet", [number("flow")], 8);
    site.values("busy", [number("noise")], 8);
    for name in std::iter::once("flow").chain(["noise"; 100]) {
        let sql = "INSERT INTO segments SELECT NULL, id, 1, ?, 9, 0, 0, zeroblob(20000) FROM series WHERE name = ?";
        site.store.db.execute(sql, rusqlite::params![site.run.elapsed(), name]).unwrap();
        site.pass_days(0);
    }
    assert!(site.count("segments") > 15 && !site.is_full());
    site.pass_days(10);
    let coverage = site.store.retention.coverage().unwrap();
    assert_eq!((coverage.days.round(), coverage.days_when_full.map(f64::floor)), (10.0, Some(10.0)));
    site.pass_days(21);
    assert_eq!((site.count("segments"), site.count("segments WHERE id = 1")), (1, 1));
}

#[test]
fn a_list_of_points_larger_than_the_journal_leaves_room_for_events() {
    let mut site = Site::new(500_000, &[]);
    site.values("gate", (0..20_000).map(|n| number(&format!("point{n}"))), 8);
    (0..20).for_each(|_| site.events("door", 1));
    site.ack();
    assert!(site.is_full());
    assert_eq!(site.count("events"), 20);
}

#[test]
fn a_removed_series_goes_with_its_last_sample_and_can_come_back() {
    let mut site = Site::new(1_000_000, &[]);
    site.change(number("flow"), true);
    site.commit(Job::Cleared("plant".into(), vec!["flow".into()]));
    site.ack();
    assert_eq!(site.count("series"), 1);
    site.pass_days(31);
    assert_eq!((site.count("series"), site.count("blocks")), (0, 0));
    site.change(number("flow"), false);
    assert_eq!((site.samples("flow"), site.count("blocks")), (1, 1));
}

#[test]
fn the_series_of_old_units_go_with_their_samples() {
    let mut site = Site::new(1_000_000, &[]);
    (0..100).for_each(|n| site.change(number("p").with_unit(Unit::new(&format!("u{n}"))), true));
    assert_eq!(site.samples("p"), 100);
    site.ack();
    site.pass_days(31);
    assert_eq!(site.count("series"), 16);
}

#[test]
fn a_series_with_damaged_text_is_still_read() {
    let mut site = Site::new(1_000_000, &[("*/flow", 100)]);
    site.change(number("flow"), true);
    let damage = "UPDATE series SET (type, unit, label) = (SELECT t, t, t FROM (SELECT CAST(x'61ff' AS TEXT) t))";
    site.store.db.execute(damage, []).unwrap();
    let point = site.store.db.query_row("SELECT * FROM series", [], catalog::point_of).unwrap();
    assert_eq!((&*point.name, point.value_type), ("flow", ValueType::Text));
}

#[test]
fn a_dropped_undelivered_event_makes_the_journal_unhealthy() {
    let monitor = Monitor::default();
    monitor.count(health::Cause::Limits, Dropped { values: 9, events: 9, ..Dropped::unacked(9, 0) });
    assert!(monitor.health().is_ok());
    monitor.count(health::Cause::Limits, Dropped::unacked(0, 1));
    assert!(!monitor.health().is_ok());
}

#[test]
fn a_removed_point_makes_room_for_a_new_one_under_a_new_id() {
    let device = Site::new(1_000_000, &[]).device("plant");
    let mut batch = device.batch();
    let count = (0..).map_while(|n| batch.define(number(&n.to_string()))).count();
    batch.remove(PointId(0));
    assert_eq!(
        (count, batch.define(number("new")), batch.define(number("more"))),
        (500_000, Some(PointId(500_000)), None)
    );
}
