"""The Sparkplug B edge node, through Mosquitto and a decoder that is not ours."""

import json
import subprocess
import time
from pathlib import Path

import pytest
from pysparkplug import DataType

from harness import until
from harness.npm import npm_install
from harness.sparkplug import Host, named, properties, value

BOTH_VERSIONS = pytest.mark.parametrize("version", ["3.1.1", "5"])


@pytest.fixture
def edge(mosquitto, simulator, bridge, client):
    """Gives a broker, a bridge and a host. Whatever that host hears must be orderly."""
    hosts = []

    def start(devices=None, broker=None, version="3.1.1", **keys):
        broker, devices = broker or mosquitto(), devices or {"gate": simulator("ipgate").device()}
        hosts.append(Host(client(broker)))
        mqtt = {"url": broker.url, "version": version}
        return broker, bridge(mqtt=mqtt, sparkplug={"group": "Plant"} | keys, devices=devices), hosts[-1]

    yield start
    for host in hosts:
        host.assert_orderly()


def bd_seq(payload):
    return value(named(payload)["bdSeq"])


def now():
    return time.time_ns() // 10**6


def test_births_describe_each_point_and_data_follows_by_alias(edge, simulator):
    _, _, host = edge({"boiler": simulator("uvp280").device(), "gate": simulator("ipgate").device()})
    node = named(host.expect("NBIRTH"))
    assert [(each.name, each.datatype, value(each), each.HasField("alias")) for each in node.values()] == [
        ("bdSeq", DataType.INT64, 0, False),
        ("Node Control/Rebirth", DataType.BOOLEAN, False, False),
    ]
    for device, point, datatype, wanted, described in [
        ("boiler", "O_Pbar", DataType.DOUBLE, 748, {"Quality": 192, "engUnit": "mmHg", "readOnly": True}),
        ("boiler", "O_GnN2", DataType.DOUBLE, None, {"Quality": 0, "engUnit": "%"}),
        ("boiler", "O_inp_Pb", DataType.INT64, 2**64 - 1, {}),
        ("boiler", "D_objID", DataType.STRING, "Котельная 3", {}),
        ("gate", "ts/20.1.1", DataType.BOOLEAN, True, {"readOnly": False, "documentation": "Выключатель ввода"}),
    ]:
        metric = host.born(device, point)
        assert (metric.datatype, value(metric)) == (datatype, wanted)
        assert described.items() <= properties(metric).items()
    changed = until(lambda: host.data("boiler", "RP1_Pu"), "a change of pressure")[0]
    assert properties(changed) == {"Quality": 192}
    assert 300 < value(changed) < 500


TAHU_DECODER = """
const { decodePayload } = require("sparkplug-payload").get("spBv1.0");
const metrics = process.argv.slice(1).flatMap((hex) => decodePayload(Buffer.from(hex, "hex")).metrics);
console.log(JSON.stringify(metrics.map(({ type, value }) => [type, value])));
"""


def test_tahus_javascript_decoder_reads_the_values_of_ddata(edge):
    _, _, host = edge()
    for point, wanted, field in ("ti/0.2.6", -2.5, "double_value"), ("ts/20.1.7", True, "boolean_value"):
        host.command("gate", alias=host.born("gate", point).alias, **{field: wanted})
        host.expect_value("gate", point, wanted)
    payloads = [each.payload.hex() for each in host.client.on("spBv1.0/Plant/DDATA/#")]
    folder = npm_install(Path(__file__).parent / "tahu")
    metrics = json.loads(subprocess.check_output(["node", "-e", TAHU_DECODER, *payloads], cwd=folder))
    assert ["Double", -2.5] in metrics
    assert ["Boolean", True] in metrics


def test_seq_wraps_after_255(edge):
    _, _, host = edge()
    host.born("gate", "ti/20.1.1")
    host.command("gate", times=300, name="ti/20.1.1", double_value=0)
    host.expect("DDATA", "gate", 300)
    assert {255, 0} <= {each.seq for each in host.all("DDATA", "gate")}


