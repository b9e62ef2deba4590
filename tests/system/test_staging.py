"""Staging on honest surrogates: tickets, leases, quotas, several surrogates, and the ways to reach one."""
import os
import shutil
import time

import pytest

from harness import CHUNK, MIB, files_under, fill, noise, wait_for
from harness.faulty_proxy import FaultyProxy
from harness.nginx import start_nginx
from harness.staging import (ALWAYS_STAGING, PLAIN, await_blobs, await_state, blob_names, entry, metric,
                             mount_staged, read_all, read_from_surrogates)

PART = 128 * CHUNK

NO_STANDING_ORDER = ("-o", "staging.away=0")


@pytest.mark.back_ends("seaweed")
def test_files_of_every_shape_are_read_from_the_surrogate(world, surrogate):
    sizes = [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, PART + CHUNK + 1]
    for size in sizes:
        (world.export / f"size{size}").write_bytes(noise(size, size))
    (world.export / "text").write_bytes(b"a secret that compresses well\n" * 30_000)
    names = [*os.listdir(world.export), *fill(world.export, 300, 100, "many")]
    mount = mount_staged(world, surrogate)
    status = mount.status()
    assert (status["staging"]["files"], status["staging"]["pending"]) == (len(names) - 1, 0)
    assert entry(mount)["used"] == metric(surrogate, "used_bytes")
    assert entry(mount)["latency_ms"] > 0 and entry(mount)["relayed"] == 0
    assert not any(b"secret" in content for content in surrogate.contents())
    read_from_surrogates(world, mount, names)


@pytest.mark.back_ends
def test_tickets_outlast_the_mount_and_need_no_pump(world, surrogate):
    names = fill(world.export)
    mount = mount_staged(world, surrogate)
    blobs = blob_names(surrogate)
    mount.unmount()
    mount.link.cut()
    mount.start(connected=False)
    assert read_all(world, mount, names) == 0
    mount.reconnect()
    mount.stage()
    assert len(blobs) == len(names) and blob_names(surrogate) == blobs


@pytest.mark.back_ends
def test_a_ticket_follows_the_content_and_not_the_name(world, surrogate):
    changed, removed, renamed = fill(world.export, 3)
    mount = mount_staged(world, surrogate, flags=("-o", "staging.settle=1h"))
    blobs = blob_names(surrogate)
    (mount / renamed).rename(mount / "renamed")
    (mount / "renamed").chmod(0o600)
    mount.cli("sync")
    (world.export / changed).write_bytes(b"new")
    (world.export / removed).unlink()
    await_blobs(surrogate, 1)
    assert (mount / changed).read_bytes() == b"new"
    read_from_surrogates(world, mount, ["renamed"])
    assert blob_names(surrogate) < blobs


@pytest.mark.back_ends
def test_a_change_while_unmounted_voids_the_ticket(world, surrogate):
    name, _ = fill(world.export, 2)
    mount = mount_staged(world, surrogate, flags=("-o", "staging.settle=1h"))
    mount.unmount()
    before = (world.export / name).stat()
    (world.export / name).write_bytes(noise(before.st_size, "other"))
    os.utime(world.export / name, ns=(before.st_atime_ns, before.st_mtime_ns))
    mount.start()
    read_all(world, mount, [name])


def test_a_file_that_changes_during_its_upload_is_not_served_stale(world, surrogate):
    name, = fill(world.export, 1)
    proxy = FaultyProxy(world, surrogate)

    def change_first(exchange):
        del proxy.faults["stage"]
        (world.export / name).write_bytes(noise(20_000, "changed"))
        exchange.pass_on()

    proxy.faults["stage"] = change_first
    mount = mount_staged(world, proxy)
    wait_for("the new content shows", lambda: (mount / name).read_bytes() == noise(20_000, "changed"))
    mount.stage()
    read_from_surrogates(world, mount, [name])
    await_blobs(surrogate, 1)


@pytest.mark.back_ends
def test_an_unreadable_file_fails_alone(world, surrogate):
    names = fill(world.export)
    (world.export / names.pop(4)).chmod(0)
    pump = world.start_pump(start=False)
    if os.geteuid() == 0:
        pump.argv[:0] = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]
    pump.start()
    mount = mount_staged(world, surrogate)
    assert mount.status()["staging"]["files"] == len(names)
    read_from_surrogates(world, mount, names)


