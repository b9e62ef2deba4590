"""The write-back log: which changes are sent and when, and that each is applied exactly once."""
import contextlib
import errno
import mmap
import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import (CHUNK, KIB, MIB, assert_same_tree, content, disk_use, files_under, fill, noise, snapshot,
                     wait_for)
from harness.sparse import punch
from harness.writing import (NO_READAHEAD, THROUGH, append, assert_synced, fails_with, files_of, fsync,
                             go_online, mount_offline, opened, patch, put, save_by_rename, unsent)

OVERHEAD = 20 * KIB  # handshakes, heartbeats and listings


def test_only_changed_ranges_travel(world, export):
    put(export, {"big": noise(4 * MIB)})
    expected = bytearray(noise(4 * MIB))
    mount = world.mount(*NO_READAHEAD)
    for offset in 5, MIB + 1, 3 * MIB - 50, 4 * MIB:
        expected[offset:offset + 100] = noise(100, offset)
        patch(mount / "big", offset, noise(100, offset))
    (mount / "big").rename(mount / "moved")
    os.truncate(mount / "moved", len(expected) - 1)
    mount.cli("sync")
    assert files_of(export) == {"moved": expected[:-1]}
    assert mount.link.bytes_up < OVERHEAD and mount.fetched() == 0


def test_what_was_written_is_not_fetched_back(world, export):
    mount = mount_offline(world, {"old": noise(3 * CHUNK)})
    fetched = mount.fetched()
    patch(mount / "old", CHUNK - 1, b"patch")
    put(mount.path, {"new": noise(2 * CHUNK + 5)})
    go_online(mount)
    mount.unmount()
    mount.start()
    assert_synced(mount, export)
    assert fetched == 3 * CHUNK and mount.fetched() == 0


def test_cancelled_work_is_never_sent(world, export):
    mount = mount_offline(world, {"kept": b"kept", "doomed": b"doomed", "saved": b"0"})
    fill(mount.path, 5, 100 * KIB, "build/deep")
    fsync(mount.path)
    (mount / "build").rename(mount / "built")
    shutil.rmtree(mount / "built")
    (mount / "kept").rename(mount / "away")
    (mount / "away").rename(mount / "kept")
    assert unsent(mount)["changes"] == 0
    append(mount / "doomed", noise(MIB))
    (mount / "doomed").unlink()
    for turn in range(5):
        save_by_rename(mount / "saved", noise(100 * KIB, turn))
        put(mount.path, {"rewritten": noise(100 * KIB, -turn)})
    assert unsent(mount) == {"changes": 3, "bytes": 200 * KIB, "refused": 0}
    sent, kept = mount.link.bytes_up, (export / "kept").stat()
    go_online(mount)
    assert_synced(mount, export)
    assert mount.link.bytes_up - sent < 200 * KIB + OVERHEAD
    assert (export / "kept").stat().st_ctime_ns == kept.st_ctime_ns
    wait_for("the log's files are gone", lambda: not files_under(mount.state / "unsent"))


def test_a_file_that_stays_open_is_sent_after_fsync_or_a_quiet_spell(mount, export):
    """It runs no command meanwhile: a child would close its copy of the descriptor."""
    with opened(mount / "log", os.O_CREAT | os.O_WRONLY) as fd:
        os.write(fd, b"synced")
        os.fsync(fd)
        wait_for("it arrives after fsync", lambda: content(export / "log") == b"synced")
        os.write(fd, b", then quiet")
        wait_for("it arrives unasked", lambda: content(export / "log") == b"synced, then quiet")


@pytest.mark.parametrize("way", ["write", "mmap"])
def test_a_file_larger_than_the_cache_is_written_while_connected(world, export, way):
    mount, data = world.mount("--cache", "2M"), noise(10 * MIB)
    with opened(mount / "big", os.O_CREAT | os.O_RDWR) as fd:
        os.ftruncate(fd, len(data))
        for offset in range(0, len(data), 2 * MIB):
            piece = data[offset:offset + 2 * MIB]
            if way == "write":
                assert os.pwrite(fd, piece, offset) == len(piece)
            else:
                with mmap.mmap(fd, len(piece), offset=offset) as view:
                    view[:] = piece
                    view.flush()
            assert unsent(mount)["bytes"] <= 2 * MIB
    mount.cli("sync")
    mount.cli("evict")
    assert content(export / "big") == data and content(mount / "big") == data


