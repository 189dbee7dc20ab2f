//! Runs the machine against a model of a device whose reports arrive in any order.

use fieldbridge_codec::Decode;
use fieldbridge_codec::alcobarrier::Decoder;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::model::{CommandResult, LATE_AFTER};

/// A test takes five states: standby, waiting for breath, breath, analysis, and its end.
const STATES: usize = 5;
const END: usize = STATES - 1;

/// The device's states are numbered from 0. Each carries its number as `Result`, so that it can be recognised.
fn state(number: usize) -> String {
    let code = ["4", r#"5,"AdCode":0"#, r#"5,"AdCode":1"#, r#"5,"AdCode":3"#].get(number % STATES).copied();
    let code = code.unwrap_or(if outcome(number) == Outcome::Pass { "6" } else { "7" });
    format!(r#"{{"Code":{code},"Result":{number}}}"#)
}

fn outcome(number: usize) -> Outcome {
    if (number / STATES).is_multiple_of(2) { Outcome::Pass } else { Outcome::Fail }
}

fn report(number: usize, is_full: bool) -> Report {
    let mut report = None;
    let json = format!(r#"{{"AnalyzerStat":{}}}"#, state(number));
    Decoder::new().feed(json.as_bytes(), |item| report = Report::of(&item)).unwrap();
    Report { is_full, ..report.unwrap() }
}

/// `Poll`, `Stream` and `Test` each move that exchange on by one message.
#[derive(Debug, Clone, Copy)]
enum Step {
    Device,
    Poll,
    Stream,
    Test,
    LosePoll,
    LoseStream,
    LoseTest,
    Offline,
    /// A second passes, and then a poll is answered at once.
    Second,
    /// Nothing moves for 3 s, as on a stalled link or in a paused process.
    Stall,
}

#[derive(Default)]
enum PollState {
    #[default]
    Idle,
    Sent(Poll),
    Answered(Poll, Option<StatusReply>, StatusReply),
}

#[derive(Default)]
enum StreamState {
    #[default]
    Closed,
    Requested(Sequence),
    /// With the number of the next state to deliver.
    Open(Sequence, usize),
}

struct TestReply {
    decoder: Decoder,
    next: usize,
    end: usize,
}

struct World {
    machine: StatusMachine,
    now: Moment,
    device: usize,
    /// When the device entered each state.
    entered: Vec<Moment>,
    poll: PollState,
    stream: StreamState,
    test: Option<TestReply>,
    /// The numbers of the published states.
    published: Vec<usize>,
    /// Each `test` event that has an outcome: the number of its end state, the outcome, and whether it was late.
    events: Vec<(usize, Outcome, bool)>,
    /// Each awaited test: the number of its end state, its age if the reply delivered it, and the result.
    results: Vec<(usize, Option<Duration>, CommandResult)>,
}

impl World {
    fn run(steps: &[Step]) -> Self {
        let now = Moment { instant: Instant::now(), wall: Timestamp::UNIX_EPOCH };
        let mut world = Self {
            machine: StatusMachine::new(Duration::from_secs(10)),
            now,
            device: 0,
            entered: vec![now],
            poll: PollState::Idle,
            stream: StreamState::Closed,
            test: None,
            published: Vec::new(),
            events: Vec::new(),
            results: Vec::new(),
        };
        world.catch_up();
        world.catch_up();
        steps.iter().for_each(|&step| world.step(step));
        world
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Device => self.step_device(),
            Step::Poll => self.step_poll(),
            Step::Stream => self.step_stream(),
            Step::Test => self.step_test(),
            Step::LosePoll => self.poll = PollState::Idle,
            Step::LoseStream => {
                self.stream = StreamState::Closed;
                self.machine.end_stream(self.now);
            }
            Step::LoseTest => self.end_test(Err(Fault::new("reset").into())),
            Step::Offline => {
                self.stream = StreamState::Closed;
                self.poll = PollState::Idle;
                self.machine.went_offline(self.now);
            }
            Step::Second => {
                self.now = self.now + Duration::from_secs(1);
                self.catch_up();
            }
            Step::Stall => self.now = self.now + Duration::from_secs(3),
        }
        for action in self.machine.take_actions() {
            match action {
                Action::Status(status) => {
                    self.published.push(status.analyzer.known().unwrap().result.known().unwrap() as usize);
                }
                Action::Test { ending: TestEnd::Reported(outcome), result, since } => {
                    let end = result.value.unwrap() as usize;
                    assert!(since.is_none_or(|it| it.instant <= self.entered[end].instant), "{end} is too young");
                    self.events.push((end, outcome, since.is_none_or(|it| self.now.since(it) > LATE_AFTER)));
                }
                _ => {}
            }
        }
    }

    fn step_device(&mut self) {
        self.device += 1;
        self.entered.push(self.now);
    }

    /// Completes the poll in progress, if any, and then one more.
    fn catch_up(&mut self) {
        while !matches!(self.poll, PollState::Idle) {
            self.step(Step::Poll);
        }
        (0..3).for_each(|_| self.step(Step::Poll));
    }

    /// Delivers what waits in the stream and in the reply to `startTest`.
    fn deliver_all(&mut self) {
        while matches!(self.stream, StreamState::Open(_, next) if next <= self.device) {
            self.step(Step::Stream);
        }
        while self.test.as_ref().is_some_and(|test| test.next <= self.device || test.next > test.end) {
            self.step(Step::Test);
        }
    }

    fn step_poll(&mut self) {
        self.poll = match std::mem::take(&mut self.poll) {
            PollState::Idle => PollState::Sent(self.machine.begin_poll(self.now)),
            PollState::Sent(poll) => {
                let full = || vec![report(self.device, true)];
                let changes = |id| (id as usize + 1..=self.device).map(|number| report(number, false)).collect();
                let reports = self.machine.take_record_id().map_or_else(full, changes);
                let extra = poll.needs_full_status.then(|| StatusReply { reports: full(), record_id: None });
                let record_id = Some(self.device as u32);
                PollState::Answered(poll, extra, StatusReply { reports, record_id })
            }
            PollState::Answered(poll, full, reply) => {
                self.machine.end_poll(poll, full, reply, self.now);
                PollState::Idle
            }
        };
    }

    fn step_stream(&mut self) {
        self.stream = match self.stream {
            StreamState::Closed if self.machine.has_status() => StreamState::Requested(self.machine.begin_stream()),
            StreamState::Requested(start) => StreamState::Open(start, self.device),
            StreamState::Open(start, next) if next <= self.device => {
                let report = report(next, !self.machine.is_streaming());
                let is_accepted = self.machine.stream_report(start, &report, self.now);
                if is_accepted { StreamState::Open(start, next + 1) } else { StreamState::Closed }
            }
            _ => return,
        };
    }

    fn step_test(&mut self) {
        let Some(test) = &mut self.test else { return self.start_test() };
        if test.next > test.end {
            self.end_test(Ok(()));
        } else if test.next <= self.device {
            let first = test.next % STATES == 1;
            let json = format!("{}{}", if first { r#"{"startTest":"Ok","Result":["# } else { "," }, state(test.next));
            test.decoder.feed(json.as_bytes(), |item| self.machine.test_reply_item(&item)).unwrap();
            test.next += 1;
        }
    }

    fn start_test(&mut self) {
        if self.device.is_multiple_of(STATES) && self.machine.has_status() {
            if !self.machine.is_streaming() {
                self.catch_up();
            }
            self.machine.begin_test(self.now);
            self.test = Some(TestReply { decoder: Decoder::new(), next: self.device + 1, end: self.device + END });
            self.step_device();
        }
    }

    fn end_test(&mut self, ending: Result<(), RequestError>) {
        if let Some(test) = self.test.take() {
            let age = (test.next > test.end).then(|| self.now.since(self.entered[test.end]));
            let answer = self.machine.end_test(ending, self.now);
            // The outputs go on counting from `since`.
            assert!(answer.result.is_err() || Some(self.now.since(answer.since)) >= age);
            self.results.push((test.end, age, answer.result));
        }
    }
}

/// Any order of the `usual` steps, with a few `faults` among them.
fn steps(usual: &'static [Step], faults: &'static [Step]) -> impl Strategy<Value = Vec<Step>> {
    prop::collection::vec(prop_oneof![12 => prop::sample::select(usual), 1 => prop::sample::select(faults)], 0..150)
}

const ALL_SOURCES: &[Step] = &[Step::Device, Step::Poll, Step::Stream, Step::Test, Step::Second];
const NO_STREAM: &[Step] = &[Step::Device, Step::Poll, Step::Test, Step::Second];
const FAULTS: &[Step] = &[Step::LosePoll, Step::LoseStream, Step::LoseTest, Step::Offline, Step::Stall, Step::Stall];

fn any_steps() -> impl Strategy<Value = Vec<Step>> {
    prop_oneof![steps(ALL_SOURCES, FAULTS), steps(NO_STREAM, FAULTS), steps(ALL_SOURCES, &[Step::Stall])]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn an_older_state_never_overwrites_a_newer_one(steps in any_steps()) {
        let published = World::run(&steps).published;
        prop_assert!(published.is_sorted(), "{published:?}");
    }

    #[test]
    fn no_outcome_is_reported_twice_or_for_another_test(steps in any_steps()) {
        let events = World::run(&steps).events;
        prop_assert!(events.is_sorted_by(|a, b| a.0 < b.0), "{events:?}");
        prop_assert!(events.iter().all(|&(end, reported, _)| end % STATES == END && reported == outcome(end)));
    }

    #[test]
    fn an_awaited_test_gets_its_own_fresh_outcome_or_is_unconfirmed(steps in any_steps()) {
        for (end, age, result) in World::run(&steps).results {
            let own = vec![("outcome", outcome(end).name().into()), ("result", (end as f64).into())];
            match result {
                Ok(fields) => prop_assert!(fields == own && age.is_some_and(|age| age <= LATE_AFTER), "{age:?}"),
                Err(error) => prop_assert_eq!(error.kind.name(), "unconfirmed"),
            }
        }
    }

    #[test]
    fn the_status_catches_up_once_the_polls_work(steps in any_steps()) {
        let mut world = World::run(&steps);
        world.step(Step::LoseStream);
        world.step(Step::LoseTest);
        world.catch_up();
        prop_assert_eq!(world.published.last(), Some(&world.device));
    }

    #[test]
    fn polls_that_lose_nothing_report_every_test_on_time(steps in steps(NO_STREAM, &[Step::LoseTest])) {
        let mut world = World::run(&steps);
        world.catch_up();
        let expected: Vec<_> = (END..=world.device).step_by(STATES).map(|end| (end, outcome(end), false)).collect();
        prop_assert_eq!(world.events, expected);
    }

    #[test]
    fn with_no_fault_nothing_is_late(steps in steps(ALL_SOURCES, &[Step::Second]), has_stream: bool) {
        let mut world = World::run(if has_stream { &[Step::Stream; 3] } else { &[] });
        for step in steps.into_iter().filter(|step| has_stream || !matches!(step, Step::Stream)) {
            if matches!(step, Step::Second | Step::Test) {
                world.deliver_all();
            }
            world.step(step);
        }
        world.deliver_all();
        world.catch_up();
        let expected: Vec<_> = (END..=world.device).step_by(STATES).map(|end| (end, outcome(end), false)).collect();
        prop_assert_eq!(world.events, expected);
        prop_assert!(world.results.iter().all(|(.., result)| result.is_ok()));
    }
}

#[test]
fn a_stream_that_misses_a_change_gets_a_deadline() {
    let mut world = World::run(&[Step::Stream, Step::Stream, Step::Stream, Step::Device]);
    world.catch_up();
    assert_eq!(world.machine.stream_deadline(), Some(world.now.instant + Duration::from_secs(1)));
    world.step(Step::Stream);
    assert_eq!(world.machine.stream_deadline(), None);
}

#[test]
fn the_wait_for_a_test_ends_after_two_idle_checks_or_ten_minutes() {
    for (polls, expected_seconds, cause) in [(0, 20, "has not told"), (3, 600, "10 minutes")] {
        let mut world = World::run(&[Step::Test]);
        (0..polls).for_each(|_| world.step(Step::Poll));
        let start = world.now.instant;
        let fault = loop {
            match world.machine.check_test(world.now) {
                Ok(next) => world.now = world.now + (next - world.now.instant),
                Err(fault) => break fault,
            }
        };
        assert_eq!((world.now.instant - start).as_secs(), expected_seconds);
        assert!(fault.to_string().contains(cause), "{fault}");
    }
}
