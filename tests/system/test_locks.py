"""`locks=desktop`, while the link holds."""
import errno
import fcntl
import mmap
import os
import resource
import signal
import struct
import sys
from concurrent.futures import ThreadPoolExecutor

from harness import wait_for
from harness.locking import (DESKTOP_LOCKS, EXCLUSIVE, FLOCK, KINDS, SHARED, UNLOCKED, conflict, counts,
                             database, is_free, lock, locked, make_counter)
from harness.release import from_release
from harness.writing import assert_synced, fails_with, opened, put

WAITER = """
import fcntl, signal, sys
def give_up(*_):
    sys.exit(7)
signal.signal(signal.SIGUSR1, give_up)
file = open(sys.argv[2], "r+")
print("waiting", flush=True)
getattr(fcntl, sys.argv[1])(file, fcntl.LOCK_EX)
"""


def start_waiter(world, mount, call, path):
    """Returns once it has asked the pump more than once."""
    waiter = world.spawn(sys.executable, "-IS", "-c", WAITER, call, path)
    wait_for("it has opened the file", waiter.log)
    before = mount.link.bytes_up
    wait_for("it asks again", lambda: mount.link.bytes_up > before + 500)
    return waiter


def test_each_kind_of_lock_holds_on_every_machine(world, export):
    put(export, {"file": b"data"})
    one, two = world.mount(*DESKTOP_LOCKS), world.mount(*DESKTOP_LOCKS)
    places = [one / "file", two / "file", export / "file"]
    for kind in KINDS:
        for place in places[1:]:
            others = [other for other in places if other != place or kind != "fcntl"]
            with opened(place, os.O_RDWR) as fd:
                for how, may_share, may_own in [(SHARED, True, False), (EXCLUSIVE, False, False),
                                                (SHARED, True, False), (UNLOCKED, True, True)]:
                    lock(fd, kind, how)
                    for other in others:
                        assert (is_free(other, kind, SHARED), is_free(other, kind)) == (may_share, may_own)
                lock(fd, kind)
                assert is_free(places[0], "ofd" if kind == "flock" else "flock")
            wait_for("closing ends the lock", lambda: is_free(places[0], kind))

    with opened(one / "file", os.O_RDWR) as fd, opened(two / "file", os.O_RDWR) as far:
        lock(fd, "fcntl", EXCLUSIVE, 10, 30)
        lock(fd, "fcntl", UNLOCKED, 20, 5)
        lock(fd, "fcntl", SHARED, 35, 0)
        assert [is_free(export / "file", "ofd", SHARED, start, 1) for start in (9, 19, 20, 25, 35)] == [
            True, False, True, False, True]
        assert conflict(far, start=20, length=5) is None and conflict(fd) is None
        assert conflict(far, SHARED, 22) == (EXCLUSIVE, 25, 10, 0)
        assert conflict(far, start=2 ** 62) == (SHARED, 35, 0, 0)
        assert conflict(fd, length=11, command=fcntl.F_OFD_GETLK)[:3] == (EXCLUSIVE, 10, 10)

        ask = "import fcntl, sys; print(fcntl.fcntl(open(sys.argv[1]), fcntl.F_GETLK, bytes(32)).hex())"
        answer = world.run(sys.executable, "-IS", "-c", ask, one / "file").stdout
        assert struct.unpack(FLOCK, bytes.fromhex(answer)) == (EXCLUSIVE, os.SEEK_SET, 10, 10, os.getpid())

        # A request that fails takes nothing, and gives up nothing.
        lock(far, "fcntl", EXCLUSIVE, 21, 1)
        with fails_with(errno.EAGAIN):
            lock(fd, "fcntl", SHARED, 0, 30)
        assert conflict(far, length=20) == (EXCLUSIVE, 10, 10, 0)

        # Closing any descriptor ends the process's fcntl locks at once, but not an OFD lock.
        lock(fd, "ofd", EXCLUSIVE, 0, 1)
        os.close(os.open(one / "file", os.O_RDONLY))
        assert conflict(far, start=1) is None and conflict(far) == (EXCLUSIVE, 0, 1, 0)


