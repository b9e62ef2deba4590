"""Changes on the desktop reach a mount that has the old state in all of its caches."""
import contextlib
import os
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import CHUNK, assert_same_tree, await_same_tree, content, fill, noise, wait_for

START = """mkdir -p a/b/c other; echo one >a/file; echo two >a/b/file; echo three >a/b/c/file
           ln -s file a/link; ln a/file other/twin; seq 100000 >big"""

# Each runs in the export, with a folder outside it at ../outside.
CHANGES = {
    "content": ["echo new >a/b/file", "echo more >>a/b/file", ": >a/b/file", "truncate -s 200000 big",
                "truncate -s 700000 big", "printf x | dd of=big bs=1 seek=140000 conv=notrunc",
                "touch -r big ../outside/time; printf y 1<>big; touch -r ../outside/time big"],
    "names": ["echo new >a/new", "mv a/new a/renamed", "mv a/renamed other/", "mv other/renamed a/b/file",
              "rm a/b/file", "echo again >a/b/file", "ln -sfn b a/link"],
    "attributes": ["chmod 600 big", "touch -d 2001-02-03 big", "chmod 700 a/b",
                   "touch -hd 2002-03-04 a/link"],
    "folders": ["mkdir -p x/y/z; echo new >x/y/z/file", "mv a/b x/y/", "echo moved >x/y/b/c/file",
                "mv x t; mv a x; mv t a", "rm -r a", "rm -r x; mkdir x; echo fresh >x/file"],
    "kinds": ["rm big; mkdir big; echo in >big/file", "rm -r a/b; echo flat >a/b", "rm a/b; ln -s file a/b",
              "rm a/link; mkfifo a/link"],
    "border": ["mv a/b ../outside/", "echo away >../outside/b/c/file; mv ../outside/b other/",
               "echo back >other/b/c/file"],
    "hard links": ["echo both >>a/file", "ln a/file a/b/third", "echo all >other/twin", "rm a/file",
                   "chmod 400 a/b/third"],
}


def rewrite_in_disguise(path, data):
    before = path.stat()
    assert len(data) == before.st_size
    with open(path, "r+b") as file:
        file.write(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def start(world):
    world.folder("outside")
    world.run("sh", "-ec", START, cwd=world.export)
    mount = world.mount()
    assert_same_tree(mount.path, world.export)
    return mount


@pytest.mark.parametrize("kind", CHANGES)
def test_each_change_shows(world, export, kind):
    mount = start(world)
    for script in CHANGES[kind]:
        world.run("sh", "-ec", script, cwd=export)
        await_same_tree(mount.path, export, script)


@pytest.mark.parametrize("away", ["link", "client", "pump"])
def test_changes_made_during_an_absence_show(world, export, away):
    mount = start(world)
    leave, come_back = {"link": (mount.disconnect, mount.reconnect), "client": (mount.stop, mount.start),
                        "pump": (world.pump.kill, world.pump.start)}[away]
    leave()
    for kind in "content", "names", "attributes", "hard links", "border":
        world.run("sh", "-ec", "\n".join(CHANGES[kind]), cwd=export)
    come_back()
    await_same_tree(mount.path, export)
    (export / "other/b/c/file").write_text("and the promises hold again")
    await_same_tree(mount.path, export)


@pytest.mark.parametrize("away", ["client", "pump", "both"])
def test_a_rewrite_with_the_same_size_and_mtime_shows_and_the_rest_stays_cached(world, export, away):
    names = fill(export)
    mount = world.mount()
    assert_same_tree(mount.path, export)
    absent = {"client": [mount], "pump": [world.pump], "both": [mount, world.pump]}[away]
    before = mount.fetched() if away == "pump" else 0
    for program in absent:
        program.stop()
    rewrite_in_disguise(export / names[4], noise(20_000, "new"))
    for program in reversed(absent):
        program.start()
    await_same_tree(mount.path, export)
    assert mount.fetched() - before == 20_000


def test_a_name_that_was_absent_appears(mount, export):
    (export / "folder").mkdir()
    wait_for("the folder appears", (mount / "folder").exists)
    assert not (mount / "folder/late").exists()
    (export / "folder/late").write_text("here")
    wait_for("the file appears", lambda: content(mount / "folder/late") == b"here")


def test_an_open_file_follows_a_log_that_is_never_closed(world, export):
    with open(export / "log", "wb", buffering=0) as writer:
        writer.write(b"first\n")
        mount = world.mount()
        with open(mount / "log", "rb", buffering=0) as reader:
            assert reader.read() == b"first\n"
            for line in b"second\n", b"third\n":
                writer.write(line)
                assert wait_for("the line arrives", reader.read) == line


FOLLOWER = """
import os, sys
path, way, size = sys.argv[1], sys.argv[2], int(sys.argv[3])
fd = os.open(path, os.O_RDONLY)
seen = os.read(fd, size)
print(flush=True)
while len(seen) < size:
    if way == "list":
        os.listdir(os.path.dirname(path))
    elif way == "reopen":
        os.close(fd)
        fd = os.open(path, os.O_RDONLY)
    seen += os.pread(fd, os.fstat(fd).st_size - len(seen) if way == "stat" else size, len(seen))
print(seen.hex())
"""


def test_readers_of_a_growing_file_never_get_the_padding_of_its_last_page(world, export):
    lines = [b"line %d\n" % number for number in range(150)]
    whole = b"".join(lines)
    with open(export / "log", "wb", buffering=0) as writer, contextlib.ExitStack() as stack:
        writer.write(lines[0])
        mount = world.mount()
        readers = []
        for way in "read", "stat", "list", "reopen":
            command = [sys.executable, "-c", FOLLOWER, mount / "log", way, str(len(whole))]
            readers.append(stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0)))
            stack.callback(readers[-1].kill)
            readers[-1].stdout.readline()
        for line in lines[1:]:
            writer.write(line)
            wait_for("the file grows", lambda: (mount / "log").stat().st_size == writer.tell())
        for reader in readers:
            assert bytes.fromhex(reader.communicate(timeout=60)[0].decode()) == whole


