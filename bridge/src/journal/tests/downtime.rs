//! Gaps between runs, and the age of rows, under right and wrong clocks.

use std::fs;

use jiff::SignedDuration;

use super::*;

const NOON: &str = "2027-03-01T12:00Z";
const YEAR: SignedDuration = SignedDuration::from_hours(365 * 24);
const DAY: SignedDuration = SignedDuration::from_hours(24);
const MINUTE: SignedDuration = SignedDuration::from_mins(1);

/// One folder and one clock, for several runs.
struct Host {
    folder: TempDir,
    clock: Clock,
}

impl Host {
    fn at(time: &str) -> Self {
        Self { folder: TempDir::new().unwrap(), clock: Clock::made_up(time) }
    }

    async fn start_after(&self, step: SignedDuration) -> Plant {
        self.clock.step(step);
        let settings = Settings { max_age: Duration::from_hours(30 * 24), ..settings(self.folder.path()) };
        Plant::with_clock(settings, self.clock.clone()).await
    }

    /// A run that reads `flow` once, and stops.
    async fn run_after(&self, step: SignedDuration, flow: f64) {
        let plant = self.start_after(step).await;
        plant.read("flow", flow).await;
        plant.stop().await;
    }
}

impl Plant {
    fn now(&self) -> Timestamp {
        self.hub.clock().now().wall
    }

    async fn read(&self, point: &str, value: f64) {
        self.set(number(point), Reading::good(value), self.now());
        self.journal.flush().await;
    }

    async fn recover(&self, point: Point, value: f64, time: Timestamp) {
        let record = Record { point: Arc::new(point), sample: Reading::good(value).at(time), period: None };
        self.device.record(Records::of_values(vec![record])).await.unwrap();
    }

    async fn stop(&self) {
        self.ack_all(Queue::Changes);
        self.journal.close().await;
    }

    /// The point's values, which must be the same for any paging, each at a time of its own. A gap is `-`.
    async fn line(&self, point: &str) -> String {
        let records = self.values(point).await;
        assert!(records.is_sorted_by(|earlier, later| earlier.sample.time < later.sample.time), "{records:?}");
        assert_eq!(self.history(point, Direction::Forward, 1).await.concat(), records);
        for limit in [1, 2, 100] {
            assert!(self.history(point, Direction::Backward, limit).await.concat().iter().rev().eq(&records));
        }
        let text = |Record { sample, .. }: &Record| match sample.reading.quality() {
            Quality::Offline => "-".into(),
            quality => sample.reading.value().map_or_else(|| quality.reason().unwrap().into(), Value::to_string),
        };
        records.iter().map(text).collect::<Vec<String>>().join(" ")
    }

    async fn prune(&self) {
        let (done, is_done) = oneshot::channel();
        let prune = |storage: &mut Storage| done.send((0..100).all(|_| storage.prune())).unwrap();
        self.journal.messages.send(Message::Read(Box::new(prune))).unwrap();
        assert!(!is_done.await.unwrap());
    }
}

#[tokio::test]
async fn only_a_point_that_had_a_live_value_gets_the_gap() {
    let host = Host::at(NOON);
    let plant = host.start_after(SignedDuration::ZERO).await;
    for point in ["flow", "failed", "removed"] {
        plant.read(point, 1.0).await;
    }
    plant.set(number("failed"), Reading::bad(Quality::DeviceFailure), plant.now());
    let removed = plant.device.table().find("removed").unwrap().0;
    plant.device.batch().remove(removed);
    plant.recover(number("sum").with_cadence(Cadence::Periodic), 1.0, plant.now()).await;
    assert_eq!(plant.line("flow").await, "1");
    host.clock.step(MINUTE);
    let stopped = plant.now();
    plant.stop().await;

    // The device is absent for one run.
    host.start_after(DAY).await.stop().await;
    let plant = host.start_after(DAY).await;
    plant.read("flow", 1.0).await;
    plant.read("new", 2.0).await;
    let expected =
        [("flow", "1 - 1"), ("failed", "1 device_failure"), ("removed", "1 undefined"), ("sum", "1"), ("new", "2")];
    for (point, line) in expected {
        assert_eq!(plant.line(point).await, line, "{point}");
    }
    assert!((stopped - MINUTE / 60..stopped + MINUTE).contains(&plant.values("flow").await[1].sample.time));
    plant.recover(number("flow"), 3.0, stopped + DAY).await;
    assert_eq!(plant.line("flow").await, "1 - 3 1");
}

#[tokio::test]
async fn a_run_whose_clock_was_ahead_and_then_corrected_ends_in_a_gap() {
    let host = Host::at(NOON);
    let plant = host.start_after(YEAR).await;
    plant.read("flow", 1.0).await;
    host.clock.step(-YEAR);
    plant.device.batch().set_status(Status::Offline("the clock was stepped".into()));
    plant.read("flow", 2.0).await;
    host.clock.step(MINUTE);
    plant.stop().await;

    assert_eq!(host.start_after(DAY).await.line("flow").await, "2 - 1 -");
}

