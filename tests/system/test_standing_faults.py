"""A standing order through crashes of each program, damage to its state, and a surrogate that fails."""
import errno
import mmap
import os
import random
import time

import pytest

from harness import CHUNK, await_same_tree, fill, noise, wait_for
from harness.fault_shim import FaultShim
from harness.faulty_proxy import FaultyProxy
from harness.staging import await_blobs, blob_names, read_all, read_from_surrogates
from harness.standing import (assert_collected, await_collected, await_orders, await_to_collect,
                              mount_with_order, orders, to_collect)
from harness.writing import append, save_by_rename


def leave_with_work(world, surrogate, **options):
    """Returns an unmounted laptop and its files, of which the pump has staged three since."""
    names = fill(world.export, 3, 2 * CHUNK)
    mount = mount_with_order(world, surrogate, **options)
    mount.unmount()
    append(world.export / names[0], b"more")
    names += fill(world.export, 2, folder="data/new")
    await_to_collect(world.pump, 3)
    return mount, names


def assert_recovers(world, mount, surrogate, names):
    """Reads are right at once, and staging leaves no blob missing or over."""
    __tracebackhide__ = True
    read_all(world, mount, names)
    await_collected(world, mount, surrogate)
    mount.stage()
    await_collected(world, mount, surrogate)
    read_from_surrogates(world, mount, names)


@pytest.mark.back_ends
def test_an_order_outlasts_a_kill_of_the_pump(world, surrogate):
    mount, names = leave_with_work(world, surrogate)
    before = blob_names(surrogate)
    world.pump.kill()
    append(world.export / names[1], b"while it was down")
    world.pump.start()
    await_to_collect(world.pump, 4)
    names += fill(world.export, 1, folder="data/new/deeper")  # no laptop has had these folders watched
    await_to_collect(world.pump, 5)
    assert len(blob_names(surrogate) - before) == 2
    world.pump.kill()
    world.pump.start()
    mount.start()
    assert_collected(world, mount, surrogate, names)


@pytest.mark.parametrize("fault", ["kill", "full disk"])
@pytest.mark.back_ends
def test_the_pump_may_fail_at_any_write(world, surrogate, fault):
    pump = world.start_pump(start=False)
    shim = FaultShim(world, pump)
    pump.start()
    names = fill(world.export, 2, 2 * CHUNK)
    mount = mount_with_order(world, surrogate)
    mount.unmount()
    for step, number in enumerate((1, 4, 9, 16, 25)):
        shim.kill_at(number) if fault == "kill" else shim.fail(number, errno.ENOSPC)
        names += fill(world.export, 2, folder=f"data/{step}")
        wait_for("it fails or finishes", lambda: not pump.is_running() or to_collect(pump) == len(names) - 2)
        if shim.disarm() and fault == "kill":
            pump.wait()
            pump.start()
        await_to_collect(pump, len(names) - 2)
    mount.start()
    assert_collected(world, mount, surrogate, names)


@pytest.mark.back_ends
def test_the_laptop_may_die_while_it_collects(world, surrogate):
    mount, names = leave_with_work(world, surrogate)
    mount.link.delay(0.2)
    mount.start()
    mount.kill()
    mount.link.delay(0)
    mount.start()
    assert_recovers(world, mount, surrogate, names)


def test_a_file_may_change_again_before_it_is_collected(world, surrogate):
    mount, names = leave_with_work(world, surrogate)
    surrogate.stop()
    with open(world.export / names[0], "r+b") as file:
        file.write(b"changed")
    save_by_rename(world.export / names[3], b"another file")
    (world.export / names.pop()).unlink()
    mount.start()
    before = blob_names(surrogate)
    surrogate.start()
    assert_recovers(world, mount, surrogate, names)
    assert len(blob_names(surrogate) - before) == 2


def test_the_laptop_may_return_in_the_middle_of_an_upload(world, surrogate):
    proxy = FaultyProxy(world, surrogate)
    names = fill(world.export, 1)
    mount = mount_with_order(world, proxy)
    mount.unmount()
    proxy.faults["stage"] = lambda exchange: (exchange.forward(), exchange.fall_silent())
    names += fill(world.export, 1, folder="data/new")
    await_blobs(surrogate, 2)
    proxy.faults.clear()
    mount.start()
    assert_recovers(world, mount, surrogate, names)


@pytest.mark.parametrize("damage", ["garbage", "deleted", "rows"])
@pytest.mark.back_ends
def test_a_damaged_order_costs_only_staging(world, surrogate, damage):
    mount, names = leave_with_work(world, surrogate)
    world.pump.stop()
    path = next(world.pump.state.rglob("standing.db"))
    if damage == "garbage":
        path.write_bytes(noise(8192))
    elif damage == "deleted":
        path.unlink()
    else:
        world.run("sqlite3", path, "UPDATE parts SET chunks = substr(chunks, 9), part = part + rowid % 2 * 7")
    world.pump.cli("status")
    world.pump.start()
    mount.start()
    assert_recovers(world, mount, surrogate, names)
    mount.unmount()
    append(world.export / names[1], b"more")
    await_to_collect(world.pump, 1)


