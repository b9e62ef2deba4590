"""A TCP proxy on loopback that emulates a network link."""
import json
import socket
import subprocess
import sys
import threading
from pathlib import Path


class Proxy:
    """Up is towards the server at `target`, and down is towards its client."""

    def __init__(self, target: int) -> None:
        self.lock = threading.Lock()
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.port: int = listener.getsockname()[1]
            script = str(Path(__file__).with_name("relay.py"))
            argv = [sys.executable, "-IS", script, str(listener.fileno()), str(target)]
            self.relay = subprocess.Popen(argv, pass_fds=[listener.fileno()], stdin=subprocess.PIPE,
                                          stdout=subprocess.PIPE, text=True, start_new_session=True)
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.address}"

    def _ask(self, **settings: object) -> dict[str, int]:
        assert self.relay.stdout
        with self.lock:
            print(json.dumps(settings), file=self.relay.stdin, flush=True)
            return json.loads(self.relay.stdout.readline())

    def delay(self, round_trip: float) -> None:
        """Adds so many seconds to each round trip."""
        self._ask(round_trip=round_trip)

    def throttle(self, bytes_a_second: float) -> None:
        """Caps each direction of each connection; 0 lifts the cap."""
        self._ask(rate=bytes_a_second)

    def retarget(self, port: int) -> None:
        """Sends new connections to another server."""
        self._ask(target=port)

    def cut(self) -> None:
        """Closes every connection, losing what is on its way, and resets new ones until restore()."""
        self._ask(mode="cut")

    def black_hole(self, direction: str = "") -> None:
        """Silently holds all traffic, or only that going "up" or "down". restore() delivers it."""
        self._ask(mode=f"hold {direction}".strip())

    def restore(self) -> None:
        self._ask(mode="pass")

    @property
    def bytes_up(self) -> int:
        return self._ask()["up"]

    @property
    def bytes_down(self) -> int:
        return self._ask()["down"]

    @property
    def connections(self) -> int:
        """How many have been passed on so far."""
        return self._ask()["connections"]

    @property
    def is_holding(self) -> bool:
        """Whether the black hole has caught anything."""
        return self._ask()["held"] > 0

    def close(self) -> None:
        self.relay.kill()
        self.relay.communicate()
