"""Punching and zeroing ranges, and the holes that unsent changes make."""
import errno
import itertools
import mmap
import os

from harness import CHUNK, KIB, MIB, disk_use, noise, wait_for
from harness.disks import Exfat
from harness.release import from_release, upgrade
from harness.sparse import KEEP_SIZE, PUNCH, ZERO, data_ranges, fallocate, make_sparse, pieces_of, punch
from harness.writing import (append, assert_synced, fails_with, files_of, go_online, mount_offline, opened,
                             patch, put, unsent)
from test_io_faults import start_shimmed

DATA = noise(MIB)


def zeroed(data, start, size):
    return data[:start] + bytes(size) + data[start + size:]


def test_zeroes_take_no_data_and_outlast_a_kill(world, export):
    modes = {"punched": PUNCH, "zeroed": ZERO, "kept": ZERO | KEEP_SIZE}
    mount = mount_offline(world, dict.fromkeys(modes, DATA))
    expected = dict.fromkeys(modes, zeroed(zeroed(DATA, 100, 5 * CHUNK), MIB - 10, 10))
    expected["zeroed"] += bytes(CHUNK - 10)
    for name, mode in modes.items():
        punch(mount / name, 100, 5 * CHUNK, mode)
        punch(mount / name, MIB - 10, CHUNK, mode)
    assert files_of(mount.path) == expected
    assert unsent(mount) == {"changes": 3, "bytes": 0, "refused": 0}
    mount.kill()
    mount.start()
    mount.cli("sync")
    assert mount.link.bytes_up < 20 * KIB and files_of(export) == expected
    assert list(pieces_of(export / "punched")) == [0, 5 * CHUNK]
    assert (mount / "punched").stat().st_blocks == (export / "punched").stat().st_blocks
    mount.cli("offline")
    assert files_of(mount.path) == expected


def test_seeks_show_unsent_holes_in_whole_blocks(world, export):
    mount = mount_offline(world, {"file": DATA})
    with opened(mount / "file", os.O_RDWR) as fd:
        fallocate(fd, PUNCH, 100, 8 * KIB)
        fallocate(fd, PUNCH, CHUNK + 1, 4 * KIB)
        fallocate(fd, PUNCH, 2 * CHUNK, 4 * CHUNK)
        os.pwrite(fd, b"x", 3 * CHUNK + 5)
        os.pwrite(fd, b"x", 2 * MIB)
        os.ftruncate(fd, 3 * MIB + 1)
        expected = [(0, 4 * KIB), (8 * KIB, 2 * CHUNK), (3 * CHUNK, 3 * CHUNK + 4 * KIB), (6 * CHUNK, MIB),
                    (2 * MIB, 2 * MIB + 4 * KIB)]
        assert data_ranges(fd) == expected and os.fstat(fd).st_blocks * 512 < MIB
        assert os.lseek(fd, 5000, os.SEEK_HOLE) == 5000 and os.lseek(fd, 9000, os.SEEK_DATA) == 9000
        for whence, offset in itertools.product((os.SEEK_DATA, os.SEEK_HOLE), (-1, 3 * MIB + 1)):
            with fails_with(errno.ENXIO):
                os.lseek(fd, offset, whence)
        go_online(mount)
        os.fsync(fd)
        assert_synced(mount, export)
        assert data_ranges(fd) == expected


def test_a_store_through_mmap_is_not_taken_for_a_hole(world):
    mount = world.mount()
    make_sparse(mount / "file", MIB, {})
    with opened(mount / "file", os.O_RDONLY) as reader, opened(mount / "file", os.O_RDWR) as fd:
        with mmap.mmap(fd, MIB) as pages:
            pages[CHUNK] = 1
            assert os.lseek(reader, 0, os.SEEK_DATA) <= CHUNK


def test_a_short_file_with_data_has_blocks(world):
    """tar -S does not read a file that has none."""
    mount = mount_offline(world, {"file": DATA})
    os.truncate(mount / "file", 10)
    os.truncate(mount / "file", MIB)
    assert 0 < (mount / "file").stat().st_blocks * 512 < CHUNK


