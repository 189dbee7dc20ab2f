//! What the clients got, against the truth. Every check runs, so that one failure does not hide another.

mod commands;
mod events;
mod history;
mod values;

use jiff::{SignedDuration, Timestamp};
use serde_json::Value as Json;

use super::plant::Plant;
use super::truth::Reply;
use crate::rig::Message;

/// Allowed for the broker, the simulators and the test itself on a loaded machine.
const SLACK: SignedDuration = SignedDuration::from_secs(2);

/// How many things a check has looked at, and what was wrong with them.
#[derive(Default)]
struct Findings {
    checked: usize,
    failures: Vec<String>,
}

impl Findings {
    fn require(&mut self, holds: bool, failure: impl FnOnce() -> String) {
        self.checked += 1;
        if !holds {
            self.failures.push(failure());
        }
    }

    /// A check that has seen too little could not have failed.
    fn at_least(mut self, count: usize) -> Self {
        if self.checked < count {
            self.failures.push(format!("only {} were checked, not {count}", self.checked));
        }
        self
    }
}

pub async fn all(plant: &mut Plant) {
    plant.wait_for_events().await;
    let periods = history::no_period_is_missing(plant).await;
    let recovered = history::gaps_are_filled_from_the_archive(plant).await;
    let histories = history::read(plant).await;
    let messages = plant.site.mqtt.since(Timestamp::MIN);
    let timed = plant.controller.since(Timestamp::MIN);
    let replies = replies(plant, &timed);
    let samples = values::samples(&messages);
    let truth = &plant.truth;
    let checks = [
        ("no event is lost", events::none_is_lost(truth, &messages)),
        ("no swipe comes twice", events::no_swipe_comes_twice(&messages)),
        ("a fresh card is not stale", events::fresh_cards_are_not_stale(truth, &timed)),
        ("a fresh test is not stale", events::fresh_tests_are_not_stale(truth, &timed)),
        ("an awaited outcome is not stale", events::awaited_outcomes_are_not_stale(truth, &replies)),
        ("no command runs twice", commands::none_runs_twice(truth)),
        ("no result is false", commands::no_result_is_false(truth, &replies)),
        ("no stale command runs", commands::none_runs_stale(truth)),
        ("values and their times are true", values::are_true(plant, &samples)),
        ("times go back only at a correction", values::go_back_only_at_a_correction(truth, &samples)),
        ("no two samples share a time", values::never_share_a_time(&samples)),
        ("no wrong time is retained", values::end_with_right_times(truth, &samples)),
        ("no period is missing", periods),
        ("the gate's archive fills each gap", recovered),
        ("history is kept", history::is_kept(truth, &histories)),
        ("history is bad while nobody reads", history::is_bad_while_nobody_reads(truth, &histories)),
    ];
    for (name, Findings { checked, failures }) in &checks {
        println!("{name}: {} failures in {checked}", failures.len());
        failures.iter().take(5).for_each(|failure| println!("    {failure}"));
    }
    let failed: Vec<_> = checks.iter().filter(|(_, it)| !it.failures.is_empty()).map(|(name, _)| name).collect();
    assert!(failed.is_empty(), "failed: {failed:?}");
}

/// The results of commands, from MQTT and HTTP. A test that nobody has come for has none.
fn replies(plant: &mut Plant, messages: &[Message]) -> Vec<Reply> {
    let results = messages.iter().filter(|message| message.topic.ends_with("/result"));
    let mut replies: Vec<_> = results.map(|message| Reply { body: message.json(), arrived: message.arrived }).collect();
    while let Some(reply) = plant.http_requests.try_join_next() {
        replies.extend(reply.unwrap());
    }
    replies
}

fn time_of(message: &Json) -> Timestamp {
    message["time"].as_str().unwrap().parse().unwrap()
}
