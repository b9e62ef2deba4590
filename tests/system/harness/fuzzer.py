"""The operation fuzzer. It does the same random things to a mount and to a plain folder, and compares them.

Meanwhile it cuts the link, evicts the cache, kills the programs, and changes the export behind the mount.
A seed fixes the operations, but not the moment at which each change is sent.
"""
import collections
import os
import random
import time

import pytest

from .calls import FolderWatch, set_xattrs, supports_xattrs, xattrs_under
from .operations import READERS, WRITERS, Chooser, Side
from .trees import CHUNK, assert_same_tree, noise
from .waiting import wait_for

DISRUPTION_RATE = 0.015
HOLD_DELAY = 0.05  # after which the mount asks the pump to hold an open file
LOCKS = {"flock", "lock_range"}
NEED_LINK = {"read", "check_holes", "pread", "copy", *LOCKS}


def brief(value):
    if isinstance(value, bytes):
        return f"{len(value)} bytes, {value[:8].hex()}"
    if isinstance(value, dict):
        return {name: brief(each) for name, each in value.items()}
    return tuple(map(brief, value)) if isinstance(value, tuple) else value


class Fuzzer:
    """Works in `folder` of the export, and leaves out what its disk `lacks`. Odd seeds use locks=desktop."""

    def __init__(self, world, seed, folder="", lacks=()):
        plain, export = world.folder("plain"), world.export / folder
        if not (supports_xattrs(plain) and supports_xattrs(export)):
            lacks = {*lacks, "xattrs"}
        for root in plain, export:
            (root / "a").mkdir()
            for name in "b", "c", "a/a", "a/b":
                (root / name).write_bytes(noise(2 * CHUNK + 5, name))
            for name in () if "xattrs" in lacks else ("a", "b"):
                set_xattrs(root / name, {"user.a": name.encode()})
        self.world, self.lacks = world, lacks
        self.locks_on_desktop, self.has_locked = seed % 2 == 1, False
        self.mount = world.mount("-o", "locks=desktop" if self.locks_on_desktop else "locks=local")
        self.mounted, self.desktop = Side(self.mount / folder), Side(export, is_plain=True)
        self.model = Side(plain, is_plain=True)
        self.random, self.chooser = random.Random(seed), Chooser(seed, plain, lacks)
        self.history, self.step, self.connected = collections.deque(maxlen=80), 0, True
        self.model_watch, self.mount_watch = FolderWatch(plain, FolderWatch.NAME_EVENTS), self.watch_mount()
        world.cleanups.callback(lambda: (self.model_watch.close(), self.mount_watch.close()))
        assert xattrs_under(self.mounted.root) == xattrs_under(plain)

    def watch_mount(self):
        return FolderWatch(self.mounted.root, FolderWatch.NAME_EVENTS | FolderWatch.WRITE_EVENTS)

    def fail(self, what):
        history = "\n".join(str(brief(each)) for each in self.history)
        pytest.fail(f"step {self.step}: {what}, after\n{history}")

    def close(self, *slots):
        for side in self.mounted, self.model:
            side.close(*slots or (*WRITERS, *READERS))
            if not slots:
                side.leave()

    def connect(self):
        self.mount.link.restore()
        self.mount.cli("online")
        self.connected = True

    def disconnect(self):
        self.mount.link.cut()
        self.connected = False

    def toggle_link(self):
        (self.disconnect if self.connected else self.connect)()

    def sync(self):
        self.connect()
        self.mount.cli("sync")

    def prepare_for_a_kill(self):
        """A kill loses the locks on the desktop, and what is unsent under them would be a conflict."""
        self.close()
        if self.has_locked and self.locks_on_desktop:
            self.sync()
        self.has_locked = False

    def kill_laptop(self):
        self.prepare_for_a_kill()
        self.mount.kill()
        self.mount.start(connected=False)
        self.mount_watch.close()
        self.mount_watch = self.watch_mount()

    def kill_pump(self):
        self.prepare_for_a_kill()
        self.world.pump.kill()
        self.world.pump.start()

    def evict(self):
        self.mount.cli("evict")

    def delay(self):
        self.mount.link.delay(self.random.choice([0, 0.005, 0.03]))

    def await_same(self, operation):
        expected = self.model.run(operation)
        try:
            wait_for("the mount shows it", lambda: self.mounted.run(operation) == expected)
        except AssertionError:
            self.fail(f"{operation} stays {brief(self.mounted.run(operation))}, not {brief(expected)}")

    def await_callbacks(self):
        """The pump reports changes in order, so all earlier ones have arrived once a later one shows."""
        for change in self.desktop.symlink, lambda name, _: self.desktop.on_path("unlink", name):
            change("marker", "nowhere")
            wait_for("the marker shows", lambda: os.path.islink(self.desktop.root / "marker")
                     == os.path.islink(self.mounted.root / "marker"))
        self.mount.cli("sync")

    def await_events(self):
        """Each name in the top folder that a local disk reported must be reported by the mount too."""
        missed = self.model_watch.names() - {"draft"}
        try:
            wait_for("the events", lambda: missed.difference_update(self.mount_watch.names()) or not missed)
        except AssertionError:
            self.fail(f"no event for {missed}")

    def await_holds(self):
        """The pump takes the requests to hold open files before any later change."""
        if self.mounted.files:
            time.sleep(HOLD_DELAY)
            os.utime(self.mounted.root)
            self.mount.cli("sync")

    def change_desktop(self):
        """With nothing unsent, so that there is no conflict. Readers keep their files, even if replaced."""
        if {"watches", "lasting inodes"} & {*self.lacks}:
            return
        self.close(*WRITERS)
        self.sync()
        for _ in range(2):
            operation = self.chooser.on_desktop()
            paths = [each for each in operation[1:] if isinstance(each, str)]
            paths = paths[1:2] if operation[0] == "on_path" else paths[:1 if operation[0] == "write" else 2]
            # inotify says nothing of a file's other names.
            if any(not path.is_dir() and os.path.lexists(path) and path.lstat().st_nlink > 1
                   for path in (self.model.root / each for each in paths)):
                continue
            self.await_holds()
            self.history.append(("on the desktop", *operation))
            for watch in self.model_watch, self.mount_watch:
                watch.names()
            assert self.desktop.run(operation) == self.model.run(operation)
            self.await_events()
            self.await_same(("getcwd",))
            self.await_callbacks()
            for path in paths:
                self.await_same(("look", path))

    def disrupt(self):
        disruption = self.random.choice([self.toggle_link] * 4 + [self.change_desktop] * 2 + [
            self.kill_laptop, self.kill_pump, self.sync, self.evict, self.delay])
        self.history.append(disruption.__name__)
        disruption()

    def operate(self):
        operation = self.chooser.on_mount()
        self.history.append(operation)
        got = self.mounted.run(operation)
        if got in ("EHOSTUNREACH", "EIO") and NEED_LINK & {*operation}:
            self.connect()
            got = self.mounted.run(operation)
        self.has_locked |= operation[0] in LOCKS and operation[1] in self.mounted.files
        expected = self.model.run(operation)
        if got != expected:
            self.fail(f"{brief(got)} in place of {brief(expected)}")

    def run(self, steps):
        for self.step in range(self.step, self.step + steps):
            if self.random.random() < DISRUPTION_RATE:
                self.disrupt()
            self.operate()

    def compare_trees(self):
        self.sync()
        assert self.mount.status()["conflicts"] == 0, self.mount.cli("conflicts")
        assert_same_tree(self.desktop.root, self.model.root, times=False)
        assert_same_tree(self.mount.path, self.world.export)
        for side in () if "xattrs" in self.lacks else (self.desktop, self.mounted):
            assert xattrs_under(side.root) == xattrs_under(self.model.root)


def compare_with_a_plain_folder(world, seed, steps, folder="", lacks=(), reboot=None):
    """`reboot` is called half way, with changes unsent."""
    fuzzer = Fuzzer(world, seed, folder, lacks)
    try:
        if reboot:
            fuzzer.run(steps // 2 - 20)
            fuzzer.disconnect()
            fuzzer.run(20)
            fuzzer.prepare_for_a_kill()
            fuzzer.history.append("reboot")
            reboot()
            fuzzer.connect()
        fuzzer.run(steps - steps // 2 if reboot else steps)
    finally:
        fuzzer.close()
    fuzzer.compare_trees()
