"""Every operation, with its errors, on the mount and on a local disk.

A script yields after each step, and must yield the same in both places.
"""
import errno
import fcntl
import mmap
import os
import socket
import stat
import sys

import pytest

from harness import CHUNK, MIB, assert_same_tree, noise, snapshot
from harness.calls import RENAME_NOREPLACE, RENAME_WHITEOUT, rename2
from harness.writing import THROUGH, append, assert_synced, fails_with, fsync, go_online, opened, patch, put

OLD = noise(3 * CHUNK + 77, "old")
BEFORE = {"old": OLD, "other": b"other", "full/inner": b"inner"}
SCRIPTS = []


def script(function):
    SCRIPTS.append(function)
    return function


def attempt(function, *arguments):
    try:
        function(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "done"


def touch(path, flags):
    os.close(os.open(path, flags, 0o640))


def uncached(fd, size=MIB):
    """Reads from the file system, and not from the kernel's pages."""
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, size, 0)


def facts(path_or_fd):
    status = os.stat(path_or_fd)
    return stat.filemode(status.st_mode), status.st_nlink, status.st_size


def folder_links(path):
    return os.stat(path).st_nlink


def state(path):
    with opened(path, os.O_RDONLY) as fd:
        return facts(fd), uncached(fd)


@script
def creating(root):
    yield attempt(touch, root / "new", os.O_CREAT | os.O_EXCL | os.O_WRONLY), state(root / "new")
    yield attempt(touch, root / "read", os.O_CREAT | os.O_RDONLY), state(root / "read")
    yield attempt(os.mknod, root / "node", 0o600), state(root / "node")
    for name in "new", "old", "full", "none/x", "old/x", "x" * 255, "x" * 256, "caf\udce9 \n\\'\"", "XXXXXX":
        yield attempt(touch, root / name, os.O_CREAT | os.O_EXCL | os.O_WRONLY)
        yield attempt(append, root / name, b"more")
    yield state(root / "old")


@script
def writing_and_truncating(root):
    for path in root / "old", root / "new":
        yield append(path, b"tail" * 1000), state(path)
        for offset in 0, CHUNK - 3, 5 * CHUNK + 1:
            yield patch(path, offset, b"patched"), state(path)
        for size in 2 * CHUNK + 5, 4 * CHUNK, CHUNK, CHUNK + 9, 10:
            yield os.truncate(path, size), state(path)
        yield append(path, b"again"), state(path)
    yield attempt(touch, root / "other", os.O_WRONLY | os.O_TRUNC), state(root / "other")
    yield attempt(os.truncate, root / "full", 0), attempt(os.truncate, root / "none", 0)
    with opened(root / "old", os.O_RDONLY) as fd:
        yield attempt(os.write, fd, b"x"), attempt(os.ftruncate, fd, 0)
    with opened(root / "old", os.O_RDWR) as fd:
        yield os.posix_fallocate(fd, 100, 5000), facts(fd), uncached(fd)
        yield os.posix_fallocate(fd, 0, 10), facts(fd)


@script
def appending_through_two_handles(root):
    flags = os.O_WRONLY | os.O_APPEND
    with opened(root / "other", flags) as one, opened(root / "other", flags) as two:
        for number in range(4):
            yield os.write((one, two)[number % 2], b"line %d\n" % number), os.fsync(one)
        yield os.truncate(root / "other", 2), os.write(two, b"end"), state(root / "other")


