"""What the tests of volumes share."""
import errno

import pytest

from .trees import content, snapshot
from .waiting import wait_for
from .writing import NO_READAHEAD, append, put


def volumes(mount):
    return {each["path"]: each["state"] for each in mount.status()["volumes"]}


def await_volume(mount, path, state):
    __tracebackhide__ = True
    wait_for(f"volume {path!r} is {state}", lambda: volumes(mount).get(path) == state)


def mount_having_read(world, files, unread=()):
    """A connected laptop that has listed everything, and has read `files` but not those in `unread`."""
    put(world.export, files | dict.fromkeys(unread, b"never read"))
    mount = world.mount(*NO_READAHEAD)
    snapshot(mount.path, data=False)
    for name, data in files.items():
        assert (mount / name).read_bytes() == data
    return mount


def assert_out_of_reach(path):
    __tracebackhide__ = True
    with pytest.raises(OSError) as caught:
        path.read_bytes()
    assert errno.errorcode[caught.value.errno] in ("EHOSTDOWN", "EHOSTUNREACH")


def assert_others_go_on(mount, export):
    """Checks that changes on another volume still travel both ways. The export must have a file `home`."""
    __tracebackhide__ = True
    append(mount / "home", b"+1")
    wait_for("another change arrives", lambda: content(export / "home") == b"home+1")
    put(export, {"added": b"added"})
    wait_for("the desktop's change shows", lambda: content(mount / "added") == b"added")


def assert_sync_waits_for(mount, name):
    __tracebackhide__ = True
    result = mount.try_cli("sync")
    assert result.returncode == 1 and name in result.stderr, result


def await_synced(mount):
    """Retries `sync` until it succeeds, since the laptop may not know yet that a volume is back."""
    __tracebackhide__ = True
    wait_for("sync succeeds", lambda: not mount.try_cli("sync").returncode)
    status = mount.status()
    assert status["unsent"] == {"changes": 0, "bytes": 0, "refused": 0}
    assert status["conflict_list"] == []
