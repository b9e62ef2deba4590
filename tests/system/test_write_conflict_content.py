"""Content decides what is a conflict, and a conflict copy holds no bytes that nobody wrote."""
import os
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import CHUNK, await_same_tree, noise, snapshot, wait_for
from harness.release import from_release
from harness.sparse import make_sparse, pieces_of
from harness.staging import mount_staged
from harness.writing import (NO_READAHEAD, append, assert_synced, files_of, go_online, mount_offline, opened,
                             patch, put, save_by_rename)

MARK = re.compile(r"\.conflict-[\w-]+?-\d{8}-\d{6}")
BASE = noise(3 * CHUNK + 100)


def outcome(root):
    return {MARK.sub("*", name): data for name, data in files_of(root).items()}


def reintegrate(mount):
    go_online(mount)
    mount.cli("sync")
    return mount.status()["conflict_list"]


def mount_without_reading(world, files):
    put(world.export, files)
    mount = world.mount(*NO_READAHEAD)
    snapshot(mount.path, data=False)
    return mount


def patched(data, offset, new):
    return data[:offset] + new + data[offset + len(new):]


def rewrite_unseen(path, offset, data):
    """Changes the content, and keeps the size and the mtime."""
    before = path.stat()
    patch(path, offset, data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


OURS = {
    "append": (lambda path: append(path, b"+1"), BASE + b"+1"),
    "patch": (lambda path: patch(path, CHUNK, b"ours"), patched(BASE, CHUNK, b"ours")),
    "rewrite": (lambda path: path.write_bytes(b"ours"), b"ours"),
    "save": (lambda path: save_by_rename(path, b"ours"), b"ours"),
    "remove": (os.unlink, None),
}
HARMLESS = {
    "touch": lambda path: os.utime(path, (1, 1)),
    "chown": lambda path: os.chown(path, os.getuid(), os.getgid()),
    "chgrp": lambda path: os.chown(path, -1, 1 if os.geteuid() == 0 else max(os.getgroups() + [os.getgid()])),
    "setfattr": lambda path: os.setxattr(path, "user.tag", b"red"),
    "chmod": lambda path: path.chmod(0o600),
    "rewrite": lambda path: path.write_bytes(BASE),
    "save": lambda path: save_by_rename(path, BASE),
}


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_a_change_that_keeps_the_bytes_is_no_conflict(world, export, restart):
    cases = {f"{ours}-{theirs}": (*OURS[ours], HARMLESS[theirs]) for ours in OURS for theirs in HARMLESS}
    mount = mount_offline(world, dict.fromkeys(cases, BASE))
    for name, (ours, _, theirs) in cases.items():
        ours(mount / name)
        theirs(export / name)
    inodes = {name: (mount / name).stat().st_ino for name in os.listdir(mount.path)}
    if restart:
        mount.kill()
        world.pump.restart()
        mount.start()
    assert reintegrate(mount) == []
    assert files_of(export) == {name: result for name, (_, result, _) in cases.items() if result}
    assert inodes == {name: (mount / name).stat().st_ino for name in inodes}
    assert_synced(mount, export)
    assert restart or mount.fetched() == len(cases) * len(BASE)


def test_a_file_stays_open_across_a_touch(world, export):
    mount = mount_offline(world, {"log": b"base"})
    with opened(mount / "log", os.O_RDWR | os.O_APPEND) as fd:
        os.write(fd, b"+1")
        os.utime(export / "log")
        assert reintegrate(mount) == []
        os.write(fd, b"+2")
    assert_synced(mount, export)
    assert files_of(export) == {"log": b"base+1+2"}


@pytest.mark.parametrize("cover", [lambda path: None, lambda path: path.chmod(0o600)], ids=["bare", "chmod"])
def test_a_rewrite_that_keeps_size_and_mtime_is_a_conflict(world, export, cover):
    mount = mount_offline(world, dict.fromkeys(OURS, BASE))
    for name, (ours, _) in OURS.items():
        ours(mount / name)
        rewrite_unseen(export / name, 2 * CHUNK, b"theirs")
        cover(export / name)
    assert len(reintegrate(mount)) == len(OURS)
    assert outcome(export) == dict.fromkeys(OURS, patched(BASE, 2 * CHUNK, b"theirs")) | {
        f"{name}*": result for name, (_, result) in OURS.items() if result}
    await_same_tree(mount.path, export)


def test_a_chmod_does_not_hide_a_rewrite_from_a_search_made_before_it(world, export):
    old = noise(48 * CHUNK)
    put(export, {"f": old})
    os.link(export / "f", export / "link")
    mount = world.mount(*NO_READAHEAD)
    assert (mount / "f").read_bytes() == old
    patch(export / "f", 0, b"title" + old)
    wait_for("it shows", lambda: (mount / "f").stat().st_size > len(old))
    with opened(mount / "f", os.O_RDONLY | os.O_DIRECT) as fd:
        assert os.pread(fd, 5, 0) == b"title"  # this finds where all the other chunks have moved to
    mount.cli("offline")
    (mount / "link").unlink()
    world.pump.stop()
    rewrite_unseen(export / "f", 40 * CHUNK, b"theirs")
    (export / "f").chmod(0o600)
    world.pump.start()
    reintegrate(mount)
    assert (mount / "f").read_bytes() == (export / "f").read_bytes()


@pytest.mark.parametrize("cover", [HARMLESS["chmod"], HARMLESS["touch"], OURS["append"][0]],
                         ids=["chmod", "touch", "same edit"])
def test_holes_are_compared_without_their_digests(world, export, cover):
    size, middle = 2**20 * CHUNK, 2**19 * CHUNK
    filled = {"early": CHUNK, "beside data": middle + 2 * 4096, "within": middle // 2 + 5, "last": size - 1}
    for name in "same", *filled:
        make_sparse(export / name, size, {middle: b"data"})
    mount = world.mount(*NO_READAHEAD)
    for name in "same", *filled:
        assert pieces_of(mount / name)
    mount.cli("offline")
    world.pump.stop()
    for name in "same", *filled:
        append(mount / name, b"+1")
        if name in filled:
            rewrite_unseen(export / name, filled[name], b"x")
        cover(export / name)
    world.pump.start()
    conflicts = {conflict["path"] for conflict in reintegrate(mount)}
    assert conflicts == set(filled) and (export / "same").stat().st_size == size + 2
    assert all(pieces_of(mount / name) == pieces_of(export / name) for name in os.listdir(export))
    assert mount.link.bytes_down + mount.link.bytes_up < 10 * CHUNK


def test_both_are_kept_where_nobody_can_tell(world, export):
    mount = mount_without_reading(world, dict.fromkeys(["saved", "removed", "chmod"], BASE))
    with opened(mount / "saved", os.O_RDONLY) as fd:
        os.read(fd, 1)
    mount.cli("offline")
    save_by_rename(mount / "saved", b"ours")
    (mount / "removed").unlink()
    append(mount / "chmod", b"+1")
    for name in "saved", "removed":
        os.utime(export / name)
    (export / "chmod").chmod(0o600)
    reintegrate(mount)
    assert outcome(export) == {"saved": BASE, "saved*": b"ours", "removed": BASE, "chmod": BASE + b"+1"}


def test_the_same_bytes_on_both_sides_are_no_conflict(world, export):
    steps = {name: step for name, (step, result) in OURS.items() if result}
    cases = {f"{ours}-{theirs}": (steps[ours], steps[theirs]) for ours in steps for theirs in steps
             if OURS[ours][1] == OURS[theirs][1]}
    mount = mount_offline(world, dict.fromkeys(cases, BASE))
    for name, (ours, theirs) in cases.items():
        ours(mount / name)
        theirs(export / name)
    for root in mount.path, export:
        put(root, {"new": BASE, "folder/empty": b""})
    (mount / "append-append").chmod(0o600)
    expected, inodes = files_of(export), {name: (export / name).stat().st_ino for name in cases}
    fetched = mount.fetched()
    assert reintegrate(mount) == []
    assert_synced(mount, export)
    assert files_of(export) == expected and (export / "append-append").stat().st_mode & 0o777 == 0o600
    assert inodes == {name: (export / name).stat().st_ino for name in cases}
    assert mount.fetched() == fetched


def test_the_same_save_is_no_conflict_when_its_new_file_went_ahead(world, export):
    put(export, {"f": b"base"})
    mount = world.mount()
    (mount / "f.new").write_bytes(b"same")
    assert_synced(mount, export)
    mount.cli("offline")
    (mount / "f.new").rename(mount / "f")
    (export / "f").write_bytes(b"same")
    assert reintegrate(mount) == []
    assert files_of(export) == {"f": b"same"}
    await_same_tree(mount.path, export)


TREE = {f"top/{name}": name.encode() for name in
        ["edited", "saved", "removed", "renamed", "mode", "old/a", "old/deep/b", "moved/c", "kept/d"]}


def restore(world, folder):
    world.run("cp", "-a", folder, world.dir / "backup")
    shutil.rmtree(folder)
    world.run("cp", "-a", world.dir / "backup", folder)


def restore_files(world, folder):
    """As rsync does, it replaces each file and leaves the folders."""
    for name in files_of(folder):
        shutil.copy2(folder / name, world.dir / "copy", follow_symlinks=False)
        (world.dir / "copy").rename(folder / name)


def work_in(top):
    append(top / "edited", b"+1")
    save_by_rename(top / "saved", b"ours")
    (top / "removed").unlink()
    (top / "renamed").rename(top / "kept/renamed")
    (top / "mode").chmod(0o600)
    (top / "kept").chmod(0o700)
    shutil.rmtree(top / "old")
    (top / "moved").rename(top / "there")
    put(top, {"kept/new": b"new", "made/new": b"new", "there/new": b"new"})


@pytest.mark.parametrize("pump", ["running", "stopped"])
@pytest.mark.parametrize("what", ["export", "folder", "files"])
def test_a_restored_export_takes_offline_work(world, export, what, pump):
    put(export, TREE)
    (export / "top/old/link").symlink_to("a")
    local = world.dir / "local"
    shutil.copytree(export, local, symlinks=True)
    mount = mount_offline(world, {})
    for root in mount.path, local:
        work_in(root / "top")
    if pump == "stopped":
        world.pump.stop()
    (restore_files if what == "files" else restore)(world, export / "top" if what == "folder" else export)
    if pump == "stopped":
        world.pump.start()
    assert reintegrate(mount) == []
    assert snapshot(export, times=False) == snapshot(local, times=False)
    assert_synced(mount, export)


def test_a_restored_file_that_was_never_read_takes_a_chmod(world, export):
    mount = mount_without_reading(world, {"top/file": b"base"})
    mount.cli("offline")
    (mount / "top/file").chmod(0o600)
    restore(world, export / "top")
    assert reintegrate(mount) == []
    assert (export / "top/file").stat().st_mode & 0o777 == 0o600


def test_a_moved_folder_keeps_its_changes_from_a_copy_in_its_place(world, export):
    mount = mount_offline(world, {"top/file": b"base"})
    append(mount / "top/file", b"+1")
    put(mount.path, {"top/new": b"new"})
    (export / "top").rename(export / "moved")
    world.run("cp", "-a", export / "moved", export / "top")
    assert reintegrate(mount) == []
    assert files_of(export) == {"top/file": b"base", "moved/file": b"base+1", "moved/new": b"new"}


def test_a_staged_base_serves_to_compare_and_to_make_a_copy(world, export):
    base = noise(6 * CHUNK)  # too large for this cache to fetch it when it is edited
    put(export, {"touched": base, "rewritten": base})
    mount = mount_staged(world, world.start_surrogate(), flags=("-o", "cache.size=1M"))
    mount.cli("offline")
    for name in "touched", "rewritten":
        append(mount / name, b"+1")
    os.utime(export / "touched")
    (export / "rewritten").write_bytes(b"theirs")
    reintegrate(mount)
    assert outcome(export) == {"touched": base + b"+1", "rewritten": b"theirs", "rewritten*": base + b"+1"}
    assert mount.fetched() == 0


def test_a_copy_is_made_from_the_unchanged_chunks_of_the_desktops_file(world, export):
    put(export, {"grown": BASE, "changed": BASE})
    surrogate = world.start_surrogate()
    mount = mount_staged(world, surrogate)
    surrogate.stop()
    mount.cli("offline")
    for name in "grown", "changed":
        patch(mount / name, 0, b"ours")
    append(export / "grown", b"+2")
    patch(export / "changed", CHUNK, b"theirs")
    reintegrate(mount)
    ours = patched(BASE, 0, b"ours")
    assert outcome(export) == {"grown": BASE + b"+2", "grown*": ours,
                               "changed": patched(BASE, CHUNK, b"theirs"),
                               "changed*-partial": patched(ours, CHUNK, bytes(CHUNK))}


def test_the_copy_of_an_append_without_its_base_holds_just_the_added_bytes(world, export):
    mount = mount_without_reading(world, {"log.txt": BASE})
    mount.cli("offline")
    with opened(mount / "log.txt", os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, b"+1")
        append(export / "log.txt", b"+theirs")
        reintegrate(mount)
        os.write(fd, b"+2")
        assert os.fstat(fd).st_size == len(BASE) + 4
    (conflict,) = reintegrate(mount)
    assert conflict["partial"] and conflict["appended_only"] and conflict["kind"] == "edit-edit"
    assert "only what was appended" in mount.cli("conflicts")
    assert outcome(export) == {"log.txt": BASE + b"+theirs", "log*-appended-partial.txt": b"+1+2"}
    await_same_tree(mount.path, export)


def test_appends_that_conflict_in_a_row_share_a_copy_until_it_rests_or_is_looked_at(world, export):
    mount = mount_without_reading(world, {"log": BASE})

    def conflict(line, age):
        """Returns the copy that takes `line`, and gives it that age."""
        mount.cli("offline")
        append(mount / "log", line)
        append(export / "log", b"+theirs")
        copy = reintegrate(mount)[-1]["copy"]
        os.utime(export / copy, (time.time() - age,) * 2)
        mount.cli("offline")
        mount.cli("online")
        mount.cli("sync")  # the reconnect has brought the new time
        wait_for("its events, which do not count as a look", lambda: not mount.status()["events"]["waiting"])
        return copy

    conflict(b"+1", age=60)
    conflict(b"+2", age=-60)
    assert (mount / conflict(b"+3", age=-60)).exists()
    conflict(b"+4", age=0)
    assert sorted(files_of(export).values()) == sorted([b"+1", b"+2+3", b"+4", BASE + b"+theirs" * 4])


def test_two_laptops_that_append_to_one_file_pad_nothing_and_lose_nothing(world, export):
    put(export, {"log": b"first\n"})
    mounts = [world.mount(), world.mount()]
    lines = [[b"laptop %d line %d\n" % (laptop, line) for line in range(25)] for laptop in range(2)]

    def write_lines(mount, own):
        mount.link.delay(0.02)
        for line in own:
            append(mount / "log", line)
            time.sleep(0.02)

    with ThreadPoolExecutor() as pool:
        list(pool.map(write_lines, mounts, lines))
    for mount in mounts:
        mount.cli("sync")
    text = b"".join(files_of(export).values())
    assert b"\0" not in text
    assert set(text.splitlines(keepends=True)) == {b"first\n", *lines[0], *lines[1]}


@pytest.mark.parametrize("upset", ["link", "kill", "rewrite"])
def test_a_comparison_that_is_upset_starts_again(world, export, upset):
    mount = mount_offline(world, {"f": BASE})
    inode = (mount / "f").stat().st_ino
    append(mount / "f", b"+1")
    os.utime(export / "f")
    mount.link.delay(0.3)
    mount.cli("online")
    wait_for("the laptop hears of the touch", lambda: (mount / "f").stat().st_ino != inode)
    if upset == "link":
        mount.link.cut()
        mount.link.restore()
    elif upset == "kill":
        mount.kill()
        mount.start()
    else:
        rewrite_unseen(export / "f", 0, b"theirs")
    mount.link.delay(0)
    reintegrate(mount)
    assert outcome(export) == ({"f": patched(BASE, 0, b"theirs"), "f*": BASE + b"+1"} if upset == "rewrite"
                               else {"f": BASE + b"+1"})


def test_a_pump_of_the_first_release_cannot_compare(world, export):
    from_release(world.start_pump(start=False)).start()
    mount = mount_offline(world, {"touched": b"base", "chmod": b"base"})
    for name in "touched", "chmod":
        append(mount / name, b"+1")
    os.utime(export / "touched")
    (export / "chmod").chmod(0o600)
    reintegrate(mount)
    assert outcome(export) == {"touched": b"base", "touched*": b"base+1", "chmod": b"base+1"}
