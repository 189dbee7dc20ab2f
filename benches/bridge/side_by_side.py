"""What a subscription costs the bridge, and what it costs an open62541 server.

Each server runs twice at once with the same changes, and only one copy has the subscriber. The difference between the
copies is the subscription's cost, free of whatever else grows with time, such as the journal.
"""

import argparse
import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from plant import Plant, Table, cpu_seconds, growth, resident_bytes

from harness import free_port, until
from harness.programs import Bridge, Program

ITEMS = 10_000
ROOT = Path(__file__).parents[2]


@dataclass
class Server:
    program: Program
    port: int


def build(name: str, build_type: str) -> str:
    command = [ROOT / "tests/interop/opcua_clients/open62541/build", ROOT / "benches/open62541" / name]
    return subprocess.check_output([*map(str, command), build_type], text=True).strip()


def start_bridge(site: Plant) -> Server:
    port = free_port()
    devices = site.devices(1, "ipgate", points=ITEMS)
    config = {"opcua": {"listen": f"127.0.0.1:{port}"}, "journal": {"enabled": False}, "devices": devices}
    bridge = site.run(Bridge(site.folder(), config))
    bridge.logs("online points=")
    bridge.logs("made the certificate")
    return Server(bridge, port)


def start_open62541(site: Plant, program: str) -> Server:
    port = free_port()
    server = site.run(Program(site.folder(), program, str(port), str(ITEMS)))
    server.listens(port)
    return Server(server, port)


class Comparison:
    """Two copies of a server. The `control` never gets a subscriber."""

    def __init__(self, start: Callable[[], Server]) -> None:
        self.loaded = start()
        self.control = start()

    def extra_cpu(self) -> float:
        return cpu_seconds(self.loaded.program) - cpu_seconds(self.control.program)

    def extra_bytes(self) -> int:
        return resident_bytes(self.loaded.program) - resident_bytes(self.control.program)

    def subscribe(self, site: Plant, program: str, sampling: int) -> None:
        url = f"opc.tcp://127.0.0.1:{self.loaded.port}"
        self.bytes_before = self.extra_bytes()
        self.subscriber = site.run(Program(site.folder(), program, url, str(ITEMS), str(sampling)))
        until(lambda: self.count("rounds") >= 3, lambda: f"three values of each item in\n{self.subscriber.log}")

    def count(self, name: str) -> int:
        return int(["0", *re.findall(rf"\b{name}=(\d+)\s", self.subscriber.log)][-1])

    def figures(self, cpu: float, rounds: float, seconds: int) -> Table:
        # A round may fall just outside either end of the measurement.
        if self.count("faults") or round(rounds * seconds) < seconds - 1:
            raise RuntimeError(f"values were lost:\n{self.subscriber.log[-1000:]}")
        return {
            "cpu_us_per_value": round(cpu / ITEMS * 1e6, 2),
            "bytes_per_item": round((self.extra_bytes() - self.bytes_before) / ITEMS),
            "values_per_s": round(rounds * ITEMS),
        }


def side_by_side(site: Plant, options: argparse.Namespace) -> Table:
    """The CPU and memory that 10,000 monitored items add to the bridge, and to an open62541 server."""
    subscriber = build("subscriber.c", "None")
    peer = build("server.c", "None" if options.unoptimised_peer else "Release")
    ours = Comparison(lambda: start_bridge(site))
    theirs = Comparison(lambda: start_open62541(site, peer))
    # With no subscriber yet, the difference between the copies shows the noise.
    noise = growth(options.seconds, ours.extra_cpu, theirs.extra_cpu)
    ours.subscribe(site, subscriber, options.sampling)
    theirs.subscribe(site, subscriber, options.sampling)
    our_cpu, their_cpu, our_rounds, their_rounds = growth(
        options.seconds, ours.extra_cpu, theirs.extra_cpu, lambda: ours.count("rounds"), lambda: theirs.count("rounds")
    )
    return {
        "bridge": ours.figures(our_cpu, our_rounds, options.seconds),
        "open62541": theirs.figures(their_cpu, their_rounds, options.seconds),
        "noise_us_per_value": [round(each / ITEMS * 1e6, 2) for each in noise],
    }
