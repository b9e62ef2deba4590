"""Real programs at work on the mount, checked on the desktop."""
import sqlite3
from pathlib import Path

import pytest

from harness import assert_same_tree, fill, noise
from harness.writing import (assert_synced, files_of, fsync, go_online, put, save_by_rename,
                             start_unprivileged_pump)

GIT = ("git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid")


@pytest.fixture(params=["connected", "offline"])
def desk(request, world):
    """A mount, whose pump is subject to file permissions."""
    start_unprivileged_pump(world)
    mount = world.mount()
    if request.param == "offline":
        assert not list(mount.path.iterdir())
        mount.cli("offline")
    return mount


def finish(mount, export):
    go_online(mount)
    assert_synced(mount, export)


@pytest.fixture
def source(world):
    root = world.folder("source")
    fill(root, 20, 3000, "a/b")
    put(root, {"big": noise(400_000), "empty": b"", "sealed/file": b"sealed", "café \udcff": b"odd"})
    (root / "link").symlink_to("a/b/0001")
    (root / "outside").symlink_to("/no/where")
    (root / "twin").hardlink_to(root / "big")
    (root / "sealed/file").chmod(0o444)
    (root / "sealed").chmod(0o555)
    return root


def assert_copied(source, copy):
    __tracebackhide__ = True
    assert_same_tree(source, copy)
    assert (copy / "twin").samefile(copy / "big")
    for folder in "a", "a/b", "sealed":
        assert (copy / folder).stat().st_mtime_ns == (source / folder).stat().st_mtime_ns


def test_git(world, export, source, desk):
    def git(folder, *argv):
        return world.run(*GIT, "-C", folder, *argv).stdout

    for argv in ("init",), ("add", "."), ("commit", "-m", "First"):
        git(source, *argv)
    git(desk.path, "clone", "--no-local", source, "clone")
    clone = desk / "clone"
    put(clone, {"a/b/0003": b"edited", "added": b"added"})
    for argv in ("mv", "a", "z"), ("add", "."), ("commit", "-m", "Second"), ("gc",), ("fsck", "--strict"):
        git(clone, *argv)
    finish(desk, export)
    git(export / "clone", "fsck", "--strict")
    assert git(export / "clone", "show", "HEAD:z/b/0003") == "edited"
    assert git(clone, "diff-files", "--name-only") == ""


def test_a_c_build(world, export, desk):
    put(desk.path, {"Makefile": b"hello: main.o lib.a\n\t$(CC) -o $@ $^\nlib.a: word.o\n\tar rcs $@ $^\n",
                    "main.c": b"#include <stdio.h>\nextern char word[];\nint main(void) { puts(word); }\n",
                    "word.c": b'char word[] = "built";\n'})
    world.run("make", "-j2", cwd=desk.path, env={"TMPDIR": str(desk.path)})
    assert world.run(desk / "hello").stdout == "built\n"
    finish(desk, export)
    assert world.run(export / "hello").stdout == "built\n"
    for root in desk.path, export:
        world.run("make", "--question", cwd=root)


def test_sqlite_in_wal_mode_with_two_processes(world, export, desk):
    database = sqlite3.connect(desk / "db", isolation_level=None)
    assert database.execute("PRAGMA journal_mode = WAL").fetchone() == ("wal",)
    database.execute("CREATE TABLE t(n INTEGER PRIMARY KEY, data)")
    for turn in range(3):
        database.execute("INSERT INTO t(data) VALUES(?)", [noise(50_000, turn)])
        world.run("sqlite3", desk / "db", "INSERT INTO t(data) SELECT data FROM t; PRAGMA wal_checkpoint;")
    assert database.execute("SELECT count(*) FROM t").fetchone() == (14,)
    database.executescript("DELETE FROM t WHERE n > 10; VACUUM;")
    database.close()
    finish(desk, export)
    checks = "PRAGMA integrity_check; SELECT sum(length(data)) FROM t;"
    assert world.run("sqlite3", export / "db", checks).stdout == "ok\n500000\n"


def test_rsync(world, export, source, desk):
    rsync = "rsync", "-aH", "--delete", "--modify-window=-1", "--itemize-changes", f"{source}/", desk / "copy"
    world.run(*rsync)
    put(source, {"a/b/0002": b"changed"})
    (source / "a/b/0004").unlink()
    world.run(*rsync)
    finish(desk, export)
    assert_copied(source, export / "copy")
    assert world.run(*rsync).stdout == ""


def test_tar(world, export, source, desk):
    world.run("tar", "--format=posix", "-cf", desk / "all.tar", "-C", source.parent, source.name)
    world.run("tar", "-xf", "all.tar", cwd=desk.path)
    finish(desk, export)
    assert_copied(source, export / source.name)
    world.run("tar", "--compare", "-f", "all.tar", cwd=desk.path)


def test_the_desktop_sees_only_whole_saves(mount, export):
    versions = [noise(200_000, turn) for turn in range(12)]
    save_by_rename(mount / "text", versions[0])
    mount.cli("sync")
    for version in versions[1:]:
        save_by_rename(mount / "text", version)
        fsync(mount.path)
        assert (export / "text").read_bytes() in versions
    assert_synced(mount, export)
    assert files_of(export) == {"text": versions[-1]}


@pytest.mark.parametrize("engine", ["psync", "mmap"])
def test_fio_verifies(world, export, engine):
    def fio(folder: Path, *flags):
        world.run("fio", "--name=job", f"--directory={folder}", f"--ioengine={engine}", "--rw=randwrite",
                  "--size=3m", "--bsrange=4k-64k", "--randseed=7", "--verify=crc32c", "--verify_fatal=1",
                  "--verify_state_save=0", *flags)

    mount = world.mount("--cache", "2M")
    fio(mount.path, "--fsync=32", "--end_fsync=1")
    assert_synced(mount, export)
    fio(export, "--verify_only")
