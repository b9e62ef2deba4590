"""Quotas, leases, and how a surrogate divides its resources among clients."""
import contextlib
import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for
from harness.staging import ALWAYS_STAGING
from harness.surrogate_client import BLOB_MAX, Client, charge, digest, make_blobs

UNIT = charge(4096)


def start(world, *flags, capacity=1000, quota=10, **how):
    """Sizes are in blobs of 4 KiB."""
    return world.start_surrogate("--capacity", capacity * UNIT, "--quota", quota * UNIT, *flags, **how)


def join(surrogate, host=1):
    return Client(surrogate.port, f"127.0.0.{host}").register()


def test_the_quota_is_exact_and_a_refusal_stores_nothing(world):
    surrogate = start(world)
    client, blobs = join(surrogate), make_blobs(11)
    assert client.stage(blobs[:8]).terms[:3] == (10 * UNIT, 8 * UNIT, 8)
    assert client.stage(blobs[8:]).refusal == (507, "quota")
    assert len(surrogate.files()) == 8
    assert client.stage(blobs[8:10]).terms.used == 10 * UNIT
    assert client.stage([b"x"]).refusal == (507, "quota")
    assert client.stage(blobs[:10]).terms.used == 10 * UNIT, "a batch that is sent again is free"
    client.unstage(blobs[:3])
    assert client.stage(blobs[10:] * 2).terms.used == 8 * UNIT


def test_the_quota_cannot_be_raced(world):
    surrogate = start(world)
    client = join(surrogate)
    requests = [client.staging(make_blobs(3), sender=n % 2) for n in range(12)]
    connections = [client.begin(request, -1) for request in requests]
    sent = sum(len(request.body) - 1 for request in requests)
    wait_for("all but the last bytes are in", lambda: client.metric("received_bytes_total") >= sent)
    assert len(surrogate.files()) == 9 and client.holds_exactly([])
    statuses = []
    for request, connection in zip(requests, connections):
        connection.send(request.body[-1:])
        statuses.append(client.hear(connection).status)
        connection.close()
    assert sorted(statuses) == [200] * 3 + [507] * 9
    assert client.renew().terms.used == 9 * UNIT


def test_uploads_in_flight_are_bounded_and_give_their_space_back(world):
    surrogate = start(world, quota=100)
    client = join(surrogate)
    connections = [client.begin(client.staging(make_blobs(1)), -1) for _ in range(16)]
    wait_for("all have begun", lambda: client.metric("reserved_bytes") == 16 * UNIT)
    assert client.stage(make_blobs(1)).refusal == (429, "busy")
    for connection in connections:
        connection.close()
    wait_for("the space is back", lambda: client.metric("reserved_bytes") == 0)
    assert not surrogate.files() and client.stage(make_blobs(1)).status == 200


def test_an_upload_that_hangs_up_with_its_last_bytes_gives_its_space_back(world):
    surrogate = start(world, "--timeout", "1h")
    client = join(surrogate)
    request = client.staging(make_blobs(10))
    connection = client.begin(request, 5000)
    wait_for("the upload has begun", lambda: client.metric("reserved_bytes"))
    surrogate.pause()
    connection.send(request.body[5000:5100])
    connection.close()
    surrogate.resume()
    wait_for("the space is back", lambda: client.metric("reserved_bytes") == 0)


def test_one_address_cannot_take_all_the_connections(world):
    surrogate = start(world, start=False)
    surrogate.argv[:0] = ["prlimit", "--nofile=96"]  # 32 connections, and 8 for an address
    surrogate.start()
    flooder, answered = Client(surrogate.port, "127.0.0.2"), 0
    connections = [flooder.connect() for _ in range(40)]
    for connection in connections:
        with contextlib.suppress(ConnectionError):
            connection.request("GET", "/healthz")
            answered += flooder.hear(connection).status == 200
    assert answered == 8 and join(surrogate).stage(make_blobs(1)).status == 200
    for connection in connections:
        connection.close()


def test_two_mounts_end_up_with_half_each(world):
    surrogate = start(world, "--grace", "1s", "--lease", "9s", capacity=40, quota=40)
    exports = [world.new_folder("export") for _ in range(2)]  # laptops of one pump would share their blobs
    for export in exports:
        for n in range(60):
            (export / str(n)).write_bytes(make_blobs(1, 3000)[0])
    mounts = [world.mount(surrogates=[surrogate], pump=world.start_pump(export=export)) for export in exports]
    for mount in mounts:
        mount.link.delay(ALWAYS_STAGING)
        mount.try_cli("stage", "--wait")
    wait_for("each has about half", lambda: all(15 <= m.status()["staging"]["files"] <= 20 for m in mounts))


