"""A disk that refuses a change, the desktop's or the laptop's, loses nothing and holds up nothing else."""
import errno
import os
import resource
import shutil

import pytest

from harness import CHUNK, KIB, MIB, content, files_under, noise, snapshot, wait_for
from harness.writing import (THROUGH, append, assert_synced, fails_with, files_of, go_online, mount_offline,
                             mount_tmpfs, opened, patch, put, save_by_rename, start_unprivileged_pump, unsent)


def refused(mount):
    return {each["path"]: each["reason"] for each in mount.status()["refused"]}


def test_a_forbidden_change_is_kept_and_shown_and_others_go_on(world, export):
    start_unprivileged_pump(world)
    mount = mount_offline(world, {"locked/old": b"old", "file": b"file"})
    put(mount.path, {"locked/new": b"new", "locked/folder/inner": b"inner"})
    (mount / "locked/old").unlink()
    append(mount / "file", b"+more")
    put(mount.path, {"free": b"free"})
    (export / "locked").chmod(0o555)
    (export / "file").chmod(0o444)
    go_online(mount)
    mount.try_cli("sync").assert_refused("5 unsent changes", "locked/new", "Permission denied", status=1)
    assert refused(mount) == dict.fromkeys(["locked/new", "locked/folder", "locked/old", "file"],
                                           "Permission denied")
    assert "locked/new (Permission denied)" in mount.cli("status")
    assert files_of(export) == {"locked/old": b"old", "file": b"file", "free": b"free"}
    assert "Permission denied" in mount.unmount().stderr
    mount.start()
    expected = {"locked/new": b"new", "locked/folder/inner": b"inner", "file": b"file+more", "free": b"free"}
    assert files_of(mount.path) == expected
    (export / "locked").chmod(0o755)
    (export / "file").chmod(0o644)
    assert_synced(mount, export)
    assert files_of(export) == expected


def limit_file_size(process, size):
    """A write past `size` then fails, also within a file, and nothing tells that beforehand."""
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


@pytest.mark.parametrize("size, cut", [(100, False), (100, True), (600 * KIB, False)],
                         ids=["small", "cut and regrown", "large"])
def test_a_store_that_fails_half_way_is_no_conflict_and_is_finished_later(world, export, pump, size, cut):
    def edit(path):
        with open(path, "r+b") as file:
            if cut:
                file.truncate(CHUNK + 7)
            for offset in 1000, 5 * MIB:
                file.seek(offset)
                file.write(noise(size, offset))

    model = world.dir / "model"
    for path in model, export / "file":
        path.write_bytes(noise(5 * CHUNK))
        os.truncate(path, 6 * MIB)
    mount, other = world.mount(), world.mount()
    assert content(mount / "file") == content(other / "file")
    mount.cli("offline")
    edit(model)
    edit(mount / "file")
    limit_file_size(pump, 4 * MIB)
    go_online(mount)
    for _ in range(2):
        mount.try_cli("sync").assert_refused("file", "File too large")
    assert content(export / "file")[1000:1100] == noise(size, 1000)[:100], "it did not fail half way"
    wait_for("the other laptop sees that", lambda: content(other / "file") == content(export / "file"))

    for path in model, mount / "file":
        append(path, b"later work")
    mount.restart()
    assert content(mount / "file") == content(model)
    limit_file_size(pump, resource.RLIM_INFINITY)
    assert_synced(mount, export)
    assert files_of(export) == {"file": content(model)}


def test_an_edit_on_the_desktop_after_a_store_failed_half_way_is_a_conflict(world, export, pump):
    mount = mount_offline(world, {"file": bytes(6 * MIB)})
    patch(mount / "file", 0, b"start")
    patch(mount / "file", 5 * MIB, b"end")
    limit_file_size(pump, 4 * MIB)
    go_online(mount)
    mount.try_cli("sync").assert_refused("File too large")
    mine = content(mount / "file")
    (export / "file").write_bytes(b"the desktop's")
    limit_file_size(pump, resource.RLIM_INFINITY)
    mount.cli("sync")
    assert content(export / "file") == b"the desktop's" and mine in files_of(export).values()


