"""A file that is larger than the quota or the room left is staged in part."""
import os

import pytest

from harness import CHUNK, MIB, fill, noise, wait_for
from harness.release import from_release
from harness.staging import await_blobs, blob_names, entry, metric, mount_staged, read_from_surrogates
from harness.surrogate_client import charge

PART = 128 * CHUNK
BLOB = charge(CHUNK + 20)
UNASKED = ("-o", "rules.disabled=all")  # on loopback the stock rule leaves staging to `stage`
DATA = noise(3 * PART + MIB)


def start(world, chunks, *flags):
    """The quota holds so many chunks."""
    (world.export / "large").write_bytes(DATA)
    surrogate = world.start_surrogate("--quota", chunks * BLOB)
    return surrogate, mount_staged(world, surrogate, flags=flags)


def read_chunk(mount, index):
    with open(mount / "large", "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        return os.pread(file.fileno(), 4096, index * CHUNK)


def staged_of(world, mount, *chunks):
    """Those of the chunks that can be read without the desktop."""
    mount.cli("evict")
    mount.cli("offline")
    mount.await_state("disconnected")
    found = []
    with open(world.export / "large", "rb") as original:
        for index in chunks:
            try:
                assert read_chunk(mount, index) == os.pread(original.fileno(), 4096, index * CHUNK)
                found.append(index)
            except OSError:
                pass
    mount.cli("online")
    mount.await_state("connected")
    return found


@pytest.mark.back_ends
def test_the_start_fills_the_room_that_whole_files_leave_and_gives_way_to_them(world):
    names = fill(world.export, 8, CHUNK)
    surrogate, mount = start(world, 48, "-o", "staging.guesses=1G")
    assert "8 files are staged (512 KiB), and 1 in part; there is no room" in mount.cli("stage", "--wait")
    assert metric(surrogate, "blobs") == 48 and "partly staged" in mount.cli("where", mount / "large")
    before = blob_names(surrogate)

    mount.unmount()
    mount.start()
    mount.stage()
    assert blob_names(surrogate) == before

    names += fill(world.export, 8, CHUNK, "new")
    wait_for("the new files are staged", lambda: mount.cli("stage", "--wait").startswith("16 files"))
    assert len(blob_names(surrogate) - before) == 8
    read_from_surrogates(world, mount, names)
    assert staged_of(world, mount, 0, 31, 32) == [0, 31]


@pytest.mark.back_ends
def test_the_parts_in_use_go_before_the_start_and_before_guesses(world):
    surrogate, mount = start(world, 48)
    read_chunk(mount, 300)
    mount.stage()
    assert entry(mount)["used"] == 48 * BLOB
    fill(world.export, 48, CHUNK)
    wait_for("half of the room goes to them", lambda: mount.cli("stage", "--wait").startswith("24 files"))
    assert staged_of(world, mount, 0, 300, 319) == [300, 319]


@pytest.mark.back_ends
def test_reads_move_the_portion_but_only_a_command_displaces_a_part_in_use(world):
    surrogate, mount = start(world, 128 + 16, *UNASKED, "-o", "staging.guesses=1G")
    at_start = blob_names(surrogate)
    read_chunk(mount, 261)
    wait_for("the part is staged", lambda: len(blob_names(surrogate) - at_start) == 128)
    in_use = blob_names(surrogate) - at_start
    read_chunk(mount, 130)
    mount.cli("config", "set", "staging.guesses", "2G")  # brings the next plan forward
    wait_for("the next takes what is left", lambda: len(blob_names(surrogate) - at_start) == 128 + 16)
    assert in_use < blob_names(surrogate)
    mount.stage()
    assert staged_of(world, mount, 0, 255, 383) == [255]


@pytest.mark.back_ends
def test_a_role_keeps_the_start_of_its_file_against_guesses(world):
    fill(world.export, 60, CHUNK)
    surrogate, mount = start(world, 48)
    mount.cli("role", "add", "film", mount / "large")
    mount.cli("role", "on", "film")
    mount.stage()
    assert mount.status()["staging"]["files"] == 24 and staged_of(world, mount, 0, 23, 24) == [0, 23]


def test_a_portion_follows_changes_losses_and_rules(world):
    surrogate, mount = start(world, 32, "-o", "staging.settle=1h")
    before = blob_names(surrogate)
    with open(mount / "large", "r+b") as file:
        file.write(b"changed")
    mount.cli("sync")
    mount.stage()
    assert len(blob_names(surrogate) - before) == 1 and staged_of(world, mount, 0, 31) == [0, 31]

    surrogate.files()[0].unlink()
    before = blob_names(surrogate)
    assert len(staged_of(world, mount, *range(32))) == 31
    wait_for("it is staged again", lambda: mount.stage() or len(blob_names(surrogate) - before) == 1)

    mount.unmount()
    mount.argv += ["-o", "paths.never-stage=large"]
    mount.start()
    mount.stage()
    await_blobs(surrogate, 0)
    assert mount.status()["staging"]["files_in_part"] == 0


@pytest.mark.back_ends
def test_a_new_file_takes_its_room_from_the_portion_at_once(world):
    surrogate, mount = start(world, 48, *UNASKED, "-o", "staging.settle=100ms", "-o", "staging.guesses=1G")
    before = blob_names(surrogate)
    names = fill(world.export, 1, 8 * CHUNK)
    wait_for("it is staged", lambda: mount.status()["staging"]["files"] == 1)
    assert len(blob_names(surrogate) & before) >= 32 and len(blob_names(surrogate) - before) == 8
    read_from_surrogates(world, mount, names)


@pytest.mark.back_ends
def test_a_guess_is_staged_in_part_only_within_its_budget(world):
    (world.export / "large").write_bytes(DATA)
    surrogate = world.start_surrogate("--quota", "16M")
    mount = world.mount("-o", "staging.guesses=4M", *UNASKED, surrogates=[surrogate])
    for budget, blobs in ("4M", 40), ("8M", 88):
        mount.cli("config", "set", "staging.guesses", budget)
        await_blobs(surrogate, blobs)
        wait_for("it is done", lambda: not any(map(mount.status()["staging"].get, ["planning", "pending"])))
        assert metric(surrogate, "blobs") == blobs


@pytest.mark.back_ends
def test_a_file_that_compresses_turns_out_to_fit(world):
    (world.export / "text").write_bytes(b"".join(b"line %d\n" % (n % 10) for n in range(1_000_000)))
    mount = mount_staged(world, world.start_surrogate("--quota", "3M"))
    staging = mount.status()["staging"]
    assert (staging["files"], staging["files_in_part"]) == (1, 0)
    read_from_surrogates(world, mount, ["text"])


@pytest.mark.parametrize("pump, blobs", [("this release", 144), ("the first release", 128)])
def test_an_old_pump_stages_whole_parts(world, pump, blobs):
    if pump == "the first release":
        from_release(world.start_pump(start=False)).start()
    surrogate, mount = start(world, 144)
    assert metric(surrogate, "blobs") == blobs and staged_of(world, mount, 127) == [127]