def test_punching_unsent_data_frees_its_room(world, export):
    mount = mount_offline(world, {})
    put(mount.path, {"saved": DATA})
    punch(mount / "saved", CHUNK, MIB)
    with opened(mount / "open", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, DATA)
        fallocate(fd, PUNCH, CHUNK, MIB)
    assert unsent(mount)["bytes"] == 2 * CHUNK and disk_use(mount.state / "unsent") < 3 * CHUNK
    go_online(mount)
    assert_synced(mount, export)
    assert pieces_of(export / "saved") == pieces_of(export / "open") == {0: DATA[:CHUNK]}


def test_more_holes_than_one_change_carries(world, export):
    mount = mount_offline(world, {"file": DATA, "split": DATA})
    expected, split = bytearray(DATA), bytearray(MIB)
    punch(mount / "split", 0, MIB)
    with opened(mount / "file", os.O_WRONLY) as fd, opened(mount / "split", os.O_WRONLY) as other:
        for offset in range(0, 4200 * 8, 8):
            fallocate(fd, PUNCH, offset, 1)
            os.pwrite(other, b"x", offset)
            expected[offset], split[offset] = 0, ord("x")
    go_online(mount)
    assert_synced(mount, export)
    assert files_of(export) == {"file": expected, "split": split}


def test_a_conflict_copy_has_the_hole(world, export):
    mount = mount_offline(world, {"file": DATA})
    punch(mount / "file", CHUNK, 8 * CHUNK)
    append(export / "file", b"theirs")
    go_online(mount)
    mount.cli("sync")
    files = files_of(export)
    assert files.pop("file") == DATA + b"theirs"
    assert list(files.values()) == [zeroed(DATA, CHUNK, 8 * CHUNK)]


def test_a_disk_that_cannot_punch_gets_zeroes(world, export):
    Exfat(world, export / "card")
    mount = mount_offline(world, {"card/file": DATA})
    punch(mount / "card/file", 100, 5 * CHUNK)
    go_online(mount)
    assert_synced(mount, export)
    assert (export / "card/file").read_bytes() == zeroed(DATA, 100, 5 * CHUNK)


def test_a_pump_of_the_first_release_gets_zeroes_as_data(world, export):
    pump = from_release(world.start_pump(start=False))
    pump.start()
    make_sparse(export / "sparse", MIB, {CHUNK: b"data"})
    mount = mount_offline(world, {"file": DATA})
    punch(mount / "file", 100, 5 * CHUNK)
    patch(mount / "file", CHUNK, b"inside")
    expected = (mount / "file").read_bytes()
    go_online(mount)
    assert_synced(mount, export)
    assert (export / "file").read_bytes() == expected and expected[100:CHUNK] == bytes(CHUNK - 100)
    assert pieces_of(mount / "sparse") == {0: (export / "sparse").read_bytes()}
    pump.stop()
    upgrade(pump)
    pump.start()
    go_online(mount)
    assert pieces_of(mount / "sparse") == pieces_of(export / "sparse")


def test_the_pump_finishes_a_punch_after_a_kill(world, export):
    mount, pump, shim = start_shimmed(world, "pump")
    expected = zeroed(DATA[:5 * CHUNK], 100, 2 * CHUNK) + b"end"
    for number in itertools.count(1):
        (mount / "file").write_bytes(DATA)
        mount.cli("sync")
        mount.cli("offline")
        punch(mount / "file", 100, 2 * CHUNK)
        os.truncate(mount / "file", 5 * CHUNK)
        append(mount / "file", b"end")
        shim.kill_at(number, spare_databases=True)
        mount.cli("online")
        wait_for("the pump ends the change or dies",
                 lambda: pump.popen.poll() is not None or not unsent(mount)["changes"])
        struck = shim.disarm()
        pump.kill()
        pump.start()
        go_online(mount)
        assert_synced(mount, export)
        assert files_of(export) == {"file": expected}
        if not struck:
            break
    assert number > 3
