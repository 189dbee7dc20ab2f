"""Measures the whole bridge against its own simulators, and prints one JSON line for each scenario."""

import argparse
import asyncio
import contextlib
import json
import re
import sqlite3
import statistics
import time
import urllib.request
from collections.abc import Callable
from typing import Any

from asyncua import Client, ua
from plant import Plant, Table, cpu_seconds, growth, megabytes, plant, thread_seconds, written_bytes
from side_by_side import side_by_side
from subscriber import Subscriber

from harness import until

KINDS = "uvp280", "ipgate", "alcobarrier"
VALUES = "fieldbridge/+/value/#"


def get(site: Plant, path: str) -> str:
    with urllib.request.urlopen(f"http://127.0.0.1:{site.web_port}{path}") as reply:
        return reply.read().decode()


def metric(site: Plant, name: str) -> float:
    """Summed over the devices."""
    return sum(map(float, re.findall(rf"^fieldbridge_{name}{{.*}} (\S+)$", get(site, "/metrics"), re.MULTILINE)))


def warm_up(site: Plant, devices: int) -> None:
    until(lambda: metric(site, "device_online") == devices, "every device")
    polls = metric(site, "polls_total")
    until(lambda: metric(site, "polls_total") >= polls + 3 * devices, "three more polls")


def cost(site: Plant, devices: Table, seconds: int) -> Table:
    mqtt = site.mosquitto()
    subscriber, bridge = Subscriber(site.mqtt_port, VALUES).count_values(), site.bridge(mqtt, devices)
    warm_up(site, len(devices))
    values, cpu = growth(seconds, lambda: subscriber.values, lambda: cpu_seconds(bridge))
    return {
        "points": int(metric(site, "device_points")),
        "values_per_s": round(values),
        "cpu_us_per_value": round(cpu / values * 1e6, 2) if values else None,
        "cpu_percent": round(cpu * 100, 2),
        "rss_mb": megabytes(bridge),
    }


def throughput(site: Plant, options: argparse.Namespace) -> Table:
    """Ten gates of 5,000 points, each changing every second, through Mosquitto."""
    return cost(site, site.devices(10, "ipgate", points=5000), options.seconds)


def devices(site: Plant, options: argparse.Namespace) -> Table:
    """500 ordinary devices."""
    return cost(site, site.devices(500, *KINDS), options.seconds)


def idle(site: Plant, options: argparse.Namespace) -> Table:
    """One ordinary device of each kind."""
    return cost(site, site.devices(3, *KINDS), options.seconds)


def journal(site: Plant, options: argparse.Namespace) -> Table:
    """100,000 changes a second with no broker: what the journal's thread costs, and one point's history."""
    bridge = site.bridge({"enabled": False}, site.devices(10, "ipgate", points=10_000))
    warm_up(site, 10)
    polls, cpu = growth(options.seconds, lambda: metric(site, "polls_total"), lambda: thread_seconds(bridge, "journal"))
    reads = []
    for _ in range(50):
        began = time.perf_counter()
        history = json.loads(get(site, f"/api/d5/history/ti/1.5.500?from=-{options.seconds}s"))
        reads.append(time.perf_counter() - began)
        # Out of step with the polls, since a read waits while the journal writes.
        time.sleep(0.137)
    with contextlib.closing(sqlite3.connect(bridge.folder / "fieldbridge-data/journal.db")) as db:
        changes, pages = db.execute(
            "SELECT sum(count), (SELECT sum(pgsize) FROM dbstat WHERE name LIKE 'chunks%') FROM chunks"
        ).fetchone()
    return {
        "bytes_per_change": round(pages / changes, 1),
        "changes_per_s": round(polls * 10_000),
        "cpu_us_per_change": round(cpu / polls * 100, 3),
        "history_median_ms": round(statistics.median(reads) * 1000, 1),
        "history_longest_ms": round(max(reads) * 1000, 1),
        "history_values": len(history),
        "dropped": metric(site, "journal_dropped_total"),
    }


def wear(site: Plant, devices: Table, seconds: int, **journal: str) -> Table:
    bridge = site.bridge(site.mosquitto(), devices, **journal)
    warm_up(site, len(devices))
    # The first checkpoint also writes the list of points.
    time.sleep(min(seconds, 35))
    (rate,) = growth(seconds, lambda: written_bytes(bridge))
    return {"points": int(metric(site, "device_points")), "written_mb_per_day": round(rate * 86_400 / 1e6)}


def wear_gate(site: Plant, options: argparse.Namespace) -> Table:
    """What is written to the disk for a gate of 1,000 points where nothing happens."""
    return wear(site, site.devices(1, "ipgate", points=1000, steady=True), options.wear)


def wear_meter(site: Plant, options: argparse.Namespace) -> Table:
    """The same for one flow computer, with a `sync` of 30 seconds."""
    return wear(site, site.devices(1, "uvp280"), options.wear, sync="30s")