@script
def renaming(root):
    put(root, {"new": b"new", "tree/deep/leaf": b"leaf"})
    for name in "empty", "empty2":
        (root / name).mkdir()
    for source, target in [("none", "x"), ("old", "none/x"), ("old", "full"), ("old", "empty"),
                           ("full", "old"), ("tree", "full"), ("tree", "tree/deep/x"), ("tree/deep", "tree"),
                           ("old", "x" * 256), ("old", "old"), ("full", "full"),
                           ("old", "full/moved"), ("full/moved", "old"), ("new", "other"), ("old", "other"),
                           ("tree", "empty"), ("full", "empty/deep/full"), ("empty/deep", "empty2"),
                           ("empty", "empty2/full/empty"), ("other", "swap"), ("empty2/leaf", "other"),
                           ("swap", "empty2/leaf")]:
        yield attempt(os.rename, root / source, root / target), snapshot(root, times=False)
    yield attempt(rename2, root / "other", root / "empty2/leaf", RENAME_NOREPLACE)
    yield attempt(rename2, root / "other", root / "free", RENAME_NOREPLACE)
    yield [folder_links(root / name) for name in ("", "empty2", "empty2/full")]


@script
def removing(root):
    for function in os.mkdir, os.unlink, os.rmdir:
        for name in "full", "old", "none/x", "other/x", "x" * 256, "new":
            yield attempt(function, root / name), folder_links(root)
    yield os.unlink(root / "full/inner"), os.rmdir(root / "full"), os.listdir(root)
    yield put(root, {"full": b"a file now", "old/inner": b"in a folder now"}), snapshot(root, times=False)
    (root / "gone").mkdir()
    with opened(root / "gone", os.O_RDONLY) as fd:
        yield os.rmdir(root / "gone")
        yield os.stat(fd).st_nlink, os.listdir(fd), attempt(lambda: os.mkdir("x", dir_fd=fd))


@script
def using_files_that_have_no_name(root):
    put(root, {"new": OLD, "spare": b"spare"})
    for name, end in ("old", os.unlink), ("new", os.unlink), ("other", (root / "spare").rename):
        with opened(root / name, os.O_RDWR) as fd:
            yield os.pwrite(fd, b"before", 3)
            yield attempt(end, root / name), sorted(os.listdir(root))
            yield facts(fd), uncached(fd)
            yield os.pwrite(fd, b"after", CHUNK), os.fchmod(fd, 0o600), os.fsync(fd)
            yield os.ftruncate(fd, 2 * CHUNK), facts(fd), uncached(fd)
            yield state(f"/proc/self/fd/{fd}")
    yield state(root / "other")


@script
def symlinks(root):
    for name, target in [("a", "old"), ("b", "/no/where"), ("c", "c"), ("d", "t" * 4095), ("e", "t" * 4096),
                         ("f", ""), ("g", "made"), ("old", "x"), ("h", "\udcff\n")]:
        yield attempt(os.symlink, target, root / name)
    yield [(os.readlink(root / name), os.lstat(root / name).st_size) for name in "abcdgh"]
    yield [attempt(append, root / name, b"through") for name in "abcdg"]
    yield os.utime(root / "b", ns=(1, 2), follow_symlinks=False), os.lstat(root / "b").st_mtime_ns
    yield os.rename(root / "a", root / "b"), os.rename(root / "c", root / "other"), os.unlink(root / "g")
    yield snapshot(root, times=False)


@script
def hard_links(root):
    put(root, {"new": b"new"})
    for name in "old", "new":
        first, second, third = root / name, root / f"full/{name}2", root / f"{name}3"
        yield os.link(first, second), os.link(second, third), first.samefile(third), state(first)
        yield append(second, b"by the second name"), os.chmod(third, 0o600), state(first)
        yield os.rename(first, second), first.exists(), state(second)
        yield os.unlink(first), state(third)
        yield patch(third, 0, b"X"), state(second)
    yield os.rename(root / "other", root / "old3"), state(root / "full/old2")
    for source, target in ("full", "x"), ("none", "x"), ("new3", "old3"), ("new3", "x" * 256):
        yield attempt(os.link, root / source, root / target)


