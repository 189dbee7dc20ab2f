//! `export` against the archive and the event log.

use fieldbridge::sim::ipgate::{Event, Simulator, retro_value};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::{scripted, substation};
use crate::rig::{self, Finished, Plug, Process, cli};

async fn export(plug: &Plug, settings: &str, arguments: &str) -> Finished {
    let bridge = Process::new(&rig::device("grid", "ipgate", plug, settings));
    let file = bridge.config_file();
    let fixed = ["export", "grid", "--config", file.to_str().unwrap()];
    cli(&fixed.into_iter().chain(arguments.split(' ')).collect::<Vec<_>>(), b"").await
}

/// The time of each row, once its value has proved to be the archive's for that point and time.
fn times(exported: &Finished) -> Vec<Timestamp> {
    let time = |row: &str| {
        let cells: Vec<_> = row.split(',').collect();
        let time = cells[0].parse().unwrap();
        assert_eq!(cells[2].parse(), Ok(retro_value(&cells[1]["ti/".len()..], time)), "{row}");
        time
    };
    exported.out.lines().skip(1).filter(|row| !row.contains(",bad")).map(time).collect()
}

fn berlin() -> (Simulator, &'static str) {
    (Simulator::new(TimeZone::get("Europe/Berlin").unwrap()), "timezone = 'Europe/Berlin'")
}

#[tokio::test]
async fn values_are_paged_within_the_limits_of_the_gate() {
    let gate = substation();
    let plug = Plug::new(&gate, Simulator::serve);
    let all = times(&export(&plug, "", "--from 2025-03-01 --to 2025-03-03").await);
    assert!(all.len() == 7 * 2880 && all.is_sorted());
    gate.state().quirks.bracket_each_value = true;
    let one = times(&export(&plug, "retro_step = '45s'", "ti/0.2.6 --from 2025-03-01 --to 2025-03-02").await);
    assert!(one.len() == 1920 && one.is_sorted_by(|a, b| a < b));
    assert_eq!(gate.state().complaints, [""; 0]);
}

#[tokio::test]
async fn values_keep_their_points_whichever_way_the_arrays_run_and_however_few_fit() {
    let gate = substation();
    let plug = Plug::new(&gate, Simulator::serve);
    gate.state().max_samples = 100;
    for by_moment in [false, true] {
        gate.state().quirks.retro_by_moment = by_moment;
        for minutes in [2, 3, 5, 6, 59] {
            let span = format!("--from 2025-03-01T00:00Z --to 2025-03-01T00:{minutes:02}Z");
            assert_eq!(times(&export(&plug, "", &span).await).len(), 7 * minutes);
        }
        assert_eq!(times(&export(&plug, "", "--from 2025-03-01 --to 2025-03-02").await).len(), 7 * 1440);
    }
}

#[tokio::test]
async fn no_value_gets_a_wrong_time_across_daylight_saving() {
    let (gate, zone) = berlin();
    let plug = Plug::new(&gate, Simulator::serve);
    assert_eq!(times(&export(&plug, zone, "ti/0.2.6 --from 2025-03-30 --to 2025-03-31").await).len(), 23 * 60);
    let autumn = export(&plug, zone, "ti/0.2.6 --from 2025-10-26 --to 2025-10-27").await;
    assert!(times(&autumn).len() == 23 * 60 && autumn.errors.contains("daylight saving"), "{}", autumn.errors);
}

#[tokio::test]
async fn centuries_without_values_cost_few_requests() {
    let gate = substation();
    gate.state().retro_since = "2025-03-01T00:00Z".parse().unwrap();
    let exported =
        export(&Plug::new(&gate, Simulator::serve), "", "ti/0.2.6 --from 1601-01-01 --to 2025-03-02T00:00Z").await;
    assert_eq!(times(&exported).len(), 1440, "{}", exported.errors);
    assert!(gate.state().queries.iter().filter(|query| *query == "retro").count() < 200);
}

#[tokio::test]
async fn a_reply_with_another_number_of_samples_is_never_used() {
    let plug =
        scripted(&[("instant", r#"{"ti":[{"v":"1"},{"v":"2"}]}"#), ("retro", r#"{"ti":[[{"v":"1"},{"v":"2"}]]}"#)]);
    let exported = export(&plug, "", "ti/1.1.4 --from 2025-03-01T00:00Z --to 2025-03-01T00:03Z").await;
    assert!(exported.status == 1 && times(&exported).is_empty() && exported.errors.contains("more or fewer"));
}

#[tokio::test]
async fn an_export_that_fails_half_way_resumes_where_it_says() {
    let gate = substation();
    let plug = Plug::new(&gate, Simulator::serve);
    gate.state().wire.faults.only = Some(r#""start":"01.03.2025 15:00""#.into());
    gate.state().wire.faults.always = Some(fieldbridge::sim::Fault::Truncate);
    let first = export(&plug, "", "ti/0.2.6 --from 2025-03-01 --to 2025-03-02").await;
    assert_eq!(first.status, 1);
    gate.state().wire.faults.always = None;
    let from = first.errors.rsplit("--from ").next().unwrap().trim();
    let rest = export(&plug, "", &format!("ti/0.2.6 --from {from} --to 2025-03-02")).await;
    let all = [times(&first), times(&rest)].concat();
    assert!(all.len() == 1440 && all.is_sorted_by(|a, b| a < b));
}

#[tokio::test]
async fn events_are_exported_with_their_true_times_through_the_repeated_hour() {
    let (gate, zone) = berlin();
    let start: Timestamp = "2025-10-25T20:00Z".parse().unwrap();
    let stamps: Vec<_> = (0..100).map(|n| start + SignedDuration::from_mins(5 * n)).collect();
    let event = gate.state().record("ts/20.1.1", 2, "Отключен");
    gate.state().events = stamps.iter().map(|&time| Event { time, ..event.clone() }).collect();
    gate.state().max_events = 30;
    let exported = export(&Plug::new(&gate, Simulator::serve), zone, "--events --from 1601-01-01 --to now").await;
    let time = |row: &str| row.split(',').find_map(|cell| cell.parse::<Timestamp>().ok()).unwrap();
    assert_eq!(exported.out.lines().skip(1).map(time).collect::<Vec<_>>(), stamps, "{}", exported.errors);
}
