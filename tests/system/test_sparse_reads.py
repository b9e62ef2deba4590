"""The holes in the desktop's files are not fetched, cached or copied."""
import os

import pytest

from harness import CHUNK, KIB, MIB, fill, noise, wait_for
from harness.planning import places
from harness.sparse import make_sparse, pieces_of, punch
from harness.writing import append, files_of, go_online, patch, put

GIB = 1024 * MIB
PIECES = {offset: noise(MIB, offset) for offset in (0, 5 * GIB + 4 * KIB, 19 * GIB)}


@pytest.fixture
def mount(world, export):
    make_sparse(export / "image", 20 * GIB, PIECES)
    return world.mount("--cache", "16M", "-o", "readahead.files=0")


def read_at(path, offset, size):
    with open(path, "rb", buffering=0) as file:
        return os.pread(file.fileno(), size, offset)


def test_an_image_is_copied_out_in_and_within_by_its_data(world, export, mount):
    outside = world.folder("outside")
    world.run("cp", mount / "image", outside / "copy")
    assert mount.link.bytes_down < 3.3 * MIB and mount.fetched() < 4 * MIB
    world.run("cp", mount / "image", mount / "within")
    world.run("cp", outside / "copy", mount / "returned")
    world.run("tar", "-C", mount.path, "-cSf", outside / "tar", "returned")
    world.run("tar", "-C", outside, "-xf", outside / "tar")
    mount.cli("sync")
    for path in outside / "copy", outside / "returned", export / "within", export / "returned":
        assert pieces_of(path) == PIECES and path.stat().st_size == 20 * GIB
    assert mount.link.bytes_down < 3.3 * MIB and mount.link.bytes_up < 6.3 * MIB


def test_copy_file_range_keeps_holes(export, mount):
    put(mount.path, {"copy": noise(2 * MIB)})
    with open(mount / "image", "rb") as source, open(mount / "copy", "r+b") as target:
        while os.copy_file_range(source.fileno(), target.fileno(), 20 * GIB):
            pass
    mount.cli("sync")
    assert pieces_of(export / "copy") == PIECES and (export / "copy").stat().st_size == 20 * GIB
    assert mount.fetched() < 4 * MIB


def test_a_read_maps_the_holes_for_offline_and_after_a_remount(export, mount):
    assert read_at(mount / "image", 0, 10) == PIECES[0][:10]
    wait_for("the map has come", lambda: is_mapped(mount))
    mount.link.cut()
    mount.stop()
    mount.start(connected=False)
    assert read_at(mount / "image", 10 * GIB, MIB) == bytes(MIB)
    with open(mount / "image", "rb") as file:
        assert os.lseek(file.fileno(), MIB, os.SEEK_DATA) == 5 * GIB + 4 * KIB
        mount.cli("evict")
        assert os.lseek(file.fileno(), 0, os.SEEK_HOLE) == 20 * GIB


def is_mapped(mount, offsets=iter(range(GIB, 5 * GIB, MIB))):
    before = mount.fetched()
    return read_at(mount / "image", next(offsets), 1) == b"\0" and mount.fetched() == before


def test_the_map_follows_changes_on_both_sides(export, mount):
    assert pieces_of(mount / "image") == PIECES
    patch(export / "image", GIB, b"theirs")
    punch(export / "image", 0, CHUNK)
    wait_for("the change shows", lambda: pieces_of(mount / "image") == pieces_of(export / "image"))
    patch(mount / "image", 2 * GIB, b"ours")
    os.truncate(mount / "image", 10 * GIB + 1)
    append(mount / "image", b"end")
    mount.cli("sync")
    assert pieces_of(mount / "image") == pieces_of(export / "image")
    assert read_at(mount / "image", 2 * GIB - 1, 6) == b"\0ours\0"


