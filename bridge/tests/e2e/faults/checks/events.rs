//! Events are not lost or repeated, and none that could open a door is stale.

use std::collections::HashSet;
use std::ops::Range;

use jiff::{SignedDuration, Timestamp};
use serde_json::Value as Json;

use super::{Findings, SLACK};
use crate::faults::plant::{ALCOHOL_LIMIT, EVENT_LOGS};
use crate::faults::truth::{Reply, Route, Truth};
use crate::rig::Message;

const LATE_AFTER: SignedDuration = SignedDuration::from_secs(5);

fn step_in(field: &Json) -> Option<usize> {
    field.as_str()?.parse().ok()
}

/// The step of each event, with the repeats of an id left out. A test's record has its visitor's card, but is no swipe.
fn steps_on(messages: &[Message], topic: &str, field: &str) -> Vec<usize> {
    let mut seen = HashSet::new();
    let events = messages.iter().filter(|message| message.topic == topic).map(Message::json);
    let firsts = events.filter(|event| seen.insert(event["id"].to_string()) && event["result"].is_null());
    firsts.filter_map(|event| step_in(&event[field])).collect()
}

pub fn none_is_lost(truth: &Truth, messages: &[Message]) -> Findings {
    let mut findings = Findings::default();
    for (topic, field) in EVENT_LOGS {
        let mut previous = 0;
        for step in steps_on(messages, topic, field).into_iter().chain([truth.steps.len()]) {
            findings.require(step == previous + 1, || format!("{topic} has {step} after {previous}"));
            previous = step;
        }
    }
    findings
}

pub fn no_swipe_comes_twice(messages: &[Message]) -> Findings {
    let mut findings = Findings::default();
    for pair in steps_on(messages, "door/event/card", "card").windows(2) {
        findings.require(pair[0] < pair[1], || format!("card {} came after {}", pair[1], pair[0]));
    }
    findings
}

/// Each delivery that is not `late`, repeats included, with the time of its arrival.
fn fresh<'a>(messages: &'a [Message], topic: &'a str) -> impl Iterator<Item = (Json, Timestamp)> + 'a {
    let events = messages.iter().filter(move |message| message.topic == topic).map(|it| (it.json(), it.arrived));
    events.filter(|(event, _)| event["late"] != true)
}

fn require_fresh(findings: &mut Findings, truth: &Truth, way: Range<Timestamp>, route: Route, message: &Json) {
    let age = truth.age(way, route);
    findings.require(age < LATE_AFTER + SLACK, || format!("{age:#} old over {route:?}: {message}"));
}

/// When the breath with this result was taken, if there was one and the outcome is right for it.
fn breath_of(truth: &Truth, message: &Json) -> Option<Timestamp> {
    let result = message["result"].as_f64()?;
    let outcome = if result <= ALCOHOL_LIMIT { "pass" } else { "fail" };
    truth.breaths.get(&result.to_bits()).copied().filter(|_| message["outcome"] == outcome)
}

fn has_verdict(message: &Json) -> bool {
    message["outcome"] == "pass" || message["outcome"] == "fail"
}

pub fn fresh_cards_are_not_stale(truth: &Truth, messages: &[Message]) -> Findings {
    let mut findings = Findings::default();
    for (event, arrived) in fresh(messages, "door/event/card") {
        let swiped = truth.steps[step_in(&event["card"]).unwrap()];
        require_fresh(&mut findings, truth, swiped..arrived, Route::Mqtt, &event);
    }
    findings.at_least(truth.steps.len() / 10)
}

pub fn fresh_tests_are_not_stale(truth: &Truth, messages: &[Message]) -> Findings {
    let mut findings = Findings::default();
    for (event, arrived) in fresh(messages, "door/event/test").filter(|(event, _)| has_verdict(event)) {
        match breath_of(truth, &event) {
            Some(breath) => require_fresh(&mut findings, truth, breath..arrived, Route::Mqtt, &event),
            None => findings.require(false, || format!("nobody blew this: {event}")),
        }
    }
    findings.at_least(truth.breaths.len() / 10)
}

pub fn awaited_outcomes_are_not_stale(truth: &Truth, replies: &[Reply]) -> Findings {
    let mut findings = Findings::default();
    for Reply { body, arrived } in replies.iter().filter(|reply| has_verdict(&reply.body)) {
        let command = &truth.commands[body["id"].as_str().unwrap()];
        match breath_of(truth, body).filter(|&breath| breath > command.sent) {
            Some(breath) => require_fresh(&mut findings, truth, breath..*arrived, command.route, body),
            None => findings.require(false, || format!("nobody blew this after the call: {body}")),
        }
    }
    findings.at_least(truth.breaths.len() / 30)
}
