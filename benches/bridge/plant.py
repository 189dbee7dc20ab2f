"""The programs of one scenario, and what they cost."""

import contextlib
import ctypes
import os
import re
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from harness import free_port
from harness.programs import Bridge, Program

Table = dict[str, Any]
P = TypeVar("P", bound=Program)


def cpu_seconds(program: Program) -> float:
    """Of the whole process, with the threads that have ended."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(program.process.pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return time.clock_gettime(clock.value)


def thread_seconds(program: Program, name: str) -> float:
    """The CPU time of its threads with this name."""
    tasks = Path(f"/proc/{program.process.pid}/task").iterdir()
    chosen = (task for task in tasks if (task / "comm").read_text().strip() == name)
    return sum(int((task / "schedstat").read_text().split()[0]) for task in chosen) / 1e9


def resident_bytes(program: Program) -> int:
    status = Path(f"/proc/{program.process.pid}/status").read_text()
    return int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) * 1024


def megabytes(program: Program) -> int:
    return round(resident_bytes(program) / 1e6)


def written_bytes(program: Program) -> int:
    """What it has sent to the disk, as the kernel counts it. On a tmpfs that is nothing."""
    return int(re.findall(r"^write_bytes: (\d+)", Path(f"/proc/{program.process.pid}/io").read_text(), re.MULTILINE)[0])


def growth(seconds: float, *gauges: Callable[[], float]) -> list[float]:
    """How much each gauge rises a second."""
    began, before = time.monotonic(), [gauge() for gauge in gauges]
    time.sleep(seconds)
    took = time.monotonic() - began
    return [(gauge() - earlier) / took for gauge, earlier in zip(gauges, before, strict=True)]


class Plant:
    def __init__(self, folder: Path, cleanup: contextlib.ExitStack) -> None:
        self.root, self.cleanup = folder, cleanup

    # Each is chosen when it is first needed: until then a simulator could take it.
    mqtt_port = cached_property(lambda _: free_port())
    opcua_port = cached_property(lambda _: free_port())
    web_port = cached_property(lambda _: free_port())

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.root))

    def run(self, program: P) -> P:
        self.cleanup.callback(program.kill)
        program.start()
        return program

    def devices(self, count: int, *kinds: str, points: int = 0, steady: bool = False, **keys: Any) -> Table:
        """Simulators of these kinds in turn. With `points`, gates whose points all change, unless `steady`."""
        busy = (["--points", str(points)] if points else []) + (["--steady"] if steady else [])
        commands = ([os.environ["FIELDBRIDGE"], "simulate", kinds[n % len(kinds)], *busy] for n in range(count))
        simulators = [self.run(Program(self.folder(), *command)) for command in commands]
        printed = (each.logs(r"(?s)\[devices\..*address = .*\n")[0] for each in simulators)
        sections = (tomllib.loads(text)["devices"].popitem()[1] for text in printed)
        return {f"d{n}": section | keys for n, section in enumerate(sections)}

    def mosquitto(self) -> Table:
        """The `[mqtt]` section that reaches it. It logs nothing, and sends each message at once."""
        folder = self.folder()
        lines = [f"listener {self.mqtt_port} 127.0.0.1", "allow_anonymous true", "set_tcp_nodelay true"]
        (folder / "conf").write_text("\n".join([*lines, "log_dest none", "max_queued_messages 1000000", ""]))
        self.run(Program(folder, "mosquitto", "-c", "conf")).listens(self.mqtt_port)
        return {"url": f"mqtt://127.0.0.1:{self.mqtt_port}"}

    def bridge(self, mqtt: Table, devices: Table, **journal: str) -> Bridge:
        """With OPC UA, the web and the journal on, as they are by default."""
        opcua, web = ({"listen": f"127.0.0.1:{port}"} for port in (self.opcua_port, self.web_port))
        config = {"mqtt": mqtt, "opcua": opcua, "web": web, "journal": journal, "devices": devices}
        return self.run(Bridge(self.folder(), config))


@contextlib.contextmanager
def plant() -> Iterator[Plant]:
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        yield Plant(Path(folder), cleanup)
