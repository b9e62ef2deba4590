"""Mounting with ControlMaster in the ssh config."""
from pathlib import Path

import pytest

from harness import Process, content, wait_for
from test_ssh import Sshd


class Master(Process):
    """The user's own master connection. It has a `link` to itself, which can die while new ones work."""

    def __init__(self, world, sshd):
        self.socket, self.link = sshd.home / "master", world.proxy(sshd.port)
        argv = ["ssh", "-F", sshd.config, "-p", self.link.port, "-oControlPersist=no", "-N", "desk"]
        super().__init__(world.machine("user"), "master", argv)

    def is_ready(self):
        return self.socket.exists()

    def stop(self):
        self.kill()
        self.socket.unlink()


@pytest.fixture
def sshd(world):
    sshd = world.adopt(Sshd(world))
    sshd.config.write_text(f"ControlMaster auto\nControlPath {sshd.home}/master\nControlPersist 60\n"
                           + sshd.config.read_text())
    yield sshd
    world.run("ssh", "-F", sshd.config, "-O", "stop", "desk", check=False)


@pytest.fixture
def master(world, sshd):
    master = world.adopt(Master(world, sshd))
    yield master
    master.stop()


def mount_desk(world, sshd, *flags):
    return world.mount("-o", sshd.option, *flags, source=f"desk:{world.export}")


def test_a_mount_gets_past_a_master_that_went_silent(world, sshd, master):
    mount = mount_desk(world, sshd)
    assert sshd.link.connections == 0
    sshd.link.cut()
    master.link.black_hole()
    mount.await_state("disconnected")
    sshd.link.restore()
    mount.await_state("connected")
    (mount / "note").write_text("back")
    mount.unmount()
    assert content(world.export / "note") == b"back"

    master.link.restore()
    connections = sshd.link.connections
    world.run("ssh", "-F", sshd.config, "desk", "true")
    assert master.is_running() and sshd.link.connections == connections


def test_a_first_login_gets_past_a_dead_master(world, sshd, master):
    master.link.black_hole()
    mount_desk(world, sshd)
    assert master.is_running()


def test_a_mount_that_cannot_log_in_alone_keeps_to_the_master(world, sshd, master):
    Path(f"{sshd.key}.pub").write_text("")
    mount = mount_desk(world, sshd)
    master.link.black_hole()
    mount.await_state("disconnected")
    wait_for("its own login is refused", lambda: "[preauth]" in sshd.log())
    master.link.restore()
    mount.await_state("connected")
    assert sshd.link.connections == 1


def test_a_mount_becomes_a_master_only_on_request(world, sshd):
    mount_desk(world, sshd).unmount()
    assert not (sshd.home / "master").exists()
    mount_desk(world, sshd, "-o", "ControlMaster=auto").unmount()
    assert (sshd.home / "master").exists()
