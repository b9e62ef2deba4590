"""The pump goes on staging for a laptop that is away, within that laptop's limits."""
import contextlib
import os
import sqlite3
import time
from pathlib import Path

import pytest

from harness import CHUNK, KIB, MIB, fill, noise, wait_for
from harness.faulty_proxy import FaultyProxy
from harness.mdns_network import ADDRESS, MdnsNetwork
from harness.planning import count_staged
from harness.release import from_release
from harness.staging import ALWAYS_STAGING, await_state, blob_names, metric, read_all
from harness.standing import (assert_collected, await_collected, await_order, await_orders, await_to_collect,
                              await_told, mount_with_order, orders, to_collect)
from harness.writing import append, save_by_rename

PART = 128 * CHUNK
FILE = 60 * KIB


def overwrite(path, offset):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(b"changed")


def start_without_staging(mount):
    """For a laptop whose plan has files that the pump was right to leave out."""
    mount.argv += ["-o", "staging.enabled=off"]
    mount.start()


def await_renewals(proxy, count):
    seen = proxy.calls["renew"]
    wait_for("the pump renews the lease", lambda: proxy.calls["renew"] >= seen + count)


@pytest.mark.parametrize("leaves", ["unmounts", "sleeps"])
@pytest.mark.back_ends
def test_only_what_changed_is_staged_and_the_laptop_finds_it(world, surrogate, leaves):
    data = world.folder("export/data")
    for name in ("edited", "grown", "cut", "saved", "moved", "touched", "removed", "same"):
        (data / name).write_bytes(noise(4 * CHUNK, name))
    mount = mount_with_order(world, surrogate)
    before = blob_names(surrogate)
    if leaves == "unmounts":
        mount.unmount()
    else:
        await_told(world, mount)
        mount.pause()
        mount.link.cut()

    overwrite(data / "edited", CHUNK + 5)
    append(data / "grown", b"more")
    os.truncate(data / "cut", 2 * CHUNK)
    save_by_rename(data / "saved", (data / "saved").read_bytes()[:-1] + b"!")
    (data / "moved").rename(data / "elsewhere")
    os.utime(data / "touched")
    (data / "removed").unlink()
    fill(world.export, 2, folder="data/new") + fill(world.export, 1, folder="recent")
    await_to_collect(world.pump, 9)
    assert len(blob_names(surrogate) - before) == 3 + 3
    assert before <= blob_names(surrogate), "old blobs should stay until their room is needed"

    if leaves == "unmounts":
        mount.start()
    else:
        mount.resume()
        mount.await_state("disconnected")
        mount.reconnect()
    names = [path.relative_to(world.export) for path in world.export.rglob("*") if path.is_file()]
    assert_collected(world, mount, surrogate, names)


@pytest.mark.back_ends
def test_a_second_absence_builds_on_the_first(world, surrogate):
    name = Path("data/large")
    world.folder("export/data")
    with open(world.export / name, "wb") as file:
        file.write(noise(2 * CHUNK))
        file.seek(3 * PART + CHUNK)
        file.write(noise(CHUNK + 9, 1))
    mount = mount_with_order(world, surrogate)
    for offset in (CHUNK, PART + CHUNK, 5 * PART):
        mount.unmount()
        before = blob_names(surrogate)
        overwrite(world.export / name, offset)
        await_to_collect(world.pump, 1)
        assert len(blob_names(surrogate) - before) == (2 if offset == 5 * PART else 1)
        mount.start()
        await_collected(world, mount, surrogate)
    assert_collected(world, mount, surrogate, [name])


def test_the_pump_renews_the_lease_even_while_staging_is_off(world):
    names = fill(world.export, 3)
    surrogate = world.start_surrogate("--lease", "2s")
    proxy = FaultyProxy(world, surrogate)
    mount = mount_with_order(world, proxy)
    mount.cli("config", "set", "staging.enabled", "off")
    mount.unmount()
    blobs = blob_names(surrogate)
    fill(world.export, 1, folder="data/new")
    await_renewals(proxy, 5)
    assert blob_names(surrogate) == blobs and "staging is off" in orders(world.pump)
    mount.start()
    assert_collected(world, mount, surrogate, names)


