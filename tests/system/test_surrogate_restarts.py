"""What a surrogate keeps through a restart, a kill, a power cut and a failing disk."""
import errno
import itertools
import os
import signal
import time
from http.client import HTTPException

import pytest

from harness import CHUNK, fill, wait_for
from harness.fault_shim import FaultShim
from harness.faulty_proxy import FaultyProxy
from harness.lease_file import BLOCK, edit_header, read_header
from harness.release import from_release, upgrade
from harness.staging import (ALWAYS_STAGING, PLAIN, blob_names, entry, mount_staged, read_all,
                             read_from_surrogates)
from harness.surrogate_client import Client, charge, digest, make_blobs

UNIT = charge(4096)
HOUR, DAY = 3600 * 10**9, 86400 * 10**9


def filled(surrogate, count=3, size=4096):
    client, blobs = Client(surrogate.port).register(), make_blobs(count, size)
    assert client.stage(blobs).status == 200
    return client, blobs


def file_of(surrogate, client, blob):
    return surrogate.dir / f"stagefs-v1-{client.id.hex()}" / digest(blob).hex()


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_leases_and_blobs_outlast_a_restart_and_requests_cannot_be_replayed(surrogate, ending):
    (client, blobs), (leaver, _) = filled(surrogate), filled(surrogate)
    recorded = [client.sign("unstage", digest(blobs[0])), client.staging(blobs, sender=1, counter=10**15),
                client.sign("renew", counter=10**6)]
    assert [client.send(request).status for request in [*recorded, leaver.sign("deregister")]] == [200] * 4
    client.counters[0] = itertools.count(10**6 + 1)
    for _ in range(2):
        getattr(surrogate, ending)()
        surrogate.start()
        assert client.get_many(blobs) == blobs and leaver.renew().status == 410
        assert [client.send(request).refusal for request in recorded] == [(409, "replay")] * 3
        assert (client.renew() if ending == "stop" else client.catch_up()).terms[1:3] == (3 * UNIT, 3)
    before = client.id, client.key
    assert (client.register().id, client.key) == before and client.holds_exactly(blobs)
    assert surrogate.lease_file.stat().st_mode & 0o077 == 0


def test_many_leases_are_kept_apart(surrogate):
    tenants = [filled(surrogate, 1) for _ in range(40)]
    for client, _ in tenants[:5]:
        client.deregister()
    tenants[:5] = [filled(surrogate, 1) for _ in range(5)]
    surrogate.kill()
    surrogate.start()
    assert all(client.get_many(blobs) == blobs for client, blobs in tenants)
    assert tenants[0][0].metric("clients") == 40


def test_a_counter_is_on_disk_before_its_request_is_acted_on(world):
    surrogate = world.start_surrogate(start=False)
    shim = FaultShim(world, surrogate, trace=True)
    surrogate.start()
    client, blobs = filled(surrogate)
    start = len(shim.events())
    assert client.send(client.sign("unstage", digest(blobs[0]), sender=1)).terms.blobs == 2
    events = shim.events()[start:]
    assert events[-2].startswith("synced") and events[-2].endswith("stagefs-leases")
    assert events[-1].startswith("write") and events[-1].endswith("blobs")


def test_volatile_forgets_its_own_state_and_what_it_finds(surrogate):
    client, _ = filled(surrogate)
    surrogate.argv.append("--volatile")
    surrogate.restart()
    assert client.renew().status == 410
    filled(surrogate)
    surrogate.stop()
    assert not list(surrogate.dir.iterdir())


def test_a_folder_left_by_the_first_release_is_cleared(world):
    surrogate = from_release(world.start_surrogate(start=False))
    surrogate.start()
    old, _ = filled(surrogate)
    surrogate.kill()
    (surrogate.dir / "notes").write_text("mine")
    upgrade(surrogate)
    surrogate.start()
    assert old.renew().status == 410
    wait_for("its blobs are gone", lambda: os.listdir(surrogate.dir) == ["notes"])


def test_after_a_downgrade_and_back_the_count_is_right(surrogate):
    client, _ = filled(surrogate)
    from_release(surrogate).restart()
    assert client.renew().status == 410
    upgrade(surrogate)
    surrogate.restart()
    assert client.holds_exactly([]) and client.renew().terms[1:3] == (0, 0)


@pytest.mark.parametrize("rebooted, wall_moved, kept", [
    (True, 4 * DAY + 12 * HOUR, True),  # a long weekend
    (True, 8 * DAY, False),
    (True, -20_000 * DAY, True),  # it has no real-time clock, and starts in 1970
    (True, 20_000 * DAY, True),  # it last wrote before its clock was set
    (False, 8 * DAY, True),  # the clock was stepped
])
def test_downtime_counts_against_a_lease_when_a_clock_can_tell(surrogate, rebooted, wall_moved, kept):
    client, blobs = filled(surrogate)
    surrogate.stop()
    header = read_header(surrogate.lease_file)
    edit_header(surrogate.lease_file, wall=header["wall"] - wall_moved,
                boot=b"another" if rebooted else header["boot"])
    surrogate.start()
    assert client.get(blobs[0]).status == (200 if kept else 410)
    wait_for("only live blobs are left", lambda: len(surrogate.files()) == 3 * kept)


