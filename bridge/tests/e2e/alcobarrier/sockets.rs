//! A module whose other clients leave few sockets.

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
