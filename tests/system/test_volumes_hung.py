"""A volume that does not answer holds up only its own work."""
import os

import pytest

from harness import KIB, MIB, content, noise, wait_for
from harness.network_disks import Sshfs
from harness.volumes import (assert_others_go_on, assert_out_of_reach, assert_sync_waits_for, await_synced,
                             await_volume, mount_having_read)
from harness.writing import append, files_of, fsync

FILES = {"net/doc": b"doc", "net/cached": b"cached", "home": b"home"}


@pytest.mark.parametrize("first", ["a change", "a read"])
def test_other_work_goes_on(world, export, first):
    disk = Sshfs(world, export / "net")
    mount = mount_having_read(world, FILES, ["net/unread"])
    with disk.hung():
        if first == "a read":
            assert_out_of_reach(mount / "net/unread")
        append(mount / "net/doc", b"+1")
        fsync(mount / "net/doc")
        assert_others_go_on(mount, export)
        await_volume(mount, "net", "not answering")
        assert "not answering" in mount.cli("status")
        assert_sync_waits_for(mount, "net")
        assert sorted(os.listdir(mount / "net")) == ["cached", "doc", "unread"]
        assert content(mount / "net/cached") == b"cached"
        assert_out_of_reach(mount / "net/unread")
    await_volume(mount, "net", "present")
    await_synced(mount)
    assert files_of(disk.behind) == files_of(mount / "net") == {"doc": b"doc+1", "cached": b"cached",
                                                                "unread": b"never read"}


def test_a_change_that_hangs_half_way_arrives_once(world, export):
    disk, more = Sshfs(world, export / "net", slow=True), noise(4 * MIB)
    mount = mount_having_read(world, FILES)
    sent = disk.link.bytes_up
    disk.link.throttle(200 * KIB)
    append(mount / "net/doc", more)
    wait_for("the pump is writing", lambda: disk.link.bytes_up > sent + 50 * KIB)
    with disk.hung():
        disk.link.throttle(0)
        assert_others_go_on(mount, export)
        await_volume(mount, "net", "not answering")
        assert mount.status()["unsent"]["bytes"] == len(more)
    await_synced(mount)
    assert files_of(disk.behind) == {"doc": b"doc" + more, "cached": b"cached"}


def test_the_pump_stops_and_starts_meanwhile(world, export):
    disk = Sshfs(world, export / "net")
    pump = world.start_pump(start=False)
    # To look for leaks at exit, the sanitizer would wait for the thread that is stuck on the disk.
    pump.machine.env["LSAN_OPTIONS"] += ":detect_leaks=0"
    pump.start()
    mount = mount_having_read(world, FILES)
    with disk.hung():
        append(mount / "net/doc", b"+1")
        await_volume(mount, "net", "not answering")
        world.pump.restart()
        assert_others_go_on(mount, export)
        assert content(mount / "net/cached") == b"cached"
    await_synced(mount)
    assert files_of(disk.behind) == {"doc": b"doc+1", "cached": b"cached"}
