"""A real mount and pump stage to a bucket, and read from it, while it plays the faults that S3 documents."""
import contextlib
import os
import signal
import sqlite3
import time

import pytest

from harness import MIB, fill, wait_for
from harness.bucket_surrogate import BucketSurrogate
from harness.buckets import SECRET
from harness.s3_mock import Request, corrupt, cut_short, document, elements, refuse, slow_down
from harness.staging import PLAIN, await_state, entry, mount_staged, read_all, read_from_surrogates
from harness.standing import await_told, mount_with_order


@pytest.fixture
def store(mock_bucket, world):
    return BucketSurrogate(world, mock_bucket)


def test_passing_faults_cost_only_requests(mock_bucket, store, world):
    mock_bucket.region, mock_bucket.clock_offset = "ap-south-1", 2 * 3600
    mock_bucket.page_size, mock_bucket.ignores_range = 1, True
    mount = world.mount(*PLAIN, surrogates=[store])
    assert await_state(mount, "active")["region"] == "ap-south-1"

    # The first fault says 200 and stores nothing. The last stores the pack, and loses the reply.
    for fault in refuse(200, "InternalError"), slow_down, cut_short:
        mock_bucket.fail("put", fault)
    names = fill(world.export, 5) + fill(world.export, 1, 9 * MIB, "large")
    wait_for("the files show", lambda: all((mount / name).exists() for name in names))
    mount.stage()
    assert len(store.objects()) > 1 and store.stored() < 11 * MIB
    for fault in slow_down, cut_short, refuse(500, "InternalError"):
        mock_bucket.fail("get", fault)
    read_from_surrogates(world, mount, names)
    assert entry(mount)["rejected"] == 0

    mock_bucket.fail("list", refuse(200, "SlowDown"))
    mock_bucket.fail("delete_many", slow_down)
    mock_bucket.fail("delete", slow_down)
    mount.cli("surrogate", "remove", store.url)
    wait_for("the bucket is empty", lambda: not mock_bucket.objects())
    assert not any(mock_bucket.faults[operation] for operation in ("put", "get", "list"))


def test_the_desktop_serves_when_the_bucket_is_busy_silent_or_wrong(mock_bucket, store, world):
    names = fill(world.export, 3)
    mount = mount_staged(world, store)
    for name, fault, state in zip(names, (slow_down, Request.fall_silent, corrupt),
                                  ("resting", "resting", "dropped")):
        store.add_to(mount)  # this ends its rest
        await_state(mount, "active")
        before = mock_bucket.requests["get"]
        mock_bucket.fail("get", fault, None)
        assert read_all(world, mount, [name]) == (world.export / name).stat().st_size
        await_state(mount, state)
        assert 0 < mock_bucket.requests["get"] - before <= 4
        mock_bucket.heal()
    assert entry(mount)["rejected"] == 1


def test_an_expired_token_is_named_and_a_new_one_is_found(mock_bucket, store, world):
    names = fill(world.export, 2)
    mount = world.mount(*PLAIN)
    profiles = mount.machine.home / "credentials"

    def sign_in(key_id):
        mock_bucket.keys[key_id] = SECRET, f"token-of-{key_id}"
        profiles.write_text(f"[default]\r\naws_access_key_id = {key_id}\r\n"
                            f"aws_secret_access_key = {SECRET}\r\naws_session_token = token-of-{key_id}\r\n")
    sign_in("ASIAFIRST")
    mount.cli(*store.add_command, env={"AWS_SHARED_CREDENTIALS_FILE": str(profiles)})
    mount.stage()
    mock_bucket.expired.add("ASIAFIRST")
    assert read_all(world, mount, names[:1]) > 0
    wait_for("the cause is named", lambda: "token has expired" in entry(mount)["reason"])
    shown = mount.cli("status") + mount.cli("status", "--json")

    sign_in("ASIASECOND")
    await_state(mount, "active")
    read_from_surrogates(world, mount, names)
    for text in shown, *world.read_logs().values():
        assert not any(secret in text for secret in (SECRET, "ASIA", "token-of"))