@script
def fifos_and_sockets(root):
    yield os.mkfifo(root / "fifo", 0o640), attempt(os.mkfifo, root / "old"), facts(root / "fifo")
    with opened(root / "fifo", os.O_RDWR) as fd:
        yield os.write(fd, b"ping"), os.read(fd, 10)
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        with opened(root, os.O_RDONLY) as folder:
            address = f"/proc/self/fd/{folder}/socket"
            yield server.bind(address), server.listen(), facts(root / "socket")
            yield attempt(client.connect, address)
    yield os.rename(root / "fifo", root / "full/fifo"), os.link(root / "socket", root / "socket2")


@script
def modes_and_times(root):
    put(root, {"new": b"new", "made/file": b""})
    for name in "old", "new", "full", "made", "":
        for mode in 0o1750, 0o755:
            yield os.chmod(root / name, mode), facts(root / name)[0]
        for times in (-5_000_000_001, 4_000_000_000_999_999_999), (123_456_789, 1_500_000_000_123_456_789):
            yield os.utime(root / name, ns=times)
            yield os.stat(root / name).st_atime_ns, os.stat(root / name).st_mtime_ns
        yield attempt(os.chown, root / name, os.getuid(), os.getgid())
    yield os.rename(root / "old", root / "made/old"), os.stat(root / "made/old").st_mtime_ns
    yield append(root / "new", b"x"), os.utime(root / "full")
    yield [os.stat(root / name).st_mtime > 1.6e9 for name in ("new", "full", "made", "")]


@script
def shared_maps(root):
    put(root, {"new": bytes(2 * CHUNK)})
    for path in root / "old", root / "new":
        with opened(path, os.O_RDWR) as fd:
            view = mmap.mmap(fd, 0)
            view[CHUNK - 2:CHUNK + 2] = b"edge"
            yield view.flush(), os.pread(fd, 8, CHUNK - 4)
            yield os.pwrite(fd, b"written", 5), view[:20]
        view[-4:] = b"late"
        yield view.close()
        yield state(path)


@pytest.mark.parametrize("pace", ["offline", "each step sent"])
def test_operations_match_a_local_disk(world, export, pace):
    local = world.folder("local")
    for each in SCRIPTS:
        put(local / each.__name__, BEFORE)
        put(export / each.__name__, BEFORE)
    mount = world.mount(*(() if pace == "offline" else THROUGH))
    if pace == "offline":
        snapshot(mount.path)
        mount.cli("offline")
    for each in SCRIPTS:
        steps = zip(each(mount / each.__name__), each(local / each.__name__), strict=True)
        for number, (found, expected) in enumerate(steps):
            assert found == expected, f"{each.__name__}, step {number}"
            fsync(mount.path)
    go_online(mount)
    assert_synced(mount, export)
    assert_same_tree(export, local, times=False)
    if hard_links in SCRIPTS:  # test_matrix.py leaves out what a disk lacks
        assert (export / "hard_links/new3").samefile(export / "hard_links/full/new2")
    mount.cli("evict")
    assert_same_tree(mount.path, export)


