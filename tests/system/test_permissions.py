"""The mount accepts what the pump's user may do, and shows the modes that the desktop will have."""
import errno
import os
import stat

import pytest

from harness import snapshot
from harness.disks import Ext4
from harness.users import OTHER_USER, STRANGERS, TEAM, USER, start_pump_as_user
from harness.writing import append, assert_synced, fails_with, files_of, go_online, mount_offline, opened, put

OWNERS = {  # of files, and then of folders
    "shared": (OTHER_USER, TEAM, 0o664), "guarded": (OTHER_USER, TEAM, 0o644),
    "foreign": (OTHER_USER, STRANGERS, 0o664), "listed": (OTHER_USER, STRANGERS, 0o644),
    "closed/file": (USER, USER, 0o644), "sticky/theirs": (OTHER_USER, TEAM, 0o664),
    "sticky/mine": (USER, USER, 0o644), "mine": (USER, USER, 0o644),
    "closed": (OTHER_USER, TEAM, 0o755), "sticky": (OTHER_USER, TEAM, 0o1777)}
FILES = dict.fromkeys(list(OWNERS)[:-2], b"base")


@pytest.fixture
def mount(world, export):
    """An offline laptop, whose pump is USER's."""
    Ext4(world, export)
    put(export, FILES)
    for name, (user, group, mode) in OWNERS.items():
        os.chown(export / name, user, group)
        os.chmod(export / name, mode)
    world.run("setfacl", "-m", f"user:{USER}:rw", export / "listed")
    start_pump_as_user(world)
    return mount_offline(world, {})


def finish(mount, export, changed):
    go_online(mount)
    mount.cli("sync")
    assert files_of(export) == {name: data for name, data in (FILES | changed).items() if data is not None}
    assert_synced(mount, export)


def test_a_file_of_anothers_that_is_writable_can_be_touched_and_saved(world, mount, export):
    before = (export / "shared").stat().st_mtime_ns
    world.run("touch", mount / "shared")
    finish(mount, export, {})
    assert (export / "shared").stat().st_mtime_ns > before
    mount.cli("offline")
    for name in "shared", "listed":
        append(mount / name, b"+1")
        world.run("touch", mount / name)
        append(mount / name, b"+2")
    finish(mount, export, {"shared": b"base+1+2", "listed": b"base+1+2"})
    assert (export / "shared").stat().st_uid == OTHER_USER


def test_only_the_owner_sets_a_time_or_a_mode(mount, export):
    for function, argument in (os.utime, (1, 2)), (os.chmod, 0o666):
        for name in "shared", "sticky":
            with fails_with(errno.EPERM):
                function(mount / name, argument)
        function(mount / "mine", argument)
    finish(mount, export, {})


def test_an_unwritable_file_cannot_be_opened_for_writing(mount, export):
    for name in "guarded", "foreign":
        for flags in os.O_WRONLY | os.O_APPEND, os.O_RDWR, os.O_WRONLY | os.O_TRUNC:
            with fails_with(errno.EACCES), opened(mount / name, flags):
                pass
        for function, *arguments in (os.truncate, 0), (os.utime,):
            with fails_with(errno.EACCES):
                function(mount / name, *arguments)
    (mount / "foreign").unlink()
    finish(mount, export, {"foreign": None})


def test_names_in_an_unwritable_folder_cannot_change(mount, export):
    old, new = mount / "closed/file", mount / "closed/new"
    for function, *arguments in [(append, new, b"x"), (os.mkdir, new), (os.symlink, "x", new),
                                 (os.link, mount / "mine", new), (os.rename, mount / "mine", new),
                                 (os.unlink, old), (os.rename, old, mount / "out")]:
        with fails_with(errno.EACCES):
            function(*arguments)
    append(old, b"+1")
    finish(mount, export, {"closed/file": b"base+1"})


def test_a_sticky_folder_guards_the_files_of_others(mount, export):
    theirs, mine = mount / "sticky/theirs", mount / "sticky/mine"
    for function, *arguments in [(os.unlink, theirs), (os.rename, theirs, mount / "out"),
                                 (os.rename, mine, theirs)]:
        with fails_with(errno.EPERM):
            function(*arguments)
    mine.unlink()
    put(mount.path, {"sticky/new": b"new"})
    finish(mount, export, {"sticky/mine": None, "sticky/new": b"new"})


def test_an_immutable_file_gives_eperm(world, export):
    Ext4(world, export)
    put(export, {"fixed": b"base", "other": b"other", "sealed/file": b"file"})
    world.run("chattr", "+i", export / "fixed", export / "sealed")
    mount = mount_offline(world, {})
    fixed = mount / "fixed"
    for function, *arguments in [(append, fixed, b"x"), (os.truncate, fixed, 0), (os.unlink, fixed),
                                 (os.chmod, fixed, 0o600), (os.utime, fixed), (os.link, fixed, mount / "new"),
                                 (os.rename, fixed, mount / "new"), (os.rename, mount / "other", fixed),
                                 (os.mkdir, mount / "sealed/new"), (os.unlink, mount / "sealed/file")]:
        with fails_with(errno.EPERM):
            function(*arguments)
    go_online(mount)
    assert_synced(mount, export)


SET_ID = {
    "chmod u+s": lambda root: (root / "plain").chmod(0o4755),
    "chmod g+s": lambda root: (root / "plain").chmod(0o2755),
    "create": lambda root: (root / "new").touch(0o6755),
    "write to a set-id file": lambda root: append(root / "set-id", b"+1"),
    "chmod a set-id file": lambda root: (root / "set-id").chmod(0o4750),
    "chmod a folder": lambda root: (root / "folder").chmod(0o3755),
    "mkdir in a set-gid folder": lambda root: (root / "team/new").mkdir(),
}


def test_set_id_bits_show_at_once_as_the_desktop_will_have_them(world, export):
    def modes(root):
        return {name: facts["mode"] for name, facts in snapshot(root).items()}

    for name in SET_ID:
        put(export / name, dict.fromkeys(["plain", "set-id", "folder/file", "team/file"], b"base"))
        (export / name / "set-id").chmod(0o4755)
        (export / name / "team").chmod(0o2775)
    mount = mount_offline(world, {})
    for name, act in SET_ID.items():
        act(mount / name)
    shown = modes(mount.path)
    go_online(mount)
    assert_synced(mount, export)
    assert shown == modes(export)
    assert stat.S_IMODE((export / "chmod u+s/plain").stat().st_mode) == 0o755
