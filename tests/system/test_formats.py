"""State folders that earlier versions wrote must keep opening. harness/state_archive.py makes them."""
import os
import re
import shutil
from pathlib import Path

import pytest

from harness import MIB, content
from harness.state_archive import ADDED, CACHED, UNSENT, lay_out

STATES = Path(__file__).parent / "states"


def start_old_pump(world, state):
    """A device's folder lies under a hash of the export's path, which is new."""
    pump = world.start_pump()
    pump.stop()
    name, = os.listdir(pump.state / "exports")
    shutil.rmtree(pump.state)
    state.rename(pump.state)
    old, = (pump.state / "exports").iterdir()
    old.rename(old.with_name(name))
    pump.start()
    return pump


@pytest.mark.parametrize("archive", sorted(os.listdir(STATES)))
def test_an_old_state_opens_and_its_unsent_changes_arrive(world, export, archive):
    old = world.folder("old")
    world.run("tar", "--no-same-owner", "-xf", STATES / archive, "-C", old)
    lay_out(export)
    pump = start_old_pump(world, old / "pump")
    link = world.proxy(pump.port)
    link.cut()
    mount = world.mount(source=re.sub(r"127\.0\.0\.1:\d+", link.address, (old / "invitation").read_text()),
                        start=False)
    (old / "laptop").rename(mount.state)
    mount.start(connected=False)
    assert content(mount / "papers/cached") == CACHED and content(mount / "link") == UNSENT
    assert content(mount / "edited") == CACHED + ADDED
    assert mount.status()["cache"]["limit"] == 77 * MIB and "thesis" in mount.cli("role", "list")

    link.restore()
    mount.cli("sync")
    assert content(export / "link") == UNSENT and (export / "new/twin").samefile(export / "new/essay")
    assert (export / "new/essay").stat().st_mode & 0o777 == 0o640
    # This export's files are not the ones that the laptop knew, but they have the same bytes.
    assert list(map(content, export.glob("edited*"))) == [CACHED + ADDED]
    assert not re.search("damaged|cannot use", mount.log() + pump.log())
