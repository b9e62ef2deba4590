"""Generates traces of several shapes for the evaluator, each from a seed. No program is run.

Usage: shapes.py FOLDER. For each shape it writes tune-SHAPE.csv and report-SHAPE.csv. The two differ in
their seed, and so in the sizes, counts and pace that are drawn from it.
"""
import csv
import random
import sys
from pathlib import Path
from typing import Iterator, NamedTuple

SEEDS = {"tune": 1, "report": 2}
KIB, HOUR = 1024, 3600


class File(NamedTuple):
    path: str
    size: int


class Run(NamedTuple):
    """One process: the pause before it, what it opens, and the seconds between its opens."""
    pause: float
    files: list[File]
    pace: float = 0.002


def tree(chance: random.Random, top: str, count: int, median: int, spread: float = 1.2) -> list[File]:
    return [File(f"{top}/{n // 25:02}/{n:04}", 1 + int(median * min(chance.lognormvariate(0, spread), 60)))
            for n in range(count)]


def popular(chance: random.Random, items: list, count: int) -> list:
    return chance.choices(items, [1 / (rank + 1) for rank in range(len(items))], k=count)


def shuffled(chance: random.Random, files: list[File]) -> list[File]:
    return chance.sample(files, len(files))


def loops(chance: random.Random) -> Iterator[Run]:
    """A job reads one data set again and again, between a little other work."""
    data = tree(chance, "data", chance.randint(250, 400), 80 * KIB, 0.5)
    notes = tree(chance, "notes", 100, 10 * KIB)
    for _ in range(15):
        yield Run(chance.uniform(600, 2 * HOUR), data, 0.02)
        for _ in range(5):
            yield Run(chance.uniform(20, 200), popular(chance, notes, 3))


def libraries(chance: random.Random) -> Iterator[Run]:
    """Short programs, often in quick succession, load large shared libraries and a few small files."""
    shared = shuffled(chance, tree(chance, "lib", chance.randint(120, 200), 150 * KIB, 1.6))
    small = tree(chance, "etc", 500, 3 * KIB)
    programs = [list(dict.fromkeys(popular(chance, shared, chance.randint(3, 14)))) for _ in range(30)]
    for program in popular(chance, programs, 200):
        pause = chance.expovariate(1 / 400)
        for _ in range(chance.choice((1, 1, 2, 6))):
            yield Run(pause, program + chance.sample(small, 2))
            pause = chance.uniform(0.05, 2)


def photos(chance: random.Random) -> Iterator[Run]:
    """Someone pages through albums, steps back now and then, and returns to favourite albums."""
    albums = [tree(chance, f"photos/{n}", chance.randint(15, 50), 2500 * KIB, 0.3) for n in range(30)]
    for album in popular(chance, shuffled(chance, albums), 50):
        at, seen = chance.choice((0, chance.randrange(len(album)))), []
        while 0 <= at < len(album) and chance.random() > 0.04:
            seen.append(album[at])
            at += -1 if chance.random() < 0.1 else 1
        yield Run(chance.expovariate(1 / HOUR), seen, chance.uniform(1, 5))


def projects(chance: random.Random) -> Iterator[Run]:
    """Work moves from one project to the next, and at last back to the first."""
    trees = [tree(chance, f"project{n}", chance.randint(150, 300), 20 * KIB) for n in range(4)]
    orders = [shuffled(chance, files) for files in trees]
    for number in (0, 1, 2, 3, 0):
        for _ in range(chance.randint(60, 120)):
            is_build = chance.random() < 0.04
            files = trees[number] if is_build else popular(chance, orders[number], chance.randint(2, 12))
            yield Run(chance.expovariate(1 / 300), files)


def drift(chance: random.Random) -> Iterator[Run]:
    """Files are used for a short while and never again, which suits LRU and misleads frequency."""
    files = shuffled(chance, tree(chance, "mail", 1200, 40 * KIB))
    reach = chance.randint(20, 60)
    for newest in range(0, len(files), 2):
        ages = (int(chance.expovariate(1 / reach)) for _ in range(8))
        yield Run(chance.expovariate(1 / 100), [files[max(newest - age, 0)] for age in ages], 0.3)


SHAPES = (loops, libraries, photos, projects, drift)


def write_trace(path: Path, runs: Iterator[Run]) -> None:
    time = 1.8e9
    with path.open("w", newline="") as output:
        rows = csv.writer(output, lineterminator="\n")
        rows.writerow(["time", "path", "size", "source", "latency", "process"])
        for process, run in enumerate(runs, 1000):
            time += run.pause
            for file in run.files:
                time += run.pace
                rows.writerow([f"{time:.6f}", file.path, file.size, "pump", 0, process])


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for purpose, seed in SEEDS.items():
        for shape in SHAPES:
            write_trace(folder / f"{purpose}-{shape.__name__}.csv", shape(random.Random(seed)))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
