"""`unsent` shows what the desktop lacks, and `discard` is the way out of a refusal."""
import errno
import json
import os
import random
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import CHUNK, KIB, MIB, assert_same_tree, content, files_under, noise, snapshot, wait_for
from harness.writing import (NO_READAHEAD, append, assert_synced, fails_with, files_of, go_online,
                             mount_offline, mount_tmpfs, opened, patch, put, save_by_rename,
                             start_unprivileged_pump)


def listed(mount):
    return {each["path"]: each for each in json.loads(mount.cli("unsent", "--json"))["files"]}


def send(mount, export):
    go_online(mount)
    assert_synced(mount, export)
    return files_of(export)


def test_refused_changes_are_listed_and_discarded_for_good(world, export):
    start_unprivileged_pump(world)
    before = {"locked/old": b"old", "locked/moved": b"moved", "file": b"file"}
    mount, safe = mount_offline(world, before), world.folder("safe")
    put(mount.path, {"locked/folder/inner": b"inner"})
    (mount / "locked/folder/link").symlink_to("inner")
    (mount / "locked/old").unlink()
    (mount / "locked/moved").rename(mount / "out")
    append(mount / "file", b"+more")
    assert {each["state"] for each in listed(mount).values()} == {"waiting"}
    (export / "locked").chmod(0o555)
    (export / "file").chmod(0o444)
    go_online(mount)
    mount.try_cli("sync").assert_refused("refused", "stagefs unsent", "stagefs discard")
    assert "stagefs discard" in mount.cli("status")
    assert mount.cli("unsent").splitlines() == [
        "locked/folder: created; refused: Permission denied",
        "locked/folder/inner: created (5 B); held behind locked/folder",
        "locked/folder/link: created; held behind locked/folder",
        "locked/old: removed; refused: Permission denied",
        "out: renamed from locked/moved; refused: Permission denied",
        "file: written (5 B); refused: Permission denied"]
    assert listed(mount)["locked/folder/inner"] == {
        "path": "locked/folder/inner", "actions": ["create"], "from": "", "changes": 1, "bytes": 5,
        "state": "held", "reason": "Permission denied", "behind": "locked/folder", "volume": ""}

    snapshot(mount.path)
    assert not (mount / "locked/old").exists()
    mount.try_cli("discard", "file").assert_refused("--save-to PLACE", status=1)
    mount.try_cli("discard", "locked").assert_refused("--recursive", status=1)
    mount.try_cli("discard", "locked/moved").assert_refused("renamed", "out", status=1)
    mount.cli("discard", "file", "--save-to", safe / "copy")
    mount.cli("discard", "locked/folder", "--save-to", safe)
    mount.cli("discard", "locked/old")
    mount.cli("discard", "out")
    assert files_of(safe) == {"copy": b"file+more", "folder/inner": b"inner", "folder/link": b"inner"}
    assert_same_tree(mount.path, export)
    mount.try_cli("discard", "file").assert_refused("no unsent changes", status=1)
    mount.kill()
    (export / "locked").chmod(0o755)
    mount.start()
    assert mount.cli("unsent") == "" and listed(mount) == {}
    assert_synced(mount, export)
    assert files_of(export) == before


def test_names_stay_text(world):
    mount, name = mount_offline(world, {}), os.fsdecode(b"a\x1b[2J\n\xff")
    put(mount.path, {name: b"x"})
    assert mount.cli("unsent") == "a\\x1b[2J\\x0a\\xff: created (1 B); waiting\n"
    assert list(listed(mount)) == ["a\\x1b[2J\\x0a\\xff"]
    assert "\x1b" not in mount.cli("discard", name, "--save-to", world.folder("safe"))
    assert files_of(world.dir / "safe") == {name: b"x"}


def test_a_bad_place_discards_nothing(world):
    mount, safe = mount_offline(world, {}), world.folder("safe")
    put(mount.path, {"file": b"data"})
    put(safe, {"file": b"precious"})
    (safe / "way in").symlink_to(mount.path)
    for place, words in [(safe / "file", "exists"), (safe, "exists"), (mount / "copy", "inside the mount"),
                         (safe / "way in/copy", "inside the mount"), (safe / "no/copy", "No such file"),
                         (mount.state / "unsent/copy", "state folder")]:
        mount.try_cli("discard", "file", "--save-to", place).assert_refused(words, status=1)
    assert content(safe / "file") == b"precious" and files_of(mount.path) == {"file": b"data"}