@pytest.mark.back_ends
def test_an_order_of_a_later_release_is_left_alone(world, surrogate):
    mount, names = leave_with_work(world, surrogate)
    world.pump.stop()
    path = next(world.pump.state.rglob("standing.db"))
    world.run("sqlite3", path, "PRAGMA user_version = 99")
    stored = path.read_bytes()
    world.pump.start()
    mount.start()
    wait_for("the laptop says so", lambda: "cannot keep a standing order" in mount.log())
    assert_recovers(world, mount, surrogate, names)
    assert path.read_bytes() == stored and "another release" in orders(world.pump)


def test_the_pump_waits_for_a_surrogate_and_replaces_what_it_lost(world, surrogate):
    mount, names = leave_with_work(world, surrogate)
    surrogate.kill()
    names += fill(world.export, 1, folder="data/later")
    await_orders(world.pump, "onnect")
    for path in surrogate.files():
        if len(path.name) == 64:
            path.unlink()
    surrogate.start()
    await_to_collect(world.pump, len(names))
    mount.start()
    assert_collected(world, mount, surrogate, names)


def test_a_lost_lease_waits_for_the_laptop(world):
    surrogate = world.start_surrogate("--volatile")
    mount, names = leave_with_work(world, surrogate)
    surrogate.restart()
    names += fill(world.export, 1, folder="data/later")
    await_orders(world.pump, "the lease has run out")
    mount.start()
    assert_recovers(world, mount, surrogate, names)


@pytest.mark.parametrize("status", [500, 507])
def test_failed_uploads_are_tried_again(world, surrogate, status):
    proxy = FaultyProxy(world, surrogate)
    names = fill(world.export, 1)
    mount = mount_with_order(world, proxy)
    mount.unmount()
    proxy.faults["stage"] = lambda exchange: exchange.answer(status, b"no")
    names += fill(world.export, 2, folder="data/new")
    await_orders(world.pump, "staging failed")
    proxy.faults.clear()
    await_to_collect(world.pump, 2)
    mount.start()
    assert_collected(world, mount, surrogate, names)


@pytest.mark.back_ends
def test_a_write_that_keeps_the_version_is_noticed(world, surrogate):
    """Only the first write through a mapping changes the times."""
    names = fill(world.export, 1)
    mount = mount_with_order(world, surrogate)
    mount.disconnect()
    with open(world.export / names[0], "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0:3] = b"one"
        fill(world.export, 1, folder="data/new")
        await_to_collect(world.pump, 2)
        mapping[0:3] = b"two"
    mount.reconnect()
    assert (mount / names[0]).read_bytes()[:3] == b"two"


def change_something(rng, root):
    path = root / f"{rng.randrange(6)}"
    data = path.read_bytes() if path.exists() else b""
    place, extra = rng.randrange(len(data) + 1), rng.randbytes(rng.choice((9, CHUNK, 3 * CHUNK)))
    action = rng.choice(("write", "write", "save", "cut", "move", "remove")) if data else "save"
    if action == "write":
        with open(path, "r+b") as file:
            file.seek(place)
            file.write(extra)
    elif action == "save":
        save_by_rename(path, data[:place] + extra)
    elif action == "cut":
        os.truncate(path, place + 1)
    elif action == "move":
        path.rename(root / f"{rng.randrange(6)}")
    else:
        path.unlink()


@pytest.mark.parametrize("seed", range(int(os.environ.get("STAGEFS_ABSENCES", 1))))
@pytest.mark.back_ends
def test_random_changes_and_absences_never_give_a_wrong_byte(world, seed):
    rng, data = random.Random(seed), world.folder("export/data")
    surrogate = world.start_surrogate("--quota", "3M")
    mount = mount_with_order(world, surrogate, settings=["rules.disabled=all"])
    for _ in range(6):
        leave = rng.choice((mount.unmount, mount.kill, mount.disconnect))
        leave()
        for _ in range(rng.randrange(1, 4)):
            for _ in range(3):
                change_something(rng, data)
            time.sleep(rng.choice((0, 0.2, 0.3)))  # so that the pump is caught at different points
        if rng.random() < 0.3:
            world.pump.kill()
            world.pump.start()
        mount.reconnect() if leave == mount.disconnect else mount.start()
        await_same_tree(world.export, mount.path)
        mount.cli("evict")
    assert_recovers(world, mount, surrogate, [path.relative_to(world.export) for path in data.iterdir()])