#[tokio::test]
async fn the_gap_follows_the_last_sample_of_a_device_that_is_ahead() {
    let host = Host::at(NOON);
    let plant = host.start_after(SignedDuration::ZERO).await;
    let ahead = plant.now() + MINUTE;
    for point in ["flow", "corrected"] {
        plant.set(number(point), Reading::good(1.0), ahead);
    }
    plant.read("unstamped", 1.0).await;
    plant.stop().await;

    let plant = host.start_after(MINUTE / 6).await;
    plant.set(number("flow"), Reading::good(2.0), plant.now() + MINUTE);
    plant.read("corrected", 2.0).await;
    plant.read("unstamped", 2.0).await;
    for (point, line) in [("flow", "1 - 2"), ("unstamped", "1 - 2"), ("corrected", "2 1")] {
        assert_eq!(plant.line(point).await, line, "{point}");
    }
}

#[tokio::test]
async fn the_end_of_a_run_with_a_wrong_clock_is_no_gap_in_another_run() {
    let host = Host::at(NOON);
    host.run_after(MINUTE, 1.0).await;
    let plant = host.start_after(-MINUTE).await;
    plant.read("flow", 2.0).await;
    let ended = plant.journal.read(run::Run::all).await.unwrap()[0].ended;
    // Now this run has just passed the end of the first one.
    host.clock.step(Timestamp::from_millisecond(ended + 1).unwrap().duration_since(plant.now()));
    plant.journal.flush().await;
    assert_eq!(plant.line("flow").await, "2 1");
    plant.stop().await;
    assert_eq!(host.start_after(MINUTE).await.line("flow").await, "2 1 -");
}

#[tokio::test]
async fn a_start_before_the_first_time_sync_keeps_the_gap() {
    for error in [-30 * MINUTE, -57 * YEAR] {
        let host = Host::at(NOON);
        host.run_after(SignedDuration::ZERO, 1.0).await;
        let plant = host.start_after(error).await;
        plant.read("flow", 2.0).await;
        host.clock.step(MINUTE - error);
        plant.read("flow", 3.0).await;
        assert_eq!(plant.line("flow").await, "2 1 - 3");
    }
}

#[tokio::test]
async fn a_host_whose_clock_is_never_set_has_gaps_between_the_devices_stamps() {
    let host = Host::at("1970-01-01T01:00Z");
    let plant = host.start_after(SignedDuration::ZERO).await;
    plant.set(number("flow"), Reading::good(1.0), second(0));
    plant.stop().await;
    let plant = host.start_after(-MINUTE).await;
    plant.set(number("flow"), Reading::good(2.0), second(600));
    plant.journal.flush().await;
    host.clock.step(2 * MINUTE);
    assert_eq!(plant.line("flow").await, "1 - 2");
}

#[tokio::test]
async fn a_run_with_an_unset_clock_keeps_its_gap_whatever_clock_a_later_run_has() {
    let host = Host::at(NOON);
    let noon = host.clock.now().wall;
    let plant = host.start_after(-57 * YEAR).await;
    plant.set(number("flow"), Reading::good(1.0), noon);
    plant.stop().await;
    host.run_after(57 * YEAR - 60 * MINUTE, 2.0).await;
    assert_eq!(host.start_after(DAY).await.line("flow").await, "2 - 1 -");
}

#[tokio::test]
async fn a_recovered_value_from_before_the_last_sample_does_not_end_the_gap() {
    let host = Host::at(NOON);
    let plant = host.start_after(SignedDuration::ZERO).await;
    let last = plant.now() + MINUTE;
    plant.set(number("flow"), Reading::good(2.0), last);
    plant.stop().await;
    let plant = host.start_after(2 * MINUTE).await;
    plant.recover(number("flow"), 1.0, last - MINUTE / 60).await;
    assert_eq!(plant.line("flow").await, "1 2 -");
}

#[tokio::test]
async fn runs_whose_gaps_begin_at_one_time_give_one_record() {
    let host = Host::at(NOON);
    let last = host.clock.now().wall + MINUTE;
    for step in [SignedDuration::ZERO, MINUTE / 6] {
        let plant = host.start_after(step).await;
        plant.recover(number("flow"), 1.0, last).await;
        plant.set(number("other"), Reading::good(1.0), last);
        plant.stop().await;
    }
    let records = host.start_after(DAY).await.values("flow").await;
    assert_eq!(records.iter().filter(|record| record.sample.time > last).count(), 1);
}

#[tokio::test]
async fn stamps_that_were_far_ahead_and_then_corrected_end_in_a_gap() {
    let host = Host::at(NOON);
    let plant = host.start_after(SignedDuration::ZERO).await;
    plant.recover(number("flow"), 1.0, plant.now() + 300 * MINUTE).await;
    host.clock.step(300 * MINUTE);
    plant.read("other", 1.0).await;
    host.clock.step(-300 * MINUTE);
    plant.read("flow", 2.0).await;
    host.clock.step(MINUTE);
    plant.stop().await;
    assert_eq!(host.start_after(DAY).await.line("flow").await, "2 - 1 -");
}

