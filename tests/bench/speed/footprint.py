"""Peak memory under load, and processor time when idle."""
import os
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.surrogate_client import BLOB_MAX, Client, charge, digest, make_blobs
from hosts import Hosts, Network, require
from report import Plan, Section
from systems import Direct, Staged, start_surrogate
from workloads import PIECE, Job, Scatter

READERS, FOLDER, CLIENTS, CONNECTIONS = 60, 1000, 100, 4


def peak_mib(process: "subprocess.Popen[bytes]") -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]) / 1024


def cpu_seconds(process: "subprocess.Popen[bytes]") -> float:
    """From the process's CPU clock, whose id is made as clock_getcpuclockid makes it."""
    return time.clock_gettime(~process.pid << 3 | 2)


class LargeFiles(Job):
    def prepare(self) -> None:
        self.names = [Path(f"video{n}") for n in range(READERS)]
        for name in self.names:
            self.write_noise(name, self.plan.scaled(16_000_000))

    def read(self, mount: Path, name: Path) -> None:
        with open(mount / name, "rb") as remote, open(self.export / name, "rb") as local:
            while piece := remote.read(PIECE):
                require(piece == local.read(PIECE), f"wrong bytes in {name}")
            require(not local.read(1), f"{name} is cut short")


class ManyEntries(Job):
    def prepare(self) -> None:
        self.folders = [Path(f"{n // 32}/{n}") for n in range(self.plan.scaled(1000 * self.plan.scale))]
        self.names = {f"a file with a name of usual length {n}" for n in range(FOLDER)}
        for folder in self.folders:
            (self.export / folder).mkdir(parents=True)
            for name in self.names:
                os.mknod(self.export / folder / name)


def memory_readers(plan: Plan) -> Section:
    """Peak memory while 60 large staged files are read at once."""
    section = Section("Memory with many readers")
    with LargeFiles(plan) as job, Hosts() as hosts, ThreadPoolExecutor(READERS) as pool:
        system = Staged(hosts, job.export)
        system.start()
        list(pool.map(job.read, [system.mnt] * READERS, job.names))
        section.at_most(f"client, reading {READERS} files at once", peak_mib(system.client), 64, " MiB")
        section.at_most("pump, having staged them", peak_mib(system.pump), 128, " MiB")
    return section


def memory_entries(plan: Plan) -> Section:
    """Peak memory while a million entries are listed."""
    section = Section("Memory with many entries")
    with ManyEntries(plan) as job, Hosts() as hosts:
        system = Direct(hosts, job.export)
        system.start()
        for folder in job.folders:
            require(set(os.listdir(system.mnt / folder)) == job.names, f"wrong listing of {folder}")
        for name, process, mib in (("client", system.client, 64), ("pump", system.pump, 128)):
            section.at_most(f"{name}, {len(job.folders) * FOLDER:,} entries", peak_mib(process), mib, " MiB")
    return section


def memory_surrogate(plan: Plan) -> Section:
    """The surrogate's peak memory with 100 busy clients."""
    section, blobs = Section("Memory of the surrogate"), make_blobs(plan.scaled(32), BLOB_MAX)
    hashes, records = b"".join(map(digest, blobs)), b"".join(BLOB_MAX.to_bytes(4, "big") + b for b in blobs)
    with Hosts() as hosts:
        surrogate, port = start_surrogate(hosts)
        clients = [Client(port).register() for _ in range(CLIENTS)]
        uploads = [client.begin(client.staging(blobs), -1) for client in clients]
        for upload in uploads:
            upload.send(blobs[-1][-1:])
            require(Client.hear(upload).status == 200, "an upload was refused")
        downloads = [(client, client.connect()) for client in clients for _ in range(CONNECTIONS - 1)]
        for client, connection in downloads:
            connection.request("POST", f"/v1/blobs/{client.id.hex()}", hashes)
        require(all(Client.hear(connection).body == records for _, connection in downloads), "wrong bytes")
        peak = peak_mib(surrogate)
    section.at_most(f"{CLIENTS} clients with {CONNECTIONS} connections each", peak, 16, " MiB")
    return section


def surrogate_restart(plan: Plan) -> Section:
    """How soon a surrogate with a million blobs serves again after a kill, and in how much memory."""
    count = plan.scaled(1000 * plan.scale) * 1000

    def blobs(first: int, end: int) -> list[bytes]:
        return [number.to_bytes(8, "big") * 35 for number in range(first, end)]

    with Hosts() as hosts:
        surrogate, port = start_surrogate(hosts)
        client = Client(port).register()
        for first in range(0, count, 500):
            require(client.stage(blobs(first, first + 500)).status == 200, "an upload was refused")
        surrogate.kill()
        surrogate.wait()
        os.sync()
        caches = "cold"
        try:
            Path("/proc/sys/vm/drop_caches").write_text("3")
        except OSError:
            caches = "still warm"
        section = Section("Restarting a full surrogate", [
            f"One client has staged {count:,} small blobs. The surrogate is killed, and started again with "
            f"the kernel's caches {caches}."])
        start, wanted = time.monotonic(), blobs(count // 2, count // 2 + 16)
        surrogate, client.port = start_surrogate(hosts)
        require(client.get_many(wanted) == wanted, "wrong bytes")
        section.at_most("until it has served blobs", time.monotonic() - start, 2, " s")
        require(client.catch_up().status == 200, "the lease is gone")
        section.at_most("until it has renewed the lease", time.monotonic() - start, 2, " s")
        listing = client.begin(client.sign("list"), 0)
        listing.sock.settimeout(None)  # the reply waits for the recount
        require(len(client.hear(listing).body) == 32 * count, "blobs are missing")
        require(client.renew().terms[1:3] == (count * charge(280), count), "wrong count")
        section.at_most("peak memory, having counted and listed them", peak_mib(surrogate), 32, " MiB")
    return section


def idle(plan: Plan) -> Section:
    """Processor time of a staged mount that nobody uses."""
    seconds = plan.scaled(60)
    section = Section("Idle", [f"The share of one core over {seconds} s, after some reading and a rest."])
    with Scatter(plan) as job, Network(plan.build) as network:
        system = Staged(network, job.export)
        system.start()
        job.run(system)
        time.sleep(plan.scaled(10))
        programs = {"client": system.client, "pump": system.pump, "surrogate": system.surrogate}
        before = {name: cpu_seconds(process) for name, process in programs.items()}
        time.sleep(seconds)
        for name, process in programs.items():
            section.at_most(name, 100 * (cpu_seconds(process) - before[name]) / seconds, 0.1, "%")
    return section