def test_nothing_is_staged_behind_a_metered_link(world):
    names = fill(world.export, 1)
    surrogate = world.start_surrogate("--lease", "2s")
    proxy = FaultyProxy(world, surrogate)
    mount = mount_with_order(world, proxy, settings=["staging.over-link=off"])
    mount.unmount()
    fill(world.export, 1, folder="data/new")
    await_renewals(proxy, 3)
    assert metric(surrogate, "blobs") == len(names) and "metered" in orders(world.pump)


@pytest.mark.back_ends
def test_the_policies_and_path_rules_choose_the_new_files(world, surrogate):
    fill(world.export, 1)
    mount = mount_with_order(world, surrogate, settings=["predict.policies=hoard"])
    mount.cli("config", "set", "paths.never-stage", "*.key, data/private")
    mount.unmount()
    (world.export / "data/0000").rename(world.export / "data/0000.key")
    append(world.export / "data/0000.key", b"secret")
    fill(world.export, 2, folder="data/private") + fill(world.export, 2, folder="other")
    wanted = fill(world.export, 2, folder="data/wanted")
    await_to_collect(world.pump, 2)
    assert metric(surrogate, "blobs") == 3
    mount.start()
    assert_collected(world, mount, surrogate, wanted)


@pytest.mark.back_ends
def test_guesses_keep_to_their_budget_and_take_the_newest(world, surrogate):
    fill(world.export, 1)
    mount = mount_with_order(world, surrogate, settings=["staging.guesses=200K"])
    mount.unmount()
    guesses = fill(world.dir, 6, FILE, "other")
    for age, name in enumerate(guesses):
        os.utime(world.dir / name, (time.time() - age,) * 2)
    (world.dir / "other").rename(world.export / "other")
    await_to_collect(world.pump, 3)
    in_role = fill(world.export, 1, FILE, "data/new")
    await_to_collect(world.pump, 4)
    assert metric(surrogate, "blobs") == 5
    start_without_staging(mount)
    assert_collected(world, mount, surrogate, guesses[:3] + in_role)


def test_a_full_quota_makes_room_for_roles_and_the_surrogate_is_not_blamed(world):
    first, others = fill(world.export, 4, FILE), fill(world.export, 20, FILE, "other")
    for age, name in enumerate(others):
        os.utime(world.export / name, (1e9 - age,) * 2)
    surrogate = world.start_surrogate("--quota", "1M")
    proxy = FaultyProxy(world, surrogate)
    statuses = []

    def note(exchange):
        status, body = exchange.forward()
        statuses.append(status)
        exchange.answer(status, body)

    proxy.faults["stage"] = note
    mount = mount_with_order(world, proxy)
    held = count_staged(mount, others)
    assert 5 < held < 20
    for night in range(5):  # a surrogate is dropped at its fourth loss
        mount.unmount() if night == 0 else mount.disconnect()
        first += fill(world.export, 2, FILE, f"data/{night}")
        overwrite(world.export / first[0], night)
        await_to_collect(world.pump, 3)
        mount.start() if night == 0 else mount.reconnect()
        await_collected(world, mount, surrogate)
        await_told(world, mount)
    assert_collected(world, mount, surrogate, first)
    assert count_staged(mount, others) == held - 10
    assert set(statuses) == {200} and proxy.calls["register"] == 1


