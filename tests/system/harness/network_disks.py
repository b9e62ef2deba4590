"""Network file systems whose far end, `behind`, is a folder of this machine."""
import contextlib
from pathlib import Path
from typing import Iterator

from .disks import Disk
from .process import Argument, Process, is_listening
from .programs import detach, is_mounted
from .waiting import wait_for
from .world import World

SFTP_SERVER = "/usr/lib/openssh/sftp-server"
NO_CACHE = "dir_cache=no,attr_timeout=0,entry_timeout=0"


class Daemon(Process):
    """A FUSE daemon. It is killed at the end of the test, after the programs that use it have stopped."""

    def stop(self) -> None:
        pass


class NetworkDisk(Disk):
    lacks = frozenset({"links", "symlink times", "long symlinks", "fifos", "fine times", "lasting inodes",
                       "watches", "folder links", "exchange"})
    needs_root = False

    @property
    def behind(self) -> Path:
        return self.store

    def spawn(self, *argv: Argument) -> Daemon:
        name = self.world.new_folder(str(argv[0])).name
        return self.world.adopt(Daemon(self.world.machine(name), name, argv))

    def serve(self, *argv: Argument) -> None:
        self.daemon = self.spawn(*argv)
        wait_for(f"{argv[0]} is mounted", lambda: is_mounted(self.path) or not self.daemon.is_running())
        assert is_mounted(self.path), self.daemon.log()

    def die(self) -> None:
        """Leaves a mount that answers everything with ENOTCONN."""
        self.daemon.kill()

    def unmount(self) -> None:
        if self.daemon.popen:
            super().unmount()
            self.daemon.abort()
            self.daemon.wait()
        else:
            detach(self.path)

    @contextlib.contextmanager
    def hung(self) -> Iterator[None]:
        self.daemon.pause()
        try:
            yield
        finally:
            self.daemon.resume()


class Sshfs(NetworkDisk):
    """By default it has no cache of its own. With `slow`, it reaches its server through a proxy, `link`."""
    tools = ("sshfs", "socat", SFTP_SERVER)

    def __init__(self, world: World, path: Path, options: str = NO_CACHE, slow: bool = False) -> None:
        self.options, self.slow = options, slow
        super().__init__(world, path)

    def make(self) -> None:
        self.port = self.world.free_port()
        self.spawn("socat", f"TCP-LISTEN:{self.port},bind=127.0.0.1,fork,reuseaddr,nodelay",
                   f"EXEC:{SFTP_SERVER},nofork")
        wait_for("the SFTP server listens", lambda: is_listening(self.port))
        if self.slow:
            self.link = self.world.proxy(self.port)
            self.port = self.link.port

    def mount(self) -> None:
        self.serve("sshfs", "-f", "-o", f"directport={self.port},{self.options}", f"127.0.0.1:{self.behind}",
                   self.path)


class Rclone(NetworkDisk):
    """It learns only at `close` whether the far end has taken a file."""
    tools = ("rclone",)

    def mount(self) -> None:
        self.serve("rclone", "mount", self.behind, self.path)