def test_a_full_place_discards_nothing_and_is_left_empty(world):
    small, files = world.folder("small"), {"new/a": b"a", "new/b": noise(MIB)}
    mount_tmpfs(world, small, "256K")
    mount = mount_offline(world, {})
    put(mount.path, files)
    mount.try_cli("discard", "new", "--save-to", small).assert_refused("No space", "nothing was discarded")
    assert os.listdir(small) == [] and files_of(mount.path) == files


@pytest.mark.parametrize("connected", [True, False], ids=["connected", "offline"])
def test_the_uncached_rest_of_a_file_is_fetched_or_reported(world, export, connected):
    start_unprivileged_pump(world)
    old = noise(9 * MIB + 7)
    put(export, {"file": old})
    mount = world.mount("--cache", "4M", *NO_READAHEAD)
    os.listdir(mount.path)
    mount.cli("offline")
    patch(mount / "file", 5 * MIB + 3, b"edit")
    (export / "file").chmod(0o444)
    if connected:
        go_online(mount)
    result = mount.try_cli("discard", "file", "--save-to", world.dir / "copy")
    expected = bytearray(old if connected else len(old))
    expected[5 * MIB + 3:5 * MIB + 7] = b"edit"
    assert result.returncode == 0 and ("partial" in result.stderr) != connected
    assert content(world.dir / "copy") == expected
    assert send(mount, export) == {"file": old}


def test_holes_stay_holes(world):
    mount = mount_offline(world, {})
    put(mount.path, {"sparse": b"start"})
    patch(mount / "sparse", 1 << 39, b"middle")
    os.truncate(mount / "sparse", 1 << 40)
    mount.cli("discard", "sparse", "--save-to", world.dir / "copy")
    with opened(world.dir / "copy", os.O_RDONLY) as fd:
        assert os.pread(fd, 5, 0) + os.pread(fd, 7, 1 << 39) == b"startmiddle\0"
        assert os.fstat(fd).st_size == 1 << 40 and os.fstat(fd).st_blocks * 512 < MIB


@pytest.mark.parametrize("left", [0, CHUNK])
def test_lost_data_can_be_discarded(world, export, left):
    mount, data = mount_offline(world, {"file": b"old"}), noise(100 * KIB)
    put(mount.path, {"file": data})
    mount.unmount()
    [stored] = files_under(mount.state / "unsent")
    os.truncate(stored, left) if left else stored.unlink()
    mount.start()
    with fails_with(errno.EIO):
        (mount / "file").read_bytes()
    if left:
        assert "lost" in mount.try_cli("discard", "file", "--save-to", world.dir / "copy").stderr
        assert content(world.dir / "copy") == data[:left].ljust(len(data), b"\0")
    else:
        mount.cli("discard", "file")
    assert send(mount, export) == {"file": b"old"}


def test_a_file_that_changes_while_it_is_saved_is_not_discarded(world, export):
    if os.geteuid():
        pytest.skip("only root can write to a file that shows as read-only")
    start_unprivileged_pump(world)
    put(export, {"file": noise(MIB)})
    mount, copy = world.mount("--cache", "2M", *NO_READAHEAD), world.dir / "copy"
    with opened(mount / "file", os.O_WRONLY) as fd:
        mount.cli("offline")
        os.write(fd, b"edit")
    (export / "file").chmod(0o444)
    go_online(mount)
    mount.try_cli("sync").assert_refused("refused")
    mount.link.black_hole("down")
    with ThreadPoolExecutor() as pool:
        result = pool.submit(mount.try_cli, "discard", "file", "--save-to", copy)
        wait_for("saving waits for the part that is not cached", copy.exists)
        patch(mount / "file", 4, b"more")
        mount.link.restore()
        result.result().assert_refused("changed while it was being saved", status=1)
    assert not copy.exists() and content(mount / "file").startswith(b"editmore")


