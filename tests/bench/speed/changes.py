"""What a change to a large file costs on the wide-area link, beside rsync."""
import random
import time
from dataclasses import dataclass
from pathlib import Path

from hosts import DESKTOP, LAPTOP, SURROGATE, Network, require
from report import Plan, Section, table
from systems import Cold, Direct

SIZE, LOG_SIZE, LOG_LINES, CACHE_MIB = 10_000_000, 5_000_000, 15, 1024
INSERT = "LC_ALL=C sed -i '1i title' {0}/f"  # cat would give the mount a hint, by copy_file_range


@dataclass
class Change:
    """`script` runs with $D the desktop's folder and $M the laptop's. Then the laptop reads `result`."""
    title: str
    script: str
    kilobytes_max: float  # at full size
    staged: bool = False
    result: str = "f"


NO_NEW_BYTES = [("touch", "touch $D/f", "f"), ("chmod", "chmod 600 $D/f", "f"), ("ln", "ln $D/f $D/g", "f"),
                ("mv", "mv $D/f $D/g", "g")]
CHANGES = [
    *(Change(f"`{name}` on the desktop, {'staged' if staged else 'cached'}", script, 30, staged, result)
      for staged in (False, True) for name, script, result in NO_NEW_BYTES),
    Change("append a line on the desktop, staged", "echo more >> $D/f", 150, staged=True),
    Change("append a line on the laptop, staged", "echo more >> $M/f", 150, staged=True),
    Change("insert a line and save by rename on the desktop", INSERT.format("$D"), 200),
    Change("insert a line and save by rename on the laptop", INSERT.format("$M"), 200),
    Change("`cp` on the laptop", "cp $M/f $M/g", 30, result="g"),
    Change("write a new file on the laptop, staged", "cat $NEW > $M/g", 11_500, staged=True, result="g"),
    Change("replace the file on the desktop by an unrelated one", "cat $NEW > $D/f", 10_800),
]


def wide_area_bytes(network: Network) -> int:
    near = LAPTOP, SURROGATE
    return sum(network.carried(DESKTOP, host) + network.carried(host, DESKTOP) for host in near)


def make_export(network: Network, size: int) -> Path:
    export, chance = network.folder("export"), random.Random(1)
    (export / "f").write_bytes(chance.randbytes(size))
    (network.dir / "new").write_bytes(chance.randbytes(size))
    return export


def run_script(network: Network, script: str, desktop: Path, laptop: Path) -> None:
    network.run(LAPTOP, "env", f"D={desktop}", f"M={laptop}", f"NEW={network.dir}/new", "sh", "-ec", script)


def check(export: Path, laptop: Path, name: str) -> None:
    require((laptop / name).read_bytes() == (export / name).read_bytes(), f"wrong bytes in {name}")


class Mounted:
    def __init__(self, network: Network, export: Path, staged: bool) -> None:
        self.staged, self.system = staged, (Cold if staged else Direct)(network, export, CACHE_MIB)
        self.system.start()
        self.folder = self.system.mnt

    def catch_up(self, sends: bool) -> None:
        self.system.sync()
        time.sleep(0.5)  # for callbacks
        if self.staged:
            self.system.cli("stage", "--wait")


class Rsync:
    """A copy on the laptop, kept up to date through rsync's daemon."""

    def __init__(self, network: Network, export: Path) -> None:
        self.network, self.folder, port = network, network.folder("copy"), network.free_port()
        config = network.dir / "rsyncd.conf"
        config.write_text(f"[export]\npath = {export}\nread only = no\nuid = 0\ngid = 0\n")
        network.start(DESKTOP, "rsync", "--daemon", "--no-detach", f"--config={config}", f"--port={port}",
                      f"--address={network.address(DESKTOP)}", port=port)
        self.url = f"rsync://{network.address(DESKTOP)}:{port}/export/"

    def catch_up(self, sends: bool) -> None:
        ends = [f"{self.folder}/", self.url] if sends else [self.url, f"{self.folder}/"]
        self.network.run(LAPTOP, "rsync", "-aH", "--modify-window=-1", "--delete", *ends)


def kilobytes_for(plan: Plan, change: Change, with_rsync: bool) -> float:
    with Network(plan.build) as network:
        export = make_export(network, plan.scaled(SIZE))
        laptop = Rsync(network, export) if with_rsync else Mounted(network, export, change.staged)
        laptop.catch_up(sends=False)
        check(export, laptop.folder, "f")
        before = wide_area_bytes(network)
        run_script(network, change.script, export, laptop.folder)
        laptop.catch_up(sends="$M" in change.script)
        check(export, laptop.folder, change.result)
        return (wide_area_bytes(network) - before) / 1000


def kilobytes_for_log(plan: Plan, with_rsync: bool) -> float:
    with Network(plan.build) as network:
        export = make_export(network, plan.scaled(LOG_SIZE))
        laptop = Rsync(network, export) if with_rsync else Mounted(network, export, staged=False)
        if isinstance(laptop, Mounted):
            laptop.system.cli("pin", "f")
        laptop.catch_up(sends=False)
        before = wide_area_bytes(network)
        for line in range(LOG_LINES):
            run_script(network, f"echo line {line} >> $D/f", export, laptop.folder)
            laptop.catch_up(sends=False)
            check(export, laptop.folder, "f")
        return (wide_area_bytes(network) - before) / 1000


def changes(plan: Plan) -> Section:
    """Wide-area bytes for changes to a 10 MB file that the laptop has read, beside rsync."""
    rows = [(change.title, kilobytes_for(plan, change, False), kilobytes_for(plan, change, True),
             change.kilobytes_max) for change in CHANGES]
    rows.append((f"add {LOG_LINES} lines to a pinned 5 MB log", kilobytes_for_log(plan, False),
                 kilobytes_for_log(plan, True), 1000))
    section = Section("What a change costs", [
        "Kilobytes on the wide-area link, both ways and with all headers, for making the change, staging it "
        "where the file is staged, and reading the result on the laptop. rsync has no surrogate to fill.",
        table(["kilobytes", "stagefs", "rsync"], [row[:3] for row in rows])])
    for title, kilobytes, _, bound in rows:
        section.at_most(title, kilobytes, bound, " kB")
    return section