def test_a_dripping_upload_is_cut_off(world):
    surrogate = start(world, "--timeout", "1s")
    client = join(surrogate)
    request = client.staging(make_blobs(10))
    connection, rest = client.begin(request, 5000), iter(request.body[5000:])

    def is_cut():
        try:
            connection.send(bytes([next(rest)]))
        except OSError:
            return True
    wait_for("the connection is cut", is_cut)
    connection.close()
    wait_for("the space is back", lambda: client.metric("reserved_bytes") == 0)
    assert client.metric("timeouts_total") == 1 and not surrogate.files()


def test_a_connection_that_never_finishes_its_headers_is_cut_off(world):
    connection = Client(start(world, "--timeout", "1s").port).connect()
    connection.send(b"GET / HTTP/1.1\r\n")
    assert connection.sock.recv(1) == b""
    connection.close()


def test_a_lease_runs_out_unless_it_is_renewed(world):
    surrogate = start(world, "--lease", "2s")
    keeper, sleeper = join(surrogate), join(surrogate)
    kept, lost = make_blobs(2), make_blobs(3)
    assert 0 < keeper.stage(kept).terms.lease_ms <= 2000
    sleeper.stage(lost)
    wait_for("the blobs are freed", lambda: keeper.renew().terms and len(surrogate.files()) == 2)
    assert sleeper.get(lost[0]).status == sleeper.renew().status == 410
    assert keeper.get_many(kept) == kept and keeper.metric("expired_leases_total") == 1


def test_one_address_cannot_take_all_the_space(world):
    surrogate = start(world, capacity=40)
    for client in [join(surrogate) for _ in range(6)]:
        while client.stage(make_blobs(5)).status == 200:
            pass
    assert len(surrogate.files()) == 30
    assert join(surrogate, 2).stage(make_blobs(10)).status == 200


def test_a_flood_of_registrations_leaves_room_for_others(world):
    surrogate = start(world, "--clients", 12, "--grace", "1h")
    flood = [Client(surrogate.port, headers={"X-Forwarded-For": f"127.0.1.{n}"}) for n in range(20)]
    assert [client.try_register().status for client in flood] == [200] * 3 + [429] * 17
    statuses = [Client(surrogate.port, f"127.0.0.{host}").try_register().status for host in range(2, 12)]
    assert statuses == [200] * 9 + [429]


def test_an_idle_empty_registration_gives_way(world):
    surrogate = start(world, "--clients-per-address", 2, "--grace", "1s")
    user, idler = join(surrogate), join(surrogate)
    user.stage(make_blobs(1))
    wait_for("there is a place", lambda: Client(surrogate.port).try_register().status == 200)
    assert (user.renew().status, idler.renew().status) == (200, 410)


def test_behind_a_proxy_the_last_hop_is_the_address(world):
    surrogate = start(world, "--behind-proxy", "--clients-per-address", 1, "--grace", "1h")
    for hops, status in [("192.0.2.1", 200), ("192.0.2.9, 192.0.2.1", 429), ("::ffff:192.0.2.1", 429),
                         ("192.0.2.1, 192.0.2.2", 200), ("2001:db8::1", 200), ("2001:db8::2", 429),
                         ("2001:db8:0:1::1", 200), ("nonsense", 200), ("", 429)]:
        assert Client(surrogate.port, headers={"X-Forwarded-For": hops}).try_register().status == status, hops


def test_under_pressure_quotas_shrink_and_afterwards_they_grow(world):
    surrogate = start(world, "--grace", "1h", capacity=40, quota=40)
    first, second, blobs = join(surrogate), join(surrogate, 2), make_blobs(40)
    assert first.stage(blobs).terms.quota == 40 * UNIT
    assert second.renew().terms.quota == 20 * UNIT
    assert second.stage(make_blobs(1)).refusal == (507, "space")
    assert first.renew().terms[:2] == (20 * UNIT, 40 * UNIT)
    first.unstage(blobs[20:])
    assert first.stage(make_blobs(1)).refusal == (507, "space")
    assert second.stage(make_blobs(20)).status == 200
    second.deregister()
    wait_for("the quota is back", lambda: first.renew().terms.quota == 40 * UNIT)
    assert first.stage(blobs[20:]).status == 200 and first.metric("evicted_blobs_total") == 0


