"""Programs that watch a folder in the background, and what they have heard."""
import itertools
import sys
from pathlib import Path
from typing import Sequence

from .process import Argument, Process
from .waiting import wait_for
from .world import World

CHANGES = "create,delete,move,modify,close_write,attrib,delete_self,move_self"

WATCHDOG = """
import sys
from watchdog.events import FileSystemEventHandler
from watchdog.observers.inotify import InotifyObserver

class Printer(FileSystemEventHandler):
    def on_any_event(self, event):
        print(event.event_type, event.src_path, getattr(event, "dest_path", ""), flush=True)

observer = InotifyObserver()
observer.schedule(Printer(), sys.argv[1], recursive=True)
observer.start()
observer.join()
"""


class Watcher(Process):
    """Each line that it prints is an event. Paths are made relative to `root`."""

    def __init__(self, world: World, root: Path, argv: Sequence[Argument]) -> None:
        name = f"watcher{len(world.processes)}"
        super().__init__(world.machine(name), name, argv)
        self.root, self.taken = root, 0
        world.adopt(self)

    def is_ready(self) -> bool:
        try:
            descriptors = Path(f"/proc/{self.pid}/fdinfo").iterdir()
            return any("inotify wd:" in info.read_text() for info in descriptors)
        except FileNotFoundError:
            return False

    def stop(self) -> None:
        self.abort()
        self.wait()

    def events(self) -> list[str]:
        return [line.replace(f"{self.root}/", "").strip() for line in self.log().split("\n")[:-1]]

    def heard(self) -> list[str]:
        """The events that have not been taken yet."""
        return self.events()[self.taken:]

    def expect(self, *events: str) -> list[str]:
        """Waits for all of these, in any order. Takes and returns all that was heard."""
        __tracebackhide__ = True
        try:
            wait_for("the events", lambda: set(events) <= set(self.heard()))
        except AssertionError:
            missed = sorted(set(events) - set(self.heard()))
            raise AssertionError(f"missed {missed} in {self.heard()}") from None
        heard = self.heard()
        self.taken += len(heard)
        return heard


class Inotifywait(Watcher):
    """Its events are like "CREATE,ISDIR a/b". It watches `what`, or else all of `root`."""
    markers = itertools.count()

    def __init__(self, world: World, root: Path, *what: Argument, within: Sequence[Argument] = ()) -> None:
        super().__init__(world, root, [*within, "inotifywait", "-m", "-e", CHANGES, "--format", "%e %w%f",
                                       *(what or ["-r", root])])

    def is_ready(self) -> bool:
        return "Watches established" in self.log()

    def events(self) -> list[str]:
        return [line.replace(",CLOSE ", " ").rstrip("/") for line in super().events()[2:]]

    def until_marker(self, export: Path) -> list[str]:
        """Makes a marker in `export`, and takes the events that come before that one's."""
        name = f"marker{next(self.markers)}"
        (export / name).symlink_to("nowhere")
        return self.expect(f"CREATE {name}")[:-1]


def start_watchdog(world: World, root: Path) -> Watcher:
    """Python's watchdog library, recursively. Its events are like "moved a b"."""
    return Watcher(world, root, [sys.executable, "-c", WATCHDOG, root])
