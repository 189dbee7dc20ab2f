//! The archive, as points, as history and through `export`.

use std::time::Duration;

use fieldbridge::sim::Fault;
use fieldbridge::sim::uvp280::{Medium, State};
use jiff::{Timestamp, tz::TimeZone};
use opcua::types::StatusCode;
use serde_json::{Value as Json, json};

use super::Boiler;
use crate::rig::{Finished, cli, eventually};

/// A time of day on 9 March 2024, or a whole date and time. Both are UTC.
pub fn at(time: &str) -> Timestamp {
    let day = if time.contains('T') { "" } else { "2024-03-09T" };
    format!("{day}{time}Z").parse().unwrap()
}

pub fn text(time: &str) -> String {
    format!("{:.3}", at(time))
}

/// The clock shows `time`, and the archive began long before.
pub fn set_up(state: &mut State, time: &str) {
    state.clock.set(at(time));
    state.archive.since = at("2024-02-01T00:00");
}

impl Boiler {
    pub async fn at(time: &str, settings: &str) -> Self {
        Self::online(settings, |state| set_up(state, time)).await
    }

    pub fn set_clock(&self, time: &str) {
        self.meter.state().clock.set(at(time));
    }

    pub async fn shows(&self, end: &str) -> Json {
        self.expect("archive/2/S", json!({ "time": text(end), "quality": "good" })).await
    }

    /// Waits for the last of these periods of pipe 2. The history must hold just them, with the device's own sums.
    pub async fn has_recorded(&self, periods: &[(&str, &str)]) {
        let (topic, last) = ("boiler/history/archive/2/S", periods.last().unwrap().1);
        self.site.mqtt.expect(topic, json!({ "time": text(last) })).await;
        let truth = periods.iter().map(|&(from, to)| {
            let amount = self.meter.state().archived(2, at(from)..at(to)).unwrap().amount;
            (json!(text(to)), at(to).duration_since(at(from)).as_secs(), amount)
        });
        let heard = self.site.mqtt.all(topic).into_iter();
        let heard = heard.map(|it| (it["time"].clone(), it["period"].as_i64().unwrap(), it["value"].as_f64().unwrap()));
        assert_eq!(heard.collect::<Vec<_>>(), truth.collect::<Vec<_>>());
    }

    /// Waits for this many gaps of pipe 2, which must be these.
    pub async fn has_gaps(&self, holes: &[(&str, &str)]) -> Vec<Json> {
        let gaps = || self.site.mqtt.all("boiler/event/archive_gap").into_iter().filter(|gap| gap["pipe"] == 2);
        eventually("the gaps", || gaps().count() >= holes.len()).await;
        let heard: Vec<_> = gaps().map(|gap| json!([gap["from"], gap["to"]])).collect();
        assert_eq!(heard, holes.iter().map(|&(from, to)| json!([text(from), text(to)])).collect::<Vec<_>>());
        gaps().collect()
    }

    async fn export(&self, arguments: &[&str]) -> Finished {
        let file = self.site.bridge.config_file();
        cli(&[&["export", "boiler", "--config", file.to_str().unwrap()], arguments].concat(), b"").await
    }
}

#[tokio::test]
async fn a_period_is_published_once_the_devices_clock_has_finished_it() {
    let boiler = Boiler::at("10:20", "exclude = ['archive/1/*', 'archive/*/T']").await;
    let amount = boiler.meter.state().archived(2, at("09:00")..at("10:00")).unwrap().amount;
    boiler.expect("archive/2/S", json!({ "value": amount, "unit": "t", "time": text("10:00") })).await;
    boiler.value("archive/2/NSS", "").await;
    boiler.site.opcua().await.expect("boiler/archive/2/S", amount, StatusCode::Good).await;

    boiler.set_clock("10:58");
    boiler.polls(5).await;
    assert!(boiler.meter.state().archive_requests.iter().all(|&(_, _, stop)| stop == Some(at("10:00"))));
    boiler.set_clock("11:01");
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00")]).await;
    boiler.expect("archive/2/Time", json!({ "value": 3600, "time": text("11:00") })).await;
    assert_eq!(boiler.history("archive/2/S", "quality")[0], "good");
    let is_left_out = |topic: &str| topic.contains("archive/1/") || topic.ends_with("/T");
    assert!(!boiler.site.mqtt.heard().iter().any(|(topic, _)| is_left_out(topic)));
}

