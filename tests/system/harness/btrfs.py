"""btrfs, whose subvolumes get their st_dev in the order in which they are first looked at."""
import contextlib
import ctypes
import os
import time
import warnings
from typing import Iterator

from .disks import Image
from .trees import MIB

FSOPEN, FSCONFIG, FSMOUNT, FSCONFIG_CMD_CREATE, CLOEXEC = 430, 431, 432, 6, 1
SWAP_TRIES = 20
LIBC = ctypes.CDLL(None, use_errno=True)


def syscall(*arguments: object) -> int:
    result = LIBC.syscall(*arguments)
    if result < 0:
        raise OSError(ctypes.get_errno(), f"system call {arguments[0]}")
    return result


def hold_a_device_number() -> int:
    """A descriptor of an empty file system that is mounted nowhere."""
    context = syscall(FSOPEN, b"ramfs", CLOEXEC)
    try:
        syscall(FSCONFIG, context, FSCONFIG_CMD_CREATE, None, None, 0)
        return syscall(FSMOUNT, context, CLOEXEC, 0)
    finally:
        os.close(context)


@contextlib.contextmanager
def no_device_number_below(minor: int) -> Iterator[None]:
    """The kernel hands out the lowest free number, so this takes up all the lower ones."""
    with contextlib.ExitStack() as held:
        while os.minor(os.fstat(fd := hold_a_device_number()).st_dev) < minor:
            held.callback(os.close, fd)
        os.close(fd)
        yield


class Btrfs(Image):
    """At each remount, the first two subvolumes swap their st_dev, as they can at a reboot."""
    mkfs = ("mkfs.btrfs", "-q")
    tools = ("mkfs.btrfs", "btrfs", "losetup")
    size = 512 * MIB
    lacks = frozenset({"folder links"})

    def make(self) -> None:
        super().make()
        self.numbers: dict[str, int] = {}

    def subvolume(self, name: str, snapshot_of: str = "") -> None:
        command = ("snapshot", self.path / snapshot_of) if snapshot_of else ("create",)
        is_swapped = len(self.numbers) < 2
        # A high number, which other tests' mounts will not take while it is free.
        with no_device_number_below(128 + 4 * (os.getpid() % 32) if is_swapped else 0):
            self.world.run("btrfs", "subvolume", *command, self.path / name)
        if is_swapped:
            self.numbers[name] = (self.path / name).stat().st_dev

    def mount(self) -> None:
        if len(self.numbers) < 2:
            return super().mount()
        self.numbers = dict(zip(self.numbers, reversed(self.numbers.values())))
        side = self.store / "side"  # where no pump looks at them first
        side.mkdir(exist_ok=True)

        def get_their_numbers() -> bool:
            self.attach("mount", "-o", "loop", self.image, side)
            for name, number in sorted(self.numbers.items(), key=lambda item: item[1]):
                with no_device_number_below(os.minor(number)):
                    found = (side / name).stat().st_dev
                if found != number:
                    self.world.run("umount", side)
                    self.await_release()
                    return False
            return True

        for _ in range(SWAP_TRIES):
            if get_their_numbers():
                break
            time.sleep(0.2)
        else:
            # Device numbers belong to the whole machine, and any mount may take one while it is free.
            warnings.warn("another mount took a subvolume's st_dev, so they got new numbers and did not swap")
            self.attach("mount", "-o", "loop", self.image, side)
            self.numbers = {name: (side / name).stat().st_dev for name in self.numbers}
        self.attach("mount", "--bind", side, self.path)
        self.world.run("umount", side)
        assert {name: (self.path / name).stat().st_dev for name in self.numbers} == self.numbers
