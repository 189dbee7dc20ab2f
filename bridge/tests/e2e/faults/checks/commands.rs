//! A command runs at most once and only while it is fresh, and its result is true.

use std::collections::HashSet;

use super::{Findings, SLACK};
use crate::faults::plant::{Device, TIMEOUT};
use crate::faults::truth::{Reply, Route, Truth, Write};

/// Commands over MQTT keep their order too. Over HTTP each has a connection of its own, so they have none.
pub fn none_runs_twice(truth: &Truth) -> Findings {
    let mut findings = Findings::default();
    let writes = truth.writes.lock();
    for device in [Device::Gate, Device::Door] {
        for route in [Route::Mqtt, Route::Http] {
            let is_wanted = |write: &&Write| write.device == device && truth.commands[&write.id()].route == route;
            let mut steps: Vec<_> = writes.iter().filter(is_wanted).map(|write| write.step).collect();
            if route == Route::Http {
                steps.sort_unstable();
            }
            findings.require(!steps.is_empty(), || format!("no command ran at {device:?} over {route:?}"));
            for pair in steps.windows(2) {
                findings.require(pair[0] < pair[1], || format!("{device:?} ran {pair:?} over {route:?}"));
            }
        }
    }
    findings
}

pub fn no_result_is_false(truth: &Truth, replies: &[Reply]) -> Findings {
    let mut findings = Findings::default();
    let ran: HashSet<_> = truth.writes.lock().iter().map(Write::id).collect();
    for Reply { body, .. } in replies.iter().filter(|reply| reply.body["target"] != "startTest") {
        let has_run = body["id"].as_str().is_some_and(|id| ran.contains(id));
        let is_true = body["error"] == "unconfirmed" || body["ok"] == has_run;
        findings.require(is_true, || format!("has run: {has_run}, but the result is {body}"));
    }
    findings.at_least(1)
}

pub fn none_runs_stale(truth: &Truth) -> Findings {
    let mut findings = Findings::default();
    for write in truth.writes.lock().iter() {
        let command = &truth.commands[&write.id()];
        let age = truth.age(command.sent..write.ran, command.route);
        // Only `expires` tells the bridge of a stalled link to the broker, so for it that is no excuse.
        let has_expired = command.expires.is_some_and(|expires| {
            truth.age(command.sent..write.ran, Route::Http) > expires.duration_since(command.sent) + SLACK
        });
        // It may wait for `timeout` in the queue, and as long again for a connection.
        findings.require(age < 2 * TIMEOUT + SLACK && !has_expired, || {
            let delay = write.ran.duration_since(command.sent);
            format!("{} over {:?} ran after {delay:#}; expired: {has_expired}", write.id(), command.route)
        });
    }
    findings.at_least(1)
}
