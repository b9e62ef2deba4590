"""A private D-Bus, on which python3-dbusmock plays NetworkManager."""
import sys

from .mdns_network import MdnsNetwork
from .process import Process
from .waiting import wait_for

NAME, PATH = "org.freedesktop.NetworkManager", "/org/freedesktop/NetworkManager"
UNKNOWN, YES, NO, GUESS_YES, GUESS_NO = range(5)


class NetworkManager:
    """Give `bus` to the environment of a mount."""

    def __init__(self, world, metered):
        network = MdnsNetwork(world)
        network.start_bus()
        self.machine, self.bus = network.machine, network.bus
        self.process = world.adopt(Process(self.machine, "manager", [
            sys.executable, "-m", "dbusmock", "--system", NAME, PATH, NAME]), start=False)
        self.start(metered)

    def call(self, method, name, value):
        return self.machine.run("dbus-send", "--system", "--print-reply", f"--dest={NAME}", PATH, method,
                                f"string:{NAME}", f"string:{name}", f"variant:uint32:{value}", check=False)

    def start(self, metered):
        self.process.launch()
        add = "org.freedesktop.DBus.Mock.AddProperty"
        wait_for("the mock answers", lambda: not self.call(add, "Metered", UNKNOWN).returncode)
        self.set(metered)

    def set(self, metered):
        assert not self.call("org.freedesktop.DBus.Properties.Set", "Metered", metered).returncode
