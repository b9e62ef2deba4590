"""RENAME_EXCHANGE. The operation fuzzer covers its semantics, and test_pump_crashes.c its recovery."""
import errno
import os
import re
import shutil

from harness import await_same_tree, wait_for
from harness.calls import exchange
from harness.release import from_release
from harness.writing import (append, assert_synced, fails_with, files_of, go_online, mount_offline, put,
                             save_by_rename)

BEFORE = {"a": b"A", "b": b"B", "x/file": b"X", "y/file": b"Y"}


def swap(one, other):
    return lambda root: exchange(root / one, root / other)


def save_by_exchange(root):
    put(root, {"new": b"ours"})
    exchange(root / "new", root / "a")
    (root / "new").unlink()


def create_and_swap(root):
    put(root, {"new": b"ours"})
    exchange(root / "new", root / "a")


def edit_and_swap(root):
    append(root / "a", b" ours")
    exchange(root / "a", root / "b")


# What the laptop does, what the desktop does, and how the outcome differs from BEFORE. None means gone.
CASES = {
    "edited": (swap("a", "b"), lambda root: append(root / "a", b"+"), {"a": b"B", "b": b"A+"}),
    "saved": (swap("a", "b"), lambda root: save_by_rename(root / "b", b"B2"), {"a": b"B2", "b": b"A"}),
    "removed": (swap("a", "b"), lambda root: (root / "a").unlink(), {"a": b"B", "b": b"A"}),
    "moved": (swap("a", "b"), lambda root: (root / "b").rename(root / "c"), {"a": b"B", "b": b"A"}),
    "moved and made again": (swap("a", "b"),
                             lambda root: ((root / "b").rename(root / "c"), put(root, {"b": b"new"})),
                             {"a": b"B", "b": b"new", "b.conflict": b"A"}),
    "both swap": (swap("a", "b"), swap("b", "a"), {"a": b"B", "b": b"A"}),
    "work in a folder": (swap("x", "y"), lambda root: put(root, {"x/new": b"new"}),
                         {"x/file": b"Y", "y/file": b"X", "y/new": b"new"}),
    "folder removed": (swap("a", "x/file"), lambda root: shutil.rmtree(root / "x"),
                       {"a": b"X", "x/file": b"A"}),
    "one into the other": (swap("x", "y/file"), lambda root: (root / "y").rename(root / "x/y"),
                           {"y/file": None, "x/y/file": b"Y"}),
    "both edit": (edit_and_swap, lambda root: append(root / "a", b" theirs"),
                  {"a": b"A theirs", "a.conflict": b"B", "b": b"A ours"}),
    "both create": (create_and_swap, lambda root: put(root, {"new": b"theirs"}),
                    {"a": b"ours", "new": b"theirs", "new.conflict": b"A"}),
    "save against an edit": (save_by_exchange, lambda root: append(root / "a", b"+"),
                             {"a": b"A+", "a.conflict": b"ours"}),
}


def outcome(root):
    return {re.sub(r"\.conflict-.*", ".conflict", name): data for name, data in files_of(root).items()}


def test_conflicts_lose_nothing(world, export):
    mount = mount_offline(world, {f"{case}/{name}": data for case in CASES for name, data in BEFORE.items()})
    for case, (ours, theirs, _) in CASES.items():
        ours(mount / case)
        theirs(export / case)
    mount.kill()
    mount.start()
    mount.cli("sync")
    await_same_tree(mount.path, export)
    for case, (_, _, changed) in CASES.items():
        expected = {name: data for name, data in (BEFORE | changed).items() if data}
        assert outcome(export / case) == expected, case
    assert "stagefs-moving" not in mount.cli("conflicts")


def test_the_desktop_never_lacks_either_name(world, export):
    mount = mount_offline(world, BEFORE)
    inodes = [(export / name).stat().st_ino for name in "abx"]
    watcher = world.spawn("inotifywait", "-m", "-e", "move,create,delete", "--format", "%e %f", export)
    wait_for("the watch is set", lambda: "established" in world.read_logs()[f"{watcher.name}.log"])
    exchange(mount / "a", mount / "x")
    exchange(mount / "b", mount / "y/file")
    assert "a: exchanged with x" in mount.cli("unsent")
    go_online(mount)
    assert_synced(mount, export)
    assert [(export / name).stat().st_ino for name in ("x", "y/file", "a")] == inodes

    def events():
        return sorted(re.findall(r"^([A-Z_]{2,})\S* (.*)", world.read_logs()[f"{watcher.name}.log"], re.M))

    wait_for("inotify reports the exchanges, and nothing else",
             lambda: events() == [(kind, name) for kind in ("MOVED_FROM", "MOVED_TO") for name in "abx"])
    watcher.kill()


def test_an_exchange_can_be_discarded(world, export):
    mount = mount_offline(world, BEFORE)
    exchange(mount / "x", mount / "y")
    (mount / "x").rename(mount / "moved")
    mount.cli("discard", "y", "--save-to", world.dir / "nothing")
    save_by_exchange(mount.path)
    mount.cli("discard", "a", "--save-to", world.dir / "saved")
    assert (world.dir / "saved").read_bytes() == b"ours" and files_of(mount.path) == BEFORE
    assert mount.cli("unsent") == ""


def test_it_is_refused_at_the_call_by_an_old_pump(world, export):
    put(export, BEFORE)
    from_release(world.start_pump(start=False)).start()
    mount = world.mount()
    with fails_with(errno.EINVAL):
        exchange(mount / "a", mount / "b")
    assert files_of(mount.path) == BEFORE


def test_it_is_refused_at_the_call_on_a_volume_that_lacks_it(world, export, behind):
    put(behind, BEFORE)
    mount = world.mount()
    with fails_with(errno.EINVAL):
        exchange(mount / "a", mount / "b")
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(mount / "a", "user.tag", b"red")
