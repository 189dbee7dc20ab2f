//! `log` events, outages and `export`.

use std::collections::HashSet;
use std::ops::Range;

use fieldbridge::sim::alcobarrier::State;
use jiff::Timestamp;

use super::*;
use crate::rig::Process;

const LOSS: &str = "overwritten, cleared or replaced";

/// Records that are told apart by their `AdCode`.
fn write(state: &mut State, numbers: Range<u64>) {
    numbers.for_each(|number| state.log(json!({"Code": 8, "AdCode": number})));
}

impl Fixture {
    /// A repeat after a kill is left out, by its id.
    fn records(&self) -> Vec<Json> {
        let mut ids = HashSet::new();
        let is_new = |event: &Json| event["code"] == 8 && ids.insert(event["id"].clone());
        self.site.mqtt.all(LOG).into_iter().filter(is_new).collect()
    }

    async fn has_delivered(&self, numbers: impl IntoIterator<Item = u64>) {
        let wanted: Vec<_> = numbers.into_iter().collect();
        self.site.mqtt.expect(LOG, json!({"ad_code": wanted.last()})).await;
        assert_eq!(self.records().iter().map(|event| event["ad_code"].as_u64().unwrap()).collect::<Vec<_>>(), wanted);
    }

    async fn during_an_outage(&mut self, happen: impl FnOnce(&mut State)) {
        self.plug.pull().await;
        self.site.mqtt.status("door", "offline").await;
        happen(&mut self.device.state());
        self.plug.push();
        self.site.mqtt.status("door", "online").await;
    }

