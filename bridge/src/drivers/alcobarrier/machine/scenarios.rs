//! Chosen sequences of inputs, on made-up time.

use fieldbridge_codec::Decode;
use fieldbridge_codec::alcobarrier::Decoder;

use super::*;
use crate::model::LATE_AFTER;

/// States are written as `4`, `5/1` or `6=0.02`: a code with its detail or its result. `#7` is a swipe.
fn reports(states: &str, is_full: bool) -> Vec<Report> {
    let mut reports = Vec::new();
    for state in states.split_whitespace() {
        let json = match state.strip_prefix('#') {
            Some(card) => format!(r#"{{"WiegandIN":{{"WiegandLSB":{card}}}}}"#),
            None => format!(r#"{{"AnalyzerStat":{}}}"#, analyzer(state)),
        };
        let take = |item: Item<'_>| match item {
            Item::Status(status) if !is_full => reports.extend(Report::of(&Item::Change(status))),
            item => reports.extend(Report::of(&item)),
        };
        Decoder::new().feed(json.as_bytes(), take).unwrap();
    }
    reports
}

fn analyzer(state: &str) -> String {
    format!(r#"{{"Code":{}}}"#, state.replace('/', r#","AdCode":"#).replace('=', r#","Result":"#))
}

struct Bench {
    machine: StatusMachine,
    now: Moment,
    output: Vec<String>,
    stamps: Vec<Timestamp>,
}

impl Bench {
    /// Runs the steps, which `;` separates, on a device that is on standby and records its changes.
    fn run(script: &str) -> Self {
        let now = Moment { instant: Instant::now(), wall: Timestamp::UNIX_EPOCH };
        let machine = StatusMachine::new(Duration::from_secs(10));
        let mut bench = Self { machine, now, output: Vec::new(), stamps: Vec::new() };
        ["full 4", "poll"].into_iter().for_each(|step| bench.step(step));
        bench.output.clear();
        script.split("; ").for_each(|step| bench.step(step));
        bench
    }

    fn step(&mut self, step: &str) {
        let (verb, rest) = step.split_once(' ').unwrap_or((step, ""));
        let machine = &mut self.machine;
        match verb {
            "poll" | "full" => {
                let poll = machine.begin_poll(self.now);
                let reply = StatusReply { reports: reports(rest, verb == "full"), record_id: Some(1) };
                machine.end_poll(poll, None, reply, self.now);
            }
            "lose" => _ = machine.take_record_id(),
            "open" | "push" => {
                for report in reports(rest, verb == "open") {
                    assert!(machine.stream_report(machine.begin_stream(), &report, self.now));
                }
            }
            "close" => assert!(machine.end_stream(self.now)),
            "offline" => machine.went_offline(self.now),
            "ask" => machine.test_asked(self.now),
            "start" => machine.begin_test(self.now),
            "reply" => {
                let states: Vec<_> = rest.split(' ').map(analyzer).collect();
                let json = format!(r#"{{"startTest":"Ok","Result":[{}]}}"#, states.join(","));
                Decoder::new().feed(json.as_bytes(), |item| machine.test_reply_item(&item)).unwrap();
                let result = machine.end_test(Ok(()), self.now).result;
                self.output.push(result.map_or_else(|error| error.kind.name(), |_| "answered").into());
            }
            "follow" => machine.begin_test_without_reply(self.now),
            "answer" => {
                assert!(machine.test_may_have_ended());
                let result = machine.end_test(Ok(()), self.now).result;
                self.output.push(result.map_or_else(|error| error.kind.name().into(), |it| it[0].1.to_string()));
            }
            "stall" => {
                self.now = self.now + Duration::from_secs(rest.parse().unwrap());
                machine.tick(self.now);
            }
            "quiet" => (0..rest.parse().unwrap()).for_each(|_: u32| ["stall 1", "poll"].map(|it| self.step(it))[0]),
            _ => panic!("{step}"),
        }
        self.note_actions();
    }

    /// Notes events by name, `test/outcome` in angle brackets, and lateness as `!`.
    fn note_actions(&mut self) {
        let mark =
            |since: Option<Moment>| if since.is_none_or(|it| self.now.since(it) > LATE_AFTER) { "!" } else { "" };
        for action in self.machine.take_actions() {
            self.output.push(match action {
                Action::Test { ending: TestEnd::Reported(end), since, .. } => format!("{}{}", end.name(), mark(since)),
                Action::Test { ending, since, .. } => format!("{ending:?}{}", mark(since)),
                Action::Swipe { card, since, .. } => format!("#{card}{}", mark(since)),
                Action::Outcome(outcome) => format!("<{}>", outcome.map_or("", Outcome::name)),
                Action::Result(result) => {
                    self.stamps.push(result.time);
                    continue;
                }
                _ => continue,
            });
        }
    }
}

fn check(cases: &[(&str, &str)]) {
    for (script, wanted) in cases {
        assert_eq!(Bench::run(script).output.join(" "), *wanted, "{script}");
    }
}

#[test]
fn an_event_is_as_old_as_the_last_poll_that_proves_its_absence() {
    check(&[
        ("quiet 60; poll #7 5/0 6=0", "#7 <pass> pass"),
        ("stall 6; poll #7 5/0 6=0", "#7! pass!"),
        ("poll 5/0; stall 6; full 6=0", "Unseen!"),
        ("poll 6=0", "PassWithoutBreath!"),
        ("open 4; quiet 60; push #7 5/0 6=0", "#7 <pass> pass"),
        ("open 4; poll; stall 6; push #7 5/0 6=0", "#7! pass!"),
        // The polls recover first, and the status looks as it did before the stall.
        ("open 4; poll; stall 6; poll 5/0 6=0 4; poll; push 5/0 6=0 4", "pass!"),
        ("open 4; poll; lose; stall 30; full 4; poll; push 5/0 6=0 4", "pass!"),
        // Only the stream is stalled.
        ("open 4; poll; poll 5/0 6=0 4; quiet 6; push 5/0 6=0 4", "pass!"),
        ("open 4; poll; push 5/0; poll 5/0 6=0 4 #7; stall 1; close", "<pass> pass <> #7"),
    ]);
}

#[test]
fn an_awaited_test_is_answered_only_while_its_end_is_fresh() {
    check(&[
        ("start; poll 5/0; quiet 60; reply 5/0 6=0", "answered"),
        ("start; poll 5/0; stall 6; reply 5/0 6=0", "unconfirmed"),
        ("start; poll 5/0 6=0 4 5/0; quiet 6; reply 5/0 6=0", "<pass> pass <> unconfirmed"),
        ("start; poll 5/0; lose; stall 4; full 5/0; quiet 2; reply 5/0 6=0", "unconfirmed"),
        ("open 4; start; push 5/0; poll 5/0; quiet 9; poll 6=0; reply 5/0 6=0", "answered"),
        ("poll 5/0; start; poll 6=0 5/0; quiet 6; reply 5/0 6=0", "<pass> pass <> unconfirmed"),
        ("start; reply 6=0", "unconfirmed"),
    ]);
}

#[test]
fn a_test_with_no_reply_gets_only_the_end_of_the_test_that_was_found_running() {
    for (script, wanted) in [
        ("poll 5/0; quiet 60; poll 5/1 7=0.4 4 5/0 6=0", "fail"),
        ("poll 5/0; poll 4 5/0 6=0", "interrupted"),
        ("poll 5/0; poll 5/1 6=0", "pass"),
        ("poll 5/0 6=0 4 5/0; poll 6=0", "unconfirmed"),
        ("poll 5/0; stall 6; poll 6=0", "unconfirmed"),
        ("poll 5/0; lose; full 5/0; poll 6=0", "unconfirmed"),
        ("poll 5/0; offline; full 5/0; poll 6=0", "unconfirmed"),
    ] {
        let answer = Bench::run(&format!("follow; {script}; answer")).output.pop().unwrap();
        assert_eq!(answer.trim_matches('"'), wanted, "{script}");
    }
}

#[test]
fn the_outcome_is_emptied_once_it_may_be_another_persons() {
    for next in
        ["ask", "poll 3/1", "poll 5/0", "poll 0/6", "stall 6", "quiet 30", "offline", "lose; full 4", "open 4; close"]
    {
        check(&[(&format!("poll 5/0 6=0 4; {next}"), "<pass> pass <>")]);
    }
    check(&[
        ("poll 5/0 7=0.4 4; quiet 29", "<fail> fail"),
        ("poll 5/0 4 #7", "<interrupted> Aborted <> #7"),
        ("poll 5/0; ask; poll 6=0", "pass"),
    ]);
}

#[test]
fn each_result_has_a_stamp_of_its_own_which_for_a_late_one_is_the_earliest_possible() {
    let stamps = |script| Bench::run(script).stamps.into_iter().map(Timestamp::as_millisecond).collect::<Vec<_>>();
    assert_eq!(stamps("stall 1; poll 5/0 6=0 5/0 6=0; offline; stall 9; full 6=0"), [1000, 1001, 1001]);
    assert_eq!(stamps("quiet 2; stall 30; poll 5/0 6=0"), [2000]);
}

#[test]
fn a_stream_that_a_poll_has_overtaken_is_not_followed() {
    let mut bench = Bench::run("poll");
    let requested = bench.machine.begin_stream();
    bench.step("poll 5/0");
    assert!(!bench.machine.stream_report(requested, &reports("4", true)[0], bench.now));
}

#[test]
fn a_poll_is_due_long_before_an_event_would_be_late() {
    let mut bench = Bench::run("stall 1");
    bench.machine.tick(bench.now + Duration::from_secs(1));
    assert!(matches!(bench.machine.take_actions().next(), Some(Action::Poll)));
}