#[tokio::test]
async fn a_gap_that_is_stored_on_the_devices_clock_gets_no_second_record() {
    let host = Host::at(NOON);
    let plant = host.start_after(SignedDuration::ZERO).await;
    let behind = plant.now() - 60 * MINUTE;
    plant.set(number("flow"), Reading::good(1.0), behind);
    plant.stop().await;
    let plant = host.start_after(MINUTE).await;
    let sample = Reading::bad(Quality::Offline).at(behind + MINUTE / 60);
    let record = Record { point: Arc::new(number("flow")), sample, period: None };
    plant.device.record(Records::of_values(vec![record])).await.unwrap();
    plant.recover(number("flow"), 2.0, behind + MINUTE).await;
    assert_eq!(plant.line("flow").await, "1 - 2");
}

#[tokio::test]
async fn a_clock_a_year_ahead_drops_nothing_and_leaves_the_ids_alone() {
    let host = Host::at(NOON);
    host.run_after(SignedDuration::ZERO, 1.0).await;
    let plant = host.start_after(YEAR).await;
    plant.prune().await;
    host.clock.step(YEAR);
    plant.prune().await;
    assert_eq!(numbers(&plant.values("flow").await), [1.0]);
    plant.stop().await;
    let later = host.start_after(-2 * YEAR).await;
    assert!((1..100 << 20).contains(&(later.journal.first_row - plant.journal.first_row)));
}

#[tokio::test]
async fn daily_restarts_age_rows_whatever_clock_wrote_them() {
    let host = Host::at("1970-01-01T00:00Z");
    host.run_after(SignedDuration::ZERO, 1.0).await;
    host.run_after(58 * YEAR, 2.0).await;
    host.run_after(-YEAR, 3.0).await;
    for day in 1..=31 {
        let plant = host.start_after(DAY - MINUTE).await;
        plant.prune().await;
        assert_eq!(numbers(&plant.values("flow").await).len(), if day <= 30 { 3 } else { 0 }, "day {day}");
        plant.stop().await;
    }
    let plant = host.start_after(MINUTE).await;
    assert!(plant.journal.read(run::Run::all).await.unwrap().len() <= 2);
}

#[tokio::test]
async fn rows_from_memory_join_the_files_time_and_runs() {
    let host = Host::at(NOON);
    for _ in 0..11 {
        host.start_after(3 * DAY - MINUTE).await.stop().await;
    }
    host.run_after(MINUTE, 1.0).await;
    let (file, aside) = (host.folder.path().join(file::NAME), host.folder.path().join("aside"));
    fs::rename(&file, &aside).unwrap();
    fs::create_dir(&file).unwrap();
    let plant = host.start_after(MINUTE).await;
    plant.read("flow", 2.0).await;
    assert!(plant.journal.health().problem.is_some());
    fs::remove_dir(&file).and_then(|()| fs::rename(&aside, &file)).unwrap();
    eventually(async || plant.journal.health().problem.is_none()).await;
    plant.stop().await;

    let plant = host.start_after(MINUTE).await;
    plant.prune().await;
    assert_eq!(plant.line("flow").await, "1 - 2 -");
}

#[tokio::test]
async fn a_file_of_version_1_ends_at_its_last_write() {
    let host = Host::at("2030-01-01T00:00Z");
    let file = host.folder.path().join(file::NAME);
    fs::write(&file, fixture::FILE).unwrap();
    let select = "SELECT max(written) FROM (SELECT written FROM chunks UNION SELECT written FROM events)";
    let written: i64 = Connection::open(&file).unwrap().query_row(select, [], |row| row.get(0)).unwrap();
    let plant = host.start_after(SignedDuration::ZERO).await;
    plant.prune().await;
    assert_eq!(plant.line("switch").await, "true false -");
    assert_eq!(plant.values("switch").await[2].sample.time.as_millisecond(), written);
    assert_eq!(plant.journal.health().dropped, Dropped::default());
}

#[tokio::test]
async fn a_restored_point_does_not_inherit_a_wrong_clock() {
    let host = Host::at(NOON);
    host.run_after(YEAR, 1.0).await;
    let plant = host.start_after(-YEAR).await;
    plant.device.batch().set_status(Status::Offline("silent".into()));
    tokio::select! {
        () = plant.journal.restore_points(&plant.device) => unreachable!("it waits for the device"),
        () = eventually(async || !plant.device.table().entries().is_empty()) => {}
    }
    assert!(plant.device.table().entries()[0].sample.time <= plant.now());
}

#[tokio::test(start_paused = true)]
async fn a_run_that_is_killed_just_after_a_pause_ends_before_it() {
    let clock = Clock::made_up(NOON);
    tokio::spawn(clock.clone().heartbeat());
    let mut run = run::CurrentRun::new(clock.clone());
    tokio::time::sleep(Duration::from_secs(10)).await;
    let paused = clock.now().wall.as_millisecond();
    tokio::time::advance(Duration::from_secs(60)).await;
    run.note_complete(clock.now().instant);
    assert!((paused - 500..=paused).contains(&run.snapshot(0).ended));
}
