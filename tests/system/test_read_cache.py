"""The laptop's cache: its limit, what persists, damage, `evict` and `where`."""
import contextlib
import os
import sqlite3

import pytest

from harness import CHUNK, MIB, assert_same_tree, disk_use, files_under, fill, noise, snapshot, wait_for

INDEX_BLOCKS = 16 * 1024  # what a file system may add to the sparse slabs for its own index
NO_GUESSES = ("-o", "readahead.files=0")


def places(mount, *names):
    """What `where` says of each name."""
    return [mount.cli("where", name).replace(str(name), "") for name in names]


def test_a_file_far_larger_than_the_cache_is_read_within_the_limit(world, export):
    data = noise(40 * MIB)
    (export / "big").write_bytes(data)
    fill(export, 300, 100, "small")
    mount = world.mount("--cache", "2M")
    chunks = mount.state / "chunks"
    with open(mount / "big", "rb") as file:
        for offset in range(0, len(data), 4 * MIB):
            assert file.read(4 * MIB) == data[offset:offset + 4 * MIB]
            mount.pause()
            used = disk_use(chunks)
            mount.resume()
            assert used <= 2 * MIB + INDEX_BLOCKS
    assert_same_tree(mount / "small", export / "small")
    cache = mount.status()["cache"]
    assert 0 < cache["bytes"] <= cache["limit"] == 2 * MIB
    mount.stop()
    assert 0 < disk_use(chunks) <= 2 * MIB + INDEX_BLOCKS


def test_a_smaller_limit_at_the_next_mount_shrinks_the_cache(world, export):
    fill(export, 16, 4 * CHUNK)
    mount = world.mount("--cache", "16M")
    assert_same_tree(mount.path, export)
    mount.stop()
    assert disk_use(mount.state / "chunks") >= 4 * MIB
    mount.argv[mount.argv.index("16M")] = "1M"
    mount.start()
    wait_for("the cache shrinks", lambda: disk_use(mount.state / "chunks") <= MIB + INDEX_BLOCKS)
    assert_same_tree(mount.path, export)


def test_listings_and_data_persist_across_mounts(world, export):
    fill(export, 5, 3 * CHUNK)
    fill(export, 500, 1, "deep/er")
    mount = world.mount()
    assert_same_tree(mount.path, export)
    mount.stop()

    before = mount.link.bytes_down
    mount.start()
    assert_same_tree(mount.path, export)
    assert mount.fetched() == 0
    assert mount.link.bytes_down - before < 4000, "the listings were sent again"

    mount.stop()
    mount.link.cut()
    mount.start(connected=False)
    assert_same_tree(mount.path, export)


def test_names_are_answered_without_the_pump(world, export):
    fill(export, 20, 10, "a/b")
    mount = world.mount()
    os.listdir(mount / "a/b")
    mount.disconnect()
    assert snapshot(mount.path, data=False) == snapshot(export, data=False)
    with pytest.raises(FileNotFoundError):
        (mount / "a/b/absent").stat()


def test_equal_requests_in_flight_are_merged(world, export):
    [name] = fill(export, 1, 8 * CHUNK)
    mount = world.mount()
    mount.link.delay(0.1)
    world.run("sh", "-c", 'for i in 1 2 3 4 5 6; do dd if="$0" of=/dev/null bs=64k iflag=direct & done; wait',
              mount / name)
    assert mount.fetched() == 8 * CHUNK


def test_a_sequential_reader_is_read_ahead_of(world, export):
    [name] = fill(export, 1, 200 * CHUNK)
    mount = world.mount()
    with open(mount / name, "rb", buffering=0) as file:
        for _ in range(8):
            file.read(CHUNK)
        # The kernel alone would ask for two chunks more at most.
        wait_for("later chunks arrive unasked", lambda: mount.fetched() >= 14 * CHUNK)


DAMAGE = {  # what becomes of a slab of six chunks, and how many are lost
    "flipped": (lambda data: data[:CHUNK + 9] + bytes([data[CHUNK + 9] ^ 1]) + data[CHUNK + 10:], 1),
    "truncated": (lambda data: data[:2 * CHUNK + 1], 4),
    "missing": (None, 6),
    "swapped": (lambda data: data[CHUNK:] + data[:CHUNK], 6),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_cache_files_are_fetched_again(world, export, damage):
    fill(export, 3, 2 * CHUNK)
    mount = world.mount()
    assert_same_tree(mount.path, export)
    mount.stop()
    [slab], (spoil, lost) = files_under(mount.state / "chunks"), DAMAGE[damage]
    slab.write_bytes(spoil(slab.read_bytes())) if spoil else slab.unlink()
    for fetched in lost * CHUNK, 0:
        mount.start()
        assert_same_tree(mount.path, export)
        assert mount.fetched() == fetched
        mount.stop()


def test_space_that_a_kill_leaves_unlisted_is_freed(world, export):
    fill(export, 8, CHUNK + 5000)
    mount = world.mount(*NO_GUESSES)
    assert_same_tree(mount.path, export)
    mount.kill()
    with contextlib.closing(sqlite3.connect(mount.state / "state.db")) as database, database:
        database.execute("DELETE FROM chunks WHERE serial % 4")
    mount.start()
    wait_for("only listed chunks take space",
             lambda: disk_use(mount.state / "chunks") <= mount.status()["cache"]["bytes"] + INDEX_BLOCKS)
    assert_same_tree(mount.path, export)


def test_evict_drops_data_from_every_cache_and_keeps_listings(world, export):
    [one], [two] = (fill(export, 1, CHUNK, folder) for folder in ("one", "two"))
    mount = world.mount(*NO_GUESSES)
    assert_same_tree(mount.path, export)
    assert mount.fetched() == 2 * CHUNK

    mount.cli("evict", "one")
    assert (mount / two).read_bytes() == (export / two).read_bytes() and mount.fetched() == 2 * CHUNK
    assert (mount / one).read_bytes() == (export / one).read_bytes() and mount.fetched() == 3 * CHUNK

    mount.cli("evict")
    assert mount.status()["cache"]["bytes"] == 0 and not files_under(mount.state / "chunks")
    mount.disconnect()
    assert_same_tree(mount.path, export, data=False)
    with pytest.raises(OSError):
        (mount / one).read_bytes()


def test_where_follows_a_file(world, export):
    read, unread = fill(export, 2, 3 * CHUNK)
    mount = world.mount(*NO_GUESSES)
    (mount / read).read_bytes()
    here, there = places(mount, read, unread)
    assert "cached" in here and "desktop" in there and "cached" not in there

    mount.cli("surrogate", "add", world.start_surrogate().url)
    mount.stage()
    assert all("staged" in place and "cached" not in place for place in places(mount, read, unread))


@pytest.mark.parametrize("command", ["where", "evict"])
def test_a_path_that_is_not_there_is_named(mount, command):
    mount.try_cli(command, "no-such-file").assert_refused("no-such-file")
