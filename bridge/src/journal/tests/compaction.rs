//! Compaction changes nothing that can be read.

use std::fs;

use jiff::SignedDuration;

use super::*;
use crate::journal::compaction::Compactor;

pub const MINUTE: i64 = 60_000;
const POINTS: [&str; 4] = ["flow", "quiet", "note", "archive"];

pub fn open_file(folder: &Path) -> Connection {
    file::Folder::new(folder).open(8 << 20).unwrap()
}

pub fn compactor() -> Compactor {
    Compactor::new(Duration::from_hours(30 * 24), 1_000_000_000)
}

/// All the rounds that are due. Returns how many samples were dropped.
pub fn compact(compactor: &mut Compactor, db: &mut Connection, elapsed: i64) -> u64 {
    let mut dropped = 0;
    loop {
        let (more_dropped, has_more) = compactor.compact(db, elapsed).unwrap();
        dropped += more_dropped.values;
        if !has_more {
            return dropped;
        }
    }
}

pub fn ask(db: &Connection, sql: &str) -> i64 {
    db.query_row(sql, [], |row| row.get(0)).unwrap()
}

/// Pretends that the chunks were written this many minutes apart, and returns the minute of the last.
fn spread_chunks(db: &Connection, minutes: i64) -> i64 {
    let sql = "UPDATE chunks SET elapsed = ? * (SELECT count(*) FROM chunks earlier WHERE earlier.id < chunks.id)";
    db.execute(sql, [minutes * MINUTE]).unwrap();
    ask(db, "SELECT max(elapsed) FROM chunks") / MINUTE
}

/// What a kill would leave of an open journal, at each page of its write-ahead log.
pub fn killed_copies(folder: &Path) -> impl Iterator<Item = TempDir> {
    let log_name = format!("{}-wal", file::NAME);
    let file = fs::read(folder.join(file::NAME)).unwrap();
    let log = fs::read(folder.join(&log_name)).unwrap();
    assert!(log.len() > 3 * 1024);
    (0..log.len()).step_by(1024).chain([log.len()]).map(move |length| {
        let copy = TempDir::new().unwrap();
        fs::write(copy.path().join(file::NAME), &file).unwrap();
        fs::write(copy.path().join(&log_name), &log[..length]).unwrap();
        copy
    })
}

/// A journal with one chunk for each value of `flow`, all acknowledged.
async fn flows(count: i64) -> TempDir {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    for n in 0..count {
        plant.set(number("flow"), Reading::good(n as f64), second(n));
        plant.journal.flush().await;
    }
    plant.ack_all(Queue::Changes);
    plant.journal.close().await;
    folder
}

async fn stored_flows(folder: &Path) -> Vec<f64> {
    let plant = Plant::open(settings(folder)).await;
    let flows = numbers(&plant.values("flow").await);
    plant.journal.close().await;
    flows
}

/// One run, with stamps that are ahead, behind and repeated.
async fn random_run(plant: &Plant, random: &mut fastrand::Rng) {
    let flow = number("flow").with_unit(Unit::new(if random.bool() { "t" } else { "kg" }));
    for _ in 0..random.usize(1..12) {
        let now = plant.hub.clock().now().wall + SignedDuration::from_secs([0, 0, 0, 30, -30, 600][random.usize(..6)]);
        let reading = match random.u8(..8) {
            0 => Reading::bad(Quality::NoValue),
            1 => Reading::good(random.f64()).with_flags(Flags::new("M")),
            _ => Reading::good(f64::from(random.i16(..)) / 100.0),
        };
        let point = if random.u8(..6) == 0 { number("quiet") } else { flow.clone() };
        plant.set(point, reading, now);
        plant.set(Point::new("note", "", ValueType::Text), Reading::good(random.u8(..3).to_string()), now);
        if random.bool() {
            let unit = Unit::new(["t", "kg"][random.usize(..2)]);
            let point = Arc::new(number("archive").with_cadence(Cadence::Periodic).with_unit(unit));
            let count = [1, 3, 3, 500][random.usize(..4)];
            let record = |_| {
                let sample = Reading::good(f64::from(random.u8(..))).at(second(random.i64(0..20)));
                Record { point: point.clone(), sample, period: Some(60) }
            };
            plant.device.record(Records::of_values((0..count).map(record).collect())).await.unwrap();
        }
        plant.journal.flush().await;
    }
}

