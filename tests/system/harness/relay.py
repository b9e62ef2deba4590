"""The program behind proxy.Proxy: relay.py LISTENER_FD TARGET_PORT, with a JSON command on each input line.

It is a process of its own because a test that waits on the mount may hold Python's GIL meanwhile.
"""
import json
import queue
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable

TRICKLE = 0.02


class Relay:
    def __init__(self, target: int) -> None:
        self.target = target
        self.mode = "pass"
        self.round_trip = self.rate = 0.0
        self.counts = {"up": 0, "down": 0, "connections": 0, "held": 0}
        self.changed = threading.Condition()
        self.sockets: set[socket.socket] = set()

    def count(self, name: str, more: int) -> None:
        with self.changed:
            self.counts[name] += more

    def await_passage(self, direction: str, size: int) -> None:
        with self.changed:
            self.counts["held"] += size
            self.changed.wait_for(lambda: self.mode not in ("hold", f"hold {direction}"))
            self.counts["held"] -= size

    def pass_on(self, data: bytes, sink: socket.socket, direction: str) -> None:
        """Under a cap the bytes trickle, as packets would."""
        while data:
            rate = self.rate
            size = min(len(data), max(1, int(rate * TRICKLE))) if rate else len(data)
            if rate:
                time.sleep(size / rate)
            self.await_passage(direction, size)
            self.count(direction, size)
            sink.sendall(data[:size])
            data = data[size:]

    def deliver(self, pieces: queue.Queue[tuple[float, bytes]], sink: socket.socket, direction: str) -> None:
        data = b"."
        while data:
            due, data = pieces.get()
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            try:
                self.pass_on(data, sink, direction)
                if not data:
                    self.await_passage(direction, 0)
                    sink.shutdown(socket.SHUT_WR)
            except OSError:
                pass

    def carry(self, source: socket.socket, sink: socket.socket, direction: str) -> None:
        pieces: queue.Queue[tuple[float, bytes]] = queue.Queue(256)
        deliverer = start(self.deliver, pieces, sink, direction)
        data = b"."
        while data:
            try:
                data = source.recv(65536)
            except OSError:
                data = b""
            pieces.put((time.monotonic() + self.round_trip / 2, data))
        deliverer.join()

    def serve(self, near: socket.socket) -> None:
        with near, socket.socket() as far:
            with self.changed:
                if self.mode == "cut" or far.connect_ex(("127.0.0.1", self.target)):
                    near.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                    return
                self.sockets |= {near, far}
                self.counts["connections"] += 1
            for end in near, far:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if self.rate:  # or the kernel would queue megabytes ahead of the slow link
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
            upward = start(self.carry, near, far, "up")
            self.carry(far, near, "down")
            upward.join()
            with self.changed:
                self.sockets -= {near, far}

    def accept(self, listener: socket.socket) -> None:
        while True:
            start(self.serve, listener.accept()[0])

    def obey(self, settings: dict[str, object]) -> dict[str, int]:
        with self.changed:
            vars(self).update(settings)
            for end in self.sockets if self.mode == "cut" else ():
                try:
                    end.shutdown(socket.SHUT_RDWR)
                except OSError:
                    pass
            self.changed.notify_all()
            return dict(self.counts)


def start(function: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


if __name__ == "__main__":
    relay = Relay(int(sys.argv[2]))
    start(relay.accept, socket.socket(fileno=int(sys.argv[1])))
    for line in sys.stdin:
        print(json.dumps(relay.obey(json.loads(line))), flush=True)
