//! A journal of version 1, which every later release must open whole. Neither the file nor what is expected may change.

use super::compaction::{ask, compact, compactor, killed_copies, open_file};
use super::*;

pub const FILE: &[u8] = include_bytes!("version-1.db");

pub fn changes() -> Vec<(Point, Sample)> {
    let pressure = Point::new("Линия #1/P", "Давление", ValueType::Number).with_unit(Unit::new("kPa"));
    let typed = |name, value_type| Point::new(name, "", value_type);
    let good = Reading::good(-0.125);
    let qualities = [
        Quality::Manual,
        Quality::Substituted,
        Quality::Blocked,
        Quality::NoValue,
        Quality::DeviceFailure,
        Quality::Undefined,
        Quality::Offline,
    ];
    let readings = qualities.map(|quality| Reading::new(Some(1e300.into()), quality).with_flags(Flags::new("M1")));
    let mut changes: Vec<_> = [good].into_iter().chain(readings).map(|reading| (pressure.clone(), reading)).collect();
    changes.extend([
        (typed("code", ValueType::Integer), Reading::good(i64::MIN).with_text("вода")),
        (typed("switch", ValueType::Boolean), Reading::good(true)),
        (typed("switch", ValueType::Boolean), Reading::good(false)),
        (typed("note", ValueType::Text), Reading::good("строка\n\"два\"")),
    ]);
    (0..).zip(changes).map(|(n, (point, reading))| (point, reading.at(second(n)))).collect()
}

pub fn archived() -> Record {
    let point = number("archive/2/S").with_unit(Unit::new("t")).with_cadence(Cadence::Periodic);
    Record { point: Arc::new(point), sample: Reading::good(90.0).at(second(-3600)), period: Some(3600) }
}

pub fn events() -> [Event; 2] {
    [alarm(1), alarm(2).with("o", 0.25).with("p", "текст").with("q", true).saying(900, "Тревога").late(true)]
}

pub fn folder_with(file: &[u8]) -> TempDir {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join(file::NAME), file).unwrap();
    folder
}

async fn assert_history(plant: &Plant) {
    let mut found = Vec::new();
    for name in ["Линия %231/P", "code", "switch", "note"] {
        found.extend(plant.samples(name).await.into_iter().map(|record| ((*record.point).clone(), record.sample)));
    }
    assert_eq!(found, changes());
    assert_eq!(plant.values("archive/2/S").await, [archived()]);
    assert_eq!(plant.events().await, events());
    assert_eq!(plant.device.cursor("log"), Some([1, 2]));
}

async fn assert_whole(folder: &Path) {
    let plant = Plant::open(settings(folder)).await;
    assert_history(&plant).await;
    for (queue, unacked) in [(Queue::Events, 1), (Queue::Records, 1), (Queue::Changes, 4)] {
        assert_eq!(plant.unacked(queue).await.iter().map(OutboxEntry::count).sum::<usize>(), unacked);
    }
}

#[tokio::test]
async fn a_journal_of_version_1_opens_whole() {
    assert_whole(folder_with(FILE).path()).await;
}

#[tokio::test]
async fn a_kill_during_the_migration_loses_nothing() {
    let folder = folder_with(FILE);
    let _migrated = open_file(folder.path());
    for copy in killed_copies(folder.path()) {
        assert_whole(copy.path()).await;
    }
}

#[tokio::test]
async fn the_chunks_of_version_1_are_compacted() {
    let folder = folder_with(FILE);
    let mut db = open_file(folder.path());
    db.execute("DELETE FROM owed", []).unwrap();
    let hour_later = ask(&db, "SELECT elapsed + 3600000 FROM runs");
    compact(&mut compactor(), &mut db, hour_later);
    assert_eq!(ask(&db, "SELECT count(*) FROM chunks"), 0);
    drop(db);
    assert_history(&Plant::open(settings(folder.path())).await).await;
}
