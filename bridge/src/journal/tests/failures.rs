//! Other bridges, other versions, damage, and disks that take no writes.

use std::fs;

use super::*;

fn open_error(folder: &Path) -> String {
    Journal::open(settings(folder), &Arc::default(), Vec::new()).err().unwrap()
}

/// A closed journal with one event and some values.
async fn used_folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    plant.device.record(Records::of_events(vec![alarm(1)])).await.unwrap();
    plant.fill(0).await;
    plant.journal.close().await;
    folder
}

pub(super) async fn run_sql(plant: &Plant, sql: &'static str) {
    plant.journal.read(move |dbs| dbs[0].prepare(sql)?.query([])?.next().map(drop)).await.unwrap();
}

#[tokio::test]
async fn a_second_bridge_on_the_folder_is_refused() {
    let folder = TempDir::new().unwrap();
    let _first = Plant::open(settings(folder.path())).await;
    assert!(open_error(folder.path()).contains("another bridge"));
}

#[tokio::test]
async fn a_newer_version_is_refused_and_left_untouched_even_if_only_its_log_says_so() {
    for is_in_log in [false, true] {
        let folder = used_folder().await;
        let db = Connection::open(folder.path().join(file::NAME)).unwrap();
        db.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, is_in_log).unwrap();
        db.pragma_update(None, "user_version", 3).unwrap();
        drop(db);
        let contents = || ["journal.db", "journal.db-wal"].map(|name| fs::read(folder.path().join(name)).ok());
        let before = contents();
        assert!(open_error(folder.path()).contains("version 3"));
        assert!(contents() == before);
    }
}

#[tokio::test]
async fn a_damaged_file_is_set_aside_whole_and_a_new_one_begins() {
    let damages: [fn(&mut Vec<u8>); 5] = [
        |bytes| bytes.fill(b'x'),
        |bytes| bytes.truncate(50),
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes[100..4096].fill(0xff),
        |bytes| bytes[8192..].fill(0),
    ];
    for damage in damages {
        let folder = used_folder().await;
        let mut bytes = fs::read(folder.path().join(file::NAME)).unwrap();
        damage(&mut bytes);
        fs::write(folder.path().join(file::NAME), &bytes).unwrap();

        let plant = Plant::open(settings(folder.path())).await;
        plant.device.record(Records::of_events(vec![alarm(2)])).await.unwrap();
        assert_eq!((plant.events().await, plant.journal.health().problem), (vec![alarm(2)], None));
        let aside = folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path()).find(|path| path.is_dir());
        assert!(fs::read(aside.unwrap().join(file::NAME)).unwrap() == bytes);
    }
}

#[tokio::test]
async fn a_damaged_row_gives_no_wrong_value_and_blocks_no_other() {
    let folder = used_folder().await;
    let plant = Plant::open(settings(folder.path())).await;
    run_sql(&plant, "UPDATE events SET data = replace(data, '\"n\":1', '\"n\":9')").await;
    plant.device.record(Records::of_events(vec![alarm(2)])).await.unwrap();
    assert_eq!(plant.events().await, [alarm(2)]);
    assert_eq!(plant.unacked(Queue::Events).await.iter().map(OutboxEntry::count).collect::<Vec<_>>(), [0, 1]);
    assert_eq!(plant.journal.health().dropped.unconfirmed_events, 1);
}

#[tokio::test]
async fn a_full_disk_loses_nothing_once_it_has_room_again() {
    let folder = used_folder().await;
    let plant = Plant::open(settings(folder.path())).await;
    run_sql(&plant, "PRAGMA max_page_count = 1").await;
    plant.fill(1).await;
    plant.device.record(Records::of_events(vec![alarm(2)]).with_cursor("log", &2)).await.unwrap();
    assert!(plant.journal.health().problem.unwrap().contains("full"));
    let unacked = plant.unacked(Queue::Events).await;
    assert_eq!((unacked.len(), plant.samples("t0").await.len()), (2, 2), "the disk's rows, then those in memory");
    plant.journal.ack(Outbox::Mqtt, Queue::Events, unacked[0].id..unacked[0].id + 1);

    run_sql(&plant, "PRAGMA max_page_count = 1000000").await;
    eventually(async || plant.journal.health().problem.is_none()).await;
    plant.fill(2).await;
    plant.journal.close().await;
    let plant = Plant::open(settings(folder.path())).await;
    assert_eq!((plant.events().await, plant.samples("t0").await.len()), (vec![alarm(1), alarm(2)], 3));
    assert_eq!((plant.unacked(Queue::Events).await.len(), plant.device.cursor("log")), (1, Some(2)));
}

#[tokio::test]
async fn a_folder_that_cannot_be_made_is_tried_until_it_can() {
    let parent = TempDir::new().unwrap();
    let folder = parent.path().join("data");
    fs::write(&folder, "in the way").unwrap();
    let plant = Plant::open(settings(&folder)).await;
    plant.device.record(Records::of_events(vec![alarm(1)])).await.unwrap();
    assert!(plant.journal.health().problem.is_some() && plant.unacked(Queue::Events).await.len() == 1);
    fs::remove_file(&folder).unwrap();
    eventually(async || plant.journal.health().problem.is_none()).await;
    plant.journal.close().await;
    assert_eq!(Plant::open(settings(&folder)).await.events().await, [alarm(1)]);
}
