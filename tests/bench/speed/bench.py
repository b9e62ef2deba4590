"""Measures stagefs beside its peers, checks the bytes that it reads, and writes a report with plots.

A missed target is reported. Only a failure or a wrong byte makes the exit status 1.
"""
import argparse
import functools
import os
import platform
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Callable

import footprint
import photo_trace
import real_work
import throughput
from changes import changes
from far_bucket import far_bucket
from hosts import LAN, WAN, Failure
from race import race
from report import Plan, Section
from systems import SYSTEMS
from week import week
from working_day import working_day
from workloads import WORKLOADS

SIZES = {"full": (1.0, 3), "quick": (0.1, 1), "tiny": (0.02, 1)}  # scale and repeats
PARTS: dict[str, Callable[[Plan], Section]] = {part.__name__.replace("_", "-"): part for part in (
    photo_trace.photo_trace, photo_trace.wastage, photo_trace.miss_ratio, photo_trace.round_trip,
    photo_trace.slow_link, working_day, changes, week,
    real_work.project, real_work.lossy_links, real_work.slow_uplink, far_bucket,
    throughput.against_nginx, throughput.loopback,
    throughput.long_fat_link, throughput.staging, throughput.useless_surrogate, footprint.memory_readers,
    footprint.memory_entries, footprint.memory_surrogate, footprint.surrogate_restart, footprint.idle)}
NOT_QUICK = ("wastage", "miss-ratio", "slow-link", "changes", "lossy-links", "week")


def parse_options() -> argparse.Namespace:
    listing = "\n".join(f"  {name:19}{part.__doc__}" for name, part in [*WORKLOADS.items(), *PARTS.items()])
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"parts:\n{listing}",
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="'workloads': the first 8")
    parser.add_argument("--build", type=Path, default=Path("build"), help="where wan and crypto_rate are")
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--repeats", type=int, help="short timings are the median of N (3 at full size)")
    parser.add_argument("--systems", type=lambda text: text.split(","), default=[],
                        help=f"for the workloads and the working day, any of {','.join(SYSTEMS)}")
    options = parser.parse_args()
    left_out = NOT_QUICK if options.size == "quick" else ()
    options.parts = options.parts or ["workloads", *(name for name in PARTS if name not in left_out)]
    for name in set(options.parts) - {"workloads", *WORKLOADS, *PARTS} | set(options.systems) - set(SYSTEMS):
        parser.error(f"there is no '{name}'; --help lists the parts and systems")
    if os.geteuid():
        parser.error("making network namespaces takes root; run it through `make bench`")
    return options


def heading(size: str) -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    caveat = "" if size == "full" else f"This is a {size} run; descriptions and targets are for full size.\n"
    return (f"# stagefs benchmark\n\n{len(os.sched_getaffinity(0))} cores of {models[0]}, {memory:.0f} GiB, "
            f"Linux {platform.release()}.\nUnless a part says otherwise, the desktop is {WAN.rtt_ms} ms and "
            f"{WAN.mbit} Mb/s from the laptop and the surrogate, which share that link and are "
            f"{LAN.rtt_ms} ms and {LAN.mbit} Mb/s apart.\n{caveat}")


def save(folder: Path, size: str, name: str, text: str, plots: dict[str, str]) -> None:
    """The report holds the latest run of each part, so parts can be run one at a time."""
    folder.mkdir(parents=True, exist_ok=True)
    for file, content in {f"{name}.md": text, **plots}.items():
        (folder / file).write_text(content)
    parts = (folder / f"{part}.md" for part in ("workloads", *PARTS))
    texts = [part.read_text() for part in parts if part.exists()]
    (folder / "report.md").write_text("\n".join([heading(size), *texts]))
    if "SUDO_UID" in os.environ:
        for path in (folder.parent, folder, *folder.iterdir()):
            os.chown(path, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]))


def main() -> int:
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that mounts are cleaned up
    scale, repeats = SIZES[options.size]
    plan = Plan(options.build.resolve(), scale, options.repeats or repeats, options.systems)
    folder, failed = options.build / "bench" / options.size, []
    chosen = {name: part for name, part in PARTS.items() if name in options.parts}
    if workloads := [name for name in WORKLOADS if {name, "workloads"} & set(options.parts)]:
        chosen = {"workloads": functools.partial(race, names=workloads), **chosen}
    for name, part in chosen.items():
        print(f"== {name}", flush=True)
        start = time.monotonic()
        try:
            section = part(plan)
        except (Failure, AssertionError, OSError, subprocess.SubprocessError) as failure:
            section = Section(name, [f"**Failed**: {failure}"])
            failed.append(name)
        text = f"{section.markdown()}\nRun on {time.strftime('%F')}, in {time.monotonic() - start:.0f} s.\n"
        save(folder, options.size, name, text, section.plots)
        print(f"\n{text}", flush=True)
    print(f"The report is {folder / 'report.md'}.", *(f"{name} failed." for name in failed))
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
