"""listing.limit: the background listing stops, and everything stays reachable."""
import errno
import os

import pytest

from harness import wait_for

LIMIT, FOLDERS, FILES = 150, 30, 20


def settled(mount):
    wait_for("the listing has ended", lambda: mount.status()["listing"]["finished"])
    return mount.status()["listing"]


def test_a_large_export_is_listed_only_as_far_as_it_is_needed(world):
    folders = [world.folder(f"export/{number:02}/a/b") for number in range(FOLDERS)]
    for folder in folders:
        for number in range(FILES):
            (folder / str(number)).write_text("old")
    mount = world.mount("-o", f"listing.limit={LIMIT},cache.prefetch=0")
    listing = settled(mount)
    assert listing["limited"] and LIMIT <= listing["entries"] <= LIMIT + FILES
    assert "listing.limit" in mount.cli("status") and "not listed" in mount.cli("where", "25")

    # Pins and roles go past the limit. So does a folder that is moved into one.
    mount.cli("pin", "29")
    mount.cli("role", "add", "default", "28")
    (world.export / "27").rename(world.export / "29/moved")
    wait_for("both trees are pinned", lambda: mount.status()["pinned"]["bytes"] >= 2 * FILES * len("old")
             and f"{FILES} cached" in mount.cli("where", "29/moved"))
    assert (mount / "26/a/b/0").read_text() == "old"
    settled(mount)

    mount.disconnect()
    assert [len(os.listdir(mount / name / "a/b")) for name in ("29", "29/moved", "28")] == 3 * [FILES]
    with pytest.raises(OSError) as caught:
        os.listdir(mount / "25/a/b")
    assert caught.value.errno == errno.EHOSTUNREACH

    # A conflict is resolved without listing the rest, even in a folder that both sides have made.
    for side, root in [("laptop", mount.path), ("desktop", world.export)]:
        (root / "26/a/b/0").write_text(side)
        (root / "both").mkdir()
        (root / "both/new").write_text(side)
    mount.reconnect()
    mount.cli("sync")
    assert sorted(path.read_text() for path in (world.export / "both").iterdir()) == ["desktop", "laptop"]
    assert mount.status()["conflicts"] == 2 and settled(mount)["entries"] < 2 * LIMIT

    # Unsent changes follow a move into folders that are new.
    mount.disconnect()
    (mount / "26/a/b/1").write_text("laptop")
    (world.export / "26").rename(world.folder("export/archive/deep/er") / "26")
    mount.reconnect()
    mount.cli("sync")
    assert (world.export / "archive/deep/er/26/a/b/1").read_text() == "laptop"
    assert not (world.export / "26").exists() and settled(mount)["limited"]

    mount.cli("config", "set", "listing.limit", "100000")
    listing = settled(mount)
    assert not listing["limited"] and listing["entries"] > FOLDERS * FILES
