"""Records traces for the evaluator: what real programs open in real trees, laid out over a working week.

The opens are real, taken with strace. The schedule is generated from a seed: these are not people's traces.
Usage: record.py FOLDER. It writes export.csv, and for each week NAME.csv and NAME-scans.csv.
"""
import codecs
import csv
import functools
import os
import random
import re
import shlex
import subprocess
import sys
import zlib
from pathlib import Path
from typing import Iterator, NamedTuple

CHECKOUT = Path(__file__).resolve().parents[3]
STDLIB = Path(os.__file__).parent
PACKAGES = Path("/usr/lib/python3/dist-packages")
TREES = {"include": Path("/usr/include"), "python": STDLIB, "packages": PACKAGES,
         "man": Path("/usr/share/man"), "perl": Path("/usr/share/perl"), "doc": Path("/usr/share/doc")}

# Subjects that this machine lacks are passed over. Modules are imported, so these lists are not open-ended.
PYTHON_SUBJECTS = """asyncio email xml http unittest logging multiprocessing concurrent importlib urllib
    wsgiref _pytest pygments flake8 pyflakes yaml jinja2 numpy matplotlib PIL setuptools cryptography
    requests urllib3 selenium dateutil fontTools mypy docutils scipy sympy""".split()
HEADER_SUBJECTS = """linux openssl gnutls sodium curl glib-2.0 X11 netinet sys rdma sound unicode fuse3 nettle
    avahi-client python3.11 c++""".split()
MANUAL_SUBJECTS = "git- pthread_ systemd dpkg gnutls_ ssh sem_ ip- tc- perl apt openssl curl str".split()
PERL_SUBJECTS = "Pod Test2 TAP ExtUtils IO Math Unicode File".split()
PROJECT_SUBJECTS = "common predict pump surrogate client-proxy tests/unit".split()

WEEKS = {"tune": (1, 2, 3), "report": (4, 5, 6)}
DAYS, SPELLS_A_DAY, HOUR = 5, 6, 3600
OPENED = re.compile(rb"([\d.]+) open(?:at)?\(.*O_RDONLY.* = \d+<(/.*)>$")


class Open(NamedTuple):
    time: float
    path: str
    process: int


class Task(NamedTuple):
    name: str
    commands: list[str]


def list_export() -> dict[str, os.stat_result]:
    return {f"{name}/{path.relative_to(top)}": path.stat() for name, top in TREES.items()
            for path in sorted(top.rglob("*"))
            if path.is_file() and not path.is_symlink() and str(path).isprintable()}


def inside(path: str) -> str:
    for name, top in TREES.items():
        if path.startswith(f"{top}/"):
            return name + path[len(str(top)):]
    return ""


@functools.cache
def run_traced(command: str) -> list[Open]:
    """With -ff no call is split over two lines, as those of processes that run at once would be."""
    logs = TREES["project"].parent / "strace"
    logs.mkdir(exist_ok=True)
    subprocess.run(["strace", "-ff", "--seccomp-bpf", "-ttt", "-y", "-z", "-e", "trace=open,openat", "-o",
                    logs / "log", "sh", "-c", command], cwd=TREES["project"], stdin=subprocess.DEVNULL,
                   stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, timeout=600)
    opens = []
    for log in logs.iterdir():
        for line in log.read_bytes().splitlines():
            if match := OPENED.match(line):
                path = os.fsdecode(codecs.decode(match[2], "unicode_escape").encode("latin-1"))
                opens.append(Open(float(match[1]), inside(path), int(log.suffix[1:])))
        log.unlink()
    if not opens:
        sys.exit("record.py: strace saw nothing; it needs to be installed, and allowed to trace")
    opens.sort()
    return [each._replace(time=each.time - opens[0].time) for each in opens if each.path]


def files(folder: Path, pattern: str) -> list[Path]:
    return sorted(path for path in folder.rglob(pattern) if path.is_file())


def python_task(name: str) -> Task:
    top = STDLIB if (STDLIB / name).is_dir() else PACKAGES
    modules = [".".join(path.relative_to(top).with_suffix("").parts) for path in files(top / name, "*.py")]
    return Task(f"python {name}", [f"{sys.executable} -B -c 'import {module}'" for module in modules
                                   if not re.search(r"__|\.(conf)?test|\.setup$|[^\w.]", module)])


def header_task(name: str) -> Task:
    folder = TREES["include"] / name
    if name == "c++":
        return Task("c++", [f"echo '#include <{path.name}>' | g++ -E -x c++ -"
                            for path in sorted(folder.glob("*/*")) if path.is_file() and not path.suffix])
    return Task(f"c {name}", [f"gcc -E -I{folder} -x c {shlex.quote(str(path))}"
                              for path in files(folder, "*.h")])