def test_a_write_voids_the_staged_chunks_that_it_changed_for_every_laptop(world, export, surrogate):
    old = noise(2 * CHUNK)
    new = b"new" + old[3:]
    put(export, {"file": old})
    writer, reader = (world.mount("-o", "staging.settle=1h", surrogates=[surrogate]) for _ in range(2))
    for mount in writer, reader:
        mount.stage()
        assert mount.cli("where", "file") == "file: staged\n"
    writer.cli("offline")
    patch(writer / "file", 0, b"new")
    writer.cli("evict")
    assert writer.cli("where", "file") == "file: unsent\n" and content(writer / "file") == new
    go_online(writer)
    writer.cli("sync")
    wait_for("the other laptop hears of it", lambda: reader.cli("where", "file") != "file: staged\n")
    for mount in writer, reader:
        mount.cli("evict")
        from_surrogate = mount.fetched("surrogate")
        assert content(mount / "file") == new and mount.fetched("surrogate") == from_surrogate + CHUNK


@pytest.mark.parametrize("policy", ["trickle", "preempt"])
def test_close_and_fsync_do_not_wait_for_the_desktop(world, export, policy):
    mount = world.mount("-o", f"write.policy={policy}")
    os.listdir(mount.path)
    mount.link.black_hole()
    put(mount.path, {"file": b"data"})
    fsync(mount / "file")
    assert mount.status()["state"] == "connected" and os.listdir(export) == []
    mount.link.restore()
    wait_for("it arrives unasked", lambda: content(export / "file") == b"data")


@pytest.mark.parametrize("policy, size, rate", [("trickle", 7 * MIB, MIB), ("preempt", 3 * MIB, 2 * MIB)])
def test_the_policy_says_whether_a_read_overtakes_a_backlog(world, export, policy, size, rate):
    put(export, {"far": b"far"})
    mount = world.mount(*NO_READAHEAD)
    mount.cli("config", "set", "write.policy", policy)
    os.listdir(mount.path)
    mount.cli("offline")
    put(mount.path, {"backlog": noise(size)})
    mount.link.throttle(rate)
    sent = mount.link.bytes_up
    mount.cli("online")
    wait_for("the backlog is on its way", lambda: mount.link.bytes_up > sent + 50 * KIB)
    assert content(mount / "far") == b"far"
    assert (mount.link.bytes_up - sent > size) == (policy == "preempt")
    mount.link.throttle(0)
    assert_synced(mount, export)


def test_through_waits_for_the_desktop(world, export):
    mount = world.mount(*THROUGH)
    os.listdir(mount.path)
    with opened(mount / "file", os.O_CREAT | os.O_WRONLY) as fd, ThreadPoolExecutor() as pool:
        os.write(fd, b"one")
        mount.link.black_hole("down")
        waiting = pool.submit(os.fsync, fd)
        wait_for("the desktop has it", lambda: content(export / "file") == b"one")
        assert not waiting.done()
        mount.link.restore()
        waiting.result()
        os.write(fd, b"two")
    assert content(export / "file") == b"onetwo"


def test_through_with_no_link_fails_and_keeps_the_change(world, export):
    mount = mount_offline(world, {"untouched": b"old"}, *THROUGH)
    fd = os.open(mount / "file", os.O_CREAT | os.O_WRONLY)
    os.write(fd, b"kept")
    with fails_with(errno.EHOSTUNREACH):
        os.fsync(fd)
    with fails_with(errno.EHOSTUNREACH):
        os.close(fd)
    append(mount / "untouched", b"")
    go_online(mount)
    assert_synced(mount, export)
    assert content(export / "file") == b"kept"


def work_that_must_not_be_done_twice(root):
    append(root / "log", b"+line")
    for source, target in ("a", "swap"), ("b", "a"), ("swap", "b"):
        (root / source).rename(root / target)
    (root / "gone").unlink()
    os.link(root / "log", root / "twin")
    (root / "link").symlink_to("a")
    save_by_rename(root / "saved", b"new")
    put(root, {"folder/big": noise(3 * CHUNK), "folder/last": b"last"})


@pytest.mark.parametrize("dies", ["link", "laptop", "pump", "laptop and pump"])
def test_changes_applied_but_not_acknowledged_are_not_applied_again(world, export, pump, dies):
    before = {name: name.encode() for name in ("log", "a", "b", "gone", "saved")}
    local = world.folder("local")
    put(local, before)
    put(export, before)
    mount = world.mount()
    snapshot(mount.path)
    mount.link.black_hole("down")
    for root in local, mount.path:
        work_that_must_not_be_done_twice(root)
    wait_for("the desktop has it all", lambda: content(export / "folder/last"))
    assert unsent(mount)["changes"] >= 10
    mount.link.cut()
    victims = [each for name, each in (("pump", pump), ("laptop", mount)) if name in dies]
    for victim in victims:
        victim.kill()
    # A change that was made again would undo these, or be in conflict with them.
    for root in local, export:
        put(root, {"gone": b"back", "saved": b"newer"})
        (root / "link").unlink()
    mount.link.restore()
    for victim in victims:
        victim.start()
    mount.cli("sync")
    wait_for("the desktop's changes show", lambda: files_of(mount.path) == files_of(local))
    assert_synced(mount, export)
    assert_same_tree(export, local, times=False)


