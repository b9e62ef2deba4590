"""What the tests of roles, prediction and pins share."""
from .trees import KIB
from .waiting import PATIENCE, wait_for

FILE = 60 * KIB  # a surrogate with a quota of 2M holds a little over 30 such files


def mount_planning(world, *settings, quota="2M"):
    """On loopback the stock rule would stop staging, and read-ahead would hide misses."""
    options = ",".join(("rules.disabled=all", "readahead.files=0", *settings))
    return world.mount("-o", options, surrogates=[world.start_surrogate("--quota", quota)])


def mount_prefetching(world, *settings, start=True, **options):
    """With the default cache.prefetch, whatever this machine's battery says."""
    flags = ",".join(("rules.disabled=near-pump,battery-saver", "readahead.files=0", *settings))
    mount = world.mount("-o", flags, start=False, **options)
    mount.machine.prefetches = True
    if start:
        mount.start()
    return mount


def await_prefetched(mount, seconds=PATIENCE):
    """Waits until the plan is up to date and carried out. Returns the bytes that are not read yet."""
    __tracebackhide__ = True
    return wait_for("prefetching is done", lambda: (now := mount.status()["prefetch"])["active"]
                    and not now["planning"] and not now["pending"] and now, seconds)["bytes"]


def cached(mount, names):
    return [name for name, line in zip(names, places(mount, names)) if ": cached" in line]


def places(mount, names):
    lines = mount.cli("where", *names).splitlines()
    assert len(lines) == len(names), lines
    return lines


def count_staged(mount, names):
    return sum("staged" in line for line in places(mount, names))


def await_staged(mount, names, count=None):
    __tracebackhide__ = True
    count = len(names) if count is None else count
    wait_for(f"{count} files from {names[0]} on are staged", lambda: count_staged(mount, names) == count)


def read(mount, names):
    for name in names:
        (mount / name).read_bytes()
