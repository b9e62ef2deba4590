"""Working with no link, and what `sync` and `unmount` say."""
import errno
import os
import shutil
import subprocess

from harness import CHUNK, KIB, MIB, content, noise, programs_folder, snapshot, wait_for
from harness.writing import (NO_READAHEAD, append, assert_synced, fails_with, files_of, go_online,
                             mount_offline, opened, patch, put, unsent)


def test_the_state_follows_the_link_and_changes_go_unasked(world, export):
    mount = world.mount()
    os.listdir(mount.path)
    mount.disconnect()
    put(mount.path, {"file": noise(MIB)})
    assert unsent(mount) == {"changes": 1, "bytes": MIB, "refused": 0}
    assert "1 change, 1" in mount.cli("status")
    mount.link.throttle(50 * KIB)
    mount.link.restore()
    mount.await_state("reintegrating")
    mount.link.throttle(0)
    mount.await_state("connected")
    assert content(export / "file") == noise(MIB) and unsent(mount)["changes"] == 0


def test_offline_holds_until_online(world, export):
    mount = mount_offline(world, {})
    connections = mount.link.connections
    put(mount.path, {"file": b"data"})
    mount.try_cli("sync").assert_refused("1 unsent change ", "stagefs online", status=1)
    assert mount.status()["state"] == "disconnected"
    assert mount.link.connections == connections and os.listdir(export) == []
    go_online(mount)
    assert content(export / "file") == b"data"
    mount.cli("offline")
    mount.cli("sync")


def test_a_paired_laptop_mounts_and_works_with_no_network(world, export):
    mount = mount_offline(world, {"folder/old": b"old"})
    put(mount.path, {"first": b"first"})
    mount.link.cut()
    said = mount.unmount().stderr
    assert "1 unsent change " in said and "next mount" in said
    mount.start(connected=False)
    mount.await_state("disconnected")
    append(mount / "folder/old", b"er")
    assert files_of(mount.path) == {"folder/old": b"older", "first": b"first"}
    mount.try_cli("sync").assert_refused("2 unsent changes", "out of reach", status=1)
    assert "not connected" in mount.try_cli("online").stderr
    mount.link.restore()
    assert_synced(mount, export)


def test_unmount_sends_what_it_can(mount, export):
    mount.link.delay(0.05)
    put(mount.path, {"a/b": noise(MIB)})
    assert "unsent" not in mount.unmount().stderr
    assert files_of(export) == {"a/b": noise(MIB)}


def test_sync_shows_progress_on_a_terminal_and_fails_if_the_link_goes(world):
    mount = mount_offline(world, {})
    put(mount.path, {"file": noise(4 * MIB)})
    mount.link.throttle(300 * KIB)
    mount.cli("online")
    terminal = world.terminal()
    with subprocess.Popen([programs_folder() / "stagefs", "-C", mount.path, "sync"], stderr=terminal.device,
                          env=mount.machine.env | {"TERM": "xterm"}) as sync:
        terminal.expect(b"sending 1 change ")
        mount.link.cut()
        terminal.expect(b"out of reach")
    assert sync.returncode == 1


def test_staged_files_are_read_and_edited_with_the_pump_away(world, export, surrogate):
    old = noise(3 * CHUNK)
    put(export, {"file": old})
    mount = world.mount(surrogates=[surrogate])
    mount.stage()
    mount.disconnect()
    patch(mount / "file", CHUNK, b"new")
    (mount / "file").rename(mount / "moved")
    assert content(mount / "moved") == old[:CHUNK] + b"new" + old[CHUNK + 3:]
    mount.link.restore()
    assert_synced(mount, export)


def test_a_miss_invents_nothing_and_is_fetched_when_the_link_returns(world, export):
    old = noise(2 * CHUNK)
    put(export, {"a/missed": old, "b/edited": old, "c/replaced": old, "d/unwanted": old})
    mount = world.mount(*NO_READAHEAD)
    snapshot(mount.path, data=False)
    mount.cli("offline")
    append(mount / "b/edited", b"end")
    put(mount.path, {"c/replaced": b"new"})
    for name in "a/missed", "b/edited":
        with fails_with(errno.EHOSTUNREACH):
            (mount / name).read_bytes()
    with opened(mount / "b/edited", os.O_RDONLY) as fd:
        assert os.pread(fd, 10, len(old)) == b"end"
    assert content(mount / "c/replaced") == b"new"
    go_online(mount)
    wait_for("the misses are fetched",
             lambda: mount.cli("where", "a/missed", "b/edited").count(": cached") == 2)
    assert "only on the desktop" in mount.cli("where", "d/unwanted")
    mount.cli("offline")
    assert content(mount / "a/missed") == old and content(mount / "b/edited") == old + b"end"


def test_a_folder_that_was_never_listed_is_not_taken_for_empty(world, export):
    mount = world.mount()
    os.listdir(mount.path)
    (mount / "spare").mkdir()
    mount.cli("sync")
    put(world.folder("outside"), {"folder/file": b"unseen"})
    mount.link.black_hole("up")
    (world.dir / "outside/folder").rename(export / "folder")
    wait_for("the folder shows", lambda: (mount / "folder").exists())
    mount.disconnect()
    for function, *arguments in [(os.listdir, mount / "folder"), (os.stat, mount / "folder/file"),
                                 (os.rmdir, mount / "folder"), (os.mkdir, mount / "folder/file"),
                                 (shutil.rmtree, mount / "folder"),
                                 (os.rename, mount / "spare", mount / "folder")]:
        with fails_with(errno.EHOSTUNREACH):
            function(*arguments)
    (mount / "folder").rename(mount / "moved")
    mount.link.restore()
    assert_synced(mount, export)
    assert files_of(export) == {"moved/file": b"unseen"}


def test_unsent_data_fills_the_cache_and_no_more(world, export):
    mount, data = mount_offline(world, {"clean": noise(MIB)}, "--cache", "2M"), noise(3 * MIB)
    with opened(mount / "big", os.O_CREAT | os.O_WRONLY) as fd, fails_with(errno.ENOSPC):
        for offset in range(0, len(data), CHUNK):
            os.write(fd, data[offset:offset + CHUNK])
    assert MIB < offset <= 2 * MIB and unsent(mount)["bytes"] == offset
    with fails_with(errno.ENOSPC):
        put(mount.path, {"clean": data[:CHUNK]})
    patch(mount / "big", 0, data[:CHUNK])
    mount.cli("evict")
    assert content(mount / "big") == data[:offset]
    (mount / "big").unlink()
    put(mount.path, {"next": data[:MIB]})
    go_online(mount)
    assert_synced(mount, export)
    assert files_of(export) == {"clean": noise(MIB), "next": data[:MIB]}


def test_statfs_answers_offline_and_counts_unsent_data(world):
    mount = world.mount()
    os.listdir(mount.path)
    online = os.statvfs(mount.path)
    mount.cli("offline")
    before = os.statvfs(mount.path)  # Until now, the desktop's free space could move with other tests' files.
    put(mount.path, {"file": bytes(MIB)})
    after = os.statvfs(mount.path)
    assert after.f_blocks == online.f_blocks and (before.f_bavail - after.f_bavail) * after.f_frsize == MIB
