"""A real S3 server on loopback: SeaweedFS, as scripts/install-seaweedfs.sh installs it.

It stalls for its first 15 s, so one server is started early and shared by all workers of a run. Each holds a
shared lock on a file. A supervisor process runs the server until no lock is left, however the run ends.
"""
import fcntl
import http.client
import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from urllib.parse import quote, unquote_plus, urlencode
from xml.etree import ElementTree

from .buckets import KEY_ID, SECRET, Bucket
from .process import is_listening, reserve_port
from .waiting import wait_for

MISSING = "SEAWEEDFS IS NOT INSTALLED, so no real S3 server was tried: run scripts/install-seaweedfs.sh"
START_WITHIN = 100
PORTS = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]


def find_weed() -> str | None:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return shutil.which("weed", path=f"{cache}/stagefs/seaweedfs/bin:{os.environ['PATH']}")


class SeaweedBucket(Bucket):
    """A new, empty bucket."""

    def __init__(self, port: int) -> None:
        super().__init__(f"test-{uuid.uuid4().hex[:12]}", port)
        self.request("PUT")

    def request(self, method: str, key: str = "", body: bytes = b"", query: dict | None = None) -> bytes:
        # These are slow to import, and most runs do not need them.
        from botocore.auth import S3SigV4Auth
        from botocore.awsrequest import AWSRequest
        from botocore.credentials import Credentials
        path = quote(f"/{self.name}/{key}" if key else f"/{self.name}")
        path += f"?{urlencode(query, quote_via=quote)}" if query else ""
        request = AWSRequest(method, self.endpoint + path, data=body)
        S3SigV4Auth(Credentials(KEY_ID, SECRET), "s3", self.region).add_auth(request)
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=START_WITHIN)
        try:
            connection.request(method, path, body, dict(request.headers))
            reply = connection.getresponse()
            content = reply.read()
        finally:
            connection.close()
        assert reply.status < 300, f"{method} {path}: {reply.status} {content!r}"
        return content

    def objects(self) -> dict[str, int]:
        found, query = {}, {"list-type": "2", "encoding-type": "url"}
        while True:
            page = ElementTree.fromstring(self.request("GET", query=query))
            decode = unquote_plus if page.findtext("{*}EncodingType") == "url" else str
            for each in page.iterfind("{*}Contents"):
                found[decode(each.findtext("{*}Key"))] = int(each.findtext("{*}Size"))
            if page.findtext("{*}IsTruncated") != "true":
                return found
            query["continuation-token"] = page.findtext("{*}NextContinuationToken")

    def read(self, key: str) -> bytes:
        return self.request("GET", key)

    def write(self, key: str, data: bytes) -> None:
        self.request("PUT", key, data)

    def delete(self, key: str) -> None:
        self.request("DELETE", key)

    def close(self) -> None:
        """Each bucket occupies some of the server's volumes."""
        for key in self.objects():
            self.delete(key)
        self.request("DELETE")


class SharedServer:
    """Joins the server of this run, and starts it if this process is the first. It does not wait."""

    def __init__(self) -> None:
        run = os.environ.get("PYTEST_XDIST_TESTRUNUID") or uuid.uuid4().hex
        self.dir = Path(tempfile.gettempdir()) / f"stagefs-seaweedfs-{run[:12]}"
        self.dir.mkdir(mode=0o700, exist_ok=True)
        self.users = open(self.dir / "users", "a")
        fcntl.flock(self.users, fcntl.LOCK_SH)
        try:
            log = open(self.dir / "log", "x")
        except FileExistsError:
            return
        with log:
            self.supervisor = subprocess.Popen(
                [sys.executable, "-B", "-m", __name__, self.dir], cwd=Path(__file__).parents[1],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)

    def new_bucket(self) -> SeaweedBucket:
        outcome = self.dir / "port"
        wait_for("SeaweedFS starts", lambda: outcome.exists() and outcome.read_text(), START_WITHIN)
        port = int(outcome.read_text())
        assert port, f"SeaweedFS did not start:\n{(self.dir / 'log').read_text()[-3000:]}"
        return SeaweedBucket(port)

    def close(self) -> None:
        self.users.close()


def server_command(folder: Path, ports: dict[str, int], address: str = "127.0.0.1") -> list[str]:
    """Writes the configuration into `folder`. `ports` has a number for each of PORTS."""
    identity = {"name": "test", "credentials": [{"accessKey": KEY_ID, "secretKey": SECRET}],
                "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    return [find_weed(), "server", f"-dir={folder}", f"-ip={address}", f"-ip.bind={address}",
            "-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=256",
            "-volume.max=200", "-volume.preStopSeconds=0", f"-filer.localSocket={folder}/filer.sock",
            "-s3", "-s3.port.iceberg=0", f"-s3.localSocket={folder}/s3.sock", f"-s3.config={folder}/s3.json",
            *(f"-{name}={port}" for name, port in ports.items())]


def remove_sockets(ports: dict[str, int]) -> None:
    """The server leaves these behind."""
    for port in ports.values():
        for path in Path("/tmp").glob(f"seaweedfs-*-grpc-{port}.sock"):
            path.unlink()


def warm_up(port: int, server: subprocess.Popen) -> None:
    """It is the second PUT that stalls."""
    def make_bucket() -> SeaweedBucket | None:
        assert server.poll() is None, "the server has ended"
        try:
            return SeaweedBucket(port) if is_listening(port) else None
        except (AssertionError, OSError):
            return None
    bucket = wait_for("SeaweedFS makes a bucket", make_bucket, START_WITHIN)
    bucket.write("first", bytes(1 << 20))
    bucket.write("second", bytes(1 << 20))


def supervise(folder: Path) -> None:
    holders = {name: reserve_port() for name in PORTS}
    ports = {name: holder.getsockname()[1] for name, holder in holders.items()}
    server = subprocess.Popen(server_command(folder, ports), cwd=folder, env={"HOME": str(folder)})
    port = 0
    try:
        warm_up(ports["s3.port"], server)
        port = ports["s3.port"]
    except (AssertionError, OSError) as fault:
        print(fault, flush=True)
    finally:
        (folder / "port").write_text(str(port))
        fcntl.flock(os.open(folder / "users", os.O_RDONLY), fcntl.LOCK_EX)
        server.kill()
        server.wait()
        remove_sockets(ports)
        shutil.rmtree(folder)


if __name__ == "__main__":
    supervise(Path(sys.argv[1]))