@pytest.mark.back_ends
def test_a_full_quota_holds_what_fits(world):
    names = fill(world.export, 30, 100_000)
    surrogate = world.start_surrogate("--quota", "1M")
    mount = mount_staged(world, surrogate)
    assert 0.8 * MIB < entry(mount)["used"] <= entry(mount)["quota"] == MIB
    assert entry(mount)["state"] == "active" and mount.status()["staging"]["pending"] == 0
    assert 0 < read_all(world, mount, names)


def test_a_short_lease_is_renewed_and_an_expired_one_is_filled_again(world):
    names = fill(world.export)
    surrogate = world.start_surrogate("--lease", "2s")
    proxy = FaultyProxy(world, surrogate)
    mount = mount_staged(world, proxy, flags=NO_STANDING_ORDER)
    renewals = proxy.calls["renew"]
    wait_for("the lease is renewed for longer than it lasts", lambda: proxy.calls["renew"] >= renewals + 5)
    assert proxy.calls["register"] == 1
    mount.unmount()
    await_blobs(surrogate, 0)
    mount.start()
    read_all(world, mount, names)
    mount.stage()
    read_from_surrogates(world, mount, names)


@pytest.mark.parametrize("harm", ["restart", "delete the blobs"])
def test_a_wiped_surrogate_is_filled_again_unasked(world, surrogate, harm):
    names = fill(world.export)
    mount = world.mount(*PLAIN, surrogates=[surrogate], start=False)
    mount.link.delay(ALWAYS_STAGING)
    mount.start()
    mount.stage()
    if harm == "restart":
        surrogate.kill()
        shutil.rmtree(surrogate.dir)
        surrogate.start()
    else:
        for path in files_under(surrogate.dir):
            if path.stat().st_size >= 20_000:
                path.unlink()
    read_all(world, mount, names)
    wait_for("the blobs are back", lambda: len(blob_names(surrogate)) == len(names))
    assert entry(mount)["rejected"] == 0
    mount.stage()
    read_from_surrogates(world, mount, names)


def test_blobs_without_a_ticket_are_unstaged(world, surrogate):
    names = fill(world.export)
    proxy = FaultyProxy(world, surrogate)
    mount = world.mount(*PLAIN, *NO_STANDING_ORDER)
    stored = []

    def lose_the_tickets(exchange):
        exchange.forward()
        blobs = blob_names(surrogate)
        mount.link.cut()
        stored.append(blobs)

    proxy.faults["stage"] = lose_the_tickets
    mount.cli("surrogate", "add", proxy.url)
    staging = world.spawn("stagefs", "-C", mount.path, "stage", "--wait")
    wait_for("blobs are stored", lambda: any(stored))
    proxy.faults = {}
    await_blobs(surrogate, 0)
    mount.reconnect()
    staging.wait()
    mount.stage()
    read_from_surrogates(world, mount, names)
    await_blobs(surrogate, len(names))


def test_the_nearest_fills_first_and_losing_it_costs_only_its_share(world):
    names = fill(world.export, 20, 60_000)
    near, far = world.start_surrogate("--quota", "1M"), world.start_surrogate("--quota", "4M")
    way_to_far = world.proxy(far.port)
    way_to_far.delay(0.06)
    mount = world.mount(*PLAIN, surrogates=[way_to_far, near], start=False)
    mount.link.delay(0.2)
    mount.start()
    mount.stage()
    assert (metric(near, "blobs"), metric(far, "blobs")) == (15, 5)
    share = blob_names(far)
    mount.cli("surrogate", "remove", near.url)
    await_blobs(near, 0)
    mount.stage()
    assert share < blob_names(far)
    read_from_surrogates(world, mount, names)


def test_staging_ahead_of_a_trip_leaves_the_nearby_copies(world):
    names = fill(world.export)
    here, there = world.start_surrogate(), world.start_surrogate()
    way_there = world.proxy(there.port)
    way_there.delay(0.15)
    mount = mount_staged(world, here)
    mount.cli("stage", "--wait", "--to", way_there.url)
    assert metric(here, "blobs") == metric(there, "blobs") == len(names)
    assert "stage --to" in await_state(mount, "standby", index=1)["reason"]
    read_from_surrogates(world, mount, names)
    assert metric(there, "served_blobs_total") == 0

    blobs = blob_names(there)
    mount.unmount()
    here.stop()
    way_there.delay(0)
    mount.start()
    await_state(mount, "resting", "unreachable")
    await_state(mount, "active", index=1)
    read_from_surrogates(world, mount, names)
    assert blob_names(there) == blobs


