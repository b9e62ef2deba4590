"""The pump's share of inotify watches. Each test has a user namespace with a low limit of its own."""
import os
import re
import subprocess
import sys

import pytest

from harness import content, wait_for

LIMIT, FOLDERS = 64, 80

# Watches so many new files, or as many as it can, and says how many. With "stay" it then keeps them.
WATCHER = """
import ctypes, os, signal, sys, tempfile
libc = ctypes.CDLL(None)
inotify, folder = libc.inotify_init(), tempfile.mkdtemp(dir=os.environ["HOME"])
files = [tempfile.mkstemp(dir=folder)[1].encode() for _ in range(int(sys.argv[1]))]
print(sum(libc.inotify_add_watch(inotify, path, 2) >= 0 for path in files), flush=True)
if sys.argv[2:] == ["stay"]:
    os.dup(inotify)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    signal.pause()
"""


class Namespace:
    def __init__(self, world):
        self.world = world
        script = (f"echo {LIMIT} > /proc/sys/user/max_inotify_watches; echo ready; "
                  "trap 'kill $!; exit 0' TERM; sleep 600 & wait")
        keeper = world.spawn("unshare", "-Ur", "sh", "-c", script)
        wait_for("the namespace is there", lambda: "ready" in keeper.log())
        self.enter = ["nsenter", "-U", "--preserve-credentials", "-t", keeper.pid]

    def take(self, count):
        watcher = self.world.spawn(*self.enter, sys.executable, "-c", WATCHER, count, "stay")
        wait_for("the watches are taken", lambda: watcher.log() == f"{count}\n")

    def free(self):
        return int(self.world.run(*self.enter, sys.executable, "-c", WATCHER, LIMIT).stdout)

    def serve(self, *flags, within=()):
        """Starts a pump, and lists all its folders through a mount."""
        pump = self.world.start_pump(*flags, start=False)
        pump.argv[:0] = [*self.enter, *within]
        pump.start()
        mount = self.world.mount(pump=pump)
        assert len(list(os.walk(mount.path))) == FOLDERS + 1
        return pump, mount


@pytest.fixture
def namespace(world):
    if subprocess.run(["unshare", "-Ur", "true"]).returncode:
        pytest.skip("user namespaces are off, so the kernel's limit on watches cannot be lowered")
    for number in range(FOLDERS):
        (world.export / str(number)).mkdir()
    return Namespace(world)


def test_one_pump_takes_half_and_several_leave_a_quarter(namespace):
    pump, _ = namespace.serve()
    assert namespace.free() == LIMIT // 2
    assert len(re.findall("other programs.*Raise user.max_inotify_watches", pump.log())) == 1
    namespace.serve()
    namespace.serve()
    assert namespace.free() == LIMIT // 4


def test_the_watches_of_other_programs_count(namespace):
    namespace.take(40)
    namespace.serve()
    assert namespace.free() == LIMIT // 4


def test_under_a_limit_that_it_cannot_see_it_gives_watches_back(world, namespace):
    _, mount = namespace.serve("--ttl-max", "1s", within=["unshare", "-Ur"])
    assert namespace.free() >= LIMIT // 4
    for number in range(FOLDERS):
        (world.export / str(number) / "new").write_text("x")
    wait_for("every change shows", lambda: all(content(mount / f"{each}/new") for each in range(FOLDERS)))


@pytest.mark.parametrize("watches, advice", [(60, "Raise --watches"), (2**32 - 1, "with sysctl")])
def test_an_explicit_number_is_obeyed(namespace, watches, advice):
    pump, _ = namespace.serve("--watches", watches)
    assert namespace.free() == max(LIMIT - watches, 0) and advice in pump.log()
