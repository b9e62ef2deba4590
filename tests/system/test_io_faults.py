"""Failing writes and syncs, and the order of syncs. STAGEFS_FAULT_STRIDE=1 fails every call in turn."""
import contextlib
import errno
import fnmatch
import itertools
import os

import pytest

from harness import noise, wait_for
from harness.fault_shim import FaultShim
from harness.random_writer import BASE_SIZE, Writer, read_tree
from harness.sparse import KEEP_SIZE, ZERO

STRIDE = int(os.environ.get("STAGEFS_FAULT_STRIDE", 71))


def start_shimmed(world, side, trace=False):
    """Returns the mount, the program on that side, and its shim."""
    pump = world.start_pump(start=side != "pump")
    if side == "pump":
        shim = FaultShim(world, pump, trace)
        pump.start()
    mount = world.mount(start=side != "client")
    if side == "client":
        shim = FaultShim(world, mount, trace)
        mount.start()
    return mount, mount if side == "client" else pump, shim


def lay_out(writer, export):
    for path in sorted(writer.tree, reverse=True):
        writer.remove(path)
    for name in ("appended", "patched", "saved", "removed"):
        writer.write(name, writer.random.randbytes(20_000))
    writer.check_desktop(export)


def change_everything(writer):
    data = writer.random.randbytes
    writer.write("appended", data(3_000), offset=20_000, sync=True)
    writer.write("patched", data(200_000), offset=100)
    writer.mkdir("folder")
    writer.write("folder/new", data(200_000))
    writer.write("draft", data(500))
    writer.rename("draft", "saved")
    writer.rename("appended", "folder/moved")
    writer.remove("removed")


def lay_out_bases(writer, export):
    for path in writer.tree.keys() - {"base"}:
        writer.remove(path)
    writer.write("base", writer.random.randbytes(BASE_SIZE))
    writer.check_desktop(export)


def change_with_bases(writer):
    writer.copy("base", 0, "copy")
    writer.save_shifted("base", "base.new")
    writer.mount.try_cli("sync")
    writer.punch("copy", 5_000, 70_000)
    writer.punch("copy", 200_000, 100, ZERO | KEEP_SIZE)
    writer.copy("base", 200_000, "copy", 60_000)
    writer.save_shifted("base", "base")


def fail_in_turn(world, export, side, error, numbers, spare_databases=False,
                 steps=(lay_out, change_everything)):
    """Returns how many faults struck, and the mount."""
    prepare, change = steps
    mount, victim, shim = start_shimmed(world, side)
    writer = Writer(mount, error)
    for faults, number in enumerate(numbers):
        prepare(writer, export)
        shim.fail(number, getattr(errno, error), spare_databases)
        try:
            change(writer)
        except OSError as failure:
            assert side == "client" and failure.errno in (errno.EIO, errno.ENOSPC), failure
        mount.try_cli("sync")
        struck = shim.disarm()
        if faults % 3 == 2:
            victim.kill()
            victim.start()
        writer.check_desktop(export)
        if not struck:
            return faults, mount


