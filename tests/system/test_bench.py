"""The benchmark runs, reports, and notices wrong bytes. Its figures are not judged here."""
import os
import sys
from xml.etree import ElementTree

import pytest

from harness import programs_folder


@pytest.fixture
def speed(pytestconfig):
    return pytestconfig.rootpath / "tests/bench/speed"


@pytest.mark.skipif(os.geteuid() != 0, reason="making a network namespace needs root")
def test_a_workload_gives_a_table_a_plot_and_a_verdict(world, speed, pytestconfig):
    build = world.folder("build")
    world.run("cc", "-D_GNU_SOURCE", "-o", build / "wan", speed / "wan.c")
    env = {"PYTHONPATH": str(pytestconfig.rootpath / "tests/system"), "STAGEFS_BIN": str(programs_folder())}
    world.run(sys.executable, "-B", speed / "bench.py", "--build", build, "--size", "tiny",
              "--systems", "staged,local", "seek", env=env)
    report = (build / "bench/tiny/report.md").read_text()
    assert "| seconds | staged | local | link limit |" in report and "seek: staged over link limit" in report
    assert "seek" in ElementTree.parse(build / "bench/tiny/workloads.svg").getroot().itertext()


@pytest.mark.parametrize("name", ["photos", "stream", "seek"])
def test_wrong_bytes_fail_a_workload(speed, monkeypatch, name):
    monkeypatch.syspath_prepend(speed)
    monkeypatch.setattr(os, "sync", lambda: None)
    from hosts import Failure, Hosts
    from report import Plan
    from systems import System
    from workloads import WORKLOADS

    with WORKLOADS[name](Plan(speed, 0.02, 1, [])) as job, Hosts() as hosts:
        system = System(hosts, job.export)
        system.start()
        job.run(system)
        for path in filter(os.path.isfile, job.export.rglob("*")):
            path.write_bytes(path.read_bytes()[::-1])
        with pytest.raises(Failure, match="wrong bytes"):
            job.run(system)
