"""Emptying and overwriting a file: the old content stays whole until the new content is logged."""
import contextlib
import errno
import os
import random

import pytest

from harness import KIB, MIB, content, disk_use, files_under, noise, wait_for
from harness.fault_shim import FaultShim
from harness.writing import (THROUGH, assert_synced, files_of, fsync, go_online, mount_offline, mount_tmpfs,
                             opened, patch, put, unsent)


@contextlib.contextmanager
def emptied(path, way="open"):
    """As a shell does it: the descriptor is copied, and one copy is closed."""
    fd = os.open(path, os.O_WRONLY | (os.O_TRUNC if way == "open" else 0))
    try:
        if way != "open":
            os.ftruncate(fd, 0)
        if way == "ftruncate and grow":
            os.ftruncate(fd, 100)
        os.close(os.dup(fd))
        yield fd
    finally:
        with contextlib.suppress(OSError):  # the mount may be gone
            os.close(fd)


@pytest.mark.parametrize("way", ["open", "ftruncate", "ftruncate and grow"])
def test_an_emptied_file_is_not_sent_while_it_is_open(world, export, way):
    put(export, {"file": b"old"})
    mount = world.mount()
    with emptied(mount / "file", way) as fd, opened(mount / "other", os.O_CREAT | os.O_WRONLY) as other:
        os.write(other, b"quiet")
        wait_for("a quiet spell has passed", lambda: content(export / "other") == b"quiet")
        patch(mount / "file", 0, b"")
        (mount / "file").chmod(0o600)
        (mount / "file").rename(mount / "moved")
        mount.cli("sync")
        assert content(export / "moved") == b"old" and (export / "moved").stat().st_mode & 0o777 == 0o600
        assert not any(content(mount / "moved"))
        os.write(fd, b"new")
    assert_synced(mount, export)
    assert content(export / "moved").rstrip(b"\0") == b"new"


def test_a_redirection_outlasts_the_children_of_its_command(world, export):
    put(export, {"file": b"old"})
    mount, signals = world.mount(), world.folder("signals")
    os.mkfifo(signals / "go")
    shell = world.spawn("sh", "-c", '{ /bin/true; touch "$2/ready"; cat "$2/go"; } > "$1"', "sh",
                        mount / "file", signals)
    wait_for("the first child has ended", (signals / "ready").exists)
    mount.cli("sync")
    meanwhile = content(export / "file")
    (signals / "go").write_bytes(b"new")
    assert shell.wait() == 0 and meanwhile == b"old"
    assert_synced(mount, export)
    assert content(export / "file") == b"new"


@pytest.mark.parametrize("end", ["kill", "stop"])
@pytest.mark.parametrize("name", ["sent", "unsent"])
def test_the_old_content_outlives_a_mount_that_ends_before_the_first_write(world, export, name, end):
    mount = mount_offline(world, {"sent": b"sent"})
    put(mount.path, {"unsent": b"unsent"})
    with emptied(mount / name):
        fsync(mount.path)
        getattr(mount, end)()
    mount.start()
    assert_synced(mount, export)
    assert files_of(export) == {"sent": b"sent", "unsent": b"unsent"}


def test_a_full_desktop_keeps_the_old_content_of_a_redirection(world, export):
    mount_tmpfs(world, export, "1M")
    put(export, {"file": b"old"})
    mount = world.mount()
    with emptied(mount / "file") as fd:
        mount.cli("sync")
        os.write(fd, noise(2 * MIB))
    assert mount.try_cli("sync").returncode and content(export / "file") == b"old"
    put(mount.path, {"file": b"small"})
    assert_synced(mount, export)


@pytest.mark.parametrize("policy", [(), THROUGH], ids=["trickle", "through"])
def test_a_file_that_is_only_emptied_ends_up_empty(world, export, policy):
    names = "shell", "closed", "synced", "by name", "log", "dated"
    put(export, dict.fromkeys(names, b"old"))
    mount = world.mount(*policy)
    with emptied(mount / "synced") as fd, emptied(mount / "by name"), opened(mount / "log", os.O_WRONLY):
        os.fsync(fd)
        os.truncate(mount / "by name", 0)
        with emptied(mount / "dated") as dated:
            os.utime(dated, (5, 5))
        for name in "closed", "log":
            os.close(os.open(mount / name, os.O_WRONLY | os.O_TRUNC))
        world.run("sh", "-c", ': > "$1"', "sh", mount / "shell")
        assert_synced(mount, export)
        assert files_of(export) == dict.fromkeys(names, b"") and (export / "dated").stat().st_mtime == 5