def test_a_device_dies_when_it_goes_away_and_is_born_when_it_is_back(edge, simulator):
    gate = simulator("ipgate")
    _, _, host = edge({"gate": gate.device()})
    alias = host.born("gate", "ti/0.2.6").alias
    gate.kill()
    host.expect("DDEATH", "gate")
    births = len(host.all("DBIRTH", "gate"))
    gate.start()
    metric = named(host.expect("DBIRTH", "gate", births + 1))["ti/0.2.6"]
    assert (metric.alias, value(metric)) == (alias, 10.5)
    assert len(host.all("NBIRTH")) == 1


def test_a_rebirth_repeats_every_birth_with_the_same_bd_seq(edge):
    _, _, host = edge()
    host.born("gate", "ti/0.2.6")
    host.command(name="Node Control/Rebirth", datatype=DataType.BOOLEAN, boolean_value=True)
    assert bd_seq(host.expect("NBIRTH", count=2)) == 0
    until(lambda: [kind for kind, *_ in host.heard()][-1] == "DDATA", "data after the births")
    assert len(host.all("DBIRTH", "gate")) >= 2
    assert not host.all("NDEATH")


@BOTH_VERSIONS
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_the_node_dies_however_the_bridge_ends_and_aliases_outlast_it(edge, version, ending):
    _, running, host = edge(version=version)
    alias = host.born("gate", "ti/0.2.6").alias
    getattr(running, ending)()
    assert bd_seq(host.expect("NDEATH")) == 0
    births = len(host.all("DBIRTH", "gate"))
    running.config["devices"]["gate"]["include"] = ["ti/0.2.6"]
    running.start()
    assert [each.alias for each in host.expect("DBIRTH", "gate", births + 1).metrics] == [alias]


def test_version_5_leaves_with_the_will_as_the_specification_asks(edge):
    _, running, host = edge(version="5")
    host.expect("NBIRTH")
    running.stop()
    assert bd_seq(host.expect("NDEATH", count=2)) == 0


def test_a_command_writes_by_alias_or_by_name(edge):
    _, running, host = edge()
    host.command("gate", alias=host.born("gate", "ti/0.2.6").alias, double_value=-2.5)
    host.expect_value("gate", "ti/0.2.6", -2.5)
    host.command("gate", name="ti/0.2.6", datatype=DataType.INT32, int_value=2**32 - 3)
    host.expect_value("gate", "ti/0.2.6", -3)
    host.command("gate", name="ts/20.1.7", boolean_value=True)
    host.expect_value("gate", "ts/20.1.7", True)
    assert running.log.count("origin=sparkplug") >= 3


def test_a_command_that_is_denied_retained_or_malformed_writes_nothing(edge, simulator):
    devices = {name: simulator("ipgate").device(writable=["ti/0.2.6"]) for name in ("gate", "other")}
    _, running, host = edge(devices, version="5")
    own, foreign = (host.born(name, "ti/0.2.6").alias for name in devices)
    host.command("gate", name="ti/0.2.7", double_value=1)
    host.expect_value("gate", "ti/0.2.7", 25)
    running.logs('denied device=gate origin=sparkplug target="ti/0.2.7"')
    host.command("gate", alias=foreign, double_value=2)
    host.command("gate", alias=own, double_value=3, retain=True)
    host.command("gate", alias=own, double_value=4, is_null=True)
    host.command("gate", alias=own, double_value=float("nan"))
    host.command("gate", alias=own, boolean_value=True)
    host.command("nobody", alias=own, double_value=5)
    host.command(alias=own, double_value=6)
    host.client.publish("spBv1.0/Plant/DCMD/bridge/gate", b"\xff7")
    host.command("gate", alias=own, double_value=8)
    host.expect_value("gate", "ti/0.2.6", 8)
    assert set(map(value, host.data("gate", "ti/0.2.6"))) <= {10.5, 8}
    assert not host.data("other", "ti/0.2.6")


