"""A change reaches the file that it was made to, whatever numbers the desktop's disks have today."""
import os
import shutil

import pytest

from harness import await_same_tree, wait_for
from harness.btrfs import Btrfs
from harness.disks import Ext4
from harness.volumes import await_volume, mount_having_read, volumes
from harness.writing import append, assert_synced, files_of, go_online, mount_offline, put

WORK = {"notes": b"notes", "thesis/one": b"one", "thesis/two": b"two"}


def work_and_backup(world):
    disk = Btrfs(world, world.export)
    disk.subvolume("work")
    put(world.export / "work", WORK)
    disk.subvolume("backup", snapshot_of="work")
    return disk


@pytest.mark.parametrize("pump", ["restarted", "running"])
def test_a_subvolume_and_its_snapshot_swap_st_dev(world, export, pump):
    disk = work_and_backup(world)
    mount = mount_offline(world, {})
    append(mount / "work/notes", b"+1")
    shutil.rmtree(mount / "backup/thesis")
    if pump == "restarted":
        world.pump.stop()
    disk.remount()
    if pump == "restarted":
        world.pump.start()
    go_online(mount)
    mount.cli("sync")
    assert files_of(export / "work") == WORK | {"notes": b"notes+1"}
    assert files_of(export / "backup") == {"notes": b"notes"}
    assert_synced(mount, export)


def test_a_reboot_changes_no_inode_number_and_voids_no_cache(world, export):
    def inodes():
        return {path: path.stat().st_ino for path in mount.path.rglob("*")}

    disk = work_and_backup(world)
    append(export / "work/notes", b"+newer")
    mount = mount_having_read(world, files_of(export))
    before, fetched = inodes(), mount.fetched()
    assert len(set(before.values())) == len(before)
    world.pump.stop()
    disk.remount()
    put(export, {"work/new": b"", "backup/new": b""})
    world.pump.start()
    await_same_tree(mount.path, export)
    assert before.items() < inodes().items() and mount.fetched() == fetched


def test_two_disks_swap_their_devices(world, export):
    disks = [Ext4(world, export / name) for name in ("one", "two")]
    mount = mount_offline(world, {"one/file": b"one", "two/file": b"two"})
    append(mount / "one/file", b"+1")
    (mount / "two/file").unlink()
    world.pump.stop()
    for disk in disks:
        disk.unmount()
    for disk in reversed(disks):
        disk.mount()
    world.pump.start()
    go_online(mount)
    assert_synced(mount, export)
    assert files_of(export) == {"one/file": b"one+1"}


def test_a_deleted_subvolume_is_deleted_and_not_away(world, export):
    work_and_backup(world)
    mount = mount_having_read(world, files_of(export))
    await_volume(mount, "backup", "present")
    world.run("btrfs", "subvolume", "delete", export / "backup")
    wait_for("it goes from the mount", lambda: os.listdir(mount.path) == ["work"])
    wait_for("it goes from status", lambda: volumes(mount) == {"": "present", "work": "present"})
    assert_synced(mount, export)
