//! History is whole, and says so when nobody was reading.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde_json::Value as Json;
use tokio::time::{Instant, sleep};

use super::values::{RESOLUTION, is_archived, true_times};
use super::{Findings, time_of};
use crate::faults::fault::{Fault, LONG, METER_MAX_LEAD, SHORT};
use crate::faults::plant::{Device, Plant, STEERED};
use crate::faults::truth::{Episode, Truth};
use crate::rig::{Http, eventually};

/// A steered point, and its samples over HTTP.
pub struct History {
    point: &'static str,
    samples: Vec<Json>,
}

pub async fn read(plant: &Plant) -> Vec<History> {
    let from = plant.truth.steps[0] - SignedDuration::from_mins(1);
    let mut histories = Vec::new();
    for (point, _) in STEERED {
        let route = point.replacen('/', "/history/", 1);
        let path = format!("/api/{route}?from={from}&to={}&archive=false&limit=100000", Timestamp::now());
        let page = Http::to(plant.site.web_port).get(&path).await;
        assert!(page.status == 200 && page.header("Link").is_none(), "{path}: {}", page.body);
        histories.push(History { point, samples: serde_json::from_str(&page.body).unwrap() });
    }
    histories
}

/// No wrong clock has aged the first value out, and no two samples have one time.
pub fn is_kept(truth: &Truth, histories: &[History]) -> Findings {
    let mut findings = Findings::default();
    for History { point, samples } in histories {
        let oldest = samples.first().map(time_of);
        findings.require(oldest.is_some_and(|it| it <= truth.steps[1]), || format!("{point} begins at {oldest:?}"));
        for pair in samples.windows(2) {
            findings
                .require(time_of(&pair[0]) < time_of(&pair[1]), || format!("{point}: {} then {}", pair[0], pair[1]));
        }
    }
    findings
}

/// A sample holds until the next, so the one before a gap counts as much as those within it.
pub fn is_bad_while_nobody_reads(truth: &Truth, histories: &[History]) -> Findings {
    let mut findings = Findings::default();
    let is_gap = |episode: &&Episode| match episode.fault {
        Fault::Kill => true,
        Fault::Pause => episode.duration() >= LONG,
        _ => false,
    };
    for episode in truth.episodes.iter().filter(is_gap) {
        for History { point, samples } in histories {
            let start = episode.span.start + SignedDuration::from_millis(100);
            let end = episode.span.end - if point.starts_with("boiler") { RESOLUTION } else { SignedDuration::ZERO };
            if end <= start {
                continue;
            }
            let first = samples.partition_point(|sample| time_of(sample) <= start).saturating_sub(1);
            let mut within = samples[first..].iter().take_while(|sample| time_of(sample) < end);
            let good = within.find(|sample| {
                sample["value"].as_f64().is_some_and(|value| !is_archived(truth, point, value, time_of(sample)))
            });
            findings.require(good.is_none(), || format!("{point} is {} during {episode:?}", good.unwrap()));
        }
    }
    findings
}

pub async fn no_period_is_missing(plant: &Plant) -> Findings {
    let now = Timestamp::now();
    let run = plant.truth.steps[0] - SignedDuration::from_mins(1)..now + METER_MAX_LEAD;
    let ends = || -> BTreeSet<_> {
        let records = plant.site.mqtt.all("boiler/history/archive/2/S");
        // A period that was read under a wrong `timezone` does not come again: its gas would be counted twice.
        let ends = records.iter().flat_map(|record| true_times(&plant.truth, Device::Meter, time_of(record)));
        ends.filter(|end| run.contains(end)).collect()
    };
    let due = now - SignedDuration::from_secs(90);
    eventually("the newest period", || ends().last().is_some_and(|&last| last > due)).await;
    let mut findings = Findings::default();
    for pair in Vec::from_iter(ends()).windows(2) {
        findings.require(pair[1].duration_since(pair[0]).as_secs() == 60, || format!("none between {pair:?}"));
    }
    findings
}

pub async fn gaps_are_filled_from_the_archive(plant: &Plant) -> Findings {
    let truth = &plant.truth;
    let is_gap = |episode: &&Episode| matches!(episode.fault, Fault::Kill) && episode.duration() >= SHORT;
    // Recovery goes on beside the polls, so that of the last gap may still be under way.
    let deadline = Instant::now() + 2 * LONG;
    loop {
        let mut findings = Findings::default();
        let samples = plant.site.mqtt.all("grid/history/ti/0.2.7");
        let is_recovered = |sample: &&Json| {
            sample["value"].as_f64().is_some_and(|value| is_archived(truth, "grid/ti/0.2.7", value, time_of(sample)))
        };
        let recovered = samples.iter().filter(is_recovered);
        let times: BTreeSet<_> = recovered.flat_map(|it| true_times(truth, Device::Gate, time_of(it))).collect();
        for gap in truth.episodes.iter().filter(is_gap) {
            findings.require(times.range(gap.span.clone()).next().is_some(), || format!("nothing during {gap:?}"));
        }
        if findings.failures.is_empty() || Instant::now() > deadline {
            return findings;
        }
        sleep(Duration::from_millis(500)).await;
    }
}
