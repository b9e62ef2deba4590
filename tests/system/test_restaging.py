"""Staged blobs outlast versions: only chunks that changed are sealed again, and holes take no blob."""
import os
import shutil
import time

import pytest

from harness import CHUNK, MIB, fill, noise, wait_for
from harness.faulty_proxy import FaultyProxy, note_uploads
from harness.release import from_release, upgrade
from harness.staging import (PLAIN, await_blobs, await_state, blob_names, entry, metric, mount_staged,
                             read_all, read_from_surrogates)
from harness.writing import append, save_by_rename

PART = 128 * CHUNK
NO_RESTAGING = ("-o", "staging.settle=1h")
DATA = noise(6 * CHUNK + 100)


def overwrite(path, offset, data=b"changed"):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def await_attributes(world, mount, name):
    def key(path):
        return path.exists() and (path.stat().st_size, path.stat().st_mtime_ns)
    wait_for("the change shows", lambda: key(mount / name) == key(world.export / name))


def restage(world, mount, surrogate, name, blobs):
    """Returns how many blobs are new, once the surrogate holds `blobs` and serves the file."""
    before = blob_names(surrogate)
    mount.cli("sync")
    await_attributes(world, mount, name)
    mount.stage()
    await_blobs(surrogate, blobs)
    read_from_surrogates(world, mount, [name])
    assert entry(mount)["used"] == metric(surrogate, "used_bytes")
    return len(blob_names(surrogate) - before)


@pytest.mark.parametrize("side", ["desktop", "laptop"])
@pytest.mark.back_ends
def test_only_the_chunks_that_changed_are_sealed_again(world, surrogate, side):
    (world.export / "f").write_bytes(DATA)
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    path = (world.export if side == "desktop" else mount.path) / "f"
    for change, blobs, new in [
            (lambda: append(path, b"a line\n"), 7, 1),
            (lambda: overwrite(path, 3 * CHUNK - 2), 7, 2),
            (lambda: os.truncate(path, 4 * CHUNK + 1), 5, 1),
            (lambda: overwrite(path, CHUNK, bytes(CHUNK)), 4, 0),
            (lambda: path.write_bytes(b"x" + path.read_bytes()[1:]), 4, 1),
            (lambda: save_by_rename(path, path.read_bytes() + b"more"), 4, 1)]:
        change()
        assert restage(world, mount, surrogate, "f", blobs) == new


def test_a_plan_in_the_middle_of_a_rewrite_keeps_the_blobs(world, export, surrogate):
    (export / "f").write_bytes(DATA)
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    os.truncate(export / "f", 0)
    await_attributes(world, mount, "f")
    mount.stage()
    (export / "f").write_bytes(b"x" + DATA[1:])
    assert restage(world, mount, surrogate, "f", 7) == 1


@pytest.mark.back_ends("mock")
def test_a_file_that_was_only_touched_is_soon_staged_again(world, export, surrogate):
    (export / "f").write_bytes(DATA)
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    blobs = blob_names(surrogate)
    os.utime(export / "f", (1, 1))
    (export / "f").chmod(0o600)
    os.link(export / "f", export / "link")
    (export / "f").rename(export / "g")
    await_attributes(world, mount, "g")
    wait_for("it counts as staged", lambda: mount.status()["staging"]["files"] == 1)
    read_from_surrogates(world, mount, ["g"])
    assert blob_names(surrogate) == blobs


@pytest.mark.back_ends
def test_a_read_confirms_its_part_and_nothing_unconfirmed_is_read(world, export, surrogate):
    (export / "f").write_bytes(noise(2 * CHUNK) + bytes(PART) + DATA)
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    overwrite(export / "f", CHUNK)
    append(export / "f", b"a line\n")
    await_attributes(world, mount, "f")
    mount.cli("config", "set", "staging.enabled", "off")
    mount.unmount()
    mount.link.cut()
    mount.start(connected=False)
    with pytest.raises(OSError):
        (mount / "f").read_bytes()
    mount.reconnect()
    assert read_all(world, mount, ["f"]) <= CHUNK + 107
    await_blobs(surrogate, 7)


@pytest.mark.back_ends
def test_a_restored_folder_keeps_its_blobs_in_a_full_quota(world, export):
    names = fill(export, 3, 4 * CHUNK)
    surrogate = world.start_surrogate("--quota", "850K")
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    blobs = blob_names(surrogate)
    backup = shutil.copytree(export / "data", world.dir / "backup")
    shutil.rmtree(export / "data")
    wait_for("the folder is gone", lambda: not (mount / "data").exists())
    mount.stage()
    assert mount.status()["staging"]["files"] == 0
    shutil.copytree(backup, export / "data")
    for name in names:
        await_attributes(world, mount, name)
    mount.stage()
    read_from_surrogates(world, mount, names)
    assert len(blobs) == 12 and blob_names(surrogate) == blobs


@pytest.mark.back_ends
def test_spare_blobs_give_way_and_are_not_shared_with_a_stranger(world, export):
    (export / "old").write_bytes(DATA)
    surrogate = world.start_surrogate("--quota", "600K")
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    (export / "new").write_bytes(DATA)
    (export / "old").unlink()
    wait_for("the file is gone", lambda: not (mount / "old").exists())
    assert restage(world, mount, surrogate, "new", 7) == 7


