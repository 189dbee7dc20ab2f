use fieldbridge_codec::Decode;
use fieldbridge_codec::alcobarrier::Decoder;

use super::*;

fn now() -> Now {
    Now { instant: Instant::now(), time: Timestamp::UNIX_EPOCH }
}

/// States are written as `4`, `5/1` or `6=0.02`: a code with its detail or its result.
fn reports(states: &str, is_full: bool) -> Vec<Report> {
    let mut reports = Vec::new();
    for state in states.split_whitespace() {
        let members = state.replace('/', r#","AdCode":"#).replace('=', r#","Result":"#);
        let reply = format!(r#"{{"AnalyzerStat":{{"Code":{members}}}}}"#);
        Decoder::new().feed(reply.as_bytes(), |item| reports.extend(Report::of(&item))).unwrap();
    }
    reports.into_iter().map(|report| Report { is_full, ..report }).collect()
}

impl Merger {
    fn on_standby() -> Self {
        let mut merger = Self::default();
        merger.poll_full("4");
        assert_eq!(merger.output(), "4");
        merger
    }

    fn poll_full(&mut self, state: &str) {
        self.polled(self.sequence, &reports(state, true), false, now());
    }

    fn poll(&mut self, changes: &str) {
        self.polled(self.sequence, &reports(changes, false), false, now());
    }

    fn open_stream(&mut self, requested: Sequence, state: &str) -> bool {
        self.stream_opened(requested, &reports(state, true)[0], false, now())
    }

    fn reply(&mut self, states: &str) {
        for report in reports(states, false) {
            self.test_replied(report.status.analyzer.known().unwrap(), None, false, now());
        }
    }

    /// The actions, with each result in brackets.
    fn output(&mut self) -> String {
        let word = |action| match action {
            Action::Result(result) => format!("[{}]", result.value.map(|value| value.to_string()).unwrap_or_default()),
            Action::Test { ending: TestEnd::Reported(outcome), .. } => outcome.name().into(),
            Action::Test { ending, .. } => format!("{ending:?}"),
            Action::Swipe { card, .. } => format!("#{card}"),
            Action::BlocksChanged | Action::Poll | Action::WatchStream => "other".into(),
            Action::Status(status) => {
                let state = status.analyzer.known().unwrap();
                let detail = state.ad_code.known().map(|detail| format!("/{detail}")).unwrap_or_default();
                format!("{}{detail}", state.code.known().unwrap())
            }
        };
        self.actions.drain(..).map(word).collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn however_polls_and_the_reply_interleave_a_test_is_reported_once_and_in_order() {
    const TEST: [&str; 5] = ["5/0", "5/1", "5/3", "7=0.4", "4"];
    const EXPECTED: [&str; 7] = ["5/0", "5/1", "5/3", "[0.4]", "7", "fail", "4"];
    // Each bit says which source speaks next. The polls were sent before the test, so none is sure to be newest.
    for order in 0..1 << 9 {
        let mut merger = Merger::on_standby();
        let requested = merger.sequence;
        merger.test_sent();
        let (mut polls, mut reply) = (TEST.iter(), TEST[..4].iter());
        for turn in 0..9 {
            match order >> turn & 1 {
                0 => merger.polled(requested, &reports(polls.next().unwrap_or(&""), false), false, now()),
                _ => merger.reply(reply.next().unwrap_or(&"")),
            }
        }
        merger.test_reply_closed();
        merger.poll(&polls.copied().collect::<Vec<_>>().join(" "));
        let output = merger.output();
        let mut rest = EXPECTED.iter();
        assert!(output.split(' ').all(|word| rest.any(|next| *next == word)), "{order:09b}: {output}");
        assert!(output.starts_with("5/0") && output.ends_with("[0.4] 7 fail 4"), "{order:09b}: {output}");
    }
}

#[test]
fn the_polls_finish_a_test_whose_reply_falls_silent() {
    let mut merger = Merger::on_standby();
    merger.test_sent();
    merger.reply("5/0 5/1");
    merger.poll("5/0 5/1 5/3 6=0 4 5/0");
    merger.reply("5/3 6=0");
    assert_eq!(merger.output(), "5/0 5/1 [0] 6 pass 4 5/0");
}

#[test]
fn a_poll_that_contradicts_the_stream_only_sets_its_deadline() {
    let mut merger = Merger::on_standby();
    assert!(merger.open_stream(merger.sequence, "4"));
    merger.poll_full("4");
    assert!(merger.stream_deadline.is_none());
    let requested = merger.sequence;
    merger.poll_full("5/0");
    assert!(merger.stream_deadline.is_some() && merger.output().is_empty());
    merger.streamed(&reports("5/0", false)[0], false, now());
    merger.polled(requested, &reports("4", true), false, now());
    assert!(merger.stream_deadline.is_none());
    merger.stream_closed();
    merger.polled(requested, &reports("4", true), false, now());
    assert_eq!(merger.output(), "5/0");
}

#[test]
fn a_stream_that_a_poll_has_overtaken_is_not_followed() {
    let mut merger = Merger::on_standby();
    let requested = merger.sequence;
    merger.poll("5/0");
    assert!(!merger.open_stream(requested, "4"));
    assert_eq!(merger.output(), "5/0");
}

#[test]
fn equal_results_get_stamps_of_their_own_and_an_outage_makes_no_new_one() {
    let stamps = |merger: &mut Merger| -> Vec<_> {
        merger
            .actions
            .drain(..)
            .filter_map(|action| if let Action::Result(it) = action { Some(it.time) } else { None })
            .collect()
    };
    let mut merger = Merger::on_standby();
    merger.poll("5/0 6=0 5/0 6=0");
    let before = stamps(&mut merger);
    assert!(before.len() == 2 && before[0] < before[1]);
    merger.went_offline(now());
    merger.poll_full("6=0");
    assert_eq!(stamps(&mut merger), before[1..]);
}

#[test]
fn a_result_does_not_pass_to_a_test_that_had_none() {
    let mut merger = Merger::on_standby();
    merger.poll("6=0.02 5/0 8");
    assert_eq!(merger.output(), "[0.02] 6 pass 5/0 [] 8 interrupted");
}

#[test]
fn a_reply_that_lags_behind_a_full_status_does_not_repeat_its_test() {
    let mut merger = Merger::on_standby();
    merger.test_sent();
    merger.poll_full("6=0");
    merger.reply("5/0 6=0");
    assert_eq!(merger.output(), "[0] 6 pass");
}

#[test]
fn after_a_long_silence_changes_are_late_and_a_full_status_proves_no_pass() {
    for (is_full, wanted) in
        [(false, TestEnd::Reported(fieldbridge_codec::alcobarrier::Outcome::Pass)), (true, TestEnd::Unseen)]
    {
        let mut merger = Merger::on_standby();
        merger.poll("5/0");
        merger.polled(merger.sequence, &reports("6=0", is_full), true, now());
        let last = merger.actions.pop();
        assert!(matches!(last, Some(Action::Test { ending, is_late: true, .. }) if ending == wanted));
    }
}