    fn logged(&self, words: &str) -> usize {
        self.site.bridge.log().matches(words).count()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_start_begins_at_the_present_and_records_follow_a_test_whatever_the_poll() {
    let door = Fixture::start(Quirks { grams_per_litre: true, ..Quirks::default() }, "poll = '1h'").await;
    door.device.state().swipe(1 << 40);
    door.device.state().breath_test(0.25);
    let record = door.site.mqtt.expect(LOG, json!({"code": 5, "result": 0.25, "unit": "mg/l"})).await;
    let stored = door.device.state().memory.records.back().unwrap().clone();
    let local = rig::zone().to_datetime(record["time"].as_str().unwrap().parse().unwrap());
    assert_eq!((&record["address"], json!(local.time().to_string())), (&stored["MemAddr"], stored["Time"].clone()));
    let records: Vec<_> = door.site.mqtt.all(LOG).into_iter().filter(|event| event["code"] != 0).collect();
    assert_eq!((records.len(), &records[0]["card"]), (2, &json!((1_u64 << 40).to_string())));
    assert!(record["late"].is_null());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gap_is_closed_through_a_wrap_short_pages_and_a_clock_that_is_set() {
    for stops_at_wrap in [false, true] {
        let device = Simulator::new(rig::zone());
        {
            let memory = &mut device.state().memory;
            (memory.capacity, memory.stride, memory.stops_at_wrap) = (100, 7, stops_at_wrap);
            memory.page = if stops_at_wrap { 100 } else { 5 };
        }
        write(&mut device.state(), 900..960);
        let mut door = Fixture::with(device, "").await;
        door.during_an_outage(|state| {
            for (days, numbers) in [(0, 0..30), (-400, 30..60), (400, 60..80)] {
                state.clock.skew = SignedDuration::from_hours(24 * days);
                write(state, numbers);
            }
        })
        .await;
        door.has_delivered(0..80).await;
        assert_eq!(door.site.mqtt.column(LOG, "ad_code").iter().filter(|number| number.is_u64()).count(), 80);
        assert!(door.records().iter().all(|event| event["late"] == true));
        assert_eq!(door.logged(LOSS), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn recovery_resumes_after_a_kill_and_lets_commands_through() {
    let mut door = Fixture::start(Quirks::default(), "").await;
    write(&mut door.device.state(), 0..1);
    door.has_delivered(0..1).await;
    door.site.bridge.kill();
    write(&mut door.device.state(), 1..600);
    door.device.state().memory.readable = 300;
    door.site.bridge.start();
    eventually("the recovery gets stuck", || door.logged("cannot be read") == 1 && door.records().len() > 250).await;
    assert_eq!(door.site.mqtt.set("door/set/OUT1", true).await, "ok");
    door.site.bridge.kill();
    {
        // With the first records gone, only a cursor from the middle of the recovery finds its record.
        let memory = &mut door.device.state().memory;
        memory.records.drain(..200);
        memory.readable = usize::MAX;
    }
    door.site.bridge.start();
    door.has_delivered(0..600).await;
    assert!(door.records()[1..].iter().all(|event| event["late"] == true));
    assert_eq!(door.logged(LOSS), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_is_overwritten_cleared_or_replaced_is_read_from_its_oldest_record() {
    let device = Simulator::new(rig::zone());
    device.state().memory.capacity = 50;
    let mut door = Fixture::with(device, "").await;
    door.during_an_outage(|state| write(state, 0..120)).await;
    door.has_delivered(70..120).await;
    door.device.state().memory.clear();
    door.asked("getLogInf", 1).await;
    // An id rests on the address and the stamp, and no real log is cleared and written again within a second.
    door.device.state().clock.skew = SignedDuration::from_secs(2);
    write(&mut door.device.state(), 120..123);
    door.has_delivered(70..123).await;
    door.during_an_outage(|state| {
        state.replace("0990001");
        state.clock.skew = SignedDuration::from_hours(-3);
        write(state, 123..160);
    })
    .await;
    door.has_delivered(70..160).await;
    assert_eq!(door.logged(LOSS), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_older_than_backfill_is_left_out_and_reported() {
    let mut door = Fixture::start(Quirks::default(), "backfill = '1h'").await;
    door.during_an_outage(|state| {
        state.memory.clear();
        for (hours, numbers) in [(-2, 0..70), (0, 70..72)] {
            state.clock.skew = SignedDuration::from_hours(hours);
            write(state, numbers);
        }
    })
    .await;
    door.has_delivered(70..72).await;
    assert_eq!(door.logged("older than `backfill`"), 1);

    let mut door = Fixture::start(Quirks::default(), "backfill = '0s'").await;
    door.during_an_outage(|state| write(state, 0..5)).await;
    write(&mut door.device.state(), 5..7);
    door.has_delivered(5..7).await;
    assert_eq!(door.logged("`backfill` is zero"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_fails_is_retried_and_repeats_nothing() {
    let door = Fixture::start(Quirks::default(), "timeout = '1s'").await;
    write(&mut door.device.state(), 0..40);
    door.has_delivered(0..40).await;
    door.device.state().memory.refusals = 1;
    write(&mut door.device.state(), 40..42);
    door.has_delivered(0..42).await;
    door.device.state().wire.faults.only = Some("getLog".into());
    door.device.state().wire.faults.stall = true;
    write(&mut door.device.state(), 42..44);
    door.asked("getLog", door.count("getLog") + 3).await;
    assert_eq!(door.site.mqtt.set("door/set/OUT1", true).await, "ok");
    door.device.state().wire.faults.stall = false;
    door.has_delivered(0..44).await;
    assert_eq!(door.site.mqtt.column(LOG, "ad_code").iter().filter(|number| number.is_u64()).count(), 44);
    assert_eq!((door.logged("the event memory cannot be read"), door.logged(LOSS), door.logged("offline")), (1, 0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn refused_reads_after_a_clock_reset_repeat_nothing() {
    let device = Simulator::new(rig::zone());
    write(&mut device.state(), 900..1100);
    let door = Fixture::with(device, "").await;
    door.device.state().clock.set("2000-01-01T00:00:00Z".parse().unwrap());
    for refusals in 0..4 {
        door.device.state().memory.refusals = refusals;
        let number = refusals as u64;
        write(&mut door.device.state(), number..number + 1);
        door.has_delivered(0..=number).await;
    }
    assert_eq!(door.logged(LOSS), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_that_cannot_be_read_costs_only_itself() {
    let door = Fixture::start(Quirks::default(), "").await;
    {
        let mut state = door.device.state();
        write(&mut state, 0..6);
        state.memory.damaged = state.memory.records.back().unwrap()["MemAddr"].as_u64();
        write(&mut state, 6..50);
    }
    door.has_delivered(0..5).await;
    // Each retry is a wait of its own, because together they outlast the limit of one.
    for _ in 0..200 {
        let asked = door.count("getLog");
        eventually("a retry", || door.count("getLog") > asked || door.logged("are skipped") > 0).await;
    }
    door.has_delivered((0..5).chain(6..50)).await;
    assert_eq!((door.logged("are skipped"), door.logged(LOSS)), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn export_reads_the_log_once_and_says_where_to_resume() {
    let device = Simulator::new(rig::zone());
    device.state().memory.clear();
    let start: Timestamp = "2025-03-01T06:00:00Z".parse().unwrap();
    for minute in 0..100 {
        device.state().clock.set(start + SignedDuration::from_millis(minute as i64 * 60_000 + 1));
        write(&mut device.state(), 3 * minute..3 * minute + 3);
    }
    let plug = Plug::new(&device, Simulator::serve);
    let bridge = Process::new(&rig::device("door", "alcobarrier", &plug, ""));
    let config = bridge.config_file().display().to_string();
    let export = async |from: &str| {
        let span = ["--from", from, "--to", "2025-03-01T07:30:00Z"];
        cli(&[&["export", "door", "--events", "--config", &config], &span[..]].concat(), b"").await
    };
    let rows = |csv: &str| csv.lines().skip(1).map(String::from).collect::<Vec<_>>();
    let whole = export("2025-03-01 12:20").await;
    assert_eq!((whole.status, rows(&whole.out).len()), (0, 210), "{}", whole.errors);
    assert!(rows(&whole.out)[0].starts_with("2025-03-01T06:20:00"));
    assert!(device.state().requests.len() < 30);

    device.state().memory.readable = 150;
    let half = export("2025-03-01 12:20").await;
    assert!(half.status == 1 && !rows(&half.out).is_empty(), "{}", half.errors);
    device.state().memory.readable = usize::MAX;
    let rest = export(half.errors.split_whitespace().last().unwrap()).await;
    assert_eq!([rows(&half.out), rows(&rest.out)].concat(), rows(&whole.out));
}
