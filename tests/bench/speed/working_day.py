"""Real programs at work in a git repository, with the latency of each system call that they make on it."""
import os
import re
import shlex
import shutil
import subprocess
import sysconfig
import time
from pathlib import Path

import plots
from harness import wait_for
from hosts import Failure, Network, require
from report import Plan, Section, figure, table
from systems import SYSTEMS, Direct, System
from workloads import TREES, Job, copy_trees

# Each prints something that depends on all that it read. The output must match that on a plain folder.
STEPS = {
    "git status": "git status --short; git log --format=%H",
    "search": "grep -r '' linux | sort | sha256sum",
    "build": "mkdir out; cc -c -I. -o out/main.o main.c; sha256sum out/main.o",
    "import": "/usr/bin/python3 -B -c 'import email; print(email.message_from_string(\"a: b\").items())'",
    "edit": "for f in $(git ls-files linux | head -n 10); do sed -i '1i /* seen */' $f; done; git diff",
    "take notes": "for n in 1 2 3; do sqlite3 out/notes.db \"create table if not exists t(n);"
                  " insert into t values($n); select sum(n) from t\"; done",
    "copy pictures": "cp -r pictures chosen; sha256sum chosen/*",
    "commit": "git add -A; git commit -qm work; git log --format=%H",
}
ENVIRONMENT = {
    "PATH": os.environ["PATH"], "LC_ALL": "C", "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{role}_{name}": value for role in ("AUTHOR", "COMMITTER")
       for name, value in (("NAME", "Bench"), ("EMAIL", "bench@example.org"), ("DATE", "2020-01-01T00:00Z"))}}
INCLUDED = ("types", "fs", "fuse", "elf", "input", "input-event-codes", "limits")
MAIN = "int main(void) { return FUSE_KERNEL_VERSION + EM_ARM + KEY_A + PATH_MAX; }\n"
PERCENTILES = (50, 90, 99, 100)

# With -y, strace writes a descriptor as 3</path>. An absolute path makes the folder before it moot.
CALL = re.compile(r'\w+\((?:(?:\d+|AT_FDCWD)<(?P<folder>[^>]*)>(?:, )?)?'
                  r'(?:"(?P<path>[^"]*)")?.* <(?P<time>[\d.]+)>$')


def latencies(trace: str, root: Path) -> list[float]:
    """Milliseconds for each call on a file under `root`, which is the working folder too."""
    found = []
    for call in filter(None, map(CALL.match, trace.splitlines())):
        if call["folder"] or call["path"]:
            if Path(root, call["folder"] or "", call["path"] or "").is_relative_to(root):
                found.append(max(float(call["time"]) * 1000, 0.001))
    return found


def shell(script: str, folder: Path, *wrapper: str | Path) -> str:
    command = [*wrapper, "sh", "-ec", f"cd {shlex.quote(str(folder))}; {script}"]
    done = subprocess.run(command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True,
                          errors="replace")
    require(done.returncode == 0, f"`{script[:30]}` failed: {' '.join(done.stderr.split())[-200:]}")
    return done.stdout


def contents(root: Path) -> dict[Path, bytes]:
    """Without git's index, which holds times and inode numbers."""
    try:
        return {path.relative_to(root): path.read_bytes() for path in root.rglob("*")
                if path.is_file() and path.name != "index"}
    except FileNotFoundError:
        return {}  # changes are still arriving


class Day(Job):
    def prepare(self) -> None:
        copy_trees(TREES[:1], self.export, self.plan.scaled(200))
        for name in INCLUDED:
            shutil.copy(TREES[0] / f"{name}.h", self.export / "linux")
        copy_trees([Path(sysconfig.get_path("stdlib"), "email")], self.export)
        shutil.rmtree(self.export / "email/__pycache__", ignore_errors=True)
        includes = "".join(f"#include <linux/{name}.h>\n" for name in INCLUDED)
        (self.export / "main.c").write_text(includes + MAIN)
        (self.export / ".gitignore").write_text("out\n")
        for n in range(self.plan.scaled(8)):
            self.write_noise(Path(f"pictures/{n}.jpg"), 600_000)
        # Some mounts have no hard links or file modes.
        shell("git init -q --template=; git config core.fileMode false; git config core.createObject rename;"
              "git add -A; git commit -qm start; git gc -q", self.export)
        shutil.copytree(self.export, self.dir / "morning")
        self.outputs = {name: shell(script, self.export) for name, script in STEPS.items()}
        self.evening = contents(self.export)

    def reset(self) -> None:
        shutil.rmtree(self.export)
        shutil.copytree(self.dir / "morning", self.export)

    def live(self, system: System, traces: Path) -> dict[str, float]:
        seconds = {}
        for number, (name, script) in enumerate(STEPS.items()):
            start = time.monotonic()
            output = shell(script, system.mnt, "strace", "-ff", "--seccomp-bpf", "-qq", "-T", "-y", "-s", "0",
                           "-e", "trace=%file,%desc", "-o", traces / str(number))
            seconds[name] = time.monotonic() - start
            require(output == self.outputs[name], f"the output of '{name}' is wrong")
        start = time.monotonic()
        system.sync()
        wait_for("the desktop has the day's work", lambda: contents(self.export) == self.evening, 120)
        return seconds | {"until the desktop has it all": time.monotonic() - start}

    def measure(self, kind: type[System]) -> tuple[dict[str, float], list[float]]:
        self.reset()
        with Network(self.plan.build) as network:
            system, traces = kind(network, self.export), network.folder("traces")
            system.start()
            seconds = self.live(system, traces)
            text = "".join(path.read_text(errors="replace") for path in traces.iterdir())
            return seconds, sorted(latencies(text, system.mnt))


def percentile(ordered: list[float], percent: float) -> float:
    return ordered[round((len(ordered) - 1) * percent / 100)]


def working_day(plan: Plan) -> Section:
    """git, grep, cc, Python, sed, SQLite and cp at work, with the distribution of latency."""
    section, seconds, calls = Section("A working day"), {}, {}
    peers = ("sshfs-tuned", "rclone") if plan.scale == 1 else ()  # git takes them minutes at any size
    with Day(plan) as day:
        for name in plan.choose("staged", "direct", "replica", *peers, "local"):
            try:
                seconds[name], calls[name] = day.measure(SYSTEMS[name])
                print(f"  {name}: {figure(sum(seconds[name].values()))} s", flush=True)
            except (Failure, AssertionError) as failure:
                if issubclass(SYSTEMS[name], Direct):
                    raise
                section.blocks.append(f"`{name}` did not get through: {failure}")
    require(seconds, " ".join(section.blocks))
    rows = [[step, *(row[step] for row in seconds.values())] for step in next(iter(seconds.values()))]
    section.blocks += [
        "The programs run under strace, which slows each call a little on every system.",
        table(["seconds", *seconds], [*rows, ["in all", *(sum(row.values()) for row in seconds.values())]]),
        table(["ms for a call", "calls", "median", "90%", "99%", "longest"],
              ([name, len(ms), *(percentile(ms, p) for p in PERCENTILES)] for name, ms in calls.items()))]
    curves = {name: [(percentile(ms, n / 4), n / 4) for n in range(401)] for name, ms in calls.items()}
    section.plot("working-day", plots.lines("Latency of system calls", "milliseconds (log scale)",
                                            "% of calls that are faster", curves, log_x=True))
    return section