def test_the_laptop_relays_what_the_pump_cannot_upload(world, surrogate):
    names = fill(world.export, 40) + fill(world.export, 1, 3 * MIB, "large")
    proxy = FaultyProxy(world, surrogate)
    proxy.faults["stage"] = lambda call: call.hang_up() if call.from_pump else call.pass_on()
    mount = mount_staged(world, proxy)
    assert entry(mount)["relayed"] > 3 * MIB
    assert world.pump.log().count("cannot upload") == 1
    read_from_surrogates(world, mount, names)


def test_the_rate_cap_holds_and_changes_live(world, surrogate):
    fill(world.export, 40, 60_000)
    began = time.monotonic()
    mount = world.mount("-o", "staging.rate=400K", surrogates=[surrogate])
    mount.cli("stage")
    wait_for("some blobs arrive", lambda: metric(surrogate, "blobs") >= 4)
    # A bound that a slow machine only makes easier to meet.
    assert metric(surrogate, "blobs") * 60_000 <= (time.monotonic() - began) * 400 * 1024 + CHUNK
    mount.cli("config", "set", "staging.rate", "0")
    mount.stage()
    assert metric(surrogate, "blobs") == 40


def test_an_access_token_is_asked_for_kept_and_never_shown(world):
    names = fill(world.export)
    (world.dir / "token").write_text("open-sesame\n")
    surrogate = world.start_surrogate("--volatile", "--token-file", world.dir / "token")
    mount = world.mount(*PLAIN)
    mount.cli("surrogate", "add", surrogate.url)
    assert "token" in await_state(mount, "refused")["reason"]
    mount.cli("surrogate", "add", surrogate.url, "--token", "open-sesame")
    await_state(mount, "active")
    mount.cli("surrogate", "remove", surrogate.url)
    mount.cli("surrogate", "add", surrogate.url.replace("//", "//open-sesame@"))
    mount.stage()
    mount.unmount()
    surrogate.restart()
    mount.start()
    mount.stage()
    read_from_surrogates(world, mount, names)
    shown = mount.cli("status", "--json") + mount.cli("surrogate", "list") + str(world.read_logs())
    assert surrogate.url in shown and "sesame" not in shown


def test_surrogate_commands_say_what_is_wrong(world, surrogate):
    mount = world.mount()
    mount.try_cli("surrogate", "add", "pi:7421").assert_refused("http://")
    mount.try_cli("surrogate", "remove", surrogate.url).assert_refused("surrogate list")
    mount.cli("surrogate", "add", surrogate.url)
    mount.cli("surrogate", "add", f" {surrogate.url.upper()}/ ")
    dead = mount.try_cli("surrogate", "add", f"http://127.0.0.1:{world.free_port()}")
    assert dead.returncode == 0 and "is added, but" in dead.stderr and "does not answer" in dead.stderr
    website = FaultyProxy(world, surrogate)
    website.faults["register"] = lambda call: call.answer(200, b"<html>")
    mount.cli("surrogate", "add", website.url)
    await_state(mount, "active")
    assert "does not answer" in await_state(mount, "unreachable", index=1)["reason"]
    assert "not a surrogate" in await_state(mount, "unreachable", index=2)["reason"]
    assert [line.split()[1] for line in mount.cli("surrogate", "list").splitlines()] == [
        "active", "unreachable", "unreachable"]


def test_a_stock_caching_nginx_can_stand_in_front(world, surrogate):
    small, large = fill(world.export), fill(world.export, 1, 5 * MIB, "large")
    port = start_nginx(world, "/near", surrogate.url + "/")
    mount = mount_staged(world, flags=("--surrogate", f"http://127.0.0.1:{port}/near/"))
    assert entry(mount)["relayed"] == 0
    read_from_surrogates(world, mount, small + large)
    served = metric(surrogate, "served_blobs_total")
    read_from_surrogates(world, mount, small)
    assert metric(surrogate, "served_blobs_total") == served
