"""Mounting through a real sshd on loopback, with keys and configuration of the test's own."""
import os
import pwd
import subprocess
from pathlib import Path

import pytest

from harness import Process, content, fill, is_mounted, programs_folder, wait_for
from harness.process import is_listening

USER = pwd.getpwuid(os.geteuid()).pw_name


class Sshd(Process):
    """`link` is the way to it. `config` is an ssh_config in which the host "desk" leads there."""

    def __init__(self, world):
        machine = world.machine("far")
        self.home, self.port = machine.home, world.free_port()
        self.link = world.proxy(self.port)
        self.key, self.config = self.home / "my key", self.home / "ssh_config"
        for key in (self.key, self.home / "host_key"):
            world.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
        (self.home / "known_hosts").write_text("* " + (self.home / "host_key.pub").read_text())
        (self.home / ".bashrc").write_text("echo A chatty login script\n")
        environment = machine.env | {"PATH": f"{programs_folder()}:/usr/bin:/bin"}
        settings = " ".join(f'"{name}={value}"' for name, value in environment.items())
        (self.home / "sshd_config").write_text(f"""
            ListenAddress 127.0.0.1:{self.port}
            HostKey {self.home}/host_key
            AuthorizedKeysFile "{self.key}.pub"
            PidFile none
            StrictModes no
            PasswordAuthentication no
            KbdInteractiveAuthentication no
            SetEnv {settings}\n""")
        self.config.write_text(f"""
            UserKnownHostsFile {self.home}/known_hosts
            BatchMode yes
            IdentitiesOnly yes
            KexAlgorithms curve25519-sha256
            Host desk
                HostName 127.0.0.1
                Port {self.link.port}
                IdentityFile "{self.key}"\n""")
        self.option = f"ssh_command=ssh -F {self.config}"
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", exist_ok=True)
        super().__init__(machine, "sshd", ["/usr/sbin/sshd", "-D", "-e", "-f", self.home / "sshd_config"])

    def is_ready(self):
        return is_listening(self.port)


@pytest.fixture
def sshd(world):
    return world.adopt(Sshd(world))


def test_everything_works_over_ssh(world, sshd, surrogate):
    export = world.folder("it's $(odd) `a`; \\ ! é\n*")
    names = fill(export, 3)
    mount = world.mount("-o", sshd.option, source=f"desk:{export}", surrogates=[surrogate])
    mount.link = sshd.link
    mount.stage()
    assert [content(mount / name) for name in names] == [content(export / name) for name in names]
    assert mount.fetched("pump") == 0

    (export / names[0]).write_text("changed there")
    wait_for("the change shows", lambda: content(mount / names[0]) == b"changed there")
    mount.disconnect()
    (mount / "new").write_text("made offline")
    mount.reconnect()
    mount.unmount()
    assert content(export / "new") == b"made offline"


def test_failures_say_what_to_do(world, sshd):
    def attempt(source, *options):
        argv = ("mount", "-o", ",".join(["discovery=off", sshd.option,
                                         *options]), source, world.folder("mnt"))
        return world.run("stagefs", *argv, check=False)

    source = f"desk:{world.export}"
    attempt(source,
            "pump_command=PATH=/nonexistent stagefs-pump").assert_refused("install", "stagefs-pump", status=1)
    attempt(f"{source}/absent").assert_refused("absent", status=1)
    attempt(source, f"port={world.free_port()}").assert_refused("refused", status=1)
    Path(f"{sshd.key}.pub").write_text("")
    attempt(source).assert_refused("could not log in", "Permission denied", status=1)


@pytest.mark.skipif(os.geteuid() != 0, reason="mounts from fstab are root's")
def test_the_fstab_helper_with_the_options_of_sshfs(world, sshd):
    (world.export / "note").write_text("hello")
    path = world.folder("mnt")
    options = (f"ro,noauto,_netdev,nofail,reconnect,port={sshd.port},IdentityFile={sshd.key},uid=1234,"
               f"gid=567,allow_other,{sshd.option},state={world.dir}/state,cache=8M,discovery=off")
    # This is how mount(8) runs the helper, but for PATH, which it drops.
    world.run("/sbin/mount.fuse3", f"{USER}@127.0.0.1:{world.export}", path, "-o", options,
              "-t", "fuse.stagefs", env={"PATH": f"{programs_folder()}:/usr/bin:/bin"})

    assert content(path / "note") == b"hello"
    assert ((path / "note").stat().st_uid, (path / "note").stat().st_gid) == (1234, 567)
    flags = set(world.run("findmnt", "-n", "-o", "OPTIONS", path).stdout.strip().split(","))
    assert flags >= {"ro", "allow_other", "nosuid", "nodev"}
    assert world.run("stagefs", "-C", path, "config", "get", "cache.size").stdout == "8M\n"
    world.run("stagefs", "unmount", path)
    assert not is_mounted(path)


def test_a_passphrase_is_asked_for_before_going_to_the_background(world, sshd):
    (world.export / "note").write_text("hello")
    path = world.folder("mnt")
    world.run("ssh-keygen", "-q", "-p", "-a", "1", "-N", "open sesame", "-f", sshd.key)
    terminal = world.terminal()
    command = subprocess.Popen(
        ["setsid", "--ctty", "--wait", programs_folder() / "stagefs", "mount", "-o",
         f"{sshd.option},BatchMode=no,discovery=off", f"desk:{world.export}", path],
        stdin=terminal.device, stdout=terminal.device, stderr=terminal.device, env=world.machine("home").env)
    try:
        terminal.expect(b"passphrase")
        terminal.type(b"open sesame\n")
        assert command.wait(30) == 0
    finally:
        command.kill()
    assert content(path / "note") == b"hello" and sshd.link.connections == 1
    world.run("stagefs", "unmount", path)


def test_pumps_that_ssh_starts_share_their_tickets(world, sshd, surrogate):
    names = fill(world.export, 3)
    for _ in range(2):
        mount = world.mount("-o", sshd.option, source=f"desk:{world.export}", surrogates=[surrogate])
        mount.stage()
        assert [content(mount / name) for name in names] == [content(world.export / name) for name in names]
        mount.unmount()
    assert len(surrogate.files()) == 6 and len({path.name for path in surrogate.files()}) == 3
