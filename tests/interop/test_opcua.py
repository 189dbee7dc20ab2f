"""The OPC UA server, as asyncua sees it."""

import pytest
from asyncua import ua
from asyncua.sync import Client

from harness import free_port, until


class Notifications:
    def __init__(self):
        self.changes, self.events = [], []

    def datachange_notification(self, _node, _value, data):
        self.changes.append(data.monitored_item.Value)

    def event_notification(self, event):
        self.events.append(event)

    def status_change_notification(self, _status):
        pass


@pytest.fixture
def connect(bridge):
    """Serves the devices, and gives a client once each is online."""
    clients = []

    def start(**devices):
        address = f"127.0.0.1:{free_port()}"
        bridge(opcua={"listen": address}, devices=devices)
        client = Client(f"opc.tcp://{address}", timeout=20)
        clients.append(client)
        client.connect()
        until(lambda: all(read(client, f"{name}#online").Value.Value for name in devices), "all devices online")
        return client

    yield start
    for client in clients:
        client.disconnect()


def node(client, name):
    return client.get_node(f"ns=2;s={name}")


def read(client, name):
    return node(client, name).read_data_value(raise_on_bad_status=False)


def good(client, name):
    until(lambda: read(client, name).StatusCode.is_good(), f"a good {name}")
    return node(client, name)


def variables_under(parent):
    for child in parent.get_children():
        if child.read_node_class() == ua.NodeClass.Variable:
            yield child.nodeid.Identifier
        elif child.read_node_class() == ua.NodeClass.Object:
            yield from variables_under(child)


def test_browsing_finds_each_point_of_a_device_once(connect, simulator):
    client = connect(gate=simulator("ipgate").device())
    good(client, "gate/tii/0.1.201")
    assert client.get_namespace_array()[2] == "urn:fieldbridge:points"
    found = list(variables_under(client.nodes.objects.get_child("2:gate")))
    assert {"gate#online", "gate/ti/0.2.6", "gate/ts/20.1.1", "gate/tii/0.1.201"} <= set(found)
    assert len(found) == len(set(found))


def test_a_read_gives_type_label_unit_and_quality(connect, simulator):
    client = connect(boiler=simulator("uvp280").device())
    barometer = good(client, "boiler/O_Pbar")
    assert barometer.read_data_value().Value == ua.Variant(748.0, ua.VariantType.Double)
    assert barometer.read_description().Text.startswith("Барометрическое")
    assert barometer.get_child("0:EngineeringUnits").read_value().DisplayName.Text == "mmHg"
    assert good(client, "boiler/D_serial").read_value() == "007351"
    assert good(client, "boiler/P1_carrier").read_data_value().Value == ua.Variant(1, ua.VariantType.Int64)
    missing = read(client, "boiler/O_GnN2")
    assert (missing.Value.Value, missing.StatusCode.name) == (None, "BadSensorFailure")


def test_a_subscriber_sees_a_write_and_then_the_outage(connect, simulator):
    gate, heard = simulator("ipgate"), Notifications()
    client = connect(gate=gate.device())
    setpoint = good(client, "gate/ti/0.2.6")
    client.create_subscription(100, heard).subscribe_data_change(setpoint)
    until(lambda: heard.changes and heard.changes[-1].Value.Value == 10.5, "the first value")
    setpoint.write_value(-3.25)
    until(lambda: heard.changes[-1].Value.Value == -3.25, "the written value")
    gate.kill()
    until(lambda: heard.changes[-1].StatusCode.name == "BadNoCommunication", "the outage")
    assert heard.changes[-1].Value.Value is None


def test_a_refused_write_says_why_and_changes_nothing(connect, simulator):
    client = connect(gate=simulator("ipgate").device(writable=["ti/0.2.6"]))
    with pytest.raises(ua.uaerrors.BadNotWritable):
        good(client, "gate/ti/0.2.7").write_value(1.0)
    with pytest.raises(ua.uaerrors.BadTypeMismatch):
        good(client, "gate/ti/0.2.6").write_value(True)
    assert [read(client, f"gate/ti/0.2.{number}").Value.Value for number in (6, 7)] == [10.5, 25.0]


def test_a_called_test_ends_in_an_event(connect, simulator):
    client, heard = connect(door=simulator("alcobarrier").device()), Notifications()
    door, subscription = node(client, "door"), client.create_subscription(100, heard)
    subscription.subscribe_events(door, "ns=3;s=test", queuesize=100, where_clause_generation=False)
    door.call_method(node(client, "door#startTest"), False)
    event = until(lambda: next((each for each in heard.events if each.outcome), None), "a test event")
    assert (event.SourceName, event.EventType.Identifier, event.late) == ("door", "test", False)
    assert event.outcome == ("pass" if event.result <= 0.16 else "fail")
    until(lambda: read(client, "door/AnalyzerStat/Result").Value.Value == event.result, "the result as a point")