def opcua(site: Plant, options: argparse.Namespace) -> Table:
    """One client with 10,000 monitored items, each changing every second."""
    bridge, heard = site.bridge({"enabled": False}, site.devices(1, "ipgate", points=10_000)), [0]
    warm_up(site, 1)

    async def count(result: Any) -> None:
        heard[0] += sum(len(data.MonitoredItems) for data in result.NotificationMessage.NotificationData or [])

    def item(n: int) -> ua.MonitoredItemCreateRequest:
        node = ua.ReadValueId(ua.NodeId(f"d0/ti/1.{n // 1000 + 1}.{n % 1000 + 1}", 2), ua.AttributeIds.Value)
        return ua.MonitoredItemCreateRequest(node, ua.MonitoringMode.Reporting, ua.MonitoringParameters(n + 1))

    async def subscribe() -> list[float]:
        async with Client(f"opc.tcp://127.0.0.1:{site.opcua_port}", timeout=60) as client:
            asked = ua.CreateSubscriptionParameters(250, 1000, 100, 0, True)
            number = (await client.uaclient.create_subscription(asked, count)).SubscriptionId
            items = [item(n) for n in range(10_000)]
            await client.uaclient.create_monitored_items(ua.CreateMonitoredItemsParameters(number, ItemsToCreate=items))
            await asyncio.to_thread(until, lambda: heard[0] >= 30_000, "three rounds")
            return await asyncio.to_thread(growth, options.seconds, lambda: heard[0], lambda: cpu_seconds(bridge))

    values, cpu = asyncio.run(subscribe())
    return {"values_per_s": round(values), "cpu_percent": round(cpu * 100, 1), "rss_mb": megabytes(bridge)}


def percentiles(name: str, seconds: list[float]) -> Table:
    cuts = statistics.quantiles(seconds, n=100)
    return {f"{name}_median_ms": round(cuts[49] * 1000, 2), f"{name}_p99_ms": round(cuts[98] * 1000, 2)}


def delay(site: Plant, options: argparse.Namespace) -> Table:
    """From a gate's reading to a subscriber, and from a write to its verdict, with 100 points at 50 polls a second."""
    site.bridge(site.mosquitto(), site.devices(1, "ipgate", points=100, poll="20ms", writable=["*"]))
    warm_up(site, 1)
    # The value of this point is the moment at which the simulator read it. The first message is the retained one.
    clock, writes = Subscriber(site.mqtt_port, "fieldbridge/d0/value/ti/1.1.1"), []
    readings: list[float] = []
    while len(readings) <= 50 * options.seconds:
        stamps, now = re.findall(rb'"value":([\d.e+]+)', clock.receive()), time.time()
        readings += [now - float(stamp) / 1e6 for stamp in stamps]
    writer = Subscriber(site.mqtt_port, "fieldbridge/d0/result")
    for value in range(50 * options.seconds):
        began = time.perf_counter()
        writer.publish("fieldbridge/d0/set/ti/1.1.2", str(value))
        if b'"ok":true' not in (result := writer.receive()):
            raise RuntimeError(f"a write failed: {result!r}")
        writes.append(time.perf_counter() - began)
    return percentiles("value", readings[1:]) | percentiles("write", writes)


def soak(site: Plant, options: argparse.Namespace) -> Table:
    """2,000 changes a second through the embedded broker, to one subscriber that reads and one that has stopped."""
    bridge = site.bridge({"listen": f"127.0.0.1:{site.mqtt_port}"}, site.devices(1, "ipgate", points=2000))
    warm_up(site, 1)
    reading, stopped = Subscriber(site.mqtt_port, VALUES).count_values(), Subscriber(site.mqtt_port, VALUES)
    memory, rates = [], []
    for _ in range(10):
        rates += growth(options.soak / 10, lambda: reading.values)
        memory.append(megabytes(bridge))
    stopped.socket.close()
    return {"rss_mb_each_tenth": memory, "values_per_s": round(statistics.mean(rates))}


def main() -> None:
    known: list[Callable[[Plant, argparse.Namespace], Table]] = [throughput, journal, opcua, delay, devices, idle]
    known += [side_by_side, wear_gate, wear_meter, soak]
    scenarios = {scenario.__name__: scenario for scenario in known}
    listed = "\n".join(f"  {name}: {scenario.__doc__}" for name, scenario in scenarios.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=listed, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="the default is all")
    parser.add_argument("--seconds", type=int, default=20, help="how long each is measured")
    parser.add_argument("--soak", type=int, default=600, help="how many seconds the soak lasts")
    parser.add_argument("--wear", type=int, default=300, help="how many seconds the disk's wear is measured")
    parser.add_argument("--sampling", type=int, default=0, help="the sampling interval of side_by_side, in ms")
    parser.add_argument("--unoptimised-peer", action="store_true", help="only to check that side_by_side works")
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(scenarios):
        parser.error(f"no such scenario: {', '.join(unknown)}; choose from {', '.join(scenarios)}")
    for name in options.scenarios or scenarios:
        with plant() as site:
            print(json.dumps({"scenario": name} | scenarios[name](site, options)), flush=True)


if __name__ == "__main__":
    main()
