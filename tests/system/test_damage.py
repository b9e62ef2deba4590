"""Damaged and newer state, and an export that goes away. None of it may become a loss or a deletion."""
import contextlib
import os
import sqlite3

import pytest

from harness import content, files_under, noise, wait_for

UNSENT = noise(50_000, "unsent")


def overwrite(path, offset, size):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(noise(size))


def spoil_table(path, table):
    with contextlib.closing(sqlite3.connect(path)) as database:
        page, = database.execute("SELECT rootpage FROM sqlite_schema WHERE name = ?", (table,)).fetchone()
    overwrite(path, (page - 1) * 4096, 4096)


DAMAGES = {
    "header": lambda path: overwrite(path, 0, 100),
    "cut short": lambda path: os.truncate(path, 10_000),
    "emptied": lambda path: os.truncate(path, 0),
    "removed": os.unlink,
    "one table": lambda path: spoil_table(path, "ops" if path.name == "state.db" else "results"),
}


@pytest.fixture
def unsent(world, export):
    """A laptop that was stopped with a change that it could not send."""
    (export / "old").write_bytes(b"old")
    mount = world.mount()
    assert content(mount / "old") == b"old"
    mount.disconnect()
    (mount / "essay.txt").write_bytes(UNSENT)
    mount.stop()
    mount.link.restore()
    return mount


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_database_is_set_aside_with_the_unsent_data(unsent, export, damage):
    DAMAGES[damage](unsent.state / "state.db")
    unsent.start()
    aside, = unsent.state.glob("damaged-*")
    assert str(aside / "unsent") in unsent.log()
    kept, = files_under(aside / "unsent")
    assert "essay.txt" in kept.name and content(kept) == UNSENT
    (unsent / "new").write_bytes(b"new")
    unsent.cli("sync")
    assert sorted(os.listdir(export)) == ["new", "old"] and content(unsent / "old") == b"old"


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 100)], ids=["gone", "short"])
def test_unsent_data_that_is_damaged_is_an_error_and_never_reaches_the_desktop(unsent, export, damage):
    damage(*files_under(unsent.state / "unsent"))
    unsent.start()
    with pytest.raises(OSError):
        (unsent / "essay.txt").read_bytes()
    (unsent / "new").write_bytes(b"new")
    unsent.try_cli("sync").assert_refused("essay.txt")
    assert sorted(os.listdir(export)) == ["new", "old"]
    (unsent / "essay.txt").unlink()
    unsent.cli("sync")


@pytest.mark.parametrize("damage", ["header", "emptied", "one table"])
def test_a_damaged_intent_log_loses_no_change(unsent, pump, export, damage):
    pump.stop()
    DAMAGES[damage](*pump.state.rglob("logbook.db"))
    pump.start()
    unsent.start()
    unsent.cli("sync")
    assert content(export / "essay.txt") == UNSENT and sorted(os.listdir(export)) == ["essay.txt", "old"]


def test_unsent_changes_outlast_a_damaged_list_of_devices(world, unsent, pump, export):
    pump.stop()
    DAMAGES["header"](pump.state / "pairing/pairing.db")
    world.run(*pump.argv, check=False).assert_refused("pairing.db", "damaged", "invite")
    (pump.state / "pairing/pairing.db").unlink()
    pump.start()
    unsent.argv[unsent.argv.index(unsent.source)] = pump.invite(address=unsent.link.address)
    unsent.start()
    unsent.cli("sync")
    assert content(export / "essay.txt") == UNSENT


def raise_version(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        version, = database.execute("PRAGMA user_version").fetchone()
        database.execute(f"PRAGMA user_version = {version + 1}")


NEWER = {
    "state.db": raise_version,
    "device.key": lambda path: path.write_text(path.read_text().replace("identity 1", "identity 2")),
    "settings.conf": lambda path: path.write_text("version = 2\n"),
}


@pytest.mark.parametrize("name", NEWER)
def test_a_state_folder_from_a_newer_version_is_refused_untouched(world, unsent, name):
    def contents():
        """SQLite cannot read a version without making an index, and an empty log."""
        return {path: data for path in files_under(unsent.state)
                if (data := content(path)) and path.name != "state.db-shm"}

    NEWER[name](unsent.state / name)
    before = contents()
    world.run(*unsent.argv, check=False).assert_refused(name, "upgrade")
    assert contents() == before


@pytest.mark.parametrize("stand_in", [False, True], ids=["gone", "replaced by an empty folder"])
def test_an_export_that_vanishes_is_an_outage(world, export, stand_in):
    (world.folder("export/folder") / "old").write_bytes(b"old")
    mount = world.mount()
    assert content(mount / "folder/old") == b"old"
    export.rename(world.dir / "away")
    if stand_in:
        export.mkdir()
    (mount / "folder/new").write_bytes(b"new")
    mount.await_state("disconnected")
    mount.try_cli("sync").assert_refused("kept")
    assert content(mount / "folder/old") == b"old" and content(mount / "folder/new") == b"new"
    (world.dir / "away").rename(export)
    wait_for("the change is sent", lambda: not mount.try_cli("sync").returncode)
    assert content(export / "folder/new") == b"new" and mount.status()["conflicts"] == 0
