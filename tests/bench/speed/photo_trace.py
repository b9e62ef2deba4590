"""The classic evaluation of data staging: a generated trace of browsing photos, and sweeps over it.

What is staged is fixed by a role, so that the two faults of a predictor can be dialled: wastage
(bytes staged and never read, over bytes staged) and miss ratio (bytes read and not staged, over bytes read).
"""
import os
import random
import time
from pathlib import Path
from typing import Sequence

import plots
from hosts import WAN, Link, Network, require
from report import Plan, Section, figure, table
from systems import Cold, Direct, Staged, System
from workloads import Job

THUMBNAIL, PICTURE = 8_000, 565_000
PAUSE = 0.2  # seconds spent on each picture; staging goes on meanwhile, and the time is not counted
WASTAGE = 0.33
KINDS: dict[str, type[Direct]] = {"direct": Direct, "cold": Cold, "warm": Staged}
SAVINGS = {"cold": 60, "warm": 90}


class Trace(Job):
    """A visit lists an album, stats its pictures, reads all its thumbnails, and then views a few pictures."""

    def __init__(self, plan: Plan, pictures: int, most_wastage: float = WASTAGE) -> None:
        """`pictures` is how many distinct ones are viewed."""
        super().__init__(plan)
        self.albums = [Path(f"album{n:02}") for n in range(max(round(pictures / 8), 1))]
        self.viewed = pictures // len(self.albums)
        self.per_album, self.most_wastage = self.viewed * 15 // 2, most_wastage

    def pictures(self, album: Path) -> list[Path]:
        return [album / f"{n:02}.jpg" for n in range(self.per_album)]

    def thumbnails(self, album: Path) -> list[Path]:
        return [album / "thumbnails" / picture.name for picture in self.pictures(album)]

    def prepare(self) -> None:
        liked = {album: sorted(self.random.sample(self.pictures(album), self.viewed))
                 for album in self.albums}
        self.visits = self.albums + self.random.choices(self.albums, k=round(len(self.albums) * 5 / 3))
        self.random.shuffle(self.visits)
        self.reads = {album: self.thumbnails(album) + liked[album] for album in self.albums}
        self.sizes = {name: THUMBNAIL for album in self.albums for name in self.thumbnails(album)}
        self.sizes |= {name: PICTURE for album in self.albums for name in self.pictures(album)}
        self.used = [name for album in self.albums for name in self.reads[album]]
        self.unused = sorted(set(self.sizes) - set(self.used))
        for n in range(len(self.unused), self.wasted_pictures(self.used, self.most_wastage)):
            self.unused.append(Path(f"unvisited{n // 60:02}/{n % 60:02}.jpg"))
            self.sizes[self.unused[-1]] = PICTURE
        for name, size in self.sizes.items():
            self.write_noise(name, size)

    def size_of(self, names: Sequence[Path]) -> int:
        return sum(self.sizes[name] for name in names)

    def wasted_pictures(self, useful: Sequence[Path], wastage: float) -> int:
        return round(self.size_of(useful) * wastage / (1 - wastage) / PICTURE)

    def describe(self) -> str:
        operations = len(self.visits) * (1 + 2 * self.per_album + self.viewed)
        read = sum(self.size_of(self.reads[album]) for album in self.visits)
        distinct = self.size_of(self.used)
        return (f"The trace is generated: {operations:,} operations, {figure(distinct / 1e6)} MB of distinct "
                f"data, {figure(read / 1e6)} MB read. Times are seconds spent waiting for files.")

    def role(self, wastage: float, miss_ratio: float) -> list[Path]:
        """Leaves out the same share of the thumbnails and of the pictures."""
        chance, useful = random.Random(2), []
        for size in (THUMBNAIL, PICTURE):
            names = [name for name in self.used if self.sizes[name] == size]
            useful += chance.sample(names, round(len(names) * (1 - miss_ratio)))
        role = useful + chance.sample(self.unused, self.wasted_pictures(useful, wastage))
        chance.shuffle(role)
        return role

    def read(self, system: System, name: Path) -> float:
        start = time.monotonic()
        with open(system.mnt / name, "rb") as file:
            data = file.read()
            seconds = time.monotonic() - start
            # This machine's memory would hold the whole trace, and make the size of the cache moot.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        require(data == (self.export / name).read_bytes(), f"wrong bytes in {name}")
        return seconds

    def replay(self, system: System) -> float:
        waited = 0.0
        for album in self.visits:
            start = time.monotonic()
            listed = {album / name: os.stat(system.mnt / album / name).st_size
                      for name in os.listdir(system.mnt / album) if name.endswith(".jpg")}
            waited += time.monotonic() - start
            require(listed == dict.fromkeys(self.pictures(album), PICTURE), f"wrong listing of {album}")
            for name in self.reads[album]:
                waited += self.read(system, name)
                time.sleep(PAUSE if self.sizes[name] == PICTURE else 0)
        return waited

    def measure(self, kind: str, cache_mib: int, wan: Link = WAN, wastage: float = WASTAGE,
                miss_ratio: float = 0) -> float:
        # Warming is not timed, so it need not crawl over the link under test.
        with Network(self.plan.build, Link(wan.rtt_ms, 500) if kind == "warm" else wan) as network:
            system = KINDS[kind](network, self.export, cache_mib)
            system.settings = ["predict.policies=hoard"]
            if isinstance(system, Cold):
                system.role = self.role(wastage, miss_ratio)
            system.start()
            network.shape("wan", wan)
            seconds = self.replay(system)
        print(f"  {kind}, {cache_mib} MiB, {wan.rtt_ms} ms, {wan.mbit} Mb/s, wastage {wastage:.0%}, "
              f"miss ratio {miss_ratio:.0%}: {figure(seconds)} s", flush=True)
        return seconds


