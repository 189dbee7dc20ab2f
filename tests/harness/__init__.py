"""Starts and watches the programs under test. Everything listens on loopback, on a free port."""

import socket
import time

PATIENCE = 30


def until(condition, what=""):
    """The first true result of `condition`. `what` explains a failure, and may be a function."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain: {what() if callable(what) else what}"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
