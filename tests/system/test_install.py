"""`make install`: the programs work from where they land, and the units and man pages are sound."""
import os
from pathlib import Path

import pytest

from harness import content, files_under, programs_folder

ROOT = Path(__file__).parents[2]
PROGRAMS = ("stagefs", "stagefs-pump", "stagefs-surrogate")


def make(world, *argv):
    """Installs the programs under test as they are, without building."""
    keep = [f"--assume-old={programs_folder() / name}" for name in PROGRAMS]
    world.run("make", "-s", "-C", ROOT, f"BUILD={programs_folder()}", *keep, *argv)


@pytest.fixture
def prefix(world):
    make(world, "install", f"PREFIX={world.dir}/prefix")
    return world.dir / "prefix"


def test_uninstall_undoes_install_under_destdir(world):
    top = world.folder("a staging folder")
    make(world, "install", f"DESTDIR={top}", "PREFIX=/opt/x")
    for name in PROGRAMS:
        assert world.run(top / "opt/x/bin" / name, "--version").stdout.startswith(f"{name} ")
        assert (top / "opt/x/share/bash-completion/completions" / name).is_file()
    assert "=/opt/x/bin/stagefs-surrogate " in (
        top / "opt/x/lib/systemd/system/stagefs-surrogate.service").read_text()
    make(world, "uninstall", f"DESTDIR={top}", "PREFIX=/opt/x")
    assert files_under(top) == []


def test_the_installed_programs_mount(world, prefix, monkeypatch):
    monkeypatch.setenv("STAGEFS_BIN", str(prefix / "bin"))
    monkeypatch.chdir(world.dir)
    (world.export / "note").write_text("hello")
    mount = world.mount(surrogates=[world.start_surrogate()])
    mount.stage()
    assert os.readlink(f"/proc/{mount.pid}/exe") == str(prefix / "bin/stagefs")
    assert content(mount / "note") == b"hello" and mount.fetched("surrogate") == 5


def test_units_and_man_pages_draw_no_complaint(world, prefix):
    environment = {"MANPATH": str(prefix / "share/man"), "XDG_RUNTIME_DIR": str(world.folder("run"))}
    for scope, folder, count in (("--system", "lib/systemd/system", 1), ("--user", "share/systemd/user", 2)):
        units = files_under(prefix / folder)
        result = world.run("systemd-analyze", scope, "verify", *units, env=environment)
        assert len(units) == count and "stagefs" not in result.stdout + result.stderr
    world.run("systemd-analyze", "security", "--offline=yes", "--threshold=20",
              prefix / "lib/systemd/system/stagefs-surrogate.service")
    for name in PROGRAMS:
        page = world.run("man", "--warnings", "-l", prefix / f"share/man/man1/{name}.1",
                         env={"LC_ALL": "C.UTF-8"})
        assert "SYNOPSIS" in page.stdout and not page.stderr