@pytest.mark.back_ends
def test_an_open_file_keeps_its_blobs_when_it_is_replaced(world, export, surrogate):
    (export / "f").write_bytes(DATA)
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    with open(mount / "f", "rb") as old:
        save_by_rename(export / "f", b"other")
        await_attributes(world, mount, "f")
        mount.stage()
        assert old.read() == DATA


def test_the_laptop_uploads_what_it_holds_and_the_pump_the_rest(world, export, surrogate):
    (export / "read").write_bytes(noise(40 * CHUNK))
    proxy = FaultyProxy(world, surrogate)
    uploads = note_uploads(proxy)
    mount = world.mount(*PLAIN, "-o", "staging.rate=4M", start=False)
    mount.link.delay(0.1)
    mount.start()
    (mount / "written").write_bytes(DATA)
    with open(mount / "read", "rb", buffering=0) as file:
        file.read(1)
    held = mount.fetched("pump")
    mount.cli("sync")
    mount.cli("surrogate", "add", proxy.url)
    mount.stage()
    assert len(DATA) + held <= uploads[False] and 0 < uploads[True] < (40 * CHUNK - held) * 1.01
    read_from_surrogates(world, mount, ["read", "written"])


def test_the_laptops_uploads_keep_to_the_rate(world, surrogate):
    mount = world.mount(*PLAIN, "-o", "staging.rate=400K", start=False)
    mount.link.delay(0.05)
    mount.start()
    (mount / "f").write_bytes(noise(40 * CHUNK))
    mount.cli("sync")
    began = time.monotonic()
    mount.cli("surrogate", "add", surrogate.url)
    mount.cli("stage")
    wait_for("some blobs arrive", lambda: metric(surrogate, "blobs") >= 4)
    # A bound that a slow machine only makes easier to meet.
    assert (metric(surrogate, "blobs") - 1) * CHUNK <= (time.monotonic() - began) * 400 * 1024
    mount.cli("config", "set", "staging.rate", "0")
    mount.stage()
    assert metric(surrogate, "blobs") == 40


def test_the_pump_takes_over_when_the_laptop_cannot_upload(world, surrogate):
    proxy = FaultyProxy(world, surrogate)
    proxy.faults["stage"] = lambda call: call.pass_on() if call.from_pump else call.hang_up()
    mount = world.mount(*PLAIN, surrogates=[proxy], start=False)
    mount.link.delay(0.05)
    mount.start()
    (mount / "f").write_bytes(DATA)
    restage(world, mount, surrogate, "f", 7)


@pytest.mark.back_ends
def test_holes_take_no_blob_and_no_quota(world, export):
    size, places = 20 * 1024 * MIB, [0, PART - 1, 5000 * MIB + CHUNK]
    with open(export / "image", "wb") as image:
        image.truncate(size)
    for place in places:
        overwrite(export / "image", place, noise(CHUNK, place))
    surrogate = world.start_surrogate("--quota", "1M")
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    blobs = blob_names(surrogate)
    assert len(blobs) == 4 and mount.status()["staging"]["files"] == 1
    overwrite(export / "image", size - 7)
    await_attributes(world, mount, "image")
    mount.stage()
    assert len(blob_names(surrogate)) == 5 and blobs < blob_names(surrogate)
    mount.cli("offline")
    with open(mount / "image", "rb") as seen, open(export / "image", "rb") as real:
        for place in [*places, 3 * PART - CHUNK, size - CHUNK]:
            assert os.pread(seen.fileno(), 2 * CHUNK, place) == os.pread(real.fileno(), 2 * CHUNK, place)


@pytest.mark.parametrize("old", ["laptop", "pump"])
def test_a_ticket_of_the_first_release_works_until_its_file_changes(world, export, surrogate, old):
    (export / "f").write_bytes(DATA)
    pump = world.start_pump(start=False)
    (from_release(pump) if old == "pump" else pump).start()
    mount = world.mount(*PLAIN, *NO_RESTAGING, surrogates=[surrogate], start=False)
    (from_release(mount) if old == "laptop" else mount).start()
    mount.stage()
    mount.unmount()
    upgrade(mount if old == "laptop" else pump)
    if old == "pump":
        pump.restart()
    mount.start()
    for change, new in (lambda: None, 0), *((lambda: append(export / "f", b"+"), count) for count in (7, 1)):
        change()
        assert restage(world, mount, surrogate, "f", 7) == new


def test_a_chmod_hides_no_rewrite_from_a_ticket_of_the_first_release(world, export, surrogate):
    """The ticket has no digests to compare, and its surrogate is away when the laptop hears of the chmod."""
    (export / "f").write_bytes(DATA)
    os.link(export / "f", export / "link")
    pump = world.start_pump(start=False)
    from_release(pump).start()
    mount = mount_staged(world, surrogate, flags=NO_RESTAGING)
    mount.cli("offline")
    (mount / "link").unlink()
    mount.stop()
    for process in pump, surrogate:
        process.stop()
    before = (export / "f").stat()
    overwrite(export / "f", 0, b"theirs")
    os.utime(export / "f", ns=(before.st_atime_ns, before.st_mtime_ns))
    (export / "f").chmod(0o600)
    upgrade(pump)
    pump.start()
    mount.link.cut()
    mount.start(connected=False)
    await_state(mount, "unreachable", "resting")
    mount.reconnect()
    mount.cli("sync")
    surrogate.start()
    await_state(mount, "active")
    assert (mount / "f").read_bytes() == b"theirs" + DATA[6:]
