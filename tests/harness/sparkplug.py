"""A Sparkplug host, on Eclipse Tahu's message definitions as pysparkplug ships them."""

import json
import time

from pysparkplug._protobuf import Payload

from . import until


def value(metric):
    field = metric.WhichOneof("value")
    assert metric.is_null == (field is None)
    return field and getattr(metric, field)


def properties(metric):
    return dict(zip(metric.properties.keys, map(value, metric.properties.values), strict=True))


def named(payload):
    return {metric.name: metric for metric in payload.metrics}


class Host:
    """Watches the node `bridge` of the group `Plant`."""

    def __init__(self, client):
        self.client = client

    def heard(self):
        """The kind, the device and the payload of all that the node has said."""
        messages = [(each.topic.split("/"), each.payload) for each in self.client.on("spBv1.0/Plant/+/bridge/#")]
        return [
            (kind, "".join(device), Payload.FromString(payload))
            for (_, _, kind, _, *device), payload in messages
            if not kind.endswith("CMD")
        ]

    def all(self, kind, device=""):
        return [payload for *about, payload in self.heard() if about == [kind, device]]

    def expect(self, kind, device="", count=1):
        """Waits for that many, and gives the last."""
        until(lambda: len(self.all(kind, device)) >= count, f"{count} of {kind} {device}")
        return self.all(kind, device)[-1]

    def born(self, device, point):
        """Waits until the newest birth has the point."""
        return until(lambda: named(self.expect("DBIRTH", device)).get(point), f"a birth of {point}")

    def data(self, device, point):
        alias = self.born(device, point).alias
        return [metric for each in self.all("DDATA", device) for metric in each.metrics if metric.alias == alias]

    def expect_value(self, device, point, wanted):
        until(lambda: wanted in map(value, self.data(device, point)), f"{point} = {wanted} in DDATA")

    def command(self, device=None, retain=False, times=1, **metric):
        topic = f"spBv1.0/Plant/DCMD/bridge/{device}" if device else "spBv1.0/Plant/NCMD/bridge"
        payload = Payload(timestamp=time.time_ns() // 10**6, metrics=[metric] * times)
        self.client.publish(topic, payload.SerializeToString(), qos=0, retain=retain)

    def announce(self, online, timestamp):
        state = json.dumps({"online": online, "timestamp": timestamp})
        assert self.client.publish("spBv1.0/STATE/scada", state, retain=True)

    def assert_orderly(self):
        """The rules that hold for every message of an edge node."""
        seq, life, aliases = None, None, {}
        for kind, device, payload in self.heard():
            if kind == "NDEATH":
                assert not payload.HasField("seq")
                assert list(named(payload)) == ["bdSeq"]
                assert life in (None, value(payload.metrics[0]))
                seq = life = None
                continue
            if kind == "NBIRTH":
                seq, life, aliases = -1, value(named(payload)["bdSeq"]), {}
            assert seq is not None, f"{kind} before NBIRTH"
            seq = (seq + 1) % 256
            assert payload.HasField("seq")
            assert payload.seq == seq
            assert all(each.HasField("timestamp") for each in [payload, *payload.metrics])
            if kind == "DBIRTH":
                assert all(each.name and each.datatype and each.HasField("alias") for each in payload.metrics)
                aliases[device] = [each.alias for each in payload.metrics]
                everyone = [alias for known in aliases.values() for alias in known]
                assert len(everyone) == len(set(everyone))
            elif kind == "DDATA":
                assert all(each.alias in aliases[device] and not each.HasField("name") for each in payload.metrics)
            elif kind == "DDEATH":
                del aliases[device]
        for message in self.client.on("spBv1.0/Plant/+/bridge/#"):
            kind = message.topic.split("/")[2]
            assert kind.endswith("CMD") or (message.qos, message.retain) == (int(kind == "NDEATH"), False)
