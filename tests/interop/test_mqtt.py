"""Values, commands and settings, through Mosquitto."""

import itertools
import re

import pytest

from harness import until

SETPOINT = "fieldbridge/gate/value/ti/0.2.6"
BOTH_VERSIONS = pytest.mark.parametrize("version", ["3.1.1", "5"])


@pytest.fixture
def plant(mosquitto, simulator, bridge, client):
    """Gives a broker, a bridge with a gate and these keys in [mqtt], and a client that has heard it all."""

    def start(broker=None, **keys):
        broker = broker or mosquitto()
        watcher = client(broker)
        running = bridge(mqtt={"url": broker.url} | keys, devices={"gate": simulator("ipgate").device()})
        watcher.expect(SETPOINT, value=10.5)
        watcher.expect_status("bridge", "online")
        return broker, running, watcher

    return start


def values(watcher, topic=SETPOINT):
    return [each["value"] for each in watcher.objects(topic) if each["quality"] == "good"]


def assert_one_connection(running):
    assert running.log.count("MQTT: connected") == 1


@pytest.mark.parametrize(("version", "protocol"), [("3.1.1", "p2"), ("5", "p5")])
def test_values_are_retained_writes_arrive_and_a_crash_leaves_the_will(plant, client, version, protocol):
    broker, running, watcher = plant(version=version)
    broker.logs(rf"as fieldbridge-bridge \({protocol}, c1")
    assert watcher.write("gate", "ti/0.2.6", -4.5)["ok"]
    assert watcher.write("gate", "ti/20.1.1", 1)["error"] == "denied"
    running.kill()
    watcher.expect_status("bridge", "offline")
    latecomer = client(broker)
    latecomer.expect(SETPOINT, value=-4.5, quality="good")
    latecomer.expect("fieldbridge/gate/meta/ti/0.2.6", label="Уставка напряжения, кВ", writable=True)
    latecomer.expect_status("bridge", "offline")


@BOTH_VERSIONS
def test_a_restarted_broker_gets_everything_again(plant, client, version):
    broker, _, _ = plant(version=version)
    broker.kill()
    watcher = client(broker.start())
    watcher.expect_status("bridge", "online")
    watcher.expect(SETPOINT, value=10.5)
    assert watcher.write("gate", "ti/0.2.6", 2)["ok"]


def test_a_result_also_goes_to_the_response_topic_with_its_correlation_data(plant):
    _, _, watcher = plant(version="5")
    for number, point in enumerate(["ti/0.2.6", "no/such/point"]):
        topic, correlation = f"replies/{number}", bytes([0, 255, number])
        result = watcher.write("gate", point, 7, ResponseTopic=topic, CorrelationData=correlation)
        assert watcher.expect(topic) == result
        assert [each.properties.CorrelationData for each in watcher.on(topic)] == [correlation]


def test_a_response_topic_cannot_be_one_of_the_bridges_own(plant):
    _, running, watcher = plant(version="5", home_assistant=True, home_assistant_prefix="house/discovery")
    own = ["bridge/status", "gate/value/ti/0.2.7", "gate/set/ti/0.2.7", "gate/call/ack-ts", "gate/event/journal"]
    topics = [f"fieldbridge/{each}" for each in [*own, "gate/result", "door/result"]]
    topics += ["spBv1.0/STATE/scada", "homeassistant/status", "house/discovery/status"]
    for topic in [*topics, "replies/last"]:
        watcher.write("gate", "ti/0.2.6", 1, ResponseTopic=topic)
    watcher.expect("replies/last")
    results = [each.topic for each in watcher.messages if b'"target"' in each.payload]
    assert results == ["fieldbridge/gate/result"] * (len(topics) + 1) + ["replies/last"]
    assert_one_connection(running)


def test_a_response_topic_too_deep_for_the_broker_does_not_cost_the_connection(plant):
    _, running, watcher = plant(version="5")
    watcher.write("gate", "ti/0.2.6", 1, ResponseTopic="a/" * 250 + "z")
    assert watcher.write("gate", "ti/0.2.6", 2)["ok"]
    assert_one_connection(running)


def test_version_5_never_runs_a_command_that_is_published_with_retain(plant):
    _, running, watcher = plant(version="5")
    watcher.publish("fieldbridge/gate/set/ti/0.2.6", "99", retain=True)
    running.logs("retained command is ignored: publish commands without `retain`")
    watcher.write("gate", "ti/0.2.6", 1)
    assert values(watcher) == [10.5, 1]
    assert len(watcher.on("fieldbridge/gate/result")) == 1


def test_deleting_a_retained_call_is_no_call_and_swallows_none(plant):
    _, _, watcher = plant(version="5")
    for payload, retain in ("{}", True), ("", True), ("", False):
        watcher.publish("fieldbridge/gate/call/ack-ts", payload, retain=retain)
    watcher.write("gate", "ti/0.2.6", 1)
    assert [each["target"] for each in watcher.objects("fieldbridge/gate/result")] == ["ack-ts", "ti/0.2.6"]


