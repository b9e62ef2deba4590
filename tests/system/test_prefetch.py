"""cache.prefetch: the predictors fill the laptop's own cache."""
import os

from harness import KIB, MIB, content, fill, noise, wait_for
from harness.planning import await_prefetched, cached, mount_prefetching, read

FILE = 64 * KIB


def test_the_export_is_readable_offline_and_follows_changes(world, export):
    names = fill(export, 30, 8 * KIB) + fill(export, 1, 3 * FILE, "large")
    private = fill(export, 2, folder="private")
    mount = mount_prefetching(world, "paths.never-cache=private")
    assert await_prefetched(mount) == mount.fetched() == 30 * 8 * KIB + 3 * FILE
    assert not cached(mount, private) and "432 KiB not read yet" in mount.cli("status")

    with open(export / names[-1], "r+b") as file:
        file.write(b"edited")
    names += fill(export, 1, 8 * KIB, "new")
    wait_for("the changes show", lambda: (mount / names[-1]).exists())
    wait_for("they are fetched", lambda: await_prefetched(mount) == 31 * 8 * KIB + 3 * FILE)
    assert mount.fetched() <= 31 * 8 * KIB + 4 * FILE
    mount.disconnect()
    assert all(content(mount / name) == content(export / name) for name in names)
    wait_for("all counts as read", lambda: mount.status()["prefetch"]["bytes"] == 0)
    assert mount.status()["hit_ratio"]["cache"] == 1


def test_small_files_go_before_large_ones_and_roles_before_both(world, export):
    role, small = fill(export, 3, FILE, "role"), fill(export, 16, 4 * KIB, "small")
    large = fill(export, 8, FILE, "large")
    for name in role + small:
        os.utime(export / name, (1e9, 1e9))
    mount = mount_prefetching(world, "cache.size=1M")
    assert await_prefetched(mount) == 256 * KIB
    assert cached(mount, small) == small and len(cached(mount, large)) == 3 and not cached(mount, role)

    mount.cli("role", "add", "default", "role")
    wait_for("the role is cached", lambda: cached(mount, role) == role)
    assert cached(mount, small + large) == small and mount.status()["cache"]["bytes"] == 256 * KIB


def test_files_near_the_work_go_first(world, export):
    work, other = fill(export, 5, 4 * KIB, "a/work"), fill(export, 80, 4 * KIB, "b/other")
    for name in work:
        os.utime(export / name, (1e9, 1e9))
    mount = mount_prefetching(world, "cache.prefetch=256K")
    read(mount, work[:1])
    await_prefetched(mount)
    assert cached(mount, work) == work and len(cached(mount, other)) == 60


def test_it_takes_only_free_room_and_gives_it_back_first(world, export):
    used, [pinned] = fill(export, 12, FILE, "used"), fill(export, 1, 2 * FILE, "pinned")
    fill(export, 20, FILE, "other")
    mount = mount_prefetching(world, "cache.size=1M", "cache.prefetch=0")
    read(mount, used[:10])
    mount.cli("pin", pinned)
    mount.cli("config", "set", "cache.prefetch", "100%")
    assert await_prefetched(mount) == 4 * FILE
    assert mount.status()["cache"]["evictions"] == 0

    mount.disconnect()
    (mount / "unsent").write_bytes(noise(3 * FILE))
    assert cached(mount, [*used[:10], pinned]) == [*used[:10], pinned]
    assert mount.status()["prefetch"]["bytes"] <= FILE


def test_what_was_evicted_stays_away_until_it_is_opened(world, export):
    [opened, replaced] = fill(export, 2, 2 * MIB)
    fill(export, 2, 2 * MIB, "runners-up")
    for path in (export / "runners-up").iterdir():
        os.utime(path, (1e9, 1e9))
    mount = mount_prefetching(world, "cache.size=16M")
    assert await_prefetched(mount) == 4 * MIB
    mount.cli("evict")
    assert mount.status()["cache"]["bytes"] == 0
    mount.restart()
    (world.dir / "saved").write_bytes(noise(2 * MIB))
    (world.dir / "saved").rename(export / replaced)
    os.close(os.open(mount / opened, os.O_RDONLY))
    assert await_prefetched(mount) == mount.fetched() == 2 * MIB
    assert cached(mount, [opened, replaced]) == [opened]


def test_new_plans_fetch_nothing_twice(world, export):
    fill(export, 2, 4 * FILE)
    mount = mount_prefetching(world, start=False)
    mount.link.delay(0.03)
    mount.start()
    wait_for("prefetching begins", mount.fetched)
    for percent in range(30, 40):
        mount.cli("config", "set", "cache.prefetch", f"{percent}%")
    assert await_prefetched(mount) == mount.fetched() == 8 * FILE


def test_it_waits_while_a_reader_does(world, export):
    names = fill(export, 40, FILE)
    mount = mount_prefetching(world, start=False)
    mount.link.throttle(400 * KIB)
    mount.start()
    wait_for("prefetching begins", lambda: mount.fetched() > 0)
    missing = sorted(set(names) - set(cached(mount, names)))
    read(mount, missing[:1])
    before = mount.status()["prefetch"]["bytes"]
    read(mount, missing[1:8])
    assert mount.status()["prefetch"]["bytes"] <= before + 2 * FILE  # those that were on their way
    assert mount.status()["prefetch"]["pending"] > 0