def manual_task(prefix: str) -> Task:
    pages = sorted(TREES["man"].glob(f"man?/{prefix}*"))
    return Task(f"man {prefix}", [
        f"man -P cat {page.parent.name[3]} {shlex.quote(page.name.rsplit('.', 2)[0])}" for page in pages])


def perl_task(name: str) -> Task:
    modules = sorted(TREES["perl"].glob(f"*/{name}/**/*.pm"))
    return Task(f"perl {name}", [f"perl -c {path}" for path in modules])


def project_task(folder: str) -> Task:
    sources = [path.relative_to(TREES["project"]) for path in files(TREES["project"] / folder, "*.c")]
    build = " ".join(f"build/obj/{path.with_suffix('.o')}" for path in sources)
    return Task(f"build {folder}", [f"make -B CFLAGS=-O0 {build}", "git status", "git log -p -5"] + [
        command for path in sources for command in (
            f"make -B CFLAGS=-O0 build/obj/{path.with_suffix('.o')}", f"git blame {path}")])


def tasks_for(purpose: str) -> list[list[Task]]:
    """One list for each kind of work. No subject serves both for tuning and for reporting."""
    kinds = [(python_task, PYTHON_SUBJECTS), (header_task, HEADER_SUBJECTS), (manual_task, MANUAL_SUBJECTS),
             (perl_task, PERL_SUBJECTS), (project_task, PROJECT_SUBJECTS)]
    half = list(WEEKS).index(purpose)
    return [[task for task in map(make, subjects[half::2]) if len(task.commands) > 3]
            for make, subjects in kinds]


def choose_tasks(kinds: list[list[Task]], chance: random.Random) -> list[Task]:
    tasks = [task for kind, count in zip(kinds, (4, 2, 2, 1, 1))
             for task in chance.sample(kind, min(count, len(kind)))]
    chance.shuffle(tasks)
    return tasks


def schedule(tasks: list[Task], chance: random.Random) -> Iterator[tuple[float, str, str]]:
    """Half of the tasks are there from the first day, and the rest come up during the week."""
    for day in range(DAYS):
        current = tasks[:len(tasks) // 2 + (len(tasks) + 1) // 2 * day // (DAYS - 1)]
        for spell in range(SPELLS_A_DAY):
            task, time = chance.choice(current), (day * 24 + 9 + spell * 1.4) * HOUR
            for _ in range(chance.randint(3, 9)):
                time += chance.uniform(15, 300)
                yield time, chance.choice(task.commands), task.name


def scans(chance: random.Random) -> Iterator[tuple[float, str, str]]:
    """A search through one tree at some time of each day, and a backup of everything each night."""
    for day in range(DAYS):
        spell, tree = chance.randrange(SPELLS_A_DAY), chance.choice(list(TREES.values()))
        yield (day * 24 + 9.9 + spell * 1.4) * HOUR, f"grep -rl stagefs {tree}", "scan"
        yield (day * 24 + 23) * HOUR, f"tar cf - {shlex.join(map(str, TREES.values()))} | wc -c", "scan"


def write_trace(path: Path, steps: list[tuple[float, str, str]], export: dict[str, os.stat_result]) -> None:
    start = max(status.st_mtime for status in export.values()) + HOUR
    with path.open("w", newline="") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(["time", "path", "size", "source", "latency", "process", "task"])
        for step, (time, command, task) in enumerate(sorted(steps)):
            for each in run_traced(command):
                if each.path in export:
                    rows.writerow([f"{start + time + each.time:.6f}", each.path, export[each.path].st_size,
                                   "cache", 0, zlib.crc32(f"{step} {each.process}".encode()) >> 1, task])


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    TREES["project"] = folder / "project"
    subprocess.run(["rm", "-rf", TREES["project"]], check=True)
    subprocess.run(["git", "clone", "-q", "--no-local", CHECKOUT, TREES["project"]], check=True)
    export = list_export()
    for purpose, seeds in WEEKS.items():
        kinds = tasks_for(purpose)
        for seed in seeds:
            chance = random.Random(seed)
            tasks = choose_tasks(kinds, chance)
            print(f"{purpose}-{seed}: {', '.join(task.name for task in tasks)}", flush=True)
            work = list(schedule(tasks, chance))
            write_trace(folder / f"{purpose}-{seed}.csv", work, export)
            write_trace(folder / f"{purpose}-{seed}-scans.csv", work + list(scans(chance)), export)
    with (folder / "export.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([("time", "path", "size")] + [
            (int(status.st_mtime), path, status.st_size) for path, status in export.items()])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve())
