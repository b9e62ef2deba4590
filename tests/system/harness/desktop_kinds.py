"""The kinds of desktop that test_matrix.py runs other modules' tests on."""
import os

from .btrfs import Btrfs
from .disks import Bind, CoarseExt4, Exfat, Ext4, Overlay, Tmpfs, Xfs
from .network_disks import Sshfs
from .programs import Mount
from .users import give, run_as_user

FULL = os.environ.get("STAGEFS_MATRIX") == "full"
SHORT_TTL = ("--estimator", "static", "--ttl", "200ms")
KINDS = {"ext4": Ext4, "coarse": CoarseExt4, "btrfs": Btrfs, "xfs": Xfs, "exfat": Exfat, "tmpfs": Tmpfs,
         "overlay": Overlay, "bind": Bind, "sshfs": Sshfs, "user": Ext4}


class Desktop:
    """Mounts a disk on `folder` of the export, and patches world.start_pump to suit that disk."""

    def __init__(self, world, monkeypatch, kind, folder=""):
        self.world, self.monkeypatch, self.is_user = world, monkeypatch, kind == "user"
        self.disk = KINDS[kind](world, world.export / folder)
        self.start_plain_pump = world.start_pump
        monkeypatch.setattr(world, "start_pump", self.start_pump)

    def start_pump(self):
        self.disk.age()
        pump = self.start_plain_pump(*(SHORT_TTL if "watches" in self.disk.lacks else ()), start=False)
        if self.is_user:
            run_as_user(self.world, pump)
        self.hand_over()
        pump.start()
        return pump

    def hand_over(self):
        """Gives the pump's user the files that the test, which runs as root, has made in the export."""
        if self.is_user:
            give(self.world.export)

    def divide(self, *folders):
        """Makes subvolumes of these folders, where the disk has such things."""
        if isinstance(self.disk, Btrfs):
            for folder in folders:
                self.disk.subvolume(folder)

    def reboot(self):
        self.world.pump.stop()
        self.disk.remount()
        self.world.pump.start()

    def when_a_laptop_returns(self, reboot):
        """Patches `stagefs online` on an offline laptop to call hand_over() first, and reboot() if asked."""
        def cli(mount, *argv, **options):
            if argv == ("online",) and mount.status()["state"] == "disconnected":
                self.hand_over()
                if reboot:
                    self.reboot()
            return plain_cli(mount, *argv, **options)

        plain_cli = Mount.cli
        self.monkeypatch.setattr(Mount, "cli", cli)
