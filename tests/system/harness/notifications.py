"""A private session bus, on which python3-dbusmock plays the desktop's notification service."""
import json
import re
import sys

from .mdns_network import MdnsNetwork
from .process import Process
from .waiting import wait_for

NAME, PATH = "org.freedesktop.Notifications", "/org/freedesktop/Notifications"


class Mock(Process):
    def stop(self):
        """It has no clean way to exit."""
        self.kill()


class Notifications:
    """Give `bus` to the environment of a mount. The socket is `bus` in `folder`."""

    def __init__(self, world):
        network = MdnsNetwork(world)
        network.start_bus()
        self.machine, self.folder = network.machine, network.machine.home
        self.bus = {"DBUS_SESSION_BUS_ADDRESS": f"unix:path={self.folder}/bus"}
        self.machine.env |= self.bus
        self.process = world.adopt(Mock(self.machine, "notifier", [
            sys.executable, "-u", "-m", "dbusmock", "--session", "--template", "notification_daemon",
            "--parameters", json.dumps({"capabilities": "body body-markup"})]))
        wait_for("the mock answers", lambda: not self.machine.run(
            "dbus-send", "--session", "--print-reply", f"--dest={NAME}", PATH, f"{NAME}.GetCapabilities",
            check=False).returncode)

    def shown(self):
        """For each notification so far: the id of the one that it replaces, its summary and its body."""
        calls = re.findall(r' Notify "stagefs" (\d+) "[^"]*" "([^"]*)" "(.*)" \[\] \{\} -1\n',
                           self.process.log())
        return [(int(replaces), summary, body) for replaces, summary, body in calls]
