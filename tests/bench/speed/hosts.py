"""Where the three programs run: on hosts joined by wan.c, or all on this machine's loopback."""
import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from harness import wait_for
from harness.process import reserve_port

DESKTOP, LAPTOP, SURROGATE = 1, 2, 3
LIFETIME = 3600  # seconds after which a run counts as hung
H = TypeVar("H", bound="Hosts")


class Failure(Exception):
    """A program failed, or gave wrong bytes."""


def require(holds: Any, what: str) -> None:
    if not holds:
        raise Failure(what)


@dataclass(frozen=True)
class Link:
    rtt_ms: float
    mbit: float

    def seconds(self, trips: int, size: float) -> float:
        """What the link alone needs. 3.5% of a packet is headers."""
        return trips * self.rtt_ms / 1000 + size * 8 / (self.mbit * 1e6 * 0.965)


WAN, LAN = Link(60, 50), Link(2, 500)


class Hosts:
    """Unshaped loopback. On leaving, its processes end, and its mounts and scratch folder go."""

    def __init__(self) -> None:
        self.dir = Path(tempfile.mkdtemp(prefix="stagefs-bench-"))
        self.processes: list[subprocess.Popen[bytes]] = []
        self.mounts: list[Path] = []
        self.cleanups = contextlib.ExitStack()
        self.watchdog = threading.Timer(LIFETIME, self.kill_all)
        self.watchdog.daemon = True
        self.watchdog.start()

    def __enter__(self: H) -> H:
        return self

    def __exit__(self, failure: Any, *_: Any) -> None:
        self.watchdog.cancel()
        self.kill_all()
        for mount in self.mounts:
            subprocess.run(["umount", "-c", "-l", mount], stderr=subprocess.DEVNULL)
        self.cleanups.close()
        if failure and os.environ.get("STAGEFS_KEEP"):
            print(f"kept {self.dir}")
        else:
            shutil.rmtree(self.dir, ignore_errors=True)

    def kill_all(self) -> None:
        for process in self.processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def address(self, host: int) -> str:
        return "127.0.0.1"

    def entry(self, host: int) -> list[str]:
        """The argv prefix that runs a command on the host."""
        return []

    def free_port(self) -> int:
        return int(self.cleanups.enter_context(reserve_port()).getsockname()[1])

    def folder(self, name: str) -> Path:
        (self.dir / name).mkdir(exist_ok=True)
        return self.dir / name

    def _on(self, host: int, argv: tuple[Any, ...]) -> dict[str, Any]:
        env = {"PATH": os.environ["PATH"], "HOME": str(self.folder(f"home{host}")), "LANG": "C.UTF-8"}
        env["DBUS_SYSTEM_BUS_ADDRESS"] = f"unix:path={self.dir}/no-bus"  # this machine's link may be metered
        return {"args": [*self.entry(host), *map(str, argv)], "stdin": subprocess.DEVNULL, "env": env}

    def run(self, host: int, *argv: Any) -> str:
        done = subprocess.run(**self._on(host, argv), capture_output=True, text=True, timeout=LIFETIME)
        require(done.returncode == 0, f"{Path(argv[0]).name}: exit {done.returncode}: {done.stderr[-300:]}")
        return str(done.stdout)

    def start(self, host: int, *argv: Any, port: int = 0) -> "subprocess.Popen[bytes]":
        """Starts a daemon, and waits for it to listen on `port` where one is given."""
        with open(self.dir / f"host{host}.log", "a") as log:
            process = subprocess.Popen(**self._on(host, argv), stdout=log, stderr=log, start_new_session=True)
        self.processes.append(process)
        if port:
            wait_for(f"{argv[0]} listens", lambda: self.run(host, "ss", "-Hltn", f"sport = {port}"))
        return process


class Network(Hosts):
    """The desktop is across `wan` from the other two, which share that link and are LAN apart."""

    def __init__(self, build: Path, wan: Link = WAN) -> None:
        super().__init__()
        self.router = self.cleanups.enter_context(subprocess.Popen(
            ["nice", "-n", "-15", build / "wan"], text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        self.namespaces = self._hear().split()
        for host in (DESKTOP, LAPTOP, SURROGATE):
            self.run(host, "sh", "-ec", f"ip link set lo up; ip addr add {self.address(host)}/24 dev wan0;"
                     "ip link set wan0 txqueuelen 4096 up")
        self.shape("wan", wan)
        self.shape("lan", LAN)

    def address(self, host: int) -> str:
        return f"198.18.0.{host}"

    def entry(self, host: int) -> list[str]:
        return ["nsenter", f"--net=/proc/{self.router.pid}/fd/{self.namespaces[host - 1]}"]

    def _hear(self) -> str:
        line = self.router.stdout.readline() if self.router.stdout else ""
        require(line, "the router has ended; it needs root and /dev/net/tun")
        return line

    def _ask(self, command: str) -> int:
        print(command, file=self.router.stdin, flush=True)
        return int(self._hear())

    def shape(self, name: str, link: Link) -> None:
        self._ask(f"link {name} {link.rtt_ms / 2} {link.mbit}")

    def slow_uplink(self, mbit: float) -> None:
        self._ask(f"uplink {mbit}")

    def lose_packets(self, allow_bbr: bool) -> None:
        """Puts the laptop on Wi-Fi, drops 0.3% of packets on each link, and makes CUBIC the default."""
        self.shape("lan", Link(4, 100))
        self._ask("noise lan 0.3 6")
        self._ask("noise wan 0.3 0")
        for host in (DESKTOP, LAPTOP, SURROGATE):
            self.run(host, "ip", "route", "replace", f"{self.address(0)}/24", "dev", "wan0", "congctl",
                     *(() if allow_bbr else ("lock",)), "cubic")

    def carried(self, source: int, target: int) -> int:
        return self._ask(f"bytes {source} {target}")
