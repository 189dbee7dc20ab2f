"""The OPC UA server, as node-opcua and open62541 see it through a slow link that breaks.

The clients have their default options, except where a test names others.
"""

import contextlib
import itertools
import os
import struct
import subprocess
import threading
import time

import pytest
from asyncua.sync import Client

from harness import PATIENCE, free_port, until
from harness.door import STANDBY, Alcobarrier

from .clients import NodeOpcua, Open62541
from .link import SlowLink

DOOR = "ns=2;s=door"
RESULT = "ns=2;s=door/AnalyzerStat/Result"
SETPOINT = "ns=2;s=gate/ti/0.2.6"
USERS = {"vera": {"password": "first-word", "access": "write"}}
LOGIN = "vera first-word"

each_client = pytest.mark.parametrize("kind", [NodeOpcua, Open62541])
each_break = pytest.mark.parametrize("fault", [SlowLink.reset, SlowLink.swallowing])


class Site:
    """A bridge with a door, behind a link. An observer that bypasses the link tells when the server has a change."""

    def __init__(self, bridge, cleanup, devices=None, **config):
        port = free_port()
        self.analyser = serve(cleanup, Alcobarrier())
        door = {"kind": "alcobarrier", "address": f"127.0.0.1:{self.analyser.port}", "writable": ["startTest"]}
        self.bridge = bridge(opcua={"listen": f"127.0.0.1:{port}"}, devices={"door": door} | (devices or {}), **config)
        self.link = serve(cleanup, SlowLink(port))
        # As in the manual: with no slash at the end.
        self.url = f"opc.tcp://127.0.0.1:{self.link.port}"
        self.observer = cleanup.enter_context(Client(f"opc.tcp://127.0.0.1:{port}", timeout=PATIENCE))
        self.wait_for("ns=2;s=door#online", True)
        until(lambda: self.analyser.streams, "the bridge follows the analyser")
        self.blow(0.01)

    def wait_for(self, name, value):
        node = self.observer.get_node(name)
        until(lambda: node.read_data_value(raise_on_bad_status=False).Value.Value == value, f"{value} in {name}")

    def blow(self, *results):
        """Each breath test gives one value of `RESULT` and one event."""
        for result in results:
            self.analyser.blow(result)
            self.wait_for(RESULT, result)
            self.analyser.show(STANDBY)

    def blow_unheard(self, fault, first, *rest):
        """During a break. If the server does not know of the break, it sends the first result, which is lost."""
        self.blow(first)
        if fault is SlowLink.swallowing:
            until(lambda: self.link.has_lost(struct.pack("<d", first)), "the link swallows a notification")
        self.blow(*rest)

    def certificates(self, *arguments):
        command = [os.environ["FIELDBRIDGE"], "certificates", *arguments]
        return subprocess.check_output(command, cwd=self.bridge.folder, text=True, timeout=PATIENCE)


def serve(cleanup, server):
    threading.Thread(target=server.serve_forever, args=[0.05]).start()
    cleanup.callback(server.server_close)
    cleanup.callback(server.shutdown)
    return server


@pytest.fixture
def start_site(bridge):
    with contextlib.ExitStack() as cleanup:
        yield lambda **config: Site(bridge, cleanup, **config)


def follow_door(site, client):
    """Subscribes, and waits for one breath test to come through.

    Break the link right after this. node-opcua takes the sequence number of a keep-alive for that of a message that it
    has had, and so never asks to republish the first message after a keep-alive.
    """
    client.do("subscribe", f"values {RESULT} 100", f"events {DOOR}")
    site.blow(0.02)
    client.expect("value", 0.02)
    client.expect("event", 0.02)


def expect_all(client, results):
    """A value may come twice, since a server repeats the current one after a break.

    So may the event just before the break, if the break took its acknowledgement.
    """
    client.expect("value", results[-1])
    client.expect("event", results[-1])
    values = [value for value, _ in itertools.groupby(client.reports("value"))]
    assert values[values.index(results[0]) :] == results
    assert client.reports("event") in (results, results[:1] + results)