@pytest.mark.parametrize("dies", ["laptop", "pump"])
def test_a_broken_upload_shows_nothing_and_goes_on_where_it_stopped(world, export, pump, dies):
    mount, data = mount_offline(world, {"file": b"old"}), noise(4 * MIB)
    put(mount.path, {"file": data})
    mount.link.throttle(2 * MIB)
    mount.cli("online")
    wait_for("part is spooled", lambda: any(each.stat().st_size > MIB for each in pump.state.rglob("spool*")))
    mount.link.cut()
    victim = mount if dies == "laptop" else pump
    victim.kill()
    assert files_of(export) in ({"file": b"old"}, {"file": data})
    afterwards = world.proxy(pump.port)
    mount.link.retarget(afterwards.port)
    mount.link.throttle(0)
    mount.link.restore()
    victim.start()
    assert_synced(mount, export)
    assert content(export / "file") == data and afterwards.bytes_up < 3 * MIB + CHUNK


@pytest.mark.parametrize("size", [100, 2 * CHUNK], ids=["slot", "file"])
@pytest.mark.parametrize("loses_data", [True, False], ids=["power cut", "reboot"])
def test_only_a_power_cut_falls_back_to_the_last_fsync(world, export, size, loses_data):
    """Simulated by a kill, a new boot id, and the loss of the data that the log had not synced."""
    synced, closed = noise(size, "synced"), noise(size, "closed")
    mount = mount_offline(world, {"file": b"desktop's"})
    mount.link.cut()
    put(mount.path, {"file": synced})
    fsync(mount / "file")
    put(mount.path, {"file": closed})
    mount.kill()
    with contextlib.closing(sqlite3.connect(mount.state / "state.db")) as database, database:
        assert database.execute("UPDATE meta SET value = 'another' WHERE key = ?", [b"boot"]).rowcount == 1
        [[safe]] = database.execute("SELECT value FROM meta WHERE key = ?", [b"safe generation"])
        unsynced = database.execute("SELECT file FROM ops WHERE born > ?", [safe]).fetchall()
    lost = [mount.state / "unsent" / os.fsdecode(name) for [name] in unsynced if loses_data]
    for path in lost:
        punch(path, path.read_bytes().index(closed), size)
    mount.link.restore()
    mount.start()
    assert_synced(mount, export)
    assert content(export / "file") == (synced if lost else closed)


def test_small_changes_share_a_file_and_give_back_its_space(world, export):
    mount, expected = mount_offline(world, {}), {}
    for turn in range(40):
        expected |= {"saved": noise(50 * KIB, turn), f"small{turn}": noise(100, turn)}
        put(mount.path, {name: expected[name] for name in ("saved", f"small{turn}")})
    assert len(files_under(mount.state / "unsent")) <= 2
    fsync(mount.path)
    assert disk_use(mount.state / "unsent") < 500 * KIB
    for name, more in ("small0", b"more"), ("small39", noise(2 * CHUNK)):  # these outgrow their slots
        append(mount / name, more)
        expected[name] += more
    mount.kill()
    mount.start()
    go_online(mount)
    assert files_of(export) == expected
    wait_for("the log's files are gone", lambda: not files_under(mount.state / "unsent"))


def test_a_file_that_is_linked_into_place_is_one_change(world, export):
    mount = mount_offline(world, {})
    put(mount.path, {"temporary": b"object"})
    os.link(mount / "temporary", mount / "final")
    (mount / "temporary").unlink()
    assert unsent(mount)["changes"] == 1 and (mount / "final").stat().st_nlink == 1
    go_online(mount)
    assert files_of(export) == {"final": b"object"}


def test_a_mount_that_is_told_to_stop_keeps_what_was_written_to_open_files(world, export):
    mount = mount_offline(world, {})
    fd = os.open(mount / "file", os.O_CREAT | os.O_WRONLY)
    os.write(fd, b"never closed")
    mount.stop()
    with pytest.raises(OSError):
        os.close(fd)
    mount.start()
    assert_synced(mount, export)
    assert content(export / "file") == b"never closed"


def test_what_close_accepted_survives_a_kill(world, export):
    mount = mount_offline(world, {"old": b"old", "gone": b"gone"})
    put(mount.path, {"folder/new": b"new", "rewritten": b"whole"})
    append(mount / "old", b"er")
    (mount / "gone").unlink()
    expected = snapshot(mount.path)
    unfinished = os.open(mount / "rewritten", os.O_WRONLY | os.O_TRUNC)
    os.write(unfinished, b"ha")
    mount.kill()
    with pytest.raises(OSError):
        os.close(unfinished)
    mount.start()
    assert_synced(mount, export)
    assert snapshot(export) == expected
