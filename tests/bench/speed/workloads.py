"""Eight timed jobs. Each fills an export, then works through a mount and checks every byte that it reads."""
import os
import random
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, TypeVar

from harness import wait_for
from hosts import LAN, WAN, require
from report import Plan
from systems import System

TREES = [Path("/usr/include/linux"), Path("/usr/include/c++"), Path("/usr/share/perl")]
PIECE = 128 * 1024
J = TypeVar("J", bound="Job")


def copy_trees(trees: list[Path], target: Path, limit: int | None = None) -> list[Path]:
    """Copies up to `limit` regular files of each real tree into `target`, and lists them relative to it."""
    names = []
    for tree in trees:
        files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
        require(files, f"{tree} is missing or empty; `make bench` installs it")
        for path in files[:limit]:
            names.append(path.relative_to(tree.parent))
            (target / names[-1]).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, target / names[-1])
    return names


class Job:
    """An export that serves several runs, and is removed when the `with` block ends."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.random = plan, random.Random(1)
        self.dir = Path(tempfile.mkdtemp(prefix="stagefs-bench-"))
        self.export = self.dir / "export"
        self.export.mkdir()

    def __enter__(self: J) -> J:
        try:
            self.prepare()
        except BaseException:
            self.__exit__()
            raise
        os.sync()  # or writing the export back would compete with the first run
        return self

    def __exit__(self, *_: Any) -> None:
        shutil.rmtree(self.dir)

    def prepare(self) -> None:
        """Fills the export."""

    def reset(self) -> None:
        """Undoes what a run wrote."""

    def write_noise(self, name: Path, size: int) -> None:
        (self.export / name).parent.mkdir(parents=True, exist_ok=True)
        with open(self.export / name, "wb") as file:
            for start in range(0, size, 2**24):
                file.write(self.random.randbytes(min(2**24, size - start)))


class Workload(Job):
    limit: float | None = None  # seconds that the links alone would need, without compression

    def time(self, system: System) -> float:
        start = time.monotonic()
        self.run(system)
        return time.monotonic() - start

    def run(self, system: System) -> None:
        for name in self.files:
            require((system.mnt / name).read_bytes() == self.expected[name], f"wrong bytes in {name}")

    def will_read(self, files: list[Path]) -> int:
        self.files = files
        self.expected = {name: (self.export / name).read_bytes() for name in files}
        return sum(map(len, self.expected.values()))

    def copy(self, trees: list[Path]) -> list[Path]:
        return copy_trees(trees, self.export, None if self.plan.scale == 1 else self.plan.scaled(1000))


class Scatter(Workload):
    """150 source files, in an order that nothing can guess."""

    def prepare(self) -> None:
        files = self.random.sample(self.copy(TREES), self.plan.scaled(150))
        self.limit = LAN.seconds(len(files), self.will_read(files))


class Grep(Workload):
    """The first 200 files of a recursive read, in the order that the mount lists them."""

    def prepare(self) -> None:
        self.will_read(self.copy(TREES[:1]))

    def run(self, system: System) -> None:
        self.files, count = [], self.plan.scaled(200)
        for folder, _, names in os.walk(system.mnt):
            self.files += [Path(folder, name).relative_to(system.mnt) for name in names]
            if len(self.files) >= count:
                break
        require(len(self.files) >= count, "files are missing")
        del self.files[count:]
        super().run(system)


class Photos(Workload):
    """Six albums, seen twice: all 40 thumbnails, then 10 of the 40 pictures."""

    def prepare(self) -> None:
        visit, albums = [], self.plan.scaled(6)
        pictures = self.plan.scaled(6 * 40, 4) // albums
        for album in (Path(f"album{n}") for n in range(albums)):
            for n in range(pictures):
                self.write_noise(album / f"{n:02}.thumb.jpg", 8_000)
                self.write_noise(album / f"{n:02}.jpg", 600_000)
            visit += [album / f"{n:02}.thumb.jpg" for n in range(pictures)]
            visit += [album / f"{n:02}.jpg" for n in self.random.sample(range(pictures), pictures // 4)]
        self.limit = 2 * LAN.seconds(albums * (1 + pictures // 4), self.will_read(visit * 2))


class Walk(Workload):
    """Lists and stats a whole tree, as find, du and git status do."""

    def prepare(self) -> None:
        self.sizes = {f"/{name}": (self.export / name).stat().st_size for name in self.copy(TREES)}

    def run(self, system: System) -> None:
        root = len(str(system.mnt))
        paths = (os.path.join(folder, name) for folder, _, names in os.walk(system.mnt) for name in names)
        require({path[root:]: os.lstat(path).st_size for path in paths} == self.sizes, "the listings differ")


class Stream(Workload):
    """One 100 MB video, from start to end."""
    full_size = 100_000_000

    def prepare(self) -> None:
        self.write_noise(Path("video"), self.plan.scaled(self.full_size))
        self.video = (self.export / "video").read_bytes()
        self.limit = LAN.seconds(1, len(self.video))

    def run(self, system: System) -> None:
        with open(system.mnt / "video", "rb", buffering=0) as video:
            offset = 0
            while piece := video.read(PIECE):
                require(self.video.startswith(piece, offset), "wrong bytes in the video")
                offset += len(piece)
        require(offset == len(self.video), "the video is cut short")


class Seek(Stream):
    """40 reads of 64 KiB, at random places in that video."""
    size = 65536

    def prepare(self) -> None:
        super().prepare()
        self.offsets = self.random.sample(range(len(self.video) - self.size), self.plan.scaled(40))
        self.limit = LAN.seconds(len(self.offsets), len(self.offsets) * self.size)

    def run(self, system: System) -> None:
        with open(system.mnt / "video", "rb", buffering=0) as video:
            for at in self.offsets:
                piece = os.pread(video.fileno(), self.size, at)
                require(piece == self.video[at:at + self.size], "wrong bytes in the video")


class Unpack(Workload):
    """Unpacks 100 source files onto the mount, until all of them are on the desktop."""

    def prepare(self) -> None:
        source, self.archive = self.dir / "source", self.dir / "source.tar"
        files = copy_trees(TREES[:1], source, self.plan.scaled(100))
        subprocess.run(["tar", "cf", self.archive, "-C", source, *files], check=True)
        self.expected = {name: (source / name).read_bytes() for name in files}
        self.limit = WAN.seconds(1, sum(map(len, self.expected.values())))

    def reset(self) -> None:
        shutil.rmtree(self.export)
        self.export.mkdir()

    def run(self, system: System) -> None:
        subprocess.run(["tar", "xf", self.archive, "--no-same-owner", "-C", system.mnt], check=True)
        system.sync()
        for name, content in self.expected.items():
            landed = self.export / name
            wait_for(f"{name} arrives", lambda: landed.exists() and landed.read_bytes() == content, 120)


class Hot(Workload):
    """50 files that were just read, read 200 times more. A slow system's time is extrapolated."""

    def prepare(self) -> None:
        self.will_read(self.copy(TREES[:1])[:self.plan.scaled(50)])

    def time(self, system: System) -> float:
        self.run(system)
        start, passes = time.monotonic(), 0
        while passes < 200 and time.monotonic() - start < self.plan.scaled(5):
            self.run(system)
            passes += 1
        return (time.monotonic() - start) * 200 / passes


WORKLOADS: dict[str, type[Workload]] = {
    kind.__name__.lower(): kind for kind in (Scatter, Grep, Photos, Walk, Stream, Seek, Unpack, Hot)}
