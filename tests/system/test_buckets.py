"""What is particular to a bucket: adding and removing it, packs, the quota, and whose objects are whose.

The tests that are marked `back_ends` run the rest of staging on buckets.
"""
import os
import random
from pathlib import Path

import pytest

from harness import CHUNK, KIB, MIB, await_same_tree, fill, noise, wait_for
from harness.bucket_surrogate import BucketSurrogate, is_from
from harness.buckets import KEY_ID, SECRET
from harness.release import from_release, upgrade
from harness.s3_mock import corrupt, refuse
from harness.staging import (PLAIN, await_state, blob_names, entry, mount_staged, read_all,
                             read_from_surrogates)
from harness.standing import await_collected, await_slowly, await_to_collect, mount_with_order, to_collect

NO_STANDING_ORDER = ("-o", "staging.away=0")


@pytest.fixture
def back_end(mock_bucket):
    return mock_bucket


@pytest.fixture
def mock(mock_bucket):
    return mock_bucket


def await_size(world, mount, name):
    size = (world.export / name).stat().st_size
    wait_for("the change shows", lambda: (mount / name).stat().st_size == size)


def deny_uploads(mock, process):
    denial = refuse(403, "AccessDenied")
    mock.fail("put", lambda request: denial(request) if is_from(request, process) else request.serve(), None)


def test_adding_tries_the_bucket_and_names_what_is_wrong(world, mock, surrogate):
    mount = world.mount()

    def refused(*words, flags=(), **env):
        mount.try_cli(*surrogate.add_command, *flags, env=env).assert_refused(*words)
        assert mount.status()["surrogates"] == []

    refused("secret access key is wrong", AWS_SECRET_ACCESS_KEY="other")
    refused("access key is wrong", AWS_ACCESS_KEY_ID="AKIAOTHER")
    refused("--quota", flags=("--quota", "0"))
    refused("--token", flags=("--token", "x"))
    mount.try_cli("surrogate", "add", "s3://absent").assert_refused("absent does not exist")
    mount.try_cli("surrogate", "add", mock.endpoint, "--quota", "1G").assert_refused("s3://")
    mount.try_cli("stage", "--to", surrogate.url).assert_refused("surrogate add")
    for operation, right in (("list", "ListBucket"), ("delete", "DeleteObject"), ("put", "PutObject"),
                             ("get", "GetObject")):
        mock.denied = {operation}
        refused(f"s3:{right}")
    mock.denied = set()
    assert mock.objects() == {}
    mock.region = "eu-north-1"
    surrogate.add_to(mount)
    found = await_state(mount, "active")
    assert (found["url"], found["quota"], found["region"]) == (surrogate.url, 10 << 30, "eu-north-1")


def test_few_requests_carry_many_files_and_all_are_counted(world, mock, surrogate):
    small, large = fill(world.export, 300, 1000), fill(world.export, 1, 7 * MIB, "large")
    mount = mount_staged(world, surrogate)
    assert 2 <= len(surrogate.objects()) <= 4 and max(surrogate.objects().values()) < 7 * MIB
    read_from_surrogates(world, mount, large)
    assert mock.requests["get"] < 7 * MIB // CHUNK // 3
    read_from_surrogates(world, mount, small[::100])

    trial = 6
    wait_for("the counts agree", lambda: entry(mount)["requests"] == mock.requests.total() - trial)
    now = entry(mount)
    assert (now["stored"], now["objects"]) == (surrogate.stored(), len(surrogate.objects()))
    assert now["bytes_sent"] >= now["stored"] and now["bytes_received"] > 7 * MIB
    assert f"{now['requests']} requests" in mount.cli("status")

    shown = "".join(mount.try_cli(*command).stdout for command in (
        ("status",), ("status", "--json"), ("surrogate", "list"), ("metrics",), ("doctor",)))
    shown += world.pump.cli("status") + str(world.read_logs())
    shown += "".join(Path(f"/proc/{each.pid}/cmdline").read_text() for each in (mount, world.pump))
    assert SECRET not in shown and KEY_ID not in shown


def test_only_its_own_objects_are_deleted(world, mock, surrogate):
    names = fill(world.export, 3)
    first = mount_staged(world, surrogate)
    own, = surrogate.objects()
    folder, _, name = own.rpartition("/")
    strangers = [f"{surrogate.prefix}/notes", f"{own}.bak", f"{folder}/{'1' * 16}{name[16:]}", f"copy/{own}"]
    for key in strangers:
        mock.write(key, mock.read(own))
    second = mount_staged(world, surrogate)
    others = set(mock.objects()) - {own}
    mock.page_size = 1
    first.cli("surrogate", "remove", surrogate.url + "/")
    assert set(mock.objects()) == others
    read_from_surrogates(world, second, names)

    mock.denied = {"delete"}
    second.try_cli("surrogate", "remove", surrogate.url).assert_refused("not deleted yet", "s3:DeleteObject")
    second.unmount()
    mock.denied = set()
    second.start()
    wait_for("the next mount deletes them", lambda: set(mock.objects()) == set(strangers))
    assert second.status()["surrogates"] == []


