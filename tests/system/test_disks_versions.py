"""Disks whose times hide a change, and disks that fail only at `close`."""
import os

import pytest

from harness import MIB, content, wait_for
from harness.desktop_kinds import SHORT_TTL
from harness.disks import CoarseExt4, Tmpfs
from harness.network_disks import Rclone
from harness.volumes import await_synced
from harness.writing import NO_READAHEAD, append, files_of, put, save_by_rename, unsent
from test_write_conflicts import outcome

SAVED, THEIRS = b"laptop!", b"desktop"
NEXT = {  # the laptop's next change, and what it leaves beside the desktop's file
    "rewrite": (lambda path: path.write_bytes(b"next"), {"file*": b"next"}),
    "save": (lambda path: save_by_rename(path, b"next"), {"file*": b"next"}),
    "append": (lambda path: append(path, b"+1"), {"file*": SAVED + b"+1"}),
    "remove": (os.unlink, {}),
}


def version(path):
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def write_in_the_second_of_a_save(mount, export, interrupt=lambda: None, resume=lambda: None):
    """Returns a folder with one file, which the desktop rewrote with no trace in its size or times."""
    def attempt():
        folder = f"try{len(os.listdir(export))}"
        put(mount / folder, {"file": SAVED})
        mount.cli("sync")
        path = export / folder / "file"
        before = version(path)
        interrupt()
        path.write_bytes(THEIRS)
        if version(path) == before:
            return folder
        resume()

    return wait_for("both writes fall in one second", attempt, 90)


def test_a_write_in_the_same_second_shows(world, export):
    CoarseExt4(world, export)
    mount = world.mount()
    folder = write_in_the_second_of_a_save(mount, export)
    wait_for("the desktop's write shows", lambda: content(mount / folder / "file") == THEIRS)


@pytest.mark.parametrize("pump, change, cache", [
    *(("connected", change, "kept") for change in NEXT), ("connected", "rewrite", "evicted"),
    ("stopped", "rewrite", "kept"), ("stopped", "remove", "kept"), ("stopped", "save", "evicted")])
def test_a_write_in_the_same_second_is_not_overwritten(world, export, pump, change, cache):
    CoarseExt4(world, export)
    mount = world.mount()
    # The callback is held back, or the laptop would rightly build on the desktop's version.
    interrupt, resume = ((world.pump.stop, world.pump.start) if pump == "stopped" else
                         (lambda: mount.link.black_hole("down"), mount.link.restore))

    def go_on():
        resume()
        mount.cli("online")
        mount.await_state("connected")

    folder = write_in_the_second_of_a_save(mount, export, interrupt, go_on)
    if cache == "evicted":
        mount.cli("evict")
    act, beside = NEXT[change]
    act(mount / folder / "file")
    go_on()
    mount.cli("sync")
    assert outcome(export / folder) == {"file": THEIRS} | beside


def test_prefetching_a_hidden_write_does_not_let_it_be_overwritten(world, export):
    CoarseExt4(world, export)
    mount = world.mount("-o", "rules.disabled=all")

    def go_on():
        world.pump.start()
        mount.cli("online")
        mount.await_state("connected")

    folder = write_in_the_second_of_a_save(mount, export, world.pump.stop, go_on)
    mount.cli("evict")
    os.close(os.open(mount / folder / "file", os.O_RDONLY))  # so that it may be prefetched again
    go_on()
    before = mount.fetched()
    mount.cli("config", "set", "cache.prefetch", "1M")
    wait_for("it is prefetched", lambda: mount.fetched() > before)
    (mount / folder / "file").write_bytes(b"next")
    mount.cli("sync")
    assert outcome(export / folder) == {"file": THEIRS, "file*": b"next"}


def test_saves_in_one_second_do_not_conflict_with_each_other(world, export):
    CoarseExt4(world, export)
    mount = world.mount()
    for turn in range(10):
        (mount / "file").write_bytes(b"turn %d" % turn)
        mount.cli("sync")
        if turn % 3 == 1:
            mount.cli("evict")
        if turn % 4 == 2:
            world.pump.restart()
    await_synced(mount)
    assert files_of(export) == {"file": b"turn 9"}


@pytest.mark.parametrize("author", ["laptop", "desktop"])
def test_a_replacement_of_equal_size_and_mtime_behind_sshfs_is_not_overwritten(world, behind, author):
    if author == "desktop":
        put(behind, {"file": SAVED})
    mount = world.mount()
    if author == "laptop":
        put(mount.path, {"file": SAVED})
        mount.cli("sync")
    assert content(mount / "file") == SAVED
    mount.cli("offline")
    before = version(world.export / "file")
    save_by_rename(behind / "file", THEIRS)
    os.utime(behind / "file", ns=(before[1], before[1]))
    assert version(world.export / "file") == before
    (mount / "file").write_bytes(b"next")
    mount.cli("online")
    mount.cli("sync")
    assert outcome(behind) == {"file": THEIRS, "file*": b"next"}


def test_a_read_that_finds_a_hidden_change_outdates_the_whole_file(world, behind):
    put(behind, {"file": b"o" * MIB})
    mount = world.mount(*NO_READAHEAD)
    assert content(mount / "file") == b"o" * MIB
    before = version(behind / "file")
    (behind / "file").write_bytes(b"n" * MIB)
    os.utime(behind / "file", ns=(before[1], before[1]))
    mount.cli("evict")
    with open(mount / "file", "rb") as file:
        assert file.read(1) == b"n"
    append(mount / "file", b"+1")
    await_synced(mount)
    assert files_of(behind) == {"file": b"n" * MIB + b"+1"}


def test_a_file_that_fails_at_close_is_kept_until_there_is_room(world, export):
    disk = Rclone(world, export)
    disk.unmount()
    Tmpfs(world, disk.behind, MIB)
    put(disk.behind, {"hog": bytes(MIB)})
    disk.mount()
    world.start_pump(*SHORT_TTL)
    mount = world.mount()
    put(mount.path, {"new": b"new"})
    assert mount.try_cli("sync").returncode == 1 and unsent(mount)["changes"] == 1
    assert content(mount / "new") == b"new"
    (disk.behind / "hog").unlink()
    await_synced(mount)
    assert files_of(disk.behind) == {"new": b"new"}
