//! What is recovered from the archive after the bridge, the link or the device was away.

use fieldbridge::sim::Fault;
use fieldbridge::sim::uvp280::Archive;
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::Boiler;
use super::archive::{at, text};
use crate::rig::eventually;

impl Boiler {
    /// The device cannot be reached until its clock shows `time`.
    async fn unplug_until(&mut self, time: &str) {
        self.plug.pull().await;
        self.bad("archive/2/S", "offline").await;
        self.set_clock(time);
        self.plug.push();
    }

    fn logged(&self, words: &str) -> usize {
        self.site.bridge.log().matches(words).count()
    }
}

#[tokio::test]
async fn missed_periods_go_to_history_and_only_the_newest_to_the_point() {
    let mut boiler = Boiler::at("10:20", "").await;
    boiler.shows("10:00").await;
    boiler.unplug_until("10:40").await;
    boiler.shows("10:00").await;
    boiler.meter.state().archive.holes = vec![at("11:00")..at("12:10")];
    boiler.unplug_until("14:05").await;
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00"), ("12:00", "13:00"), ("13:00", "14:00")]).await;
    assert_eq!(boiler.has_gaps(&[("11:00", "12:10")]).await[0]["late"], true);
    boiler.shows("14:00").await;
    let shown = boiler.site.mqtt.all("boiler/value/archive/2/S").into_iter().filter(|it| it["quality"] == "good");
    assert_eq!(shown.map(|it| it["time"].clone()).collect::<Vec<_>>(), ["10:00", "10:00", "14:00"].map(text));
}

#[tokio::test]
async fn what_is_older_than_backfill_is_reported_once_and_not_read() {
    let cases = [("2h", &[("18:00", "19:00"), ("19:00", "20:00")][..]), ("0", &[("19:00", "20:00")][..])];
    for (backfill, recovered) in cases {
        let mut boiler = Boiler::at("10:20", &format!("backfill = '{backfill}'")).await;
        boiler.shows("10:00").await;
        boiler.unplug_until("20:05").await;
        boiler.has_recorded(&[&[("09:00", "10:00")], recovered].concat()).await;
        boiler.has_gaps(&[]).await;
        assert_eq!(boiler.logged("pipe 2 for 2024-03-09T16:00:00.."), 1);
    }
}

#[tokio::test]
async fn what_the_device_has_overwritten_is_a_gap() {
    let mut boiler = Boiler::at("10:20", "").await;
    boiler.shows("10:00").await;
    boiler.meter.state().archive.since = at("19:30");
    boiler.unplug_until("20:05").await;
    boiler.shows("20:00").await;
    boiler.has_gaps(&[("10:00", "19:30")]).await;
    assert_eq!(boiler.logged("pipe 2 has no records"), 1);
}

#[tokio::test]
async fn a_failing_archive_is_logged_once_and_caught_up_while_live_values_go_on() {
    let boiler = Boiler::at("10:20", "").await;
    boiler.expect("archive/4/S", json!({ "quality": "good" })).await;
    boiler.meter.state().wire.faults.only = Some("GetArchives".into());
    boiler.meter.state().wire.faults.always = Some(Fault::Garble);
    boiler.set_clock("12:05");
    eventually("it tries again", || boiler.asked("GetArchives") > 10).await;
    boiler.meter.state().set("RP1_Pu", 400);
    boiler.value("RP1_Pu", 400).await;
    boiler.meter.state().wire.faults.always = None;
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00"), ("11:00", "12:00")]).await;
    assert_eq!(boiler.logged("GetArchives failed"), 1);
    assert_eq!(boiler.history("RP1_Pu", "value"), [412.5, 400.0]);
}

#[tokio::test]
async fn periods_that_cannot_be_read_are_a_gap_and_the_later_ones_follow() {
    let case = async |spoil: fn(&mut Archive)| {
        let boiler = Boiler::at("10:20", "include = ['*2*']").await;
        boiler.shows("10:00").await;
        spoil(&mut boiler.meter.state().archive);
        boiler.set_clock("14:05");
        boiler.shows("14:00").await;
        boiler.has_gaps(&[("11:00", "13:00")]).await;
        let topic = "boiler/history/archive/2/S";
        boiler.site.mqtt.expect(topic, json!({ "time": text("14:00") })).await;
        assert_eq!(boiler.site.mqtt.column(topic, "time"), ["10:00", "11:00", "14:00"].map(text));
        assert!(boiler.logged("pipe 2 for 2024-03-09T17:00:00..2024-03-09T18:00:00 cannot be read") == 1);
    };
    let hangs_up = case(|archive| archive.unreadable = vec![at("11:59")..at("12:01")]);
    let gives_nothing = case(|archive| {
        archive.holes = vec![at("11:00")..at("13:00")];
        archive.omits_next_time = true;
    });
    tokio::join!(hangs_up, gives_nothing);
}