@pytest.mark.timeout(200 + 6000 // STRIDE)
@pytest.mark.parametrize("error", ["EIO", "ENOSPC"])
@pytest.mark.parametrize("side", ["client", "pump"])
def test_each_write_or_sync_may_fail(world, export, side, error):
    first = 1 + STRIDE // 2 * (error == "EIO")
    faults, _ = fail_in_turn(world, export, side, error, itertools.count(first, STRIDE))
    assert faults >= 50 // STRIDE, "the shim sees too few of the calls"
    print(f"\n{side}, {error}: {faults} faults, nothing lost")


@pytest.mark.timeout(400)
def test_each_sync_of_the_pump_and_each_write_to_the_export_may_fail(world, export):
    faults, _ = fail_in_turn(world, export, "pump", "ENOSPC", itertools.count(1), spare_databases=True)
    assert faults >= 20


@pytest.mark.timeout(200 + 6000 // STRIDE)
@pytest.mark.parametrize("side", ["client", "pump"])
def test_each_write_of_a_change_that_refers_to_a_base_may_fail(world, export, side):
    numbers, steps = itertools.count(1, min(STRIDE, 23)), (lay_out_bases, change_with_bases)
    faults, mount = fail_in_turn(world, export, side, "EIO", numbers, steps=steps)
    assert faults >= 3, "the shim sees too few of the calls"
    assert mount.link.bytes_up < BASE_SIZE * 2 * (1 + faults), "the bases were not used"


NAME_CHANGES = {
    "rename": lambda root: (root / "old").rename(root / "new"),
    "unlink": lambda root: (root / "old").unlink(),
    "mkdir": lambda root: (root / "new").mkdir(),
    "link": lambda root: os.link(root / "old", root / "new"),
    "chmod": lambda root: (root / "old").chmod(0o700),
    "truncate": lambda root: os.truncate(root / "old", 1),
}


def appearance(root):
    """The tree as listed, and its two names as looked up."""
    found = [os.stat(root / name) for name in ("old", "new") if (root / name).exists()]
    return read_tree(root), [(each.st_mode, each.st_nlink) for each in found]


@pytest.mark.parametrize("error", ["EIO", "ENOSPC"])
@pytest.mark.parametrize("kind", NAME_CHANGES)
def test_a_change_that_cannot_be_logged_fails_and_then_shows_as_on_the_desktop(world, export, kind, error):
    (export / "old").write_bytes(b"old")
    mount, _, shim = start_shimmed(world, "client")
    before = appearance(mount.path)
    mount.cli("offline")
    shim.fail(1, getattr(errno, error))
    try:
        NAME_CHANGES[kind](mount.path)
    except OSError as failure:
        assert failure.errno in (errno.EIO, errno.ENOSPC), failure
        shim.disarm()
    else:  # right only if a commit in the background took the fault
        mount.kill()
        shim.disarm()
        mount.start()
        assert appearance(mount.path) != before, "an accepted change was lost"
    mount.cli("online")
    wait_for("all is sent", lambda: mount.try_cli("sync").returncode == 0)
    wait_for("the mount shows what the desktop has", lambda: appearance(mount.path) == appearance(export))


def test_the_mount_recovers_by_itself_from_a_failed_commit_in_the_background(world, export):
    mount, _, shim = start_shimmed(world, "client")
    os.listdir(mount.path)
    for number in range(3):
        shim.fail(1, errno.EIO)
        (export / f"file{number}").write_bytes(b"data")
        wait_for("a commit fails", lambda: mount.log().count("cannot write") > number)
        wait_for("the mount answers", lambda: os.path.exists(mount / f"file{number}"))


def assert_order(events, *patterns):
    """The first match of the last pattern comes after matches of all the others, in their order."""
    end = next((at for at, event in enumerate(events) if fnmatch.fnmatch(event, patterns[-1])), None)
    assert end is not None, f"no {patterns[-1]} in {events}"
    earlier = iter(events[:end])
    for pattern in patterns[:-1]:
        assert any(fnmatch.fnmatch(event, pattern) for event in earlier), f"no {pattern} in time: {events}"


def assert_synced(events, pattern):
    """Each file that matches has had a whole sync since its last write, and there is such a file."""
    last = {event[6:]: at for at, event in enumerate(events) if fnmatch.fnmatch(event, f"write {pattern}")}
    assert last, f"{pattern} was never written: {events}"
    for path, at in last.items():
        assert_order(events[at:], f"sync {path}", f"synced {path}")


def test_fsync_syncs_the_data_then_its_folder_then_the_log(world):
    mount, _, shim = start_shimmed(world, "client", trace=True)
    os.listdir(mount.path)
    mount.cli("offline")
    with open(mount / "file", "wb", buffering=0) as file:
        file.write(b"data")
        os.fsync(file.fileno())
        events = shim.events()
    assert_synced(events, "*/unsent/*")
    events = events[next(at for at, event in enumerate(events) if "/unsent/" in event):]
    assert_order(events + ["returned"], "synced */unsent/*", "synced */unsent", "write */state.db-wal",
                 "sync */state.db-wal", "synced */state.db-wal", "returned")


def test_what_a_failed_sync_may_have_dropped_is_written_again_before_the_next(world):
    mount, _, shim = start_shimmed(world, "client", trace=True)
    os.listdir(mount.path)
    mount.cli("offline")
    struck = set()
    with open(mount / "file", "wb", buffering=0) as file:
        for number in [*range(1, 30)] * 8:  # a sync in the background can shift the numbers of the calls
            file.write(b"data")
            start = len(shim.events())
            shim.fail(number, errno.EIO)
            with contextlib.suppress(OSError):
                os.fsync(file.fileno())
            shim.disarm()
            os.fsync(file.fileno())
            events = shim.events()[start:]
            for at, event in enumerate(events):
                if event.startswith("failed sync") and not event.endswith("/unsent"):
                    path = event.split()[-1]
                    assert_order(events[at:], f"from the start {path}", f"synced {path}")
                    struck.add("/unsent/" in path)
            if len(struck) == 2:
                break
    assert len(struck) == 2, "the sync of the data, or that of the log, never failed"


def test_a_change_is_durable_here_before_it_is_sent_and_gone_here_before_the_pump_may_forget_it(world):
    mount, _, shim = start_shimmed(world, "client", trace=True)
    start = len(shim.events())
    (mount / "file").write_bytes(b"data")
    wait_for("the change is forgotten", lambda: "send FORGET" in shim.events())
    events = shim.events()[start:]
    commit = ("write */state.db-wal", "sync */state.db-wal", "synced */state.db-wal")
    assert_order(events, "synced */unsent/*", "synced */unsent", *commit, "send CHANGE")
    assert_order(events, "send CHANGE", *commit, "send FORGET")


CHANGES = {
    "create": (lambda root: (root / "a/new").write_bytes(b"data"), ["export/a"]),
    "create large": (lambda root: (root / "a/new").write_bytes(noise(2_000_000)), ["export/a"]),
    "store": (lambda root: (root / "a/old").write_bytes(noise(300_000)), []),
    "mkdir": (lambda root: (root / "a/new").mkdir(), ["export/a", "export/a/new"]),
    "rename": (lambda root: (root / "a/old").rename(root / "b/new"), ["export/a", "export/b"]),
    "remove": (lambda root: (root / "a/old").unlink(), ["export/a"]),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_the_pump_syncs_its_intent_then_applies_then_syncs_the_export_then_says_durable(world, export, kind):
    change, folders = CHANGES[kind]
    world.folder("export/b")
    (world.folder("export/a") / "old").write_bytes(b"old")
    mount, _, shim = start_shimmed(world, "pump", trace=True)
    start = len(shim.events())
    change(mount.path)
    mount.cli("sync")
    events = shim.events()[start:]
    events = events[:events.index("send DURABLE") + 1]
    commit = ("write */logbook.db-wal", "sync */logbook.db-wal", "synced */logbook.db-wal")
    assert_order(events, *commit, "write export/*")
    if kind == "store":
        assert_order(events, "synced */spool*", *commit, "write export/*")
    applied = max(at for at, event in enumerate(events) if event.startswith("write export"))
    assert_order(events[applied:], "synced export*", *commit, "send DURABLE")
    for folder in folders:
        assert_order(events[applied:], f"synced {folder}", *commit, "send DURABLE")
    if kind in ("create", "create large", "store"):
        assert_synced(events, "export/a/*")
