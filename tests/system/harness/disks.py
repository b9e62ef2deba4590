"""Real file systems, to mount on the export or inside it. The world unmounts them.

A disk's `lacks` says where it falls short of an ordinary one, in these words: "links", "symlinks", "long
symlinks", "fifos", "modes", "fine times", "odd names", "lasting inodes", "watches", "exchange" and
"folder links" (a folder's link count tells its subfolders).
"""
import os
import shutil
from pathlib import Path

import pytest

from .process import Argument
from .trees import MIB
from .waiting import PATIENCE, wait_for
from .world import World


class Disk:
    """Mounted at `path` from the start. Skips the test where this machine cannot do that."""
    lacks: frozenset[str] = frozenset()
    tools: tuple[str, ...] = ()
    needs_root = True

    def __init__(self, world: World, path: Path) -> None:
        self.world, self.path, self.is_proven = world, path, False
        if self.needs_root and os.geteuid() != 0:
            self.skip("that needs root")
        for tool in self.tools:
            if not shutil.which(tool):
                self.skip(f"there is no {tool}")
        self.store = world.new_folder("disk")
        path.mkdir(parents=True, exist_ok=True)
        self.make()
        self.mount()
        self.is_proven = True

    def skip(self, reason: str) -> None:
        pytest.skip(f"cannot mount {type(self).__name__}: {reason}")

    def attach(self, *argv: Argument) -> str:
        """Runs a command that a kernel or a container may refuse. Once it has worked, it must work again."""
        result = self.world.run(*argv, check=self.is_proven)
        if result.returncode:
            self.skip(" ".join(result.stderr.split()))
        return result.stdout.strip()

    def make(self) -> None:
        pass

    def mount(self) -> None:
        raise NotImplementedError

    def unmount(self) -> None:
        """Waits until nobody uses it. A pump lets go when it has been idle for a while."""
        command = ("umount", "-c") if os.geteuid() == 0 else ("fusermount3", "-u")
        wait_for(f"{self.path} can be unmounted",
                 lambda: not self.world.run(*command, self.path, check=False).returncode)

    def remount(self) -> None:
        self.unmount()
        self.mount()

    def age(self) -> None:
        """Does nothing, except on an overlay, which moves its files to the lower layer."""


class Bind(Disk):
    """A folder, `source`, of the file system that holds the export."""

    def make(self) -> None:
        self.source = self.store

    def mount(self) -> None:
        self.attach("mount", "--bind", self.source, self.path)


class Tmpfs(Bind):
    """It stays mounted at `source`, or it would be empty after a remount."""

    def __init__(self, world: World, path: Path, size: int = 200 * MIB) -> None:
        self.size = size
        super().__init__(world, path)

    def make(self) -> None:
        self.source = self.store
        self.attach("mount", "-t", "tmpfs", "-o", f"size={self.size},mode=755", "tmpfs", self.source)


class Overlay(Disk):
    lacks = frozenset({"folder links"})

    def __init__(self, world: World, path: Path, redirect_dir: str = "on") -> None:
        self.redirect_dir = redirect_dir
        super().__init__(world, path)

    def make(self) -> None:
        for name in "lower", "upper", "work":
            (self.store / name).mkdir()

    def mount(self) -> None:
        folders = ",".join(f"{name}dir={self.store / name}" for name in ("lower", "upper", "work"))
        self.attach("mount", "-t", "overlay", "-o", f"{folders},redirect_dir={self.redirect_dir}", "overlay",
                    self.path)

    def age(self) -> None:
        """Moves all that it holds to the lower layer."""
        self.unmount()
        for entry in list((self.store / "upper").iterdir()):
            entry.rename(self.store / "lower" / entry.name)
        self.mount()


class Image(Disk):
    """A file system in a sparse file. Its loop device frees itself when the mount goes."""
    mkfs: tuple[str, ...]
    size = 128 * MIB

    @property
    def tools(self) -> tuple[str, ...]:
        return self.mkfs[0], "losetup"

    def make(self) -> None:
        self.image = self.store / "image"
        self.image.touch()
        os.truncate(self.image, self.size)
        self.attach(*self.mkfs, self.image)

    def mount(self) -> None:
        self.attach("mount", "-o", "loop", self.image, self.path)

    def unmount(self) -> None:
        super().unmount()
        self.await_release()

    def await_release(self) -> None:
        """Waits for the device to be free. Another test's mount namespace may hold a copy of its mount."""
        wait_for("the loop device is free", lambda: not self.world.run("losetup", "-j", self.image).stdout,
                 2 * PATIENCE)


class Ext4(Image):
    mkfs = ("mkfs.ext4", "-q", "-b", "4096", "-I", "256")

    def mount(self) -> None:
        super().mount()
        if not self.is_proven:
            (self.path / "lost+found").rmdir()


class CoarseExt4(Ext4):
    """Its small inodes hold whole seconds."""
    mkfs = ("mkfs.ext4", "-q", "-b", "4096", "-I", "128")
    lacks = frozenset({"fine times"})


class Xfs(Image):
    mkfs = ("mkfs.xfs", "-q")
    size = 320 * MIB
    lacks = frozenset({"long symlinks"})


class Exfat(Image):
    """Everything on it has the mode that the umask would give a new file or folder."""
    mkfs = ("mkfs.exfat",)
    tools = ("mkfs.exfat", "mount.exfat-fuse", "losetup")
    lacks = frozenset({"links", "symlinks", "long symlinks", "fifos", "modes", "fine times", "odd names",
                       "lasting inodes", "watches", "folder links", "exchange"})

    def mount(self) -> None:
        umask = ~self.store.stat().st_mode & 0o777
        device = self.attach("losetup", "--find", "--show", self.image)
        try:
            options = f"dmask={umask:o},fmask={umask | 0o111:o}"
            self.attach("mount.exfat-fuse", "-o", options, device, self.path)
        finally:
            self.world.run("losetup", "--detach", device)  # which takes effect when its last user goes
