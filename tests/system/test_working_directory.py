"""A working directory follows its folder when the desktop moves it."""
import os

import pytest

from harness import wait_for
from harness.watching import Inotifywait

# Each script runs in the export, and leaves the shell's folder at that path.
MOVES = [
    ("mv old new", "new/in"),
    ("mv new/in new/renamed", "new/renamed"),
    ("mv new/renamed other/", "other/renamed"),
    ("mkdir -p x/y; mv other x/y/", "x/y/other/renamed"),
    ("mv x t; mv new x; mv t new", "new/y/other/renamed"),
    ("mv new/y/other/renamed ../outside/; mkdir back; mv ../outside/renamed back/in", "back/in"),
    ("mv back back.old; mkdir -p back/in", "back.old/in"),
]


@pytest.mark.parametrize("case", ["watched", "unwatched", "events=off", "ro"])
def test_a_shell_follows_its_folder(world, export, case):
    world.folder("outside")
    world.run("sh", "-ec", "mkdir -p old/in other; git init -q old/in; echo here >old/in/file", cwd=export)
    mount = world.mount(*(["-o", case] if case in ("events=off", "ro") else []))
    if case == "watched":
        Inotifywait(world, mount.path)
    shell = world.spawn("sh", "-c", 'cd "$0" && echo ready && exec sleep 1000', mount / "old/in")
    wait_for("the shell is there", shell.log)
    cwd = f"/proc/{shell.pid}/cwd"

    def is_at(path):
        """Reading this link is getcwd, and looks nothing up in the mount."""
        wait_for(f"the shell is in {path}", lambda: os.readlink(cwd) == str(mount.path / path))

    for script, path in MOVES:
        world.run("sh", "-ec", script, cwd=export)
        is_at(path)
    assert world.run("git", "status", "--porcelain", cwd=cwd).stdout == "?? file\n"

    world.pump.kill()
    (export / "back.old").rename(export / "x/while away")
    world.pump.start()
    is_at("x/while away/in")
    world.run("rm", "-r", export / "x/while away/in")
    is_at("x/while away/in (deleted)")
    shell.kill()