@pytest.mark.back_ends
def test_a_file_that_is_staged_in_part_stays_fresh_and_gives_up_only_its_end(world):
    name = Path("data/large")
    (world.folder("export/data") / "large").write_bytes(noise(PART + 4 * MIB))
    surrogate = world.start_surrogate("--quota", "11M")
    mount = mount_with_order(world, surrogate)
    mount.unmount()
    before = blob_names(surrogate)
    assert PART // CHUNK < len(before) < (PART + 4 * MIB) // CHUNK
    overwrite(world.export / name, PART + CHUNK)
    wait_for("the chunk is staged", lambda: blob_names(surrogate) - before)
    new = fill(world.export, 1, MIB, "data/new")
    await_to_collect(world.pump, 1)
    assert PART // CHUNK <= len(blob_names(surrogate) & before)
    assert len(blob_names(surrogate) - before) <= 1 + MIB // CHUNK
    start_without_staging(mount)
    assert_collected(world, mount, surrogate, new)
    mount.disconnect()
    with open(mount / name, "rb") as file:
        assert file.read(PART // 2) == noise(PART + 4 * MIB)[:PART // 2]


@pytest.mark.back_ends
def test_the_rate_holds(world, surrogate):
    fill(world.export, 1)
    mount = mount_with_order(world, surrogate)
    mount.cli("config", "set", "staging.rate", "512K")
    mount.unmount()
    start, before = time.monotonic(), metric(surrogate, "used_bytes")
    (world.export / "data/large").write_bytes(noise(16 * MIB))
    wait_for("it stages", lambda: metric(surrogate, "used_bytes") - before > 400 * KIB)
    sent = metric(surrogate, "used_bytes") - before
    assert sent <= 1.1 * 512 * KIB * (time.monotonic() - start) + 2 * CHUNK


def test_an_offline_laptop_leaves_the_pumps_blobs_alone(world):
    old = fill(world.export, 3)
    surrogate = world.start_surrogate("--lease", "2s")
    proxy = FaultyProxy(world, surrogate)
    mount = mount_with_order(world, proxy)
    await_told(world, mount)
    content = (world.export / old[0]).read_bytes()
    mount.disconnect()
    overwrite(world.export / old[0], 0)
    new = fill(world.export, 2, folder="data/new")
    await_to_collect(world.pump, 3)
    await_renewals(proxy, 4)
    assert (mount / old[0]).read_bytes() == content
    assert proxy.calls["unstage"] == 0
    mount.reconnect()
    assert_collected(world, mount, surrogate, old + new)


@pytest.mark.back_ends
def test_a_conflict_keeps_the_base_that_only_the_surrogate_has(world, surrogate):
    base = noise(3 * CHUNK)
    (world.folder("export/data") / "f").write_bytes(base)
    mount = mount_with_order(world, surrogate)
    await_told(world, mount)
    mount.disconnect()
    overwrite(mount / "data/f", 0)
    overwrite(world.export / "data/f", 2 * CHUNK)
    await_to_collect(world.pump, 1)
    theirs = (world.export / "data/f").read_bytes()
    mount.reconnect()
    mount.try_cli("sync")
    both = {path.read_bytes() for path in (world.export / "data").iterdir()}
    assert both == {theirs, b"changed" + base[7:]}
    mount.stage()
    assert read_all(world, mount, [Path("data/f")]) < CHUNK


@pytest.mark.back_ends
def test_one_copy_is_staged_among_several_surrogates(world):
    names = fill(world.export, 2, FILE)
    small, large = world.start_surrogate("--quota", "256K"), world.start_surrogate()
    mount = mount_with_order(world, small, large)
    mount.unmount()
    names += fill(world.export, 6, FILE, "data/new")
    await_to_collect(world.pump, 6)
    assert metric(small, "blobs") + metric(large, "blobs") == len(names)
    mount.start()
    await_collected(world, mount, small, large)
    assert count_staged(mount, names) == len(names)


def test_two_laptops_that_are_away_share_what_is_staged(world, surrogate):
    fill(world.export, 1)
    mounts = [mount_with_order(world, surrogate) for _ in range(2)]
    for mount in mounts:
        mount.unmount()
    names = fill(world.export, 3, folder="data/new")
    await_to_collect(world.pump, 6)
    assert len(blob_names(surrogate)) == 4
    for mount in mounts:
        mount.start()
    wait_for("both collect", lambda: not to_collect(world.pump))
    for mount in mounts:
        assert count_staged(mount, names) == len(names)


def test_stage_to_can_be_left_to_the_pump(world):
    in_role, used = fill(world.export, 4, FILE), fill(world.export, 2, FILE, "used")
    newer = fill(world.export, 30, FILE, "newer")
    there = world.start_surrogate("--quota", "1M")
    proxy = FaultyProxy(world, there)
    proxy.faults["stage"] = lambda exchange: exchange.fall_silent()
    mount = world.mount("-o", "readahead.files=0")
    mount.cli("role", "add", "work", "data")
    mount.cli("role", "on", "work")
    read_all(world, mount, used)
    assert mount.try_cli("stage", "--to", proxy.url).stderr == ""
    assert "to be filled" in orders(world.pump) and metric(there, "blobs") == 0
    mount.unmount()
    proxy.faults.clear()
    wait_for("the pump has filled it", lambda: "to be filled" not in orders(world.pump))
    assert metric(there, "used_bytes") > MIB - 2 * CHUNK
    start_without_staging(mount)
    assert_collected(world, mount, there, in_role + used + newer[-1:])


def test_a_pump_of_the_first_release_takes_no_order(world, surrogate):
    names = fill(world.export, 2)
    from_release(world.start_pump(start=False)).start()
    mount = world.mount()
    assert "will not go on" in mount.try_cli("stage", "--to", surrogate.url).stderr
    mount.cli("stage", "--wait", "--to", surrogate.url)
    assert not mount.status()["staging"]["standing_order"] and count_staged(mount, names) == len(names)


@pytest.mark.parametrize("how", ["surrogate remove", "staging.away=0", "revoke", "revoke while stopped"])
@pytest.mark.back_ends
def test_an_order_ends(world, surrogate, how):
    fill(world.export, 1)
    mount, pump = mount_with_order(world, surrogate), world.pump
    device = mount.status()["device"]
    assert f"{device}  begins when" in orders(pump) and surrogate.url in orders(pump)
    if how == "surrogate remove":
        mount.cli("surrogate", "remove", surrogate.url)
    if how == "staging.away=0":
        mount.cli("config", "set", "staging.away", "0")
    mount.unmount()
    if how == "revoke while stopped":
        pump.stop()
    if how.startswith("revoke"):
        pump.cli("revoke", device)
    wait_for("its keys are gone", lambda: not list(pump.state.rglob("standing.db*")))
    assert orders(pump) == "  none\n"


@pytest.mark.back_ends
def test_an_order_runs_out_but_its_tickets_wait(world, surrogate):
    names = fill(world.export, 1)
    mount = mount_with_order(world, surrogate)
    mount.unmount()
    names += fill(world.export, 2, folder="data/new")
    await_to_collect(world.pump, 2)
    world.pump.stop()
    with contextlib.closing(sqlite3.connect(next(world.pump.state.rglob("standing.db")))) as db, db:
        db.execute("UPDATE standing_order SET departed = departed - 15 * 86400 * 1000000000")
    fill(world.export, 2, folder="data/late")
    world.pump.start()
    await_orders(world.pump, "ended; it lasted 14")
    assert metric(surrogate, "blobs") == len(names)
    start_without_staging(mount)
    await_orders(world.pump, "begins when")
    assert_collected(world, mount, surrogate, names)


@pytest.mark.back_ends
def test_staging_away_can_be_short(world, surrogate):
    fill(world.export, 1)
    mount_with_order(world, surrogate, settings=["staging.away=200ms"]).unmount()
    await_orders(world.pump, "ended")


def test_an_order_cannot_aim_the_pump_at_a_private_address(own_network, world):
    fill(world.export, 1)
    network = MdnsNetwork(world)
    network.start_avahi()
    network.announce("box", "--listen", f"{ADDRESS}:7421")
    mount = network.mount(ALWAYS_STAGING)
    wait_for("it is found", lambda: mount.status()["surrogates"])
    await_state(mount, "active")
    await_order(mount)
    mount.unmount()
    await_orders(world.pump, "may not have that address")


def test_status_shows_devices_and_volumes(world):
    pump = world.pump
    assert "makes an invitation" in pump.cli("status")
    mount = world.mount()
    lines = pump.cli("status").splitlines()
    assert lines[0] == "The pump is running." and f"  present        {world.export}" in lines
    assert any(line.startswith(f"  {mount.status()['device']}  paired") and line.endswith("  connected")
               for line in lines)
    mount.unmount()
    pump.stop()
    assert "not running" in (status := pump.cli("status")) and "last connected" in status
