"""What the tests of staging share."""
import os
import re
import urllib.request

from .bucket_surrogate import BucketSurrogate
from .waiting import wait_for

# Tests say what is read and when, so nothing is read ahead or guessed.
PLAIN = ("-o", "readahead.files=0")
ALWAYS_STAGING = 0.08  # a round trip to the pump at which no rule turns staging off


def mount_staged(world, *surrogates, flags=()):
    mount = world.mount(*PLAIN, *flags, surrogates=surrogates)
    mount.stage()
    return mount


def entry(mount, index=0):
    return mount.status()["surrogates"][index]


def await_state(mount, *states, index=0):
    """Returns the surrogate's entry in `status`."""
    __tracebackhide__ = True
    return wait_for(f"the surrogate is {' or '.join(states)}",
                    lambda: (now := entry(mount, index))["state"] in states and now)


def read_all(world, mount, names):
    """Checks the bytes, and returns how many came from the pump."""
    __tracebackhide__ = True
    before = mount.fetched("pump")
    for name in names:
        assert (mount / name).read_bytes() == (world.export / name).read_bytes(), name
    return mount.fetched("pump") - before


def read_from_surrogates(world, mount, names):
    """Checks that surrogates serve the files. It reads offline, as the pump could otherwise answer first."""
    __tracebackhide__ = True
    mount.cli("evict")
    mount.cli("offline")
    mount.await_state("disconnected")
    assert read_all(world, mount, names) == 0
    mount.cli("online")
    mount.await_state("connected")


def metric(surrogate, name):
    if isinstance(surrogate, BucketSurrogate):
        return surrogate.metric(name)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"{surrogate.url}/metrics", timeout=30) as reply:
        return int(re.search(rf"^stagefs_surrogate_{name} (\d+)$", reply.read().decode(), re.M)[1])


def blob_names(surrogate):
    """Staging a file again gives its blobs new names."""
    if isinstance(surrogate, BucketSurrogate):
        return set(surrogate.blobs())
    return {name for _, _, names in os.walk(surrogate.dir) for name in names if len(name) == 64}


def await_blobs(surrogate, count):
    __tracebackhide__ = True
    wait_for(f"the surrogate holds {count} blobs", lambda: metric(surrogate, "blobs") == count)