def test_restarts_do_not_make_a_lease_longer(surrogate):
    client, blobs = filled(surrogate)
    for status in (200, 410):
        surrogate.stop()
        edit_header(surrogate.lease_file, uptime=read_header(surrogate.lease_file)["uptime"] - 4 * DAY)
        surrogate.start()
        assert client.get(blobs[0]).status == status


def test_renewals_are_saved_without_a_clean_stop(world):
    surrogate = world.start_surrogate("--lease", "16s")
    client, _ = filled(surrogate)
    slot = surrogate.lease_file.read_bytes()[BLOCK:]
    client.renew()
    wait_for("the renewal is saved", lambda: surrogate.lease_file.read_bytes()[BLOCK:] != slot)


def test_a_damaged_lease_file_costs_only_what_is_damaged(surrogate):
    (first, _), (second, _) = filled(surrogate), filled(surrogate)
    for at, expected in [(BLOCK + 70, [410, 200]), (17, [410, 410])]:
        surrogate.stop()
        data = bytearray(surrogate.lease_file.read_bytes())
        data[at] ^= 1
        surrogate.lease_file.write_bytes(data)
        surrogate.start()
        assert [first.renew().status, second.renew().status] == expected
        wait_for("the rest is cleared", lambda: len(surrogate.files()) == 3 * expected.count(200))


def test_a_newer_lease_file_is_left_alone(surrogate):
    filled(surrogate)
    surrogate.stop()
    edit_header(surrogate.lease_file, version=2)
    surrogate.machine.run(*surrogate.argv, check=False).assert_refused("newer", "stagefs-leases", status=1)
    assert len(surrogate.files()) == 3 and read_header(surrogate.lease_file)["version"] == 2


def cut_power(surrogate, paths, age=False):
    """Leaves the files as file systems do: empty, cut short, or of the right size with zeroes in them."""
    surrogate.kill()
    for number, path in enumerate(paths):
        data = path.read_bytes()
        path.write_bytes([data[:100] + bytes(len(data) - 100), data[:100], b""][number % 3])
        if age:
            os.utime(path, (1, 1))
    surrogate.start()


def test_a_power_cut_is_mended_unasked(surrogate):
    client, blobs = filled(surrogate, 6)
    upload = client.begin(client.staging(make_blobs(2)), -1)
    wait_for("the upload has begun", lambda: len(surrogate.files()) == 8)
    cut_power(surrogate, [file_of(surrogate, client, blob) for blob in blobs[:3]])
    upload.close()
    client.catch_up()
    assert client.holds_exactly(blobs[3:]) and client.renew().terms[1:3] == (3 * UNIT, 3)
    assert len(surrogate.files()) == 3


@pytest.mark.parametrize("use", ["get", "get many", "stage", "adopt"])
def test_an_old_damaged_blob_is_never_used_and_leads_to_the_others(surrogate, use):
    client, blobs = filled(surrogate, 4)
    cut_power(surrogate, [file_of(surrogate, client, blob) for blob in blobs[:2]], age=True)
    client.catch_up()
    if use == "get":
        assert client.get(blobs[0]).status == 404
    elif use == "get many":
        assert client.get_many([blobs[2], blobs[0]]) == [blobs[2], None]
    elif use == "stage":
        assert client.stage(blobs[:1]).status == 200 and client.get(blobs[0]).body == blobs[0]
    else:
        assert Client(surrogate.port).register().adopt(blobs[:1]).body[0] == 0
    left = blobs[2:] + blobs[:use == "stage"]
    assert client.holds_exactly(left)
    wait_for("the count is right", lambda: client.renew().terms[1:3] == (len(left) * UNIT, len(left)))


@pytest.mark.parametrize("laptop", ["released", "current"])
def test_a_laptop_reads_on_after_a_kill_and_refills_after_a_power_cut(world, surrogate, laptop):
    names = fill(world.export, 12)
    mount = world.mount(*PLAIN, surrogates=[surrogate], start=False)
    mount.link.delay(ALWAYS_STAGING)
    (from_release(mount) if laptop == "released" else mount).start()
    mount.stage()
    before = blob_names(surrogate)
    surrogate.kill()
    surrogate.start()
    mount.cli("surrogate", "add", surrogate.url)  # which renews at once
    wait_for("it is active", lambda: entry(mount)["state"] == "active")
    read_from_surrogates(world, mount, names)

    damaged = sorted(surrogate.files())[:6]
    cut_power(surrogate, damaged)
    mount.cli("evict")
    read_all(world, mount, names)
    kept = before - {path.name for path in damaged}
    wait_for("only the damaged blobs are replaced",
             lambda: len(now := blob_names(surrogate)) == len(before) and now & before == kept)
    mount.stage()
    read_from_surrogates(world, mount, names)
    assert entry(mount)["rejected"] == 0