#[tokio::test]
async fn a_date_that_was_a_day_ahead_costs_only_the_period_that_was_read_under_it() {
    const HOUR: SignedDuration = SignedDuration::from_hours(1);
    let boiler = Boiler::online("", |state| state.clock.skew = 24 * HOUR).await;
    let wrong = boiler.expect("archive/2/S", json!({ "quality": "good" })).await;
    let wrong: Timestamp = wrong["time"].as_str().unwrap().parse().unwrap();
    boiler.meter.state().clock.skew = SignedDuration::ZERO;
    eventually("it is noticed", || boiler.logged("and its archive is read from") == 3).await;
    boiler.meter.state().clock.skew = 26 * HOUR;

    let utc = |time: Timestamp| format!("{time:.0}").replace('Z', "");
    boiler.has_gaps(&[(&utc(wrong - HOUR), &utc(wrong))]).await;
    let ends = || boiler.site.mqtt.column("boiler/history/archive/2/S", "time");
    let count = |hours: i32| ends().iter().filter(|end| **end == text(&utc(wrong + hours * HOUR))).count();
    eventually("the periods after it", || count(2) > 0).await;
    assert!((-23..=2).all(|hours| count(hours) == 1), "{:?}", ends());
}

#[tokio::test]
async fn a_clock_that_is_set_back_repeats_no_period() {
    let boiler = Boiler::at("10:20", "").await;
    boiler.shows("10:00").await;
    for time in ["07:30", "09:05", "10:05", "11:05"] {
        boiler.set_clock(time);
        boiler.polls(3).await;
    }
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00")]).await;
    assert_eq!(boiler.logged("pipe 2 goes on from"), 1);

    boiler.set_clock("2024-02-20T05:30");
    boiler.site.mqtt.expect("boiler/history/archive/2/S", json!({ "time": text("2024-02-20T05:00") })).await;
    boiler.set_clock("12:05");
    let far_back = ("2024-02-20T04:00", "2024-02-20T05:00");
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00"), far_back, ("11:00", "12:00")]).await;
    boiler.shows("12:00").await;
    assert_eq!(boiler.history("archive/2/S", "time"), ["10:00", "11:00", far_back.1, "12:00"].map(text));
}

#[tokio::test]
async fn a_replacements_past_is_not_taken_for_this_sites() {
    let mut boiler = Boiler::at("10:20", "").await;
    boiler.shows("10:00").await;
    boiler.meter.state().set("D_serial", "000042");
    boiler.meter.state().wire.faults.only = Some("GetDescription".into());
    boiler.meter.state().wire.faults.next.extend([Fault::Garble; 2]);
    boiler.unplug_until("15:30").await;
    eventually("it is noticed", || boiler.logged("has been replaced") == 3).await;
    boiler.set_clock("16:05");
    boiler.has_recorded(&[("09:00", "10:00"), ("15:00", "16:00")]).await;
}

#[tokio::test]
async fn a_restart_with_another_period_goes_on_where_the_last_one_ended() {
    let mut boiler = Boiler::at("10:20", "archive_period = '15m'").await;
    boiler.shows("10:15").await;
    boiler.has_recorded(&[("10:00", "10:15")]).await;
    boiler.site.bridge.kill();
    let file = boiler.site.bridge.config_file();
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace("'15m'", "'1h'")).unwrap();
    boiler.set_clock("12:05");
    boiler.site.bridge.start();
    boiler.site.mqtt.expect("boiler/history/archive/2/S", json!({ "time": text("12:00") })).await;
    // What the broker had not confirmed by the kill comes again.
    let mut records = boiler.site.mqtt.all("boiler/history/archive/2/S");
    records.dedup();
    assert_eq!(records.iter().map(|record| record["period"].clone()).collect::<Vec<_>>(), [900, 2700, 3600]);
}

#[tokio::test]
async fn a_recovery_lets_polls_through_and_resumes_after_a_kill() {
    let mut boiler = Boiler::at("10:00:30", "archive_period = '1m'").await;
    boiler.shows("10:00").await;
    boiler.meter.state().wire.faults.only = Some("StartTime=\"2024-03-09T16:30".into());
    boiler.meter.state().wire.faults.always = Some(Fault::HangUp);
    boiler.meter.state().commands.clear();
    boiler.set_clock("11:00:10");
    boiler.site.mqtt.expect("boiler/history/archive/2/S", json!({ "time": text("10:30") })).await;
    assert!(boiler.meter.state().commands.iter().skip_while(|it| *it != "GetArchives").any(|it| it == super::LIVE));

    boiler.site.bridge.kill();
    boiler.meter.state().wire.faults.always = None;
    boiler.meter.state().archive_requests.clear();
    boiler.site.bridge.start();
    boiler.site.mqtt.expect("boiler/history/archive/2/S", json!({ "time": text("11:00") })).await;
    assert_eq!(boiler.meter.state().archive_requests.iter().find(|it| it.0 == 2).unwrap().1, at("10:30"));
    // What the broker had not confirmed by the kill comes again.
    let ends = boiler.site.mqtt.column("boiler/history/archive/2/S", "time");
    assert_eq!(ends.iter().collect::<std::collections::HashSet<_>>().len(), 61);
}
