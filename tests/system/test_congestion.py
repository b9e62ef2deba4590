"""Lossy links: every program asks for BBR, and without it a long read is spread over more connections."""
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from harness import KIB, MIB, content, noise, wait_for
from harness.writing import put
from test_ssh import Sshd

SETTINGS = Path("/proc/sys/net/ipv4")


def set_route(*congestion_control):
    route = "ip route replace local 127.0.0.1 dev lo table local congctl".split()
    subprocess.run([*route, *congestion_control], check=True)


@pytest.fixture
def without_default_bbr(own_network):
    if "bbr" not in (SETTINGS / "tcp_available_congestion_control").read_text().split():
        pytest.skip("this kernel has no BBR; run 'modprobe tcp_bbr'")
    (SETTINGS / "tcp_congestion_control").write_text("reno")
    set_route("reno")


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


def connections(mount):
    return mount.status()["pump"]["connections"]


def start_slow_read(world, mount):
    """The cap on each connection stands in for packet loss."""
    mount.link.delay(0.04)
    wait_for("the delay is known", lambda: mount.status()["pump"]["latency_ms"] > 10)
    mount.link.throttle(512 * KIB)
    return subprocess.Popen(["cmp", mount / "file", world.export / "file"])


def test_without_bbr_a_long_read_is_spread_until_the_link_is_lost(own_network, world, export):
    set_route("lock", "reno")
    put(export, {"file": noise(24 * MIB)})
    mount = world.mount()
    assert mount.status()["bbr"] == {"laptop": False, "desktop": False} and connections(mount) == 1
    reader = start_slow_read(world, mount)
    wait_for("there are more connections", lambda: connections(mount) == 5)
    put(mount.path, {"note": b"the main connection goes on"})
    mount.cli("sync")
    assert "disconnected" not in world.pump.log()
    mount.disconnect()
    assert reader.wait() == 2 and connections(mount) == 0
    mount.link.throttle(0)
    mount.link.delay(0)
    mount.reconnect()
    assert content(mount / "file") == content(export / "file")


def test_over_ssh_a_read_outlives_an_extra_connection(world, export):
    put(export, {"file": noise(24 * MIB)})
    sshd = world.adopt(Sshd(world))
    mount = world.mount("-o", sshd.option, source=f"desk:{export}")
    mount.link = sshd.link
    reader = start_slow_read(world, mount)
    wait_for("there are more connections", lambda: connections(mount) == 5)
    children = Path(f"/proc/{mount.pid}/task/{mount.pid}/children").read_text().split()
    extras = [pid for pid in children if b"-oBatchMode=yes" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    assert len(extras) == 4
    os.kill(int(extras[0]), signal.SIGKILL)
    wait_for("the others are closed too", lambda: connections(mount) == 1)
    mount.link.throttle(0)
    assert reader.wait() == 0 and "lost the pump" not in mount.log()
