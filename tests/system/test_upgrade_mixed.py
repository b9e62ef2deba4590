"""A laptop, a pump or a surrogate of the first release works with the others of today."""
import pytest

import test_write_conflicts as conflicts
from harness import CHUNK, assert_same_tree, await_same_tree, fill, noise
from harness.release import from_release
from harness.staging import PLAIN, read_from_surrogates
from harness.writing import append, assert_synced, put, save_by_rename


@pytest.fixture(params=["laptop", "pump", "surrogate"])
def trio(request, world):
    """The mount, once all three are running. The export has `data`, and a folder for each conflict."""
    fill(world.export, 5, 2 * CHUNK + 1)
    (world.export / "each-into-the-other/empty").mkdir(parents=True)
    put(world.export, conflicts.folder_for_each(conflicts.CASES))
    pump, surrogate = world.start_pump(start=False), world.start_surrogate(start=False)
    for name, server in ("pump", pump), ("surrogate", surrogate):
        (from_release(server) if name == request.param else server).start()
    mount = world.mount(*PLAIN, surrogates=[surrogate], start=False)
    (from_release(mount) if request.param == "laptop" else mount).start()
    return mount


def test_reading_staging_writing_and_conflicts(world, export, trio):
    mount = trio
    mount.stage()
    read_from_surrogates(world, mount, [path.relative_to(export) for path in (export / "data").iterdir()])
    assert_same_tree(mount.path, export)
    put(export, {"data/0000": b"changed", "data/added": b"added"})
    await_same_tree(mount.path, export)

    put(mount.path, {"new/big": noise(10 * CHUNK)})
    append(mount / "data/0001", b"+1")
    save_by_rename(mount / "data/0002", b"saved")
    (mount / "data/0003").rename(mount / "new/moved")
    (mount / "data/0004").chmod(0o600)
    (mount / "data/added").unlink()
    (mount / "link").symlink_to("new/big")
    assert_synced(mount, export)

    mount.cli("offline")
    for name, case in conflicts.CASES.items():
        case.ours(mount / name)
        case.theirs(export / name)
    conflicts.reintegrate(mount, export)
    assert {name: conflicts.outcome(export / name) for name in conflicts.CASES} == {
        name: conflicts.before_with(case.changed) for name, case in conflicts.CASES.items()}
