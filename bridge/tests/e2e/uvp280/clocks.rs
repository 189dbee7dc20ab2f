//! The archive on a host whose clock is wrong, and after a corrected `timezone`.

use jiff::SignedDuration;
use serde_json::json;

use super::Boiler;
use super::archive::{at, text};
use crate::rig::eventually;

const HOUR: SignedDuration = SignedDuration::from_hours(1);

#[tokio::test]
async fn steps_of_the_hosts_clock_lose_and_repeat_no_period() {
    let boiler = Boiler::at("10:20", "").await;
    boiler.shows("10:00").await;
    let to_1970 = SignedDuration::from_secs(100 - jiff::Timestamp::now().as_second());
    for (offset, hour) in [to_1970, 365 * 24 * HOUR, SignedDuration::ZERO].into_iter().zip(10..) {
        let published = boiler.history("archive/2/S", "time").len();
        boiler.site.bridge.host.set_clock_offset(offset);
        eventually("it is restated", || boiler.history("archive/2/S", "time").len() >= published + 2).await;
        boiler.shows(&format!("{hour}:00")).await;
        boiler.set_clock(&format!("{}:05", hour + 1));
        boiler.shows(&format!("{}:00", hour + 1)).await;
    }
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00"), ("11:00", "12:00"), ("12:00", "13:00")]).await;
}

#[tokio::test]
async fn a_corrected_timezone_stamps_the_newest_period_anew_and_repeats_none() {
    let boiler = Boiler::at("10:20", "timezone = 'Etc/UTC'").await;
    boiler.shows("16:00").await;
    boiler.site.bridge.edit("Etc/UTC", "Asia/Omsk");
    boiler.site.bridge.reload().await;
    boiler.shows("10:00").await;
    boiler.set_clock("11:05");
    boiler.site.mqtt.expect("boiler/history/archive/2/S", json!({ "time": text("11:00") })).await;
    assert_eq!(boiler.site.mqtt.column("boiler/history/archive/2/S", "time"), ["16:00", "11:00"].map(text));
}

#[tokio::test]
async fn the_hosts_clock_ends_no_period_for_a_device_that_sends_no_stamps() {
    let boiler = Boiler::at("10:20", "").await;
    boiler.shows("10:00").await;
    boiler.site.bridge.host.set_clock_offset(boiler.meter.state().clock.skew + HOUR);
    boiler.meter.state().omits_stamps = true;
    let asked = || boiler.meter.state().archive_requests.iter().filter(|it| (it.0, it.1) == (2, at("10:00"))).count();
    eventually("it asks again", || asked() > 1).await;
    boiler.set_clock("11:05");
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00")]).await;
}

#[tokio::test]
async fn the_first_value_after_a_step_of_the_devices_clock_is_stamped_by_ours() {
    let boiler = Boiler::online("", |_| {}).await;
    {
        let mut state = boiler.meter.state();
        state.clock.skew = HOUR / 2;
        state.set("RP1_Pu", 400);
    }
    let time: jiff::Timestamp = boiler.value("RP1_Pu", 400).await["time"].as_str().unwrap().parse().unwrap();
    assert!(time.duration_since(jiff::Timestamp::now()).abs() < HOUR / 6, "{time}");
}

#[tokio::test]
async fn a_gap_that_ends_during_a_pause_is_late() {
    let boiler = Boiler::at("10:20", "poll = '5s'").await;
    boiler.shows("10:00").await;
    boiler.site.bridge.pause();
    boiler.meter.state().archive.holes = vec![at("10:00")..at("10:30")];
    boiler.set_clock("11:05");
    eventually("time passes", || boiler.meter.state().clock.now() > at("11:05:06")).await;
    boiler.site.bridge.resume();
    assert_eq!(boiler.has_gaps(&[("10:00", "10:30")]).await[0]["late"], true);
}
