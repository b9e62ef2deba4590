"""A second laptop of the same pump adopts the blobs that a surrogate holds for the first."""
import contextlib
import sqlite3
import struct
import threading

import pytest

from harness import CHUNK, MIB, fill, noise, wait_for
from harness.faulty_proxy import FaultyProxy, note_uploads
from harness.release import from_release
from harness.staging import (PLAIN, await_blobs, await_state, blob_names, entry, metric, mount_staged,
                             read_all, read_from_surrogates)
from harness.writing import save_by_rename

DATA = noise(5 * CHUNK) + b"text that compresses " * 5000


@pytest.fixture
def proxy(world, surrogate):
    """Its URL is not the surrogate's own, as two laptops may name one surrogate differently."""
    return FaultyProxy(world, surrogate)


def arrive(world, proxy, names):
    """Stages a new laptop. Returns it, and the bytes that were uploaded for it."""
    uploads = note_uploads(proxy)
    mount = mount_staged(world, proxy)
    read_from_surrogates(world, mount, names)
    return mount, sum(uploads.values())


def keys_of(mount):
    mount.unmount()
    with contextlib.closing(sqlite3.connect(mount.state / "state.db")) as db:
        return {keys[at:at + 32] for keys, in db.execute("SELECT keys FROM ticket_chunks")
                for at in range(0, len(keys), 32)}


def test_nothing_is_sent_again_and_leaving_takes_nothing_from_the_other(world, surrogate, proxy):
    names = fill(world.export, 30) + fill(world.export, 1, 9 * MIB, "large")
    first = mount_staged(world, surrogate)
    world.pump.restart()
    surrogate.restart()
    second, uploaded = arrive(world, proxy, names)
    assert uploaded == 0 and second.link.bytes_down < MIB // 20
    assert entry(first)["used"] == entry(second)["used"] == metric(surrogate, "used_bytes")

    first.cli("surrogate", "remove", surrogate.url)
    await_blobs(surrogate, 30 + 144)
    read_from_surrogates(world, second, names)
    second.cli("surrogate", "remove", proxy.url)
    wait_for("the blobs are gone", lambda: not surrogate.files())


def test_chunks_are_adopted_whoever_sealed_them_and_whatever_the_file_went_through(world, surrogate, proxy):
    for name in "edited", "saved", "moved":
        (world.export / name).write_bytes(name.encode() + DATA)
    first = mount_staged(world, surrogate, flags=("-o", "staging.settle=1h"))
    save_by_rename(world.export / "saved", b"SAVED" + DATA)
    (world.export / "moved").rename(world.export / "renamed")
    wait_for("the changes show", (first / "renamed").exists)
    (first / "written").write_bytes(DATA)
    with open(first / "edited", "r+b") as file:
        file.write(noise(CHUNK, "edit"))
    first.cli("sync")
    first.stage()
    assert arrive(world, proxy, ["edited", "saved", "renamed", "written"])[1] == 0


def test_what_changed_or_is_gone_is_sent_under_a_new_key(world, surrogate, proxy):
    (world.export / "f").write_bytes(noise(8 * CHUNK))
    mount_staged(world, surrogate).unmount()
    before = blob_names(surrogate)
    surrogate.files()[0].unlink()
    with open(world.export / "f", "ab") as file:
        file.write(noise(CHUNK, "more"))
    second, uploaded = arrive(world, proxy, ["f"])
    assert 2 * CHUNK < uploaded < 3 * CHUNK and len(blob_names(surrogate) - before) == 2
    second.unmount()
    with open(world.export / "f", "r+b") as file:
        file.write(b"changed")
    assert CHUNK < arrive(world, proxy, ["f"])[1] < 2 * CHUNK


def test_laptops_that_order_together_have_each_part_uploaded_once(world, surrogate, proxy):
    names = fill(world.export, 10)
    may_upload = threading.Event()
    proxy.faults["stage"] = lambda exchange: may_upload.wait(30) and exchange.pass_on()
    mounts = [world.mount(*PLAIN, surrogates=[proxy]) for _ in range(2)]
    for mount in mounts:
        mount.cli("stage")
        wait_for("it has ordered", lambda: mount.status()["staging"]["pending"] == 10)
    may_upload.set()
    for mount in mounts:
        mount.stage()
        read_from_surrogates(world, mount, names)
    assert len(blob_names(surrogate)) == 10


