"""`locks=desktop`, when the link, the pump or the mount goes."""
import errno
import fcntl
import os
import sqlite3

import pytest

from harness import wait_for
from harness.locking import (DESKTOP_LOCKS, KINDS, UNLOCKED, conflict, copies, counts, database, is_free,
                             lock, locked, make_counter)
from harness.writing import (assert_synced, fails_with, files_of, fsync, go_online, opened, put,
                             start_unprivileged_pump, unsent)
from test_ssh import Sshd


def is_locked(path):
    """Looks without taking the lock, which could keep the pump from reclaiming it."""
    with opened(path, os.O_RDONLY) as fd:
        return bool(conflict(fd))


def test_locks_outlast_a_short_outage_and_a_restart_of_the_pump(world, export, pump):
    put(export, {"file": b"0", "other": b""})
    mount = world.mount(*DESKTOP_LOCKS)
    with locked(mount / "file", "ofd") as fd, opened(mount / "other", os.O_RDWR) as other:
        mount.cli("offline")
        for kind in KINDS:
            with fails_with(errno.EHOSTUNREACH):
                lock(other, kind, wait=True)
        os.pwrite(fd, b"1", 0)
        (export / "other").write_bytes(b"changed meanwhile")
        assert not is_free(export / "file", "ofd")
        go_online(mount)
        os.pwrite(fd, b"2", 1)
        mount.cli("sync")

        pump.restart()
        wait_for("the lock is back", lambda: is_locked(export / "file"))
        assert conflict(fd, command=fcntl.F_OFD_GETLK) is None
        mount.cli("offline")
        os.pwrite(fd, b"3", 2)
    assert is_locked(export / "file"), "the release waits for the write"
    go_online(mount)
    wait_for("the lock ends", lambda: not is_locked(export / "file"))
    assert (export / "file").read_bytes() == b"123"
    assert_synced(mount, export)


def test_a_silent_laptops_locks_end_and_its_writes_become_conflicts(world, export):
    before = {name: b"old" for name in ("lock", "data", "kept", "moved", "saved", "unrelated")}
    put(export, before)
    world.start_pump("--grace", "1ms")
    mount = world.mount(*DESKTOP_LOCKS)
    files_of(mount.path)
    script = """exec 9<lock; flock 9; echo locked; read go <"$1"
                printf laptop | dd of=data conv=notrunc status=none; echo new >made; rm kept
                mv moved away; echo save >temporary; mv temporary saved
                echo written; read go <"$1"; flock -u 9"""
    os.mkfifo(fifo := world.dir / "go")
    holder = world.spawn("sh", "-c", f'cd "$0"; {script}', mount.path, fifo)
    wait_for("it has the lock", holder.log)
    mount.link.black_hole()
    fifo.write_text("\n")
    wait_for("it has written", lambda: "written" in holder.log())
    (mount / "unrelated").write_bytes(b"new")
    assert not is_free(export / "lock", "flock")

    # The next holder has not written yet, so no version shows the conflict.
    with locked(export / "lock"):
        mount.reconnect()
        assert copies(mount, export) == {"data": b"laptop", "made": b"new\n", "saved": b"save\n",
                                         "kept": "", "moved": ""}
    after = {name: data for name, data in files_of(export).items() if ".conflict-" not in name}
    assert after == before | {"unrelated": b"new"}
    fifo.write_text("\n")
    assert holder.wait() == 0 and "lost the lock on lock" in mount.log()
    with locked(mount / "lock"):
        assert not is_free(export / "lock", "flock")


def test_a_lock_is_lost_if_somebody_used_it_meanwhile(world, export):
    put(export, {"lock": b"", "far/count": b"1"})
    world.start_pump("--grace", "1ms")
    mount = world.mount(*DESKTOP_LOCKS)
    with opened(mount / "lock", os.O_RDWR) as fd:
        lock(fd, "ofd", length=1)
        assert (mount / "far/count").read_bytes() == b"1"
        mount.cli("offline")
        with locked(export / "lock", "ofd"):
            (export / "far/count").write_bytes(b"101")
        go_online(mount)
        with fails_with(errno.EIO):
            lock(fd, "ofd", length=2)
        (mount / "far/count").write_bytes(b"2")
        assert copies(mount, export) == {"far/count": b"2"}
        assert (export / "far/count").read_bytes() == b"101"
        lock(fd, "ofd", UNLOCKED)
        lock(fd, "ofd")


