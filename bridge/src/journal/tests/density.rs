//! The benchmark of bytes a change, for a typical site on made-up time.

use std::time::Instant;

use jiff::SignedDuration;
use jiff::tz::TimeZone;

use super::compaction::{MINUTE, ask, compact, compactor, open_file};
use super::*;
use crate::sim::{ipgate, uvp280};

const SECONDS: i64 = 2 * 3600;
/// With the simulators' own points, these make 350 changes a second.
const EXTRA_MEASUREMENTS: u32 = 317;
/// How much the time of a poll varies.
const JITTER_MILLISECONDS: i64 = 8;

fn set(device: &Arc<Device>, time: Timestamp, readings: impl Iterator<Item = (Point, Reading)>) {
    let mut batch = device.batch();
    for (point, reading) in readings {
        let id = batch.define(point).unwrap();
        batch.set_at(id, reading, Some(time));
    }
}

/// As the driver types a tag: a number, a duration in seconds, or text.
fn tag_reading(tag: &uvp280::Tag) -> (Point, Reading) {
    let parts = tag.value.split(|letter: char| !letter.is_ascii_digit()).filter_map(|part| part.parse::<f64>().ok());
    let reading = match tag.value.parse::<f64>() {
        Ok(number) => Reading::good(number),
        Err(_) if tag.name.contains("_T") => Reading::good(parts.fold(0.0, |sum, part| sum * 60.0 + part)),
        Err(_) if tag.value.contains("---") => Reading::bad(Quality::NoValue),
        Err(_) => return (Point::new(&tag.name, "", ValueType::Text), Reading::good(tag.value.as_str())),
    };
    (number(&tag.name), reading)
}

async fn run_site(folder: &Path) {
    let plant = Plant::open(settings(folder)).await;
    let mut random = fastrand::Rng::with_seed(15);
    let profile = || Profile { model: "", methods: &[], events: &[], secrets: &[] };
    let add = |name| plant.hub.add(name, profile(), Rules { timeout: Duration::ZERO, ..Rules::default() }).0;
    let computers = ["a", "b", "c"].map(|name| (add(name), uvp280::Simulator::new(TimeZone::UTC)));
    let gate = ipgate::Simulator::new(TimeZone::UTC);
    for n in 0..EXTRA_MEASUREMENTS {
        let path = format!("ti/30.1.{n}");
        let nominal = [115.2, 96.4, 18.25, -4.75, 54.5][n as usize % 5];
        gate.state().add(&path, &path, nominal);
        gate.state().point(&path).unwrap().nominal = Some(nominal);
    }
    for n in 0..SECONDS {
        let stamp =
            |random: &mut fastrand::Rng| second(n) + SignedDuration::from_millis(random.i64(0..JITTER_MILLISECONDS));
        for (device, computer) in &computers {
            let mut state = computer.state();
            state.tick(n + 1, &mut random);
            set(device, stamp(&mut random), state.tags.iter().map(tag_reading));
        }
        {
            let mut state = gate.state();
            state.tick(n.unsigned_abs(), &mut random);
            let readings = state.points.iter().flat_map(|(key, point)| {
                let reading = |value| Reading::good(value).with_flags(Flags::new(&point.flags));
                let load =
                    (key.0 == ipgate::Kind::Tii).then(|| (number(&format!("load {key:?}")), reading(point.load)));
                [(number(&format!("{key:?}")), reading(point.value))].into_iter().chain(load)
            });
            set(&plant.device, stamp(&mut random), readings);
        }
        plant.journal.flush().await;
    }
    plant.ack_all(Queue::Changes);
    plant.journal.close().await;
}

#[tokio::test]
#[ignore = "a benchmark"]
async fn bytes_a_change() {
    let folder = TempDir::new().unwrap();
    run_site(folder.path()).await;
    let mut db = open_file(folder.path());
    let changes = ask(&db, "SELECT sum(count) FROM chunks");
    let bytes_a_change = |db: &Connection| {
        let pages = ask(db, "PRAGMA page_count") - ask(db, "PRAGMA freelist_count");
        (pages * ask(db, "PRAGMA page_size")) as f64 / changes as f64
    };
    let fresh = bytes_a_change(&db);
    db.execute("UPDATE chunks SET elapsed = last - ?", [second(0).as_millisecond()]).unwrap();

    let start = Instant::now();
    let mut compactor = compactor();
    for minute in 0..SECONDS / 60 + 60 {
        compact(&mut compactor, &mut db, minute * MINUTE);
    }
    let microseconds = start.elapsed().as_secs_f64() * 1e6 / changes as f64;
    let compacted = bytes_a_change(&db);
    println!(
        "{} changes a second: {fresh:.1} bytes a change when fresh, {compacted:.2} after an hour",
        changes / SECONDS
    );
    println!("compaction took {microseconds:.2} µs a change");
    let data = ask(&db, "SELECT sum(length(data)) FROM segments") as f64 / changes as f64;
    println!("{data:.2} bytes a change are in the data of {} segments", ask(&db, "SELECT count(*) FROM segments"));
    assert_eq!(ask(&db, "SELECT sum(count) FROM segments"), changes);
    assert!(compacted <= 2.5);
}
