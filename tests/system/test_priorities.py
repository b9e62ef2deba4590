"""What somebody waits for goes first, and the caps on rates hold.

A slow link keeps the large transfer going for far longer than a test lasts, so these compare order, not time.
"""
import os
import subprocess
import time

import pytest

from harness import KIB, MIB, content, noise, wait_for
from harness.writing import assert_synced, go_online, opened, put, save_by_rename, start_unprivileged_pump

SLOW = 1 * MIB


def slow_mount(world, *flags):
    mount = world.mount(*flags)
    os.listdir(mount.path)
    mount.link.throttle(SLOW)
    return mount


def await_upload(mount):
    sent = mount.link.bytes_up
    wait_for("the upload is under way", lambda: mount.link.bytes_up > sent + 256 * KIB)


def test_small_saves_overtake_a_large_copy(world, export):
    put(export, {"edited": b"old", "removed": b"old"})
    mount, large = slow_mount(world), noise(40 * MIB)
    (mount / "large").write_bytes(large)
    os.utime(mount / "large", (1, 1))
    await_upload(mount)
    (mount / "removed").unlink()
    put(mount.path, {"folder/note": b"hello\n"})
    save_by_rename(mount / "edited", b"new")
    wait_for("the small changes arrive", lambda: content(export / "edited") == b"new")
    assert content(export / "folder/note") == b"hello\n"
    assert (export / "removed").exists() and not (export / "large").exists()
    mount.link.throttle(0)
    assert_synced(mount, export)
    assert mount.link.bytes_up < 1.05 * len(large)


def test_a_file_that_was_open_when_the_copy_began_keeps_its_place(world, export):
    mount = slow_mount(world)
    with opened(mount / "journal", os.O_CREAT | os.O_WRONLY) as journal:
        os.write(journal, b"first")
        (mount / "large").write_bytes(noise(12 * MIB))
        await_upload(mount)
        os.fsync(journal)
    (mount / "database").write_bytes(b"second")
    wait_for("the later change arrives", (export / "database").exists)
    assert content(export / "journal") == b"first"
    mount.link.throttle(0)


def test_a_refused_save_does_not_start_the_copy_again(world, export):
    start_unprivileged_pump(world)
    (export / "folder").mkdir()
    mount, large = slow_mount(world), noise(12 * MIB)
    mount.link.throttle(2 * SLOW)
    (mount / "large").write_bytes(large)
    wait_for("a part has been sent", lambda: mount.link.bytes_up > 2 * MIB)
    mount.link.black_hole("up")
    (mount / "folder/note").write_bytes(b"refused")
    (export / "folder").chmod(0o555)
    mount.link.restore()
    wait_for("the save is refused", lambda: mount.status()["unsent"]["refused"])
    (export / "folder").chmod(0o755)
    mount.link.throttle(0)
    assert_synced(mount, export)
    assert mount.link.bytes_up < 1.05 * len(large)


def write_and_sync(path, data):
    with opened(path, os.O_CREAT | os.O_WRONLY) as fd:
        os.write(fd, data)
        os.fsync(fd)


def write_and_link(path, data):
    """As git writes an object."""
    temporary = path.with_name("temporary")
    temporary.write_bytes(data)
    os.link(temporary, path)
    temporary.unlink()


@pytest.mark.parametrize("write", [write_and_sync, write_and_link, save_by_rename])
def test_nothing_overtakes_a_file_that_it_may_depend_on(world, export, write):
    mount, data = slow_mount(world), noise(4 * MIB)
    mount.link.throttle(4 * SLOW)
    write(mount / "object", data)
    (mount / "ref").write_bytes(b"object")
    wait_for("the ref arrives", (export / "ref").exists)
    assert content(export / "object") == data


def test_a_folder_is_made_read_only_after_the_large_file_in_it(world, export):
    mount = slow_mount(world)
    mount.link.throttle(4 * SLOW)
    put(mount.path, {"folder/large": noise(4 * MIB)})
    await_upload(mount)
    os.utime(mount / "folder", (1, 1))
    (mount / "folder").chmod(0o555)
    assert_synced(mount, export)
    assert (export / "folder").stat().st_mtime == 1


def test_a_pin_goes_ahead_of_a_file_that_was_missed_offline(world, export):
    put(export, {"missed": noise(40 * MIB), "pinned": noise(256 * KIB)})
    mount = slow_mount(world)
    mount.link.throttle(4 * SLOW)
    mount.cli("offline")
    with pytest.raises(OSError):
        content(mount / "missed")
    go_online(mount)
    wait_for("the missed file is on its way", mount.fetched)
    mount.cli("pin", "pinned")
    assert mount.fetched() < 30 * MIB


def test_a_slow_read_does_not_keep_other_files_stale(world, export):
    put(export, {"slow": noise(4 * MIB), "other": b"old", "removed": b"old"})
    mount = world.mount("-o", "download.rate=16K", "-o", "readahead.files=0")
    with opened(mount / "other", os.O_RDONLY) as other:
        assert os.pread(other, 3, 0) == b"old" and (mount / "removed").exists()
        reader = subprocess.Popen(["cat", mount / "slow"], stdout=subprocess.DEVNULL)
        try:
            wait_for("the read is under way", lambda: mount.fetched() > 3)
            with opened(export / "slow", os.O_WRONLY) as slow:
                os.write(slow, b"changed")
            wait_for("the mount hears of it",
                     lambda: (mount / "slow").stat().st_mtime_ns == (export / "slow").stat().st_mtime_ns)
            fetched = mount.fetched()
            (export / "removed").unlink()
            wait_for("the name goes", lambda: not (mount / "removed").exists())
            assert mount.fetched() <= fetched + 128 * KIB
        finally:
            mount.cli("config", "set", "download.rate", "0")
            reader.wait()


@pytest.mark.parametrize("setting", ["upload.rate", "download.rate"])
def test_a_cap_slows_a_transfer_down_until_it_is_lifted(world, export, setting):
    data, rate = noise(16 * MIB), 256 * KIB
    ((world.dir if setting == "upload.rate" else export) / "file").write_bytes(data)
    mount = world.mount("-o", f"{setting}=256K/s")
    source, target = world.dir / "file", mount / "file"
    if setting == "download.rate":
        source, target = target, source
    began = time.monotonic()
    copier = subprocess.Popen(["cp", source, target])

    def moved():
        return mount.link.bytes_up + mount.link.bytes_down
    wait_for("data flows", lambda: moved() > rate)
    assert moved() < rate * (time.monotonic() - began) + 128 * KIB
    mount.cli("config", "set", setting, "0")
    assert copier.wait() == 0
    assert_synced(mount, export)
    assert content(target) == data


def test_a_cap_that_would_starve_the_link_is_refused(world):
    world.mount().try_cli("config", "set", "upload.rate", "100").assert_refused("at least 16")
