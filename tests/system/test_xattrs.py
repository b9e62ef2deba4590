"""Extended attributes in the `user.` namespace. The operation fuzzer covers their ordinary semantics."""
import errno
import os

from harness import files_under, noise, wait_for
from harness.calls import set_xattrs, supports_xattrs, xattrs_of, xattrs_under
from harness.disks import Ext4, Tmpfs
from harness.release import from_release, upgrade
from harness.staging import PLAIN
from harness.writing import (append, assert_synced, fails_with, go_online, opened, put, save_by_rename,
                             start_unprivileged_pump, unsent)

RED, BLUE = {"user.tag": b"red"}, {"user.tag": b"blue"}


def kernel_requests(mount):
    return mount.status()["kernel_requests"]


def await_xattrs(root, expected):
    wait_for(f"{root} has {expected}", lambda: xattrs_under(root) == expected)


def test_they_travel_both_ways_and_never_by_a_surrogate(world, export, surrogate):
    put(export, {"file": noise(1000), "folder/inner": b""})
    secret = {"user.origin": b"https://secret.example/" + bytes(range(256)), "user.empty": b""}
    expected = {"file": secret, "folder": RED, ".": RED}
    for path, attributes in expected.items():
        set_xattrs(export / path, attributes)
    mount, other = world.mount(*PLAIN, surrogates=[surrogate]), world.mount()
    assert xattrs_under(mount.path) == expected
    mount.stage()
    blobs = surrogate.files()
    assert blobs and not any(b"secret.example" in path.read_bytes() for path in files_under(surrogate.dir))

    os.removexattr(export / "file", "user.empty")
    os.removexattr(export, "user.tag")
    set_xattrs(export / "folder", BLUE)
    set_xattrs(export / "folder/inner", RED)
    await_xattrs(mount.path, xattrs_under(export))

    set_xattrs(mount / "file", BLUE)
    set_xattrs(mount.path, BLUE)
    os.removexattr(mount / "folder", "user.tag")
    expected = {"file": {"user.origin": secret["user.origin"]} | BLUE, "folder/inner": RED, ".": BLUE}
    assert_synced(mount, export)
    assert xattrs_under(export) == xattrs_under(mount.path) == expected
    await_xattrs(other.path, expected)


def test_offline_they_are_read_changed_and_merged_with_the_desktops(world, export):
    names = "merged", "edited", "saved", "saved here", "both edit"
    put(export, dict.fromkeys(names, b"old"))
    for name in names:
        set_xattrs(export / name, RED)
    mount = world.mount()

    def are_known_offline():
        mount.cli("offline")
        try:
            return xattrs_under(mount.path) == dict.fromkeys(names, RED)
        except OSError as error:
            assert error.errno == errno.EHOSTUNREACH
            go_online(mount)

    wait_for("the attributes have been fetched unasked", are_known_offline)
    go_online(mount)
    assert all((mount / name).read_bytes() == b"old" for name in names)
    mount.cli("offline")
    ours, theirs = {"user.ours": b"1"}, {"user.theirs": b"2"}
    for name in "merged", "edited", "saved":
        set_xattrs(mount / name, ours)
    save_by_rename(mount / "saved here", b"new")
    append(mount / "both edit", b" ours")
    (mount / "both make").mkdir()
    set_xattrs(mount / "both make", ours)
    assert xattrs_of(mount / "saved here") == RED
    assert "merged: extended attributes changed" in mount.cli("unsent")
    put(mount.path, {"given up/file": b"data"})
    for name in "given up", "given up/file":
        set_xattrs(mount / name, ours)
    mount.cli("discard", "given up", "--save-to", world.dir / "saved")
    assert xattrs_under(world.dir / "saved") == {".": ours, "file": ours}
    mount.kill()

    (export / "both make").mkdir()
    for name in "merged", "saved here", "both make":
        set_xattrs(export / name, theirs)
    append(export / "edited", b" theirs")
    append(export / "both edit", b" theirs")
    save_by_rename(export / "saved", b"theirs")
    mount.start()
    mount.cli("sync")
    [conflict] = mount.status()["conflict_list"]
    assert xattrs_under(export) == {
        "merged": RED | ours | theirs, "edited": RED | ours, "saved": ours, "saved here": RED | theirs,
        "both make": ours | theirs, "both edit": RED, conflict["copy"]: RED}
    await_xattrs(mount.path, xattrs_under(export))


def test_they_stay_with_a_file_through_merged_and_retargeted_changes(world, export):
    put(export, dict.fromkeys(("linked over", "tagged first", "moved first"), b"old"))
    set_xattrs(export / "linked over", RED)
    mount = world.mount()
    assert xattrs_under(mount.path) == {"linked over": RED}
    mount.cli("offline")
    (mount / "linked over").unlink()
    put(mount.path, {"temporary": b"new"})
    set_xattrs(mount / "temporary", BLUE)
    os.link(mount / "temporary", mount / "linked over")
    (mount / "temporary").unlink()
    set_xattrs(mount / "tagged first", BLUE)
    for name, new_name in ("tagged first", "one"), ("moved first", "two"):
        (mount / name).rename(mount / new_name)
        save_by_rename(export / name, b"theirs")
    set_xattrs(mount / "two", BLUE)
    go_online(mount)
    assert xattrs_under(export) == dict.fromkeys(("linked over", "one", "two"), BLUE)
    assert_synced(mount, export)