def test_the_laptop_adopts_where_the_pump_cannot_reach(world, surrogate, proxy):
    names = fill(world.export, 10)
    mount_staged(world, surrogate).unmount()
    surrogate.files()[0].unlink()
    for call in "stage", "adopt":
        proxy.faults[call] = lambda exchange: exchange.hang_up() if exchange.from_pump else exchange.pass_on()
    second = mount_staged(world, proxy)
    read_from_surrogates(world, second, names)
    assert 20_000 < entry(second)["relayed"] < 40_000


def claim_all(exchange):
    exchange.answer(200, b"\1" * (len(exchange.body) // 32) + struct.pack(">4Q", 1 << 30, 0, 0, 1 << 20))


@pytest.mark.parametrize("fault", [claim_all, lambda exchange: exchange.answer(404, b"missing"),
                                   lambda exchange: exchange.answer(200, b"\7" * 100)],
                         ids=["claims all", "lacks the call", "answers nonsense"])
def test_a_surrogate_that_does_not_adopt_is_sent_the_blobs(world, surrogate, proxy, fault):
    names = fill(world.export, 5)
    mount_staged(world, surrogate)
    proxy.faults["adopt"] = fault
    second = mount_staged(world, proxy)
    wait_for("it holds them", lambda: second.stage() or metric(surrogate, "blobs") == 10)
    second.stage()
    read_from_surrogates(world, second, names)
    assert proxy.calls["adopt"] and proxy.calls["register"] == 1


def test_a_rotten_blob_is_not_adopted_twice(world, surrogate):
    names = fill(world.export, 1)
    mount_staged(world, surrogate).unmount()
    with open(surrogate.files()[0], "r+b") as blob:
        blob.write(b"rotten")
    second = mount_staged(world, surrogate)
    read_all(world, second, names)
    await_state(second, "dropped")
    second.cli("surrogate", "add", surrogate.url)
    second.cli("evict")
    second.stage()
    read_from_surrogates(world, second, names)


@pytest.mark.parametrize("revoker", ["this release", "the first release"])
def test_a_revoked_laptop_takes_nothing_and_knows_no_later_key(world, surrogate, proxy, revoker):
    names = fill(world.export, 5)
    stolen = mount_staged(world, surrogate)
    name = world.pump.cli("devices").split()[0]
    kept, _ = arrive(world, proxy, names)
    old_keys, programs = keys_of(stolen), world.pump.machine.programs
    if revoker == "the first release":  # it knows nothing of tickets, like a `revoke` that is cut short
        from_release(world.pump).cli("revoke", name)
        world.pump.machine.programs = programs
        world.pump.restart()
    else:
        world.pump.cli("revoke", name)
    kept.await_state("connected")
    read_from_surrogates(world, kept, names)

    later, uploaded = arrive(world, proxy, names)
    assert uploaded > 5 * 20_000 and len(old_keys) == 5 and not keys_of(later) & old_keys
    world.pump.restart()
    assert arrive(world, proxy, names)[1] == 0


def test_a_damaged_memory_is_replaced(world, surrogate, proxy):
    names = fill(world.export, 3)
    mount_staged(world, surrogate)
    world.pump.stop()
    (world.pump.state / "tickets/tickets.db").write_bytes(noise(8192))
    world.pump.start()
    assert arrive(world, proxy, names)[1] > 3 * 20_000
    assert arrive(world, proxy, names)[1] == 0


def test_another_surrogate_learns_no_names(world, surrogate):
    names = fill(world.export, 3)
    mount_staged(world, surrogate)
    other = FaultyProxy(world, world.start_surrogate())
    assert arrive(world, other, names)[1] and not other.calls["adopt"]


def test_a_laptop_of_the_first_release_gives_and_does_not_take(world, surrogate, proxy):
    names = fill(world.export, 3)
    for _ in range(2):
        old = from_release(world.mount(*PLAIN, surrogates=[surrogate], start=False))
        old.start()
        old.stage()
        read_from_surrogates(world, old, names)
    assert arrive(world, proxy, names)[1] == 0 and len(blob_names(surrogate)) == 6


def test_a_surrogate_of_the_first_release_is_not_asked_to_adopt(world):
    names = fill(world.export, 3)
    surrogate = from_release(world.start_surrogate(start=False))
    surrogate.start()
    proxy = FaultyProxy(world, surrogate)
    mount_staged(world, proxy)
    assert arrive(world, proxy, names)[1] and not proxy.calls["adopt"]