def test_a_discarded_edit_leaves_no_conflict(world, export):
    mount = mount_offline(world, {"file": b"old"})
    append(mount / "file", b"+mine")
    put(export, {"file": b"the desktop's"})
    mount.cli("discard", "file", "--save-to", world.dir / "copy")
    assert content(world.dir / "copy") == b"old+mine" and send(mount, export) == {"file": b"the desktop's"}


def test_an_open_file_is_not_discarded(world):
    mount = mount_offline(world, {})
    with opened(mount / "file", os.O_CREAT | os.O_WRONLY) as fd:
        os.write(fd, b"one")
        mount.try_cli("discard", "file", "--save-to", world.dir / "copy").assert_refused("is open", status=1)
        os.write(fd, b"two")
    mount.cli("discard", "file", "--save-to", world.dir / "copy")
    assert content(world.dir / "copy") == b"onetwo" and os.listdir(mount.path) == []


def test_a_change_that_may_have_arrived_is_not_discarded(world, export):
    put(export, {"file": b"old"})
    mount = world.mount()
    snapshot(mount.path)
    mount.link.black_hole("down")
    append(mount / "file", b"+new")
    wait_for("it arrives", lambda: content(export / "file") == b"old+new")
    assert listed(mount)["file"]["state"] == "sending"
    mount.disconnect()
    mount.try_cli("discard", "file", "--save-to", world.dir / "copy").assert_refused("may have reached")
    mount.reconnect()
    assert_synced(mount, export)
    assert files_of(export) == {"file": b"old+new"} and not (world.dir / "copy").exists()


def test_another_user_cannot_discard(world):
    if os.geteuid():
        pytest.skip("becoming another user needs root")
    mount = mount_offline(world, {"file": b"old"})
    (mount / "file").unlink()
    world.dir.chmod(0o755)
    program = shutil.copy(mount.popen.args[0], world.dir / "stagefs")
    world.run("setpriv", "--reuid=65534", program, "-C", mount.path, "discard", "file",
              check=False).assert_refused("another user's mount", status=1)
    assert list(listed(mount)) == ["file"]


BEFORE = {"a": b"a", "b": b"b", "d/x": b"x", "d/e/y": b"y"}


@pytest.mark.parametrize("script, path, saved, changed", [
    ("echo -n new >t; mv t a", "a", b"new", {}),
    ("mv a a~; echo -n new >a; rm a~", "a", b"new", {}),
    ("mv a b", "b", None, {}),
    ("mv a b; mv d/x b", "b", None, {}),
    ("mv a c; echo -n + >>c", "c", b"a+", {}),
    ("mv a c; echo -n new >a", "a", b"new", {"a": None, "c": b"a"}),
    ("mv a c; mv b c", "a", None, {"b": None, "c": b"b"}),
    ("echo -n + >>a; ln a c", "c", None, {"a": b"a+"}),
    ("ln a c; rm a", "c", None, {}),
    ("ln a c; rm a; ln c f", "c", None, {}),
    ("echo -n new >t; ln t c; rm t", "c", b"new", {}),
    ("rm -r d", "d", None, {}),
    ("rm -r d", "d/e/y", None, {"d/x": None}),
    ("mv d f; echo -n + >>f/x", "f", None, {"d/x": b"x+"}),
    ("chmod 700 d; echo -n + >>d/x", "d", None, {"d/x": b"x+"}),
    ("mkdir n; mv a d n", "n", None, {}),
    ("mkdir -p n/m; echo -n z >n/m/z; mv n/m m", "n", None, {"m/z": b"z"}),
    ("mkdir n; mv a n; echo -n + >>n/a; mv n/a d/x", "n", None, {"a": None, "d/x": b"a+"}),
])
def test_only_the_named_changes_go(world, export, script, path, saved, changed):
    mount = mount_offline(world, BEFORE)
    world.run("bash", "-ec", f'cd "$0"; {script}', mount.path)
    snapshot(mount.path)
    mount.cli("discard", path, *(["--save-to", world.dir / "copy"] if saved else []))
    assert not saved or content(world.dir / "copy") == saved
    expected = {name: data for name, data in (BEFORE | changed).items() if data}
    assert files_of(mount.path) == expected
    assert send(mount, export) == expected


