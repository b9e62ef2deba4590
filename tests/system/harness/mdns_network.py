"""An isolated network namespace with a real avahi-daemon, for tests of discovery."""
import ctypes
import os
import subprocess

import pytest

from .process import Process
from .staging import PLAIN
from .waiting import wait_for

CLONE_NEWNET = 0x40000000
ADDRESS = "10.7.0.1"
BUS = """<busconfig><listen>unix:path={socket}</listen><auth>EXTERNAL</auth><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
</policy></busconfig>"""
AVAHI = "[server]\nuse-ipv6=no\nallow-interfaces=lan\n[wide-area]\nenable-wide-area=no\n"


@pytest.fixture
def own_network():
    """Moves this thread, and so all that it starts, to a new network namespace. Name it before `world`."""
    if os.geteuid() != 0:
        pytest.skip("making a network namespace needs root")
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


class MdnsNetwork:
    """Starts a private D-Bus, and avahi-daemon, surrogates and mounts that use it."""

    def __init__(self, world):
        self.world, self.machine = world, world.machine("network")
        self.bus = {"DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={self.machine.home}/bus"}
        self.machine.env |= self.bus

    def start(self, name, *argv, says):
        process = self.world.adopt(Process(self.machine, name, argv))
        wait_for(f"{name} says {says}", lambda: says in process.log())
        return process

    def start_bus(self):
        home = self.machine.home
        (home / "bus.conf").write_text(BUS.format(socket=home / "bus"))
        self.start("bus", "dbus-daemon", "--nofork", "--print-address", "--config-file", home / "bus.conf",
                   says="unix:path")

    def start_avahi(self, with_bus=True):
        if with_bus:
            self.start_bus()
        home = self.machine.home
        (home / "avahi.conf").write_text(AVAHI)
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
