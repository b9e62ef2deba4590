"""`locks=desktop`: what is changed under a lock arrives in order, and only while the lock holds."""
import mmap
import os
import signal
import sys

from harness import wait_for
from harness.fault_shim import FaultShim
from harness.locking import DESKTOP_LOCKS, copies, counts, database, locked, make_counter
from harness.writing import go_online, opened, put, unsent


def test_a_commit_stays_in_every_journal_mode(world, export):
    make_counter(export / "db")
    mount = world.mount(*DESKTOP_LOCKS)
    total = 0
    for mode in "DELETE", "TRUNCATE", "PERSIST":
        for synchronous in "NORMAL", "OFF":
            with database(mount / "db") as db:
                db.executescript(f"PRAGMA journal_mode = {mode}; PRAGMA synchronous = {synchronous}")
                db.execute("UPDATE counter SET n = n + 1")
                total += 1
                assert counts(export / "db") == [total], (mode, synchronous)
    assert copies(mount, export) == {}


def test_mapped_pages_that_were_written_under_a_lost_lock_become_a_conflict(world, export):
    put(export, {"file": b"old"})
    world.start_pump("--grace", "1ms")
    mount = world.mount(*DESKTOP_LOCKS)
    with locked(mount / "file", "ofd") as fd:
        mapped = mmap.mmap(fd, 0)
        assert mapped[:] == b"old"
        mount.cli("offline")
        mapped[:] = b"new"
    with mapped, locked(export / "file", "ofd"):
        mapped.flush()
        go_online(mount)
        assert copies(mount, export) == {"file": b"new"}
    assert (export / "file").read_bytes() == b"old"


def test_a_killed_pump_does_not_finish_a_write_without_its_lock(world, export):
    def write_twice(fd, data):
        os.pwrite(fd, data, 0)
        os.pwrite(fd, data, 8)
        os.fsync(fd)

    put(export, {f"db{calls}": b"old.....old" for calls in range(1, 9)})
    pump = world.start_pump(start=False)
    shim = FaultShim(world, pump)
    pump.start()
    mount = world.mount(*DESKTOP_LOCKS)
    for calls in range(1, 9):
        name = f"db{calls}"
        with locked(mount / name, "ofd") as fd:
            assert os.pread(fd, 3, 0) == b"old"
            shim.kill_at(calls, spare_databases=True)
            write_twice(fd, b"new")
            assert pump.wait() == -signal.SIGKILL
            is_half_written = (export / name).read_bytes() == b"new.....old"
            if is_half_written:
                with locked(export / name, "ofd") as far:
                    write_twice(far, b"far")
            pump.start()
            mount.await_state("connected")
            found = copies(mount, export)
        if is_half_written:
            break
    assert found[name] == b"new.....new" and (export / name).read_bytes() == b"far.....far"


def test_an_unlock_that_waits_for_room_does_not_keep_locks_from_being_reclaimed(world, export):
    size = 1536 * 1024
    put(export, {"file": bytes(size)})
    mount = world.mount(*DESKTOP_LOCKS, "-o", "cache.size=1M")
    script = """import fcntl, mmap, sys
file = open(sys.argv[1], "r+b")
fcntl.flock(file, fcntl.LOCK_EX)
mapped = mmap.mmap(file.fileno(), 0)
mapped[:] = b"x" * len(mapped)
print("written", flush=True)
open(sys.argv[2]).read()
fcntl.flock(file, fcntl.LOCK_UN)"""
    os.mkfifo(fifo := world.dir / "go")
    holder = world.spawn(sys.executable, "-IS", "-c", script, mount / "file", fifo)
    wait_for("it has written", holder.log)
    mount.link.black_hole()
    fifo.write_text("")
    wait_for("its pages are being flushed", lambda: unsent(mount)["bytes"])
    mount.link.cut()
    mount.reconnect()
    assert holder.wait() == 0
    assert copies(mount, export) == {} and (export / "file").read_bytes() == b"x" * size


def test_a_lost_lock_protects_any_name(world, export):
    name = "db.conflict-laptop-20240101-120000"
    put(export, {"lock": b"", name: b"old"})
    world.start_pump("--grace", "1ms")
    mount = world.mount(*DESKTOP_LOCKS)
    assert (mount / name).read_bytes() == b"old"
    with locked(mount / "lock"), opened(mount / name, os.O_WRONLY) as fd:
        mount.cli("offline")
        os.write(fd, b"new")
        with locked(export / "lock"):
            go_online(mount)
            assert copies(mount, export) == {name: b"new"}
        os.write(fd, b"er")
        assert copies(mount, export) == {name: b"newer"}
    assert (export / name).read_bytes() == b"old" and len(os.listdir(export)) == 3


def test_a_symlink_or_fifo_is_not_removed_under_a_lost_lock(world, export):
    put(export, {"lock": b""})
    (export / "link").symlink_to("lock")
    os.mkfifo(export / "fifo")
    world.start_pump("--grace", "1ms")
    mount = world.mount(*DESKTOP_LOCKS)
    with locked(mount / "lock"):
        mount.cli("offline")
        (mount / "link").unlink()
        (mount / "fifo").unlink()
    with locked(export / "lock"):
        go_online(mount)
        assert copies(mount, export) == {"link": "", "fifo": ""}
    assert sorted(os.listdir(export)) == sorted(os.listdir(mount.path)) == ["fifo", "link", "lock"]
