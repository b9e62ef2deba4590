"""A surrogate client written from docs/internals/surrogate-protocol.md alone, with none of our C code."""
import hashlib
import http.client
import itertools
import random
import struct
from dataclasses import dataclass
from typing import NamedTuple

from nacl.public import PrivateKey, SealedBox

from .waiting import PATIENCE

BLOB_MAX = 64 * 1024 + 20
_seeds = itertools.count()


def digest(data, key=b""):
    return hashlib.blake2b(data, digest_size=32, key=key).digest()


def charge(size):
    return -(-size // 4096) * 4096 + 512


def make_blobs(count, size=4096):
    return [random.Random(next(_seeds)).randbytes(size) for _ in range(count)]


def manifest_of(blobs):
    return struct.pack(">I", len(blobs)) + b"".join(digest(b) + struct.pack(">I", len(b)) for b in blobs)


class Terms(NamedTuple):
    quota: int
    used: int
    blobs: int
    lease_ms: int


@dataclass
class Reply:
    status: int
    body: bytes
    headers: http.client.HTTPMessage

    @property
    def refusal(self):
        """The status, and the word that starts the body."""
        return self.status, self.body.split(b":")[0].split(b" ")[0].decode(errors="replace")

    @property
    def terms(self):
        assert self.status == 200, self
        return Terms(*struct.unpack(">4Q", self.body[-32:]))


@dataclass
class Request:
    path: str
    body: bytes
    headers: dict


class Client:
    """`source` is the loopback address to come from, and `headers` go with every request."""

    def __init__(self, port, source="127.0.0.1", prefix="", headers=None):
        self.port, self.source, self.prefix, self.headers = port, source, prefix, headers or {}
        self.secret, self.counters = PrivateKey.generate(), [itertools.count(1), itertools.count(1)]
        self.id = self.key = b""

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, PATIENCE, (self.source, 0))

    def ask(self, method, path, body=None, headers=None):
        connection = self.connect()
        try:
            connection.request(method, self.prefix + path, body, self.headers | (headers or {}))
            return self.hear(connection)
        finally:
            connection.close()

    @staticmethod
    def hear(connection):
        response = connection.getresponse()
        return Reply(response.status, response.read(), response.headers)

    def send(self, request):
        return self.ask("POST", request.path, request.body, request.headers)

    def begin(self, request, size):
        """Sends the headers and `size` bytes of the body, and returns the connection."""
        connection = self.connect()
        connection.putrequest("POST", self.prefix + request.path)
        for name, value in (self.headers | request.headers | {"Content-Length": len(request.body)}).items():
            connection.putheader(name, value)
        connection.endheaders(request.body[:size])
        return connection

    def try_register(self, token=None):
        public = bytes(self.secret.public_key)
        proof = {"Stagefs-Token": digest(public, digest(token.encode())).hex()} if token else {}
        reply = self.ask("POST", "/v1/register", public, proof)
        if reply.status == 200:
            assert len(reply.body) == 128
            self.id, self.key = reply.body[:16], SealedBox(self.secret).decrypt(reply.body[16:96])
        return reply

    def register(self, token=None):
        assert self.try_register(token).status == 200
        return self

    def sign(self, call, covered=b"", rest=b"", sender=0, counter=None):
        counter = next(self.counters[sender]) if counter is None else counter
        fields = self.id + struct.pack(">BQ", sender, counter) + digest(covered)
        size = struct.pack(">Q", len(covered) + len(rest))
        mac = digest(b"stagefs request 1" + fields + size + call.encode(), self.key)
        return Request(f"/v1/{call}", covered + rest, {"Stagefs-Auth": (fields + mac).hex()})

    def staging(self, blobs, **how):
        return self.sign("stage", manifest_of(blobs), b"".join(blobs), **how)

    def stage(self, blobs):
        return self.send(self.staging(blobs))

    def unstage(self, blobs):
        return self.send(self.sign("unstage", b"".join(map(digest, blobs))))

    def adopt(self, blobs):
        return self.send(self.sign("adopt", b"".join(map(digest, blobs))))

    def catch_up(self):
        """Renews, going on from where a refusal says that the counter is."""
        reply = self.renew()
        if reply.status != 409:
            return reply
        self.counters[0] = itertools.count(int(reply.body.split(b":")[0].split()[1]) + 1)
        return self.renew()

    def renew(self):
        return self.send(self.sign("renew"))

    def deregister(self):
        return self.send(self.sign("deregister"))

    def holds_exactly(self, blobs):
        reply = self.send(self.sign("list"))
        assert reply.status == 200
        listed = [reply.body[at:at + 32] for at in range(0, len(reply.body), 32)]
        return sorted(listed) == sorted(map(digest, blobs))

    def path_of(self, blob):
        return f"/v1/blobs/{self.id.hex()}/{digest(blob).hex()}"

    def get(self, blob):
        return self.ask("GET", self.path_of(blob))

    def get_many(self, blobs):
        """None stands for a blob that is missing."""
        reply = self.ask("POST", f"/v1/blobs/{self.id.hex()}", b"".join(map(digest, blobs)))
        assert reply.status == 200, reply
        found, at = [], 0
        while at < len(reply.body):
            size, = struct.unpack_from(">I", reply.body, at)
            found.append(reply.body[at + 4:at + 4 + size] or None)
            at += 4 + size
        return found

    def metric(self, name):
        lines = self.ask("GET", "/metrics").body.decode().splitlines()
        return int(dict(line.split() for line in lines if line[0] != "#")[f"stagefs_surrogate_{name}"])