def test_a_seek_that_outruns_the_callback_still_finds_the_holes(world, export):
    """The folder is not watched, so the callback never comes."""
    (export / "folder").mkdir()
    make_sparse(export / "folder/image", 20 * GIB, PIECES)
    mount = world.mount(pump=world.start_pump("--watches", "1", "--estimator", "static", "--ttl", "1h"))
    with open(mount / "folder/image", "rb") as file:
        patch(export / "folder/image", GIB, b"theirs")
        assert os.lseek(file.fileno(), MIB, os.SEEK_DATA) == GIB


def test_holes_and_zeroes_are_confirmed_after_a_touch(world, export, mount):
    put(export, {"zeroes": bytes(MIB + 5), "filled": bytes(MIB), "mixed": bytes(MIB) + b"data"})
    wait_for("they show", (mount / "mixed").exists)
    names = os.listdir(export)
    assert all(pieces_of(mount / name) == pieces_of(export / name) for name in names)
    patch(export / "filled", CHUNK, b"theirs")
    for name in names:
        os.utime(export / name, (1, 1))
    for name in names:
        wait_for("it shows", lambda: (mount / name).stat().st_mtime == 1)
    for name in names:
        place = "partly cached" if name == "filled" else "cached"
        wait_for(f"{name} is {place}", lambda: mount.cli("where", name) == f"{name}: {place}\n")
    assert read_at(mount / "filled", CHUNK, 6) == b"theirs"
    mount.disconnect()
    assert all(pieces_of(mount / name) == pieces_of(export / name) for name in names)


def test_more_holes_than_one_answer_lists(world, export):
    pieces = {offset: b"x" * 4 * KIB for offset in range(4 * KIB, 2100 * 8 * KIB, 8 * KIB)}
    make_sparse(export / "sieve", 20 * MIB + 1, pieces)
    assert pieces_of(world.mount() / "sieve") == pieces


def test_zeroes_evict_nothing_and_are_cheap_on_the_wire(world, export):
    names = fill(export, 5, 200 * KIB)
    put(export, {"zeroes": bytes(3 * MIB + 5)})
    make_sparse(export / "speckled", MIB, {at: noise(4 * KIB, at) for at in range(16 * KIB, MIB, 32 * KIB)})
    mount = world.mount("--cache", "4M", "-o", "readahead.files=0")
    expected = files_of(export)
    assert files_of(mount.path) == expected and mount.link.bytes_down < 1200 * KIB
    mount.link.cut()
    mount.stop()
    mount.start(connected=False)
    assert files_of(mount.path) == expected and places(mount, [*names, "zeroes"])[-1].endswith("cached")


def test_a_pinned_image_counts_by_its_data(export, mount):
    mount.cli("pin", "image")
    assert mount.fetched() == 3 * MIB + CHUNK and mount.status()["pins"][0]["bytes"] < 4 * MIB
    mount.cli("evict")
    mount.cli("offline")
    assert mount.cli("where", "image") == "image: cached\n" and pieces_of(mount / "image") == PIECES


def test_a_pin_whose_scattered_data_would_fill_the_cache_is_not_kept(world, export):
    make_sparse(export / "scattered", 100 * MIB, {offset: b"x" for offset in range(0, 100 * MIB, MIB)})
    mount = world.mount("--cache", "4M")
    mount.try_cli("pin", "scattered")
    wait_for("status says so", lambda: not mount.status()["pins"][0]["fits"])


def test_the_conflict_copy_of_an_image_is_sparse_and_whole(export, mount):
    assert pieces_of(mount / "image") == PIECES
    mount.cli("offline")
    patch(mount / "image", 0, b"ours")
    patch(export / "image", 0, b"theirs")
    go_online(mount)
    mount.cli("sync")
    copy, = (path for path in export.iterdir() if path.name != "image")
    assert "partial" not in copy.name and copy.stat().st_blocks * 512 < 4 * MIB
    assert read_at(copy, 0, MIB) == b"ours" + PIECES[0][4:]
    assert read_at(copy, 19 * GIB, MIB) == PIECES[19 * GIB]