@pytest.mark.parametrize("pump", ["released", "current"])
def test_a_power_cut_costs_a_large_file_only_its_damaged_blobs(world, surrogate, pump):
    """The first release's pump seals whole parts."""
    if pump == "released":
        from_release(world.start_pump(start=False)).start()
    names = fill(world.export, 1, 129 * CHUNK)
    mount = mount_staged(world, surrogate)
    before = blob_names(surrogate)
    cut_power(surrogate, surrogate.files()[:1])
    mount.cli("surrogate", "add", surrogate.url)
    wait_for("it is replaced", lambda: mount.stage() or blob_names(surrogate) - before)
    mount.stage()
    read_from_surrogates(world, mount, names)
    assert len(blob_names(surrogate) - before) in ([1] if pump == "current" else [1, 128])


def test_what_is_missed_while_the_surrogate_checks_its_blobs_is_one_loss(world, surrogate):
    names = fill(world.export, 5)
    proxy = FaultyProxy(world, surrogate)
    mount = mount_staged(world, proxy)
    proxy.faults["list"] = lambda exchange: exchange.fall_silent()
    cut_power(surrogate, surrogate.files())

    def staged_after_reading(name):
        """A call that failed during the restart sends reads to the pump for a while, so this is repeated."""
        mount.cli("evict")
        read_all(world, mount, [name])
        return mount.status()["staging"]["files"]
    for left, name in zip(range(4, -1, -1), names):
        wait_for("the loss is noted", lambda: staged_after_reading(name) <= left)
        time.sleep(1.05)  # losses within a second count as one anyway
    assert entry(mount)["state"] == "active" and not proxy.calls["deregister"]


@pytest.mark.parametrize("fault", [-signal.SIGKILL, errno.EIO, errno.ENOSPC], ids=["kill", "EIO", "ENOSPC"])
def test_a_fault_at_any_write_leaves_sound_state(world, fault):
    surrogate = world.start_surrogate(start=False)
    shim = FaultShim(world, surrogate)
    surrogate.start()
    for number in itertools.count(1):
        owner, other = Client(surrogate.port).register(), Client(surrogate.port).register()
        blobs, accepted = make_blobs(2), []
        script = [(owner, owner.staging(blobs)), (other, other.sign("adopt", b"".join(map(digest, blobs)))),
                  (other, other.sign("unstage", digest(blobs[0]))), (owner, owner.sign("deregister"))]
        shim.fail(number, fault)
        try:
            for client, request in script:
                if client.send(request).status == 200:
                    accepted.append(request)
        except (OSError, HTTPException):
            assert fault < 0
        struck = shim.disarm()
        surrogate.kill()
        surrogate.start()
        assert all(owner.send(request).status in (409, 410) for request in accepted), number
        alive = [client for client in (owner, other) if client.catch_up().status == 200]
        assert owner not in alive or script[3][1] not in accepted
        if fault < 0 and script[1][1] in accepted:
            assert other.get(blobs[1]).body == blobs[1], number
        on_disk = set()
        for client in alive:
            found = client.get_many(blobs)
            assert all(got in (blob, None) for got, blob in zip(found, blobs))
            held = list(filter(None, found))
            assert client.holds_exactly(held) and client.renew().terms[1:3] == (len(held) * UNIT, len(held))
            on_disk.update(held)
        wait_for("the space adds up", lambda: owner.metric("used_bytes") == len(on_disk) * UNIT)
        for client in alive:
            client.deregister()
        wait_for("the folder is empty", lambda: not os.listdir(surrogate.dir))
        if not struck:
            break
    assert number > 15


def test_a_slow_read_holds_up_nobody_else(world):
    surrogate = world.start_surrogate(start=False)
    shim = FaultShim(world, surrogate, trace=True, slow_reads=True)
    surrogate.start()
    (client, blobs), (other, others) = filled(surrogate, 3, 60_000), filled(surrogate)
    slow = file_of(surrogate, client, blobs[1]).with_suffix(".slow")
    slow.touch()
    stuck = [client.connect() for _ in range(20)]
    stuck[0].request("POST", f"/v1/blobs/{client.id.hex()}", b"".join(map(digest, blobs)))
    wait_for("the read has begun", lambda: any(event.startswith("slow") for event in shim.events()))
    for connection in stuck[1:]:
        connection.request("GET", client.path_of(blobs[1]))
    more = make_blobs(2)
    assert other.stage(more).status == 200 and other.holds_exactly(others + more)
    assert other.get_many(others) == others and other.get(more[0]).body == more[0]
    slow.unlink()
    assert client.hear(stuck[0]).body == b"".join(len(blob).to_bytes(4, "big") + blob for blob in blobs)
    assert all(client.hear(connection).body == blobs[1] for connection in stuck[1:])
    for connection in stuck:
        connection.close()
