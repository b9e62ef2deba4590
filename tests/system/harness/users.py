"""A pump that runs as an ordinary user. The numbers need no entry in /etc/passwd."""
import os
import shutil
from pathlib import Path

import pytest

from .process import SUPPRESSIONS, programs_folder
from .programs import Pump
from .world import World

USER, OTHER_USER = 61001, 61002  # each has a group of the same number
TEAM, STRANGERS = 61010, 61011  # USER is in the first of these groups, and not in the second


def give(root: Path) -> None:
    """Gives USER all that root owns there."""
    for path in root, *root.rglob("*"):
        if path.lstat().st_uid == 0:
            os.lchown(path, USER, USER)


def run_as_user(world: World, pump: Pump) -> None:
    """Makes a pump that is not yet started run as USER. It gets copies of files that USER may not reach."""
    if os.geteuid() != 0:
        pytest.skip("only root can start a pump as another user")
    machine = pump.machine
    world.dir.chmod(0o755)
    world.logs.chmod(0o1777)
    shutil.copy((machine.programs or programs_folder()) / "stagefs-pump", machine.home)
    suppressions = shutil.copy(SUPPRESSIONS, machine.home)
    machine.env["TSAN_OPTIONS"] = machine.env["TSAN_OPTIONS"].replace(str(SUPPRESSIONS), suppressions)
    machine.programs = machine.home
    machine.wrapper = ["setpriv", f"--reuid={USER}", f"--regid={USER}", f"--groups={TEAM}"]
    give(machine.home)
    if machine.run(*machine.wrapper, "test", "-w", machine.home, check=False).returncode:
        pytest.skip(f"user {USER} cannot work in {world.dir.parent}")


def start_pump_as_user(world: World) -> Pump:
    """Starts a pump as USER, after giving USER all that root owns in the export."""
    pump = world.start_pump(start=False)
    run_as_user(world, pump)
    give(pump.export)
    pump.start()
    return pump
