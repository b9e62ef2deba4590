"""Starting, finding, querying and ending a mount."""
import fcntl
import json
import os
import re
import signal
import sys
from pathlib import Path

import pytest

from harness import content, fill, is_mounted, wait_for
from harness.control import status_request


def test_a_background_mount_from_start_to_end(world):
    (world.export / "note").write_text("hello")
    laptop = world.machine("a laptop, with a name far too long for the address of a socket " + "x" * 60)
    invitation, path = world.pump.invite(), world.folder("my, mount")
    for source in invitation, invitation.replace(world.pump.address, world.proxy(world.pump.port).address):
        assert laptop.run("stagefs", "mount", "-o", "discovery=off", source, path).stdout == ""
        assert content(path / "note") == b"hello"
        [state] = (laptop.home / ".local/state/stagefs/mounts").iterdir()
        assert json.loads(laptop.run("stagefs", "status", "--json",
                                     cwd=path).stdout)["state_folder"] == str(state)
        laptop.run("stagefs", "mount", source, path, check=False).assert_refused("mounted already")
        laptop.run("stagefs", "mount", source, world.folder("other"),
                   check=False).assert_refused("in use", str(path))

        (state / "stagefs.log").write_bytes(b"old\n" * 300_000)
        (state / "settings.conf").write_text("nonsense")
        wait_for("the log has the mistake", lambda: b"nonsense" in (content(state / "stagefs.log") or b""))
        assert b"old\n" not in content(state / "stagefs.log")
        (state / "settings.conf").unlink()

        laptop.run("stagefs", "unmount", f"{path}/")
        assert not is_mounted(path)
        folder = os.open(state, os.O_RDONLY)
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.close(folder)


def test_the_token_stays_out_of_sight(mount):
    code = mount.source.rpartition("/")[2]
    token = code[-38:-6]
    for text in (Path(f"/proc/{mount.pid}/cmdline").read_text(),
                 Path("/proc/self/mountinfo").read_text(errors="replace"), mount.cli("status",
                                                                                     "--json"), mount.log()):
        assert token not in text


def test_paths_are_taken_from_the_current_folder_or_the_root(world):
    [name] = fill(world.export, 1)
    mount = world.mount()
    (world.dir / "link").symlink_to(mount.path)
    expected = mount.cli("where", name)
    assert world.run("stagefs", "where", name.name, cwd=mount / "data").stdout == expected
    assert world.run("stagefs", "-C", "link", "where", world.dir / "link" / name,
                     cwd=world.dir).stdout == expected
    mount.try_cli("where", "../elsewhere").assert_refused("outside the mount", status=1)

    other = world.mount()
    world.run("stagefs", "where", "data", cwd=world.dir, check=False).assert_refused("several mounts")
    world.run("stagefs", "pin", other / name, cwd=mount.path)
    world.run("stagefs", "role", "add", "near", "link/data", cwd=world.dir)
    assert [len(each.status()["pins"]) for each in (mount, other)] == [0, 1]
    assert [len(each.status()["roles"]) for each in (mount, other)] == [2, 1]
    assert f" on {other.path}\n" in world.run("stagefs", "status", other / "data", cwd=mount.path).stdout
    world.run("stagefs", "pin", mount / name, other / name, check=False).assert_refused("outside the mount")


ASK = """import os, socket, sys
peer = socket.socket(socket.AF_UNIX)
os.chdir(sys.argv[1])
os.setuid(int(sys.argv[2]))
peer.connect("control")
try:
    peer.sendall(bytes.fromhex(sys.argv[3]))
    print(b"connected" in peer.makefile("rb").read())
except ConnectionError:
    print(False)
"""


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_the_socket_serves_only_its_owner_whatever_its_mode(world, mount):
    assert (mount.state / "control").stat().st_mode & 0o077 == 0
    mount.state.chmod(0o755)
    (mount.state / "control").chmod(0o777)
    request = status_request().hex()
    assert [world.run(sys.executable, "-c", ASK, mount.state, uid, request).stdout for uid in (0, 65534)] == [
        "True\n", "False\n"]


def test_status_metrics_and_doctor_tell_how_things_stand(world, surrogate):
    names = fill(world.export, 3)
    mount = world.mount(surrogates=[surrogate])
    mount.stage()
    content(mount / names[0])
    summary = mount.cli("status")
    for line in ("Desktop +connected", f"Surrogate +{surrogate.url} active", "Staged +3 files",
                 "Unsent +nothing"):
        assert re.search(line, summary), summary
    samples = dict(line.rsplit(" ", 1) for line in mount.cli("metrics").splitlines() if line[0] != "#")
    assert samples["stagefs_connected"] == "1" and samples["stagefs_staged_files"] == "3"
    assert float(samples['stagefs_fetched_bytes_total{from="surrogate"}']) >= 20_000
    assert samples[f'stagefs_surrogate_active{{url="{surrogate.url}"}}'] == "1"
    report = mount.cli("doctor")
    assert set(re.findall(r"^ok +(\w+)", report,
                          re.M)) >= {"FUSE", "pump", "inotify", "surrogate", "settings"}

    watcher = world.spawn("stagefs", "-C", mount.path, "status", "--watch")
    wait_for("the first status shows", lambda: "connected" in watcher.log())
    mount.disconnect()
    (mount / "new").write_text("x")
    wait_for("the change shows", lambda: re.search(r"disconnected(.*\n)+ +Unsent +\d+ change", watcher.log()))
    watcher.send_signal(signal.SIGTERM)
    watcher.wait()

    nowhere = f"http://127.0.0.1:{world.free_port()}"
    mount.cli("surrogate", "add", nowhere)
    mount.cli("config", "set", "cache.size", "1000T")
    wait_for("doctor finds the surrogate gone", lambda: re.search(f"FAULT +surrogate +{nowhere}",
                                                                  mount.try_cli("doctor").stdout))
    result = mount.try_cli("doctor")
    assert result.returncode == 1 and re.search("FAULT +pump",
                                                result.stdout) and "Lower cache.size" in result.stdout


def test_doctor_notices_a_pump_that_is_short_of_watches(world):
    fill(world.export, 1)
    mount = world.mount(pump=world.start_pump("--watches", "1"))
    assert os.listdir(mount / "data")
    assert re.search("note +inotify .* 1 of the folders.*max_user_watches", mount.cli("doctor"))
