"""History, the predictors and plug-ins on a live mount, and what measures them."""
import csv
import os
from pathlib import Path

import pytest

from harness import KIB, fill, noise, programs_folder, wait_for
from harness.planning import FILE, await_staged, count_staged, mount_planning, read
from harness.staging import blob_names

SOURCES = Path(__file__).parents[2]
EXAMPLE = (SOURCES / "predict/example/smallest/smallest.c").read_text()


def fill_old(export, count, folder, size=FILE):
    names = fill(export, count, size, folder)
    for name in names:
        os.utime(export / name, (1e9, 1e9))
    return names


def test_with_no_set_up_the_newest_files_are_staged_and_stay(world):
    old, new = fill_old(world.export, 40, "old"), fill(world.export, 20, FILE, "new")
    mount = mount_planning(world)
    await_staged(mount, new)
    mount.cli("stage", "--wait")
    assert count_staged(mount, old) >= 8
    surrogate = next(process for process in world.processes if process.name.startswith("surrogate"))
    blobs = blob_names(surrogate)
    mount.restart()
    mount.cli("stage", "--wait")
    assert blob_names(surrogate) == blobs


def test_guesses_keep_to_their_budget_across_a_restart_and_stage_overrides_it(world):
    used, names = fill_old(world.export, 2, "used"), fill(world.export, 20, FILE, "new")
    mount = mount_planning(world, "predict.policies=lru,recent", f"staging.guesses={5 * FILE}")
    await_staged(mount, names, 5)
    for name in used:
        mount.restart()
        read(mount, [name])
        await_staged(mount, [name])
        assert count_staged(mount, names) == 5
    mount.cli("stage", "--wait")
    assert count_staged(mount, names) == 20


def test_the_histories_of_all_machines_reach_a_new_one(world):
    old = fill_old(world.export, 40, "old")
    fill(world.export, 40, FILE, "new")
    first, second = world.mount(), world.mount()
    read(first, old[0:20:4])
    read(second, old[20:40:4])
    first.unmount()
    second.unmount()
    third = mount_planning(world, "predict.policies=lru")
    await_staged(third, old[::4])
    assert count_staged(third, old) == 10


def test_history_outlasts_a_restart_with_no_help_from_the_pump(world):
    names = fill(world.export, 20, FILE)
    mount = mount_planning(world, "predict.policies=lru", "staging.enabled=off")
    read(mount, names[::4])
    mount.cli("offline")
    mount.restart()
    mount.cli("config", "set", "staging.enabled", "on")
    mount.cli("stage", "--wait")
    assert count_staged(mount, names[::4]) == count_staged(mount, names) == 5


def test_a_damaged_history_is_done_without_and_a_newer_one_is_left_alone(world, mount):
    mount.unmount()
    history = mount.state / "history"
    history.write_bytes(history.read_bytes()[:-3])
    mount.start()
    mount.unmount()
    assert "starting a new history" in mount.log()
    newer = history.read_bytes()[:4] + b"\0\0\0\2future"
    history.write_bytes(newer)
    mount.machine.run(*mount.argv, check=False).assert_refused("history", "newer")
    assert history.read_bytes() == newer


def test_a_miss_stages_what_lies_beside_it(world):
    album = fill_old(world.export, 6, "albums/one", 20 * KIB)
    fill(world.export, 40, FILE, "new")
    mount = mount_planning(world)
    mount.cli("stage", "--wait")
    mount.cli("config", "set", "predict.policies", "neighbours")
    mount.cli("stage", "--wait")
    assert mount.status()["staging"]["files"] == 0
    read(mount, album[:1])
    await_staged(mount, album)


@pytest.mark.parametrize("scan", ["grep -r absent bulk || true", "tar c bulk | wc -c",
                                  "find bulk -type f -exec wc -l {} ';'"])
def test_a_scan_does_not_flush_the_working_set(world, scan):
    work = fill_old(world.export, 20, "work")
    fill(world.export, 80, FILE, "bulk")
    mount = mount_planning(world)
    read(mount, work)
    mount.cli("stage", "--wait")
    world.run("sh", "-c", scan, cwd=mount.path)
    mount.cli("stage", "--wait")
    assert count_staged(mount, work) == 20


