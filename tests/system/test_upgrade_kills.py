"""A kill at a write or sync of the first start after an upgrade harms nothing. `make matrix` tries each."""
import itertools
import shutil

import pytest

from harness import content, wait_for
from harness.desktop_kinds import FULL
from harness.fault_shim import FaultShim
from harness.release import upgrade
from harness.release_state import ReleaseState, start_old_laptop

STRIDE = 1 if FULL else 5
pytestmark = pytest.mark.timeout(900 if FULL else 300)


def keep(world, program):
    """Returns a function that puts its state folder back as it is now."""
    def restore():
        shutil.rmtree(program.state)
        world.run("cp", "-a", copy, program.state)

    copy = world.new_folder("kept") / "state"
    world.run("cp", "-a", program.state, copy)
    return restore


def kill_in_turn(world, victim, is_through, check):
    """Each start is from the old state, which is left as the last kill and the next start made it."""
    restore, shim = keep(world, victim), FaultShim(world, victim)
    upgrade(victim)
    for number in itertools.count(1, STRIDE):
        restore()
        shim.kill_at(number)
        victim.launch()
        wait_for(f"{victim.name} dies or gets through", lambda: not victim.is_running() or is_through())
        victim.kill()
        has_struck = shim.disarm()
        print(f"killed at call {number}")
        check()
        if not has_struck:
            assert number > 1, "it wrote nothing as it started"
            return


def test_the_client_is_killed_as_it_migrates(world):
    def check():
        old.mount.start(connected=False)
        old.assert_whole()
        old.mount.stop()

    old = ReleaseState(world)
    kill_in_turn(world, old.mount, old.mount.is_ready, check)
    upgrade(old.pump)
    old.pump.start()
    old.mount.start(connected=False)
    old.assert_arrives()


def test_the_pump_is_killed_as_it_migrates(world, export):
    """A second laptop makes the pump open an intent log, without changing the first laptop's files."""
    def is_connected():
        visitor.try_cli("online")
        return visitor.status()["state"] == "connected"

    def check():
        visitor.cli("offline")
        pump.start()
        wait_for("the visitor is let in", is_connected)
        visitor.cli("evict")
        assert content(visitor / "visited") == b"visited" and visitor.status()["conflicts"] == 0
        assert len(pump.cli("devices").splitlines()) == devices
        old.assert_undamaged()
        visitor.cli("offline")
        pump.stop()

    old = ReleaseState(world)
    pump = old.pump
    pump.start()
    visitor = start_old_laptop(world)
    (visitor / "visited").write_bytes(b"visited")
    visitor.cli("sync")
    devices = len(pump.cli("devices").splitlines())
    visitor.cli("offline")
    pump.stop()
    kill_in_turn(world, pump, lambda: pump.is_ready() and is_connected(), check)
    pump.start()
    wait_for("the visitor is let in", is_connected)
    (visitor / "visited").unlink()
    visitor.cli("sync")
    upgrade(old.mount)
    old.mount.start(connected=False)
    old.assert_arrives()
