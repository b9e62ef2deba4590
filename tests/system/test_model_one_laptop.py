"""Random operations on the mount and on a plain folder give the same results, through outages and kills.

STAGEFS_MODEL_SEEDS and STAGEFS_MODEL_STEPS make it longer.
"""
import ctypes
import errno
import os
import random
import shutil
import stat

import pytest

from harness import CHUNK, assert_same_tree, noise
from harness.sparse import KEEP_SIZE, PUNCH, ZERO, assert_holes_are_zeroes, fallocate

SEEDS = range(int(os.environ.get("STAGEFS_MODEL_SEEDS", 2)))
STEPS = int(os.environ.get("STAGEFS_MODEL_STEPS", 2500))
SET_TIMES = 10**18  # times before this were set on purpose, and must agree
SHARED = noise(5 * CHUNK) + bytes(2 * CHUNK) + noise(CHUNK, 1)  # cuts of it have much in common
LIBC = ctypes.CDLL(None, use_errno=True)


def rename_no_replace(old, new):
    if LIBC.renameat2(-100, os.fsencode(old), -100, os.fsencode(new), 1):
        raise OSError(ctypes.get_errno(), "renameat2")


def facts(status):
    is_folder = stat.S_ISDIR(status.st_mode)
    return (status.st_mode, None if is_folder else (status.st_size, status.st_nlink),
            None if is_folder or status.st_mtime_ns > SET_TIMES else status.st_mtime_ns)


class Side:
    """A folder and the files that are open in it. Each method is one operation."""

    def __init__(self, root, is_plain=False):
        self.root, self.is_plain, self.files = root, is_plain, {}

    def close_all(self):
        while self.files:
            os.close(self.files.popitem()[1])

    def open(self, slot, path, flags):
        self.close(slot)
        self.files[slot] = os.open(self.root / path, flags | os.O_RDWR, 0o644)

    def close(self, slot):
        if slot in self.files:
            os.close(self.files.pop(slot))

    def on_file(self, slot, name, *arguments):
        result = getattr(os, name)(self.files[slot], *arguments) if slot in self.files else None
        return facts(result) if result and name == "fstat" else result

    def zero(self, slot, mode, offset, size):
        if slot in self.files:
            fd = self.files[slot]
            if self.is_plain and size and mode & KEEP_SIZE and offset >= os.fstat(fd).st_size:
                return  # it changes no byte, and file systems differ on whether it changes the mtime
            if self.is_plain and mode & ZERO:  # the plain folder may be on tmpfs, which can only punch
                fallocate(fd, mode & KEEP_SIZE, offset, size)
                mode = PUNCH
            fallocate(fd, mode, offset, size)

    def check_holes(self, path):
        assert_holes_are_zeroes(self.root / path)

    def write(self, path, mode, offset, data):
        with open(self.root / path, mode, buffering=0) as file:
            if mode == "r+b":
                file.seek(offset)
            return file.write(data)

    def save(self, path, draft, data):
        self.write(draft, "wb", 0, data)
        os.rename(self.root / draft, self.root / path)

    def copy(self, source, start, size, path, offset):
        with open(self.root / source, "rb") as reader, open(self.root / path, "r+b") as writer:
            done = 0
            while done < size and (copied := os.copy_file_range(reader.fileno(), writer.fileno(), size - done,
                                                                start + done, offset + done)):
                done += copied
            return done

    def read(self, path):
        return (self.root / path).read_bytes()

    def on_path(self, name, path, *arguments):
        result = getattr(os, name)(self.root / path, *arguments)
        return facts(result) if name == "lstat" else sorted(result) if name == "listdir" else result

    def utime(self, path, time):
        os.utime(self.root / path, ns=(time, time), follow_symlinks=False)

    def symlink(self, path, target):
        os.symlink(target, self.root / path)

    def on_pair(self, function, old, new):
        function(self.root / old, self.root / new)

    def remove_tree(self, path):
        shutil.rmtree(self.root / path)


def link(old, new):
    os.link(old, new, follow_symlinks=False)


