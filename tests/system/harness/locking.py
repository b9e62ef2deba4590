"""What the tests of `locks=desktop` share."""
import contextlib
import fcntl
import os
import sqlite3
import struct

from .writing import opened

DESKTOP_LOCKS = ("-o", "locks=desktop")
KINDS = "flock", "fcntl", "ofd"
SHARED, EXCLUSIVE, UNLOCKED = fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK
COMMANDS = {"fcntl": (fcntl.F_SETLK, fcntl.F_SETLKW), "ofd": (fcntl.F_OFD_SETLK, fcntl.F_OFD_SETLKW)}
FLOCK = "hhqqi4x"


def lock(fd, kind, how=EXCLUSIVE, start=0, length=0, wait=False):
    if kind == "flock":
        operation = {SHARED: fcntl.LOCK_SH, EXCLUSIVE: fcntl.LOCK_EX, UNLOCKED: fcntl.LOCK_UN}[how]
        fcntl.flock(fd, operation | (0 if wait else fcntl.LOCK_NB))
    else:
        fcntl.fcntl(fd, COMMANDS[kind][wait], struct.pack(FLOCK, how, os.SEEK_SET, start, length, 0))


def conflict(fd, how=EXCLUSIVE, start=0, length=0, command=fcntl.F_GETLK):
    """What F_GETLK finds: (how, start, length, pid), or None."""
    asked = struct.pack(FLOCK, how, os.SEEK_SET, start, length, 0)
    found = struct.unpack(FLOCK, fcntl.fcntl(fd, command, asked))
    return None if found[0] == UNLOCKED else (found[0], *found[2:])


def is_free(path, kind, how=EXCLUSIVE, start=0, length=0):
    """Whether another owner can lock the file. Closing it ends this process's fcntl locks on it."""
    kind = "flock" if kind == "flock" else "ofd"
    with opened(path, os.O_RDWR) as fd:
        try:
            lock(fd, kind, how, start, length)
        except BlockingIOError:
            return False
        lock(fd, kind, UNLOCKED)
        return True


@contextlib.contextmanager
def locked(path, kind="flock", how=EXCLUSIVE, flags=os.O_RDWR):
    """Waits for the lock, and gives the descriptor."""
    with opened(path, flags) as fd:
        lock(fd, kind, how, wait=True)
        yield fd
        lock(fd, kind, UNLOCKED)


def database(path, timeout=60):
    return contextlib.closing(sqlite3.connect(path, timeout=timeout, isolation_level=None))


def make_counter(path, rows=1):
    """A database whose table `counter` has `rows` rows of a page each, all with n = 0."""
    with database(path) as db:
        db.executescript("PRAGMA synchronous = OFF; CREATE TABLE counter(n, padding)")
        db.executemany("INSERT INTO counter VALUES(0, zeroblob(3000))", [()] * rows)


def counts(path):
    """The distinct values of n, after checking that the database is whole."""
    with database(path) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return sorted(n for n, in db.execute("SELECT DISTINCT n FROM counter"))


def copies(mount, export):
    """After a sync: for each file in conflict, what its copy holds."""
    mount.cli("sync")
    return {each["path"]: each["copy"] and (export / each["copy"]).read_bytes()
            for each in mount.status()["conflict_list"]}