def test_only_the_owner_can_read_the_databases_that_hold_the_key(store, world):
    fill(world.export, 1)
    mount = mount_with_order(world, store)
    paths = [*mount.state.glob("state.db*"), *world.pump.state.rglob("standing.db*")]
    assert [path.stat().st_mode & 0o777 for path in paths] == [0o600] * 6
    mount.kill()
    for path in paths[:3]:
        path.chmod(0o644)
    mount.start()
    assert [path.stat().st_mode & 0o777 for path in paths[:3]] == [0o600] * 3


@pytest.mark.parametrize("case", ["same", "other endpoint",
                                  pytest.param("no token", marks=pytest.mark.matrix_only)])
def test_the_mounts_own_token_goes_only_to_its_own_endpoint(mock_bucket, store, world, case):
    def session(key_id, token):
        mock_bucket.keys[key_id] = SECRET, token or None
        return {"AWS_ACCESS_KEY_ID": key_id, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_SESSION_TOKEN": token}
    mount = world.mount(*PLAIN, start=False)
    mount.machine.env |= session("ASIAOWN", "own")
    mount.machine.env["AWS_ENDPOINT_URL"] = mock_bucket.endpoint.replace(
        "127.0.0.1", "localhost" if case == "other endpoint" else "127.0.0.1")
    mount.start()
    mount.cli(*store.add_command, env=session("ASIAADDED", "" if case == "no token" else "added"))
    await_state(mount, "active")
    mount.unmount()
    mock_bucket.expired.add("ASIAADDED")
    before = mock_bucket.requests["list"]
    mount.start()
    if case == "same":
        await_state(mount, "active")
    else:
        wait_for("it has tried again", lambda: mock_bucket.requests["list"] >= before + 3)
        assert "ASIAOWN" not in mock_bucket.key_ids


def test_a_ping_reads_one_page(mock_bucket, store, world):
    def endless_ping(request):
        if "/0000000000000000-" not in request.query["prefix"]:
            return request.serve()
        tokens.append(request.query.get("continuation-token"))
        request.answer(200, document("ListBucketResult", elements(IsTruncated="true",
                                                                  NextContinuationToken=len(tokens))))
    tokens = []
    mock_bucket.fail("list", endless_ping, None)
    await_state(world.mount(*PLAIN, surrogates=[store]), "active")
    assert set(tokens) == {None}


def test_a_bucket_that_does_not_list_its_objects_is_refused_and_pauses_the_pump(mock_bucket, store, world):
    def list_nothing(request):
        listed.append(time.monotonic())
        request.answer(200, document("ListBucketResult", elements(IsTruncated="false")))
    listed, stored = [], []
    fill(world.export, 1)
    mount = mount_with_order(world, store)
    await_told(world, mount)
    objects = mock_bucket.objects()
    mock_bucket.fail("list", list_nothing, None)
    mount.try_cli(*store.add_command, env=mock_bucket.env).assert_refused("listing leaves out")
    assert mock_bucket.objects() == objects

    mock_bucket.fail("put", lambda request: (stored.append(time.monotonic() - listed[-1]), request.serve()))
    mount.unmount()
    wait_for("the pump stages it again", lambda: stored)
    assert stored[0] >= 1 and "does not list objects" in world.pump.log()


def test_the_trials_object_is_deleted_after_a_kill(mock_bucket, store, world):
    mount = world.mount(*PLAIN)
    mock_bucket.fail("put", lambda request: (request.perform(), os.kill(mount.pid, signal.SIGKILL)))
    mount.try_cli(*store.add_command, env=mock_bucket.env)
    mount.kill()
    assert store.objects()
    mount.start()
    wait_for("it is deleted", lambda: not store.objects())


def test_unreadable_tickets_delete_no_pack_and_the_objects_left_are_named(mock_bucket, store, world):
    fill(world.export, 1)
    mount = mount_staged(world, store, flags=("-o", "staging.away=0"))
    key, = store.objects()
    mount.unmount()
    with contextlib.closing(sqlite3.connect(mount.state / "state.db")) as db:
        db.execute("ALTER TABLE ticket_chunks RENAME COLUMN names TO unreadable")
    mount.start()
    wait_for("the read fails", lambda: "cannot use" in mount.log())
    mount.stop()
    mount.start()
    assert f"{key.rpartition('/')[0]}/ are left" in mount.log()
    assert list(store.objects()) == [key]
