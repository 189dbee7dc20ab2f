"""A slow TCP link that a test can break."""

import contextlib
import queue
import socket
import socketserver
import struct
import threading
import time

DELAY = 0.03


class Connection:
    """`near` is the socket to the client, and `far` the one to the server."""

    def __init__(self, near, far):
        self.near = near
        self.far = far
        self.is_broken = False
        self.lost_replies = bytearray()

    def run(self):
        threading.Thread(target=self.relay, args=[self.far, self.near, self.lost_replies], daemon=True).start()
        self.relay(self.near, self.far, bytearray())

    def relay(self, source, sink, lost):
        in_flight = queue.SimpleQueue()
        threading.Thread(target=self.deliver, args=[in_flight, sink, lost], daemon=True).start()
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                in_flight.put((time.monotonic() + DELAY, data))
        in_flight.put(None)

    def deliver(self, in_flight, sink, lost):
        with contextlib.suppress(OSError):
            for due, data in iter(in_flight.get, None):
                time.sleep(max(0, due - time.monotonic()))
                if self.is_broken:
                    lost += data
                else:
                    sink.sendall(data)
            if not self.is_broken:
                sink.shutdown(socket.SHUT_WR)


def send_reset(end):
    with contextlib.suppress(OSError):
        end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        # This wakes the thread in `recv`, which would keep the socket open. It sends nothing.
        end.shutdown(socket.SHUT_RD)
    end.close()


class SlowLink(socketserver.ThreadingTCPServer):
    """Relays its `port` to another on loopback, `DELAY` late each way. During a break, a new connection waits."""

    daemon_threads = True

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self.target = target
        self.port = self.server_address[1]
        self.connections = []
        self.is_up = threading.Event()
        self.is_up.set()

    def finish_request(self, near, _):
        self.is_up.wait()
        with contextlib.suppress(OSError):
            connection = Connection(near, socket.create_connection(("127.0.0.1", self.target)))
            self.connections.append(connection)
            connection.run()

    def server_close(self):
        super().server_close()
        for each in self.connections:
            each.far.close()

    def has_lost(self, data):
        """Whether the server sent these bytes during a break."""
        return any(data in each.lost_replies for each in self.connections)

    @contextlib.contextmanager
    def broken(self):
        self.is_up.clear()
        for each in self.connections:
            each.is_broken = True
        yield
        self.is_up.set()

    @contextlib.contextmanager
    def reset(self):
        """Both ends learn of the break at once."""
        with self.broken():
            for each in self.connections:
                send_reset(each.near)
                send_reset(each.far)
            yield

    @contextlib.contextmanager
    def swallowing(self):
        """All data vanishes, as when a NAT forgets a connection. At the end only the client is reset."""
        with self.broken():
            yield
            for each in self.connections:
                send_reset(each.near)
