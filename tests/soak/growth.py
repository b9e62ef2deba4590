"""Measures CPU time and peak memory as the work grows. Scale 1 is the size in each part's docstring.

It fails if CPU time grows more than twice as fast as the work, or if a program passes its memory target.
"""
import argparse
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Callable

from harness import MIB, Mount, Process, World, await_same_tree, disk_use, noise, wait_for
from harness.surrogate_client import Client, make_blobs
from usage import cpu_seconds, memory

HOUR = 3600
MEMORY_TARGETS = {"client": 64, "pump": 128}
UNSENT_MEMORY = 100  # MiB more for the client at scale 1 of `unsent`: a change is held in memory
MEASURABLE = 0.5  # seconds of CPU time below which a ratio says little
Programs = dict[str, Process]


def make_files(root: Path, count: int, each: int, data: bytes = b"") -> None:
    for number in range(count):
        folder = f"{root}/{number // each // 100}/{number // each % 100}"
        if number % each == 0:
            os.makedirs(folder)
        with open(f"{folder}/file-{number:07}.txt", "wb", buffering=0) as file:
            file.write(data)


def count_files(world: World, root: Path) -> int:
    """Looks at the attributes of every file."""
    return len(world.run("find", root, "-type", "f", "-size", "-2", "-printf", ".", seconds=HOUR).stdout)


def direct_mount(world: World, *flags: str) -> Mount:
    """With no proxy in between, which would be the slowest part."""
    return world.mount(*flags, source=world.pump.invite())


def browse(world: World, count: int, each: int) -> tuple[str, Programs]:
    make_files(world.export, count, each)
    mount = direct_mount(world)
    assert count_files(world, mount.path) == count
    make_files(world.export / "later", count // 100, each)
    wait_for("new files show", lambda: (mount / "later").exists()
             and count_files(world, mount / "later") == count // 100, HOUR)
    return f"{count:,} files", {"client": mount, "pump": world.pump}


def tree(world: World, scale: float) -> tuple[str, Programs]:
    """100,000 files, 100 to a folder, are walked; then the desktop adds 1%."""
    return browse(world, int(100_000 * scale), 100)


def folder(world: World, scale: float) -> tuple[str, Programs]:
    """100,000 files in one folder are walked; then the desktop adds 1%."""
    return browse(world, int(100_000 * scale), sys.maxsize)


def unsent(world: World, scale: float) -> tuple[str, Programs]:
    """100,000 small files are made offline, 1,000 to a folder, and then sent."""
    count, mount = int(100_000 * scale), direct_mount(world)
    os.listdir(mount.path)
    mount.cli("offline")
    make_files(mount.path, count, 1000, b"data")
    assert mount.status()["unsent"]["changes"] >= count
    mount.cli("online")
    mount.cli("sync", seconds=HOUR)
    assert count_files(world, world.export) == count
    return f"{count:,} changes", {"client": mount, "pump": world.pump}


def sparse(world: World, scale: float) -> tuple[str, Programs]:
    """A sparse file of 20 GB is read whole through a cache of 64 MiB, and changed at its end."""
    size, block = int(20e9 * scale) // MIB * MIB, noise(MIB)
    with open(world.export / "sparse", "wb") as file:
        file.seek(size - MIB)
        file.write(block)
    mount, hole = direct_mount(world, "--cache", "64M"), bytes(MIB)
    with open(mount / "sparse", "r+b", buffering=0) as file:
        for offset in range(0, size, MIB):
            assert file.read(MIB) == (block if offset == size - MIB else hole), offset
        file.write(b"end")
    mount.cli("sync")
    assert (world.export / "sparse").stat().st_size == size + 3 and disk_use(world.export) < 2 * MIB
    assert disk_use(mount.state / "chunks") <= 64 * MIB
    return f"{size / 1e9:.0f} GB", {"client": mount, "pump": world.pump}


def laptops(world: World, scale: float) -> tuple[str, Programs]:
    """20 laptops each walk 10,000 files and write 50, and see what the first one wrote."""
    make_files(world.export / "shared", 10_000, 100)
    mounts = [direct_mount(world) for _ in range(round(20 * scale))]

    def work(mount: Mount) -> None:
        assert count_files(world, mount / "shared") == 10_000
        make_files(mount / mount.name, 50, 50, mount.name.encode())
        mount.cli("sync", seconds=HOUR)

    with ThreadPoolExecutor(len(mounts)) as pool:
        list(pool.map(work, mounts))
    for mount in mounts:
        await_same_tree(mount / mounts[0].name, world.export / mounts[0].name)
    assert count_files(world, world.export) == 10_000 + 50 * len(mounts)
    return f"{len(mounts)} laptops", {"pump": world.pump}


def clients(world: World, scale: float) -> tuple[str, Programs]:
    """1,000 clients each register, stage 20 blobs, fetch them and keep a connection open."""
    count = int(1000 * scale)
    surrogate = world.start_surrogate("--clients", count, "--quota", "1M", "--capacity", f"{count}M")
    for number in range(count):
        client = Client(surrogate.port, f"127.1.{number // 250}.{1 + number % 250}").register()
        blobs = make_blobs(20)
        assert client.stage(blobs).terms.blobs == 20 and client.get_many(blobs) == blobs
        connection = client.connect()
        world.cleanups.callback(connection.close)
        connection.request("GET", client.path_of(blobs[0]))
        assert client.hear(connection).body == blobs[0]
    return f"{count:,} clients", {"surrogate": surrogate}


PARTS: dict[str, Callable[[World, float], tuple[str, Programs]]] = {
    part.__name__: part for part in (tree, folder, unsent, sparse, laptops, clients)}


def measure(part: str, scale: float) -> tuple[dict[str, float], list[str]]:
    """Prints a table's rows, and returns each program's CPU time, and what went wrong."""
    world, seconds, faults = World(), {}, []
    try:
        size, programs = PARTS[part](world, scale)
        for name, process in programs.items():
            seconds[name], peak = cpu_seconds(process), memory(process, "VmHWM")
            print(f"| {part} | {size} | {name} | {seconds[name]:.2f} | {peak:.0f} |", flush=True)
            target = MEMORY_TARGETS.get(name, peak)
            target += UNSENT_MEMORY * scale if (part, name) == ("unsent", "client") else 0
            if peak > target:
                faults.append(f"{part}, {size}: the {name} took more than {target:.0f} MiB")
    finally:
        faults += world.close()
        world.remove()
    return seconds, faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scales", default="0.1,1", help="a comma list, smallest first")
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose among {', '.join(PARTS)}")
    print("| part | size | program | CPU, s | peak memory, MiB |\n| --- | --- | --- | --- | --- |")
    faults = []
    for part in arguments.parts:
        last_scale, last = 0.0, {}
        for scale in map(float, arguments.scales.split(",")):
            seconds, found = measure(part, scale)
            faults += found + [f"{part}: the {name}'s CPU time grew far faster than the work" for name in last
                               if seconds[name] / max(last[name], MEASURABLE) > 2 * scale / last_scale]
            last_scale, last = scale, seconds
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
