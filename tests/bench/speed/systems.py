"""Ways to get the desktop's `export` mounted on the laptop: stagefs and its peers."""
import json
import os
import time
from pathlib import Path
from typing import Any, Sequence

from harness import programs_folder, seaweedfs, wait_for
from harness.buckets import KEY_ID, SECRET
from hosts import DESKTOP, LAPTOP, SURROGATE, Hosts, require


class System:
    """The desktop's own disk."""

    def __init__(self, hosts: Hosts, export: Path, cache_mib: int = 16) -> None:
        self.hosts, self.export, self.cache = hosts, export, f"{cache_mib}M"
        self.mnt, self.state = hosts.folder("mnt"), hosts.dir / "state"
        hosts.mounts.append(self.mnt)

    def start(self) -> None:
        self.mnt = self.export

    def sync(self) -> None:
        """Returns when the system says that the desktop has every change."""

    def run_client(self, *argv: Any) -> None:
        self.client = self.hosts.start(LAPTOP, *argv)
        wait_for("the mount appears", lambda: os.path.ismount(self.mnt))


class Passthrough(System):
    """libfuse's own example over the desktop's disk, with every cache on: what FUSE itself costs."""
    source = "/usr/share/doc/libfuse3-dev/examples/passthrough_ll.c"

    def start(self) -> None:
        program = self.hosts.dir / "passthrough"
        flags = self.hosts.run(LAPTOP, "pkg-config", "--cflags", "--libs", "fuse3").split()
        self.hosts.run(LAPTOP, "cc", "-O2", "-o", program, self.source, *flags)
        self.run_client("prlimit", "--nofile=20000", program, "-f",
                        "-o", f"source={self.export},cache=always", self.mnt)


class Sshfs(System):
    """sshfs straight to an SFTP server, spared the cost of ssh."""
    server, options = DESKTOP, "reconnect"

    def start(self) -> None:
        address, port = self.hosts.address(self.server), self.hosts.free_port()
        self.hosts.start(self.server, "socat", f"TCP-LISTEN:{port},bind={address},fork,reuseaddr,nodelay",
                         "EXEC:/usr/lib/openssh/sftp-server,nofork", port=port)
        self.run_client("sshfs", "-f", "-o", f"directport={port},{self.options}", f"{address}:{self.export}",
                        self.mnt)


class SshfsTuned(Sshfs):
    """sshfs that never checks for changes: its best case."""
    options = "kernel_cache,dcache_timeout=3600,dcache_max_size=1000000,entry_timeout=3600,attr_timeout=3600"


class Replica(SshfsTuned):
    """Tuned sshfs to a trusted plaintext copy of everything on the nearby box."""
    server = SURROGATE


class Rclone(System):
    """rclone mount with its full file cache, over WebDAV."""

    def start(self) -> None:
        port = self.hosts.free_port()
        server = f"{self.hosts.address(DESKTOP)}:{port}"
        self.hosts.start(DESKTOP, "rclone", "serve", "webdav", "--addr", server, "--dir-cache-time", "1s",
                         self.export, port=port)
        self.run_client("rclone", "mount", f":webdav,url='http://{server}':", self.mnt,
                        "--vfs-cache-mode", "full", "--vfs-cache-max-size", self.cache,
                        "--vfs-write-back", "1s", "--cache-dir", self.state)


def start_surrogate(hosts: Hosts, *flags: str, programs: Path | None = None) -> tuple[Any, int]:
    """Returns the process and its port. The blobs go in the folder "blobs"."""
    port = hosts.free_port()
    return hosts.start(SURROGATE, (programs or programs_folder()) / "stagefs-surrogate", "--no-announce",
                       "--dir", hosts.folder("blobs"), "--listen", f"{hosts.address(SURROGATE)}:{port}",
                       "--capacity", "16G", "--quota", "8G", *flags, port=port), port


def start_bucket(hosts: Hosts) -> str:
    """Starts SeaweedFS in the surrogate's place, and waits out its first stall. Returns the endpoint."""
    require(seaweedfs.find_weed(), seaweedfs.MISSING)
    ports, folder = {name: hosts.free_port() for name in seaweedfs.PORTS}, hosts.folder("seaweedfs")
    hosts.cleanups.callback(seaweedfs.remove_sockets, ports)
    hosts.start(SURROGATE, *seaweedfs.server_command(folder, ports, hosts.address(SURROGATE)),
                port=ports["s3.port"])
    endpoint = f"http://{hosts.address(SURROGATE)}:{ports['s3.port']}"
    for path, body in ("bucket", ""), ("bucket/first", "x" * 100_000), ("bucket/second", "x" * 100_000):
        hosts.run(SURROGATE, "curl", "-fsS", "--retry", "5", "--retry-all-errors", "-X", "PUT", "-d", body,
                  "--aws-sigv4", "aws:amz:us-east-1:s3", "-u", f"{KEY_ID}:{SECRET}",
                  "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD",
                  "-H", "Content-Type: application/octet-stream", f"{endpoint}/{path}")
    return endpoint