@pytest.mark.parametrize("before, after", [(3000, 1000), (3000, 0), (10 * CHUNK, 5000)])
def test_a_file_that_shrinks_under_a_waiting_read_is_not_padded(world, export, before, after):
    (export / "file").write_bytes(b"x" * before)
    mount = world.mount()
    with open(mount / "file", "rb", buffering=0) as file, ThreadPoolExecutor(1) as pool:
        mount.link.black_hole("up")
        reading = pool.submit(file.read, before)
        wait_for("the read is on its way", lambda: mount.link.is_holding)
        heard = mount.link.bytes_down
        os.truncate(export / "file", after)
        wait_for("the callback has passed", lambda: mount.link.bytes_down > heard)
        mount.link.restore()
        assert reading.result() == b"x" * after


def test_an_open_file_survives_a_rename_of_its_folder(world, export):
    [name] = fill(export, 1, 40 * CHUNK)
    mount = world.mount()
    with open(mount / name, "rb") as file:
        (export / "data").rename(export / "moved")
        wait_for("the move shows", (mount / "moved/0000").exists)
        assert file.read() == (export / "moved/0000").read_bytes()


def test_a_partly_cached_file_is_not_pieced_together_from_two_versions(world, export):
    size = 100 * CHUNK
    (export / "file").write_bytes(b"a" * size)
    mount = world.mount()
    with open(mount / "file", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 1, size // 2) == b"a"
    assert mount.fetched() < size
    mount.disconnect()
    rewrite_in_disguise(export / "file", b"b" * size)
    (export / "marker").touch()
    mount.reconnect()
    wait_for("the callback arrives", (mount / "marker").exists)
    assert set((mount / "file").read_bytes()) == {ord("b")}


def test_watcher_overflow_loses_nothing(world, export):
    fill(export, 3, folder="quiet/deep")
    noisy = [export / name for name in fill(export, 2, folder="noisy")]
    mount = world.mount()
    assert_same_tree(mount.path, export)
    world.pump.pause()
    # Equal events in a row are merged, so two files take turns.
    for turn in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) + 100):
        os.utime(noisy[turn % 2])
    rewrite_in_disguise(export / "quiet/deep/0000", noise(20_000, "new"))
    (export / "quiet/deep/0001").unlink()
    fill(export, 2, folder="quiet/new")
    (export / "quiet/deep").rename(export / "moved")
    world.pump.resume()
    await_same_tree(mount.path, export)
    for folder in "quiet/new", "moved":
        (export / folder / "later").write_text("still watched")
    await_same_tree(mount.path, export)


def test_several_laptops_settle_on_the_same_tree_after_a_storm(world, export):
    folders = [world.folder(f"export/{name}") for name in ("a", "b", "a/c")]
    mounts = [world.mount() for _ in range(3)]
    mounts[0].link.delay(0.02)
    calm = threading.Event()

    def keep_reading(mount):
        while not calm.is_set():
            world.run("grep", "-rsc", "x", mount.path, check=False)

    readers = [threading.Thread(target=keep_reading, args=[mount]) for mount in mounts]
    for reader in readers:
        reader.start()
    chance = random.Random(1)
    try:
        for step in range(400):
            path, other = (chance.choice(folders) / chance.choice("uvwxyz") for _ in range(2))
            if not path.exists() or chance.random() < 0.5:
                path.write_bytes(noise(chance.randrange(2 * CHUNK), step))
            elif chance.random() < 0.7:
                path.rename(other)
            else:
                path.unlink()
            if step % 40 == 0:
                (export / "step").write_text(str(step))
                wait_for("a laptop keeps up", lambda: content(mounts[1] / "step") == b"%d" % step)
    finally:
        calm.set()
        for reader in readers:
            reader.join()
    for mount in mounts:
        await_same_tree(mount.path, export)
