//! Stalls, pauses and wrong clocks.

use std::time::Duration;

use tokio::time::sleep;

use super::*;

const TEST: &str = "door/event/test";
const OUTCOME: &str = "door/value/test/outcome";
/// Long enough to make an event late.
const STALL: Duration = Duration::from_secs(6);
const SLOW_POLL: &str = "poll = '60s'\ntimeout = '20s'";

impl Fixture {
    async fn with_slow_poll(quirks: Quirks) -> Self {
        let door = Self::start(quirks, SLOW_POLL).await;
        door.after_more_polls().await;
        door
    }

    /// Somebody passes while the replies to `only`, or else all replies, are held up.
    async fn pass_behind_a_stall(&self, only: Option<&str>) {
        self.device.state().wire.faults.only = only.map(Into::into);
        self.device.state().wire.faults.stall = true;
        self.device.state().breath_test(0.0);
        sleep(STALL).await;
        self.device.state().wire.faults.stall = false;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_the_poll_a_prompt_pass_is_fresh_and_a_stalled_one_is_late() {
    let run = async |quirks| {
        let door = Fixture::with_slow_poll(quirks).await;
        let mqtt = &door.site.mqtt;
        sleep(STALL).await;
        door.device.state().breath_test(0.01);
        assert!(mqtt.expect(TEST, json!({"result": 0.01})).await["late"].is_null());
        mqtt.value(OUTCOME, "pass").await;
        door.pass_behind_a_stall(None).await;
        mqtt.expect(TEST, json!({"result": 0.0, "late": true})).await;
        mqtt.expect(LOG, json!({"result": 0.0, "late": true})).await;
        assert_eq!(mqtt.column(OUTCOME, "value"), ["", "pass", ""]);
        door.has_no_complaints();
    };
    tokio::join!(run(Quirks::default()), run(polled()));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_polls_bring_a_whole_test_that_a_stalled_stream_holds_back() {
    let door = Fixture::with_slow_poll(Quirks::default()).await;
    door.pass_behind_a_stall(Some("GET /stat")).await;
    door.site.mqtt.expect(TEST, json!({"outcome": "pass"})).await;
    door.after_more_polls().await;
    assert_eq!(door.site.mqtt.column(TEST, "late"), [Json::Null]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_awaited_pass_behind_a_stall_is_unconfirmed_but_a_slow_visitor_passes() {
    let run = async |quirks, only| {
        let door = Fixture::start(quirks, SLOW_POLL).await;
        let result = door.awaited_test().await;
        sleep(STALL).await;
        door.device.state().breath_test(0.0);
        assert_eq!(result.await["outcome"], "pass");
        door.site.mqtt.value(CODE, 4).await;

        let result = door.awaited_test().await;
        door.pass_behind_a_stall(only).await;
        let result = result.await;
        assert_eq!((&result["error"], &result["outcome"]), (&json!("unconfirmed"), &Json::Null));
    };
    let reply = Some("startTest");
    tokio::join!(run(Quirks::default(), None), run(Quirks::default(), reply), run(polled(), reply));
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_pass_during_a_pause_opens_no_door() {
    let door = Fixture::with_slow_poll(Quirks::default()).await;
    let result = door.awaited_test().await;
    door.site.bridge.pause();
    door.pass_behind_a_stall(None).await;
    door.site.bridge.resume();
    assert_eq!(result.await["error"], "unconfirmed");
    door.site.mqtt.expect(TEST, json!({"outcome": "pass", "late": true})).await;
    assert_eq!(door.site.mqtt.column(OUTCOME, "value"), [""]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_start_empties_the_outcome() {
    let door = Fixture::start(Quirks::default(), "").await;
    door.after_more_polls().await;
    door.device.state().breath_test(0.0);
    door.site.mqtt.value(OUTCOME, "pass").await;
    door.device.state().forced.insert("startTest".into(), "Busy".into());
    assert_eq!(door.site.mqtt.command("door/call/startTest", json!({})).await["error"], "busy");
    door.site.mqtt.catch_up().await;
    assert_eq!(door.site.mqtt.column(OUTCOME, "value"), ["", "pass", ""]);
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_host_clock_skips_no_record_and_1970_is_not_given_to_the_device() {
    let mut door = Fixture::start(Quirks::default(), "").await;
    let in_1970 = SignedDuration::from_secs(100 - jiff::Timestamp::now().as_second());
    let mut number = 0;
    let mut write = |door: &Fixture| {
        number += 1;
        door.device.state().log(json!({"Code": 8, "AdCode": number}));
        json!({"ad_code": number})
    };
    door.site.mqtt.expect(LOG, write(&door)).await;
    for offset in [SignedDuration::from_hours(365 * 24), in_1970] {
        assert_eq!(door.site.bridge.terminate().await, 0);
        // By its stamp alone, this record is older than `backfill`.
        door.device.state().clock.skew = SignedDuration::from_hours(-1000);
        let missed = write(&door);
        door.device.state().clock.skew = SignedDuration::ZERO;
        door.site.bridge.host.set_clock_offset(offset);
        door.site.bridge.start();
        door.site.mqtt.expect(LOG, missed).await;
        door.site.mqtt.expect(LOG, write(&door)).await;
        if offset == in_1970 {
            let result = door.site.mqtt.command("door/call/setTime", json!({})).await;
            assert!(result["message"].as_str().unwrap().contains("clock is not set"), "{result}");
        }
        door.site.bridge.host.set_clock_offset(SignedDuration::ZERO);
        door.site.mqtt.expect(LOG, write(&door)).await;
    }
    let mut seen = std::collections::HashSet::new();
    let events = door.site.mqtt.all(LOG).into_iter().filter(|it| it["code"] == 8 && seen.insert(it["id"].clone()));
    assert_eq!(events.map(|it| it["ad_code"].clone()).collect::<Vec<_>>(), [1, 2, 3, 4, 5, 6, 7]);
    assert!(door.device.state().commands.is_empty());
}
