"""Extended attributes, and renames with flags."""
import ctypes
import errno
import os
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
