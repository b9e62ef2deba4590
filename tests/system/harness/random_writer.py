"""A seeded writing workload that knows which of its changes the mount accepted."""
import contextlib
import fcntl
import hashlib
import os
import random
import time

from .sparse import KEEP_SIZE, PUNCH, ZERO, punch
from .waiting import wait_for

FOLDER = None
SIZES = (1, 300, 5_000, 5_000, 70_000, 300_000)
BASE_SIZE = 300_000  # enough for the mount to look for a base on the desktop
PATIENT = 1.0  # a writer that stalls for longer may have its file published before the close


def read_tree(root):
    """Maps each path to its content, to a link's target, or to FOLDER."""
    def fail(error):
        raise error

    tree = {}
    for parent, folders, files in os.walk(root, onerror=fail):
        for name in folders + files:
            path = os.path.join(parent, name)
            if os.path.islink(path):
                value = os.readlink(path)
            elif name in folders:
                value = FOLDER
            else:
                with open(path, "rb") as file:
                    value = file.read()
            tree[os.path.relpath(path, root)] = value
    return tree


def summary(value):
    return f"{len(value)}:{hashlib.sha256(value).hexdigest()[:16]}" if isinstance(value, bytes) else value


def differences(found, expected):
    return {path: (summary(found.get(path, "absent")), summary(expected.get(path, "absent")))
            for path in found.keys() | expected.keys() if found.get(path, 0) != expected.get(path, 0)}


