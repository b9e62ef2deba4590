"""One scratch folder, and all that a test starts in it."""
import contextlib
import itertools
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Sequence, TypeVar

from .bucket_surrogate import BucketSurrogate
from .buckets import Bucket
from .process import ALARMING, Argument, Machine, Process, Result, reserve_port
from .programs import Mount, Pump, Surrogate, detach, mount_points
from .proxy import Proxy
from .terminal import Terminal

P = TypeVar("P", bound=Process)


class World:
    """Each program gets a machine of its own. With start=False, change its `argv` and start() it yourself."""

    def __init__(self, bucket: Bucket | None = None) -> None:
        self.bucket, self.prefixes = bucket, (f"stage{number}" for number in itertools.count(1))
        self.dir = Path(tempfile.mkdtemp(prefix="stagefs-")).resolve()
        self.export, self.logs = self.folder("export"), self.folder("logs")
        self.processes: list[Process] = []
        self.cleanups = contextlib.ExitStack()
        self._pump: Pump | None = None

    def folder(self, name: str) -> Path:
        (self.dir / name).mkdir(parents=True, exist_ok=True)
        return self.dir / name

    def new_folder(self, kind: str) -> Path:
        names = (f"{kind}{number}" for number in itertools.count(1))
        return self.folder(next(name for name in names if not (self.dir / name).exists()))

    def machine(self, name: str) -> Machine:
        return Machine(self.dir / name, self.logs)

    def free_port(self) -> int:
        """Reserved until the end. A server needs SO_REUSEADDR to listen on it."""
        return self.cleanups.enter_context(reserve_port()).getsockname()[1]

    def proxy(self, port: int) -> Proxy:
        return self.cleanups.enter_context(contextlib.closing(Proxy(port)))

    def terminal(self) -> Terminal:
        return self.cleanups.enter_context(contextlib.closing(Terminal()))

    def run(self, *argv: Argument, **options: Any) -> Result:
        """Runs any command to its end, as Machine.run does; pass check=False if it may fail."""
        __tracebackhide__ = True
        return self.machine("home").run(*argv, **options)

    def adopt(self, process: P, start: bool = True) -> P:
        """Stops `process` when the test ends. An unexpected or unclean exit fails the test."""
        self.processes.append(process)
        if start:
            process.start()
        return process

    def _newcomer(self, kind: str) -> tuple[Machine, str]:
        name = f"{kind}{1 + sum(process.name.startswith(kind) for process in self.processes)}"
        return self.machine(name), name

    def spawn(self, *argv: Argument) -> Process:
        """Starts any command in the background. Call its wait() or kill() before the end."""
        process = self.adopt(Process(*self._newcomer("command"), argv), start=False)
        process.launch()
        return process

    def start_pump(self, *flags: Argument, export: Path | None = None, start: bool = True) -> Pump:
        pump = Pump(*self._newcomer("pump"), self.free_port(), export or self.export, flags)
        self._pump = self._pump or pump
        return self.adopt(pump, start)

    @property
    def pump(self) -> Pump:
        """The first pump; started now if there is none."""
        return self._pump or self.start_pump()

    @property
    def mounts(self) -> list[Mount]:
        return [process for process in self.processes if isinstance(process, Mount)]

    def start_surrogate(self, *flags: Argument, start: bool = True) -> Surrogate | BucketSurrogate:
        """In a world with a bucket, it is a prefix there, and the only flag is --quota."""
        if self.bucket:
            assert flags[::2] in ((), ("--quota",))
            return BucketSurrogate(self, self.bucket, next(self.prefixes), *flags[1:])
        return self.adopt(Surrogate(*self._newcomer("surrogate"), self.free_port(), flags), start)

    def mount(self, *flags: Argument, surrogates: Sequence[Surrogate | Proxy] = (), pump: Pump | None = None,
              source: str = "", start: bool = True) -> Mount:
        """Pairs a new laptop through a proxy, its `link`. With a `source`, it mounts that and has no link."""
        buckets = [each for each in surrogates if isinstance(each, BucketSurrogate)]
        for surrogate in surrogates:
            flags += () if surrogate in buckets else ("--surrogate", surrogate.url)
        if source:
            return self.adopt(Mount(*self._newcomer("laptop"), source, flags), start)
        pump = pump or self.pump
        link = self.proxy(pump.port)
        mount = Mount(*self._newcomer("laptop"), pump.invite(address=link.address), flags)
        mount.link, mount.buckets_to_add = link, buckets
        if self.bucket:
            mount.machine.env |= self.bucket.env | {"AWS_ENDPOINT_URL": self.bucket.endpoint}
        return self.adopt(mount, start)

    def abort(self) -> None:
        """Kills every program, which frees whoever is stuck on a mount. Safe from any thread."""
        for process in self.processes:
            process.abort()

    def read_logs(self) -> dict[str, str]:
        return {path.name: path.read_text(errors="backslashreplace") for path in sorted(self.logs.iterdir())}

    def _stop_all(self) -> list[str]:
        faults = []
        for process in sorted(reversed(self.processes), key=lambda each: not isinstance(each, Mount)):
            try:
                if process.popen:
                    process.stop()
            except AssertionError as fault:
                faults.append(str(fault).splitlines()[0])
        return faults

    def _mounts(self) -> list[Path]:
        return [path for path in reversed(mount_points()) if self.dir in path.parents]

    def close(self) -> list[str]:
        """Stops and unmounts everything. Returns what went wrong: crashes, unclean exits, reports."""
        try:
            faults = self._stop_all()
        finally:
            self.abort()
            for path in self._mounts():
                detach(path)
            for process in self.processes:
                if process.popen:
                    process.wait()
            self.cleanups.close()
        return faults + [f"{name}: {match.string[match.start():].splitlines()[0]}"
                         for name, text in self.read_logs().items() if (match := ALARMING.search(text))]

    def remove(self) -> None:
        assert not self._mounts(), f"still mounted: {self._mounts()}"
        remove = ["rm", "-rf", "--one-file-system", str(self.dir)]
        if subprocess.run(remove, stderr=subprocess.DEVNULL).returncode:
            subprocess.run(["chmod", "-R", "u+rwX", self.dir])
            subprocess.run(remove, check=True)
