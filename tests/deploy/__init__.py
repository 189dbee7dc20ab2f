"""Runs the files of deploy/ as they are shipped, but for their paths and addresses."""

import os
import re
import subprocess
from pathlib import Path

import requests

from harness import free_port, until
from harness.programs import Program

DEPLOY = Path(__file__).parents[2] / "deploy"


def run(*command, status=0, environment=None, **options):
    """Gives all that the command prints."""
    done = subprocess.run(
        command,
        env=os.environ | (environment or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    assert done.returncode == status, done.stdout
    return done.stdout


def moved(text, places):
    """`text` with each key of `places` replaced. Each must be there, so that no real path or port is left in use."""
    assert all(old in text for old in places), [old for old in places if old not in text]
    return re.sub("|".join(map(re.escape, places)), lambda match: str(places[match[0]]), text)


def uncommented(text):
    """An example is a line with no blank after its #."""
    return re.sub(r"(?m)^#(?=\S)", "", text)


def check(folder, config, environment):
    (folder / "checked.toml").write_text(config, encoding="utf-8")
    return run(os.environ["FIELDBRIDGE"], "check", "--config", folder / "checked.toml", environment=environment)


def get(url, login=None):
    with requests.Session() as session:
        session.trust_env = False
        return session.get(url, auth=login, timeout=10)


def save(file, text):
    """In one step, so that a bridge that watches the file never reads a part of it."""
    file.with_suffix(".new").write_text(text, encoding="utf-8")
    file.with_suffix(".new").replace(file)


class Service(Program):
    """A command as its service manager would start it. `home` is its working folder."""

    def __init__(self, folder, command, environment, home=None):
        variables = [f"{name}={value}" for name, value in environment.items()]
        super().__init__(folder, "env", f"--chdir={home or folder}", *variables, *command)


class Web:
    """A free address for a bridge's web listener."""

    def __init__(self, login=None):
        self.port, self.login = free_port(), login
        self.address = f"127.0.0.1:{self.port}"

    def get(self, path):
        return get(f"http://{self.address}{path}", self.login)

    def status_without_login(self, path):
        return get(f"http://{self.address}{path}").status_code

    def expect_metric(self, sample):
        until(lambda: sample in self.get("/metrics").text.splitlines(), sample)
