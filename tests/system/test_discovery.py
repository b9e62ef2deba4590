"""Finding surrogates through a real avahi-daemon, on a network that the test makes and that leads nowhere."""
import ctypes
import os
import subprocess

import pytest

from harness import Process, fill, wait_for
from staged import ALWAYS_STAGING, PLAIN, await_state, entry, read_from_surrogates

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="making a network namespace needs root")

CLONE_NEWNET = 0x40000000
ADDRESS = "10.7.0.1"
BUS = """<busconfig><listen>unix:path={socket}</listen><auth>EXTERNAL</auth><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
</policy></busconfig>"""
AVAHI = "[server]\nuse-ipv6=no\nallow-interfaces=lan\n[wide-area]\nenable-wide-area=no\n"


@pytest.fixture
def own_network():
    """Moves this thread, and so all that it starts, to a new network namespace. Name it before `world`."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        try:
            subprocess.run(["ip", "-batch", "-"], check=True, text=True, input=(
                "link set lo up\nlink add lan type veth peer name stub\n"
                f"address add {ADDRESS}/24 dev lan\nlink set stub up\nlink set lan up\n"))
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


class Lounge:
    """A D-Bus of its own, and the programs that use it."""

    def __init__(self, world):
        self.world, self.machine = world, world.machine("lounge")
        self.bus = {"DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={self.machine.home}/bus"}
        self.machine.env |= self.bus

    def start(self, name, *argv, says):
        process = self.world.adopt(Process(self.machine, name, argv))
        wait_for(f"{name} says {says}", lambda: says in process.log())
        return process

    def start_avahi(self):
        home = self.machine.home
        (home / "bus.conf").write_text(BUS.format(socket=home / "bus"))
        (home / "avahi.conf").write_text(AVAHI)
        self.start("bus", "dbus-daemon", "--nofork", "--print-address", "--config-file", home / "bus.conf",
                   says="unix:path")
        self.start("avahi", "unshare", "--mount", "sh", "-ec", 'mount -t tmpfs tmpfs /run; exec "$@"', "-",
                   "/usr/sbin/avahi-daemon", "--no-drop-root", "--no-chroot", "--no-rlimits",
                   "--file", home / "avahi.conf", says="startup complete")

    def announce(self, name, *flags):
        return self.start(name, "stagefs-surrogate", "--dir", self.machine.home / name, *flags,
                          says="announced")

    def mount(self, round_trip):
        mount = self.world.mount(*PLAIN, start=False)
        mount.argv[mount.argv.index("discovery=off")] = "discovery=auto"
        mount.machine.env |= self.bus
        mount.link.delay(round_trip)
        mount.start()
        return mount


def test_without_a_daemon_discovery_is_quiet(own_network, world):
    mount = Lounge(world).mount(ALWAYS_STAGING)
    assert mount.status()["surrogates"] == []
    mount.unmount()
    assert not any(word in mount.log().lower() for word in ("avahi", "bus", "discover"))


def test_an_announced_surrogate_is_used_but_cannot_aim_the_pump(own_network, world):
    names = fill(world.export)
    lounge = Lounge(world)
    lounge.start_avahi()
    lounge.announce("box", "--listen", f"{ADDRESS}:7421")
    mount = lounge.mount(ALWAYS_STAGING)
    wait_for("it is found", lambda: mount.status()["surrogates"])
    found = await_state(mount, "active")
    assert (found["url"], found["discovered"]) == (f"http://{ADDRESS}:7421", True)
    mount.stage()
    read_from_surrogates(world, mount, names)
    relayed = entry(mount)["relayed"]
    assert relayed >= 20_000 * len(names) and "may not have that address" in world.pump.log()

    mount.cli("surrogate", "add", found["url"])
    names += fill(world.export, folder="more")
    wait_for("the new files show", lambda: (mount / names[-1]).exists())
    mount.stage()
    read_from_surrogates(world, mount, names)
    assert entry(mount)["relayed"] == relayed


def test_an_announcement_cannot_aim_the_laptop_at_itself(own_network, world):
    lounge = Lounge(world)
    lounge.start_avahi()
    trap = world.proxy(world.start_surrogate().port)
    lounge.announce("liar", "--listen", f"{ADDRESS}:7421", "--public-url", f"http://localhost:{trap.port}")
    mount = lounge.mount(ALWAYS_STAGING)
    wait_for("it is found", lambda: mount.status()["surrogates"])
    assert "may not have that address" in await_state(mount, "unreachable")["reason"]
    assert trap.connections == 0
    mount.cli("config", "set", "discovery", "off")
    wait_for("it is forgotten", lambda: not mount.status()["surrogates"])
