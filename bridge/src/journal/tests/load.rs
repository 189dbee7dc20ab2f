//! A slow disk, slow readers, and how often the journal writes.

use std::sync::mpsc;

use futures_util::FutureExt;

use super::*;
use crate::hub::StoreError;

/// Holds the writer's thread, as a stalled disk does, until the sender is dropped.
fn stall(plant: &Plant) -> mpsc::Sender<()> {
    let (release, released) = mpsc::channel();
    let _ = plant.journal.messages.send(Message::Read(Box::new(move |_| _ = released.recv())));
    release
}

/// Changes with every commit of the journal.
fn commits(db: &Connection) -> i64 {
    db.pragma_query_value(None, "data_version", |row| row.get(0)).unwrap()
}

#[tokio::test]
async fn a_full_queue_refuses_the_busy_device_whose_cursor_stays_and_takes_a_quiet_ones_records() {
    let plant = Plant::open(Settings::default()).await;
    let (quiet, _) = plant.hub.add("quiet", *plant.device.profile(), Rules::default());
    let release = stall(&plant);
    let record = Record { point: number("n").into(), sample: Reading::good(1.0).at(second(0)), period: None };
    let first = plant.device.record(Records::of_values(vec![record; 1_000_000]).with_cursor("log", &1));
    let refused = plant.device.record(Records::of_events(vec![alarm(1)]).with_cursor("log", &2));
    assert_eq!((refused.now_or_never(), plant.device.cursor("log")), (Some(Err(StoreError::TooSlow)), Some(1)));

    let mut taken = Box::pin(quiet.record(Records::of_events(vec![alarm(2)])));
    let mut after_it = Box::pin(quiet.record(Records::default()));
    assert!((&mut taken).now_or_never().is_none() && (&mut after_it).now_or_never().is_none());
    drop(release);
    assert_eq!([first.await, taken.await, after_it.await], [Ok(()); 3]);
    assert_eq!(plant.device.record(Records::of_events(vec![alarm(1)]).with_cursor("log", &2)).await, Ok(()));
}

#[tokio::test]
async fn a_cursor_moves_back_if_its_records_were_not_stored() {
    let plant = Plant::open(Settings::default()).await;
    plant.device.record(Records::of_events(vec![alarm(1)]).with_cursor("log", &1)).await.unwrap();
    plant.journal.read(|dbs| dbs[0].execute_batch("PRAGMA query_only = ON")).await.unwrap();
    let result = plant.device.record(Records::of_events(vec![alarm(2)]).with_cursor("log", &2)).await;
    assert_eq!((result, plant.device.cursor("log")), (Err(StoreError::Failed), Some(1)));
}

#[tokio::test]
async fn a_read_delays_no_write_and_a_stalled_write_stops_no_read() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    let (release, released) = mpsc::channel::<()>();
    let (begun, has_begun) = mpsc::channel();
    let slow = plant.journal.read_history(None, move |_| Ok((begun.send(()), released.recv())));
    has_begun.recv().unwrap();
    plant.device.record(Records::of_events(vec![alarm(1)])).await.unwrap();
    drop(release);
    assert!(slow.await.is_ok());

    let _stalled = stall(&plant);
    assert_eq!(plant.events().await, [alarm(1)]);
}

#[tokio::test]
async fn the_reads_of_devices_take_turns_and_an_abandoned_one_is_not_run() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    let (order, ran) = mpsc::channel();
    let read = |device: &'static str| {
        let order = order.clone();
        plant.journal.read_history(Some(device.into()), move |_| Ok(order.send(device)))
    };
    let (release, released) = mpsc::channel::<()>();
    let first = plant.journal.read_history(None, move |_| Ok(released.recv()));
    let reads = ["busy", "busy", "busy", "quiet"].map(read);
    drop((read("abandoned"), release));
    let _ = tokio::join!(first, futures_util::future::join_all(reads));
    assert_eq!(ran.try_iter().collect::<Vec<_>>(), ["busy", "quiet", "busy", "busy"]);
}

#[tokio::test]
async fn with_a_long_sync_values_and_idle_cursors_wait_but_events_and_readers_do_not() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(Settings { sync: Duration::from_mins(10), ..settings(folder.path()) }).await;
    plant.device.record(Records::of_events(vec![alarm(1)]).with_cursor("log", &0)).await.unwrap();
    let db = Connection::open(folder.path().join(file::NAME)).unwrap();
    let before = commits(&db);
    plant.set(number("n"), Reading::good(1.0), second(0));
    for cursor in 1..100 {
        plant.device.record(Records::default().with_cursor("log", &cursor)).await.unwrap();
    }
    assert_eq!(commits(&db), before);

    eventually(async || numbers(&plant.values("n").await) == [1.0]).await;
    assert_eq!(db.query_row("SELECT value FROM cursors", [], |row| row.get(0)), Ok("99".to_owned()));
}

#[tokio::test]
async fn a_value_that_cannot_be_converted_does_not_set_the_file_aside() {
    let folder = TempDir::new().unwrap();
    let plant = Plant::open(settings(folder.path())).await;
    plant.device.record(Records::of_events(vec![alarm(1)])).await.unwrap();
    let not_text =
        |dbs: &[&Connection]| dbs[0].query_row("SELECT CAST(x'ff' AS TEXT)", [], |row| row.get::<_, String>(0));
    assert!(plant.journal.read_history(None, not_text).await.is_err());
    assert_eq!((plant.unacked(Queue::Events).await.len(), plant.journal.health().problem), (1, None));
}

#[tokio::test]
async fn a_value_that_was_recovered_twice_is_in_history_once_and_a_correction_is_there_too() {
    let plant = Plant::open(Settings::default()).await;
    for value in [1.0, 1.0, 2.0] {
        let record = Record { point: number("n").into(), sample: Reading::good(value).at(second(0)), period: None };
        plant.device.record(Records::of_values(vec![record])).await.unwrap();
    }
    assert_eq!(numbers(&plant.values("n").await), [1.0, 2.0]);
}

#[tokio::test]
async fn recovered_values_share_a_transaction_with_the_changes_before_them() {
    for is_checkpoint_requested in [false, true] {
        let plant = Plant::open(Settings { sync: Duration::from_mins(10), ..Settings::default() }).await;
        let mut feed = plant.hub.subscribe();
        let release = stall(&plant);
        if is_checkpoint_requested {
            assert!(plant.journal.flush().now_or_never().is_none());
        }
        for n in [0, 2] {
            plant.set(number("n"), Reading::good(n as f64), second(n));
            let record =
                Record { point: number("n").into(), sample: Reading::good(1.0).at(second(n + 1)), period: None };
            drop(plant.device.record(Records::of_values(vec![record])));
        }
        // This read forces the first commit, before any checkpoint can come through the queue.
        let stored = plant.journal.read(|dbs| dbs[0].query_row("SELECT sum(count) FROM chunks", [], |row| row.get(0)));
        drop(release);
        assert_eq!(stored.await.ok(), Some(4));

        plant.journal.flush().await;
        let mut checkpoints = std::iter::from_fn(|| feed.try_next()).filter_map(|update| match update {
            Update::Checkpoint(checkpoint) => Some(checkpoint.ids),
            _ => None,
        });
        // A feed's first checkpoint stands for all that came before the feed.
        let ids = checkpoints.nth(1).unwrap();
        let covered: Vec<_> = plant.unacked(Queue::Changes).await.iter().map(|entry| ids.contains(&entry.id)).collect();
        assert_eq!(covered, [true, true]);
    }
}