def build_plugin(world, source):
    """It overwrites the file in place, as a careless copy would."""
    (world.dir / "plugin.c").write_text(source)
    world.run("cc", "-shared", "-fPIC", "-I", SOURCES, "-o", world.dir / "built.so", world.dir / "plugin.c")
    (world.dir / "plugin.so").write_bytes((world.dir / "built.so").read_bytes())
    return world.dir / "plugin.so"


def test_a_plugin_is_loaded_and_replaced_on_a_live_mount(world):
    small, large = fill_old(world.export, 10, "small", 1000), fill(world.export, 40, FILE, "large")
    mount = mount_planning(world, "predict.policies=hoard")
    plugin = build_plugin(world, EXAMPLE)
    mount.cli("config", "set", "predict.policies", f"hoard,{plugin}")
    await_staged(mount, small)

    build_plugin(world, EXAMPLE.replace("{world, 0, 4096, false}", "{world, 4096, 8192, false}"))
    mount.cli("stage", "--wait")
    assert count_staged(mount, small) == 0 and count_staged(mount, large) > 25

    plugin.write_bytes(noise(5000))
    mount.try_cli("stage", "--wait").assert_refused("plugin.so", "stays in use")
    mount.cli("config", "set", "staging.settle", "1s")


def test_a_plugin_that_cannot_be_used_is_refused_with_the_reason(world):
    names = fill(world.export, 3, FILE)
    mount = mount_planning(world, "predict.policies=recent")
    faults = {"interface version 99": EXAMPLE.replace(".abi = PREDICTOR_ABI", ".abi = 99"),
              "does not define": EXAMPLE.replace("stagefs_predictor", "other"),
              "undefined symbol": EXAMPLE.replace("(void)state;", "void absent(void); absent();"),
              "failed to start": "static void *none(void) { return 0; }\n" + EXAMPLE.replace(
                  ".rank =", ".create = none, .rank =")}
    for reason, source in faults.items():
        mount.try_cli("config", "set", "predict.policies", build_plugin(world, source)).assert_refused(reason)
    mount.try_cli("config", "set", "predict.policies", "hoard,lur").assert_refused("lur", "neighbours")
    assert mount.cli("config", "get", "predict.policies").strip() == "recent"
    mount.cli("stage", "--wait")
    assert count_staged(mount, names) == 3


def test_status_and_trace_say_where_reads_came_from(world):
    near = fill(world.export, 4, FILE, "near")
    far = Path('=far, "away"')
    (world.export / far).write_bytes(noise(FILE))
    mount = mount_planning(world, "predict.policies=hoard")
    mount.cli("role", "add", "default", "near")
    mount.stage()
    trace = world.spawn("stagefs", "-C", mount.path, "trace")
    wait_for("the trace begins", trace.log)
    read(mount, [far])
    mount.cli("offline")  # so that the pump cannot win a race against the surrogate
    read(mount, [*near[:3], far])
    wait_for("each open has a row", lambda: len(trace.log().splitlines()) == 6)

    rows = sorted(csv.DictReader(trace.log().splitlines()), key=lambda row: (row["source"], row["path"]))
    assert [(row["source"], Path(row["path"])) for row in rows] == [
        ("cache", far), ("pump", far), *(("surrogate", name) for name in near[:3])]
    assert rows[1]["path"].startswith("./") and float(rows[1]["latency"]) > 0
    assert {(int(row["size"]), int(row["process"])) for row in rows} == {(FILE, os.getpid())}
    status = mount.status()
    assert (status["staging"]["wastage"], status["staging"]["miss_ratio"]) == (0.25, 0.25)
    assert status["hit_ratio"] == {"cache": 0, "surrogate": 0.75, "pump": 0.25}
    mount.unmount()
    assert trace.wait() == 0

    evaluator = programs_folder() / "evaluate"
    if not evaluator.exists():
        pytest.skip(f"the rest needs {evaluator}, which `make system` builds")
    lines = world.run(evaluator, "--quota", "1M", "--cache", "0", trace.log_path).stdout.splitlines()
    misses = {line[:34].strip(): line[34:].split()[0] for line in lines[2:]}
    assert misses == {"plain LRU": "80.0%", "oracle": "0.0%", "hoard,lru,neighbours,recent": "0.0%"}