@BOTH_VERSIONS
def test_the_node_lives_only_while_its_primary_host_does_and_then_tells_what_it_missed(edge, version):
    _, running, host = edge(primary_host="scada", version=version)
    host.client.expect("fieldbridge/gate/value/ti/0.2.6", value=10.5)
    running.logs("waiting for spBv1.0/STATE/scada")
    assert not host.heard()
    host.announce(True, 2000)
    host.born("gate", "ti/0.2.6")

    host.announce(False, 1999)
    host.command("gate", name="ti/0.2.6", double_value=1)
    host.expect_value("gate", "ti/0.2.6", 1)
    assert not host.all("NDEATH")

    host.announce(False, 2000)
    host.expect("NDEATH")
    for missed in 2, 3, 4:
        assert host.client.write("gate", "ti/0.2.6", missed)["ok"]
    assert len(host.all("NBIRTH")) == 1
    host.announce(True, 3000)
    assert bd_seq(host.expect("NBIRTH", count=2)) == 1
    host.expect_value("gate", "ti/0.2.6", 3)
    assert {2, 3} <= {value(each) for each in host.data("gate", "ti/0.2.6") if each.is_historical}
    assert value(host.born("gate", "ti/0.2.6")) == 4


@pytest.mark.parametrize("restart", [False, True], ids=["bridge stays", "bridge restarts"])
def test_what_a_broker_outage_hid_is_replayed_as_historical(edge, client, mosquitto, bridge, simulator, restart):
    # A second bridge, with a broker that stays, changes the gate meanwhile.
    gate, steady = simulator("ipgate").device(), mosquitto()
    operator = client(steady)
    bridge(mqtt={"url": steady.url}, devices={"gate": gate})
    operator.expect("fieldbridge/gate/value/ti/0.2.6", value=10.5)
    broker, running, host = edge({"gate": gate}, primary_host="scada")
    host.announce(True, 1)
    host.born("gate", "ti/0.2.6")

    broker.kill()
    began = now()
    operator.write("gate", "ti/0.2.6", 77)
    counter = "fieldbridge/gate/value/tii/0.1.201"
    seen = len(operator.on(counter))
    until(lambda: len(operator.on(counter)) >= seen + 3, "three steps of the counter")
    missed = [each["value"] for each in operator.objects(counter)[seen : seen + 2]]
    operator.write("gate", "ti/0.2.6", 78)
    ended = now()
    if restart:
        assert running.stop() == 0
        running.start()

    host = Host(client(broker.start()))
    host.announce(True, 2)
    host.expect_value("gate", "ti/0.2.6", 77)
    host.expect_value("gate", "tii/0.1.201", missed[-1])
    (past,) = (each for each in host.data("gate", "ti/0.2.6") if value(each) == 77)
    assert past.is_historical
    assert began - 1000 <= past.timestamp <= ended
    assert [value(each) for each in host.data("gate", "tii/0.1.201") if value(each) in missed] == missed
    host.assert_orderly()


def test_a_replay_is_cut_to_the_brokers_packet_size(edge, mosquitto, simulator):
    gate = simulator("ipgate").device(include=["ti/0.2.6"])
    _, running, host = edge({"gate": gate}, mosquitto(max_packet_size=300), "5", primary_host="scada")
    host.client.expect("fieldbridge/gate/value/ti/0.2.6", value=10.5)
    for missed in range(40):
        assert host.client.write("gate", "ti/0.2.6", missed)["ok"]
    host.announce(True, 1)
    host.expect_value("gate", "ti/0.2.6", 38)
    assert set(range(39)) <= set(map(value, host.data("gate", "ti/0.2.6")))
    assert "WARN Sparkplug" not in running.log


def test_a_device_whose_birth_is_over_the_brokers_packet_size_stays_unborn(edge, mosquitto, simulator):
    gate = simulator("ipgate")
    devices = {"big": gate.device(), "small": gate.device(include=["ti/20.1.1"])}
    _, running, host = edge(devices, mosquitto(max_packet_size=600), "5")
    running.logs("DBIRTH/bridge/big.* raise the broker's packet size")
    host.expect("DDATA", "small", 2)
    assert not host.all("DDATA", "big")
