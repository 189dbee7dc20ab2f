"""The example ACL lets each user do its job, and no more."""

import re
import signal
from pathlib import Path

import pytest

from harness import until
from harness.sparkplug import Host

ACL = Path(__file__).parents[2] / "deploy/mosquitto.acl"
USERS = {name: f"{name}-password" for name in ("bridge", "viewer", "operator", "homeassistant", "scada")}


@pytest.fixture
def broker(mosquitto):
    return mosquitto(users=USERS, acl_file=ACL)


@pytest.fixture
def users(broker, client):
    return {name: client(broker, login=(name, password)) for name, password in USERS.items()}


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_everyone_can_do_their_job(broker, users, bridge, simulator, version):
    gate, host = simulator("ipgate"), Host(users["scada"])
    host.announce(True, 1)
    login = {"username": "bridge", "password": USERS["bridge"]}
    running = bridge(
        mqtt={"url": broker.url, "version": version, "home_assistant": True} | login,
        sparkplug={"group": "Plant", "primary_host": "scada"},
        devices={"gate": gate.device()},
    )
    users["viewer"].expect("fieldbridge/gate/value/ti/0.2.6", value=10.5)
    users["viewer"].expect_status("gate", "online")
    assert users["operator"].write("gate", "ts/20.1.7", True, ResponseTopic="replies/operator/1")["ok"]
    if version == "5":
        users["operator"].expect("replies/operator/1", ok=True)
    users["viewer"].expect("fieldbridge/gate/event/journal", point="ts/20.1.7")

    home, entity = users["homeassistant"], {"unique_id": "fieldbridge/gate/ti/0.2.6"}
    home.expect("homeassistant/#", **entity)
    home.messages.clear()
    assert home.publish("homeassistant/status", "online")
    home.expect("homeassistant/number/#", **entity)
    assert home.write("gate", "ti/0.2.6", 2)["ok"]

    host.command("gate", alias=host.born("gate", "ti/0.2.6").alias, double_value=3)
    host.expect_value("gate", "ti/0.2.6", 3)
    host.command(name="Node Control/Rebirth", boolean_value=True)
    host.expect("NBIRTH", count=2)
    gate.kill()
    host.expect("DDEATH", "gate")
    running.stop()
    host.expect("NDEATH")
    users["viewer"].expect_status("bridge", "offline")

    running.config["devices"] = {"renamed": gate.device()}
    running.start()
    until(lambda: any(not each.payload for each in home.on("homeassistant/number/#")), "a withdrawal")
    assert "Denied" not in broker.log
    assert all(each.topic.startswith("fieldbridge/") for each in users["viewer"].messages)
    assert all(each.topic.startswith("spBv1.0/") for each in users["scada"].messages)


def test_nobody_can_do_anothers_job(users):
    writers = {
        "fieldbridge/door/set/OUT1": {"operator", "homeassistant"},
        "fieldbridge/door/call/startTest": {"operator", "homeassistant"},
        "fieldbridge/door/value/OUT1": {"bridge"},
        "fieldbridge/door/event/test": {"bridge"},
        "fieldbridge/door/history/OUT1": {"bridge"},
        "fieldbridge/door/result": {"bridge"},
        "fieldbridge/bridge/status": {"bridge"},
        "homeassistant/status": {"homeassistant"},
        "homeassistant/lock/another/front/config": {"homeassistant"},
        "spBv1.0/Plant/DCMD/bridge/door": {"scada"},
        "spBv1.0/Plant/DDATA/bridge/door": {"bridge"},
        "spBv1.0/STATE/scada": {"scada"},
    }
    assert {topic: {name for name in users if users[name].publish(topic, "1")} for topic in writers} == writers


