"""The surrogate's lease file, written from docs/internals/formats.md alone."""
import struct

from .surrogate_client import digest

BLOCK = 128
HEADER = struct.Struct(">16sI32s16s4q")
FIELDS = ("magic", "version", "secret", "boot", "uptime", "wall", "lease_clock", "running_clock")


def sealed(content):
    content = content.ljust(BLOCK - 8, b"\0")
    return content + digest(content)[:8]


def read_header(path):
    return dict(zip(FIELDS, HEADER.unpack_from(path.read_bytes())))


def edit_header(path, **changes):
    path.write_bytes(sealed(HEADER.pack(*(read_header(path) | changes).values())) + path.read_bytes()[BLOCK:])
