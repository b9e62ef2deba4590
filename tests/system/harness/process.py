"""Running programs with a bare environment, and noticing when one of them misbehaves."""
import os
import re
import signal
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Sequence

from .waiting import PATIENCE, wait_for

Argument = str | bytes | int | Path
ALARMING = re.compile(r"(ERROR|WARNING|FATAL): \w+Sanitizer|runtime error: "
                      r"|-(CRITICAL|ERROR) \*\*|Assertion .* failed")
PROGRAMS = ("stagefs", "stagefs-pump", "stagefs-surrogate")
SUPPRESSIONS = Path(__file__).with_name("tsan.supp")


def programs_folder() -> Path:
    return Path(os.environ.get("STAGEFS_BIN") or Path(__file__).parents[3] / "build").resolve()


def command_line(argv: Sequence[Argument], folder: Path | None = None,
                 wrapper: Sequence[str] = ()) -> list[str]:
    """A word that names one of the three programs becomes its path, with `wrapper` before it."""
    words = [os.fsdecode(word) if isinstance(word, bytes) else str(word) for word in argv]
    for index, word in enumerate(words):
        if word in PROGRAMS:
            words[index:index + 1] = [*wrapper, str((folder or programs_folder()) / word)]
            break
    return words


def reserve_port() -> socket.socket:
    """While this socket is open, the kernel gives its port to nobody else, yet a server can listen on it."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@dataclass
class Result:
    returncode: int
    stdout: str
    stderr: str

    def assert_refused(self, *words: str, status: int | None = None) -> None:
        """The command failed with one line on standard error that holds all of `words`, in any case."""
        __tracebackhide__ = True
        assert self.returncode in ((status,) if status else (1, 2)), self
        assert len(self.stderr.splitlines()) == 1 and not self.stdout, self
        assert all(word.lower() in self.stderr.lower() for word in words), (words, self)


class Machine:
    """A home folder, and the environment of all that runs there. Sanitizers report into `logs`."""

    def __init__(self, home: Path, logs: Path) -> None:
        home.mkdir(parents=True, exist_ok=True)
        self.home, self.logs = home, logs
        self.programs: Path | None = None  # where its programs are, if not with the others
        self.wrapper: list[str] = []  # a command that starts them
        self.prefetches = False  # whether its mounts keep the default of cache.prefetch
        self.env = {"HOME": str(home), "PATH": os.environ["PATH"]}
        # The tests must not depend on this machine's own bus, which may say that its link is metered.
        self.env["DBUS_SYSTEM_BUS_ADDRESS"] = f"unix:path={home}/bus"
        # Nor may their conflicts show on the desktop of whoever runs them.
        self.env["DBUS_SESSION_BUS_ADDRESS"] = f"unix:path={home}/session-bus"
        # This is not a URL, so a test that names no endpoint fails instead of reaching Amazon. To try the
        # endpoint of a profile, set it to "".
        self.env["AWS_ENDPOINT_URL"] = "a test must give --endpoint"
        for name in ("ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS", "LSAN_OPTIONS"):
            self.env[name] = f"{os.environ.get(name, '')}:log_path={logs}/sanitizer".lstrip(":")
        self.env["TSAN_OPTIONS"] += f":suppressions={SUPPRESSIONS}"
        # GLib's own allocator hides leaks from one sanitizer, and looks like a race to another.
        self.env["G_SLICE"] = "always-malloc"
        if "STAGEFS_DEBUG" in os.environ:
            self.env["STAGEFS_DEBUG"] = "1"

    def command(self, argv: Sequence[Argument]) -> list[str]:
        """Most tests count what is fetched, so mounts start with prefetching off. The release has none."""
        words = command_line(argv, self.programs, self.wrapper)
        client = str(programs_folder() / "stagefs")
        if not self.prefetches and (client, "mount") in zip(words, words[1:]):
            after = words.index(client) + 2
            words[after:after] = ["-o", "cache.prefetch=0"]
        return words

    def run(self, *argv: Argument, check: bool = True, seconds: float = 2 * PATIENCE,
            **options: Any) -> Result:
        """Runs a command to its end. `options` go to subprocess.run, but `env` adds to the machine's."""
        __tracebackhide__ = True
        words = self.command(argv)
        options["env"] = self.env | options.get("env", {})
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        done = subprocess.run(words, capture_output=True, timeout=seconds, encoding="utf-8",
                              errors="surrogateescape", **options)
        result = Result(done.returncode, done.stdout, done.stderr)
        assert done.returncode >= 0 and not ALARMING.search(done.stderr), f"{words} crashed: {result}"
        assert not (check and done.returncode), f"{words} failed: {result}"
        return result


class Process:
    """A program that stays in the foreground. It can be started again, with `argv` changed or not."""

    def __init__(self, machine: Machine, name: str, argv: Sequence[Argument]) -> None:
        self.machine, self.name, self.argv = machine, name, list(argv)
        self.log_path = machine.logs / f"{name}.log"
        self.popen: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        assert self.popen, f"{self.name} is not running"
        return self.popen.pid

    def log(self) -> str:
        """All that it has printed, over every start."""
        return self.log_path.read_text(errors="backslashreplace")

    def is_running(self) -> bool:
        return self.popen is not None and self.popen.poll() is None

    def is_ready(self) -> bool:
        return True

    def launch(self) -> None:
        """Starts it, without waiting."""
        assert not self.popen, f"{self.name} has been started already"
        words = self.machine.command(self.argv)
        with open(self.log_path, "ab") as log:
            self.popen = subprocess.Popen(words, env=self.machine.env, stdout=log, stderr=log,
                                          stdin=subprocess.DEVNULL, start_new_session=True)

    def start(self) -> None:
        def ready() -> bool:
            assert self.is_running(), f"{self.name} ended with {self.wait()} as it started:\n{self.log()}"
            return self.is_ready()
        self.launch()
        wait_for(f"{self.name} is ready", ready)

    def send_signal(self, number: int) -> None:
        os.kill(self.pid, number)

    def pause(self) -> None:
        self.send_signal(signal.SIGSTOP)
        threads = Path(f"/proc/{self.pid}/task")
        wait_for(f"{self.name} stops", lambda: all(
            (thread / "stat").read_text().rpartition(") ")[2][0] in "TtZ" for thread in threads.iterdir()))

    def resume(self) -> None:
        self.send_signal(signal.SIGCONT)

    def wait(self) -> int:
        """For an exit that the test expects. Returns the status."""
        assert self.popen, f"{self.name} is not running"
        wait_for(f"{self.name} exits", lambda: not self.is_running())
        status, self.popen = self.popen.returncode, None
        return status

    def abort(self) -> None:
        """Sends SIGKILL to it and its children, without waiting. Safe from any thread."""
        popen = self.popen
        if popen and popen.poll() is None:
            try:
                os.killpg(popen.pid, signal.SIGKILL)
            except ProcessLookupError:
                pass

    def kill(self) -> None:
        """Sends SIGKILL, to simulate a crash. The exit does not fail the test."""
        self.abort()
        status = self.wait()
        assert status == -signal.SIGKILL, f"{self.name} had already ended with {status}"

    def stop(self) -> None:
        """Sends SIGTERM, and requires a clean exit."""
        assert self.is_running(), f"{self.name} had already ended with {self.wait()}"
        self.resume()  # first, or it could cancel the SIGSTOP that LeakSanitizer waits for at exit
        self.send_signal(signal.SIGTERM)
        status = self.wait()
        assert status == 0, f"{self.name} ended with {status} on SIGTERM"

    def restart(self) -> None:
        self.stop()
        self.start()
