"""Surrogates that send wrong data, stall, flood or lose blobs. Reads fall back to the pump."""
import struct

import pytest

from harness import MIB, fill, noise, wait_for
from harness.faulty_proxy import Exchange, FaultyProxy, each_blob, on_gets
from harness.staging import (ALWAYS_STAGING, PLAIN, await_blobs, await_state, blob_names, entry, mount_staged,
                             read_all, read_from_surrogates)

OK = b"HTTP/1.1 200 OK\r\n"


@pytest.fixture
def proxy(world, surrogate):
    return FaultyProxy(world, surrogate)


def swap():
    seen = []
    return lambda blob: seen.append(blob) or seen[0]


LIES = {
    "corrupts": lambda: lambda blob: blob[:-1] + bytes([blob[-1] ^ 1]),
    "swaps": swap,
    "truncates": lambda: lambda blob: blob[:-1],
}


@pytest.mark.parametrize("lie, size", [("corrupts", 20_000), ("corrupts", MIB), ("swaps", 20_000),
                                       ("truncates", 20_000), ("truncates", MIB)])
def test_a_liar_is_dropped(world, proxy, lie, size):
    names = fill(world.export, 3, size)
    mount = mount_staged(world, proxy)
    proxy.faults = each_blob(LIES[lie]())
    read_all(world, mount, names)
    assert await_state(mount, "dropped")["rejected"] > 0


def test_an_old_version_is_rejected_and_the_liar_stays_dropped_until_forgiven(world, surrogate, proxy):
    names = fill(world.export, 1)
    mount = mount_staged(world, proxy)
    proxy.faults = each_blob(swap())
    read_from_surrogates(world, mount, names)
    (world.export / names[0]).write_bytes(noise(20_000, "newer"))
    await_blobs(surrogate, 0)
    mount.stage()
    read_all(world, mount, names)
    assert await_state(mount, "dropped")["rejected"] == 1
    await_blobs(surrogate, 0)

    mount.unmount()
    proxy.faults = {}
    mount.start()
    assert entry(mount)["state"] == "dropped" and proxy.calls["register"] == 1
    mount.cli("surrogate", "add", proxy.url)
    mount.stage()
    read_from_surrogates(world, mount, names)


def break_off(exchange):
    status, body = exchange.forward()
    exchange.answer(status, body[:len(body) // 2], length=len(body))
    exchange.hang_up()


NUISANCES = {
    "silent": Exchange.fall_silent,
    "drips a body": lambda exchange: exchange.pour(OK + b"Content-Length: 20000\r\n\r\n", b"\0", 0.3),
    "drips headers": lambda exchange: exchange.pour(OK, b"X: y\r\n", 0.02),
    "endless body": lambda exchange: exchange.pour(OK + b"\r\n", b"x" * 65536),
    "endless headers": lambda exchange: exchange.pour(OK, b"X: y\r\n" * 1000),
    "endless interim replies": lambda exchange: exchange.pour(b"", b"HTTP/1.1 100 Continue\r\n\r\n" * 100),
    "endless error page": lambda exchange: exchange.pour(b"HTTP/1.1 500 X\r\n\r\n", b"x" * 65536),
    "oversized": lambda exchange: exchange.answer(200, b"x" * (4 * MIB), length=1 << 60),
    "redirects": lambda exchange: exchange.answer(307, b"", "Location: /v1/followed\r\n"),
    "breaks off": break_off,
}


@pytest.mark.parametrize("nuisance", NUISANCES)
def test_a_nuisance_is_rested_and_not_asked_for_each_file(world, proxy, nuisance):
    names = fill(world.export, 20)
    mount = mount_staged(world, proxy)
    proxy.faults = on_gets(NUISANCES[nuisance])
    read_all(world, mount, names[:1])
    assert await_state(mount, "resting")["reason"]
    read_all(world, mount, names)
    assert proxy.gets < 10 and not proxy.calls["followed"]
    assert mount.status()["staging"]["files"] == len(names)


def test_a_rested_surrogate_is_tried_again(world, surrogate):
    names = fill(world.export)
    way = world.proxy(surrogate.port)
    mount = mount_staged(world, way)
    blobs = blob_names(surrogate)
    way.black_hole()
    assert read_all(world, mount, names) > 0
    assert "does not answer" in await_state(mount, "resting")["reason"]
    way.restore()
    await_state(mount, "active")
    read_from_surrogates(world, mount, names)
    assert blob_names(surrogate) == blobs


def test_a_surrogate_that_is_busy_with_our_own_reads_is_not_rested(world, surrogate):
    names = fill(world.export, 1, 8 * MIB)
    way = world.proxy(surrogate.port)
    mount = mount_staged(world, way)
    way.throttle(MIB)
    read_all(world, mount, names)
    assert "too slow" not in mount.log() and mount.fetched("surrogate") > 4 * MIB


@pytest.mark.parametrize("nuisance", ["endless body", "endless headers", "redirects"])
def test_a_nuisance_cannot_hold_up_the_pump_or_lead_it_elsewhere(world, proxy, nuisance):
    names = fill(world.export)
    proxy.faults["stage"] = NUISANCES[nuisance]
    mount = world.mount(*PLAIN, surrogates=[proxy])
    mount.cli("stage")
    wait_for("status says why", lambda: "does not take uploads" in entry(mount)["reason"])
    read_all(world, mount, names)
    assert not proxy.calls["followed"] and mount.status()["staging"]["files"] == 0
    proxy.faults = {}
    mount.stage()
    read_from_surrogates(world, mount, names)


def terms(quota, used, blobs, lease_ms):
    return struct.pack(">QQQQ", quota, used, blobs, lease_ms)


def test_false_acknowledgements_do_not_make_staging_endless(world, proxy):
    names = fill(world.export)
    proxy.faults["stage"] = lambda exchange: exchange.answer(200, terms(100 * MIB, 0, 0, 3_600_000))
    mount = world.mount(*PLAIN, surrogates=[proxy], start=False)
    mount.link.delay(ALWAYS_STAGING)
    mount.start()
    mount.cli("stage")
    assert "losing" in await_state(mount, "dropped")["reason"]
    assert proxy.calls["stage"] < 4 * len(names)
    read_all(world, mount, names)


def test_a_surrogate_that_disowns_every_lease_is_dropped(world):
    proxy = FaultyProxy(world, world.start_surrogate("--lease", "1s"))
    proxy.faults["renew"] = lambda exchange: exchange.answer(410, b"")
    mount = world.mount(surrogates=[proxy])
    await_state(mount, "dropped")
    assert proxy.calls["register"] == 4


@pytest.mark.parametrize("lease_ms", [0, 2**64 - 1])
def test_absurd_numbers_are_clamped(world, proxy, lease_ms):
    def boast(exchange):
        status, body = exchange.forward()
        exchange.answer(status, body[:-32] + terms(2**64 - 1, 2**64 - 1, 2**64 - 1, lease_ms))

    names = fill(world.export)
    proxy.faults = {"register": boast, "renew": boast, "stage": boast}
    mount = mount_staged(world, proxy)
    assert entry(mount)["quota"] == 2**50
    read_from_surrogates(world, mount, names)
    assert proxy.calls["register"] == 1


def test_an_endless_list_ends_the_lease(world, proxy):
    def overcount(exchange):
        status, body = exchange.forward()
        exchange.answer(status, terms(100 * MIB, MIB, 7, 3_600_000) if status == 200 else body)

    proxy.faults = {"renew": overcount, "list": NUISANCES["endless body"]}
    world.mount(surrogates=[proxy])
    wait_for("it gives the lease up", lambda: proxy.calls["deregister"])
