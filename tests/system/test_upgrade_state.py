"""State that the first release left, with changes unsent, opens whole and syncs."""
import pytest

from harness.btrfs import Btrfs
from harness.disks import Ext4
from harness.release import upgrade
from harness.release_state import ReleaseState


def with_volumes(world):
    """Returns the root's disk, the one inside it, and the state."""
    disk = Btrfs(world, world.export)
    for name in "work", "backup":
        disk.subvolume(name)
    return disk, Ext4(world, world.export / "usb"), ReleaseState(world, ("", "work", "backup", "usb"))


def start_both(old):
    old.mount.start(connected=False)
    old.assert_whole()
    old.pump.start()
    old.assert_arrives()


@pytest.mark.parametrize("first", ["both", "laptop", "pump"])
@pytest.mark.parametrize("layout", ["plain", "volumes"])
def test_unsent_changes_arrive_whichever_is_upgraded_first(world, layout, first):
    old = ReleaseState(world) if layout == "plain" else with_volumes(world)[-1]
    for program in {"both": [old.mount, old.pump], "laptop": [old.mount], "pump": [old.pump]}[first]:
        upgrade(program)
    start_both(old)
    old.work_again()
    for program in old.mount, old.pump:
        program.stop()
        upgrade(program)
    old.mount.start(connected=False)
    old.pump.start()
    old.assert_arrives()


def test_subvolumes_swap_st_dev_at_the_upgrade(world):
    disk, usb, old = with_volumes(world)
    usb.unmount()
    disk.remount()
    usb.mount()
    upgrade(old.mount)
    upgrade(old.pump)
    start_both(old)
