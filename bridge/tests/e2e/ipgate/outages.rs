//! Recovery of the values and events from a time when the link or the bridge was down.

use fieldbridge::sim::Fault;
use fieldbridge::sim::ipgate::{Simulator, retro_value};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value as Json, json};

use super::events::{EVENTS, numbers};
use super::{Bench, SETPOINT, substation};
use crate::rig::eventually;

pub const EACH_SECOND: &str = "retro_step = '1s'";

impl Bench {
    /// Cuts the link until `meanwhile` is done and the gate's clock has run for three seconds, which it gives.
    async fn outage(&mut self, meanwhile: impl FnOnce(&Self)) -> [Timestamp; 3] {
        self.more_event_reads().await;
        self.plug.pull().await;
        self.site.mqtt.status("grid", "offline").await;
        meanwhile(self);
        let seconds = self.three_seconds().await;
        self.plug.push();
        self.site.mqtt.status("grid", "online").await;
        seconds
    }

    pub async fn three_seconds(&self) -> [Timestamp; 3] {
        let now = || self.gate.state().clock.now().as_second();
        let first = now() + 1;
        eventually("time passes", || now() > first + 3).await;
        [0, 1, 2].map(|n| Timestamp::from_second(first + n).unwrap())
    }

    /// The times of the values that came from the archive, each of which must be right.
    pub fn recovered(&self, address: &str) -> Vec<Timestamp> {
        let live = self.gate.state().point(&format!("ti/{address}")).unwrap().value;
        let history = self.site.mqtt.all(&format!("grid/history/ti/{address}"));
        let time = |message: &Json| {
            let time = message["time"].as_str().unwrap().parse().unwrap();
            assert_eq!(message["value"], retro_value(address, time), "{message}");
            time
        };
        history.iter().filter(|message| message["value"] != live && message["reason"] != "offline").map(time).collect()
    }

    pub async fn recovers(&self, address: &str, seconds: &[Timestamp]) {
        eventually(address, || seconds.iter().all(|second| self.recovered(address).contains(second))).await;
        assert!(self.recovered(address).is_sorted_by(|a, b| a < b));
    }

    fn set_fault(&self, query: &str, fault: Option<Fault>) {
        let faults = &mut self.gate.state().wire.faults;
        (faults.only, faults.always) = (Some(query.into()), fault);
    }

    fn logged(&self, text: &str) -> usize {
        self.site.bridge.log().matches(text).count()
    }
}

#[tokio::test]
async fn the_events_of_a_long_outage_come_late_and_in_order() {
    let gate = substation();
    gate.state().max_events = 50;
    let mut bench = Bench::online(gate, "").await;
    bench
        .outage(|bench| {
            for n in numbers(300) {
                bench.gate.state().clock.skew += SignedDuration::from_secs(97);
                bench.log_event(&n);
            }
        })
        .await;
    assert!(bench.states(300).await == numbers(300));
    bench.log_event("live");
    bench.states(301).await;
    assert!(bench.site.mqtt.column(EVENTS, "late") == [vec![json!(true); 300], vec![Json::Null]].concat());
}

#[tokio::test]
async fn what_is_older_than_backfill_is_reported_and_not_recovered() {
    for (backfill, recovered) in [("1h", &["recent", "live"][..]), ("0s", &["live"])] {
        let mut bench = Bench::online(substation(), &format!("{EACH_SECOND}\nbackfill = '{backfill}'")).await;
        bench
            .outage(|bench| {
                bench.log_event("old");
                bench.gate.state().clock.skew = SignedDuration::from_hours(2);
                bench.log_event("recent");
            })
            .await;
        bench.more_event_reads().await;
        bench.log_event("live");
        assert_eq!(bench.states(recovered.len()).await, recovered);
        assert_eq!(bench.logged("events from"), 1);
        if backfill == "0s" {
            bench.logs("values from").await;
            assert_eq!(bench.asked("retro"), 0);
        }
    }
}

#[tokio::test]
async fn a_failing_event_log_spares_the_values_and_is_logged_once() {
    let bench = Bench::online(substation(), "").await;
    bench.set_fault("events-archive", Some(Fault::Garble));
    let failed = bench.asked("events-archive") + 4;
    eventually("it is asked again", || bench.asked("events-archive") >= failed).await;
    bench.log_event("kept");
    bench.set_fault("", None);
    assert_eq!(bench.states(1).await, ["kept"]);
    assert_eq!((bench.logged("events cannot be read"), bench.logged("offline")), (1, 0));
}

