"""A save by rename keeps the group, ACL and extended attributes of the file that it replaces."""
import os

import pytest

from harness.disks import Ext4
from harness.users import OTHER_USER, STRANGERS, TEAM, USER, start_pump_as_user
from harness.writing import assert_synced, files_of, go_online, mount_offline, put

COPY = "echo 2 > {0}; chmod 660 {0}"
SAVES = {  # a script for each sync
    "sed": ["sed -i s/1/2/ file"],
    "the temporary file is sent first": [COPY.format("new"), "mv new file"],
    "aside, create, remove": ["mv file file~; " + COPY.format("file") + "; rm file~"],
    "aside, create, remove, each sent": ["mv file file~", COPY.format("file"), "rm file~"],
}


def attributes(path):
    status = path.stat()
    return status.st_gid, oct(status.st_mode), {name: os.getxattr(path, name) for name in os.listxattr(path)}


def set_attrs(world, path, group, note):
    """The mode becomes 660, but the group may only read: without the ACL, it could write."""
    os.chown(path, USER, group)
    world.run("setfacl", "--set", f"user::rw,user:{OTHER_USER}:rw,group::r,other::-", path)
    os.setxattr(path, "user.note", note)
    return attributes(path)


def run_in_turn(world, mount, scripts):
    for script in scripts:
        mount.cli("offline")
        world.run("sh", "-ec", script, cwd=mount.path)
        go_online(mount)
        assert_synced(mount, world.export)


@pytest.mark.parametrize("save, pump", [*((save, "user") for save in SAVES), ("sed", "root")])
def test_a_save_keeps_them(world, export, save, pump):
    Ext4(world, export)
    put(export, {"file": b"1\n"})
    before = set_attrs(world, export / "file", TEAM, b"kept")
    if pump == "user":
        start_pump_as_user(world)
    run_in_turn(world, mount_offline(world, {}), SAVES[save])
    assert files_of(export) == {"file": b"2\n"} and attributes(export / "file") == before


def test_a_group_that_the_pump_may_not_set_does_not_stop_the_save(world, export):
    Ext4(world, export)
    put(export, {"file": b"1\n"})
    set_attrs(world, export / "file", STRANGERS, b"kept")
    start_pump_as_user(world)
    run_in_turn(world, mount_offline(world, {}), SAVES["sed"])
    assert files_of(export) == {"file": b"2\n"} and os.getxattr(export / "file", "user.note") == b"kept"


def test_an_old_file_that_is_moved_over_another_keeps_its_own(world, export):
    Ext4(world, export)
    put(export, dict.fromkeys(["plain", "with_acl", "first", "second"], b"base"))
    for name in "first", "second":
        set_attrs(world, export / name, TEAM, b"replaced")
    before = attributes(export / "plain"), set_attrs(world, export / "with_acl", STRANGERS, b"moved")
    run_in_turn(world, mount_offline(world, {}), ["mv plain first; mv with_acl second"])
    assert (attributes(export / "first"), attributes(export / "second")) == before