class Direct(System):
    """stagefs with no surrogate, and with prefetching off."""
    settings: Sequence[str] = ()
    prefetches = False
    programs = programs_folder()

    def prefetch_settings(self) -> list[str]:
        return ["rules.disabled=battery-saver" if self.prefetches else "cache.prefetch=0"]

    def start(self, *flags: str) -> None:
        pump, state = self.programs / "stagefs-pump", self.hosts.dir / "pump"
        port = self.hosts.free_port()
        address = f"{self.hosts.address(DESKTOP)}:{port}"
        self.pump = self.hosts.start(DESKTOP, pump, "serve", "--state", state, "--listen", address,
                                     self.export, port=port)
        source = self.hosts.run(DESKTOP, pump, "invite", "--state", state, "--address", address).strip()
        settings = ["discovery=off", *self.prefetch_settings(), *self.settings]
        self.run_client(self.programs / "stagefs", "mount", "--foreground", "--state", self.state,
                        "--cache", self.cache, "-o", ",".join(settings), *flags, source, self.mnt)

    def cli(self, *argv: Any) -> str:
        return self.hosts.run(LAPTOP, self.programs / "stagefs", "-C", self.mnt, *argv)

    def status(self) -> Any:
        return json.loads(self.cli("status", "--json"))

    def sync(self) -> None:
        self.cli("sync")


class Prefetched(Direct):
    """stagefs with no surrogate and the default cache, once it has prefetched, or a minute after mounting."""
    prefetches = True

    def start(self, *flags: str) -> None:
        self.cache = "1G"
        super().start(*flags)
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            state = self.status()["prefetch"]
            if state["plans"] and not state["planning"] and not state["pending"]:
                break
            time.sleep(0.25)


class Cold(Direct):
    """stagefs with an empty surrogate, and a role turned on at the last moment."""
    role: Sequence[Path] = (Path("."),)
    surrogate_flags: Sequence[str] = ()

    def start(self, *flags: str) -> None:
        self.start_with_store(*flags)
        if self.role:
            self.turn_on(self.role)

    def start_with_store(self, *flags: str) -> None:
        self.surrogate, port = start_surrogate(self.hosts, *self.surrogate_flags, programs=self.programs)
        super().start("--surrogate", f"http://{self.hosts.address(SURROGATE)}:{port}", *flags)

    def turn_on(self, role: Sequence[Path]) -> None:
        self.cli("role", "add", "work", *role)
        self.cli("role", "on", "work")


class Staged(Cold):
    """stagefs with the role staged, and no file data on the laptop."""

    def start(self, *flags: str) -> None:
        super().start(*flags)
        self.cli("stage", "--wait")
        self.cli("evict")


class Bucket(Staged):
    """The same as `staged`, with an S3 bucket on SeaweedFS in the surrogate's place."""

    def start_with_store(self, *flags: str) -> None:
        endpoint = start_bucket(self.hosts)
        (self.hosts.folder(f"home{LAPTOP}") / ".aws").mkdir()
        (self.hosts.dir / f"home{LAPTOP}/.aws/credentials").write_text(
            f"[default]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n")
        Direct.start(self, *flags)
        self.cli("surrogate", "add", "s3://bucket/stage", "--endpoint", endpoint)


class Unused(Cold):
    """stagefs with a working surrogate that holds nothing."""
    settings, role = ("predict.policies=hoard",), ()

    def start(self, *flags: str) -> None:
        super().start(*flags)
        wait_for("the surrogate is active", lambda: self.status()["surrogates"][0]["state"] == "active")


SYSTEMS: dict[str, type[System]] = {
    "staged": Staged, "bucket": Bucket, "cold": Cold, "direct": Direct, "prefetched": Prefetched,
    "replica": Replica, "sshfs-tuned": SshfsTuned, "sshfs": Sshfs, "rclone": Rclone, "local": System}
