"""Reading while the link to the pump comes and goes."""
import errno
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import CHUNK, MIB, assert_same_tree, content, fill, noise, wait_for

UNREACHABLE = {errno.EHOSTUNREACH, errno.EHOSTDOWN, errno.ENETUNREACH, errno.ENETDOWN, errno.ETIMEDOUT,
               errno.EIO}


def is_waiting_on_fuse(pid):
    """Whether the process sleeps with a file of a mount open."""
    asleep = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] in "SD"
    return asleep and "/mnt/" in os.readlink(f"/proc/{pid}/fd/0")


@pytest.mark.parametrize("outage", ["cut", "pump killed"])
def test_open_files_and_folders_survive_a_reconnect(world, export, outage):
    [name] = fill(export, 1, 12 * MIB)
    data = (export / name).read_bytes()
    mount = world.mount("--cache", "1M")
    with open(mount / name, "rb") as file, os.scandir(mount / "data") as folder:
        assert file.read(1000) == data[:1000]
        inode = os.fstat(file.fileno()).st_ino
        if outage == "cut":
            mount.disconnect()
        else:
            world.pump.kill()
            mount.await_state("disconnected")
            world.pump.start()
        mount.reconnect()
        assert file.read() == data[1000:]
        assert [entry.name for entry in folder] == [name.name]
        assert (mount / name).stat().st_ino == inode


def test_a_miss_fails_while_disconnected_and_works_afterwards(world, export):
    [cached], [missed] = fill(export, 1, folder="a"), fill(export, 1, folder="b")
    mount = world.mount("-o", "readahead.files=0")
    (mount / cached).read_bytes()
    (mount / missed).stat()
    mount.disconnect()
    assert (mount / cached).read_bytes() == (export / cached).read_bytes()
    with pytest.raises(OSError) as caught:
        (mount / missed).read_bytes()
    assert caught.value.errno in UNREACHABLE
    mount.reconnect()
    assert (mount / missed).read_bytes() == (export / missed).read_bytes()


def test_a_silent_link_is_noticed_and_a_waiting_read_ends(world, export):
    [name] = fill(export, 1)
    idle, busy = world.mount(), world.mount()
    (busy / name).stat()
    for mount in idle, busy:
        mount.link.black_hole()
    with pytest.raises(OSError) as caught:
        (busy / name).read_bytes()
    assert caught.value.errno in UNREACHABLE
    for mount in idle, busy:
        mount.await_state("disconnected")
        mount.reconnect()
        assert_same_tree(mount.path, export)


def test_a_slow_busy_link_is_not_taken_for_a_dead_one(world, export):
    [name] = fill(export, 1, CHUNK)
    mount = world.mount()
    # The one reply takes longer than the silence that a waiting request puts up with.
    mount.link.throttle(CHUNK / 7)
    assert (mount / name).read_bytes() == (export / name).read_bytes()
    assert mount.link.connections == 1


@pytest.mark.parametrize("flags", [[], ["iflag=direct"]], ids=["buffered", "direct"])
def test_ctrl_c_ends_a_waiting_read(world, export, flags):
    [name] = fill(export, 1, 4 * CHUNK)
    mount = world.mount()
    (mount / name).stat()
    # Enough trickles through to keep the link up, and far too little to finish the read.
    mount.link.throttle(2000)
    reader = world.spawn("dd", f"if={mount / name}", "of=/dev/null", "bs=128k", *flags)
    wait_for("the read waits", lambda: is_waiting_on_fuse(reader.pid))
    reader.send_signal(signal.SIGINT)
    assert reader.wait() == -signal.SIGINT
    assert mount.link.connections == 1 and mount.fetched() == 0, "the read ended for another reason"
    mount.link.throttle(0)
    assert (mount / name).read_bytes() == (export / name).read_bytes()


def test_waiting_readers_do_not_hold_up_cached_files(world, export):
    [cached], missed = fill(export, 1, folder="a"), fill(export, 24, CHUNK, "b")
    mount = world.mount("-o", "readahead.files=0")
    (mount / cached).read_bytes()
    mount.restart()
    os.listdir(mount / "b")
    mount.link.throttle(2000)
    readers = [world.spawn("dd", f"if={mount / name}", "of=/dev/null", "bs=128k") for name in missed]
    wait_for("they all wait", lambda: all(is_waiting_on_fuse(reader.pid) for reader in readers))
    assert (mount / cached).read_bytes() == (export / cached).read_bytes()
    assert all(reader.is_running() for reader in readers)
    mount.link.throttle(0)
    assert [reader.wait() for reader in readers] == [0] * len(readers)


def test_a_reader_gets_no_wrong_byte_from_a_link_that_keeps_dropping(world, export):
    data = noise(16 * MIB)
    (export / "file").write_bytes(data)
    mount = world.mount("--cache", "2M")
    progress = threading.Semaphore(0)

    def piece(file, offset):
        try:
            return os.pread(file.fileno(), MIB, offset)
        except OSError as error:
            assert error.errno in UNREACHABLE

    def read():
        with open(mount / "file", "rb", buffering=0) as file:
            offset = 0
            while offset < len(data):
                got = wait_for("the read goes on", lambda: piece(file, offset))
                assert got == data[offset:offset + len(got)]
                offset += len(got)
                progress.release()

    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(read)
        for _ in range(4):
            assert progress.acquire(timeout=30)
            connections = mount.link.connections
            mount.link.cut()
            mount.link.restore()
            wait_for("it dials again", lambda: mount.link.connections > connections)
        reading.result()


def test_revoking_a_device_ends_its_connection_and_no_other(world, export, pump):
    revoked = world.mount()
    device = pump.cli("devices").splitlines()[-1].split()[0]
    kept = world.mount()
    pump.cli("revoke", device)
    revoked.await_state("disconnected")
    (export / "secret").write_text("new")
    wait_for("the other laptop goes on", lambda: content(kept / "secret") == b"new")
    assert kept.link.connections == 1
    with pytest.raises(OSError):
        (revoked / "secret").read_bytes()

    revoked.stop()
    revoked.machine.run(*revoked.argv, check=False).assert_refused("invit")