class Chooser:
    """It leaves out what the desktop's disk `lacks`."""

    def __init__(self, seed, plain, lacks=()):
        self.random, self.plain, self.lacks = random.Random(seed), plain, lacks

    def path(self, existing):
        """`existing` is the chance that it names something that is there."""
        folder = ""
        while True:
            names = sorted(os.listdir(self.plain / folder))
            folders = [name for name in names if (self.plain / folder / name).is_dir()]
            if folders and folder.count("/") < 3 and self.random.random() < 0.5:
                folder += self.random.choice(folders) + "/"
            elif names and self.random.random() < existing:
                return folder + self.random.choice(names)
            else:
                return folder + self.random.choice("abcdefg")

    def size(self):
        return self.random.choice([0, 1, 100, 4096, 5000, CHUNK, self.random.randrange(3 * CHUNK)])

    def similar_data(self):
        """Large enough for the mount to look for a base on the desktop."""
        start = self.size()
        edit = start + 2 * CHUNK
        return SHARED[start:edit] + b"edit" + SHARED[edit + self.size():len(SHARED) - self.size()]

    def range_in(self, path):
        """It ends within the file, so that a copy to the same file can be repeated."""
        size = (self.plain / path).stat().st_size if (self.plain / path).is_file() else 0
        start = self.random.choice([0, self.random.randint(0, size)])
        return start, self.random.choice([size - start, self.random.randint(0, size - start)])

    def time(self):
        if "fine times" in self.lacks:
            return self.random.randrange(SET_TIMES // 2, SET_TIMES, 2 * 10**9)  # even seconds, after 1980
        return self.random.randrange(SET_TIMES)

    def weight(self, weight, need):
        return 0 if need in self.lacks else weight

    def operation(self):
        pick, size = self.random.choice, self.size
        old, new, slot = self.path(0.95), self.path(0.2), self.random.randrange(4)
        data, other = self.random.randbytes(size()), pick([new, self.path(0.9)])
        similar = self.similar_data()
        flags = pick([0, os.O_CREAT, os.O_CREAT | os.O_TRUNC, os.O_APPEND])
        choices = [
            (8, ("write", new, pick(["wb", "xb"]), 0, data)),
            (8, ("write", old, pick(["wb", "ab", "r+b"]), size(), data)),
            (2, ("write", old, pick(["wb", "r+b"]), 0, similar)),
            (2, ("save", old, new, similar)),
            (4, ("copy", old, *self.range_in(old), self.path(0.95), size())),
            (8, ("read", old)),
            (4, ("open", slot, pick([old, new]), flags)),
            (1, ("close", slot)),
            (6, ("on_file", slot, "pwrite", data, size())),
            (4, ("on_file", slot, "pread", size(), size())),
            (4, ("zero", slot, pick([PUNCH, PUNCH, ZERO, ZERO | KEEP_SIZE]), size(), size())),
            (3, ("check_holes", old)),
            (2, ("on_file", slot, "ftruncate", size())),
            (2, ("on_file", slot, pick(["fstat", "fstat", "fsync"]))),
            (5, ("on_path", "mkdir", new)),
            (7, ("on_path", pick(["unlink", "unlink", "rmdir"]), old)),
            (7, ("on_path", pick(["lstat", "lstat", "listdir", "readlink"]), old)),
            (2, ("on_path", "truncate", old, size())),
            (self.weight(2, "modes"), ("on_path", "chmod", old, pick([0o700, 0o755, 0o750]))),
            (self.weight(2, "symlink times" if (self.plain / old).is_symlink() else None),
             ("utime", old, self.time())),
            (self.weight(1, "symlinks"), ("symlink", new, f"no/such/place/{size()}")),
            (10, ("on_pair", pick([os.rename, os.rename, rename_no_replace]), old, other)),
            (self.weight(3, "links"), ("on_pair", link, old, new)),
            (0.3, ("remove_tree", old)),
        ]
        return self.random.choices([choice for _, choice in choices], [weight for weight, _ in choices])[0]


def outcome(side, operation):
    try:
        return getattr(side, operation[0])(*operation[1:])
    except OSError as error:
        return errno.errorcode.get(error.errno, "error")


def brief(value):
    return f"{len(value)} bytes, {value[:8].hex()}" if isinstance(value, bytes) else value


class Outages:
    """Disrupts the link and the programs at random."""

    def __init__(self, seed, world, mount, sides):
        self.random, self.pump, self.mount, self.sides = random.Random(seed), world.pump, mount, sides
        self.connected = True

    def connect(self):
        self.mount.link.restore()
        self.mount.cli("online")
        self.connected = True

    def close_files(self):
        for side in self.sides:
            side.close_all()

    def change(self):
        event = self.random.choice(["link"] * 4 + ["client", "pump", "sync", "evict", "delay"])
        if event == "link" and self.connected:
            self.mount.link.cut()
            self.connected = False
        elif event in ("link", "sync"):
            self.connect()
            if event == "sync":
                self.mount.cli("sync")
        elif event == "client":
            self.close_files()
            self.mount.kill()
            self.mount.start(connected=False)
        elif event == "pump":
            self.close_files()
            self.pump.kill()
            self.pump.start()
        elif event == "evict":
            self.mount.cli("evict")
        else:
            self.mount.link.delay(self.random.choice([0, 0.005, 0.03]))
        return event


def compare_with_a_plain_folder(world, seed, steps, folder="", lacks=(), reboot=None):
    """Works in `folder` of the export. `reboot` is called half way, with changes unsent."""
    plain, export = world.folder("plain"), world.export / folder
    for root in plain, export:
        (root / "a").mkdir()
        for name in "b", "c", "a/a", "a/b":
            (root / name).write_bytes(noise(2 * CHUNK + 5, name))
    mount = world.mount()
    mounted, model = sides = Side(mount / folder), Side(plain, is_plain=True)
    chooser, outages, history = Chooser(seed, plain, lacks), Outages(seed, world, mount, sides), []
    try:
        for step in range(steps):
            if reboot and step == steps // 2 - 20:
                mount.link.cut()
                outages.connected = False
            if reboot and step == steps // 2:
                outages.close_files()
                reboot()
                outages.connect()
                history.append("reboot")
            if chooser.random.random() < 0.015:
                history.append(outages.change())
            operation = chooser.operation()
            history.append(tuple(map(brief, operation)))
            got = outcome(mounted, operation)
            if got in ("EHOSTUNREACH", "EIO") and {"read", "check_holes", "pread", "copy"} & {*operation}:
                outages.connect()
                got = outcome(mounted, operation)
            expected = outcome(model, operation)
            if got != expected:
                pytest.fail(f"step {step}: {brief(got)} in place of {brief(expected)}, after\n"
                            + "\n".join(map(str, history[-60:])))
    finally:
        outages.close_files()
    outages.connect()
    mount.cli("sync")
    assert mount.status()["conflicts"] == 0, mount.cli("conflicts")
    assert_same_tree(export, plain, times=False)
    assert_same_tree(mount.path, world.export)


@pytest.mark.timeout(300 + STEPS // 10)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_mount_behaves_like_a_plain_folder(world, seed):
    compare_with_a_plain_folder(world, seed, STEPS)