def test_what_a_crash_leaves_is_found_and_what_is_lost_is_staged_again(world, mock, surrogate):
    names = fill(world.export, 3)
    mount = world.mount(*PLAIN, *NO_STANDING_ORDER, surrogates=[surrogate])
    mock.fail("put", lambda request: (request.perform(), request.fall_silent()))
    mount.cli("stage")
    orphan, = wait_for("a pack is stored", surrogate.objects)
    mount.kill()
    mount.start()
    mount.stage()
    wait_for("the orphan is deleted", lambda: orphan not in surrogate.objects())

    for key in surrogate.objects():
        mock.write(key, mock.read(key)[:30_000])
    assert read_all(world, mount, names) > 0
    wait_for("the short pack is deleted", lambda: 30_000 not in surrogate.objects().values())
    mount.stage()
    read_from_surrogates(world, mount, names)

    mount.cli("evict")
    mock.fail("get", corrupt, None)
    read_all(world, mount, names)
    assert await_state(mount, "dropped")["rejected"] > 0
    wait_for("a liar's objects are deleted", lambda: not surrogate.objects())


@pytest.mark.parametrize("laptop", ["uploads", pytest.param("cannot upload", marks=pytest.mark.matrix_only)])
def test_dead_blobs_stay_within_the_quota(world, mock, laptop):
    names = fill(world.export, 14, CHUNK - 9)
    surrogate = world.start_surrogate("--quota", "1M")
    mount = mount_staged(world, surrogate, flags=("-o", "staging.settle=1h"))
    if laptop == "cannot upload":
        deny_uploads(mock, mount)
    for number in range(2):
        before = blob_names(surrogate)
        for name in names[number::4]:
            (world.export / name).write_bytes(noise(CHUNK - number, f"{name} again"))
            await_size(world, mount, name)
        mount.stage()
        assert mount.status()["staging"]["files"] == len(names)
        assert laptop == "cannot upload" or len(blob_names(surrogate) - before) == 4
    read_from_surrogates(world, mount, names)
    assert mock.most_stored <= MIB and entry(mount)["state"] == "active"


@pytest.mark.matrix_only
def test_a_mostly_dead_pack_is_rewritten_unasked(world, surrogate):
    kept = fill(world.export, 2)
    fill(world.export, 1, 2 * MIB, "large")
    mount = mount_staged(world, surrogate)
    blobs = blob_names(surrogate)
    mount.cli("config", "set", "paths.never-stage", "large")
    mount.stage()
    wait_for("the bucket shrinks", lambda: surrogate.stored() < 50_000)
    read_from_surrogates(world, mount, kept)
    assert blob_names(surrogate) < blobs


def test_the_pump_keeps_to_the_quota_while_the_laptop_is_away(world, mock):
    names = fill(world.export, 12, 60 * KIB)
    surrogate = world.start_surrogate("--quota", "1M")
    mount = mount_with_order(world, surrogate)
    mount.unmount()
    before = blob_names(surrogate)
    for name in names[:6]:
        (world.dir / "new").write_bytes(noise(60 * KIB, f"{name} again"))
        os.rename(world.dir / "new", world.export / name)
    wait_for("they are staged", lambda: len(blob_names(surrogate) - before) == 6)
    await_to_collect(world.pump, 12)
    mount.start()
    await_collected(world, mount, surrogate)
    read_from_surrogates(world, mount, names)
    assert mock.most_stored <= MIB and len(blob_names(surrogate) & before) == 6


def test_the_laptop_relays_whole_packs_and_seals_what_it_holds(world, mock, surrogate):
    names = fill(world.export, 20) + fill(world.export, 1, 3 * MIB, "large")
    deny_uploads(mock, world.pump)
    mount = world.mount(*PLAIN, start=False)
    mount.link.delay(0.05)
    mount.start()
    (mount / "written").write_bytes(noise(MIB))
    mount.cli("sync")
    surrogate.add_to(mount)
    mount.stage()
    assert 3 * MIB < entry(mount)["relayed"] < surrogate.stored() - MIB and len(surrogate.objects()) <= 4
    assert world.pump.log().count("cannot upload") == 1
    mount.link.delay(0)
    read_from_surrogates(world, mount, [*names, "written"])


