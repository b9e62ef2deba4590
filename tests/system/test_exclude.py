"""--exclude: what the pump leaves out is neither seen, watched, staged nor writable."""
import errno
import json
import os
import re
import shutil
from pathlib import Path

import pytest

from harness import programs_folder, wait_for
from harness.calls import exchange
from harness.disks import Exfat, Tmpfs
from harness.release import from_release, release_folder
from test_ssh import Sshd


def make(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"the desktop's {name}")


def tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def error_of(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return errno.errorcode[caught.value.errno]


def watched_inodes(pump):
    text = ""
    for info in Path(f"/proc/{pump.popen.pid}/fdinfo").iterdir():
        try:
            text += info.read_text()
        except FileNotFoundError:  # the pump has closed it
            pass
    return {int(number, 16) for number in re.findall(r"^inotify wd:\S+ ino:(\S+)", text, re.M)}


def unsent(mount):
    return {each["path"]: each["state"] for each in json.loads(mount.cli("unsent", "--json"))["files"]}


def test_excluded_paths_are_hidden_and_refused_at_the_call(world, surrogate):
    export = world.export
    make(export, "plain", ".ssh/id", "app/secret", "app/open", "project/.env", "project/code", "other/secret",
         "src/BUILD", "src/build/out")
    pump = world.start_pump("--exclude", ".ssh,.env", "--exclude", export / "app/secret",
                            "--exclude", "build", "--exclude", "/absent/key")
    mount = world.mount(surrogates=[surrogate])
    before = tree(export)
    visible = {"plain", "app/open", "project/code", "other/secret", "src/BUILD"}
    mount.stage()
    assert set(tree(mount.path)) == visible and mount.status()["staging"]["files"] == len(visible)
    assert watched_inodes(pump) == {(export / name).stat().st_ino
                                    for name in ("", "app", "project", "other", "src")}

    (mount / "project/code").unlink()
    (mount / "link").symlink_to("other")
    mount.cli("sync")
    mount.disconnect()
    mount.stop()
    mount.start(connected=False)
    assert [
        error_of(os.stat, mount / ".ssh"),
        error_of(os.mkdir, mount / ".ssh"),
        error_of(open, mount / "app/secret", "w"),
        error_of(os.rename, mount / "plain", mount / "other/.env"),
        error_of(os.link, mount / "plain", mount / "app/secret"),
        error_of(os.symlink, "other", mount / ".ssh"),
        error_of(os.symlink, "other", mount / "absent"),
        error_of(os.rename, mount / "link", mount / "absent"),
    ] == ["ENOENT"] + 7 * ["EACCES"]
    assert error_of(os.rename, mount / "app", mount / "exposed") == "EXDEV"
    assert error_of(os.rename, mount / "other", mount / "absent") == "EXDEV"
    assert error_of(exchange, mount / "other", mount / "app") == "EXDEV"
    (mount / "empty").mkdir()
    assert error_of(os.rename, mount / "empty", mount / "project") == "ENOTEMPTY"
    assert error_of(shutil.rmtree, mount / "project") == "ENOTEMPTY"
    (mount / "project").rename(mount / "moved")
    mount.reconnect()
    mount.cli("sync")
    del before["project/code"]
    before["moved/.env"] = before.pop("project/.env")
    assert tree(export) == before and os.listdir(mount / "moved") == []

    # The mount follows what the desktop does with excluded names, and with the folders above them.
    (export / "moved/.env").unlink()
    make(export, "empty/.env")
    (export / "app").rename(export / "was-app")
    (export / "other").rename(export / "app")
    wait_for("the renames show",
             lambda: (mount / "was-app/secret").exists() and not os.listdir(mount / "app"))
    assert error_of(os.rmdir, mount / "empty") == "ENOTEMPTY"
    (mount / "moved").rmdir()
    mount.cli("sync")
    assert not (export / "moved").exists() and mount.status()["conflicts"] == 0


def test_the_pump_refuses_what_an_old_mount_lets_through(world):
    make(world.export, "plain", "app/secret", "project/.env", "evil/key")
    before = tree(world.export)
    world.start_pump("--exclude", ".env", "--exclude", "/app/secret", "--exclude", "/?bsent/key")
    mount = from_release(world.mount(start=False))
    mount.start()
    assert set(tree(mount.path)) == {"plain", "evil/key"}
    (mount / ".env").write_text("new")
    os.link(mount / "plain", mount / "evil/.env")
    (mount / "absent").symlink_to("evil")
    (mount / "app").rename(mount / "exposed")
    (mount / "evil").rename(mount / "obsent")
    (mount / "project").rmdir()
    assert mount.try_cli("sync").returncode == 1
    wait_for("all are refused", lambda: len(mount.status()["refused"]) == 6)
    assert tree(world.export) == before
    assert sorted(os.listdir(world.export)) == ["app", "evil", "plain", "project"]


def test_work_from_before_an_exclusion_is_kept(world):
    make(world.export, "keys/edited", "keys/removed", "keys/cached", "unread", "saved")
    before = tree(world.export)
    mount = world.mount()
    for name in ("keys/edited", "keys/cached", "saved"):
        (mount / name).read_bytes()
    mount.disconnect()
    for name in ("keys/edited", "keys/new", "unread", "saved", "plain"):
        with open(mount / name, "a") as file:
            file.write(" and the laptop's")
    (mount / "keys/removed").unlink()

    plain_argv = list(world.pump.argv)
    world.pump.stop()
    world.pump.argv += ["--exclude", "keys, /unread, saved"]
    world.pump.start()
    mount.reconnect()
    assert mount.try_cli("sync").returncode == 1
    assert unsent(mount) == dict.fromkeys(["keys/edited", "keys/new", "keys/removed", "unread", "saved"],
                                          "refused")
    assert tree(world.export) == before | {"plain": b" and the laptop's"}
    assert os.listdir(mount.path) == ["plain"] and mount.status()["conflicts"] == 0
    mount.cli("discard", "saved", "--save-to", world.dir / "rescued")
    assert (world.dir / "rescued").read_bytes() == before["saved"] + b" and the laptop's"

    world.pump.stop()
    world.pump.argv = plain_argv
    world.pump.start()
    wait_for("the changes go through", lambda: mount.try_cli("sync").returncode == 0)
    del before["keys/removed"]
    for name in ("keys/edited", "keys/new", "unread", "plain"):
        before[name] = before.get(name, b"") + b" and the laptop's"
    assert tree(world.export) == before == tree(mount.path) and mount.status()["conflicts"] == 0


def test_another_letter_case_and_an_excluded_disk(world):
    Exfat(world, world.export / "usb")
    Tmpfs(world, world.export / "private")
    make(world.export, "usb/KEYS/id", "usb/sub/plain", "usb/App/secret")
    flags = ("--exclude", "keys", "--exclude", "private", "--exclude", "/usb/app/secret")
    world.start_pump(*flags)
    mount = world.mount()
    assert set(tree(mount.path)) == {"usb/sub/plain"}
    assert [volume["path"] for volume in mount.status()["volumes"]] == ["", "usb"]
    assert error_of(os.mkdir, mount / "usb/sub/Keys") == "EACCES"
    assert error_of(os.rename, mount / "usb/App", mount / "usb/exposed") == "EXDEV"
    (mount / "Keys").mkdir()
    mount.cli("sync")

    # A read-only pump cannot try out what the disk does.
    reader = world.mount(pump=world.start_pump("--read-only", *flags))
    assert set(tree(reader.path)) == {"usb/sub/plain"} and (reader / "Keys").exists()


def test_a_pattern_that_cannot_work_stops_the_pump(world):
    for pattern, cause in [("", "no pattern"), ("/", "whole export"), ("../up", "'..'"),
                           ("~/x", "not inside")]:
        world.run("stagefs-pump", "serve", "--listen", "127.0.0.1:0", "--exclude", pattern, world.export,
                  check=False).assert_refused(cause, status=1)


def test_over_ssh_no_pump_may_ignore_the_option(world):
    sshd = world.adopt(Sshd(world))
    make(sshd.home, "export/plain", "export/.ssh/id", "export/it's $HOME", "export/a.key", "export/private/a")
    source = f"desk:{sshd.home}/export"
    mount = world.mount("-o", f"{sshd.option},exclude=.ssh,*.key,noatime", "--exclude", "it's $HOME",
                        "--exclude", "~/export/private", source=source)
    assert os.listdir(mount.path) == ["plain"] and error_of(os.mkdir, mount / ".ssh") == "EACCES"

    # The laptop's shell has expanded these paths.
    make(sshd.home, "export/Smith; Jones/a", "export/b, c")
    path = world.folder("desk")
    said = world.run("env", f"HOME={world.folder('laptop')}", "stagefs", "mount", "-o", sshd.option,
                     "--state", world.dir / "desk-state", "--exclude", world.dir / "laptop/export/.ssh",
                     "--exclude", f"{path}/private,/Smith; Jones,b\\, c", source, path).stderr
    try:
        assert sorted(os.listdir(path)) == ["a.key", "it's $HOME", "plain"] and "put commas" in said
    finally:
        world.run("stagefs", "umount", path)

    careless = world.dir / "careless"
    careless.write_text(f'exec {programs_folder()}/stagefs-pump stdio "$4"')
    for pump, cause in [(f"sh {careless}", "ignored"), (release_folder() / "stagefs-pump", "exclude")]:
        world.run("stagefs", "mount", "-o", f"{sshd.option},pump_command={pump},exclude=.ssh", source,
                  world.new_folder("mnt"), check=False).assert_refused(cause, status=1)
    world.run("stagefs", "mount", "--exclude", ".ssh", world.pump.invite(), world.folder("mnt"),
              check=False).assert_refused("stagefs-pump serve", status=2)
