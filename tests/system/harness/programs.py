"""The three programs, each with the commands that go with it."""
import os
import re
import subprocess
from pathlib import Path
from typing import Any, Sequence

from .control import ask_status
from .process import Argument, Machine, Process, Result, is_listening
from .proxy import Proxy
from .trees import files_under
from .waiting import wait_for


def mount_points() -> list[Path]:
    """Reads the kernel's mount table, which does not block on a dead or stuck mount."""
    fields = (line.split(b" ")[4] for line in Path("/proc/self/mountinfo").read_bytes().splitlines())
    return [Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), field)))
            for field in fields]


def is_mounted(path: Path) -> bool:
    return path in mount_points()


def detach(path: Path) -> None:
    command = ["umount", "-c", "-l"] if os.geteuid() == 0 else ["fusermount3", "-u", "-z"]
    subprocess.run([*command, path], stderr=subprocess.DEVNULL)


class Server(Process):
    def __init__(self, machine: Machine, name: str, port: int, argv: Sequence[Argument]) -> None:
        self.port, self.address = port, f"127.0.0.1:{port}"
        super().__init__(machine, name, [*argv, "--listen", self.address])

    def is_ready(self) -> bool:
        return is_listening(self.port)


class Pump(Server):
    def __init__(self, machine: Machine, name: str, port: int, export: Path,
                 flags: Sequence[Argument]) -> None:
        self.export, self.state = export, machine.home / "state"
        super().__init__(machine, name, port, ["stagefs-pump", "serve", "--state", self.state, *flags])
        self.argv.append(export)

    def cli(self, command: str, *argv: Argument) -> str:
        return self.machine.run("stagefs-pump", command, "--state", self.state, *argv).stdout

    def invite(self, *flags: Argument, address: str = "") -> str:
        return self.cli("invite", "--address", address or self.address, *flags).strip()


class Surrogate(Server):
    def __init__(self, machine: Machine, name: str, port: int, flags: Sequence[Argument]) -> None:
        self.dir, self.url = machine.home / "blobs", f"http://127.0.0.1:{port}"
        argv: list[Argument] = ["stagefs-surrogate", "--no-announce", "--dir", self.dir, *flags]
        super().__init__(machine, name, port, argv)

    @property
    def lease_file(self) -> Path:
        return self.dir / "stagefs-leases"

    def contents(self) -> list[bytes]:
        return [path.read_bytes() for path in files_under(self.dir)]

    def files(self) -> list[Path]:
        """All files in its folder, except the lease file."""
        return [path for path in files_under(self.dir) if path != self.lease_file]


class Mount(Process):
    """`stagefs mount --foreground`. `mount / "name"` is a path in it, and `link` its way to the pump."""
    link: Proxy
    buckets_to_add: Sequence[Any] = ()  # at its first start

    def __init__(self, machine: Machine, name: str, source: str, flags: Sequence[Argument]) -> None:
        self.source, self.path, self.state = source, machine.home / "mnt", machine.home / "state"
        self.path.mkdir(exist_ok=True)
        super().__init__(machine, name, ["stagefs", "mount", "--foreground", "--state", self.state,
                                         "-o", "discovery=off", *flags, source, self.path])

    def __truediv__(self, name: str | Path) -> Path:
        return self.path / name

    def try_cli(self, *argv: Argument, **options: Any) -> Result:
        """A command that may fail."""
        return self.machine.run("stagefs", "-C", self.path, *argv, check=False, **options)

    def cli(self, *argv: Argument, **options: Any) -> str:
        """A command that must succeed. Returns its output."""
        __tracebackhide__ = True
        return self.machine.run("stagefs", "-C", self.path, *argv, **options).stdout

    def status(self) -> dict[str, Any]:
        return ask_status(self.state)

    def fetched(self, origin: str = "pump") -> int:
        return self.status()["fetched"][origin]

    def is_ready(self) -> bool:
        try:
            return is_mounted(self.path) and bool(self.status())
        except OSError:
            return False

    def start(self, connected: bool = True) -> None:
        """Pass connected=False where the pump is out of reach."""
        super().start()
        if connected:
            self.await_state("connected")
        for bucket in self.buckets_to_add:
            bucket.add_to(self)
        self.buckets_to_add = ()

    def await_state(self, state: str) -> None:
        __tracebackhide__ = True
        wait_for(f"{self.name} is {state}", lambda: self.status()["state"] == state)

    def disconnect(self) -> None:
        self.link.cut()
        self.await_state("disconnected")

    def reconnect(self) -> None:
        self.link.restore()
        self.await_state("connected")

    def stage(self) -> None:
        """Stages the planned files on the surrogates, and empties the laptop's cache."""
        self.cli("stage", "--wait")
        self.cli("evict")

    def unmount(self) -> Result:
        """`stagefs unmount`, which must succeed and end the process cleanly."""
        result = self.machine.run("stagefs", "unmount", self.path)
        assert not is_mounted(self.path), "unmount returned, but the mount is still there"
        assert self.wait() == 0, f"{self.name} did not exit cleanly"
        return result

    def stop(self) -> None:
        super().stop()
        assert not is_mounted(self.path), f"{self.name} exited, but left its mount behind"

    def kill(self, leave_stale: bool = False) -> None:
        super().kill()
        if not leave_stale:
            detach(self.path)
