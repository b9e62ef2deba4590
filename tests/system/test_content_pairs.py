"""Any pair of old and new content arrives exact, whatever part of the old is cached or staged.

STAGEFS_PAIRS and STAGEFS_SEED size and vary it.
"""
import os
import random
import shutil

import pytest

from harness import CHUNK, await_same_tree, content, wait_for
from harness.sparse import assert_holes_are_zeroes, punch
from harness.writing import NO_READAHEAD, append, assert_synced, files_of, go_online, opened, patch

PAIRS = int(os.environ.get("STAGEFS_PAIRS", 30))
SEED = int(os.environ.get("STAGEFS_SEED", 1))


def some_size(dice):
    near_a_border = dice.choice([4096, CHUNK, CHUNK]) * dice.randrange(1, 4) + dice.randrange(-1, 2)
    return dice.choice([1, dice.randrange(1, 300), dice.randrange(1, 3 * CHUNK), near_a_border])


def some_bytes(dice):
    """Noise, zeroes, or a pattern, so that equal blocks occur."""
    size, pattern = some_size(dice), dice.randbytes(dice.choice([1, 7, 4096]))
    repeated = (pattern * (size // len(pattern) + 1))[:size]
    return dice.choice([dice.randbytes(size)] * 3 + [bytes(size), repeated])


def some_content(dice):
    return b"".join(some_bytes(dice) for _ in range(dice.choice([0, 1, 3, 10, 20])))


def edited(dice, data):
    for _ in range(dice.choice([0, 1, 1, 2, 5])):
        at = dice.choice([0, len(data), dice.randint(0, len(data))])
        new, end = some_bytes(dice), at + some_size(dice)
        data = dice.choice([
            data[:at] + new + data[at:],
            data[:at] + data[end:],
            (data[:at] + new + data[at + len(new):])[:len(data)],
            data[:at],
            data[at:] + data[:at],
            data[:end] + data[at:],
            some_content(dice)])
    return data


def rewrite(path, data):
    path.write_bytes(data)


def overwrite(path, data):
    with open(path, "r+b") as file:
        file.write(data)
        file.truncate()


def overwrite_keeping_times(path, data):
    before = path.stat()
    overwrite(path, data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def rename_over(path, data):
    path.with_suffix(".new").write_bytes(data)
    path.with_suffix(".new").rename(path)


def keep_a_backup(path, data):
    path.rename(path.with_suffix(".old"))
    path.write_bytes(data)


def remove_and_create(path, data):
    path.unlink()
    path.write_bytes(data)


def patch_with_holes(path, data, old=None):
    """Leaves holes for zeroes, and writes nothing where the `old` bytes are right already."""
    old, step = path.read_bytes() if old is None else old, 3 * 4096
    os.truncate(path, len(data))
    for at in range(0, len(data), step):
        if not any(data[at:at + step]):
            punch(path, at, step)
        elif old[at:at + step] != data[at:at + step]:
            patch(path, at, data[at:at + step])


def copy_what_stays(path, data):
    """Takes the common start from the old file with copy_file_range, and saves by rename."""
    size = len(os.path.commonprefix([path.read_bytes(), data]))
    with opened(path, os.O_RDONLY) as old, opened(path.with_suffix(".new"), os.O_WRONLY | os.O_CREAT) as new:
        assert os.copy_file_range(old, new, size) == size
        os.write(new, data[size:])
    path.with_suffix(".new").rename(path)


SAVES = [rewrite, overwrite, overwrite_keeping_times, rename_over, keep_a_backup, remove_and_create,
         patch_with_holes, patch_with_holes, copy_what_stays]


def read_some(dice, path, expected):
    """Reads all, none or some of the chunks, in any order."""
    share, chunks = dice.choice([0, 0.3, 0.7, 1, 1]), list(range(0, len(expected), CHUNK))
    dice.shuffle(chunks)
    with opened(path, os.O_RDONLY | os.O_DIRECT) as fd:
        for at in chunks[:round(share * len(chunks))]:
            assert os.pread(fd, CHUNK, at) == expected[at:at + CHUNK], f"wrong bytes at {at} of {path.name}"


def await_callbacks(mount, export, number):
    """Callbacks come in order, so the very first read after this must be right."""
    (export / "mark").write_bytes(bytes(number + 1))
    wait_for("the callbacks arrive", lambda: len(content(mount / "mark") or b"") == number + 1)


@pytest.mark.timeout(120 + 5 * PAIRS)
@pytest.mark.parametrize("side", ["desktop", "laptop"])
@pytest.mark.parametrize("staged", [False, True], ids=["direct", "staged"])
def test_new_content_arrives_exact(world, export, side, staged):
    dice = random.Random(f"{SEED} {side} {staged}")
    files = {f"file{number}": some_content(dice) for number in range(3)}
    for name, data in files.items():
        (export / name).write_bytes(data)
    mount = world.mount(*NO_READAHEAD, surrogates=[world.start_surrogate()] if staged else [])
    for number in range(PAIRS):
        name, save = dice.choice(sorted(files)), dice.choice(SAVES)
        if staged and dice.random() < 0.5:
            mount.stage()
        if dice.random() < 0.3:
            mount.cli("evict")
        read_some(dice, mount / name, files[name])
        files[name] = edited(dice, files[name])
        save((export if side == "desktop" else mount.path) / name, files[name])
        if side == "laptop":
            mount.cli("sync")
            assert content(export / name) == files[name], f"pair {number}, {save.__name__}"
        else:
            await_callbacks(mount, export, number)
        if dice.random() < 0.1:
            mount.kill()
            mount.start()
            await_callbacks(mount, export, PAIRS + number)
        read_some(dice, mount / name, files[name])
        if dice.random() < 0.2:
            assert_holes_are_zeroes(mount / name)
    assert_synced(mount, export)


def assert_both_survive(found, old, ours, theirs):
    """`found` is the desktop's folder. A partial copy may lack old bytes, but has none that are not ours."""
    file, copies = found.pop("file"), found
    if not copies:
        assert file == ours and theirs in (old, ours)
        return
    (name, copy), = copies.items()
    assert file == theirs
    if "-appended-partial" in name:
        assert old + copy == ours
    elif "-partial" in name:
        assert all(byte in (0, wanted) for byte, wanted in zip(copy, ours, strict=True))
    else:
        assert copy == ours


@pytest.mark.timeout(120 + 5 * PAIRS)
@pytest.mark.parametrize("staged", [False, True], ids=["direct", "staged"])
def test_changes_on_both_sides_survive(world, export, staged):
    dice = random.Random(f"{SEED} {staged}")
    mount = world.mount(*NO_READAHEAD, surrogates=[world.start_surrogate()] if staged else [])
    for number in range(PAIRS // 3):
        here, there, old = mount / str(number), world.folder(f"export/{number}"), some_content(dice)
        (there / "file").touch()
        patch_with_holes(there / "file", old)
        await_callbacks(mount, export, number)
        if staged:
            mount.stage()
        read_some(dice, here / "file", old)
        assert os.listdir(here) == ["file"]
        mount.cli("offline")
        ours = edited(dice, old) + b"ours"
        theirs = dice.choice([old, ours, edited(dice, old), edited(dice, old)])
        for folder, data in (here, ours), (there, theirs):
            if dice.random() < 0.5:
                dice.choice([rewrite, overwrite, rename_over])(folder / "file", data)
            elif data.startswith(old):
                append(folder / "file", data[len(old):])
            else:
                patch_with_holes(folder / "file", data, old)
        go_online(mount)
        mount.cli("sync")
        assert_both_survive(files_of(there), old, ours, theirs)
        await_same_tree(here, there)
        shutil.rmtree(there)
