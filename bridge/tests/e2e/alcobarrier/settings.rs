//! Settings, the clock, the buzzer and the display.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn settings_are_written_within_their_ranges_and_read_back() {
    let door = Fixture::start(Quirks::default(), "poll = '1h'\nwritable = ['*', 'config/Mode']").await;
    let (mqtt, opcua) = (&door.site.mqtt, door.site.opcua().await);
    mqtt.expect("door/value/config/BlowTimeout", json!({"value": 30, "unit": "s"})).await;
    let refused = [
        ("BlowTimeout", json!(256), "invalid"),
        ("PorogValue", json!(0.123), "invalid"),
        ("WaitText", json!("Ж".repeat(33)), "invalid"),
        ("Mode", json!(5), "invalid"),
        ("Port", json!(81), "denied"),
    ];
    for (name, value, error) in refused {
        assert_eq!(mqtt.set(&format!("door/set/config/{name}"), value).await, error, "{name}");
    }
    assert!(door.device.state().commands.is_empty());
    // The last of these restarts the module.
    for (name, value) in [("PorogValue", json!(0.2)), ("WaitText", json!("Ждите")), ("Mode", json!(4))] {
        assert_eq!(mqtt.set(&format!("door/set/config/{name}"), value.clone()).await, "ok");
        mqtt.value(&format!("door/value/config/{name}"), value).await;
    }
    assert_eq!(opcua.write("door/config/SoundOn", false).await, StatusCode::Good);
    opcua.expect("door/config/SoundOn", false, StatusCode::Good).await;
    assert_eq!(door.device.state().commands[3..], [json!({"cmdType": "setConf", "SoundOn": 0})]);

    door.device.state().settings.insert("DispOn".into(), 0.into());
    door.device.state().log(json!({"Code": 3}));
    mqtt.value("door/value/config/DispOn", false).await;
    door.has_no_complaints();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clock_is_compared_and_set() {
    let device = Simulator::new(rig::zone());
    device.state().clock.skew = SignedDuration::from_hours(-30);
    let door = Fixture::with(device, "").await;
    let offset_is_near = async |wanted: i64| {
        let offset = || door.site.mqtt.column("door/value/clock_offset", "value").pop()?.as_i64();
        eventually("the offset", || offset().is_some_and(|offset| (offset - wanted).abs() <= 65)).await;
    };
    offset_is_near(-30 * 3600).await;
    assert_eq!(door.site.mqtt.command("door/call/setTime", json!({})).await["ok"], true);
    offset_is_near(0).await;
    assert!(door.device.state().clock.skew.abs() < SignedDuration::from_secs(40));
    door.has_no_complaints();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_buzzer_beeps_and_a_text_is_shown() {
    let door = Fixture::start(Quirks::default(), "").await;
    let (mqtt, opcua) = (&door.site.mqtt, door.site.opcua().await);
    assert_eq!(mqtt.command("door/call/beep", json!({"count": 0})).await["error"], "invalid");
    assert_eq!(mqtt.command("door/call/beep", json!({"on_ms": 70})).await["ok"], true);
    assert_eq!(opcua.call("door", "beep", vec![3.into(), 40.into(), 0.into()]).await.0, StatusCode::Good);
    assert_eq!(mqtt.command("door/call/display", json!({"text": "Стоп"})).await["ok"], true);
    mqtt.value("door/value/DISPLAY", "Стоп").await;
    assert_eq!(mqtt.command("door/call/display", json!({"text": "Go", "seconds": 3})).await["ok"], true);
    door.bad("DISPLAY", "waiting").await;
    let sent = [
        json!({"cmdType": "setInd", "BUZZER": {"Count": 1, "TimeOnInMSec": 70, "TimeOffInMSec": 200}}),
        json!({"cmdType": "setInd", "BUZZER": {"Count": 3, "TimeOnInMSec": 40, "TimeOffInMSec": 0}}),
        json!({"cmdType": "setInd", "DISPLAY": {"Text": "Стоп"}}),
        json!({"cmdType": "setInd", "DISPLAY": {"Text": "Go", "TimeInSec": 3}}),
    ];
    assert_eq!(door.device.state().commands, sent);
}

#[tokio::test(flavor = "multi_thread")]
async fn settings_are_read_at_their_own_pace_and_only_the_included_ones() {
    let door = Fixture::start(Quirks::default(), "settings_poll = '1s'\ninclude = ['IN1', 'config/SoundOn']").await;
    door.site.mqtt.value("door/value/config/SoundOn", true).await;
    door.device.state().settings.insert("SoundOn".into(), 0.into());
    door.site.mqtt.value("door/value/config/SoundOn", false).await;
    assert_eq!(door.device.state().last_filter, Some(vec![json!("SoundOn")]));
    assert_eq!((door.count("getInf"), door.count("getTime")), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_text_that_the_module_does_not_escape_costs_no_setting() {
    let device = Simulator::new(rig::zone());
    let text = r#"ООО "Роща", вход\выход"#;
    device.state().quirks.unescaped = true;
    device.state().settings.insert("LowResText".into(), text.into());
    device.state().info["EthBlock"]["User"] = text.into();
    let door = Fixture::with(device, "").await;
    door.site.mqtt.value("door/value/config/LowResText", text).await;
    door.site.mqtt.value("door/value/config/PorogValue", 0.16).await;
    door.site.mqtt.value("door/value/info/EthBlock/User", text).await;
}
