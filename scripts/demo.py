"""Reads files over a slow link: prefetched, from the desktop, and from a surrogate. It is `make demo`."""
import os
import random
import signal
import stat
import sys
import time
from pathlib import Path

from harness import MIB, Mount, World
from harness.planning import await_prefetched

ROUND_TRIP = 0.06
FILES, FILE_MAX, TOTAL_MAX = 100, 8 * MIB, 64 * MIB
SCANNED_MAX = 20_000
PREFETCH_SECONDS = 300


class DemoError(Exception):
    pass


def choose_files(folder: Path) -> list[Path]:
    """A sample from all over the folder, as a day's work would touch it."""
    sizes: dict[Path, int] = {}
    for parent, folders, names in os.walk(folder):
        folders.sort()
        for path in (Path(parent, name) for name in sorted(names)):
            if os.access(path, os.R_OK) and stat.S_ISREG((status := path.lstat()).st_mode):
                sizes[path.relative_to(folder)] = status.st_size
        if len(sizes) >= SCANNED_MAX:
            break
    fitting = [name for name, size in sizes.items() if 0 < size <= FILE_MAX]
    sample = random.Random(1).sample(fitting, min(FILES, len(fitting)))
    while sum(sizes[name] for name in sample) > TOTAL_MAX:
        sample.pop()
    if not sample:
        raise DemoError(f"{folder} holds no readable file of 1 byte to {FILE_MAX // MIB} MiB; "
                        "name another folder with DIR=")
    return sample


def timed_read(label: str, mount: Mount, folder: Path, names: list[Path]) -> float:
    before = mount.status()["fetched"]
    start = time.monotonic()
    contents = [(mount / name).read_bytes() for name in names]
    seconds = time.monotonic() - start
    for name, data in zip(names, contents):
        if data != (folder / name).read_bytes():
            raise DemoError(f"{str(name)!r} read differently through the mount")
    fetched = {origin: (total - before[origin]) / MIB for origin, total in mount.status()["fetched"].items()}
    print(f"  {label:18}{seconds:6.2f} s   ({fetched['pump']:.1f} MiB from the pump, "
          f"{fetched['surrogate']:.1f} MiB from the surrogate)", flush=True)
    return seconds


def demonstrate(world: World, folder: Path, names: list[Path]) -> None:
    world.start_pump("--read-only", export=folder)
    surrogate = world.start_surrogate("--quota", "256M")
    mount = world.mount("-o", "predict.policies=hoard,rules.disabled=battery-saver", start=False)
    mount.link.delay(ROUND_TRIP)
    mount.start()
    print(f"Mounted {folder} at {mount.path}, {ROUND_TRIP * 1000:.0f} ms away.\n"
          f"Reading {len(names)} of its files. Only the first run finds them in the cache:", flush=True)
    # All runs start with the listings known, so that only the data's place differs.
    for name in names:
        (mount / name).stat()
    mount.cli("role", "add", "demo", *(f"./{name}" for name in names))
    mount.cli("role", "on", "demo")
    mount.cli("config", "reset", "cache.prefetch")
    await_prefetched(mount, PREFETCH_SECONDS)
    prefetched = timed_read("with prefetching", mount, folder, names)

    mount.cli("config", "set", "cache.prefetch", "0")
    mount.cli("evict")
    direct = timed_read("without staging", mount, folder, names)

    mount.cli("surrogate", "add", surrogate.url)
    mount.stage()
    staged = timed_read("with staging", mount, folder, names)
    print(f"Every byte matched. With staging the reads took {staged / direct:.1%} of the time, "
          f"and with prefetching {prefetched / direct:.1%}.")


def run(folder: Path) -> None:
    if not folder.is_dir():
        raise DemoError(f"{folder} is not a folder; name one with DIR=")
    names = choose_files(folder)
    world = World()
    try:
        demonstrate(world, folder, names)
    finally:
        for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
            signal.signal(number, signal.SIG_IGN)
        faults = world.close()
        world.remove()
    if faults:
        raise DemoError("; ".join(faults))


def main() -> int:
    if len(sys.argv) != 2:
        print("usage: make demo [DIR=FOLDER]", file=sys.stderr)
        return 2
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.default_int_handler)
    try:
        run(Path(sys.argv[1]).expanduser().resolve())
    except KeyboardInterrupt:
        print("demo: interrupted, and cleaned up", file=sys.stderr)
        return 130
    except (DemoError, AssertionError, OSError) as error:
        print(f"demo: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