def test_a_client_that_stays_above_its_share_loses_its_newest_blobs(world):
    surrogate = start(world, "--grace", "1s", capacity=40, quota=40)
    hog, newcomer = join(surrogate), join(surrogate, 2)
    old, new, wanted = make_blobs(20), make_blobs(20), make_blobs(5)
    hog.stage(old)
    for path in surrogate.files():
        os.utime(path, (1, 1))
    hog.stage(new)
    wait_for("the newcomer gets in", lambda: newcomer.stage(wanted).status == 200)
    assert hog.holds_exactly(old)
    wait_for("what the newcomer leaves unused is free again", lambda: hog.renew().terms.quota == 35 * UNIT)


def test_blobs_are_served_while_stalled_readers_hold_the_memory_for_copies(world):
    client, blobs = join(start(world, quota=200)), make_blobs(2, BLOB_MAX)
    assert client.stage(blobs).status == 200
    for _ in range(20):
        stalled = client.connect()
        world.cleanups.callback(stalled.close)
        stalled.request("POST", f"/v1/blobs/{client.id.hex()}", digest(blobs[0]) * 256)
    wait_for("all are being answered", lambda: client.metric("served_blobs_total") == 20 * 256)
    assert client.get(blobs[1]).body == blobs[1] and client.get_many(blobs) == blobs


def test_bandwidth_goes_to_addresses_and_not_to_connections(world):
    surrogate = start(world, "--bandwidth", "2M", quota=200)
    blobs = make_blobs(4, 64 * 1024)
    modest, greedy = join(surrogate), [join(surrogate, 2) for _ in range(2)]
    for client in (modest, *greedy):
        assert client.stage(blobs).status == 200 and client.get(blobs[0]).body == blobs[0]
    done = threading.Event()

    def drain(client):
        while not done.is_set():
            assert client.get_many(blobs * 2) == blobs * 2

    with ThreadPoolExecutor(12) as pool:
        rivals = [pool.submit(drain, greedy[n % 2]) for n in range(12)]
        try:
            wait_for("the rivals are at it", lambda: modest.metric("served_blobs_total") >= 3 + 12 * 8)
            before = modest.metric("sent_bytes_total")
            own = sum(map(len, modest.get_many(blobs * 4)))
            share = own / (modest.metric("sent_bytes_total") - before)
        finally:
            done.set()
            surrogate.stop()  # with connections still waiting for their turn
        assert not any(isinstance(rival.exception(), AssertionError) for rival in rivals)
    assert 0.25 < share < 0.75, "shared by connection it would get a thirteenth"


def test_a_thousand_clients(world):
    surrogate = start(world, "--volatile", capacity=2000)  # or each would wait for a sync
    clients = [(join(surrogate), make_blobs(1)) for _ in range(1000)]
    assert all(client.stage(blobs).status == 200 for client, blobs in clients)
    assert all(client.get_many(blobs) == blobs for client, blobs in clients)


@pytest.mark.parametrize("wiped", ["files", "folders", "everything"])
def test_a_wipe_under_a_running_surrogate_frees_the_quota(world, wiped):
    surrogate = start(world)
    client, blobs = join(surrogate), make_blobs(10)
    client.stage(blobs)
    for path in surrogate.files():
        path.unlink()
    if wiped != "files":
        shutil.rmtree(surrogate.dir if wiped == "everything" else next(surrogate.dir.glob("stagefs-v1-*")))
    assert client.get_many(blobs[:2]) == [None, None]
    assert client.renew().terms[1:3] == (0, 0)
    assert client.stage(blobs).status == 200 and client.get_many(blobs) == blobs
    assert len(surrogate.files()) == 10


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small tmpfs takes root")
def test_a_full_disk_is_a_clean_refusal(world):
    surrogate = start(world, quota=1000, start=False)
    surrogate.dir.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", surrogate.dir], check=True)
    try:
        surrogate.start()
        client, blobs = join(surrogate), make_blobs(100)
        assert client.renew().terms.quota < 2**20
        request, filler = client.staging(blobs), surrogate.dir / "filler"
        connection = client.begin(request, 20_000)
        wait_for("the upload has begun", lambda: surrogate.files())
        filler.write_bytes(bytes(900_000))
        connection.send(request.body[20_000:])
        assert client.hear(connection).refusal == client.stage(blobs).refusal == (507, "space")
        connection.close()
        assert surrogate.files() == [filler]
        filler.unlink()
        assert client.stage(blobs).status == 200
    finally:
        subprocess.run(["umount", "-l", surrogate.dir], check=True)