@each_client
def test_a_client_browses_reads_writes_calls_and_subscribes(start_site, launch, simulator, kind):
    site = start_site(devices={"gate": simulator("ipgate").device(writable=["ti/0.2.6"])})
    site.wait_for(SETPOINT, 10.5)
    client = launch(kind)
    client.do(f"connect {site.url}", "browse i=85", f"browse {DOOR}")
    assert {"ns=2;s=gate", DOOR, "ns=2;s=door#online", "ns=2;s=door#startTest"} <= set(client.reports("child"))

    client.do(f"read {SETPOINT}", f"write {SETPOINT} -3.25")
    site.wait_for(SETPOINT, -3.25)
    client.do(f"read {SETPOINT}")
    assert client.reports("read") == [10.5, -3.25]
    assert client.status_of("write ns=2;s=gate/ti/0.2.7 1") == "BadNotWritable"

    client.do(f"call {DOOR} ns=2;s=door#startTest")
    assert site.analyser.starts == 1

    follow_door(site, client)
    site.blow(0.03, 0.4, 0.05, 0.06)
    client.expect("value", 0.06)
    client.expect("event", 0.06)
    assert client.reports("event") == [0.02, 0.03, 0.4, 0.05, 0.06]
    client.do("disconnect")
    assert len(client.reports("connected")) == 1


@each_break
@each_client
def test_a_quiet_subscription_outlives_a_break_and_gets_the_value_and_the_event(start_site, launch, kind, fault):
    site = start_site()
    client = launch(kind)
    client.do(f"connect {site.url}", "subscribe", f"values {RESULT}", f"events {DOOR}")
    client.expect("value", 0.01)
    # Quiet for more than the subscription's lifetime. open62541 asks for 83 minutes, which is too long to wait.
    if kind is NodeOpcua:
        client.expect_count("keep_alive", client.reports("keep_alives_in_lifetime")[0] + 1)

    with fault(site.link):
        site.blow_unheard(fault, 0.02)
    client.expect_count("connected", 2)
    client.expect("value", 0.02)
    client.expect("event", 0.02)
    site.blow(0.03)
    client.expect("value", 0.03)
    # node-opcua would hide the death of a subscription by making another. open62541 makes none.
    if kind is NodeOpcua:
        assert client.reports("served").count("CreateSubscription") == 1


@each_break
def test_node_opcua_gets_every_value_and_event_of_a_break(start_site, launch, fault):
    site = start_site()
    client = launch(NodeOpcua)
    client.do(f"connect {site.url}")
    follow_door(site, client)
    with fault(site.link):
        site.blow_unheard(fault, 0.03, 0.4, 0.05, 0.06)
    client.expect_count("connected", 2)
    site.blow(0.07)

    expect_all(client, [0.02, 0.03, 0.4, 0.05, 0.06, 0.07])
    served = client.reports("served")
    assert served.count("CreateSession") == served.count("CreateSubscription") == 1
    assert "Republish" in served or fault is SlowLink.reset


@each_break
def test_node_opcua_loses_nothing_when_its_session_expires_during_a_break(start_site, launch, fault):
    site = start_site(users=USERS, anonymous="read")
    client = launch(NodeOpcua, client={"requestedSessionTimeout": 4000}, subscription={"requestedLifetimeCount": 1200})
    client.do(f"connect {site.url} {LOGIN}")
    follow_door(site, client)
    with fault(site.link):
        site.blow_unheard(fault, 0.03, 0.4)
        # No client can see a session expire without keeping it alive.
        time.sleep(client.reports("session_timeout")[0] + 1)
        site.blow(0.05, 0.06)
    client.expect_count("connected", 2)
    site.blow(0.07)

    expect_all(client, [0.02, 0.03, 0.4, 0.05, 0.06, 0.07])
    served = client.reports("served")
    assert [served.count(each) for each in ("CreateSession", "TransferSubscriptions", "CreateSubscription")] == [
        2,
        1,
        1,
    ]
    assert "Republish" in served or fault is SlowLink.reset


def test_an_encrypted_login_of_node_opcua_outlives_renewals_of_its_token(start_site, launch):
    site = start_site(users=USERS, anonymous="read")
    security = {
        "securityMode": "SignAndEncrypt",
        "securityPolicy": "Basic256Sha256",
        "defaultSecureTokenLifetime": 2000,
    }
    client = launch(NodeOpcua, client=security)
    assert "BadCertificateUntrusted" in client.status_of(f"connect {site.url} {LOGIN}")
    state, thumbprint, *_ = site.certificates("list").split()
    assert state == "rejected"
    site.certificates("trust", thumbprint)
    client.do(f"connect {site.url} {LOGIN}")
    follow_door(site, client)
    connections = len(site.link.connections)

    # A request is nearly always on its way, so that some cross a renewal.
    while len(client.reports("renewed")) < 8:
        client.do(f"read {RESULT}")
    client.do(f"call {DOOR} ns=2;s=door#startTest")
    site.blow(0.03)
    expect_all(client, [0.02, 0.03])
    assert len(site.link.connections) == connections