@pytest.mark.parametrize("end", ["kill", "lazy unmount"])
def test_the_last_close_of_an_emptied_file_is_logged(world, export, end):
    mount = mount_offline(world, {"file": b"old"})
    with emptied(mount / "file"):
        if end == "lazy unmount":
            world.run("fusermount3", "-uz", mount.path)
    if end == "kill":
        os.statvfs(mount.path)  # is answered after the release
        mount.kill()
    else:
        assert mount.wait() == 0
    mount.start()
    assert_synced(mount, export)
    assert content(export / "file") == b""


def test_an_emptied_file_can_be_removed_and_written_on(world, export):
    mount = mount_offline(world, {"file": b"old"})
    patch(mount / "file", 0, b"edited")
    with emptied(mount / "file") as fd, opened(mount / "file", os.O_RDONLY) as reader:
        (mount / "file").unlink()
        os.pwrite(fd, b"new", 1)
        assert os.read(reader, 100) == b"\0new"
    go_online(mount)
    assert_synced(mount, export)
    assert files_of(export) == {}


def test_a_conflict_copy_is_whole_though_its_file_is_emptied_and_open(world, export):
    mount = mount_offline(world, {"file": b"the base"})
    patch(mount / "file", 0, b"our")
    put(export, {"file": b"theirs"})
    with emptied(mount / "file"):
        go_online(mount)
        mount.cli("sync")
        assert sorted(files_of(export).values()) == [b"our base", b"theirs"]
    mount.cli("sync")
    assert sorted(files_of(export).values()) == [b"", b"theirs"]


OVERWRITES = {
    "across the end": [(232, 5000)],
    "after an append": [(600, 100), (232, 5000)],
    "after a truncation": [(100, None), (200, 100)],
}


@pytest.mark.parametrize("steps", OVERWRITES.values(), ids=OVERWRITES)
def test_a_kill_never_mixes_a_write_into_logged_data(world, export, steps):
    mount, states = mount_offline(world, {}), [noise(600)]
    put(mount.path, {"file": states[0]})
    fd = os.open(mount / "file", os.O_WRONLY)
    for offset, size in steps:
        if size:
            os.pwrite(fd, noise(size, size), offset)
            states.append(states[-1][:offset].ljust(offset, b"\0") + noise(size, size))
        else:
            os.ftruncate(fd, offset)
            states.append(states[-1][:offset])
    mount.kill()
    with pytest.raises(OSError):
        os.close(fd)
    mount.start()
    assert_synced(mount, export)
    assert content(export / "file") in states


def test_a_merge_that_stops_half_way_is_finished_at_the_next_start(world, export):
    mount = world.mount(start=False)
    shim = FaultShim(world, mount)
    mount.start()
    os.listdir(mount.path)
    mount.disconnect()
    put(mount.path, {"file": b"aaaaa"})
    fsync(mount / "file")
    with opened(mount / "file", os.O_WRONLY) as fd:
        os.pwrite(fd, b"b", 1)
        os.pwrite(fd, b"c", 3)
        shim.fail(2, errno.EIO, spare_databases=True)
    shim.disarm()
    mount.kill()
    mount.start(connected=False)
    assert content(mount / "file") == b"abaca" and unsent(mount) == {"changes": 1, "bytes": 5, "refused": 0}
    mount.link.restore()
    go_online(mount)
    assert_synced(mount, export)


def test_overwrites_of_an_unsent_file_take_no_more_room_and_copy_no_more(world, export):
    mount, dice = mount_offline(world, {}, "--cache", "2M"), random.Random(1)
    expected = bytearray(noise(1536 * KIB))
    put(mount.path, {"file": expected})
    [data_file] = files_under(mount.state / "unsent")
    with opened(mount / "file", os.O_WRONLY) as fd:
        for offset in range(0, len(expected), 128 * KIB):
            expected[offset:offset + 128 * KIB] = noise(128 * KIB, offset + 1)
            os.pwrite(fd, expected[offset:offset + 128 * KIB], offset)
        for turn in range(100):
            offset = dice.randrange(len(expected) - 4 * KIB)
            expected[offset:offset + 4 * KIB] = noise(4 * KIB, turn)
            os.pwrite(fd, noise(4 * KIB, turn), offset)
            os.fsync(fd)
    assert unsent(mount) == {"changes": 1, "bytes": len(expected), "refused": 0}
    wait_for("only the first data file is left", lambda: files_under(mount.state / "unsent") == [data_file])
    assert disk_use(mount.state / "unsent") < 2 * MIB
    go_online(mount)
    assert_synced(mount, export)
    assert content(export / "file") == expected
