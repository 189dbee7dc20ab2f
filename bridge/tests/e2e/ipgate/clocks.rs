//! Recovery and commands on a host whose clock is wrong, or that is paused.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value as Json, json};

use super::events::EVENTS;
use super::outages::EACH_SECOND;
use super::{Bench, SET, SETPOINT, substation};
use crate::rig::eventually;

const HOUR: SignedDuration = SignedDuration::from_hours(1);
const YEAR: SignedDuration = SignedDuration::from_hours(365 * 24);

fn to_1970() -> SignedDuration {
    SignedDuration::from_secs(100 - Timestamp::now().as_second())
}

impl Bench {
    /// Online, with one event delivered.
    async fn running(settings: &str) -> Self {
        let bench = Self::online(substation(), &format!("{EACH_SECOND}\n{settings}")).await;
        bench.log_event("before");
        bench.states(1).await;
        bench
    }

    /// The values of these `seconds` must come, and those of no time long before or after them.
    async fn recovers_only(&self, seconds: [Timestamp; 3], began: Timestamp) {
        self.recovers("0.2.6", &seconds).await;
        let recovered = self.recovered("0.2.6");
        let gap = began - SignedDuration::from_secs(10)..Timestamp::now();
        assert!(recovered.iter().all(|time| gap.contains(time)), "{recovered:?}");
        assert_eq!(self.states(2).await, ["before", "missed"]);
        assert_eq!(self.site.mqtt.column(EVENTS, "late"), [Json::Null, json!(true)]);
    }
}

#[tokio::test]
async fn a_start_with_a_wrong_clock_recovers_just_the_gap() {
    let restart = async |offset: Option<SignedDuration>| {
        let mut bench = Bench::running("").await;
        let began = Timestamp::now();
        bench.site.bridge.terminate().await;
        bench.log_event("missed");
        let seconds = bench.three_seconds().await;
        bench.site.bridge.host.set_clock_offset(offset.unwrap_or(began.duration_since(Timestamp::now())));
        bench.site.bridge.start();
        bench.recovers_only(seconds, began).await;

        bench.site.bridge.host.set_clock_offset(SignedDuration::ZERO);
        bench.site.mqtt.value("grid/value/clock_offset", 0).await;
        bench.more_event_reads().await;
        bench.recovers_only(seconds, began).await;
    };
    tokio::join!(restart(None), restart(Some(to_1970())));
    tokio::join!(restart(Some(HOUR)), restart(Some(YEAR)));
}

#[tokio::test]
async fn a_pause_with_a_step_of_the_clock_is_recovered() {
    let bench = Bench::running("").await;
    let began = Timestamp::now();
    bench.site.bridge.pause();
    bench.log_event("missed");
    let seconds = bench.three_seconds().await;
    bench.three_seconds().await;
    bench.site.bridge.host.set_clock_offset(-HOUR);
    bench.site.bridge.resume();
    bench.recovers_only(seconds, began).await;
}

#[tokio::test]
async fn an_event_is_late_after_a_pause_that_is_shorter_than_the_poll() {
    let bench = Bench::running("poll = '1h'").await;
    bench.site.bridge.pause();
    bench.log_event("missed");
    bench.three_seconds().await;
    bench.three_seconds().await;
    bench.site.bridge.resume();
    bench.states(2).await;
    bench.log_event("fresh");
    bench.states(3).await;
    assert_eq!(bench.site.mqtt.column(EVENTS, "late"), [Json::Null, json!(true), Json::Null]);
}

#[tokio::test]
async fn a_corrected_timezone_recovers_just_the_gap() {
    let correct = async |wrong: &str| {
        let mut bench = Bench::running(&format!("timezone = '{wrong}'")).await;
        let began = Timestamp::now();
        bench.site.bridge.terminate().await;
        bench.log_event("missed");
        let seconds = bench.three_seconds().await;
        bench.site.bridge.edit(wrong, "Asia/Omsk");
        bench.site.bridge.start();
        bench.recovers_only(seconds, began).await;
    };
    tokio::join!(correct("Europe/Moscow"), correct("Asia/Tokyo"));
}

#[tokio::test]
async fn commands_bear_the_true_time_after_a_correction_and_with_an_unset_clock() {
    let bench = Bench::online(substation(), "writable = ['*']").await;
    for (n, offset) in (1..).zip([YEAR, SignedDuration::ZERO, to_1970()]) {
        bench.site.bridge.host.set_clock_offset(offset);
        eventually("the step is seen", || bench.site.bridge.log().matches("is read anew").count() == n).await;
        bench.gate.state().set("ti/0.2.6", n as f64);
        bench.site.mqtt.value(SETPOINT, n).await;
        bench.site.mqtt.status("grid", "online").await;
        assert_eq!(bench.site.mqtt.command(SET, json!({"value": 50})).await["ok"], true);
    }
    for command in &bench.gate.state().commands[1..] {
        let stamp = Timestamp::from_millisecond(command["timestamp"].as_i64().unwrap()).unwrap();
        assert!(stamp.duration_since(Timestamp::now()).abs() < HOUR, "{stamp}");
    }
}
