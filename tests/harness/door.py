"""An Alcobarrier whose analyser a test steers, and a link that a test drops or stalls."""

import contextlib
import http.server
import json
import queue
import socket
import socketserver
import threading
from datetime import datetime

PURGE, STANDBY, TESTING, PASSED, FAILED, NO_BREATH = 3, 4, 5, 6, 7, 9


class Link(socketserver.ThreadingTCPServer):
    """Relays its `port` to another on loopback."""

    daemon_threads = True

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self.target = target
        self.port = self.server_address[1]
        self.url = f"http://127.0.0.1:{self.port}/"
        self.sockets = []
        self.is_down = False
        self.holds_requests = True
        self.flowing = threading.Event()
        self.flowing.set()

    def finish_request(self, near, _):
        if self.is_down:
            return
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as far:
            self.sockets += [near, far]
            threading.Thread(target=self.relay, args=[far, near, True], daemon=True).start()
            self.relay(near, far, False)

    def relay(self, source, sink, is_reply):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if is_reply or self.holds_requests:
                    self.flowing.wait()
                sink.sendall(data)
        self.flowing.wait()
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def dropped(self):
        self.is_down = True
        for each in self.sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        yield
        self.is_down = False

    @contextlib.contextmanager
    def stalled(self, requests=True):
        """Nothing closes, and all that was held up arrives afterwards."""
        self.holds_requests = requests
        self.flowing.clear()
        yield
        self.flowing.set()


class Alcobarrier(http.server.ThreadingHTTPServer):
    """`on_start` gives the answer to each `startTest`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.port = self.server_address[1]
        self.status = {"AnalyzerStat": {"Code": STANDBY}, "EthBlockStat": {"Code": 0}}
        self.streams = []
        self.starts = 0
        self.on_start = lambda: self.show(TESTING, AdCode=0) or "Ok"

    def show(self, code, **details):
        change = {"AnalyzerStat": {"Code": code, **details}}
        self.status = self.status | change
        for stream in self.streams:
            stream.put(change)

    def blow(self, result):
        """A whole test, whose result stays on the display."""
        for detail in 0, 1, 3:
            self.show(TESTING, AdCode=detail)
        self.show(PASSED if result <= 0.16 else FAILED, Result=result, UnitEN="mg/l")

    def answer(self, command):
        if command == "startTest":
            self.starts += 1
            return {command: self.on_start()}
        return {
            "getStat": self.status,
            "getInf": {"Analyzer": {"SN": "1"}, "EthBlock": {"SN": "2"}},
            "getTime": {"Date": f"{datetime.now():%Y-%m-%d}", "Time": f"{datetime.now():%H-%M}"},
            "getLogInf": {"QTY": 0},
            "getLog": {"Records": []},
            "getConfig": {"PorogValue": 0.16},
        }[command]


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    def log_message(self, *_):
        pass

    def do_GET(self):
        changes = queue.SimpleQueue()
        self.server.streams.append(changes)
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        self.wfile.write(f"event: initialState\ndata: {json.dumps(self.server.status)}\n\n".encode())
        while True:
            self.wfile.write(f"data: {json.dumps(changes.get())}\n\n".encode())

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        body = json.dumps(self.server.answer(request["cmdType"])).encode()
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))
