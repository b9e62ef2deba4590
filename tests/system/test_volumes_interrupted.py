"""A change that was cut short by its volume, and what happens before it can be finished."""
import time

from harness import KIB, MIB, content, noise, wait_for
from harness.network_disks import Sshfs
from harness.release import from_release
from harness.volumes import await_synced, await_volume, mount_having_read
from harness.writing import append, files_of, put

STAMP_SLACK = 3  # seconds within which the pump takes a timestamp for its own, and a margin


def start_slowly(disk, write):
    sent = disk.link.bytes_up
    disk.link.throttle(200 * KIB)
    write()
    wait_for("the pump is writing", lambda: disk.link.bytes_up > sent + 50 * KIB)


def overwrite(path, data):
    with open(path, "r+b") as file:
        file.write(data)


def test_an_edit_at_the_far_end_meanwhile_is_not_overwritten(world, export):
    disk = Sshfs(world, export / "net", slow=True)
    old, ours, theirs = (bytes([byte]) * 2 * MIB for byte in b"abc")
    mount = mount_having_read(world, {"net/doc": old})
    start_slowly(disk, lambda: overwrite(mount / "net/doc", ours))
    disk.daemon.pause()
    await_volume(mount, "net", "not answering")
    disk.link.cut()
    time.sleep(STAMP_SLACK)
    overwrite(disk.behind / "doc", theirs)
    time.sleep(STAMP_SLACK)
    disk.die()
    disk.link.restore()
    disk.link.throttle(0)
    disk.remount()
    wait_for("the change is settled", lambda: mount.status()["unsent"]["changes"] == 0)
    assert content(disk.behind / "doc") == theirs and ours in files_of(disk.behind).values()


def test_nothing_is_lost_if_the_volume_returns_while_no_pump_runs(world, export):
    """The pump did not see its delayed write change the mtime, so it may take that for a foreign edit."""
    disk, more = Sshfs(world, export / "net", slow=True), noise(2 * MIB)
    mount = mount_having_read(world, {"net/doc": b"doc"})
    start_slowly(disk, lambda: append(mount / "net/doc", more))
    with disk.hung():
        await_volume(mount, "net", "not answering")
        world.pump.abort()
        time.sleep(STAMP_SLACK)
        disk.link.throttle(0)
    world.pump.wait()
    world.pump.start()
    wait_for("sync succeeds", lambda: not mount.try_cli("sync").returncode)
    assert b"doc" + more in files_of(disk.behind).values()


def has_heard(status):
    return status["unsent"]["refused"] or status["state"] == "disconnected"


def test_the_released_laptop_writes_on_meanwhile(world, export):
    disk, more = Sshfs(world, export / "net", slow=True), noise(2 * MIB)
    put(export, {"net/doc": b"doc"})
    mount = from_release(world.mount(start=False))
    mount.start()
    assert content(mount / "net/doc") == b"doc"
    with open(mount / "net/doc", "ab", buffering=0) as held:
        start_slowly(disk, lambda: append(mount / "net/doc", more))
        with disk.hung():
            disk.link.throttle(0)
            wait_for("the laptop hears of it", lambda: has_heard(mount.status()))
            held.write(b"+1")
            held.close()
    await_synced(mount)
    assert files_of(disk.behind) == {"doc": b"doc" + more + b"+1"}
