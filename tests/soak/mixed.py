"""Mixed use for a long time, on a tree of steady size. Fails if memory, descriptors or disk keep growing."""
import argparse
import os
import random
import shutil
import statistics
import sys
import time
from pathlib import Path

from harness import MIB, Mount, Process, World, await_same_tree, disk_use, fill, noise, wait_for
from harness.random_writer import Writer, read_tree
from usage import descriptors, memory

# How much more the last quarter of the run may use than the second: a share, and a margin.
ALLOWANCES = {"memory, MiB": (1.1, 2), "descriptors": (1.0, 4), "disk, MiB": (1.1, 4)}
Sample = dict[tuple[str, str], float]


def sample(processes: list[Process]) -> Sample:
    found = {}
    for process in processes:
        folder = process.machine.home / ("blobs" if process.name.startswith("surrogate") else "state")
        found[process.name, "memory, MiB"] = memory(process, "RssAnon")
        found[process.name, "descriptors"] = descriptors(process)
        found[process.name, "disk, MiB"] = disk_use(folder) / MIB
    return found


def play_round(world: World, writer: Writer, reader: Mount, dice: random.Random) -> None:
    """One laptop writes, now and then offline; another reads a library that keeps changing."""
    mount, offline = writer.mount, dice.random() < 0.25
    if offline:
        mount.link.cut()
    for _ in range(20):
        writer.step()
    if offline:
        mount.link.restore()
        mount.cli("online")
    writer.check_desktop(world.export)
    desk = world.folder("library")
    old = dice.choice(sorted((desk / "data").iterdir()))
    (desk / "data" / f"{dice.getrandbits(64):x}").write_bytes(noise(old.stat().st_size, old.name))
    old.unlink()
    await_same_tree(reader.path, desk)
    chore = dice.choice((("evict",), ("stage", "--wait"), ("status",), ("where", "."), ("offline",)))
    for laptop in (mount, reader):
        laptop.cli(*chore)
        laptop.cli("online")
        laptop.await_state("connected")
    assert read_tree(mount.path) == writer.tree


def fill_callback_ring(export: Path, mount: Mount) -> None:
    """A pump keeps its last 8 MiB of callbacks. While that ring fills, it would look like a leak."""
    folder = export / "churn"
    for _ in range(16):
        folder.mkdir()
        wait_for("the folder shows", lambda: (mount / "churn").is_dir() and not os.listdir(mount / "churn"))
        for number in range(2000):
            (folder / f"{number:0250}").touch()
        wait_for("the files show", lambda: len(os.listdir(mount / "churn")) == 2000)
        shutil.rmtree(folder)
        wait_for("the folder goes", lambda: not (mount / "churn").exists())


def run(world: World, minutes: float, seed: int) -> list[Sample]:
    library = world.folder("library")
    fill(library, 40, 150_000)
    surrogate = world.start_surrogate("--quota", "16M")
    flags = ("--cache", "4M", "-o", "staging.settle=1s,rules.disabled=near-pump")
    writer = Writer(world.mount(*flags[2:], "--cache", "16M", surrogates=[surrogate]), seed)
    reader = world.mount(*flags, surrogates=[surrogate], pump=world.start_pump(export=library))
    fill_callback_ring(world.export, writer.mount)
    dice, samples, end = random.Random(seed), [], time.monotonic() + 60 * minutes
    while time.monotonic() < end or len(samples) < 4:
        play_round(world, writer, reader, dice)
        time.sleep(1)
        samples.append(sample(world.processes))
    print(f"{len(samples)} rounds, {writer.accepted} changes in {minutes:g} minutes")
    return samples


def judge(samples: list[Sample]) -> list[str]:
    print("| program | measure | second quarter | last quarter |\n| --- | --- | --- | --- |")
    quarter, faults = len(samples) // 4, []
    for name, measure in samples[0]:
        early, late = (statistics.median(each[name, measure] for each in part)
                       for part in (samples[quarter:2 * quarter], samples[-quarter:]))
        print(f"| {name} | {measure} | {early:.1f} | {late:.1f} |")
        share, margin = ALLOWANCES[measure]
        if late > early * share + margin:
            faults.append(f"{name} leaks: {measure}")
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    world, faults = World(), []
    try:
        faults += judge(run(world, arguments.minutes, arguments.seed))
    except BaseException:
        for name, text in world.read_logs().items():
            print(f"--- {name}\n{text[-2000:]}", file=sys.stderr)
        raise
    finally:
        faults += world.close()
        world.remove()
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
