"""Disks that fill up: a visible refusal, programs that still start, and recovery once there is room."""
import errno
import os

import pytest

from harness import MIB, content, fill, noise, wait_for
from harness.random_writer import Writer

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount a tmpfs")


class SmallDisk:
    def __init__(self, world, path, size):
        path.mkdir(exist_ok=True)
        world.run("mount", "-t", "tmpfs", "-o", f"size={size},mode=700", "tmpfs", path)
        self.hog = path / "hog"

    def fill(self):
        with open(self.hog, "ab", buffering=0) as hog, pytest.raises(OSError, match="No space"):
            while hog.write(bytes(MIB)):
                pass

    def free(self):
        self.hog.unlink()


def write_until_refused(writer):
    with pytest.raises(OSError) as refusal:
        for number in range(200):
            writer.write(f"new{number}", noise(100_000, number))
    assert refusal.value.errno == errno.ENOSPC
    writer.check()


@pytest.fixture
def laptop(world):
    """A mount with its state on a small disk."""
    mount = world.mount(start=False)
    disk = SmallDisk(world, mount.state, "16M")
    mount.start()
    return mount, disk


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_full_laptop_refuses_writes_still_mounts_and_keeps_what_it_accepted(laptop, export, ending):
    mount, disk = laptop
    writer = Writer(mount, 1)
    writer.write("old", b"on the desktop")
    writer.check_desktop(export)
    mount.disconnect()
    writer.write("unsent", noise(50_000))
    disk.fill()
    before = writer.tree
    write_until_refused(writer)
    writer.maybe = [before]  # the refused file's empty name was never closed without an error
    getattr(mount, ending)()
    disk.fill()
    mount.start(connected=False)
    assert content(mount / "unsent") == noise(50_000)
    disk.free()
    mount.link.restore()
    writer.check_desktop(export)
    writer.write("later", noise(300_000), sync=True)
    writer.check_desktop(export)


def test_a_full_laptop_still_reads_and_deletes_nothing(laptop, export):
    mount, disk = laptop
    disk.fill()
    names = fill(export, 20, 300_000)
    wait_for("the files show", (mount / names[-1]).exists)
    for _ in range(2):
        assert all(content(mount / name) == noise(300_000, str(name)) for name in names)
        mount.restart()
    disk.free()
    mount.cli("sync")
    assert all(content(export / name) == noise(300_000, str(name)) for name in names)


def test_a_desktop_whose_state_is_full_keeps_changes_waiting_until_there_is_room(world, export):
    pump = world.start_pump(start=False)
    disk = SmallDisk(world, pump.state, "8M")
    pump.start()
    mount = world.mount()
    writer = Writer(mount, 1)
    disk.fill()
    writer.write("large", noise(3 * MIB))
    mount.try_cli("sync").assert_refused("kept", "no space")
    assert not (export / "large").exists()
    pump.kill()
    disk.fill()
    pump.start()
    mount.cli("online")
    writer.check()
    disk.free()
    writer.check_desktop(export)


def test_a_full_surrogate_costs_only_speed_and_is_used_again_once_there_is_room(world, export):
    names = fill(export, 10, 200_000)
    surrogate = world.start_surrogate("--capacity", "32M", "--quota", "16M", start=False)
    disk = SmallDisk(world, surrogate.dir, "128M")
    surrogate.start()
    mount = world.mount("-o", "staging.enabled=off", surrogates=[surrogate])
    wait_for("it has registered", lambda: mount.status()["surrogates"][0]["quota"])
    with open(disk.hog, "wb") as hog:
        room = os.statvfs(disk.hog)
        os.posix_fallocate(hog.fileno(), 0, room.f_bavail * room.f_frsize)
    mount.cli("config", "set", "staging.enabled", "on")
    mount.try_cli("stage", "--wait")
    assert mount.status()["staging"]["files"] == 0
    assert all(content(mount / name) == content(export / name) for name in names)
    surrogate.restart()
    disk.free()

    def is_staged():
        mount.try_cli("stage", "--wait")
        return mount.status()["staging"]["files"] == len(names)
    wait_for("the files are staged", is_staged, 90)
    mount.cli("evict")
    mount.disconnect()
    assert all(content(mount / name) == content(export / name) for name in names)
