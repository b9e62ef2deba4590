"""Pinned files stay on the laptop, and current."""
from harness import KIB, content, fill, noise, wait_for
from harness.planning import places, read
from harness.staging import read_all

SIZE = 200 * KIB


def mount_small(world):
    return world.mount("--cache", "4M", "-o", "readahead.files=0")


def are_cached(mount, names):
    return all("cached" in line and "partly" not in line for line in places(mount, names))


def test_pins_outlast_other_reads_evict_and_a_restart(world):
    pinned, others = fill(world.export, 10, SIZE, "kept/deep"), fill(world.export, 40, SIZE, "others")
    mount = mount_small(world)
    mount.cli("pin", "kept")
    assert mount.status()["pins"] == [{"path": "kept", "bytes": 10 * SIZE, "fits": True}]
    mount.restart()
    read(mount, others)
    mount.cli("evict")
    assert read_all(world, mount, pinned) == 0

    mount.cli("unpin", "kept")
    mount.cli("evict")
    assert read_all(world, mount, pinned) == 10 * SIZE and mount.status()["pins"] == []


def test_pins_follow_changes_additions_and_replacements(world):
    changed = fill(world.export, 1, SIZE, "kept")[0]
    (world.export / "single").write_bytes(b"old")
    mount = mount_small(world)
    mount.cli("pin", "kept", "single")
    (world.export / changed).write_bytes(noise(SIZE, "changed"))
    (world.export / "saved").write_bytes(b"new text")
    (world.export / "saved").rename(world.export / "single")
    names = [changed, "single", *fill(world.export, 3, SIZE, "kept/later")]
    wait_for("the new files show", lambda: (mount / names[-1]).exists()
             and (mount / names[-1]).stat().st_size == SIZE)
    wait_for("all is fetched", lambda: are_cached(mount, names))
    mount.cli("offline")
    assert [content(mount / name) for name in names] == [content(world.export / name) for name in names]


def test_what_cannot_fit_is_refused(world):
    first, second = fill(world.export, 10, SIZE, "first"), fill(world.export, 10, SIZE, "second")
    mount = mount_small(world)
    mount.cli("pin", "first")
    mount.try_cli("pin", "second").assert_refused("would take", "cache.size")
    mount.try_cli("pin", "typo").assert_refused("typo", "does not exist")
    mount.try_cli("unpin", "second").assert_refused("not pinned")
    mount.try_cli("config", "set", "cache.size", "1M").assert_refused("unpin")
    assert are_cached(mount, first) and mount.fetched("pump") == 10 * SIZE

    fill(world.export, 10, SIZE, "first/more")
    wait_for("status says so", lambda: not mount.status()["pins"][0]["fits"])
    mount.cli("config", "set", "cache.size", "8M")
    mount.cli("pin", "second")
    assert are_cached(mount, second) and all(pin["fits"] for pin in mount.status()["pins"])


def test_a_pin_made_offline_is_fetched_when_the_link_returns(world):
    names = fill(world.export, 3, SIZE)
    mount = mount_small(world)
    (mount / names[0]).stat()
    mount.cli("offline")
    mount.try_cli("pin", "data").assert_refused("the pin holds", "out of reach")
    mount.cli("online")
    wait_for("the files are fetched", lambda: are_cached(mount, names))
