"""Every program asks for BBR where the system's default is another, and `doctor` reports on both ends."""
import re
import subprocess
from pathlib import Path

import pytest

from harness import content
from harness.writing import put
from test_ssh import Sshd

SETTINGS = Path("/proc/sys/net/ipv4")


@pytest.fixture
def without_default_bbr(own_network):
    if "bbr" not in (SETTINGS / "tcp_available_congestion_control").read_text().split():
        pytest.skip("this kernel has no BBR; run 'modprobe tcp_bbr'")
    (SETTINGS / "tcp_congestion_control").write_text("reno")
    subprocess.run("ip route replace local 127.0.0.1 dev lo table local congctl reno".split(), check=True)


def congestion_controls(world, pid):
    """Of each established TCP connection of the process."""
    lines = world.run("ss", "--tcp", "--info", "--processes", "--oneline", "state", "established").stdout
    return [re.search(r"\)\) +(?:\w+ )*?(bbr|reno) ", line)[1] for line in lines.splitlines()
            if f"pid={pid}," in line]


def test_all_three_programs_send_with_bbr(without_default_bbr, world, export):
    put(export, {"file": b"content"})
    surrogate = world.start_surrogate()
    mount = world.mount(surrogates=[surrogate])
    mount.stage()
    assert content(mount / "file") == b"content"
    for program in mount, world.pump, surrogate:
        used = congestion_controls(world, program.pid)
        assert len(used) >= 2 and set(used) == {"bbr"}
    assert mount.status()["bbr"] == {"laptop": True, "desktop": True}
    assert len(re.findall("ok +TCP +the (laptop|desktop) sends with BBR", mount.cli("doctor"))) == 2


def test_doctor_says_how_to_get_bbr_for_ssh(without_default_bbr, world, export):
    sshd = world.adopt(Sshd(world))
    mount = world.mount("-o", sshd.option, source=f"desk:{export}")
    assert mount.status()["bbr"] == {"laptop": False, "desktop": False}
    notes = re.findall(r"note +TCP +the (\w+) does not .*tcp_congestion_control=bbr", mount.cli("doctor"))
    assert notes == ["desktop", "laptop"]