@pytest.mark.matrix_only
def test_new_keys_in_a_profile_reach_the_pump(world, mock):
    surrogate = BucketSurrogate(world, mock)
    mount = world.mount(*PLAIN)
    (mount.machine.home / ".aws").mkdir()

    def issue(key_id):
        mock.expired |= set(mock.keys)
        mock.keys[key_id] = (SECRET, f"token of {key_id}".replace(" ", "-"))
        (mount.machine.home / ".aws/credentials").write_text(
            f"[work]\naws_access_key_id = {key_id}\naws_secret_access_key = {SECRET}\n"
            f"aws_session_token = {mock.keys[key_id][1]}\n")

    issue("ASIAFIRST")
    mount.cli(*surrogate.add_command, "--profile", "work")
    names = fill(world.export, 1)
    wait_for("it shows", (mount / names[0]).exists)
    mount.stage()
    issue("ASIASECOND")
    for folder in "relayed", "direct":
        relayed = entry(mount)["relayed"]
        names += fill(world.export, 1, folder=folder)
        wait_for("it shows", (mount / names[-1]).exists)
        mount.stage()
    assert entry(mount)["relayed"] == relayed
    read_from_surrogates(world, mount, names)


@pytest.mark.matrix_only
@pytest.mark.parametrize("how", ["prefetch", "pin"])
def test_background_reads_share_requests_and_then_the_mount_is_quiet(world, mock, surrogate, how):
    fill(world.export, 2, 3 * MIB)
    mount = world.mount(*PLAIN, surrogates=[surrogate], start=False)
    mount.link.delay(0.2)
    mount.start()
    mount.cli("role", "add", "work", "data")
    mount.cli("role", "on", "work")
    mount.stage()
    mount.cli(*(("pin", mount / "data") if how == "pin" else ("config", "set", "cache.prefetch", "25%")))
    wait_for("the files are cached", lambda: mount.status()["cache"]["bytes"] >= 6 * MIB)
    assert mount.fetched("surrogate") > 0 and mock.requests["get"] < 20
    requests = mock.requests.total()
    for _ in range(3):
        mount.stage()
    assert mock.requests.total() == requests


@pytest.mark.matrix_only
@pytest.mark.timeout(600)
def test_tiny_files_fill_packs(world, mock, surrogate):
    fill(world.export, 20_000, 1000)
    mount = world.mount(*PLAIN, surrogates=[surrogate])
    mount.cli("stage", "--wait", seconds=500)
    assert mount.status()["staging"]["files"] == 20_000
    assert surrogate.stored() / len(surrogate.objects()) > (10 << 30) / 5000


@pytest.mark.matrix_only
@pytest.mark.timeout(600)
@pytest.mark.parametrize("seed", range(2))
def test_the_quota_holds_through_changes_absences_and_kills(world, mock, seed):
    choice = random.Random(seed)
    names = fill(world.export, 60, 300 * KIB)
    surrogate = world.start_surrogate("--quota", "20M")
    mount = mount_with_order(world, surrogate, settings=["staging.guesses=1G"])
    for step in range(12):
        event = choice.choice(["stays", "leaves", "is killed", "pump is killed"])
        if event == "leaves":
            mount.unmount()
        for name in choice.sample(names, 15):
            with open(world.export / name, "r+b") as file:
                file.seek(choice.randrange(200 * KIB))
                file.write(noise(100 * KIB, f"{step} {name}"))
        if event == "leaves":
            await_slowly("the pump stages", lambda: to_collect(world.pump) >= 15)
        elif event != "stays":
            puts = mock.requests["put"]
            await_slowly("an upload begins", lambda: mount.cli("stage") or mock.requests["put"] > puts)
            (mount if event == "is killed" else world.pump).kill()
        for process in world.pump, mount:
            if not process.is_running():
                process.start()
        mount.await_state("connected")
        await_same_tree(world.export, mount.path)
        assert "60 files are staged" in mount.cli("stage", "--wait"), (step, event)
        read_from_surrogates(world, mount, names)
        assert mock.most_stored <= 20 * MIB and entry(mount)["rejected"] == 0
    mount.cli("surrogate", "remove", surrogate.url)
    assert mock.objects() == {}


def test_a_pump_of_the_first_release_is_refused(world, surrogate):
    names = fill(world.export, 2)
    pump = world.start_pump(start=False)
    from_release(pump).start()
    mount = world.mount(*PLAIN)
    mount.try_cli(*surrogate.add_command).assert_refused("too old")
    mount.cli("offline")
    surrogate.add_to(mount)
    mount.cli("online")
    wait_for("it says why nothing is staged", lambda: "too old" in entry(mount)["reason"])
    mount.unmount()
    upgrade(pump)
    pump.restart()
    mount.start()
    mount.stage()
    read_from_surrogates(world, mount, names)


@pytest.mark.matrix_only
def test_mount_takes_a_bucket_from_the_environment(world, surrogate):
    names = fill(world.export, 2)
    mount = mount_staged(world, flags=("--surrogate", surrogate.url))
    read_from_surrogates(world, mount, names)
