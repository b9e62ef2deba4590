"""What the tests of writing share."""
import contextlib
import errno
import os

import pytest

from .trees import assert_same_tree, snapshot

# With these, only a test's own reads fill the cache.
NO_READAHEAD = ("-o", "readahead.files=0")
THROUGH = ("-o", "write.policy=through")


def put(root, files):
    """Makes files from a dict of paths and bytes, with the folders above them."""
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)


def files_of(root):
    """The inverse of put."""
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def patch(path, offset, data):
    with open(path, "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), data, offset)


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def save_by_rename(path, data):
    temporary = path.with_name(".saving")
    temporary.write_bytes(data)
    temporary.rename(path)


@contextlib.contextmanager
def opened(path, flags, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def fsync(path):
    with opened(path, os.O_RDONLY) as fd:
        os.fsync(fd)


@contextlib.contextmanager
def fails_with(number):
    __tracebackhide__ = True
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] == errno.errorcode[number]


def unsent(mount):
    return mount.status()["unsent"]


def mount_offline(world, files, *flags):
    """Returns an offline mount that has cached all of `files`."""
    put(world.export, files)
    mount = world.mount(*flags)
    snapshot(mount.path)
    mount.cli("offline")
    return mount


def go_online(mount):
    mount.cli("online")
    mount.await_state("connected")


def assert_synced(mount, export):
    """After `sync`, nothing is left, nothing is in conflict, and the desktop has what the mount shows."""
    __tracebackhide__ = True
    mount.cli("sync")
    status = mount.status()
    assert status["unsent"] == {"changes": 0, "bytes": 0, "refused": 0}
    assert status["conflict_list"] == []
    assert_same_tree(mount.path, export)


def start_unprivileged_pump(world):
    """Starts a pump that is subject to file permissions, even if the tests run as root."""
    pump = world.start_pump(start=False)
    if os.geteuid() == 0:
        pump.argv[:0] = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search,-fowner"]
    pump.start()
    return pump


def mount_tmpfs(world, folder, size):
    """Mounts a tmpfs of `size` on `folder`, until the test ends."""
    if os.geteuid() != 0:
        pytest.skip("mounting a small file system needs root")
    world.run("mount", "-t", "tmpfs", "-o", f"size={size}", "small", folder)