def saved(seconds: dict[str, float], kind: str) -> float:
    return 100 * (1 - seconds[kind] / seconds["direct"])


def savings_table(corner: str, rows: dict[str, dict[str, float]]) -> str:
    return table([corner, *KINDS, *(f"{kind} saves" for kind in SAVINGS)],
                 ([name, *row.values(), *(f"{round(saved(row, kind))}%" for kind in SAVINGS)]
                  for name, row in rows.items()))


def photo_trace(plan: Plan) -> Section:
    """The photo trace with two sizes of cache, and a cold and a warm surrogate."""
    pictures, caches = (240, (64, 16)) if plan.scale == 1 else (plan.scaled(80, 2), (2, 1))
    with Trace(plan, pictures) as trace:
        rows = {f"{cache} MiB": {kind: trace.measure(kind, cache) for kind in KINDS} for cache in caches}
    section = Section("Browsing photos", [f"{trace.describe()} Wastage is 33%.",
                                          savings_table("cache", rows)])
    section.plot("photo-trace", plots.bars("Browsing photos, by size of cache", "seconds of waiting", rows))
    for cache, row in rows.items():
        for kind, wanted in SAVINGS.items():
            section.at_least(f"time saved, {kind} surrogate, {cache} cache", saved(row, kind), wanted, "%")
    return section


def short_trace(plan: Plan, most_wastage: float = WASTAGE) -> Trace:
    return Trace(plan, plan.scaled(32, 2), most_wastage)


def steps(plan: Plan, *values: int) -> Sequence[int]:
    return values if plan.scale == 1 else (values[0], values[-1])


def sweep(name: str, axis: str, trace: Trace, rows: dict[int, dict[str, float]]) -> Section:
    section = Section(f"Sweep of {name.replace('-', ' ')}", [
        trace.describe(), savings_table(axis, {str(step): row for step, row in rows.items()})])
    series = {kind: [(float(step), row[kind]) for step, row in rows.items()] for kind in KINDS}
    section.plot(name, plots.lines(f"Browsing photos, by {axis}", axis, "seconds of waiting", series))
    return section


def sweep_predictor(plan: Plan, knob: str, percents: Sequence[int], most_wastage: float) -> Section:
    cache, rows = plan.scaled(4), {}
    with short_trace(plan, most_wastage) as trace:
        direct = trace.measure("direct", cache)  # no predictor plays a part in it
        for percent in percents:
            rows[percent] = {"direct": direct} | {
                kind: trace.measure(kind, cache, WAN, **{knob: percent / 100}) for kind in SAVINGS}
    return sweep(knob.replace("_", "-"), knob.replace("_", " ") + " (%)", trace, rows)


def wastage(plan: Plan) -> Section:
    """A shorter trace, with from 0 to 91% of what is staged never read."""
    return sweep_predictor(plan, "wastage", steps(plan, 0, 33, 50, 67, 83, 91), 0.91)


def miss_ratio(plan: Plan) -> Section:
    """A shorter trace, with from 0 to 100% of what is read not staged."""
    return sweep_predictor(plan, "miss_ratio", steps(plan, 0, 25, 50, 75, 100), WASTAGE)


def round_trip(plan: Plan) -> Section:
    """A shorter trace, with the desktop from 10 to 200 ms away."""
    with short_trace(plan) as trace:
        rows = {rtt: {kind: trace.measure(kind, plan.scaled(4), Link(rtt, WAN.mbit)) for kind in KINDS}
                for rtt in steps(plan, 10, 30, 60, 100, 200)}
    return sweep("round-trip", "round trip (ms)", trace, rows)


def slow_link(plan: Plan) -> Section:
    """A very short trace, over a wide-area link of 1 Mb/s."""
    with Trace(plan, plan.scaled(8)) as trace:
        row = {kind: trace.measure(kind, plan.scaled(2), Link(WAN.rtt_ms, 1)) for kind in KINDS}
    return Section("A slow link", [trace.describe(), savings_table("link", {"1 Mb/s": row})])