@pytest.mark.parametrize("cure", ["remove", "move", "chmod"])
def test_a_refusal_can_be_cured_from_the_laptop(world, export, cure):
    if cure != "chmod" and os.geteuid():
        pytest.skip("only root can take names out of a folder that shows as read-only")
    start_unprivileged_pump(world)
    mount = mount_offline(world, {"locked/old": b"old"})
    put(mount.path, {"locked/new": b"new", "locked/folder/inner": b"inner"})
    append(mount / "locked/old", b"er")
    (export / "locked").chmod(0o555)
    (export / "locked/old").chmod(0o444)
    go_online(mount)
    mount.try_cli("sync").assert_refused("refused")
    if cure == "remove":
        (mount / "locked/new").unlink()
        shutil.rmtree(mount / "locked/folder")
    elif cure == "move":
        (mount / "locked/new").rename(mount / "new")
        (mount / "locked/folder").rename(mount / "folder")
    else:
        (mount / "locked").chmod(0o755)
    (mount / "locked/old").chmod(0o644)
    assert_synced(mount, export)
    assert content(export / "locked/old") == b"older"


def test_new_files_that_were_moved_before_the_refusal_reach_their_new_place(world, export):
    start_unprivileged_pump(world)
    mount = mount_offline(world, {"locked/old": b"old"})
    put(mount.path, {"locked/folder/inner": b"inner"})
    (mount / "locked/folder").rename(mount / "folder")
    (export / "locked").chmod(0o555)
    go_online(mount)
    assert_synced(mount, export)
    assert content(export / "folder/inner") == b"inner"


def test_a_chmod_cures_a_refused_write_that_it_cannot_be_merged_with(world, export):
    start_unprivileged_pump(world)
    mount = mount_offline(world, {"file": b"old"})
    append(mount / "file", b"er")
    os.link(mount / "file", mount / "link")
    (export / "file").chmod(0o444)
    go_online(mount)
    mount.try_cli("sync").assert_refused("refused")
    (mount / "file").chmod(0o644)
    assert_synced(mount, export)
    assert content(export / "link") == b"older"


@pytest.mark.parametrize("flags", [(), THROUGH], ids=["trickle", "through"])
def test_taking_away_permission_does_not_refuse_earlier_work(world, export, flags):
    start_unprivileged_pump(world)
    mount = world.mount(*flags)
    put(mount.path, {"folder/early": b"early", "file": b"one"})
    mount.cli("sync")
    with opened(mount / "born read-only", os.O_CREAT | os.O_WRONLY, 0o444) as born, \
            opened(mount / "file", os.O_WRONLY) as file, \
            opened(mount / "folder/late", os.O_CREAT | os.O_WRONLY) as late:
        for turn in range(2):
            for fd in born, file, late:
                os.write(fd, b"turn %d" % turn)
            os.fchmod(file, 0o400)
            (mount / "folder").chmod(0o500)
            mount.cli("sync")
    assert_synced(mount, export)
    assert content(export / "folder/late") == content(export / "file") == b"turn 0turn 1"


def test_a_full_desktop_keeps_its_files_whole(world, export):
    mount_tmpfs(world, export, "1M")
    before = {"rewritten": b"one", "saved": b"two", "grown": b"three", "ballast": bytes(700 * KIB)}
    mount, data = mount_offline(world, before), noise(400 * KIB)
    put(mount.path, {"new": data, "rewritten": data})
    save_by_rename(mount / "saved", data)
    append(mount / "grown", data)
    put(mount.path, {"small": b"fits"})
    go_online(mount)
    mount.try_cli("sync").assert_refused("4 unsent changes", "No space left", status=1)
    assert refused(mount).keys() == {"new", "rewritten", "saved", "grown"}
    assert files_of(export) == before | {"small": b"fits"}
    assert content(mount / "grown") == b"three" + data
    (mount / "new").unlink()
    (mount / "ballast").unlink()
    os.truncate(mount / "rewritten", 10)
    assert_synced(mount, export)