def test_a_message_over_the_brokers_packet_size_is_left_out_and_logged(plant, mosquitto):
    _, running, watcher = plant(mosquitto(max_packet_size=400), version="5", home_assistant=True)
    running.logs("homeassistant/.* is left out: raise the broker's packet size")
    assert watcher.write("gate", "ti/0.2.6", 1)["ok"]
    assert_one_connection(running)


def test_a_message_at_which_the_broker_hangs_up_is_found_and_left_out(mosquitto, simulator, bridge, client):
    broker, gate = mosquitto(max_packet_size=600), simulator("ipgate")
    watcher = client(broker)
    devices = {"big": gate.device(), "small": gate.device(include=["ti/20.1.1"])}
    running = bridge(mqtt={"url": broker.url}, sparkplug={"group": "Plant"}, devices=devices)
    running.logs("Sparkplug: the broker hangs up at a message of .*DBIRTH/bridge/big")
    until(lambda: len(watcher.on("spBv1.0/Plant/DDATA/bridge/small")) > 10, "data of the other device")
    assert not watcher.on("spBv1.0/Plant/DDATA/bridge/big")


def test_a_broker_that_takes_one_message_at_a_time_gets_them_all(plant, mosquitto):
    _, running, watcher = plant(mosquitto(max_inflight_messages=1), version="5", qos=1)
    for number in range(10):
        watcher.publish("fieldbridge/gate/set/ti/20.1.1", f'{{"value":1,"id":"{number}"}}')
    watcher.expect("fieldbridge/gate/result", id="9")
    assert [each["id"] for each in watcher.objects("fieldbridge/gate/result")] == list("0123456789")
    assert running.stop() == 0
    watcher.expect_status("bridge", "offline")
    assert_one_connection(running)


@BOTH_VERSIONS
@pytest.mark.parametrize(
    "limits", [{"retain_available": "false"}, {"max_qos": 0}, {"retain_available": "false", "max_qos": 0}], ids=str
)
def test_a_broker_without_retain_or_qos_1_still_carries_values_commands_events_and_the_will(
    plant, mosquitto, limits, version
):
    _, running, watcher = plant(mosquitto(**limits), version=version, qos=1)
    assert watcher.write("gate", "ts/20.1.7", True, qos=0)["ok"]
    watcher.expect("fieldbridge/gate/event/journal", point="ts/20.1.7")
    assert ("set `heartbeat`" in running.log) == ("retain_available" in limits)
    assert_one_connection(running)
    running.kill()
    watcher.expect_status("bridge", "offline")


@pytest.mark.parametrize(("keys", "qos"), [({}, 0), ({"qos": 1}, 1)])
def test_values_have_the_qos_that_is_set(plant, keys, qos):
    _, _, watcher = plant(**keys)
    assert {(each.qos, each.retain) for each in watcher.on("fieldbridge/gate/value/#")} == {(qos, True)}


@BOTH_VERSIONS
def test_a_client_id_that_is_used_twice_is_named_in_the_log(plant, bridge, version):
    broker, running, _ = plant(client_id="boiler-house", version=version)
    assert re.search(r" as boiler-house \(", broker.log)
    bridge(name="twin", mqtt=running.config["mqtt"], devices=running.config["devices"])
    running.logs("the same `client_id`")


def test_a_deadband_hides_small_steps_but_not_their_sum_or_an_outage(mosquitto, simulator, bridge, client):
    broker, gate = mosquitto(), simulator("ipgate")
    watcher = client(broker)
    bridge(mqtt={"url": broker.url, "deadband": {"gate/ti/*.6": 1}}, devices={"gate": gate.device()})
    watcher.expect(SETPOINT, value=10.5)
    for value in 11, 11.25, 11.5, 11:
        assert watcher.write("gate", "ti/0.2.6", value)["ok"]
    watcher.write("gate", "ti/0.2.7", 25.125)
    watcher.expect("fieldbridge/gate/value/ti/0.2.7", value=25.125)
    gate.kill()
    watcher.expect(SETPOINT, value=None, reason="offline")
    gate.start()
    until(lambda: len(values(watcher)) > 2, "the value after the outage")
    assert values(watcher) == [10.5, 11.5, 10.5]


def test_a_heartbeat_repeats_values_and_shows_what_the_deadband_hid(plant):
    _, _, watcher = plant(heartbeat="1s", deadband={"*": "50%"})
    until(lambda: len(values(watcher)) >= 3, "two repeats")
    watcher.write("gate", "ti/0.2.6", 10.75)
    watcher.expect(SETPOINT, value=10.75)
    assert [value for value, _ in itertools.groupby(values(watcher))] == [10.5, 10.75]
    assert len(watcher.on("fieldbridge/gate/meta/ti/0.2.7")) == 1