class Writer:
    """`tree` is what has been accepted. After a step has failed, call `check` before the next."""

    def __init__(self, mount, seed):
        self.mount, self.random = mount, random.Random(seed)
        self.tree, self.maybe = {}, []
        self.versions = set()  # every content that a file has had
        self.accepted, self.recent = 0, []

    @contextlib.contextmanager
    def _change(self, what, after):
        self.recent = [*self.recent[-9:], what]
        self.maybe = [after]
        self.versions.update(map(summary, after.values()))
        yield
        self.tree, self.maybe = after, []
        self.accepted += 1

    def write(self, path, data, offset=None, sync=False, put=lambda fd, rest: os.write(fd, rest)):
        """With no `offset`, it replaces the content. `put` writes some of the rest, and says how much."""
        old = b"" if offset is None else self.tree[path]
        start = offset or 0
        flags = os.O_CREAT | os.O_TRUNC if offset is None else os.O_APPEND if offset == len(old) else 0
        after = self.tree | {path: old[:start] + data + old[start + len(data):]}
        began, written = time.monotonic(), 0
        with self._change(f"write {path} {len(data)} at {offset}", after):
            fd = os.open(self.mount / path, os.O_WRONLY | flags, 0o644)
            try:
                os.lseek(fd, start, os.SEEK_SET)
                while written < len(data):
                    written += put(fd, data[written:])
                if sync:
                    os.fsync(fd)
            finally:
                if written < len(data) or time.monotonic() - began > PATIENT:
                    partial = old[:start] + data[:written] + old[start + written:]
                    self.maybe += [self.tree | {path: old}, self.tree | {path: partial}]
                    self.versions.update((summary(old), summary(partial)))
                os.close(fd)

    def copy(self, source, start, path, offset=None):
        """Like `write`, for the rest of `source` from `start` on, by copy_file_range."""
        end = len(self.tree[source])

        def put(fd, rest):
            fcntl.fcntl(fd, fcntl.F_SETFL, 0)  # the call refuses O_APPEND
            copied = os.copy_file_range(reader.fileno(), fd, len(rest), end - len(rest))
            assert copied, f"{source} ends early"
            return copied

        with open(self.mount / source, "rb", buffering=0) as reader:
            self.write(path, self.tree[source][start:], offset, put=put)

    def save_shifted(self, path, draft):
        """Inserts and cuts a little, as an editor does. Saves by way of `draft`, which may be `path`."""
        if len(self.tree[path]) < BASE_SIZE:
            self.write(path, self.random.randbytes(BASE_SIZE), len(self.tree[path]))
        old, at = self.tree[path], self.random.choice((0, self.random.randrange(BASE_SIZE)))
        self.write(draft, old[:at] + self.random.randbytes(50) + old[at + self.random.randrange(100):])
        if draft != path:
            self.rename(draft, path)

    def truncate(self, path, size):
        with self._change(f"truncate {path} {size}", self.tree | {path: self.tree[path][:size]}):
            os.truncate(self.mount / path, size)

    def punch(self, path, start, size, mode=PUNCH):
        old = self.tree[path]
        new = old[:start] + bytes(len(old[start:start + size])) + old[start + size:]
        with self._change(f"punch {path} {size} at {start}", self.tree | {path: new}):
            punch(self.mount / path, start, size, mode)

    def rename(self, old, new):
        after = {path: value for path, value in self.tree.items() if path != new}
        after = {new + path[len(old):] if (path + "/").startswith(old + "/") else path: value
                 for path, value in after.items()}
        with self._change(f"rename {old} {new}", after):
            os.rename(self.mount / old, self.mount / new)

    def remove(self, path):
        with self._change(f"remove {path}", {key: value for key, value in self.tree.items() if key != path}):
            (os.rmdir if self.tree[path] is FOLDER else os.unlink)(self.mount / path)

    def mkdir(self, path):
        with self._change(f"mkdir {path}", self.tree | {path: FOLDER}):
            os.mkdir(self.mount / path)

    def symlink(self, path, target):
        with self._change(f"symlink {path}", self.tree | {path: target}):
            os.symlink(target, self.mount / path)

    def _step_on_folder(self, path):
        other = f"d{self.random.randrange(3)}"
        if path not in self.tree:
            self.mkdir(path)
        elif other not in self.tree:
            self.rename(path, other)
        elif not any(key.startswith(path + "/") for key in self.tree):
            self.remove(path)

    def _step_with_base(self, path, other):
        pick, size = self.random.choice, len(self.tree[path])
        if other == path or self.random.random() < 0.5:
            self.save_shifted(path, other)
        else:
            old = self.tree.get(other)
            offset = pick((None, self.random.randint(0, len(old)))) if old else None
            self.copy(path, pick((0, self.random.randint(0, size))), other, offset)

    def step(self):
        """One change at random, among a few names, so that changes often depend on each other."""
        pick = self.random.choice
        folders = ["", *(f"{path}/" for path, value in self.tree.items() if value is FOLDER)]
        path, other = (f"{pick(folders)}f{self.random.randrange(4)}" for _ in range(2))
        data, old, roll = self.random.randbytes(pick(SIZES)), self.tree.get(path), self.random.random()
        if roll < 0.08:
            self._step_on_folder(f"d{self.random.randrange(3)}")
        elif old is None and roll < 0.12:
            self.symlink(path, "nowhere")
        elif isinstance(old, str) or (old is not None and roll < 0.18):
            self.remove(path)
        elif old is None or roll < 0.33:
            self.write(path, data, sync=roll < 0.2)
        elif roll < 0.45 and other != path:
            self.rename(path, other)
        elif roll < 0.52 or len(old) > 1_500_000:
            self.truncate(path, len(old) // 2)
        elif roll < 0.6:
            self.punch(path, self.random.randint(0, len(old)), len(data), pick((PUNCH, ZERO | KEEP_SIZE)))
        elif roll < 0.76 and not isinstance(self.tree.get(other), str):
            self._step_with_base(path, other)
        else:
            self.write(path, data, pick((len(old), self.random.randint(0, len(old)))), sync=roll > 0.95)

    def check(self):
        """The mount shows all that was accepted, and a change that failed either whole or not at all."""
        found = read_tree(self.mount.path)
        assert found in (self.tree, *self.maybe), \
            f"found, against accepted: {differences(found, self.tree)} after {self.recent}"
        self.tree, self.maybe = found, []

    def check_desktop(self, export):
        """Once all is sent, the desktop has just what was accepted: no conflict copy, no temporary file."""
        wait_for("all is sent", lambda: self.mount.try_cli("sync").returncode == 0, 120)
        self.check()
        wrong = differences(read_tree(export), self.tree)
        assert not wrong, f"on the desktop, against accepted: {wrong} after {self.recent}"
        assert self.mount.status()["conflicts"] == 0
        self.versions = set(map(summary, self.tree.values()))

    def check_whole(self, export):
        """While changes are on their way, each file on the desktop is one of the versions written."""
        torn = {path: summary(value) for path, value in read_tree(export).items()
                if summary(value) not in self.versions or os.path.basename(path).startswith(".")}
        assert not torn, f"half-written or temporary: {torn} after {self.recent}"