#[tokio::test]
async fn gaps_wait_for_a_failing_archive_and_are_closed_for_included_points() {
    let gate = substation();
    gate.state().clock.skew = SignedDuration::from_mins(-7);
    let mut bench = Bench::online(gate, &format!("{EACH_SECOND}\nexclude = ['ti/0.2.7']")).await;
    bench.more_event_reads().await;
    assert_eq!(bench.asked("retro"), 0);
    bench.set_fault("retro", Some(Fault::Truncate));
    let seconds = [bench.outage(|_| {}).await, bench.outage(|_| {}).await].concat();
    bench.gate.state().set("ts/20.1.1", 0.0);
    bench.site.mqtt.value("grid/value/ts/20.1.1", false).await;
    bench.set_fault("", None);
    bench.recovers("0.2.6", &seconds).await;
    bench.recovers("20.3.40", &seconds).await;
    assert_eq!(bench.recovered("0.2.7"), []);
    assert!(bench.gate.state().wire.peak_connections <= 3);
}

#[tokio::test]
async fn a_point_with_no_archive_gives_no_nulls_and_costs_the_others_nothing() {
    let gate = substation();
    gate.state().point("ti/0.2.7").unwrap().is_unarchived = true;
    let mut bench = Bench::online(gate, EACH_SECOND).await;
    let seconds = bench
        .outage(|bench| {
            let mut state = bench.gate.state();
            state.retro_since = state.clock.now();
        })
        .await;
    bench.recovers("0.2.6", &seconds).await;
    bench.logs("1 of the points, such as ti/0.2.7").await;
    let asked = bench.asked("retro");
    bench.more_reads(15).await;
    assert_eq!((bench.asked("retro"), bench.recovered("0.2.7").len()), (asked, 0));
}

#[tokio::test]
async fn a_hole_in_the_archive_ends_the_recovered_value_before_it() {
    let mut bench = Bench::online(substation(), EACH_SECOND).await;
    bench.set_fault("retro", Some(Fault::Truncate));
    let [good, hole, _] = bench.outage(|_| {}).await;
    bench.gate.state().retro_hole = hole..Timestamp::MAX;
    bench.set_fault("", None);
    bench.site.mqtt.expect("grid/history/ti/20.3.40", json!({"time": format!("{hole:.3}")})).await;
    let mut history = bench.site.mqtt.all("grid/history/ti/0.2.6");
    let last: Vec<_> = history.drain(history.len() - 2..).map(|it| json!([it["time"], it["quality"]])).collect();
    assert_eq!(last, [json!([format!("{good:.3}"), "good"]), json!([format!("{hole:.3}"), "bad"])]);
}

#[tokio::test]
async fn recovery_resumes_after_a_kill() {
    let gate = Simulator::empty(crate::rig::zone());
    (1..=200).for_each(|n| gate.state().add(&format!("ti/0.2.{n}"), "P", -1.0));
    let mut bench = Bench::online(gate, EACH_SECOND).await;
    bench.log_event("before");
    bench.states(1).await;
    bench.site.mqtt.value(SETPOINT, -1).await;
    bench.site.bridge.kill();
    bench.log_event("while down");
    let seconds = bench.three_seconds().await;
    bench.site.bridge.start();
    bench.recovers("0.2.50", &seconds).await;
    bench.site.bridge.kill();
    bench.site.bridge.start();
    eventually("the last point", || seconds.iter().all(|second| bench.recovered("0.2.200").contains(second))).await;
    let first = bench.recovered("0.2.1");
    assert!(first.iter().filter(|time| **time == seconds[0]).count() == 1, "{first:?}");

    // The broker's acknowledgement may have been lost in a kill.
    let mut events = bench.site.mqtt.all(EVENTS);
    events.dedup_by_key(|event| event["id"].clone());
    assert_eq!(events.iter().map(|event| &event["state"]).collect::<Vec<_>>(), ["before", "while down"]);
    assert_eq!(events[1]["late"], true);
}