def test_rsync_and_cp_carry_them(world, export):
    source, back = world.folder("source"), world.dir / "back"
    put(source, {"plain": b"1", "tagged": b"2", "folder/read-only": b"3"})
    for name in "tagged", "folder", "folder/read-only":
        set_xattrs(source / name, RED | {"user.name": name.encode()})
    (source / "folder/read-only").chmod(0o444)
    (source / "folder").chmod(0o555)
    (source / "link").symlink_to("tagged")
    start_unprivileged_pump(world)
    mount = world.mount()
    rsync = "rsync", "-aXi", f"{source}/", mount / "rsync"
    world.run(*rsync)
    world.run("cp", "-a", "--preserve=xattr", source, mount / "cp")
    assert_synced(mount, export)
    assert xattrs_under(export / "rsync") == xattrs_under(export / "cp") == xattrs_under(source)
    assert world.run(*rsync).stdout == ""

    # rsync replaces the file as an editor would, but it decides on the attributes itself.
    (source / "tagged").unlink()
    put(source, {"tagged": b"no longer"})
    world.run(*rsync)
    assert_synced(mount, export)
    world.run("cp", "-a", "--preserve=xattr", mount / "rsync", back)
    assert xattrs_under(export / "rsync") == xattrs_under(back) == xattrs_under(source)

    mount.cli("offline")
    read_only = mount / "cp/folder/read-only"
    read_only.chmod(0o644)
    set_xattrs(read_only, BLUE)
    read_only.chmod(0o444)
    go_online(mount)
    assert_synced(mount, export)
    assert os.getxattr(export / "cp/folder/read-only", "user.tag") == b"blue"


def test_what_a_volume_cannot_hold_is_refused_at_the_call(world, export):
    Ext4(world, export / "ext4")
    Tmpfs(world, export / "tmpfs")
    world.run("mount", "-t", "ramfs", "ramfs", world.folder("export/ramfs"))
    put(export, dict.fromkeys(["ext4/file", "tmpfs/file", "ramfs/file"], b""))
    mount = world.mount()
    assert xattrs_under(mount.path) == {}
    mount.cli("offline")
    with fails_with(errno.EOPNOTSUPP):
        set_xattrs(mount / "ramfs/file", RED)
    for name in "trusted.tag", "security.tag", "tag":
        with fails_with(errno.EOPNOTSUPP):
            os.setxattr(mount / "ext4/file", name, b"")
    rooms = {"ext4": 4060, "tmpfs": 65536}
    if not supports_xattrs(export / "tmpfs"):
        del rooms["tmpfs"]
    for volume, room in rooms.items():
        with fails_with(errno.ENOSPC):
            os.setxattr(mount / volume / "file", "user.z", bytes(room - 19))
        os.setxattr(mount / volume / "file", "user.z", bytes(room - 20))
        with fails_with(errno.ENOSPC):
            os.setxattr(mount / volume / "file", "user.a", b"")
    go_online(mount)
    assert_synced(mount, export)
    # Merged into one change, these two need the room in the other order.
    mount.cli("offline")
    os.removexattr(mount / "ext4/file", "user.z")
    os.setxattr(mount / "ext4/file", "user.a", bytes(4040))
    go_online(mount)
    assert_synced(mount, export)
    assert xattrs_under(export) == xattrs_under(mount.path)
    assert list(xattrs_of(export / "ext4/file")) == ["user.a"]


def test_an_old_pump_refuses_them_and_an_old_laptop_leaves_them(world, export):
    put(export, {"file": b"old"})
    set_xattrs(export / "file", RED)
    pump = from_release(world.start_pump(start=False))
    pump.start()
    mount = world.mount()
    with fails_with(errno.EOPNOTSUPP):
        set_xattrs(mount / "file", BLUE)
    assert xattrs_of(mount / "file") == {} and unsent(mount)["changes"] == 0

    pump.stop()
    upgrade(pump)
    pump.start()
    mount.cli("online")
    await_xattrs(mount.path, {"file": RED})
    old = from_release(world.mount(start=False))
    old.start()
    save_by_rename(old / "file", b"new")
    old.cli("sync")
    assert (export / "file").read_bytes() == b"new" and xattrs_of(export / "file") == RED


def test_writing_and_listing_do_not_ask_for_them(world, export):
    names = [f"folder/{number}" for number in range(200)]
    put(export, dict.fromkeys(names, b""))
    for name in names:
        set_xattrs(export / name, RED)
    (export / "program").write_bytes(b"#!/bin/sh\n")
    (export / "program").chmod(0o6755)
    mount = world.mount()
    with opened(mount / "log", os.O_CREAT | os.O_WRONLY) as fd:
        before = kernel_requests(mount)
        for _ in range(200):
            os.write(fd, b"line\n")
        assert kernel_requests(mount) - before < 220

    # Offline, a round trip would be an error. Some versions of ls list each file's attributes.
    assert len(xattrs_under(mount.path)) == 200
    mount.cli("offline")
    before = kernel_requests(mount)
    assert world.run("ls", "-l", mount / "folder").stderr == ""
    assert kernel_requests(mount) - before < 250

    # The price of the first saving is that the mount clears set-id bits itself.
    os.chown(mount / "program", os.getuid(), os.getgid())
    assert (mount / "program").stat().st_mode & 0o7777 == 0o755