def test_a_lock_brings_the_last_holders_writes(world, export):
    put(export, {"lock": b"0", "far/data": b"0", "mapped": b"0"})
    one, two = world.mount(*DESKTOP_LOCKS), world.mount(*DESKTOP_LOCKS)
    one.link.delay(0.02)
    for turn in range(9):
        root = [one.path, two.path, export][turn % 3]
        with locked(root / "lock", KINDS[turn // 3]) as fd:
            assert os.pread(fd, 9, 0) == (root / "far/data").read_bytes() == b"%d" % turn
            assert (root / "far/odd").exists() == turn % 2
            os.pwrite(fd, b"%d" % (turn + 1), 0)
            (root / "far/data").write_bytes(b"%d" % (turn + 1))
            (root / "far/odd").unlink() if turn % 2 else (root / "far/odd").touch()
        assert (export / "lock").read_bytes() == (export / "far/data").read_bytes() == b"%d" % (turn + 1)

    # Neither side's kernel reports a write through a map that stays.
    with opened(one / "mapped", os.O_RDWR) as near, mmap.mmap(near, 0) as near_map, \
            opened(export / "mapped", os.O_RDWR) as far, mmap.mmap(far, 0) as far_map:
        lock(near, "ofd")
        near_map[:] = b"1"
        lock(near, "ofd", UNLOCKED)
        assert far_map[:] == b"1"
        far_map[:] = b"2"
        lock(near, "ofd")
        assert near_map[:] == b"2"
    for mount in one, two:
        assert mount.status()["conflict_list"] == []


def test_two_laptops_and_the_desktop_count_in_one_database(world, export):
    def count(root):
        with database(root / "db") as db:
            for _ in range(8):
                db.execute("UPDATE counter SET n = n + 1")

    make_counter(export / "db")
    mounts = [world.mount(*DESKTOP_LOCKS) for _ in range(2)]
    mounts[0].link.delay(0.004)
    with ThreadPoolExecutor() as pool:
        list(pool.map(count, [mounts[0].path, mounts[1].path, export]))
    assert [counts(root / "db") for root in (*mounts, export)] == [[24]] * 3
    for mount in mounts:
        assert_synced(mount, export)
    assert os.listdir(export) == ["db"]


def test_a_journal_is_seen_when_a_lock_is_granted_even_if_nothing_watches(world, export):
    put(export, {"db": b""})
    world.start_pump("--watches", "0", "--estimator", "static", "--ttl", "1h")
    mount = world.mount(*DESKTOP_LOCKS)
    for is_there in False, True, False:
        (export / "db-journal").touch() if is_there else (export / "db-journal").unlink(missing_ok=True)
        with locked(mount / "db", "fcntl", SHARED, os.O_RDONLY):
            assert (mount / "db-journal").exists() == is_there


def test_new_and_removed_files_can_be_locked(world, export):
    one, two = world.mount(*DESKTOP_LOCKS), world.mount(*DESKTOP_LOCKS)
    create = os.O_RDWR | os.O_CREAT | os.O_TRUNC
    with opened(one / "empty", create) as first, opened(two / "empty", create) as second:
        lock(first, "flock")
        assert not is_free(export / "empty", "flock")
        with fails_with(errno.EAGAIN):
            lock(second, "flock")
        lock(first, "flock", UNLOCKED)
        lock(second, "flock")
    assert os.listdir(export) == ["empty"]

    with opened(one / "removed", create) as fd, opened(one / "removed", os.O_RDWR) as rival:
        (one / "removed").unlink()
        lock(fd, "ofd")
        with fails_with(errno.EAGAIN):
            lock(rival, "ofd")

    # A lock on a conflict copy would keep nobody out.
    two.cli("offline")
    with opened(two / "both", create) as fd:
        os.write(fd, b"laptop")
        (export / "both").write_bytes(b"desktop")
        two.cli("online")
        two.await_state("connected")
        with fails_with(errno.ESTALE):
            lock(fd, "flock")


def test_a_waiter_is_interrupted_or_gets_its_turn(world, export):
    put(export, {"file": b""})
    mount = world.mount(*DESKTOP_LOCKS)
    for kind, call in ("flock", "flock"), ("ofd", "lockf"):
        with locked(export / "file", kind):
            for number, status in (signal.SIGUSR1, 7), (signal.SIGKILL, -signal.SIGKILL):
                waiter = start_waiter(world, mount, call, mount / "file")
                waiter.send_signal(number)
                assert waiter.wait() == status
            waiter = start_waiter(world, mount, call, mount / "file")
            assert waiter.is_running()
        assert waiter.wait() == 0
        wait_for("no lock is left", lambda: is_free(export / "file", kind))

    with ThreadPoolExecutor() as pool, opened(mount / "file", os.O_RDWR) as rival:
        with locked(mount / "file"):
            turn = pool.submit(lock, rival, "flock", wait=True)
            assert not is_free(mount / "file", "flock") and not turn.done()
        turn.result()

    with locked(export / "file"):
        waiter = start_waiter(world, mount, "flock", mount / "file")
        mount.stop()
        assert waiter.wait() == 1 and os.strerror(errno.EHOSTUNREACH) in waiter.log()


def test_past_its_limit_the_pump_refuses_locks(world, export, pump):
    put(export, {"file": b""})
    mount = world.mount(*DESKTOP_LOCKS)
    resource.prlimit(pump.pid, resource.RLIMIT_NOFILE, (160, 160))
    files = [open(mount / "file") for _ in range(41)]
    for file in files[:40]:
        lock(file, "flock", SHARED)
    with fails_with(errno.ENOLCK):
        lock(files[40], "flock", SHARED)
    for file in files:
        file.close()
    mount.unmount()
    assert is_free(export / "file", "flock")


def test_locks_are_local_by_default_and_fail_with_an_old_pump(world, export):
    put(export, {"file": b""})
    from_release(world.start_pump(start=False)).start()
    mount = world.mount()
    assert mount.cli("config", "get", "locks").strip() == "local"
    with locked(mount / "file"):
        assert is_free(export / "file", "flock")
    assert "at the next mount" in mount.try_cli("config", "set", "locks", "desktop").stderr
    mount.restart()
    with opened(mount / "file", os.O_RDWR) as fd:
        for kind in KINDS:
            with fails_with(errno.ENOLCK):
                lock(fd, kind, wait=True)
    assert "the pump is too old for locks=desktop" in mount.log()