#[tokio::test]
async fn archive_format_chooses_the_units() {
    for (settings, unit) in [("", "kPa"), ("archive_format = 'standard'", "MPa")] {
        Boiler::at("10:20", settings).await.expect("archive/2/Pabs", json!({ "unit": unit })).await;
    }
}

#[tokio::test]
async fn each_hole_is_one_event_and_the_periods_around_it_keep_their_ends() {
    for names_records_by_end in [false, true] {
        let boiler = Boiler::online("", |state| {
            set_up(state, "10:20");
            (state.archive.names_records_by_end, state.archive.time_omits_holes) = (names_records_by_end, true);
            state.archive.holes = vec![at("10:10")..at("10:13"), at("10:45")..at("13:59"), at("15:00")..at("16:00")];
        })
        .await;
        boiler.shows("10:00").await;
        for time in ["11:30", "12:30", "17:05"] {
            boiler.set_clock(time);
            boiler.polls(5).await;
        }
        let hours =
            [("09:00", "10:00"), ("10:00", "11:00"), ("13:00", "14:00"), ("14:00", "15:00"), ("16:00", "17:00")];
        boiler.has_recorded(&hours).await;
        let gaps = boiler.has_gaps(&[("10:10", "10:13"), ("10:45", "13:59"), ("15:00", "16:00")]).await;
        assert!(gaps.iter().all(|gap| gap["late"] != true));
    }
}

#[tokio::test]
async fn a_period_waits_for_a_last_minute_that_is_written_late() {
    let boiler = Boiler::at("10:20", "").await;
    boiler.shows("10:00").await;
    boiler.meter.state().archive.holes = vec![at("10:59")..at("12:00")];
    boiler.set_clock("11:00:10");
    let asked = || boiler.meter.state().archive_requests.iter().filter(|it| (it.0, it.1) == (2, at("10:00"))).count();
    eventually("it asks again", || asked() > 1).await;
    boiler.meter.state().archive.holes.clear();
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00")]).await;
    boiler.has_gaps(&[]).await;
}

#[tokio::test]
async fn periods_meet_end_to_end_across_daylight_saving() {
    let autumn = ["2024-10-26T22:00", "2024-10-26T23:00", "2024-10-27T00:00", "2024-10-27T02:00", "2024-10-27T03:00"];
    let spring = ["2024-03-30T23:00", "2024-03-31T00:00", "2024-03-31T01:00", "2024-03-31T02:00"];
    for ends in [&autumn[..], &spring[..]] {
        let boiler = Boiler::online("timezone = 'Europe/Berlin'", |state| {
            state.clock.zone = TimeZone::get("Europe/Berlin").unwrap();
            set_up(state, &format!("{}:30", ends[1]));
        })
        .await;
        while boiler.meter.state().clock.now() < at(ends.last().unwrap()) {
            boiler.meter.state().clock.skew += jiff::SignedDuration::from_mins(30);
            boiler.polls(2).await;
        }
        boiler.has_recorded(&ends.windows(2).map(|pair| (pair[0], pair[1])).collect::<Vec<_>>()).await;
        boiler.has_gaps(&[]).await;
    }
}

