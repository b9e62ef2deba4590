"""`make demo`."""
import re
import signal
import sys
from pathlib import Path

from harness import fill, programs_folder, wait_for
from harness.programs import mount_points

ROOT = Path(__file__).parents[2]


def demo(world, folder):
    return ["env", f"TMPDIR={world.folder('scratch')}", f"STAGEFS_BIN={programs_folder()}",
            f"PYTHONPATH={ROOT}/tests/system", sys.executable, "-B", ROOT / "scripts/demo.py", folder]


def assert_nothing_is_left(world):
    assert not [path for path in mount_points() if world.dir in path.parents]
    assert not list((world.dir / "scratch").iterdir())


def test_the_demo_reads_from_the_cache_the_pump_and_the_surrogate(world, export):
    fill(export, 4, 300_000, "-odd name")
    output = world.run(*demo(world, export)).stdout
    assert re.search(r"with prefetching .* s .*0\.0 MiB from the pump, 0\.0 MiB from the surrogate", output)
    assert re.search(r"without staging .* s .*1\.1 MiB from the pump, 0\.0 MiB from the surrogate", output)
    assert re.search(r"with staging .* s .*0\.0 MiB from the pump, 1\.1 MiB from the surrogate", output)
    assert_nothing_is_left(world)


def test_the_demo_cleans_up_on_ctrl_c(world):
    running = world.spawn(*demo(world, "/usr/include"))
    wait_for("it is reading", lambda: "Reading" in running.log())
    running.send_signal(signal.SIGINT)
    assert running.wait() == 130
    assert_nothing_is_left(world)


def test_the_demo_refuses_a_missing_or_empty_folder(world, export):
    for folder in export, export / "absent":
        world.run(*demo(world, folder), check=False).assert_refused(str(folder), "DIR=")