#[tokio::test]
async fn history_is_the_same_before_and_after() {
    let mut gaps = 0;
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let clock = Clock::made_up("2027-03-01T12:00Z");
        let before = TempDir::new().unwrap();
        // No downtime of over a minute is believed, so the bridge itself finds nothing old enough to compact.
        let open = |folder: &TempDir| {
            Plant::with_clock(Settings { max_age: Duration::from_mins(10), ..settings(folder.path()) }, clock.clone())
        };
        for _ in 0..4 {
            let plant = open(&before).await;
            random_run(&plant, &mut random).await;
            plant.ack_all(Queue::Changes);
            plant.ack_all(Queue::Records);
            plant.journal.close().await;
            clock.step(SignedDuration::from_secs([10, 300, 3600, -300][random.usize(..4)]));
        }
        let after = TempDir::new().unwrap();
        fs::copy(before.path().join(file::NAME), after.path().join(file::NAME)).unwrap();
        let mut db = open_file(after.path());
        let last_minute = spread_chunks(&db, 10) + random.i64(0..60);
        let mut compactor = compactor();
        for minute in 0..last_minute {
            assert_eq!(compact(&mut compactor, &mut db, minute * MINUTE), 0);
        }
        assert!(ask(&db, "SELECT count(*) FROM segments") > 0);
        let present = ask(&db, "SELECT max(elapsed) FROM runs");
        db.execute_batch(&format!("UPDATE chunks SET elapsed = {present}; UPDATE segments SET elapsed = {present}"))
            .unwrap();
        drop(db);

        clock.step(SignedDuration::from_hours(24));
        let plants = [open(&before).await, open(&after).await];
        for point in POINTS {
            let expected = plants[0].values(point).await;
            gaps += expected.iter().filter(|record| record.sample.reading.quality() == Quality::Offline).count();
            for limit in [1, 3, 10_000] {
                let forward = plants[1].history(point, Direction::Forward, limit).await.concat();
                assert_eq!(forward, expected, "seed {seed}, {point}");
                let backward = plants[1].history(point, Direction::Backward, limit).await.concat();
                assert!(backward.iter().rev().eq(&expected), "seed {seed}, {point}");
            }
        }
    }
    assert!(gaps > 20, "{gaps}");
}

#[tokio::test]
async fn samples_of_one_time_keep_their_order_across_units_and_blocks() {
    for (other_points, minutes_apart) in [(0, 0), (0, 60), (300, 0), (300, 60)] {
        let folder = TempDir::new().unwrap();
        let plant = Plant::open(settings(folder.path())).await;
        for (n, (unit, time)) in (0..).zip([("t", 0), ("kg", 0), ("t", 1), ("kg", 2), ("t", 2), ("kg", 3)]) {
            let point = number("sum").with_cadence(Cadence::Periodic).with_unit(Unit::new(unit)).into();
            let record = Record { point, sample: Reading::good(f64::from(n)).at(second(time)), period: None };
            plant.device.record(Records::of_values(vec![record])).await.unwrap();
            (0..other_points).for_each(|n| plant.set(number(&format!("p{n}")), Reading::good(0.0), second(0)));
            plant.journal.flush().await;
        }
        plant.ack_all(Queue::Changes);
        plant.ack_all(Queue::Records);
        plant.journal.close().await;
        let mut db = open_file(folder.path());
        let mut compactor = compactor();
        for minute in 0..spread_chunks(&db, minutes_apart) + 60 {
            compact(&mut compactor, &mut db, minute * MINUTE);
        }
        assert_eq!(ask(&db, "SELECT count(*) FROM chunks"), 0);
        drop(db);
        let plant = Plant::open(settings(folder.path())).await;
        assert_eq!(numbers(&plant.values("sum").await), [0.0, 1.0, 2.0, 3.0, 4.0, 5.0]);
    }
}