@pytest.fixture
def guarded(mosquitto, simulator, bridge, client, tmp_path):
    """Gives a bridge with the rights `first`, an operator, and a function that changes the bridge's rights."""

    def start(version, first, **keys):
        def write(rights):
            (tmp_path / "acl").write_text(f"user operator\ntopic readwrite #\nuser bridge\n{rights}\n")

        def change(rights):
            reloads = broker.log.count("Reloading config")
            write(rights)
            broker.process.send_signal(signal.SIGHUP)
            until(lambda: broker.log.count("Reloading config") > reloads, "the broker's reload")

        write(first)
        broker = mosquitto(users=USERS, acl_file=tmp_path / "acl")
        change.broker = broker
        operator = client(broker, login=("operator", USERS["operator"]))
        mqtt = {"url": broker.url, "version": version, "username": "bridge", "password": USERS["bridge"]}
        return bridge(mqtt=mqtt | keys, devices={"gate": simulator("ipgate").device()}), operator, change

    return start


ALL, COMMANDS = "topic readwrite #", "topic read fieldbridge/+/set/#"


def switch(running, operator, point):
    """Makes the gate log an event."""
    running.logs("online points=")
    assert operator.publish(f"fieldbridge/gate/set/{point}", "true")
    running.logs(f"set {point} = true: done")


def switched(operator):
    return [each["point"] for each in operator.objects("fieldbridge/gate/event/journal")]


@pytest.mark.parametrize("version", ["3.1.1", "5"])
@pytest.mark.parametrize("first", [COMMANDS, ALL], ids=["from the start", "later"])
def test_a_denial_is_noticed_and_what_it_dropped_follows_once_it_is_mended(guarded, version, first):
    running, operator, change = guarded(version, first)
    if first == ALL:
        operator.expect("fieldbridge/gate/value/ti/0.2.6", value=10.5)
        until(lambda: len(operator.on("fieldbridge/gate/value/tii/0.1.201")) > 3, "a settled connection")
        change(COMMANDS)
    else:
        running.logs("WARN.*does not pass on")
    switch(running, operator, "ts/20.1.7")
    running.logs("WARN.*does not pass on")
    operator.messages.clear()
    change(ALL)
    operator.expect("fieldbridge/gate/meta/ti/0.2.6")
    operator.expect_status("bridge", "online")
    operator.expect("fieldbridge/gate/event/journal", point="ts/20.1.7")
    until(lambda: operator.on("fieldbridge/gate/history/#"), "the dropped changes")
    assert switched(operator).count("ts/20.1.7") == 1
    probes_under_own_id = version == "3.1.1" and first == COMMANDS
    assert running.log.count("MQTT: connected") == 1 + probes_under_own_id


def test_an_acl_that_only_forbids_reading_the_status_is_no_denial(guarded):
    running, operator, _ = guarded("3.1.1", f"topic write #\n{COMMANDS}")
    until(lambda: len(operator.on("fieldbridge/bridge/status")) == 2, "the probe")
    assert operator.write("gate", "ts/20.1.7", True)["ok"]
    operator.expect("fieldbridge/gate/event/journal", point="ts/20.1.7")
    assert "WARN" not in running.log


def test_an_event_outlives_an_acl_that_leaves_only_reading(guarded):
    running, operator, change = guarded("3.1.1", ALL)
    until(lambda: len(operator.on("fieldbridge/gate/value/tii/0.1.201")) > 3, "a settled connection")
    change("topic read #")
    switch(running, operator, "ts/20.1.7")
    running.logs("WARN.*does not pass on")
    change(ALL)
    operator.expect("fieldbridge/gate/event/journal", point="ts/20.1.7")


def test_an_event_outlives_a_denial_that_ends_before_the_probe(guarded):
    running, operator, change = guarded("3.1.1", "topic read #")
    switch(running, operator, "ts/20.1.7")
    until(lambda: re.search("Denied PUBLISH.*event/journal", change.broker.log), "the dropped event")
    change(ALL)
    operator.expect("fieldbridge/gate/event/journal", point="ts/20.1.7")


def test_a_write_only_acl_by_client_id_is_no_denial(guarded):
    running, operator, _ = guarded("3.1.1", f"{COMMANDS}\npattern write %c/#", client_id="fieldbridge")
    status = "fieldbridge/bridge/status"
    until(lambda: [each.payload for each in operator.on(status)].count(b"online") == 2, "the probe")
    assert operator.write("gate", "ts/20.1.7", True)["ok"]
    operator.expect("fieldbridge/gate/event/journal", point="ts/20.1.7")
    assert "WARN" not in running.log
