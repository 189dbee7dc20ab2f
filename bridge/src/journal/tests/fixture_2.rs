//! A journal of version 2, which every later release must open whole. Neither the file nor what is expected may change.
//!
//! Its first run is in segments. Its second has an acknowledged chunk, and a row in each queue of the outbox.

use jiff::SignedDuration;

use super::compaction::{ask, open_file};
use super::fixture::{archived, changes, events, folder_with};
use super::*;

const FILE: &[u8] = include_bytes!("version-2.db");

/// Series that need each order of a column, its escape, a scale, and corrections.
fn long_series() -> Vec<(Point, Sample)> {
    let sample = |n: i64| {
        let noise = n * n * n % 101;
        let decimal = if n == 50 { -0.0 } else { (40_000 + 30 * n + noise) as f64 / 100.0 };
        let time = second(100 + n) + SignedDuration::from_millis(noise % 7);
        [
            (number("decimal"), Reading::good(decimal).at(time)),
            (number("double"), Reading::good((n + 1) as f64 / 7.0).at(time)),
            (Point::new("total", "", ValueType::Integer), Reading::good(4000 * n * n + 4 * noise).at(time)),
        ]
    };
    (0..100).flat_map(sample).collect()
}

fn second_run() -> [(Point, Sample); 2] {
    let samples = [(0.0, "2026-12-21T12:01:00.041Z"), (1.0, "2026-12-21T12:01:00.541Z")];
    samples.map(|(value, time)| (number("later"), Reading::good(value).at(time.parse::<Timestamp>().unwrap())))
}

#[tokio::test]
async fn a_journal_of_version_2_opens_whole() {
    let folder = folder_with(FILE);
    let counts = ["segments", "chunks", "runs"];
    assert_eq!(counts.map(|table| ask(&open_file(folder.path()), &format!("SELECT count(*) FROM {table}"))), [7, 3, 2]);
    let plant = Plant::open(settings(folder.path())).await;

    let mut expected = [changes(), long_series(), second_run().into()].concat();
    expected.sort_by_key(|(point, _)| point.name.clone());
    for samples in expected.chunk_by(|a, b| a.0.name == b.0.name) {
        let records = plant.samples(&samples[0].0.name).await;
        assert_eq!(records.into_iter().map(|it| ((*it.point).clone(), it.sample)).collect::<Vec<_>>(), samples);
    }
    assert_eq!(plant.values("decimal").await.last().unwrap().sample.reading, Reading::bad(Quality::Offline));
    assert_eq!(plant.values("archive/2/S").await, [archived()]);
    assert_eq!(plant.events().await, events());
    assert_eq!(plant.device.cursor("log"), Some([1, 2]));
    for (queue, unacked) in [(Queue::Events, 2), (Queue::Records, 1), (Queue::Changes, 1)] {
        assert_eq!(plant.unacked(queue).await.iter().map(OutboxEntry::count).sum::<usize>(), unacked);
    }
}