def test_a_file_that_took_the_old_name_becomes_a_conflict_copy(world, export):
    mount = mount_offline(world, {"a": b"old"})
    (mount / "a").rename(mount / "b")
    put(mount.path, {"a": b"first"})
    save_by_rename(mount / "a", b"new")
    assert "stagefs conflicts" in mount.try_cli("discard", "b").stderr
    [conflict] = mount.status()["conflict_list"]
    assert files_of(mount.path) == {"a": b"old", conflict["copy"]: b"new"}
    go_online(mount)
    mount.cli("sync")
    assert files_of(export) == {"a": b"old", conflict["copy"]: b"new"}


def test_a_folder_is_not_moved_back_into_itself(world, export):
    mount = mount_offline(world, BEFORE)
    (mount / "d/e").rename(mount / "e")
    (mount / "d").rename(mount / "e/d")
    mount.try_cli("discard", "e").assert_refused("discard that move first", status=1)
    mount.cli("discard", "e/d")
    mount.cli("discard", "e")
    assert send(mount, export) == BEFORE


def change_at_random(root, rng, serial):
    folders = [root, *sorted(path for path in root.rglob("*") if path.is_dir())]
    one, other = (rng.choice(folders) / rng.choice("abde") for _ in range(2))
    try:
        rng.choice([lambda: append(one, b"<%d>" % serial), *2 * [lambda: one.rename(other)],
                    lambda: os.link(one, other), one.unlink, one.mkdir, lambda: shutil.rmtree(one)])()
    except OSError as error:
        assert error.errno in (errno.ENOENT, errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENOTEMPTY,
                               errno.EINVAL, errno.EPERM)


@pytest.mark.parametrize("seed", range(int(os.environ.get("STAGEFS_MODEL_SEEDS", 4))))
def test_no_written_byte_is_lost_by_random_discards(world, export, seed):
    rng, mount, safe = random.Random(seed), mount_offline(world, BEFORE), world.folder("safe")
    for turn in range(8):
        for step in range(40):
            change_at_random(mount.path, rng, 100 * turn + step)
        for step in range(3):
            shown = files_of(mount.path).values()
            result = mount.try_cli("discard", rng.choice(["a", *listed(mount)]), "--save-to",
                                   safe / f"{turn}-{step}")
            assert result.returncode == 0 or "cannot save" not in result.stderr
            kept = [*files_of(mount.path).values(), *files_of(safe).values(), *files_of(export).values()]
            assert [data for data in shown if data not in kept] == []
        shown = files_of(mount.path)
        go_online(mount)
        mount.cli("sync")
        assert files_of(export) == files_of(mount.path) == shown
        mount.cli("offline")


def test_a_hundred_thousand_changes(world, export):
    mount, count, stem = mount_offline(world, {}), 100_000, "n" * 100
    (mount / "new").mkdir()
    (mount / "new" / stem).touch()
    mount.unmount()
    # Making them through the mount would take minutes, so the log's last row is copied.
    with sqlite3.connect(next(mount.state.glob("*.db"))) as db:
        db.row_factory = sqlite3.Row
        last = dict(db.execute("SELECT * FROM ops WHERE died = 0 ORDER BY seq DESC").fetchone())
        rows = (last | {"row": None, "seq": last["seq"] + i, "id": 2 * i, "ino": (1 << 32) + i,
                        "to_name": f"{stem}{i}".encode()} for i in range(1, count - 1))
        db.executemany(f"INSERT INTO ops VALUES({', '.join(':' + key for key in last)})", rows)
    db.close()
    mount.link.cut()
    mount.start(connected=False)
    assert len(listed(mount)) == len(mount.cli("unsent").splitlines()) == count
    assert f"discarded {count} changes" in mount.cli("discard", ".", "--recursive")
    mount.reconnect()
    assert_synced(mount, export)
    assert os.listdir(export) == []
