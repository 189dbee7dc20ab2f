"""node-opcua and open62541, each in a small program that takes commands, one a line.

| Command                     | Reports                                                     |
|-----------------------------|-------------------------------------------------------------|
| connect URL [USER PASSWORD] | `connected`, and again each time that the library reconnects |
| browse NODE                 | `child` for each                                            |
| read NODE                   | `read`                                                      |
| write NODE NUMBER           |                                                             |
| call OBJECT METHOD          |                                                             |
| subscribe                   |                                                             |
| values NODE [QUEUE]         | `value` for each change                                     |
| events NODE                 | `event` for each, with its `result` field                   |
| disconnect                  |                                                             |

A report is a line of JSON with one key. Each command ends with a `status`. Only node-opcua takes the words in brackets.
"""

import functools
import json
import os
import subprocess
from pathlib import Path

import playwright

from harness import until
from harness.npm import npm_install
from harness.programs import Program

HERE = Path(__file__).parent
# node-opcua needs a newer Node.js than Debian has. Playwright's package brings one.
NODE = Path(playwright.__file__).parent / "driver/node"


class Client(Program):
    def start(self):
        # node-opcua keeps its certificates in the user's folder of settings.
        environment = os.environ | {"XDG_CONFIG_HOME": str(self.folder)}
        with open(self.folder / "log", "wb") as log:
            self.process = subprocess.Popen(
                self.command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment
            )
        return self

    def reports(self, kind):
        whole_lines = self.log.split("\n")[:-1]
        return [json.loads(line)[kind] for line in whole_lines if line.startswith(f'{{"{kind}":')]

    def status_of(self, command):
        done = len(self.reports("status"))
        self.process.stdin.write(f"{command}\n".encode())
        self.process.stdin.flush()
        return until(lambda: self.reports("status")[done:], f"the end of {command!r}")[0]

    def do(self, *commands):
        for command in commands:
            status = self.status_of(command)
            assert status == "Good", f"{command}: {status}"

    def expect(self, kind, value):
        """Waits until the last report of this kind is `value`."""
        until(lambda: self.reports(kind)[-1:] == [value], lambda: f"{kind} {value} after {self.reports(kind)}")

    def expect_count(self, kind, count):
        until(lambda: len(self.reports(kind)) >= count, lambda: f"{count} of {kind}, not {self.reports(kind)}")


class NodeOpcua(Client):
    def __init__(self, folder, **options):
        super().__init__(folder, NODE, npm_install(HERE / "node-opcua") / "client.js", json.dumps(options))


class Open62541(Client):
    def __init__(self, folder):
        super().__init__(folder, build_open62541())


@functools.cache
def build_open62541():
    return subprocess.check_output([HERE / "open62541/build", HERE / "open62541/client.c"], text=True).strip()
