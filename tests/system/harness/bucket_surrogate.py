"""A prefix of a bucket, in the place of a surrogate. Tests that are marked `back_ends` get one."""
import contextlib
import fcntl
import hashlib
import os
import sqlite3
import struct
from pathlib import Path

from .surrogate_client import charge
from .waiting import wait_for

WRITE_LOCK_OFFSET = 120  # in the index of SQLite's write-ahead log


def query(path, sql):
    with contextlib.closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        return db.execute(sql).fetchall()


def blob_hash(blob):
    return hashlib.blake2b(blob, digest_size=32).digest()


def placed_names(names):
    """The hash, size, pack and offset of each blob in a stored ticket. Only a bucket's have them."""
    if len(names) < 48 or not names[32] & 0x80:
        return []
    return [(digest, size & 0x7fffffff, pack, offset)
            for digest, size, pack, offset in struct.iter_unpack(">32sIQI", names)]


def names_in_record(chunks):
    start = 4 + int.from_bytes(chunks[:4], "big")
    return chunks[start + 4:start + 4 + int.from_bytes(chunks[start:start + 4], "big")]


def is_committing(mount):
    """Whether it has written to its database and will commit. It then holds SQLite's write lock."""
    if not mount.is_running() or Path(f"/proc/{mount.pid}/stat").read_text().rpartition(") ")[2][0] == "T":
        return False
    with open(mount.state / "state.db-shm") as shared:
        asked = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, WRITE_LOCK_OFFSET, 1, 0)
        return struct.unpack_from("h", fcntl.fcntl(shared, fcntl.F_GETLK, asked))[0] != fcntl.F_UNLCK


def tickets_of(mount):
    if not (mount.state / "state.db").exists():
        return []
    wait_for("the tickets are committed", lambda: not is_committing(mount))
    return [names for names, in query(mount.state / "state.db", "SELECT names FROM tickets JOIN ticket_chunks"
                                      " ON number = tickets.chunks JOIN surrogates USING (lease)")]


def is_from(request, process):
    """Whether a request to the mock came from this program."""
    port = f":{request.client_address[1]:04X}"
    table = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
    sockets = {f"socket:[{fields[9]}]" for fields in table if fields[1].endswith(port)}
    for fd in Path(f"/proc/{process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if os.readlink(fd) in sockets:
                return True
    return False


class BucketSurrogate:
    def __init__(self, world, bucket, prefix="stage", quota=None):
        self.world, self.bucket, self.prefix, self.quota = world, bucket, prefix, quota
        self.url = bucket.url(prefix)

    @property
    def add_command(self):
        return ("surrogate", "add", self.url, "--endpoint", self.bucket.endpoint,
                *(("--quota", self.quota) if self.quota else ()))

    def add_to(self, mount):
        __tracebackhide__ = True
        mount.cli(*self.add_command, env=self.bucket.env)

    def objects(self):
        return {key: size for key, size in self.bucket.objects().items() if key.startswith(self.prefix + "/")}

    def contents(self):
        return [self.bucket.read(key) for key in self.objects()]

    def stored(self):
        return sum(self.objects().values())

    def blobs(self):
        """The size of each blob that a laptop or the pump has a ticket for, and that is where that says.

        A pack has no table of contents, so only the tickets can find its blobs.
        """
        tickets = [names for mount in self.world.mounts for names in tickets_of(mount)]
        for path in self.world.pump.state.rglob("standing.db"):
            with contextlib.suppress(sqlite3.Error):  # an order may end at any time
                tickets += [names_in_record(chunks)
                            for chunks, in query(path, "SELECT chunks FROM parts WHERE changed AND blobs")]
        packs = {}
        for key in self.objects():
            with contextlib.suppress(KeyError, AssertionError):  # it was deleted meanwhile
                packs[int(key.rpartition("/")[2][:16], 16)] = self.bucket.read(key)
        return {digest.hex(): size for names in tickets for digest, size, pack, offset in placed_names(names)
                if blob_hash(packs.get(pack, b"")[offset:offset + size]) == digest}

    def metric(self, name):
        sizes = self.blobs().values()
        return {"blobs": len(sizes), "used_bytes": sum(map(charge, sizes))}[name]
