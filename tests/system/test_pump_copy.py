"""Finding a pump on the desktop, or copying ours there. A local shell stands in for ssh."""
import os
import shutil
import time

import pytest

from harness import content, programs_folder, wait_for
from harness.release import release_folder


class Desktop:
    """A home folder, and a `bin` that comes first on its PATH."""

    def __init__(self, world):
        self.world, self.home, self.bin = world, world.folder("far"), world.folder("far/bin")
        self.copies = self.home / ".cache/stagefs-pump-copies"
        if shutil.which("stagefs-pump", path="/usr/bin:/bin"):
            pytest.skip("this machine has a stagefs-pump in /usr/bin")
        (world.export / "note").write_text("hello")
        self.log_in_with("exec sh -c")

    def script(self, name, text):
        (self.bin / name).write_text(f"#!/bin/sh\n{text}\n")
        (self.bin / name).chmod(0o755)

    def log_in_with(self, shell):
        self.script("login", f'export HOME={self.home} PATH={self.bin}:/usr/bin:/bin; cd; printf Welcome\n'
                             f'for last; do case $last in -O) exit 1; esac; done; {shell} "$last"')

    def mount(self, *flags, start=True):
        return self.world.mount("-o", f"ssh_command={self.bin}/login", *flags,
                                source=f"desk:{self.world.export}", start=start)

    def attempt(self, *flags):
        mount = self.mount(*flags, start=False)
        return mount.machine.run(*mount.argv, check=False)

    def names(self):
        return sorted(os.listdir(self.copies))


@pytest.fixture
def desktop(world):
    return Desktop(world)


def test_a_pump_in_local_bin_comes_first_under_any_login_shell(world, desktop):
    desktop.script("stagefs-pump", "exit 0")
    (world.folder("far/.local/bin") / "stagefs-pump").symlink_to(programs_folder() / "stagefs-pump")
    for shell in "bash", "tcsh":
        desktop.log_in_with(f"exec {shell} -c")
        assert content(desktop.mount() / "note") == b"hello"
    assert not desktop.copies.exists()


def test_an_old_pump_is_used_only_if_ours_cannot_be(world, desktop):
    (desktop.bin / "stagefs-pump").symlink_to(release_folder() / "stagefs-pump")
    old = desktop.mount("-o", "pump_copy=no")
    (old / "unsent").write_text("first")
    old.unmount()
    assert "Going on with the older one" in old.log() and not desktop.copies.exists()

    # Two at once, one of them with the old pump's records. An interrupted copy has been left behind.
    for name, days in ("new-999999999", 0), ("pump-other-recent", 20), ("pump-other-unused", 40):
        (desktop.copies / name).mkdir(parents=True)
        os.utime(desktop.copies / name, (time.time() - days * 86400,) * 2)
    desktop.script("gzip", 'touch ~/arrived-$$\n'
                           'until [ $(ls ~ | grep -c arrived) = 2 ]; do sleep 0.05; done\n'
                           'PATH=/usr/bin:/bin exec gzip "$@"')
    old.argv[old.argv.index("pump_copy=no")] = "pump_copy=yes"
    mounts = [old, desktop.mount(start=False)]
    for mount in mounts:
        mount.launch()
    for mount in mounts:
        wait_for("it is mounted", mount.is_ready)
        mount.await_state("connected")
        assert content(mount / "unsent") == b"first"
        assert "has an older stagefs-pump, so ours" in mount.log()
    ours, other = desktop.names()
    assert other == "pump-other-recent" and ours.startswith("pump-")


def test_a_copy_that_is_cut_off_or_damaged_is_made_again(world, desktop):
    option, desktop.copies = "-opump_dir=~/my:files", desktop.home / "my:files/stagefs-pump-copies"
    desktop.script("head", f'ls {desktop.copies}/new-* >~/names\n'
                           'PATH=/usr/bin:/bin head -c 100000; kill $LOGIN')
    desktop.log_in_with("LOGIN=$$ exec sh -c")
    assert desktop.attempt(option).returncode == 1
    wait_for("the part is removed", lambda: desktop.names() == [])

    # A damaged copy, and one of an earlier build.
    (desktop.bin / "head").unlink()
    name, = (word for word in (desktop.home / "names").read_text().split() if word.startswith("pump-"))
    for each in name, name.rpartition("-")[0] + "-earlier":
        (desktop.copies / each).mkdir()
        (desktop.copies / each / "ld.so").touch()
    assert content(desktop.mount(option) / "note") == b"hello"
    assert desktop.names() == [name]


def test_each_obstacle_gets_its_cause_and_cure(world, desktop):
    desktop.attempt("-o", "pump_copy=no").assert_refused("no stagefs-pump", "pump_copy=no", "install")
    (desktop.home / "file").touch()
    desktop.attempt("-o", "pump_dir=~/file").assert_refused("cannot be written to file/", "pump_dir=")
    desktop.script("uname", "echo Linux vax")
    desktop.attempt().assert_refused("Linux vax", os.uname().machine, "make install-pump")
    (desktop.bin / "uname").unlink()

    unshare = "unshare --mount" + (" --map-root-user" if os.geteuid() else "")
    if world.run(*unshare.split(), "true", check=False).returncode:
        pytest.skip("a noexec home needs a mount namespace, which this user may not make")
    desktop.log_in_with(f"exec {unshare} sh -c 'mount -t tmpfs -o noexec none ~; exec sh -c \"$0\"'")
    desktop.attempt().assert_refused("noexec", "pump_dir=")
