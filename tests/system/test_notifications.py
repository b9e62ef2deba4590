"""Desktop notifications, against a mock service on a private bus."""
import socket

from harness import wait_for
from harness.notifications import Notifications
from harness.writing import go_online, put, start_unprivileged_pump

NAME = "<b>R&D\n\udcff"


def make_conflict(world, mount, name):
    (mount / name).write_text("the laptop's")
    (world.export / name).write_text("the desktop's")


def test_a_long_outage_a_conflict_and_a_refusal_are_each_told_once(world):
    def told(count):
        wait_for(f"notification {count} shows", lambda: len(desktop.shown()) >= count)
        assert len(desktop.shown()) == count
        return desktop.shown()[-1]

    desktop = Notifications(world)
    put(world.export, {"locked/old": b""})
    mount = world.mount("-o", "notify.unsent-after=100ms", pump=start_unprivileged_pump(world), start=False)
    del mount.machine.env["DBUS_SESSION_BUS_ADDRESS"]
    mount.machine.env["XDG_RUNTIME_DIR"] = str(desktop.folder)
    mount.start()
    assert (mount / "locked/old").exists()
    mount.disconnect()
    make_conflict(world, mount, NAME)
    _, summary, body = told(1)
    assert summary == f"Unsent changes in {mount.path}" and "only on this laptop" in body

    mount.reconnect()
    _, summary, body = told(2)
    assert summary.startswith("Conflict") and body.startswith("&lt;b&gt;R&amp;D\\x0a\\xff: created on both")

    mount.cli("config", "set", "notify.unsent-after", "0")
    mount.cli("offline")
    (mount / "locked/new").write_text("x")
    (world.export / "locked").chmod(0o555)
    go_online(mount)
    _, summary, body = told(3)
    assert summary.startswith("Change refused") and body.startswith("locked/new: Permission denied")

    assert mount.try_cli("sync").returncode == 1
    mount.cli("offline")
    make_conflict(world, mount, "second")
    go_online(mount)
    replaces, _, body = told(4)
    assert replaces and body.startswith("second: created on both sides (and 1 more)")

    mount.cli("config", "set", "notify.enabled", "off")
    mount.cli("offline")
    make_conflict(world, mount, "third")
    go_online(mount)
    mount.unmount()
    told(4)


def test_a_bus_that_hangs_holds_nothing_up(world):
    mount = world.mount("-o", "notify.unsent-after=1ms")
    assert not list(mount.path.iterdir())
    with socket.socket(socket.AF_UNIX) as bus:
        bus.bind(mount.machine.env["DBUS_SESSION_BUS_ADDRESS"].removeprefix("unix:path="))
        bus.listen()
        bus.settimeout(30)
        mount.cli("offline")
        (mount / "note").write_text("kept")
        with bus.accept()[0]:
            go_online(mount)
            mount.unmount()
    assert (world.export / "note").read_text() == "kept"
