"""A laptop and a pump of the first release, stopped with work of every kind unsent."""
import os
import re
import shutil

from .release import from_release
from .trees import CHUNK, noise, snapshot
from .writing import NO_READAHEAD, append, patch, put, save_by_rename

NAMES = ["cached", "pinned", "appended", "patched", "saved", "removed", "renamed", "closed", "sent",
         "tree/deep/file", "moved/file"]


def start_old_laptop(world):
    mount = from_release(world.mount(*NO_READAHEAD, start=False))
    mount.start()
    return mount


def work(folder):
    append(folder / "appended", b"+1")
    append(folder / "sent", b"+2")
    patch(folder / "patched", CHUNK - 2, b"edge")
    save_by_rename(folder / "saved", b"saved")
    (folder / "removed").unlink()
    shutil.rmtree(folder / "tree")
    (folder / "moved").rename(folder / "elsewhere")
    (folder / "renamed").rename(folder / "elsewhere/renamed")
    (folder / "closed").chmod(0o600)
    put(folder, {"new/file": noise(CHUNK + 1, "new")})
    os.link(folder / "new/file", folder / "new/twin")
    (folder / "link").symlink_to("new/file")


class ReleaseState:
    """Makes the same changes in each of `folders`, whose files match in name and size but not in content."""

    def __init__(self, world, folders=("",)):
        self.world, self.folders = world, folders
        for folder in folders:
            put(world.export / folder, {name: noise(CHUNK + 100, folder + name) for name in NAMES})
        self.pump = from_release(world.start_pump(start=False))
        self.pump.start()
        self.mount = mount = start_old_laptop(world)
        snapshot(mount.path)
        for folder in folders:
            append(mount / folder / "sent", b"+1")
            mount.cli("pin", mount / folder / "pinned")
        mount.cli("role", "add", "thesis", "--priority", 700, mount / folders[0] / "cached")
        mount.cli("sync")
        snapshot(mount.path)
        mount.cli("offline")
        for folder in folders:
            work(mount / folder)
        self.tree, self.kept = snapshot(mount.path), self.choices()
        self.unsent = mount.status()["unsent"]
        mount.link.cut()
        mount.stop()
        self.pump.stop()

    def choices(self):
        status = self.mount.status()
        return sorted(each["path"] for each in status["pins"]), self.mount.cli("role", "list")

    def assert_whole(self):
        """Checks that files, pins, roles and unsent changes survived. Call it with the link cut."""
        assert snapshot(self.mount.path) == self.tree
        assert (self.choices(), self.mount.status()["unsent"]) == (self.kept, self.unsent)
        self.assert_undamaged()

    def assert_undamaged(self):
        assert not re.search("damaged|cannot use", self.mount.log() + self.pump.log())

    def assert_arrives(self):
        """Reconnects and syncs. Checks that nothing conflicts, and that no cached data is fetched again."""
        mount = self.mount
        fetched = mount.fetched()
        mount.link.restore()
        mount.cli("online")
        mount.await_state("connected")
        mount.cli("sync")
        assert mount.status()["conflict_list"] == []
        assert snapshot(self.world.export) == snapshot(mount.path) == self.tree
        assert mount.fetched() == fetched and self.choices() == self.kept
        self.assert_undamaged()

    def work_again(self):
        """Goes offline, and changes files that the laptop has known since before the upgrade."""
        self.mount.disconnect()
        for folder in self.folders:
            append(self.mount / folder / "appended", b"+again")
            (self.mount / folder / "closed").rename(self.mount / folder / "new/closed")
            (self.mount / folder / "patched").unlink()
        self.tree = snapshot(self.mount.path)
