//! Values are true, and so are their times, as nearly as the bridge could know them.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

use fieldbridge::sim::ipgate;
use jiff::{SignedDuration, Timestamp};
use serde_json::Value as Json;

use super::{Findings, SLACK, time_of};
use crate::faults::fault::{Fault, WRONG_ZONES};
use crate::faults::plant::{Device, Plant, STEERED};
use crate::faults::truth::{Episode, Truth};
use crate::rig::Message;

/// The meter's stamps are whole seconds.
pub const RESOLUTION: SignedDuration = SignedDuration::from_secs(1);
/// A reply may wait through a pause that is too short to count as an outage.
const MAX_READ_DELAY: SignedDuration = SignedDuration::from_secs(3);

pub struct Sample {
    /// With its device, such as `grid/ti/0.2.7`.
    point: String,
    /// From a `value` topic, not from `history`.
    is_live: bool,
    time: Timestamp,
    body: Json,
}

impl Sample {
    fn is_periodic(&self) -> bool {
        self.point.starts_with("boiler/archive/")
    }

    /// A period of the meter's archive, which bears the time of its end.
    fn is_record(&self) -> bool {
        self.is_periodic() && self.body["quality"] != "bad"
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {} {}", if self.is_live { "value" } else { "history" }, self.point, self.body)
    }
}

pub fn samples(messages: &[Message]) -> Vec<Sample> {
    let sample = |message: &Message| {
        let [device, verb @ ("value" | "history"), name] = message.topic.splitn(3, '/').collect::<Vec<_>>()[..] else {
            return None;
        };
        let body = message.json();
        Some(Sample { point: format!("{device}/{name}"), is_live: verb == "value", time: time_of(&body), body })
    };
    messages.iter().filter_map(sample).collect()
}

fn widened(span: &Range<Timestamp>, by: SignedDuration) -> Range<Timestamp> {
    span.start - by..span.end + by
}

/// What the time of a record from a device's archive may really be: a wrong `timezone` shifts it beyond repair.
pub fn true_times(truth: &Truth, device: Device, time: Timestamp) -> impl Iterator<Item = Timestamp> {
    let was_used = move |name: &str| {
        let uses = |fault| matches!(fault, Fault::WrongZone { device: it, zone, .. } if it == device && zone == name);
        truth.episodes.iter().any(|episode| uses(episode.fault))
    };
    WRONG_ZONES.into_iter().filter(move |(zone, _)| was_used(zone)).map(move |(_, error)| time - error).chain([time])
}

/// Whether `time` is in `span`, by the true clock or by the host's while that was wrong.
fn is_within(truth: &Truth, time: Timestamp, span: &Range<Timestamp>) -> bool {
    let explains = |episode: &Episode| match episode.fault {
        Fault::HostClock { offset, .. } => {
            widened(span, RESOLUTION).contains(&(time - offset))
                && widened(&episode.span, MAX_READ_DELAY + SLACK).contains(&(time - offset))
        }
        _ => false,
    };
    span.contains(&time) || truth.episodes.iter().any(explains)
}

/// Whether the gate's archive has this value at this time.
pub fn is_archived(truth: &Truth, point: &str, value: f64, time: Timestamp) -> bool {
    let Some(address) = point.strip_prefix("grid/ti/") else { return false };
    true_times(truth, Device::Gate, time).any(|time| ipgate::retro_value(address, time) == value)
}

pub fn are_true(plant: &Plant, samples: &[Sample]) -> Findings {
    let mut findings = Findings::default();
    let truth = &plant.truth;
    // The meter's archive ends at its own present, and some periods were read while that was ahead.
    let mut meter = plant.meter.state();
    meter.clock.skew = SignedDuration::from_hours(24);
    for sample in samples {
        let Some(value) = sample.body["value"].as_f64() else { continue };
        if let Some(period) = sample.body["period"].as_i64().filter(|_| sample.point == "boiler/archive/2/S") {
            let archived = |end| meter.archived(2, end - SignedDuration::from_secs(period)..end);
            let is_true =
                true_times(truth, Device::Meter, sample.time).filter_map(archived).any(|it| it.amount == value);
            findings.require(is_true, || format!("not in the archive: {sample}"));
        } else if let Some((_, base)) = STEERED.iter().find(|(point, _)| *point == sample.point) {
            let span = Some(value - base).filter(|step| *step >= 0.0 && step.fract() == 0.0);
            let span = span.and_then(|step| truth.span_of(step as usize));
            let stamps = span.as_ref().map(|span| span.start - RESOLUTION..span.end + MAX_READ_DELAY + SLACK);
            let is_true = stamps.is_some_and(|stamps| is_within(truth, sample.time, &stamps))
                || (!sample.is_live && is_archived(truth, &sample.point, value, sample.time));
            findings.require(is_true, || format!("true during {span:?}: {sample}"));
        }
    }
    meter.clock.skew = SignedDuration::ZERO;
    findings.at_least(truth.steps.len() / 2)
}

pub fn go_back_only_at_a_correction(truth: &Truth, samples: &[Sample]) -> Findings {
    let is_of_a_clock_fault = |sample: &Sample| {
        let margin = if sample.is_periodic() { SignedDuration::from_mins(2) } else { MAX_READ_DELAY + SLACK };
        truth.episodes.iter().any(|Episode { fault, span }| {
            let span = widened(span, margin);
            match *fault {
                Fault::HostClock { offset, .. } => !sample.is_record() && span.contains(&(sample.time - offset)),
                Fault::DeviceClock { device, .. } | Fault::WrongZone { device, .. } => {
                    sample.point.starts_with(device.name())
                        && true_times(truth, device, sample.time).any(|time| span.contains(&time))
                }
                _ => false,
            }
        })
    };
    let mut findings = Findings::default();
    let mut newest = HashMap::new();
    let mut newest_record = HashMap::new();
    for sample in samples.iter().filter(|sample| sample.is_live) {
        let before = newest.insert(&sample.point, sample);
        // After an outage the newest period comes again with its own time, so a record is compared only with records.
        let before = if sample.is_record() { newest_record.insert(&sample.point, sample) } else { before };
        let Some(before) = before else { continue };
        let is_allowed = before.time <= sample.time || is_of_a_clock_fault(before) || is_of_a_clock_fault(sample);
        findings.require(is_allowed, || format!("{sample} after {}", before.body));
    }
    findings
}

/// One sample may be delivered twice, and on both topics.
pub fn never_share_a_time(samples: &[Sample]) -> Findings {
    let mut findings = Findings::default();
    let mut by_time = HashMap::new();
    for sample in samples {
        let first: &Sample = by_time.entry((&sample.point, sample.time)).or_insert(sample);
        let is_same = ["value", "quality", "reason"].iter().all(|field| first.body[field] == sample.body[field]);
        findings.require(is_same, || format!("{sample} and {first}"));
    }
    findings
}

/// All clocks are right again by now, so even a value that has not changed must not bear a time of a wrong one.
pub fn end_with_right_times(truth: &Truth, samples: &[Sample]) -> Findings {
    let mut findings = Findings::default();
    let run = widened(&(truth.steps[0]..Timestamp::now()), SignedDuration::from_mins(5));
    let newest: HashMap<_, _> = samples.iter().filter(|it| it.is_live).map(|it| (&it.point, it)).collect();
    for sample in newest.values() {
        findings.require(run.contains(&sample.time), || sample.to_string());
    }
    findings.at_least(STEERED.len())
}
