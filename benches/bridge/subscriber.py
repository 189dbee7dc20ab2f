"""An MQTT client small enough not to be what is measured."""

import contextlib
import socket
import threading


def text(words: str) -> bytes:
    return len(words).to_bytes(2) + words.encode()


class Subscriber:
    """Subscribed at QoS 0. It reads only when asked."""

    def __init__(self, port: int, topic: str) -> None:
        self.socket, self.values = socket.create_connection(("127.0.0.1", port)), 0
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.send(0x10, text("MQTT") + b"\x04\x02\xff\xff" + text(f"bench-{self.socket.getsockname()[1]}"))
        self.socket.recv(4)
        self.send(0x82, b"\0\1" + text(topic) + b"\0")
        self.socket.recv(5)

    def send(self, kind: int, body: bytes) -> None:
        self.socket.sendall(bytes([kind, len(body)]) + body)

    def publish(self, topic: str, payload: str) -> None:
        self.send(0x30, text(topic) + payload.encode())

    def receive(self) -> bytes:
        return self.socket.recv(1 << 20)

    def count_values(self) -> "Subscriber":
        """From now on, `values` counts the messages: each has one closing brace."""

        def count() -> None:
            with contextlib.suppress(OSError):
                while piece := self.receive():
                    self.values += piece.count(b"}")

        threading.Thread(target=count, daemon=True).start()
        return self
