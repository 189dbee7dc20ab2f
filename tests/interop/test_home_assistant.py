"""Home Assistant's discovery, as Mosquitto holds it."""

import json

import pytest

from harness import until

CONFIGS = "homeassistant/+/+/+/config"


def entities(watcher):
    """What is announced now, by unique id without the prefix."""
    latest = {each.topic: each.payload for each in watcher.on(CONFIGS)}
    announced = [json.loads(payload) | {"kind": topic.split("/")[1]} for topic, payload in latest.items() if payload]
    return {each["unique_id"].removeprefix("fieldbridge/"): each for each in announced}


def points(watcher):
    return {name for name in entities(watcher) if "#" not in name}


def expect(watcher, *names):
    until(lambda: set(names) <= set(entities(watcher)), lambda: f"{names} among {list(entities(watcher))}")
    return entities(watcher)


def withdrawals(watcher):
    return [each.topic for each in watcher.on(CONFIGS) if not each.payload]


@pytest.fixture
def home(mosquitto, bridge, client):
    """Gives a bridge with these keys in [mqtt], and a client that has heard it all."""
    broker = mosquitto()
    watcher = client(broker)

    def start(devices, name="bridge", **keys):
        return bridge(name=name, mqtt={"url": broker.url, "home_assistant": True} | keys, devices=devices), watcher

    return start


def test_each_kind_of_point_becomes_its_kind_of_entity(home, simulator):
    _, watcher = home({"boiler": simulator("uvp280").device(), "door": simulator("alcobarrier").device()})
    wanted = {
        "boiler/RP1_Su": {"kind": "sensor", "device_class": "gas", "state_class": "total", "unit_of_measurement": "m³"},
        "boiler/RP1_Pu": {"kind": "sensor", "device_class": "pressure", "state_class": "measurement"},
        "door/CoverTamp": {"kind": "binary_sensor", "device_class": "tamper"},
        "door/OUT1": {"kind": "switch", "default_entity_id": "switch.door_out1", "object_id": "door_out1"},
        "door/DISPLAY": {"kind": "text"},
        "door/config/BlowTimeout": {"kind": "number", "entity_category": "config", "step": 1},
        "door/info/Analyzer/SN": {"kind": "sensor", "entity_category": "diagnostic"},
        "door#startTest": {"kind": "button"},
        "door#test": {"kind": "event", "event_types": ["pass", "fail", "interrupted", "no_breath"]},
    }
    announced = expect(watcher, *wanted)
    assert {name: {key: announced[name].get(key) for key in fields} for name, fields in wanted.items()} == wanted
    assert all(each.retain for each in watcher.on(CONFIGS))


def test_discovery_is_published_again_when_home_assistant_starts(home, simulator):
    _, watcher = home({"gate": simulator("ipgate").device()})
    before = expect(watcher, "gate/ti/0.2.6", "gate/ti/20.3.40", "gate/clock_offset")
    watcher.messages.clear()
    watcher.publish("homeassistant/status", "online")
    assert expect(watcher, *before) == before


def test_what_was_removed_while_the_bridge_was_stopped_is_withdrawn(home, simulator):
    gate = simulator("ipgate")
    running, watcher = home({"gate": gate.device(), "old": gate.device()})
    home({"neighbour": gate.device()}, name="another")
    expect(watcher, "gate/ti/0.2.7", "old/ti/0.2.7", "neighbour/ti/0.2.7")
    running.stop()
    running.config["devices"] = {"gate": gate.device(exclude=["ti/0.2.7"], writable=["ts/*"])}
    running.start()
    until(lambda: not any(name.startswith(("old", "gate/ti/0.2.7")) for name in entities(watcher)), "withdrawals")
    assert expect(watcher, "gate/ti/0.2.6", "neighbour/ti/0.2.7")["gate/ti/0.2.6"]["kind"] == "sensor"
    assert any("/number/" in topic and "gate" in topic and topic.endswith("6/config") for topic in withdrawals(watcher))
    assert not any("neighbour" in topic for topic in withdrawals(watcher))


@pytest.mark.parametrize("has_journal", [True, False], ids=["journal", "no journal"])
def test_a_device_that_is_away_keeps_its_entities_even_over_a_restart(home, simulator, has_journal):
    gate = simulator("ipgate")
    running, watcher = home({"gate": gate.device()})
    before = expect(watcher, "gate/ti/0.2.6", "gate/ti/20.3.40", "gate/clock_offset")
    gate.kill()
    watcher.expect_status("gate", "offline")
    running.stop()
    running.config["journal"] = {"enabled": has_journal}
    # This one's entities show that the new run has had its look at the broker.
    running.config["devices"]["new"] = simulator("ipgate").device()
    running.start()
    expect(watcher, "new/ti/0.2.6")
    gate.start()
    watcher.expect_status("gate", "online")
    watcher.messages[:] = [each for each in watcher.messages if not each.payload]
    watcher.publish("homeassistant/status", "online")
    expect(watcher, *before)
    assert not withdrawals(watcher)


def test_the_limit_keeps_what_can_be_written_and_says_how_to_get_more(home, simulator):
    running, watcher = home({"gate": simulator("ipgate").device(writable=["ti/0.2.*"])}, home_assistant_limit=2)
    running.logs(r"gets 2 of the \d+ points of gate: choose them with `home_assistant_points`")
    expect(watcher, "gate/ti/0.2.6", "gate/ti/0.2.7", "gate#journal", "gate#online")
    assert points(watcher) == {"gate/ti/0.2.6", "gate/ti/0.2.7"}


def test_globs_choose_the_points_and_the_rest_is_withdrawn(home, simulator):
    running, watcher = home({"gate": simulator("ipgate").device()})
    expect(watcher, "gate/ti/0.2.6", "gate/tii/0.1.201")
    running.stop()
    running.config["mqtt"]["home_assistant_points"] = ["gate/tii/*"]
    running.start()
    until(lambda: points(watcher) == {"gate/tii/0.1.201", "gate/tii/0.1.203"}, lambda: points(watcher))
    assert watcher.write("gate", "ti/0.2.6", 1)["ok"]
