"""At the border between two volumes, the mount answers as the desktop would."""
import errno
import os

import pytest

from harness import MIB, wait_for
from harness.btrfs import Btrfs
from harness.disks import Bind, Ext4, Overlay, Tmpfs
from harness.volumes import mount_having_read, volumes
from harness.writing import append, assert_synced, fails_with, files_of, go_online, mount_offline, put


@pytest.mark.parametrize("kind", [Ext4, Bind, Btrfs])
def test_rename_and_link_do_not_cross_and_mv_does(world, export, kind):
    if kind is Btrfs:
        Btrfs(world, export).subvolume("usb")
    else:
        kind(world, export / "usb")
    mount = mount_offline(world, {"file": b"file", "folder/inner": b"inner", "usb/doc": b"doc"})
    put(mount.path, {"new": b"new", "usb/made/new": b"made"})
    for source, target in [("file", "usb/file"), ("usb/doc", "doc"), ("new", "usb/new"),
                           ("file", "usb/made/file"), ("usb/made/new", "out")]:
        for function in os.rename, os.link:
            with fails_with(errno.EXDEV):
                function(mount / source, mount / target)
    for source, target in ("folder", "usb/folder"), ("file", "usb/doc"):
        with fails_with(errno.EXDEV):
            os.rename(mount / source, mount / target)
    world.run("mv", "file", "folder", "usb", cwd=mount.path)
    (mount / "usb/doc").rename(mount / "usb/made/doc")
    go_online(mount)
    assert_synced(mount, export)
    assert files_of(export) == {"new": b"new", "usb/file": b"file", "usb/folder/inner": b"inner",
                                "usb/made/doc": b"doc", "usb/made/new": b"made"}


def test_a_mount_point_stays_where_it_is(world, export):
    Tmpfs(world, export / "usb")
    (export / "empty").mkdir()
    mount = mount_offline(world, {})
    for function, *names in (os.rename, "usb", "moved"), (os.rmdir, "usb"), (os.rename, "empty", "usb"):
        with fails_with(errno.EBUSY):
            function(*(mount / name for name in names))
    go_online(mount)
    assert_synced(mount, export)


def test_a_volume_moves_with_the_folder_above_it(world, export):
    Tmpfs(world, export / "media/usb")
    mount = mount_having_read(world, {"media/usb/doc": b"doc"})
    (mount / "media").rename(mount / "disks")
    append(mount / "disks/usb/doc", b"+1")
    assert_synced(mount, export)
    assert files_of(export) == {"disks/usb/doc": b"doc+1"}
    wait_for("status follows", lambda: volumes(mount) == {"": "present", "disks/usb": "present"})


def test_a_read_only_volume_gives_erofs(world, export):
    Bind(world, export / "disc")
    put(export, {"disc/old": b"old", "disc/folder/inner": b"inner"})
    world.run("mount", "-o", "remount,bind,ro", export / "disc")
    mount = mount_offline(world, {})
    old, new = mount / "disc/old", mount / "disc/new"
    for function, *arguments in [(append, old, b"x"), (append, new, b"x"), (os.truncate, old, 0),
                                 (os.unlink, old), (os.mkdir, new), (os.rename, old, new),
                                 (os.link, old, new), (os.symlink, "x", new), (os.chmod, old, 0o600),
                                 (os.utime, old)]:
        with fails_with(errno.EROFS):
            function(*arguments)
    put(mount.path, {"beside": b"beside"})
    go_online(mount)
    assert_synced(mount, export)


def test_statvfs_shows_each_volumes_own_disk(world, export):
    def room(path):
        found = os.statvfs(path)
        return found.f_blocks * found.f_frsize, found.f_bavail * found.f_frsize

    Tmpfs(world, export, 20 * MIB)
    Tmpfs(world, export / "usb", 8 * MIB)
    mount = mount_having_read(world, {"usb/folder/file": bytes(MIB)})
    expected = {"": (20 * MIB, 20 * MIB), "usb": (8 * MIB, 7 * MIB), "usb/folder/file": (8 * MIB, 7 * MIB)}
    assert {name: room(mount / name) for name in expected} == expected
    mount.cli("offline")
    assert {name: room(mount / name) for name in expected} == expected
    put(mount.path, {"usb/new": bytes(MIB)})
    assert (room(mount.path), room(mount / "usb")) == ((20 * MIB, 20 * MIB), (8 * MIB, 6 * MIB))


def test_a_lower_folder_of_overlayfs_is_not_renamed_and_mv_works(world, export):
    disk = Overlay(world, export, redirect_dir="off")
    put(export, {"lower/file": b"file"})
    disk.age()
    mount = mount_having_read(world, {})
    with fails_with(errno.EXDEV):
        os.rename(mount / "lower", mount / "moved")
    world.run("mv", "lower", "moved", cwd=mount.path)
    assert_synced(mount, export)
    assert files_of(export) == {"moved/file": b"file"}
