"""What the tests of standing orders share."""
import contextlib
import re
import sqlite3
import time

from .staging import PLAIN, blob_names, entry, metric, read_from_surrogates
from .waiting import wait_for

SETTLE = "staging.settle=100ms"


def mount_with_order(world, *surrogates, settings=(), role=("data",)):
    """A laptop that has staged its plan. On loopback the stock rule keeps it from staging by itself."""
    mount = world.mount(*PLAIN, "-o", ",".join((SETTLE, *settings)), surrogates=surrogates)
    if role:
        mount.cli("role", "add", "work", *role)
        mount.cli("role", "on", "work")
    mount.stage()
    await_order(mount)
    return mount


def await_order(mount):
    __tracebackhide__ = True
    wait_for("the pump has the order", lambda: mount.status()["staging"]["standing_order"])


def await_told(world, mount):
    """Waits until the pump has all the laptop's tickets, as it does a second after the last."""
    __tracebackhide__ = True
    path = next(world.pump.state.rglob("standing.db"))
    with contextlib.closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        wait_for("the pump has the tickets", lambda: db.execute(
            "SELECT sum(cost), max(changed) FROM parts").fetchall() == [(entry(mount)["used"], 0)])


def orders(pump):
    """That part of `stagefs-pump status`."""
    return pump.cli("status").partition("Standing orders\n")[2]


def await_slowly(what, holds):
    """Each look starts a program, so it looks less often than wait_for does."""
    __tracebackhide__ = True
    wait_for(what, lambda: holds() or time.sleep(0.1))


def await_orders(pump, text):
    __tracebackhide__ = True
    await_slowly(f"the standing orders show '{text}'", lambda: text in orders(pump))


def to_collect(pump):
    return sum(int(count) for count in re.findall(r"(\d+) files? \(.*\) to collect", orders(pump)))


def await_to_collect(pump, count):
    __tracebackhide__ = True
    await_slowly(f"the pump has staged {count} files", lambda: to_collect(pump) == count)


def await_collected(world, mount, *surrogates):
    """Waits until the laptop's tickets and the surrogates' blobs agree, and the pump has let go."""
    __tracebackhide__ = True
    await_slowly("the tickets are collected", lambda: "to collect" not in orders(world.pump))
    for index, surrogate in enumerate(surrogates):
        wait_for("no blob is left over or missing",
                 lambda: entry(mount, index)["used"] == metric(surrogate, "used_bytes"))
        wait_for("the lease is confirmed", lambda: entry(mount, index)["state"] != "connecting")
        assert entry(mount, index)["state"] == "active"


def assert_collected(world, mount, surrogate, names):
    """Checks that a laptop which has just come back finds the files on the surrogate, and stages nothing."""
    __tracebackhide__ = True
    blobs = blob_names(surrogate)
    await_collected(world, mount, surrogate)
    for name in names:
        (mount / name).stat()
    read_from_surrogates(world, mount, names)
    assert blob_names(surrogate) <= blobs
