"""Blobs that several leases hold, and idle leases that give way."""
import os

import pytest

from harness import wait_for
from harness.disks import Exfat
from harness.lease_file import edit_header, read_header
from harness.release import from_release
from harness.surrogate_client import Client, charge, make_blobs

UNIT = charge(4096)
HOUR = 3600 * 10**9


def start(world, *flags, capacity=40, quota=20, **how):
    """Sizes are in blobs of 4 KiB."""
    return world.start_surrogate("--capacity", capacity * UNIT, "--quota", quota * UNIT, *flags, **how)


def join(surrogate, host=1, blobs=()):
    client = Client(surrogate.port, f"127.0.0.{host}").register()
    assert not blobs or client.stage(blobs).status == 200
    return client


def await_used(client, blobs):
    __tracebackhide__ = True
    wait_for(f"{blobs} blobs take space", lambda: client.metric("used_bytes") == blobs * UNIT)


def test_a_lease_takes_what_is_there_and_learns_what_is_not(world):
    surrogate, blobs = start(world), make_blobs(5)
    join(surrogate, 1, blobs[:1]), join(surrogate, 2, blobs[1:3])
    client = join(surrogate, 3, blobs[3:4])
    reply = client.adopt([*blobs, blobs[0], blobs[4]])
    assert list(reply.body[:-32]) == [1, 1, 1, 2, 0, 2, 0] and reply.terms[1:3] == (4 * UNIT, 4)
    assert client.get_many(blobs) == blobs[:4] + [None] and client.metric("used_bytes") == 4 * UNIT
    assert client.adopt(blobs).terms[1:3] == client.adopt([]).terms[1:3] == (4 * UNIT, 4)
    assert client.send(client.sign("adopt", bytes(33))).refusal == (400, "malformed")


def test_adopted_blobs_count_against_each_quota_and_once_against_the_capacity(world):
    surrogate, blobs = start(world, capacity=20), make_blobs(20)
    join(surrogate, 1, blobs[:19])
    full = join(surrogate, 1, make_blobs(1))
    for client in join(surrogate), join(surrogate, 2):
        assert client.adopt(blobs).terms[:3] == (20 * UNIT, 19 * UNIT, 19)
        assert client.stage(make_blobs(2)).refusal == (507, "quota")
    assert full.metric("used_bytes") == 20 * UNIT


def test_an_adoption_past_the_quota_takes_nothing(world):
    surrogate, blobs, own = start(world), make_blobs(15), make_blobs(6)
    join(surrogate, 1, blobs)
    client = join(surrogate, 2, own)
    assert client.adopt(blobs).refusal == (507, "quota") and client.holds_exactly(own)


@pytest.mark.parametrize("ending", [None, "stop", "kill"])
def test_a_blob_goes_with_its_last_holder(world, ending):
    surrogate, blobs = start(world), make_blobs(6)
    owner, second, third = join(surrogate, 1, blobs), join(surrogate, 2), join(surrogate, 3)
    second.adopt(blobs[:4]), third.adopt(blobs[:2])
    if ending:
        getattr(surrogate, ending)()
        surrogate.start()
        assert all(client.catch_up().status == 200 for client in (owner, second, third))
    await_used(owner, 6)
    owner.deregister()
    await_used(owner, 4)
    assert second.get_many(blobs[:4]) == blobs[:4]
    assert second.unstage(blobs[1:]).terms.used == UNIT
    await_used(owner, 2)
    second.deregister()
    wait_for("its links are gone", lambda: owner.metric("blobs") == 2)
    assert third.get_many(blobs[:2]) == blobs[:2] and owner.metric("used_bytes") == 2 * UNIT
    third.unstage(blobs)
    assert owner.metric("used_bytes") == 0 and not surrogate.files()


def test_links_that_are_deleted_from_outside_are_accounted_for(world):
    surrogate, blobs = start(world), make_blobs(4)
    owner, other = join(surrogate, 1, blobs), join(surrogate, 2)
    other.adopt(blobs)
    for path in surrogate.dir.glob(f"*{owner.id.hex()}/*"):
        path.unlink()
    wait_for("the loss is noticed", lambda: owner.renew().terms.blobs == 0)
    await_used(owner, 4)


def test_without_hard_links_blobs_are_copied(world):
    surrogate, blobs = start(world, start=False), make_blobs(3)
    Exfat(world, surrogate.dir)
    surrogate.start()
    owner, other = join(surrogate, 1, blobs), join(surrogate, 2)
    assert other.adopt(blobs).body[:3] == b"\1\1\1" and other.metric("used_bytes") == 6 * UNIT
    owner.deregister()
    surrogate.restart()
    assert other.get_many(blobs) == blobs
    surrogate.stop()


def test_the_first_release_answers_404(world):
    surrogate = from_release(start(world, start=False))
    surrogate.start()
    client = join(surrogate)
    assert client.adopt([]).refusal == (404, "missing") and client.renew().status == 200


def let_time_pass(surrogate, hours, running=True):
    surrogate.stop()
    header = read_header(surrogate.lease_file)
    edit_header(surrogate.lease_file, lease_clock=header["lease_clock"] + hours * HOUR,
                running_clock=header["running_clock"] + hours * HOUR * running)
    surrogate.start()


def test_idle_leases_give_up_space_and_those_in_use_do_not(world):
    surrogate = start(world, "--grace", "1h", capacity=30, quota=10)
    blobs = [make_blobs(10) for _ in range(3)]
    oldest, older, busy = (join(surrogate, host, own) for host, own in enumerate(blobs, 1))
    let_time_pass(surrogate, 48, running=False)
    refused = join(surrogate, 4)
    assert refused.stage(make_blobs(1)).refusal == (507, "space"), "downtime made the others idle"
    refused.deregister()
    let_time_pass(surrogate, 13)
    busy.get(blobs[2][0])
    assert join(surrogate, 4).stage(make_blobs(5)).status == 200
    assert len(os.listdir(surrogate.dir / f"stagefs-v1-{oldest.id.hex()}")) == 4
    assert older.holds_exactly(blobs[1])
    assert join(surrogate, 5).stage(make_blobs(5)).status == 200
    assert join(surrogate, 6).stage(make_blobs(1)).refusal == (507, "space")
    assert older.holds_exactly(blobs[1]) and busy.holds_exactly(blobs[2]) and oldest.holds_exactly([])


def test_idle_leases_give_up_their_place_and_those_in_use_do_not(world):
    surrogate = start(world, "--clients", 2, "--clients-per-address", 2, "--grace", "1h")
    busy, idle = (join(surrogate, host, make_blobs(1)) for host in (1, 2))
    let_time_pass(surrogate, 11)
    assert Client(surrogate.port, "127.0.0.3").try_register().status == 429
    busy.renew()
    let_time_pass(surrogate, 2)
    assert [Client(surrogate.port, f"127.0.0.{host}").try_register().status for host in (3, 4)] == [200, 429]
    assert (busy.renew().status, idle.renew().status) == (200, 410)
