//! `test` and `card` events.

use std::collections::HashSet;

use super::*;

const TEST: &str = "door/event/test";
const CARD: &str = "door/event/card";

#[tokio::test(flavor = "multi_thread")]
async fn each_test_and_each_swipe_is_one_event() {
    for quirks in [Quirks::default(), polled()] {
        let door = Fixture::start(Quirks { grams_per_litre: true, ..quirks }, "").await;
        let mqtt = &door.site.mqtt;
        door.after_more_polls().await;
        let result = door.awaited_test().await;
        door.device.state().breath_test(0.01);
        assert_eq!(result.await["outcome"], "pass");
        door.after_more_polls().await;
        {
            let mut state = door.device.state();
            for result in [0.01, 0.3] {
                state.swipe(77);
                state.breath_test(result);
            }
            for end in [9, 8, 4, 0] {
                state.step(5, Some(0));
                state.step(end, None);
            }
            state.unplug(Block::Bc01);
            state.plug(Block::Bc01);
            state.swipe(u64::MAX);
        }
        mqtt.expect(CARD, json!({"card": u64::MAX.to_string()})).await;
        door.after_more_polls().await;
        let outcomes = ["pass", "pass", "fail", "no_breath", "interrupted", "interrupted", "interrupted"];
        assert_eq!(mqtt.column(TEST, "outcome"), outcomes);
        assert_eq!(mqtt.column(TEST, "result")[..4], [json!(0.02), json!(0.02), json!(0.6), Json::Null]);
        assert_eq!(mqtt.column(TEST, "unit")[2..4], [json!("g/l"), Json::Null]);
        assert_eq!(mqtt.column(CARD, "card"), ["77", "77", &u64::MAX.to_string()]);
        let ids: HashSet<_> = [TEST, CARD].iter().flat_map(|topic| mqtt.column(topic, "id")).collect();
        assert_eq!(ids.len(), 10);
        door.has_no_complaints();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_on_the_display_at_a_start_or_after_an_outage_is_no_pass_and_no_swipe() {
    let device = Simulator::new(rig::zone());
    device.state().swipe(5);
    device.state().finish(0.0);
    let mut door = Fixture::with(device, "").await;
    door.device.state().step(5, Some(1));
    door.site.mqtt.value(CODE, 5).await;
    door.plug.pull().await;
    door.site.mqtt.expect(TEST, json!({"outcome": "interrupted", "late": true})).await;
    door.device.state().swipe(6);
    door.device.state().finish(0.01);
    door.plug.push();
    door.site.mqtt.value(CODE, 6).await;
    door.site.mqtt.expect(LOG, json!({"code": 4, "result": 0.01, "card": "6", "late": true})).await;
    door.device.state().wire.cut();
    door.after_more_polls().await;
    door.device.state().breath_test(0.5);
    door.site.mqtt.expect(TEST, json!({"outcome": "fail"})).await;
    assert_eq!(door.site.mqtt.column(TEST, "outcome"), ["interrupted", "fail"]);
    assert!(door.site.mqtt.all(CARD).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_of_an_always_ready_analyser_neither_makes_a_test_nor_hides_one() {
    for settings in ["", "exclude = 'config/*'"] {
        let device = Simulator::new(rig::zone());
        device.state().settings.insert("AlwaysReady".into(), 1.into());
        device.state().rest();
        let mut door = Fixture::with(device, settings).await;
        door.plug.pull().await;
        door.site.mqtt.status("door", "offline").await;
        door.plug.push();
        door.site.mqtt.status("door", "online").await;
        door.after_more_polls().await;
        door.device.state().breath_test(0.9);
        door.device.state().breath_test(0.0);
        door.site.mqtt.expect(TEST, json!({"outcome": "pass"})).await;
        assert_eq!(door.site.mqtt.column(TEST, "outcome"), ["fail", "pass"]);
    }
}
