"""The command line of stagefs-pump."""
import re
import socket
import sqlite3
import stat
from contextlib import closing

from harness import wait_for


def test_wrong_usage_gets_one_line_and_status_2(world):
    for argv, words in [
        ((), ["command", "--help"]),
        (("dance",), ["dance"]),
        (("serve",), ["DIRECTORY"]),
        (("serve", "a", "b"), ["'b'", "too many"]),
        (("revoke",), ["DEVICE"]),
        (("devices", "--read-only"), ["devices", "--read-only"]),
        (("serve", "--loud", "a"), ["--loud"]),
        (("serve", "a", "--listen"), ["--listen", "value"]),
        (("serve", "a", "--listen", "here:99999"), ["here:99999", "HOST:PORT"]),
        (("serve", "a", "--estimator", "\033[2J"), ["\\x1b[2J", "update-risk"]),
        (("serve", "a", "--rho", "1"), ["--rho", "between"]),
        (("serve", "a", "--ttl-min", "2m"), ["--ttl-max"]),
        (("invite", "--address", "a b:1"), ["a b:1"]),
        (("invite", "--expires", "soon"), ["soon", "duration"]),
    ]:
        world.run("stagefs-pump", *argv, check=False).assert_refused(*words, status=2)


def test_help_has_examples_and_version_has_a_number(world):
    assert "stagefs-pump serve ~" in world.run("stagefs-pump", "serve", "--help").stdout
    assert re.fullmatch(r"stagefs-pump \d+\.\d+\.\d+\n", world.run("stagefs-pump", "--version").stdout)


def test_a_failure_names_its_cause(world, export):
    (export / "file").touch()
    listen = ("--listen", "127.0.0.1:0")
    for argv, words in [
        (("serve", *listen, export / "file"), ["file", "not a directory"]),
        (("serve", *listen, "--state", export, export), ["own state"]),
        (("invite", "--state", export / "file" / "state"), ["--state"]),
        (("revoke", "nobody"), ["nobody", "devices"]),
        (("metrics",), ["no pump is running"]),
        (("stdio", export), ["stagefs mount"]),
    ]:
        world.run("stagefs-pump", *argv, check=False).assert_refused(*words, status=1)


def test_an_invitation_has_the_address_asked_for_or_the_one_in_use(world, pump):
    assert re.fullmatch(rf"stagefs://{pump.address}/\w+\n", pump.cli("invite"))
    assert pump.invite(address=" desk.example ").startswith("stagefs://desk.example:7420/")
    assert pump.invite(address="[::1]:9").startswith("stagefs://::1:9/")
    assert world.run("stagefs-pump", "invite").stdout.startswith(f"stagefs://{socket.gethostname()}:7420/")


def test_the_state_is_private_and_a_newer_one_is_left_alone(world, pump):
    pump.invite()
    pump.stop()
    assert not any(stat.S_IMODE(path.stat().st_mode) & 0o077 for path in [pump.state, *pump.state.rglob("*")])
    database = pump.state / "pairing" / "pairing.db"
    with closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA user_version = 2")
    before = database.read_bytes()
    for argv in (("devices",), ("serve", "--listen", "127.0.0.1:0", world.export)):
        world.run("stagefs-pump", *argv, "--state", pump.state, check=False).assert_refused("newer", status=1)
    assert database.read_bytes() == before


def test_devices_metrics_and_revoke_with_a_real_mount(world, export, pump):
    (export / "file").write_bytes(b"12345")
    assert pump.cli("devices") == ""
    mount = world.mount("-o", "readahead.files=0")
    assert (mount / "file").read_bytes() == b"12345"
    metrics = pump.cli("metrics").splitlines()
    assert {"stagefs_pump_devices_connected 1", "stagefs_pump_read_bytes_total 5"} <= set(metrics)
    name = pump.cli("devices").split()[0]
    pump.cli("revoke", name)
    mount.await_state("disconnected")
    wait_for("the laptop says why", lambda: "revoked" in mount.log())
    assert pump.cli("devices") == ""
