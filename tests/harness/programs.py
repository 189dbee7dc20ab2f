"""The bridge, its simulators and Mosquitto, each as a process that can be stopped and started again."""

import getpass
import os
import re
import subprocess
import tomllib

import tomli_w

from . import free_port, is_listening, until


class Program:
    """Its output goes to `<folder>/log`, which each start begins anew."""

    def __init__(self, folder, *command):
        self.folder, self.command, self.process = folder, command, None

    def start(self):
        with open(self.folder / "log", "wb") as log:
            self.process = subprocess.Popen(self.command, cwd=self.folder, stdout=log, stderr=log)
        return self

    def stop(self):
        """Asks it to end, and gives its exit status."""
        self.process.terminate()
        return self.process.wait(10)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return (self.folder / "log").read_text(encoding="utf-8", errors="replace")

    def logs(self, pattern):
        """Waits for a regular expression to match the log."""
        return until(lambda: re.search(pattern, self.log), lambda: f"{pattern!r} in\n{self.log}")

    def listens(self, port):
        until(lambda: self.process.poll() is not None or is_listening(port), f"a listener on port {port}")
        assert self.process.poll() is None, self.log


class Simulator(Program):
    def __init__(self, folder, kind):
        super().__init__(folder, os.environ["FIELDBRIDGE"], "simulate", kind, "--listen", f"127.0.0.1:{free_port()}")

    def start(self):
        super().start()
        printed = self.logs(r"(?s)\[devices\..*address = .*\n")[0]
        (self.section,) = tomllib.loads(printed)["devices"].values()
        return self

    def device(self, **keys):
        """The section of the configuration that reaches it, with `keys` on top."""
        return self.section | {"poll": "200ms"} | keys


class Bridge(Program):
    """`config` is its file, and may be changed before another start. An output that it does not name is off."""

    def __init__(self, folder, config):
        super().__init__(folder, os.environ["FIELDBRIDGE"], "run")
        self.config = {output: {"enabled": False} for output in ("mqtt", "opcua", "web")} | config

    def start(self):
        self.write_config()
        super().start()
        for output in "mqtt", "opcua", "web":
            if address := self.config[output].get("listen"):
                self.listens(int(address.rpartition(":")[2]))
        return self

    def write_config(self):
        (self.folder / "fieldbridge.toml").write_text(tomli_w.dumps(self.config), encoding="utf-8")


class Mosquitto(Program):
    """`port` is for the bridge and takes the `settings`; `plain_port` never has TLS. `users` has the passwords."""

    def __init__(self, folder, users=None, **settings):
        super().__init__(folder, "mosquitto", "-c", "mosquitto.conf")
        self.port, self.plain_port = free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        # Started by root, it would become a user who cannot read the test's folder.
        lines = [f"user {getpass.getuser()}", "log_type all", f"allow_anonymous {'false' if users else 'true'}"]
        if users:
            (folder / "passwords").write_text("".join(f"{name}:{word}\n" for name, word in users.items()))
            subprocess.run(["mosquitto_passwd", "-U", "passwords"], cwd=folder, check=True)
            lines.append("password_file passwords")
        lines += [f"listener {port} 127.0.0.1" for port in (self.plain_port, self.port)]
        lines += [f"{key} {value}" for key, value in settings.items()]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def start(self):
        super().start()
        self.logs(r"mosquitto version \S+ running")
        return self
