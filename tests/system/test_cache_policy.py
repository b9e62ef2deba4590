"""What the cache keeps and fetches ahead, as the settings change on a live mount."""
import pytest

from harness import KIB, MIB, fill, wait_for


def read_all(mount, names):
    for name in names:
        (mount / name).read_bytes()


def count_cached(mount, names):
    return sum("cached" in line for line in mount.cli("where", *names).splitlines())


@pytest.mark.parametrize("policy, survivors", [("lru", 0), ("gds", 5)])
def test_greedy_dual_size_keeps_what_is_dear_to_fetch_again(world, policy, survivors):
    dear, cheap = fill(world.export, 5, 100 * KIB, "dear"), fill(world.export, 30, 100 * KIB, "cheap")
    mount = world.mount("--cache", "2M", "-o", "readahead.files=0,predict.policies=hoard",
                        surrogates=[world.start_surrogate()], start=False)
    mount.link.delay(0.2)
    mount.start()
    mount.cli("role", "add", "default", "cheap")
    mount.stage()
    read_all(mount, dear)
    mount.cli("config", "set", "cache.policy", policy)
    assert mount.status()["cache"]["policy"] == policy and count_cached(mount, dear) == 5
    read_all(mount, cheap)
    assert count_cached(mount, dear) == survivors


def test_the_least_recently_used_goes_first_when_the_cache_shrinks(world):
    names = fill(world.export, 30, 100 * KIB)
    mount = world.mount("--cache", "8M", "-o", "readahead.files=0")
    read_all(mount, names)
    assert count_cached(mount, names) == 30
    mount.cli("config", "set", "cache.size", "1M")
    assert mount.status()["cache"]["bytes"] <= MIB
    assert count_cached(mount, names[:20]) == 0 and count_cached(mount, names[20:]) == 10


def test_a_reader_going_through_a_folder_is_read_ahead_of(world):
    names = fill(world.export, 20, 10 * KIB)
    mount = world.mount()
    read_all(mount, names[:2])
    wait_for("the rest is cached", lambda: count_cached(mount, names) == 20)


@pytest.mark.parametrize("setting, picks", [(0, [0, 1, 2]), (32, [3, 12, 7])])
def test_nothing_is_read_ahead_when_that_is_off_or_the_order_is_random(world, setting, picks):
    names = fill(world.export, 20, 10 * KIB)
    mount = world.mount("-o", f"readahead.files={setting}")
    read_all(mount, [names[pick] for pick in picks + [19]])
    assert mount.fetched() == 4 * 10 * KIB
