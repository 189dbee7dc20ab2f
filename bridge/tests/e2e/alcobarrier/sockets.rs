//! A module whose other clients leave few sockets.

use std::time::Duration;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn one_or_two_free_sockets_carry_commands_tests_and_records() {
    let closing = Quirks { close_after_reply: true, ..Quirks::default() };
    for (free, quirks) in [(1, Quirks::default()), (2, Quirks::default()), (1, closing.clone()), (2, closing)] {
        let device = Simulator::new(rig::zone());
        device.state().quirks = quirks;
        device.state().wire.max_connections = free;
        let plug = Plug::new(&device, Simulator::serve);
        let site = Site::start(&rig::device("door", "alcobarrier", &plug, "writable = '*'")).await;
        let door = Fixture { site, device, plug };
        let mqtt = &door.site.mqtt;
        mqtt.status("door", "online").await;
        for on in [true, false, true] {
            assert_eq!(mqtt.set("door/set/OUT1", on).await, "ok", "{free} free");
            door.after_more_polls().await;
        }

        let result = door.awaited_test().await;
        door.after_more_polls().await;
        assert_eq!(mqtt.set("door/set/LRED", true).await, "ok", "{free} free");
        door.device.state().breath_test(0.4);
        assert_eq!(result.await["outcome"], "fail", "{free} free");
        mqtt.expect("door/event/test", json!({"outcome": "fail"})).await;
        mqtt.expect(LOG, json!({"code": 5})).await;
        assert_eq!(door.device.state().commands.len(), 5);
        assert_eq!(door.device.state().commands[3], json!({"cmdType": "startTest"}));
        assert!(!door.site.bridge.log().contains("offline"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_get_through_a_module_that_is_slow_to_free_a_socket() {
    let door = Fixture::start(Quirks::default(), "").await;
    door.after_more_polls().await;
    door.device.state().wire.max_connections = 2;
    door.device.state().wire.linger = Duration::from_millis(200);
    for on in [true, false, true] {
        assert_eq!(door.site.mqtt.set("door/set/OUT1", on).await, "ok");
    }
    assert_eq!(door.device.state().commands.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_never_waits_in_the_accept_queue() {
    let door = Fixture::start(Quirks::default(), "").await;
    door.after_more_polls().await;
    door.device.state().wire.queues = true;
    door.device.state().wire.max_connections = 0;
    door.device.state().wire.cut();
    eventually("no connections", || door.device.state().wire.connections == 0).await;
    let result = door.site.mqtt.set("door/set/OUT1", true).await;
    assert!(result == "offline" || result == "busy", "{result}");

    door.device.state().wire.max_connections = 4;
    door.after_more_polls().await;
    assert!(door.device.state().commands.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn awaited_tests_pass_on_two_sockets_with_an_accept_queue() {
    let device = Simulator::new(rig::zone());
    device.state().wire.queues = true;
    device.state().wire.max_connections = 2;
    let door = Fixture::with(device, "timeout = '10s'").await;
    for n in 1..=3 {
        door.after_more_polls().await;
        let result = door.site.mqtt.submit("door/call/startTest", json!({"wait": true})).await;
        eventually("the test", || door.device.state().commands.len() == n).await;
        door.after_more_polls().await;
        door.device.state().breath_test(0.0);
        assert_eq!(result.await["outcome"], "pass");
    }
    assert!(!door.site.bridge.log().contains("no answer"));
}
