use fieldbridge_codec::Decode;
use fieldbridge_codec::alcobarrier::Decoder;

use super::*;

/// States are written as `4`, `5/1` or `6=0.02`: a code with its detail or its result.
fn reports(states: &str, is_whole: bool) -> Vec<Report> {
    let mut reports = Vec::new();
    for state in states.split_whitespace() {
        let members = state.replace('/', r#","AdCode":"#).replace('=', r#","Result":"#);
        let reply = format!(r#"{{"AnalyzerStat":{{"Code":{members}}}}}"#);
        Decoder::new().feed(reply.as_bytes(), |item| reports.extend(Report::of(&item))).unwrap();
    }
    reports.into_iter().map(|report| Report { is_whole, ..report }).collect()
}

impl Tracker {
    fn on_standby() -> Self {
        let mut tracker = Self::default();
        tracker.poll_whole("4");
        assert_eq!(tracker.told(), "4");
        tracker
    }

    fn poll_whole(&mut self, state: &str) {
        self.polled(self.mark(), &reports(state, true), false);
    }

    fn poll(&mut self, changes: &str) {
        self.polled(self.mark(), &reports(changes, false), false);
    }

    fn open_stream(&mut self, asked: Mark, state: &str) -> bool {
        self.stream_opened(asked, &reports(state, true)[0], false)
    }

    fn reply(&mut self, states: &str) {
        for report in reports(states, false) {
            self.test_replied(report.status.analyzer.known().unwrap(), None, false);
        }
    }

    /// The news, with each result in brackets.
    fn told(&mut self) -> String {
        let word = |news| match news {
            News::Result(result) => format!("[{}]", result.value.map(|value| value.to_string()).unwrap_or_default()),
            News::Test { ending: Ending::Told(outcome), .. } => outcome.name().into(),
            News::Test { ending, .. } => format!("{ending:?}"),
            News::Swipe { card, .. } => format!("#{card}"),
            News::Status(status) => {
                let state = status.analyzer.known().unwrap();
                let detail = state.ad_code.known().map(|detail| format!("/{detail}")).unwrap_or_default();
                format!("{}{detail}", state.code.known().unwrap())
            }
        };
        self.take_news().map(word).collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn however_polls_and_the_reply_interleave_a_test_is_told_once_and_in_order() {
    const TEST: [&str; 5] = ["5/0", "5/1", "5/3", "7=0.4", "4"];
    const TOLD: [&str; 7] = ["5/0", "5/1", "5/3", "[0.4]", "7", "fail", "4"];
    // Each bit says which source speaks next. The polls were put before the test, so none is sure to be newest.
    for order in 0..1 << 9 {
        let mut tracker = Tracker::on_standby();
        let asked = tracker.mark();
        tracker.test_asked();
        let (mut polls, mut reply) = (TEST.iter(), TEST[..4].iter());
        for turn in 0..9 {
            match order >> turn & 1 {
                0 => tracker.polled(asked, &reports(polls.next().unwrap_or(&""), false), false),
                _ => tracker.reply(reply.next().unwrap_or(&"")),
            }
        }
        tracker.test_reply_closed();
        tracker.poll(&polls.copied().collect::<Vec<_>>().join(" "));
        let told = tracker.told();
        let mut rest = TOLD.iter();
        assert!(told.split(' ').all(|word| rest.any(|next| *next == word)), "{order:09b}: {told}");
        assert!(told.starts_with("5/0") && told.ends_with("[0.4] 7 fail 4"), "{order:09b}: {told}");
    }
}

#[test]
fn the_polls_finish_a_test_whose_reply_falls_silent() {
    let mut tracker = Tracker::on_standby();
    tracker.test_asked();
    tracker.reply("5/0 5/1");
    tracker.poll("5/0 5/1 5/3 6=0 4 5/0");
    tracker.reply("5/3 6=0");
    assert_eq!(tracker.told(), "5/0 5/1 [0] 6 pass 4 5/0");
}

#[test]
fn a_poll_beside_the_stream_changes_nothing_but_raises_a_doubt() {
    let mut tracker = Tracker::on_standby();
    assert!(tracker.open_stream(tracker.mark(), "4"));
    tracker.poll_whole("4");
    assert!(tracker.doubt().is_none());
    let asked = tracker.mark();
    tracker.poll_whole("5/0");
    assert!(tracker.doubt().is_some() && tracker.told().is_empty());
    tracker.streamed(&reports("5/0", false)[0], false);
    tracker.polled(asked, &reports("4", true), false);
    assert!(tracker.doubt().is_none());
    tracker.stream_closed();
    tracker.polled(asked, &reports("4", true), false);
    assert_eq!(tracker.told(), "5/0");
}

#[test]
fn a_stream_that_a_poll_has_overtaken_is_not_followed() {
    let mut tracker = Tracker::on_standby();
    let asked = tracker.mark();
    tracker.poll("5/0");
    assert!(!tracker.open_stream(asked, "4"));
    assert_eq!(tracker.told(), "5/0");
}

#[test]
fn equal_results_get_stamps_of_their_own_and_an_outage_makes_no_new_one() {
    let stamps = |tracker: &mut Tracker| -> Vec<_> {
        tracker.take_news().filter_map(|news| if let News::Result(it) = news { Some(it.time) } else { None }).collect()
    };
    let mut tracker = Tracker::on_standby();
    tracker.poll("5/0 6=0 5/0 6=0");
    let before = stamps(&mut tracker);
    assert!(before.len() == 2 && before[0] < before[1]);
    tracker.forget();
    tracker.poll_whole("6=0");
    assert_eq!(stamps(&mut tracker), before[1..]);
}

#[test]
fn a_result_does_not_pass_to_a_test_that_had_none() {
    let mut tracker = Tracker::on_standby();
    tracker.poll("6=0.02 5/0 8");
    assert_eq!(tracker.told(), "[0.02] 6 pass 5/0 [] 8 interrupted");
}

#[test]
fn a_reply_that_lags_behind_a_whole_status_does_not_repeat_its_test() {
    let mut tracker = Tracker::on_standby();
    tracker.test_asked();
    tracker.poll_whole("6=0");
    tracker.reply("5/0 6=0");
    assert_eq!(tracker.told(), "[0] 6 pass");
}

#[test]
fn after_a_long_silence_changes_are_late_and_a_whole_status_proves_no_pass() {
    for (is_whole, wanted) in
        [(false, Ending::Told(fieldbridge_codec::alcobarrier::Outcome::Pass)), (true, Ending::Unseen)]
    {
        let mut tracker = Tracker::on_standby();
        tracker.poll("5/0");
        tracker.polled(tracker.mark(), &reports("6=0", is_whole), true);
        let last = tracker.take_news().last();
        assert!(matches!(last, Some(News::Test { ending, is_late: true, .. }) if ending == wanted));
    }
}
