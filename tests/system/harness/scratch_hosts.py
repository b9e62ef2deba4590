"""Whole machines for tests of installing and logging in. Only root can make them.

A host is a set of private namespaces, whose root is an overlay of this machine's. What is written there,
such as a package, a user or a line of fstab, goes to memory and ends with the test. The hosts of one test
share a network that has only loopback.
"""
import os
import signal
from pathlib import Path
from typing import Any

import pytest

from .process import Argument, Process, Result, programs_folder
from .waiting import wait_for
from .world import World

PASSWORD = "open sesame"
UID = 61020  # of the user "me"
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

# $1 is an empty folder, and $2 the folder of the logs.
BOOT = f"""
mount -t tmpfs tmpfs "$1"; cd "$1"; mkdir upper work root
mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work overlay root; cd root
for folder in home root run tmp dev usr/local; do mount -t tmpfs -o mode=755 tmpfs $folder; done
chmod 1777 tmp; chmod 700 root; mkdir -p run/sshd dev/pts home/me ".$2" old
mount -t proc proc proc; mount --bind "$2" ".$2"; mount --bind /dev/pts dev/pts
cp -a /dev/null /dev/zero /dev/urandom /dev/tty /dev/fuse /dev/fd dev; chmod 666 dev/fuse
rm -f usr/bin/stagefs* etc/ssh/ssh_config.d/*; : >etc/fstab
sed -i '/^me:/d' etc/passwd etc/group etc/shadow
echo me:x:{UID}:{UID}::/home/me:/bin/bash >>etc/passwd; echo me:x:{UID}: >>etc/group
chown {UID}:{UID} home/me
echo "me:$(openssl passwd -5 '{PASSWORD}'):::::::" >>etc/shadow
rm -f etc/hosts; echo "127.0.0.1 localhost desktop desktop.example box $(uname -n)" >etc/hosts
ip link set lo up; pivot_root . old; umount -l /old; echo booted
exec sh -c 'while :; do sleep 1000; done'
"""

SSHD = """
ssh-keygen -q -t ed25519 -N '' -f /run/host_key
printf '%s\\n' 'ListenAddress 127.0.0.1' 'HostKey /run/host_key' 'KexAlgorithms curve25519-sha256' \
    'KbdInteractiveAuthentication no' 'LogLevel VERBOSE' "$@" >/run/sshd_config
/usr/sbin/sshd -f /run/sshd_config -E /run/sshd.log
"""


class Host(Process):
    """`host / "etc/fstab"` is a path in it."""

    def __init__(self, world: World, name: str, neighbour: "Host | None" = None) -> None:
        if os.geteuid() != 0:
            pytest.skip("only root can make a host with users of its own")
        if "overlay" not in Path("/proc/filesystems").read_text():
            world.run("sh", "-c", "modprobe overlay", check=False)
        if "overlay" not in Path("/proc/filesystems").read_text():
            pytest.skip("a host needs overlayfs")
        world.dir.chmod(0o755)
        world.logs.chmod(0o1777)
        network = ["nsenter", "-n", "-t", neighbour.init, "unshare"] if neighbour else ["unshare", "--net"]
        super().__init__(world.machine(name), name, [
            *network, "--mount", "--pid", "--kill-child", "sh", "-ec", BOOT, "sh",
            world.new_folder("root"), world.logs])
        self.machine.env |= {"PATH": PATH, "HOME": "/root"}
        self.machine.env["TSAN_OPTIONS"] = self.machine.env["TSAN_OPTIONS"].partition(":suppressions")[0]
        world.adopt(self)
        self.init = int(Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text())

    def is_ready(self) -> bool:
        return "booted" in self.log()

    def stop(self) -> None:
        os.kill(self.init, signal.SIGKILL)
        self.wait()

    def __truediv__(self, path: str) -> Path:
        return Path(f"/proc/{self.init}/root/{path}")

    def shell(self, script: str, *argv: Argument, user: str = "me") -> list[Argument]:
        """The command that runs `script` in the user's home folder."""
        login = [] if user == "root" else [
            "setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups", "env", f"HOME=/home/{user}"]
        return ["nsenter", "-t", self.init, "-m", "-n", "-p", *login, "bash", "-ec", f"cd; {script}", "bash",
                *argv]

    def run(self, script: str, *argv: Argument, user: str = "me", **options: Any) -> Result:
        __tracebackhide__ = True
        return self.machine.run(*self.shell(script, *argv, user=user), start_new_session=True, **options)

    def put(self, target: str, *paths: Path) -> None:
        """Copies files of this machine into a folder of the host."""
        (self / target).mkdir(parents=True, exist_ok=True)
        self.machine.run("cp", "-a", *paths, self / target)

    def install_programs(self) -> None:
        self.put("usr/local/bin", programs_folder() / "stagefs", programs_folder() / "stagefs-pump")

    def start_sshd(self, *settings: str) -> None:
        self.run(SSHD, *settings, user="root")
        wait_for("sshd listens", lambda: "listening" in self.sshd_log())

    def sshd_log(self) -> str:
        return (self / "run/sshd.log").read_text()

    def trust(self, desktop: "Host", user: str = "me", key: bool = True) -> None:
        """Lets `user` log in as me@desktop, as after ssh-copy-id."""
        self.run('mkdir -p .ssh; echo "* $1" >.ssh/known_hosts', (desktop / "run/host_key.pub").read_text(),
                 user=user)
        if key:
            public = self.run("ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519; cat .ssh/*.pub", user=user)
            desktop.run('mkdir -p .ssh; echo "$1" >>.ssh/authorized_keys', public.stdout)

    def kill_all(self, name: str) -> None:
        """Kills the host's processes of that name. There must be one."""
        found = [path.parent.name for path in (self / "proc").glob("[0-9]*/comm")
                 if read_or_nothing(path) == f"{name}\n"]
        self.run('kill -9 "$@"', *found, user="root")


def read_or_nothing(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def laptop_and_desktop(world: World, *sshd_settings: str) -> tuple[Host, Host]:
    """The desktop runs sshd on port 22, and has ~/work/note. Neither has stagefs."""
    laptop = Host(world, "laptop")
    desktop = Host(world, "desktop", laptop)
    desktop.start_sshd(*sshd_settings)
    desktop.run("mkdir work; echo hello >work/note")
    return laptop, desktop
