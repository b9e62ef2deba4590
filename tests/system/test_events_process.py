"""What raising events costs, and how it bears an unmount, a kill and a user who is not root."""
import contextlib
import itertools
import os
import shutil
import threading
from pathlib import Path

import pytest

from harness import programs_folder, snapshot, wait_for
from harness.programs import detach
from harness.watching import Inotifywait

KILLS = int(os.environ.get("STAGEFS_KILLS", 3))
NOBODY = 65534  # fusermount3 wants a user with a name


@contextlib.contextmanager
def flood(folder):
    """Keeps making, renaming and removing files."""
    over = threading.Event()

    def churn():
        for step in itertools.takewhile(lambda _: not over.wait(0.003), itertools.count()):
            (folder / f"new{step % 50}").write_text(str(step))
            (folder / f"new{step % 50}").rename(folder / f"file{step % 37}")
            (folder / f"file{(step + 9) % 37}").unlink(missing_ok=True)
    thread = threading.Thread(target=churn)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def await_events(watcher, count=50):
    start = len(watcher.heard())
    wait_for("events are being raised", lambda: len(watcher.heard()) > start + count)


def test_a_flood_is_replayed_only_where_somebody_watches(world, export):
    count = 500
    for name in "watched", "other":
        world.folder(f"export/{name}")
    mount = world.mount()
    watcher = Inotifywait(world, mount.path, mount.path, mount / "watched")
    assert os.listdir(mount / "other") == []
    replays = mount.status()["events"]["replays"]
    world.pump.pause()
    for number in range(count):
        (export / f"other/{number}").touch()
    for number in range(count):
        (export / "watched/log").write_text(str(number))
    world.pump.resume()
    assert watcher.expect("CLOSE_WRITE watched/log") == [f"{kind} watched/log"
                                                         for kind in ("CREATE", "MODIFY", "CLOSE_WRITE")]
    wait_for("all is dealt with", lambda: mount.status()["events"]["waiting"] == 0)
    assert len(os.listdir(mount / "other")) == count
    assert mount.status()["events"]["replays"] - replays < count / 5

    for number in range(count):
        (export / f"watched/{number}").touch()
    watcher.expect(*(f"CREATE watched/{number}" for number in range(count)))


def test_unmounting_works_during_a_flood(world, export):
    mount = world.mount()
    with flood(export):
        await_events(Inotifywait(world, mount.path, mount.path))
        mount.unmount()
        mount.start()
        await_events(Inotifywait(world, mount.path, mount.path))
        mount.stop()


def test_no_call_lands_on_what_lies_under_a_detached_mount(world, export):
    mount = world.mount(start=False)
    for number in range(50):
        (mount / f"file{number}").write_text("under the mount point")
    before = snapshot(mount.path)
    mount.start()
    watcher = Inotifywait(world, mount.path, mount.path)
    folder = os.open(mount.path, os.O_RDONLY)
    with flood(export):
        await_events(watcher)
        detach(mount.path)
        replays = mount.status()["events"]["replays"]
        wait_for("it has tried", lambda: mount.status()["events"]["replays"] > replays + 5)
    os.close(folder)
    assert mount.wait() == 0
    assert snapshot(mount.path) == before


def test_a_kill_during_a_flood_leaves_no_process_stuck(world, export):
    mount = world.mount(start=False)
    with flood(export):
        for _ in range(KILLS):
            mount.start()
            watcher = Inotifywait(world, mount.path, mount.path)
            reader = world.spawn("sh", "-c", 'while ls -f "$0"; do cat "$0"/*; done >/dev/null 2>&1',
                                 mount.path)
            await_events(watcher)
            mount.kill(leave_stale=True)
            reader.wait()
            detach(mount.path)
            watcher.stop()


def test_a_kill_frees_an_invalidation_that_waits_for_a_read(world, export):
    (export / "file").write_text("not cached")
    mount = world.mount()
    mount.link.black_hole("up")
    reader = world.spawn("cat", mount / "file")
    wait_for("the read is on its way", lambda: mount.link.is_holding)
    (export / "file").write_text("changed")
    threads = Path(f"/proc/{mount.pid}/task")
    wait_for("a thread waits for the page", lambda: any(
        thread.name != str(mount.pid) and ") D " in (thread / "stat").read_text()
        for thread in threads.iterdir()))
    mount.kill()
    assert reader.wait() == 1


def test_an_ordinary_user_hears_of_files_that_nobody_may_write(world, export):
    world.run("sh", "-ec", "mkdir locked; echo one >locked/file; chmod -R a-w locked", cwd=export)
    mount, within = world.mount(start=False), []
    if os.geteuid() == 0:
        within = become_nobody(world, mount)
    else:
        mount.start()
    watcher = Inotifywait(world, mount.path, within=within)
    world.pump.pause()
    world.run("sh", "-ec", "chmod -R u+w .; echo two >>file; echo new >new; chmod -R a-w .",
              cwd=export / "locked")
    world.pump.resume()
    watcher.expect("CLOSE_WRITE locked/file", "CREATE locked/new", "CLOSE_WRITE locked/new")
    world.run("sh", "-ec", "chmod u+w locked; mv locked/new locked/file; chmod a-w locked", cwd=export)
    watcher.expect("MOVED_TO locked/file")
    modes = ["stat", "-c", "%a", mount / "locked", mount / "locked/file"]
    wait_for("the modes show", lambda: world.run(*within, *modes).stdout == "555\n444\n")
    world.run(*within, "touch", mount / "locked/mine", check=False).assert_refused("permission denied")


def become_nobody(world, mount):
    """Starts the mount in a mount namespace with a /dev/fuse for all. Returns a prefix for commands there."""
    if world.run("unshare", "--mount", "true", check=False).returncode:
        pytest.skip("root may not make a mount namespace here, which a mount by another user needs")
    machine = mount.machine
    as_nobody = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    world.dir.chmod(0o755)
    world.logs.chmod(0o1777)
    shutil.copy(programs_folder() / "stagefs", machine.home)
    machine.env["TSAN_OPTIONS"] = f"log_path={world.logs}/sanitizer"
    for path in machine.home, mount.path:
        os.chown(path, NOBODY, NOBODY)
    script = """mount -t tmpfs none "$0"; mknod -m 666 "$0/fuse" c 10 229
                mount --bind "$0/fuse" /dev/fuse; exec "$@" """
    machine.programs = machine.home
    machine.wrapper = ["unshare", "--mount", "sh", "-ec", script, str(world.folder("dev")), *as_nobody]
    mount.launch()
    wait_for("it is mounted", lambda: f" {mount.path} " in Path(f"/proc/{mount.pid}/mountinfo").read_text())
    return ["nsenter", "--mount", "-t", mount.pid, *as_nobody]
