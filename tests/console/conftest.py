"""The console of a real bridge, in the system's Chromium. An error in a page or a request to elsewhere fails a test."""

import json
import shutil
import socketserver
import threading
from datetime import datetime, timedelta

import pytest
from playwright.sync_api import expect, sync_playwright

from harness import PATIENCE, free_port

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="package")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def site(bridge):
    """`site(devices={…})` is a bridge with a web listener, at its `url`."""

    def start(**config):
        address = f"127.0.0.1:{free_port()}"
        started = bridge(web={"listen": address}, **config)
        started.url = f"http://{address}/"
        return started

    return start


@pytest.fixture
def visit(browser):
    """`visit(site, "points?q=volt", locale="ru")` is that page in a new browser profile. `script` runs before it."""
    contexts, faults = [], []

    def open_page(site, address="", script="", **options):
        contexts.append(browser.new_context(**{"locale": "en-GB", "timezone_id": "UTC"} | options))
        page = contexts[-1].new_page()
        page.add_init_script(script)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: site.url not in request.url and faults.append(request.url))
        page.goto(f"{site.url}#/{address}")
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults


class Gate(socketserver.ThreadingTCPServer):
    """An IP-gate with measurements `ti/1.1.0` and up, whose labels and readings are the test's to set."""

    daemon_threads = True

    def __init__(self, labels):
        super().__init__(("127.0.0.1", 0), None)
        self.labels, self.readings, self.archive_reads = labels, {}, 0
        self.device = {"kind": "ipgate", "address": f"127.0.0.1:{self.server_address[1]}", "poll": "200ms"}

    def finish_request(self, connection, _):
        request = b""
        while not request.endswith(b"}") and (chunk := connection.recv(65536)):
            request += chunk
        if request.endswith(b"}"):
            request = json.loads(request)
            connection.sendall(json.dumps({"id": request.get("id")} | self.answer(request)).encode())

    def answer(self, request):
        query = request["query"]
        if query == "test":
            return {"ok": "1", "serverTime": datetime.now().strftime("%d.%m.%Y %H:%M:%S")}
        if query == "instant":
            return {"ti": [self.readings.get(address, {"v": address.rpartition(".")[2]}) for address in request["ti"]]}
        if query in ("tms-ch", "tms-rtu"):
            return {"total": 1, "lastId": 1, "items": [{"n": "Plant", "id": 1}]}
        if query.startswith("tms-"):
            labels = self.labels if query == "tms-ti" else []
            first = int(request.get("from", 0))
            items = [{"n": label, "id": id} for id, label in enumerate(labels[first : first + 255], first)]
            return {"total": len(labels), "lastId": items[-1]["id"] if items else 0, "items": items}
        if query == "retro":
            self.archive_reads += 1
            start, end = (datetime.strptime(request[key], "%d.%m.%Y %H:%M") for key in ("start", "end"))
            blanks = [{"v": "No"}] * ((end - start) // timedelta(seconds=request["step"]) + 1)
            return {"ti": [blanks]} if start.year > 2020 else {"error": "the archive is gone"}
        return {"error": "Events not supported by server"}


@pytest.fixture
def serve():
    """`serve(server)` runs a `socketserver` until the test ends."""
    servers = []

    def start(server):
        servers.append(server)
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def gate(serve):
    return lambda *labels: serve(Gate(labels))
