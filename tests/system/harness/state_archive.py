"""Archives the state folders of a laptop and its pump, with unsent changes. test_formats.py opens them.

After a change of format, add an archive and keep the old ones. The keys in them are for tests only.

    PYTHONPATH=tests/system python3 -m harness.state_archive tests/system/states/NAME.tar.gz
"""
import os
import sys
import tarfile
from pathlib import Path

from .waiting import wait_for
from .world import World

CACHED, UNSENT, ADDED = b"read before\n" * 100, b"written offline\n" * 20_000, b"and a further line\n"


def lay_out(export: Path) -> None:
    (export / "papers").mkdir()
    for name in ("papers/cached", "edited"):
        (export / name).write_bytes(CACHED)


def make_state(world: World) -> dict[str, Path]:
    lay_out(world.export)
    mount = world.mount()
    assert (mount / "papers/cached").read_bytes() == (mount / "edited").read_bytes() == CACHED
    mount.cli("role", "add", "thesis", "--priority", "700", "papers")
    mount.cli("pin", "papers/cached")
    mount.cli("config", "set", "cache.size", "77M")
    mount.restart()
    wait_for("the pump has the history", lambda: list(world.pump.state.rglob("history")))
    mount.cli("offline")
    (mount / "new").mkdir()
    (mount / "new/essay").write_bytes(UNSENT)
    os.chmod(mount / "new/essay", 0o640)
    os.link(mount / "new/essay", mount / "new/twin")
    (mount / "link").symlink_to("new/essay")
    with open(mount / "edited", "ab") as file:
        file.write(ADDED)
    mount.stop()
    world.pump.stop()
    (world.dir / "invitation").write_text(mount.source)
    return {"laptop": mount.state, "pump": world.pump.state, "invitation": world.dir / "invitation"}


def files_and_folders_only(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    return member if member.isdir() or member.isfile() else None


def main(archive: str) -> None:
    world = World()
    try:
        parts = make_state(world)
        with tarfile.open(archive, "w:gz") as tar:
            for name, path in parts.items():
                tar.add(path, name, filter=files_and_folders_only)
    finally:
        world.close()
        world.remove()


if __name__ == "__main__":
    main(*sys.argv[1:])
