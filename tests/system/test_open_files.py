"""A file that is open on the mount keeps its version when the desktop replaces or removes it."""
import contextlib
import mmap
import os
import resource
import shutil
import subprocess
from pathlib import Path

from harness import CHUNK, content, noise, wait_for
from harness.release import from_release
from harness.staging import mount_staged
from harness.writing import NO_READAHEAD, append, opened, put, save_by_rename

SIZE = 16 * CHUNK
LINGER = 5  # for so many seconds after a read, the pump keeps any file open


def held(pump):
    """The names of the export's files that the pump has open, once for each descriptor."""
    paths = []
    for fd in Path(f"/proc/{pump.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            paths.append(Path(os.readlink(fd).removesuffix(" (deleted)")))
    return sorted(path.name for path in paths if pump.export in path.parents)


def await_held(pump, *names):
    __tracebackhide__ = True
    wait_for(f"the pump holds just {names}", lambda: held(pump) == sorted(names), seconds=30 + LINGER)


def replace(mount, export, name):
    save_by_rename(export / name, b"new")
    wait_for("a new open sees the new file", lambda: content(mount / name) == b"new")


def test_readers_maps_and_programs_keep_their_version(world, export, surrogate):
    names = ["played", "cached", "mapped", "in/removed", "grown"]
    put(export, {name: noise(SIZE, name) for name in names})
    shutil.copy("/usr/bin/dash", export / "program")
    mount = mount_staged(world, surrogate)
    (mount / "cached").read_bytes()
    with contextlib.ExitStack() as stack:
        fds = {name: stack.enter_context(opened(mount / name, os.O_RDONLY)) for name in names}
        assert os.pread(fds["played"], 10, 0) == noise(SIZE, "played")[:10]
        assert mount.fetched("surrogate") > 0
        fds.pop("mapped")
        with opened(mount / "mapped", os.O_RDONLY) as fd:
            mapped = stack.enter_context(mmap.mmap(fd, 0, prot=mmap.PROT_READ))
        program = stack.enter_context(subprocess.Popen([mount / "program"], stdin=subprocess.PIPE,
                                                       stdout=subprocess.PIPE))
        append(export / "grown", b"more")
        wait_for("the growth shows", lambda: os.fstat(fds["grown"]).st_size == SIZE + 4)
        # One descriptor each: those that are kept after a read have been closed.
        await_held(world.pump, "played", "cached", "mapped", "removed", "grown", "program")

        for name in "played", "cached", "mapped", "grown", "program":
            replace(mount, export, name)
        shutil.rmtree(export / "in")
        wait_for("the removal shows", lambda: not (mount / "in").exists())
        surrogate.stop()
        mount.disconnect()
        mount.reconnect()
        mount.cli("evict")

        for name, fd in fds.items():
            assert os.pread(fd, 2 * SIZE, 0) == noise(SIZE, name) + b"more" * (name == "grown"), name
        assert mapped[:] == noise(SIZE, "mapped")
        assert program.communicate(b"printf %s $((6 * 7))")[0] == b"42"


def test_open_does_not_wait_and_closing_lets_go(world, export):
    put(export, {"large": noise(SIZE), "small": b"small"})
    pump = world.start_pump("--grace", "1ms")
    mount = world.mount(*NO_READAHEAD)
    os.listdir(mount.path)
    mount.link.black_hole()
    with opened(mount / "large", os.O_RDONLY), opened(mount / "small", os.O_RDONLY):
        assert mount.status()["state"] == "connected" and held(pump) == []
        mount.link.restore()
        await_held(pump, "large", "small")
        mount.disconnect()
        await_held(pump)
        mount.reconnect()
        await_held(pump, "large", "small")
        pump.restart()
        await_held(pump, "large", "small")
    await_held(pump)


def test_a_file_that_was_written_after_it_lost_its_name_reads_on(world, export, pump):
    put(export, {"log": noise(SIZE)})
    mount = world.mount(*NO_READAHEAD)
    with opened(mount / "log", os.O_RDONLY) as fd, open(export / "log", "ab", buffering=0) as writer:
        await_held(pump, "log")
        (export / "log").unlink()
        wait_for("the removal shows", lambda: not (mount / "log").exists())
        writer.write(b"more")
        assert os.pread(fd, SIZE, 0) == noise(SIZE)


def test_the_pump_keeps_descriptors_for_its_other_work(world, export, pump):
    put(export, {str(number): b"data" for number in range(300)})
    mount = world.mount(*NO_READAHEAD)
    resource.prlimit(pump.pid, resource.RLIMIT_NOFILE, (200, 200))
    with contextlib.ExitStack() as stack:
        for number in range(300):
            stack.enter_context(opened(mount / str(number), os.O_RDONLY))
        wait_for("the pump holds its share", lambda: len(held(pump)) >= 50)
        (mount / "new").write_bytes(b"written")
        mount.cli("sync")
        wait_for("it holds no more than that", lambda: len(held(pump)) == 50)
        assert (export / "new").read_bytes() == b"written"
    await_held(pump)


def test_the_first_release_is_not_asked_to_hold(world, export):
    put(export, {"file": noise(SIZE)})
    from_release(world.start_pump(start=False)).start()
    mount = world.mount(*NO_READAHEAD)
    assert (mount / "file").read_bytes() == noise(SIZE)
    assert mount.link.connections == 1