def test_sync_tries_a_refused_change_again_once_a_later_one_has_made_room(world, export):
    mount_tmpfs(world, export, "1M")
    put(export, {"ballast": bytes(700 * KIB)})
    mount = world.mount()
    put(mount.path, {"new": noise(400 * KIB)})
    mount.try_cli("sync").assert_refused("No space left")
    # Until a process closes the file its truncation stays here, and so follows the refused change.
    with opened(mount / "ballast", os.O_WRONLY) as ballast:
        os.ftruncate(ballast, 1)
        mount.cli("sync", pass_fds=[ballast])
    assert files_of(export) == {"ballast": bytes(1), "new": noise(400 * KIB)}


def test_a_refused_replacement_leaves_the_desktop_its_old_file(world, export):
    mount_tmpfs(world, export, "256K")
    mount = mount_offline(world, {"removed": b"old"})
    (mount / "removed").unlink()
    put(mount.path, {"removed": noise(MIB)})
    go_online(mount)
    mount.try_cli("sync").assert_refused("No space left")
    assert files_of(export) == {"removed": b"old"}


def test_through_returns_the_desktops_error(world, export):
    mount_tmpfs(world, export, "256K")
    mount = world.mount(*THROUGH)
    fd = os.open(mount / "big", os.O_CREAT | os.O_WRONLY)
    os.write(fd, noise(MIB))
    with fails_with(errno.ENOSPC):
        os.fsync(fd)
    with fails_with(errno.ENOSPC):
        os.close(fd)
    put(mount.path, {"small": b"fits"})
    assert files_of(export) == {"small": b"fits"} and content(mount / "big") == noise(MIB)
    put(mount.path, {"big": b"smaller"})
    assert content(export / "big") == b"smaller"


def test_a_writer_is_told_when_both_the_desktop_and_the_cache_are_full(world, export):
    mount_tmpfs(world, export, "1M")
    mount = world.mount("--cache", "2M")
    with fails_with(errno.ENOSPC):
        put(mount.path, {"big": noise(5 * MIB)})
    assert noise(5 * MIB).startswith(content(mount / "big"))
    (mount / "big").unlink()
    assert_synced(mount, export)


def test_a_full_laptop_fails_the_write_and_deletes_nothing(world, export):
    put(export, {"old": b"old"})
    mount = world.mount(start=False)
    mount.state.mkdir()
    mount_tmpfs(world, mount.state, "24M")
    mount.start()
    snapshot(mount.path)
    mount.cli("offline")
    put(mount.path, {"early": b"early"})
    with open(mount.state / "filler", "wb", buffering=0) as filler, fails_with(errno.ENOSPC):
        while True:
            filler.write(bytes(MIB))
    with fails_with(errno.ENOSPC):
        put(mount.path, {"old": noise(2 * CHUNK)})
    (mount.state / "filler").unlink()
    go_online(mount)
    assert_synced(mount, export)
    assert files_of(export) == {"old": b"old", "early": b"early"}


def test_lost_unsent_data_is_an_error_and_never_an_empty_file(world, export):
    mount = mount_offline(world, {"file": b"old"})
    put(mount.path, {"file": b"new"})
    mount.unmount()
    [data] = files_under(mount.state / "unsent")
    data.unlink()
    mount.start()
    with fails_with(errno.EIO):
        (mount / "file").read_bytes()
    mount.try_cli("sync").assert_refused("file", "Input/output error")
    assert content(export / "file") == b"old" and unsent(mount)["refused"] == 1
    put(mount.path, {"file": b"again"})
    assert_synced(mount, export)


def test_a_refused_store_does_not_come_into_conflict_with_its_own_attempt(world, export):
    mount_tmpfs(world, export, "1M")
    put(export, {"sparse": b"", "filler": bytes(700 * KIB)})
    os.truncate(export / "sparse", MIB)
    mount, before = mount_offline(world, {}), (export / "sparse").stat()
    patch(mount / "sparse", 100, noise(500 * KIB))
    go_online(mount)
    mount.try_cli("sync").assert_refused("sparse", "No space left")
    assert (export / "sparse").stat().st_ctime_ns == before.st_ctime_ns
    (mount / "filler").unlink()
    assert_synced(mount, export)