def test_work_that_the_next_holder_rolls_back_is_kept_as_a_copy(world, export):
    put(export, {"db": b"old"})
    world.start_pump("--grace", "1ms")
    mount = world.mount(*DESKTOP_LOCKS)
    with locked(mount / "db", "ofd") as fd:
        (mount / "journal").write_bytes(os.pread(fd, 3, 0))
        os.pwrite(fd, b"new", 0)
        mount.cli("sync")
        mount.cli("offline")
        (mount / "journal").unlink()
    with locked(export / "db", "ofd") as fd:
        os.pwrite(fd, (export / "journal").read_bytes(), 0)
        (export / "journal").unlink()
    go_online(mount)
    assert copies(mount, export) == {"db": b"new"} and (mount / "db").read_bytes() == b"old"


def test_a_refused_change_and_those_behind_it_are_not_applied_after_the_release(world, export):
    put(export, {"lock": b"", "data": b"old", "journal": b"undo", "later": b""})
    start_unprivileged_pump(world)
    mount = world.mount(*DESKTOP_LOCKS)
    with opened(mount / "lock", os.O_RDONLY) as fd, opened(mount / "data", os.O_WRONLY) as data:
        lock(fd, "flock")
        (export / "data").chmod(0o444)
        wait_for("the mode shows", lambda: not os.fstat(data).st_mode & 0o200)
        mount.cli("offline")  # so that the removal is on its way when the write is refused
        os.write(data, b"new")
        os.fsync(data)
        (mount / "journal").unlink()
        go_online(mount)
        wait_for("the write is refused", lambda: unsent(mount)["refused"])
        (mount / "later").unlink()
        (mount / "next").write_bytes(b"undo")
        fsync(mount / "next")
        before = unsent(mount)["changes"]
        (mount / "next").unlink()
        assert unsent(mount)["changes"] == before + 1, "a journal that was synced is not cancelled"
        with fails_with(errno.EACCES):
            lock(fd, "flock", UNLOCKED)
        assert is_free(export / "lock", "flock")
    (export / "data").chmod(0o644)
    assert copies(mount, export) == {"data": b"new", "journal": "", "later": ""}
    assert [(export / name).read_bytes() for name in ("data", "journal", "later")] == [b"old", b"undo", b""]


@pytest.mark.parametrize("sent, ending", [("nothing", "commits"), ("half", "commits"), ("half", "is killed")])
def test_a_transaction_that_is_cut_off_does_not_corrupt_the_database(world, export, sent, ending):
    make_counter(export / "db", rows=40)
    world.start_pump("--grace", "1ms")
    mount = world.mount(*DESKTOP_LOCKS)
    assert counts(mount / "db") == [0]
    with database(mount / "db") as db:
        db.executescript("PRAGMA cache_size = 5; BEGIN EXCLUSIVE")
        if sent == "half":
            db.execute("UPDATE counter SET n = 1 WHERE rowid <= 20")
            mount.cli("sync")
            assert (export / "db-journal").exists()
        mount.cli("offline")
        db.execute("UPDATE counter SET n = 1")
        if ending == "commits":
            db.execute("COMMIT")
        else:
            mount.kill()
    if ending == "is killed":
        mount.start()

    # After a rollback the content is as it was, which must not pass for "no conflict".
    assert counts(export / "db") == [0]
    with database(export / "db") as far:
        far.executescript("BEGIN IMMEDIATE; UPDATE counter SET n = n + 10")
        go_online(mount)
        copy = copies(mount, export).get("db")
        far.execute("COMMIT")
    assert counts(export / "db") == counts(mount / "db") == [10]
    assert not (export / "db-journal").exists()
    if ending == "commits":
        assert copy and (sent == "half" or counts(next(export.glob("db.conflict-*"))) == [1])


def test_locks_work_over_ssh(world, export):
    sshd = world.adopt(Sshd(world))
    make_counter(export / "db")
    one, two = (world.mount("-o", sshd.option, *DESKTOP_LOCKS, source=f"desk:{export}") for _ in range(2))
    with database(one / "db") as first, database(two / "db", timeout=0) as second:
        for db in first, second, first, second:
            db.execute("UPDATE counter SET n = n + 1")
        first.executescript("BEGIN IMMEDIATE; UPDATE counter SET n = n + 1")
        one.cli("offline")
        wait_for("the lock ends with the connection", lambda: not is_locked(export / "db"))
        go_online(one)
        first.execute("UPDATE counter SET n = n + 1")
        wait_for("it is taken anew", lambda: is_locked(export / "db"))
        with pytest.raises(sqlite3.OperationalError, match="locked"):
            second.execute("UPDATE counter SET n = n + 1")
        first.execute("COMMIT")
    assert counts(two / "db") == [6]
    assert_synced(one, export)