def test_what_the_mount_does_not_offer_is_refused(mount):
    put(mount.path, {"a": b"a", "b": b"b"})
    with fails_with(errno.EPERM):
        os.chown(mount / "a", os.getuid() + 1, -1)
    with fails_with(errno.EINVAL):
        rename2(mount / "a", mount / "b", RENAME_WHITEOUT)
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(mount / "a", "system.key", b"value")
    with fails_with(errno.EOPNOTSUPP):
        touch(mount.path, os.O_TMPFILE | os.O_WRONLY)
    with fails_with(errno.EPERM):
        os.mknod(mount / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    assert {path.name: path.read_bytes() for path in mount.path.iterdir()} == {"a": b"a", "b": b"b"}


def test_a_sparse_file_stays_sparse(mount, export):
    far = 5 * 1024 * MIB
    with opened(mount / "sparse", os.O_CREAT | os.O_RDWR) as fd:
        os.pwrite(fd, b"far", far)
        os.ftruncate(fd, far + MIB)
    mount.cli("sync")
    assert mount.link.bytes_up < 50_000
    for path in mount / "sparse", export / "sparse":
        assert path.stat().st_size == far + MIB and path.stat().st_blocks * 512 < MIB
        with opened(path, os.O_RDONLY) as fd:
            assert os.pread(fd, 7, far - 2) == b"\0\0far\0\0"


def test_a_file_that_was_never_read_can_be_read_after_its_removal(world, export):
    put(export, {"removed": OLD, "replaced": OLD})
    mount = world.mount("-o", "readahead.files=0")
    with opened(mount / "removed", os.O_RDONLY) as removed, opened(mount / "replaced", os.O_RDONLY) as old:
        (mount / "removed").rename(mount / "replaced")
        (mount / "replaced").unlink()
        mount.cli("sync")
        assert os.listdir(export) == []
        assert uncached(removed) == OLD
        mount.disconnect()
        mount.reconnect()
        assert uncached(old) == OLD


def test_locks_hold_within_the_mount(world, mount):
    rival = "import fcntl, sys; getattr(fcntl, sys.argv[1])(open(sys.argv[2], 'r+'), 2 | fcntl.LOCK_NB)"
    for kind in "flock", "lockf":
        command = sys.executable, "-IS", "-c", rival, kind, mount / "file"
        with open(mount / "file", "w") as file:
            getattr(fcntl, kind)(file, fcntl.LOCK_EX)
            mount.cli("sync")
            assert "BlockingIOError" in world.run(*command, check=False).stderr
        world.run(*command)


def test_inode_numbers_and_times_hold_still(world, export):
    def identities():
        return {path: (status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_nlink)
                for path in [mount.path, *mount.path.rglob("*")] for status in [path.lstat()]}

    put(export, BEFORE)
    mount = world.mount()
    snapshot(mount.path)
    mount.cli("offline")
    put(mount.path, {"new": b"new", "made/file": b"file"})
    append(mount / "old", b"more")
    (mount / "other").rename(mount / "full/other")
    (mount / "link").symlink_to("new")
    os.link(mount / "new", mount / "made/twin")
    (mount / "full/inner").chmod(0o600)
    before = identities()
    assert len({ino for ino, *_ in before.values()}) == len(before) - 1
    go_online(mount)
    assert_synced(mount, export)
    assert identities() == before
    mount.unmount()
    world.pump.restart()
    mount.start()
    assert identities() == before
    assert (export / "made").stat().st_mtime_ns == (mount / "made").stat().st_mtime_ns


def test_a_read_only_pump_gives_erofs(world, export):
    put(export, BEFORE)
    world.start_pump("--read-only")
    mount, before = world.mount(), snapshot(export)
    old, new = mount / "old", mount / "new"
    for step in [(append, old, b"x"), (append, new, b"x"), (os.truncate, old, 0), (os.unlink, old),
                 (touch, old, os.O_RDONLY | os.O_TRUNC), (os.mkdir, new), (os.rmdir, mount / "full"),
                 (os.rename, old, new), (os.link, old, new), (os.symlink, "x", new), (os.mkfifo, new),
                 (os.chmod, old, 0o600), (os.utime, old)]:
        assert attempt(*step) == "EROFS", step
    assert snapshot(mount.path) == snapshot(export) == before


def test_a_read_only_pump_refuses_changes_that_were_logged_earlier(world, export, pump):
    put(export, BEFORE)
    mount, before = world.mount(), snapshot(export)
    snapshot(mount.path)
    mount.cli("offline")
    put(mount.path, {"new": b"new", "old": b"changed"})
    (mount / "other").unlink()
    pump.argv.insert(-1, "--read-only")
    pump.restart()
    go_online(mount)
    mount.try_cli("sync").assert_refused("3 unsent changes", "read-only", status=1)
    assert snapshot(export) == before
    pump.argv.remove("--read-only")
    pump.restart()
    assert_synced(mount, export)
    assert (export / "old").read_bytes() == b"changed"
