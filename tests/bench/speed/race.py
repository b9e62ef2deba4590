"""The eight workloads on stagefs and its peers, side by side."""
from typing import Sequence

import plots
from harness import seaweedfs
from hosts import WAN, Link, Network
from report import Plan, Section, figure, table
from systems import SYSTEMS, System
from workloads import WORKLOADS, Workload

PEERS = ("sshfs-tuned", "sshfs", "rclone")

# On this workload, this system takes at most so many times as long as that.
TARGETS = [
    ("scatter", "staged", 1.5, "link limit"), ("scatter", "staged", 0.4, "replica"),
    ("scatter", "staged", 0.06, "direct"), ("scatter", "cold", 0.4, "direct"),
    ("grep", "staged", 0.2, "replica"),
    ("photos", "staged", 1.3, "link limit"), ("photos", "staged", 0.5, "replica"),
    ("walk", "staged", 0.15, "replica"),
    ("stream", "staged", 1.2, "link limit"), ("stream", "staged", 1, "replica"),
    ("seek", "staged", 2, "link limit"),
    ("unpack", "staged", 0.4, "replica"),
    ("hot", "staged", 4, "local"),
    *((name, "direct", 1.1, "the best peer") for name in WORKLOADS),
]


def time_once(job: Workload, kind: type[System], wan: Link = WAN) -> float:
    job.reset()
    with Network(job.plan.build, wan) as network:
        system = kind(network, job.export)
        system.start()
        return job.time(system)


def race(plan: Plan, names: Sequence[str]) -> Section:
    systems = plan.choose("staged", "bucket", "cold", "direct", "prefetched", "replica", "sshfs-tuned",
                          "rclone", "local")
    is_skipped = "bucket" in systems and not plan.systems and not seaweedfs.find_weed()
    systems = [system for system in systems if not (is_skipped and system == "bucket")]
    seconds: dict[str, dict[str, float]] = {}
    limits = {}
    for name in names:
        with WORKLOADS[name](plan) as job:
            seconds[name], limits[name] = {}, job.limit
            for system in systems:
                seconds[name][system] = plan.median(lambda: time_once(job, SYSTEMS[system]))
                print(f"  {name} on {system}: {figure(seconds[name][system])} s", flush=True)

    section = Section("Workloads", [table(["seconds", *systems, "link limit"],
                                          ([name, *seconds[name].values(), limits[name]] for name in names))])
    if is_skipped:
        section.blocks.append(f"**{seaweedfs.MISSING}**")
    remote = {name: {system: value for system, value in row.items() if system != "local" or len(row) == 1}
              for name, row in seconds.items()}
    section.plot("workloads", plots.bars("Time for each workload: shorter is better", "seconds (log scale)",
                                         remote, log=True))
    section.blocks.append("\n".join([*(f"- **{name}**: {WORKLOADS[name].__doc__}" for name in names),
                                     *(f"- `{name}`: {SYSTEMS[name].__doc__}" for name in systems)]))
    for name, system, factor, other in TARGETS:
        row = seconds.get(name, {})
        best_peer = min((row[peer] for peer in PEERS if peer in row), default=None)
        bar = {"link limit": limits.get(name), "the best peer": best_peer}.get(other) or row.get(other)
        if system in row and bar:
            section.at_most(f"{name}: {system} over {other}", row[system] / bar, factor, "x")
    if "prefetched" in seconds.get("scatter", {}):
        section.at_most("scatter: prefetched", seconds["scatter"]["prefetched"], 0.2, " s")
    return section
