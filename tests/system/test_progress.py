"""What `status`, `sync` and `pin` tell while data moves, and of conflicts."""
import re
import subprocess

from harness import KIB, MIB, fill, noise, wait_for
from harness.writing import files_of, go_online, mount_offline, patch, put

SIZE = 2 * MIB


class Bar:
    """Runs a command with standard error on a terminal."""

    def __init__(self, world, mount, *argv):
        self.terminal = world.terminal()
        self.popen = subprocess.Popen(mount.machine.command(["stagefs", "-C", mount.path, *argv]),
                                      env=mount.machine.env, stderr=self.terminal.device)

    def percents(self):
        self.terminal.expect(b"")
        return [int(each) for each in re.findall(rb"\] +(\d+)%", self.terminal.shown)]

    def await_steps(self, count):
        wait_for("the bar moves", lambda: len({each for each in self.percents() if 0 < each < 100}) >= count)

    def assert_never_fell(self):
        wait_for("the command ends", lambda: self.percents() and self.popen.poll() is not None)
        assert self.popen.returncode == 0 and self.percents() == sorted(self.percents())


def await_transfer(mount, kind):
    [transfer] = wait_for(f"{kind} has a rate", lambda: [
        each for each in mount.status()["transfers"] if each["kind"] == kind and each["seconds_left"]])
    assert 0 < transfer["left"] < SIZE and 0 < transfer["rate"] < SIZE // 2
    assert abs(transfer["seconds_left"] - transfer["left"] / transfer["rate"]) <= 1.1
    return transfer


def test_one_large_file_moves_by_bytes_each_way(world):
    (world.export / "film").write_bytes(noise(SIZE, "film"))
    mount = world.mount("-o", "download.rate=128K,upload.rate=128K")
    bar = Bar(world, mount, "pin", "film")
    bar.await_steps(2)
    await_transfer(mount, "fetching")
    assert re.search(r"Pinned +film \(2 MiB\)\n +1 file not fetched yet\n"
                     r" +Fetching +\[.*\] +\d+% .* to go, .*/s, .* left", mount.cli("status"))
    mount.cli("config", "set", "download.rate", "0")
    bar.assert_never_fell()

    (mount / "cut\033").write_bytes(noise(SIZE, "cut"))
    bar = Bar(world, mount, "sync")
    bar.await_steps(2)
    assert await_transfer(mount, "sending")["path"] == "cut\033"
    assert re.search(r"Sending +\[.* left\n(.*\n)? +Unsent .*\n +cut\\x1b \(2 MiB, sending\)",
                     mount.cli("status"))
    # The answers now come late, so that the bar is drawn while all is sent but not confirmed.
    mount.link.delay(0.3)
    mount.cli("config", "set", "upload.rate", "0")
    bar.assert_never_fell()
    wait_for("no transfer is left", lambda: mount.status()["transfers"] == [])


def test_status_shows_staging_and_says_why_it_is_off(world, surrogate):
    fill(world.export, 24, 64 * KIB)
    mount = world.mount("-o", "staging.rate=128K", surrogates=[surrogate])
    mount.cli("stage")
    await_transfer(mount, "staging")
    mount.cli("config", "set", "staging.rate", "0")
    mount.cli("stage", "--wait")
    (mount.state / "settings.conf").write_text("[rule near-pump]\nwatch = latency.difference\n"
                                               "on = below 1h\noff = above 2h\nstaging.enabled = off\n")
    wait_for("the rule shows", lambda: re.search("Staging +off, because rule near-pump", mount.cli("status")))
    assert "the desktop is about as near as a surrogate" in mount.cli("status")
    (mount.state / "settings.conf").write_text("rules.disabled = all\n")
    mount.cli("config", "reload")
    assert "off, because" not in mount.cli("status")
    mount.cli("config", "set", "staging.enabled", "off")
    assert re.search("Staging +off, because staging.enabled is off", mount.cli("status"))


def test_sync_tells_of_conflicts_and_all_can_be_resolved_at_once(world):
    names = ["a", "b", "in/c", "in/d", "into", "z"]
    mount = mount_offline(world, dict.fromkeys(names, b"old") | {"large": noise(256 * KIB, "old")})
    mount.cli("evict", "large")
    put(mount.path, dict.fromkeys(names, b"laptop"))
    patch(mount / "large", 0, b"laptop")
    desktop = dict.fromkeys(names, b"the desktop") | {"large": noise(256 * KIB, "new")}
    put(world.export, desktop)
    assert re.search(r"\n +a \(6 B, waiting\)\n(.*\n){4} +and more; see 'stagefs unsent'",
                     mount.cli("status"))
    mount.cli("online")
    result = mount.try_cli("sync")
    assert result.returncode == 0 and not result.stdout
    assert "conflict at z: changed on both sides" in result.stderr and "7 conflicts" in result.stderr
    [first] = [each for each in mount.status()["conflict_list"] if each["path"] == "a"]
    assert (first["laptop"]["bytes"], first["desktop"]["bytes"]) == (6, 11)

    mount.try_cli("conflicts", "resolve", "--keep", "laptop").assert_refused("PATH or --all", status=2)
    assert mount.cli("conflicts", "resolve", "--all", "--keep", "desktop", "in") == "resolved 2 conflicts\n"
    result = mount.try_cli("conflicts", "resolve", "--all", "--keep", "laptop")
    assert (result.returncode, result.stdout) == (1, "resolved 4 conflicts\n")
    assert "large is partial" in result.stderr
    assert mount.cli("conflicts", "resolve", "--all", "--keep", "desktop") == "resolved 1 conflict\n"
    go_online(mount)
    assert mount.try_cli("sync").stderr == ""
    assert files_of(world.export) == desktop | dict.fromkeys(["a", "b", "into", "z"], b"laptop")
