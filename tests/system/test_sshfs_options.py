"""What sshfs users type."""
import errno
import os
import re
import stat

import pytest

from harness import content, is_mounted, wait_for
from test_ssh import Sshd


@pytest.fixture
def sshd(world):
    return world.adopt(Sshd(world))


def error_of(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return caught.value.errno


def test_an_sshfs_command_line_mounts_and_makes_the_mount_point(world, sshd):
    (world.export / "note").write_text("hello")
    (world.export / "note").chmod(0o600)
    path, source = world.dir / "new/mnt", f"desk:{world.export}/"
    options = "reconnect,cache=yes,kernel_cache,idmap=user,serveraliveinterval=15,umask=027,disable_hardlink"
    argv = ("stagefs", "-p", sshd.port, "-F", sshd.config.name, "-s", "-o", options,
            "-odiscovery=off", "-C")
    world.run(*argv, f"{source}absent", path, cwd=sshd.home, check=False).assert_refused("absent")
    assert not path.parent.exists()

    world.run(*argv, source, path, "-o", "sshfs_sync", cwd=sshd.home)
    assert sshd.link.connections == 0
    assert world.run("findmnt", "-no", "SOURCE", path).stdout == f"{source}\n"
    assert stat.filemode((path / "note").stat().st_mode) == "-rwxr-x---"
    assert error_of(os.link, path / "note", path / "link") in (errno.ENOSYS, errno.EPERM)
    (path / "note").write_text("at once")
    assert content(world.export / "note") == b"at once"
    assert stat.S_IMODE((world.export / "note").stat().st_mode) == 0o600
    world.run("stagefs", "umount", path)
    assert not is_mounted(path)


def test_every_option_in_the_help_of_sshfs_is_taken_or_refused_with_advice(world):
    values = {"idmap": "user", "ssh_protocol": "2", "umask": "22", "ssh_command": "false"}
    names = re.findall(r"^ +-o (?:\[no\])?([a-z_]+)(=| )", world.run("sshfs", "-h").stdout, re.M)
    options = [name + (f"={values.get(name, 1)}" if sign == "=" else "") for name, sign in names]
    assert len(options) > 40
    refused = set()
    # The last option ends the command before it connects.
    while "the-end" not in (said := world.run("stagefs", "-o", ",".join([*options, "the-end"]),
                                              "desk:", "mnt", check=False).stderr):
        option = re.fullmatch(r"stagefs: the option '(.*)' does not work here: .{20,}\n", said)
        assert option, said
        options.remove(option[1])
        refused.add(option[1].partition("=")[0])
    assert refused == {"uidfile", "gidfile", "sftp_server", "directport", "passive", "modules", "subdir",
                       "from_code", "to_code"}
    world.run("stagefs", "-1", "desk:", "mnt", check=False).assert_refused("protocol 2", status=2)


def test_symlinks_are_transformed_followed_or_contained(world, sshd):
    export, alias = world.export, world.dir / "alias"
    alias.symlink_to(export)
    (world.folder("export/a/b") / "file").write_text("inside")
    (world.dir / "secret").write_text("outside")
    links = {"a/b/absolute": f"{export}/a/b/file", "a/root": f"{alias}", "a/up": "../a/folder/absolute",
             "a/folder": f"{alias}/a/b", "near": "a/b/file", "out": f"{world.dir}/secret", "loop": "loop",
             "climb": "../secret", "dangling": "nothing", "lookalike": f"{export}2/a", "self": ".",
             "detour": "self/../secret", "far-detour": f"{export}/self/../secret", "back": "a/../near"}
    for name, target in links.items():
        (export / name).symlink_to(target)

    def mount_with(*flags):
        return world.mount("-F", sshd.config, *flags, source=f"desk:{alias}")

    mount = mount_with("-o", "transform_symlinks,pump_command=stagefs-pump")
    assert {name: os.readlink(mount / name) for name in links} == links | {
        "a/b/absolute": "file", "a/root": "..", "a/folder": "b", "far-detour": "self/../secret"}
    (mount / "a/folder").rename(mount / "a/b/moved")
    assert os.readlink(mount / "a/b/moved") == "." and (mount / "a/b/moved").lstat().st_size == 1
    (mount / "a/b/moved").rename(mount / "a/folder")
    mount.unmount()
    assert os.readlink(export / "a/folder") == links["a/folder"]

    mount = mount_with("-d", "-o", "follow_symlinks,LogLevel=VERBOSE")
    assert "ssh: Authenticated" in mount.log()
    assert {each.name for each in os.scandir(mount / "a") if each.is_file(follow_symlinks=False)} == {"up"}
    assert content(mount / "a/up") == content(mount / "a/folder/file") == b"inside"
    assert [error_of(open, mount / name) for name in ("out", "climb", "loop", "dangling")] == [
        errno.EPERM, errno.EPERM, errno.ELOOP, errno.ENOENT]
    assert {error_of(open, mount / name) for name in ("detour", "far-detour")} == {errno.EPERM}
    assert content(mount / "back") == content(mount / "self/near") == b"inside"
    (mount / "near").write_text("through the link")
    (mount / "a/up").unlink()
    (export / "nothing").write_text("something")
    wait_for("the link leads somewhere", lambda: stat.S_ISREG((mount / "dangling").lstat().st_mode))
    assert content(mount / "a/b/file") == b"through the link"
    mount.unmount()
    assert content(export / "a/b/file") == b"through the link" and (export / "near").is_symlink()
    assert not (export / "a/up").is_symlink()

    mount = mount_with("-o", "contain_symlinks")
    assert content(mount / "near") == b"through the link"
    assert {error_of(os.readlink, mount / name) for name in ("a/root", "climb")} == {errno.EPERM}