#[tokio::test]
async fn a_start_compacts_what_is_an_hour_old_and_counts_a_damaged_chunk() {
    let folder = flows(4).await;
    let damage = "UPDATE chunks SET data = zeroblob(9) WHERE id = (SELECT min(id) FROM chunks)";
    open_file(folder.path()).execute_batch(&format!("{damage}; UPDATE runs SET elapsed = {}", 60 * MINUTE)).unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    eventually(async || plant.journal.health().dropped.values == 1).await;
    assert_eq!(numbers(&plant.values("flow").await), [1.0, 2.0, 3.0]);
    plant.journal.close().await;
    let db = open_file(folder.path());
    assert_eq!(ask(&db, "SELECT count(*) FROM chunks"), 0);
    assert_eq!(ask(&db, "SELECT count FROM segments"), 3);
}

#[tokio::test]
async fn a_block_waits_at_an_unacknowledged_chunk() {
    let folder = flows(5).await;
    let mut db = open_file(folder.path());
    db.execute("INSERT INTO owed (outbox, lane, id) SELECT 0, 2, id FROM chunks ORDER BY id LIMIT 1 OFFSET 2", [])
        .unwrap();
    let mut compactor = compactor();
    compact(&mut compactor, &mut db, 60 * MINUTE);
    assert_eq!(ask(&db, "SELECT count(*) FROM chunks"), 3);
    db.execute("DELETE FROM owed", []).unwrap();
    compact(&mut compactor, &mut db, 61 * MINUTE);
    assert_eq!(ask(&db, "SELECT count(*) FROM chunks"), 0);
    drop(db);
    assert_eq!(stored_flows(folder.path()).await, [0.0, 1.0, 2.0, 3.0, 4.0]);
}

#[tokio::test]
async fn a_quiet_series_takes_one_row_a_day() {
    let folder = flows(48).await;
    let mut db = open_file(folder.path());
    let mut compactor = compactor();
    for minute in 0..spread_chunks(&db, 60) + 60 {
        compact(&mut compactor, &mut db, minute * MINUTE);
    }
    assert_eq!(ask(&db, "SELECT count(*) FROM segments"), 2);
    assert_eq!(ask(&db, "SELECT sum(count) FROM segments"), 48);
}

#[tokio::test]
async fn a_kill_during_compaction_loses_and_doubles_nothing() {
    let folder = flows(3).await;
    let mut db = open_file(folder.path());
    let mut compactor = compactor();
    for minute in 0..spread_chunks(&db, 60) + 60 {
        compact(&mut compactor, &mut db, minute * MINUTE);
    }
    for copy in killed_copies(folder.path()) {
        assert_eq!(stored_flows(copy.path()).await, [0.0, 1.0, 2.0]);
    }
}

#[tokio::test]
async fn a_cursor_or_a_name_that_is_not_utf8_costs_only_itself() {
    let folder = flows(1).await;
    let damage = "INSERT INTO cursors VALUES ('plant', 'a', CAST(x'ff' AS TEXT)), ('plant', CAST(x'ff' AS TEXT), '1');
                  INSERT INTO cursors VALUES ('plant', 'log', '7');
                  INSERT INTO series SELECT id + 1, device, CAST(x'ff' AS TEXT), type, unit, label, 0, 0 FROM series";
    open_file(folder.path()).execute_batch(damage).unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    assert_eq!(plant.device.cursor("log"), Some(7));
    plant.device.batch().set_status(Status::Offline("silent".into()));
    let restored = eventually(async || plant.device.table().find("flow").is_some());
    tokio::select! {
        () = plant.journal.restore_points(&plant.device) => panic!("nothing was restored"),
        () = restored => {}
    }
}
