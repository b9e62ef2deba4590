"""Fixtures for tests on real programs. STAGEFS_KEEP=1 keeps the scratch folder of a test that fails.

To have files in place before the mount starts, take `world`, fill `world.export`, and call `world.mount()`.
"""
import contextlib
import functools
import os
import signal
import threading

import pytest

from harness import World, seaweedfs
from harness.desktop_kinds import FULL
from harness.mdns_network import own_network  # noqa: F401 (a fixture)
from harness.network_disks import NO_CACHE, Sshfs

LOG_TAIL = 12_000

pytest.register_assert_rewrite("harness.fuzzer", "harness.release_state", "harness.standing",
                               "harness.volumes", "harness.writing")

# A shell starts its background jobs with Ctrl-C ignored, and every program of a test would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_generate_tests(metafunc):
    """`make matrix` runs every test that is marked `back_ends` on both buckets. `make test` runs a sample."""
    if marker := metafunc.definition.get_closest_marker("back_ends"):
        buckets = ["mock", "seaweed"] if FULL else marker.args
        metafunc.parametrize("back_end", ["surrogate", *buckets], indirect=True)


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if FULL or not item.get_closest_marker("matrix_only")]


@pytest.fixture
def back_end(request):
    """The bucket that takes the place of the test's surrogates, or None."""
    kind = getattr(request, "param", "surrogate")
    return None if kind == "surrogate" else request.getfixturevalue(f"{kind}_bucket")


@pytest.fixture
def world(request, back_end):
    """Fails the test if a program crashed, did not exit cleanly, or drew a sanitizer's report."""
    world = request.node.world = World(back_end)
    # A signal cannot free a test from a stuck mount, so the timeout needs this behind it.
    marker = request.node.get_closest_marker("timeout")
    watchdog = threading.Timer(float(marker.args[0] if marker else request.config.getini("timeout")) + 5,
                               world.abort)
    watchdog.daemon = True
    watchdog.start()
    yield world
    faults = world.close()
    watchdog.cancel()
    logs = "".join(f"\n--- {name}\n{text}" for name, text in log_tails(world))
    if os.environ.get("STAGEFS_KEEP") and (faults or getattr(request.node, "has_failed", False)):
        print(f"kept {world.dir}")
    else:
        world.remove()
    if faults:
        pytest.fail("\n".join(faults) + logs, pytrace=False)


@pytest.fixture
def export(world):
    """The desktop's folder."""
    return world.export


@pytest.fixture
def pump(world):
    return world.pump


@pytest.fixture
def surrogate(world):
    return world.start_surrogate()


@pytest.fixture
def mount(world):
    """A laptop with no surrogate, connected to `pump`."""
    return world.mount()


@pytest.fixture
def behind(world, request):
    """A folder that a real sshfs mounts on the export; by default with no cache of its own."""
    return Sshfs(world, world.export, getattr(request, "param", NO_CACHE)).behind


@pytest.fixture
def mock_bucket():
    """A bucket on a strict S3 server of our own, which can play faults. Name it before `world`."""
    from harness.s3_mock import MockBucket  # botocore is slow to import
    with contextlib.closing(MockBucket()) as bucket:
        yield bucket


shared_seaweedfs = functools.cache(seaweedfs.SharedServer)


@pytest.fixture
def seaweed_bucket():
    """A bucket on a real S3 server. Name it before `world`."""
    if not seaweedfs.find_weed():
        pytest.skip(seaweedfs.MISSING)
    with contextlib.closing(shared_seaweedfs().new_bucket()) as bucket:
        yield bucket


def pytest_collection_finish(session):
    """Starts SeaweedFS early if a test has it as a fixture, or has "seaweed" in a parameter."""
    if seaweedfs.find_weed() and any("seaweed_bucket" in item.fixturenames or "seaweed" in item.name
                                     for item in session.items):
        shared_seaweedfs()


def log_tails(world):
    return [(name, text[:LOG_TAIL] if name.startswith("sanitizer") else text[-LOG_TAIL:])
            for name, text in world.read_logs().items() if text]


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed and report.when != "teardown" and hasattr(item, "world"):
        item.has_failed = True
        report.sections.extend(log_tails(item.world))
