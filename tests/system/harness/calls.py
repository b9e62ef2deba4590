"""System calls that Python lacks or makes awkward: extended attributes, renames with flags, and inotify."""
import ctypes
import errno
import os
import struct
from pathlib import Path

LIBC = ctypes.CDLL(None, use_errno=True)
AT_FDCWD, RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = -100, 1, 2, 4


def rename2(old, new, flags):
    if LIBC.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def rename_no_replace(old, new):
    rename2(old, new, RENAME_NOREPLACE)


def exchange(one, other):
    rename2(one, other, RENAME_EXCHANGE)


def supports_xattrs(path):
    """tmpfs, for one, does so only from Linux 6.6."""
    try:
        os.getxattr(path, "user.absent")
    except OSError as error:
        return error.errno == errno.ENODATA
    return True


def xattrs_of(file):
    """The `user.` attributes of a descriptor, or of a path without following it."""
    follow = isinstance(file, int)
    return {name: os.getxattr(file, name, follow_symlinks=follow)
            for name in os.listxattr(file, follow_symlinks=follow) if name.startswith("user.")}


def set_xattrs(file, attributes):
    for name, value in attributes.items():
        os.setxattr(file, name, value)


def xattrs_under(root: Path):
    """By relative path, for `root` and for all below it that have any."""
    found = {str(path.relative_to(root)): xattrs_of(path) for path in (root, *root.rglob("*"))}
    return {path: attributes for path, attributes in found.items() if attributes}


class FolderWatch:
    """An inotify watch on one folder."""
    NAME_EVENTS, WRITE_EVENTS = 0x3c0, 0x00e  # moves, creations and removals; writes and attributes

    def __init__(self, folder, mask):
        self.fd = LIBC.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        assert self.fd >= 0 and LIBC.inotify_add_watch(self.fd, os.fsencode(folder), mask) >= 0

    def names(self):
        """Those in the events since the last call."""
        names = set()
        while True:
            try:
                events = os.read(self.fd, 65536)
            except BlockingIOError:
                return names
            while events:
                end = 16 + struct.unpack_from("I", events, 12)[0]
                names.add(os.fsdecode(events[16:end].rstrip(b"\0")))
                events = events[end:]

    def close(self):
        os.close(self.fd)
