"""A generated week with a laptop that sleeps at night, beside the first release."""
import os
import random
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from changes import wide_area_bytes
from harness import wait_for
from harness.release import built_release
from hosts import SURROGATE, Network, require
from report import Plan, Section, table
from systems import Staged
from workloads import TREES, copy_trees

# Time is shrunk. A night is shorter than the first release's lease of 12 hours, and a weekend is longer.
NIGHT, HALF_DAY, WEEKEND = 6, 10, 13
DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday")
REBOOT_BEFORE = "Wednesday"
PHOTO, DATABASE, LOG, PAGE = 1_000_000, 10_000_000, 2_000_000, 4096


class Current(Staged):
    title = "stagefs"
    settings = ("staging.settle=1s",)
    surrogate_flags = ("--lease", f"{14 * HALF_DAY}s")


class FirstRelease(Current):
    title = "first release"
    surrogate_flags = ("--lease", f"{HALF_DAY}s")

    def prefetch_settings(self) -> list[str]:
        return []


@dataclass
class DayCost:
    seconds: float
    megabytes: float  # with the night before


class Week:
    """Every instance makes the same files and the same choices."""

    def __init__(self, plan: Plan, network: Network, kind: type[Current], programs: Path | None) -> None:
        self.plan, self.network, self.random = plan, network, random.Random(1)
        self.export = network.folder("export")
        self.sources = copy_trees(TREES[:1], self.export, plan.scaled(600, 20))
        self.photos: list[Path] = []
        self.add_photos(plan.scaled(30, 4))
        (self.export / "notes.db").write_bytes(self.random.randbytes(plan.scaled(DATABASE)))
        (self.export / "build.log").write_bytes(self.log_lines(plan.scaled(LOG)))
        self.system = kind(network, self.export)
        self.system.programs = programs or self.system.programs

    def add_photos(self, count: int) -> list[Path]:
        names = [Path(f"photos/{len(self.photos) + number:03}.jpg") for number in range(count)]
        (self.export / "photos").mkdir(exist_ok=True)
        for name in names:
            (self.export / name).write_bytes(self.random.randbytes(PHOTO))
        self.photos += names
        return names

    def log_lines(self, size: int) -> bytes:
        lines = (f"built {self.random.choice(self.sources)} in {self.random.random():.6f} s\n"
                 for _ in range(size // 40))
        return "".join(lines).encode()

    def edit_sources(self, root: Path, count: int) -> list[Path]:
        """Saves by rename, as an editor or git does."""
        names = self.random.sample(self.sources, self.plan.scaled(count))
        for name in names:
            (root / "saving").write_bytes(b"/* edited */\n" + (self.export / name).read_bytes())
            (root / "saving").rename(root / name)
        return names

    def change_desktop(self) -> list[Path]:
        """Returns the files that the user will want to see."""
        with open(self.export / "notes.db", "r+b") as file:
            for _ in range(self.plan.scaled(8)):
                file.seek(self.random.randrange(self.plan.scaled(DATABASE) // PAGE) * PAGE)
                file.write(self.random.randbytes(PAGE))
        with open(self.export / "build.log", "ab") as file:
            file.write(self.log_lines(self.plan.scaled(LOG // 20)))
        return [*self.edit_sources(self.export, 30), Path("build.log"), *self.add_photos(self.plan.scaled(3))]

    def reboot_surrogate(self) -> None:
        system = self.system
        system.surrogate.terminate()
        system.surrogate.wait()
        argv = system.surrogate.args[len(self.network.entry(SURROGATE)):]
        system.surrogate = self.network.start(SURROGATE, *argv)

    def sleep(self, seconds: float, reboots: bool) -> list[Path]:
        """The link is closed first. The pump would take 9 s to notice, and a night here is shorter."""
        system, morning = self.system, time.monotonic() + seconds
        system.cli("offline")
        system.client.send_signal(signal.SIGSTOP)
        if reboots:
            self.reboot_surrogate()
        changed = self.change_desktop()
        time.sleep(max(morning - time.monotonic(), 0))
        system.client.send_signal(signal.SIGCONT)
        system.cli("online")
        wait_for("the laptop connects", lambda: system.status()["state"] == "connected")
        return changed

    def read(self, name: Path, offset: int = 0, size: int = -1) -> float:
        """Returns the seconds that it took."""
        start = time.monotonic()
        with open(self.system.mnt / name, "rb", buffering=0) as file:
            file.seek(offset)
            data = file.read(size)
            seconds = time.monotonic() - start
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        with open(self.export / name, "rb") as file:
            file.seek(offset)
            require(data == file.read(size), f"wrong bytes in {name}")
        return seconds

    def browse(self, also: list[Path]) -> float:
        names = [*also, *self.random.sample(self.sources, self.plan.scaled(40)),
                 *self.random.sample(self.photos, self.plan.scaled(4))]
        self.random.shuffle(names)
        pages = self.random.sample(range(self.plan.scaled(DATABASE) // PAGE), self.plan.scaled(20))
        return sum(map(self.read, names)) + sum(self.read(Path("notes.db"), n * PAGE, PAGE) for n in pages)

    def live(self, day: str) -> DayCost:
        before = wide_area_bytes(self.network)
        changed = self.sleep(WEEKEND if day == DAYS[0] else NIGHT, day == REBOOT_BEFORE)
        seconds = self.browse(changed)
        self.system.cli("stage", "--wait")  # by noon, staging has caught up
        seconds += self.browse([])
        self.edit_sources(self.system.mnt, 10)
        self.system.sync()
        self.system.cli("stage", "--wait")
        time.sleep(1.5)  # the evening, in which the pump hears of the last tickets
        return DayCost(seconds, (wide_area_bytes(self.network) - before) / 1e6)


def live_week(plan: Plan, kind: type[Current], programs: Path | None = None) -> list[DayCost]:
    with Network(plan.build) as network:
        week = Week(plan, network, kind, programs)
        week.system.start()
        time.sleep(1.5)
        days = [week.live(day) for day in DAYS]
    days.append(DayCost(sum(day.seconds for day in days), sum(day.megabytes for day in days)))
    print(f"  {kind.title}: {days[-1].seconds:.1f} s, {days[-1].megabytes:.1f} MB", flush=True)
    return days


def week(plan: Plan) -> Section:
    """Waiting and wide-area bytes in a week of nights asleep and desktop edits, beside version 0.1.0."""
    release = built_release()
    require(release, "the first release is not built; `make release-programs` needs a clone with its commit")
    new, old = live_week(plan, Current), live_week(plan, FirstRelease, release)
    section = Section("A week", [
        "The week is generated, and starts with a full surrogate before a weekend. Each night the laptop "
        f"sleeps and the desktop changes. The surrogate reboots before {REBOOT_BEFORE}. A day's bytes "
        "include the night before it, both ways and with all headers.",
        table(["", "waiting, s", "first release", "wide area, MB", "first release"],
              ([name, ours.seconds, theirs.seconds, ours.megabytes, theirs.megabytes]
               for name, ours, theirs in zip((*DAYS, "in all"), new, old)))])
    section.at_most("waiting, of the first release's", 100 * new[-1].seconds / old[-1].seconds, 100 / 3, "%")
    section.at_most("wide-area bytes, of the first release's", 100 * new[-1].megabytes / old[-1].megabytes,
                    100 / 3, "%")
    return section
