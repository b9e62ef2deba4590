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


@pytest.fixture
def desktop(world):
    return Desktop(world)


def test_a_pump_in_local_bin_comes_first_under_any_login_shell(world, desktop):
    desktop.script("stagefs-pump", "exit 0")
    (world.folder("far/.local/bin") / "stagefs-pump").symlink_to(programs_folder() / "stagefs-pump")
    for shell in "bash", "tcsh":
        desktop.log_in_with(f"exec {shell} -c")
        assert content(desktop.mount() / "note") == b"hello"
    assert not (desktop.home / ".cache").exists()


def test_an_old_pump_is_replaced_by_a_copy_that_survives_mishaps(world, desktop):
    option, copies = "-opump_dir=~/my:files", desktop.home / "my:files/stagefs-pump-copies"
    (desktop.bin / "stagefs-pump").symlink_to(release_folder() / "stagefs-pump")
    old = desktop.mount(option, "-opump_copy=no")
    (old / "written").write_text("by the old pump")
    old.unmount()
    assert "Going on with the older one" in old.log() and not copies.exists()

    # The login ends in the middle of a copy.
    desktop.script("head", f"ls {copies}/new-* >~/names; PATH=/usr/bin:/bin head -c 100000; kill $LOGIN")
    desktop.log_in_with("LOGIN=$$ exec sh -c")
    assert desktop.attempt(option).returncode == 1
    wait_for("the part is removed", lambda: os.listdir(copies) == [])
    (desktop.bin / "head").unlink()

    # A damaged copy, an earlier build, what a power cut has left, and two copies from other laptops.
    ours, = (word for word in (desktop.home / "names").read_text().split() if word.startswith("pump-"))
    ages = {ours: 0, ours.rpartition("-")[0] + "-earlier": 0, "new-999999999": 0,
            "pump-x-y": 20, "pump-x-z": 40}
    for name, days in ages.items():
        (copies / name).mkdir()
        os.utime(copies / name, (time.time() - days * 86400,) * 2)
    # Two mounts copy at once. One of them goes on from the old pump's records.
    desktop.script("gzip", 'touch ~/arrived-$$\n'
                           'until [ $(ls ~ | grep -c arrived) = 2 ]; do sleep 0.1; done\n'
                           'PATH=/usr/bin:/bin exec gzip "$@"')
    old.argv.remove("-opump_copy=no")
    mounts = [old, desktop.mount(option, start=False)]
    for mount in mounts:
        mount.launch()
    for mount in mounts:
        wait_for("it is mounted", mount.is_ready)
        mount.await_state("connected")
        assert content(mount / "written") == b"by the old pump"
        assert "has an older stagefs-pump, so ours" in mount.log()
    assert sorted(os.listdir(copies)) == [ours, "pump-x-y"]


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