#[tokio::test]
async fn a_request_that_is_slower_than_the_timeout_is_no_outage() {
    let boiler = Boiler::online("timeout = '1s'", |state| {
        set_up(state, "10:20");
        [1, 4].into_iter().for_each(|pipe| state.remove_pipe(pipe));
        state.think_per_day = 24 * Duration::from_secs(4);
    })
    .await;
    boiler.shows("10:00").await;
    boiler.polls(3).await;
    assert_eq!(boiler.site.mqtt.texts("boiler/status").iter().skip_while(|it| *it != "online").count(), 1);
    assert_eq!(boiler.asked("GetArchives"), 1);
}

#[tokio::test]
async fn a_pipes_archive_comes_and_goes_with_it() {
    let boiler = Boiler::at("10:20", "").await;
    boiler.shows("10:00").await;
    boiler.meter.state().remove_pipe(2);
    boiler.meter.state().add_pipe(7, Medium::Gas, "Резерв");
    boiler.bad("archive/2/S", "undefined").await;
    boiler.expect("archive/7/S", json!({ "time": text("10:00") })).await;
    boiler.set_clock("11:05");
    boiler.meter.state().add_pipe(2, Medium::Water, "Подпитка");
    boiler.shows("11:00").await;
    boiler.has_recorded(&[("09:00", "10:00"), ("10:00", "11:00")]).await;
}

/// A device with no bridge running, whose archive has a long hole and ends in one.
async fn to_export() -> Boiler {
    let mut boiler = Boiler::at("10:20", "").await;
    boiler.site.bridge.kill();
    let mut state = boiler.meter.state();
    state.archive.holes = vec![at("2024-02-01T02:30")..at("06:00"), at("09:00")..at("23:00")];
    state.archive_requests.clear();
    drop(state);
    boiler
}

fn times(csv: &str) -> Vec<&str> {
    csv.lines().skip(1).map(|row| row.split(',').next().unwrap()).collect()
}

#[tokio::test]
async fn export_leaps_over_holes_and_takes_any_step_of_minutes() {
    let boiler = to_export().await;
    let all = boiler.export(&["archive/2/S", "--from", "1601-01-01T00:00:00Z", "--to", "2100-01-01T00:00:00Z"]).await;
    let ends = ["2024-02-01T01:00", "2024-02-01T02:00", "2024-02-01T03:00", "07:00", "08:00", "09:00"];
    assert_eq!(times(&all.out), ends.map(text), "{}", all.errors);
    assert!(boiler.meter.state().archive_requests.len() < 40);

    let (from, to) = (text("06:20"), text("07:00"));
    let part = boiler.export(&["archive/2/S", "--from", &from, "--to", &to, "--step", "20m"]).await;
    let amount = boiler.meter.state().archived(2, at("06:20")..at("06:40")).unwrap().amount;
    assert_eq!(times(&part.out), ["06:20", "06:40"].map(text));
    assert!(part.out.ends_with(&format!(",archive/2/S,{amount},t,good\r\n")), "{}", part.out);

    let odd = boiler.export(&["--from", &from, "--to", &to, "--step", "90s"]).await;
    assert!(odd.status != 0 && odd.errors.contains("whole minutes"), "{}", odd.errors);
}

#[tokio::test]
async fn an_export_that_fails_half_way_says_where_to_resume() {
    let boiler = to_export().await;
    // The device's zone is six hours ahead.
    boiler.meter.state().wire.faults.only = Some("StartTime=\"2024-03-09T13:00".into());
    boiler.meter.state().wire.faults.always = Some(Fault::Truncate);
    let (from, to) = (text("06:30"), text("10:00"));
    let first = boiler.export(&["archive/*/S", "--from", &from, "--to", &to]).await;
    assert_eq!((first.status, times(&first.out)), (1, vec![text("07:00").as_str(); 3]));

    boiler.meter.state().wire.faults.always = None;
    let resume = first.errors.split("--from ").last().unwrap().trim();
    let rest = boiler.export(&["archive/2/S", "--from", resume, "--to", &to]).await;
    assert_eq!(times(&rest.out), ["08:00", "09:00"].map(text));
}
