"""Work that makes many files, and links that lose packets or are slow one way."""
import subprocess
import time

from harness import wait_for
from hosts import Network, require
from race import time_once
from report import Plan, Section, table
from systems import Direct, Passthrough, Rclone, System
from workloads import TREES, Job, Stream, Workload, copy_trees


class Roomy(Direct):
    def start(self, *flags: str) -> None:
        self.cache = "1G"
        super().start(*flags)


class Project(Workload):
    def prepare(self) -> None:
        source, self.archive = self.dir / "source", self.dir / "source.tar"
        self.count = len(copy_trees(TREES, source, None if self.plan.scale == 1 else self.plan.scaled(1000)))
        subprocess.run(["tar", "cf", self.archive, "-C", source, "."], check=True)

    def reset(self) -> None:
        subprocess.run(["rm", "-rf", self.export / "project"], check=True)

    def run(self, system: System) -> None:
        folder = system.mnt / "project"

        def output_of(*argv: object) -> bytes:
            return subprocess.run(list(map(str, argv)), cwd=folder, check=True, stdout=subprocess.PIPE).stdout
        folder.mkdir()
        output_of("tar", "xf", self.archive, "--no-same-owner")
        git = ("git", "-c", "user.name=bench", "-c", "user.email=bench@example.com", "-c", "gc.auto=0")
        for command in ("init", "-q"), ("add", "-A"), ("commit", "-q", "-m", "first"):
            output_of(*git, *command)
        require(not output_of(*git, "status", "-s"), "git sees changes after its commit")
        found = output_of("grep", "-r", "--exclude-dir=.git", "-c", "", ".").splitlines()
        require(len(found) == self.count, "files are missing")
        subprocess.run(["rm", "-rf", folder], check=True)


def project(plan: Plan) -> Section:
    """Unpacks source trees, commits them to git, searches and removes them, with no wait for the desktop."""
    kinds = {"stagefs": Roomy, "passthrough": Passthrough, "local": System}
    with Project(plan) as job:
        seconds = {name: plan.median(lambda: time_once(job, kind)) for name, kind in kinds.items()}
    row = [f"{job.count:,} files", *seconds.values()]
    section = Section("A project", [table(["seconds", *seconds], [row])])
    section.at_most("stagefs over passthrough", seconds["stagefs"] / seconds["passthrough"], 1.5, "x")
    return section


class Clip(Stream):
    full_size = 20_000_000


def time_lossy(job: Workload, kind: type[System], allow_bbr: bool) -> float:
    with Network(job.plan.build) as network:
        network.lose_packets(allow_bbr)
        system = kind(network, job.export)
        system.start()
        return job.time(system)


def lossy_links(plan: Plan) -> Section:
    """A 20 MB file with no surrogate, over Wi-Fi and links that lose 0.3% of packets."""
    with Clip(plan) as job:
        rclone = plan.median(lambda: time_lossy(job, Rclone, True))
        bbr, cubic = (plan.median(lambda: time_lossy(job, Direct, allowed)) for allowed in (True, False))
    section = Section("Lossy links", [table(["seconds", "stagefs, BBR", "stagefs, CUBIC", "rclone, CUBIC"],
                                            [["20 MB", bbr, cubic, rclone]])])
    section.at_most("with BBR, over rclone", bbr / rclone, 0.15, "x")
    section.at_most("without BBR, over rclone", cubic / rclone, 0.4, "x")
    return section


def time_save(plan: Plan, mbit: float) -> float:
    with Job(plan) as job, Network(plan.build) as network:
        network.slow_uplink(mbit)
        system = Roomy(network, job.export)
        system.start()
        (system.mnt / "large").write_bytes(job.random.randbytes(plan.scaled(100 * 2**20)))
        time.sleep(1)  # for the queues to fill
        start, saved = time.monotonic(), job.export / "note"
        (system.mnt / "note").write_bytes(b"hello\n")
        wait_for("the save arrives", lambda: saved.exists() and saved.read_bytes() == b"hello\n", 300)
        return time.monotonic() - start


def slow_uplink(plan: Plan) -> Section:
    """How soon six bytes reach the desktop when they are saved during a 100 MiB copy."""
    seconds = {f"{mbit} Mb/s": plan.median(lambda: time_save(plan, mbit)) for mbit in (50, 5)}
    section = Section("A save behind a copy", [table(["uplink", "seconds"], seconds.items())])
    for uplink, taken in seconds.items():
        section.at_most(f"at {uplink}", taken, 1, " s")
    return section
