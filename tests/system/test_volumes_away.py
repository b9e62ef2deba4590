"""An unmounted disk is reported as away, and its files are not treated as deleted."""
import os

import pytest

from harness import content, wait_for
from harness.disks import Bind, Ext4, Tmpfs
from harness.network_disks import Sshfs
from harness.volumes import (assert_others_go_on, assert_out_of_reach, assert_sync_waits_for, await_synced,
                             await_volume, mount_having_read, volumes)
from harness.writing import append, files_of, go_online, put

FILES = {"usb/doc": b"doc", "usb/folder/old": b"old", "home": b"home"}
UNREAD = ["usb/unread"]
CHANGED = {"doc": b"doc+1", "folder/new": b"new", "unread": b"never read"}


def change(mount):
    append(mount / "usb/doc", b"+1")
    put(mount.path, {"usb/folder/new": b"new"})
    (mount / "usb/folder/old").unlink()


def take_out(world, disk):
    """Restarts the pump with the disk unmounted."""
    world.pump.stop()
    disk.unmount()
    world.pump.start()


@pytest.mark.parametrize("kind, meanwhile", [
    (Ext4, "nothing"), (Ext4, "the pump restarts"), (Ext4, "the mount point is removed"),
    (Ext4, "another disk is there"), (Ext4, "the laptop restarts"), (Bind, "nothing"), (Tmpfs, "nothing")])
def test_changes_wait_for_a_disk_that_is_away(world, export, kind, meanwhile):
    disk = kind(world, export / "usb")
    mount = mount_having_read(world, FILES, UNREAD)
    mount.cli("offline")
    world.pump.restart()  # or the disk would be busy for some seconds, with the files that were read
    go_online(mount)
    mount.cli("offline")
    change(mount)
    if meanwhile == "the pump restarts":
        take_out(world, disk)
    else:
        disk.unmount()
    if meanwhile == "the mount point is removed":
        disk.path.rmdir()
    if meanwhile == "another disk is there":
        other = Ext4(world, disk.path)
        put(disk.path, {"doc": b"dog", "folder/old": b"odd"})
    there = files_of(disk.path)
    if meanwhile == "the laptop restarts":
        mount.stop()
        mount.start(connected=False)

    mount.cli("online")
    assert_others_go_on(mount, export)
    mount.try_cli("sync")
    assert files_of(disk.path) == there
    assert_sync_waits_for(mount, "usb")
    assert sorted(os.listdir(mount / "usb")) == ["doc", "folder", "unread"]
    assert content(mount / "usb/doc") == b"doc+1"
    assert_out_of_reach(mount / "usb/unread")

    if meanwhile == "another disk is there":
        other.unmount()
    disk.path.mkdir(exist_ok=True)
    disk.mount()
    await_synced(mount)
    assert files_of(disk.path) == files_of(mount / "usb") == CHANGED


@pytest.mark.parametrize("fate", ["unmounted", "dead"])
def test_a_disk_goes_and_returns_while_the_laptop_is_connected(world, export, fate):
    disk = (Ext4 if fate == "unmounted" else Sshfs)(world, export / "usb")
    mount = mount_having_read(world, FILES, UNREAD)
    leave, come_back = (disk.unmount, disk.mount) if fate == "unmounted" else (disk.die, disk.remount)
    leave()
    assert_out_of_reach(mount / "usb/unread")
    assert content(mount / "usb/folder/old") == b"old"
    change(mount)
    assert_others_go_on(mount, export)
    assert_sync_waits_for(mount, "usb")
    await_volume(mount, "usb", "away" if fate == "unmounted" else "not answering")
    assert volumes(mount)[""] == "present" and "usb" in mount.cli("status")
    come_back()
    wait_for("the changes arrive unasked", lambda: mount.status()["unsent"]["changes"] == 0)
    await_volume(mount, "usb", "present")
    await_synced(mount)
    assert files_of(disk.path) == files_of(mount / "usb") == CHANGED


def test_a_disk_that_is_forgotten_is_gone_and_edits_are_put_back(world, export):
    disk = Ext4(world, export / "usb")
    mount = mount_having_read(world, FILES, UNREAD)
    take_out(world, disk)
    append(mount / "usb/doc", b"+1")
    assert "usb" in world.pump.cli("volumes")
    await_volume(mount, "usb", "away")
    world.pump.cli("forget", disk.path)
    wait_for("sync succeeds", lambda: not mount.try_cli("sync").returncode)
    assert files_of(disk.path) == {"doc": b"doc+1"}
    wait_for("the rest goes from the mount", lambda: os.listdir(mount / "usb") == ["doc"])
    wait_for("it goes from status", lambda: volumes(mount) == {"": "present"})
    world.pump.restart()
    assert "usb" not in world.pump.cli("volumes")


def test_forgetting_what_is_no_volume_is_refused(world, export, mount):
    put(export, {"folder/file": b""})
    forget = "stagefs-pump", "forget", "--state", world.pump.state, export / "folder"
    world.run(*forget, check=False).assert_refused("folder")


@pytest.mark.parametrize("end", ["returns", "is forgotten"])
def test_without_the_disk_of_the_root_the_mount_is_disconnected(world, export, end):
    put(export, {"stray": b"under the mount point"})
    disk = Ext4(world, export)
    mount = mount_having_read(world, {"doc": b"doc", "other": b"other"})
    mount.cli("offline")
    append(mount / "doc", b"+1")
    take_out(world, disk)
    mount.try_cli("online")
    refusal = mount.try_cli("sync")
    assert os.listdir(export) == ["stray"] and refusal.returncode == 1
    mount.await_state("disconnected")
    assert files_of(mount.path) == {"doc": b"doc+1", "other": b"other"}
    if end == "returns":
        disk.mount()
        go_online(mount)
        await_synced(mount)
        assert files_of(export) == {"doc": b"doc+1", "other": b"other"}
    else:
        world.pump.cli("forget", export)
        go_online(mount)
        mount.cli("sync")
        assert files_of(export) == {"doc": b"doc+1", "stray": b"under the mount point"}
