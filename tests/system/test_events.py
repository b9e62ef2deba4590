"""Changes made elsewhere raise inotify events on the mount."""
import random

import pytest

from harness import assert_same_tree, await_same_tree, content, wait_for
from harness.release import from_release
from harness.watching import Inotifywait, Watcher, start_watchdog

START = "mkdir -p a/b/c other; echo one >a/file; echo two >a/b/file; echo three >a/b/c/file; echo top >top"


def written(name):
    return [f"MODIFY {name}", f"CLOSE_WRITE {name}"]


def moved(old, new):
    return [f"MOVED_FROM {old}", f"MOVED_TO {new}"]


def folder_moved(old, new):
    return [f"MOVED_FROM,ISDIR {old}", f"MOVED_TO,ISDIR {new}", f"MOVE_SELF {new}"]


def folder_removed(name):
    return [f"DELETE_SELF {name}", f"DELETE,ISDIR {name}"]


# Each script runs in the export, and raises these events and no others.
STEPS = [
    ("echo new >a/new", ["CREATE a/new", *written("a/new")]),
    ("echo more >>a/new", written("a/new")),
    ("chmod 600 a/new", ["ATTRIB a/new"]),
    ("mv a/new a/renamed", moved("a/new", "a/renamed")),
    ("mv a/renamed other/", moved("a/renamed", "other/renamed")),
    ("mv other/renamed top", moved("other/renamed", "top")),
    ("ln -s top link; mkfifo fifo", ["CREATE link", "CREATE fifo"]),
    ("rm link fifo", ["DELETE link", "DELETE fifo"]),
    ("mkdir new", ["CREATE,ISDIR new"]),
    ("echo in >new/file", ["CREATE new/file", *written("new/file")]),
    ("chmod 700 new", ["ATTRIB,ISDIR new"]),
    ("mv a/b new/", folder_moved("a/b", "new/b")),
    ("echo moved >>new/b/c/file", written("new/b/c/file")),
    ("rm -r new/b", ["DELETE new/b/file", "DELETE new/b/c/file", *folder_removed("new/b/c"),
                     *folder_removed("new/b")]),
    ("echo far >../outside/far; mv ../outside/far a/", ["MOVED_TO a/far", *written("a/far")]),
    ("rm top; mkdir top", ["DELETE top", "CREATE,ISDIR top"]),
    ("mv new ../outside/", ["DELETE new/file", *folder_removed("new")]),
]


def start(world, *flags):
    world.folder("outside")
    world.run("sh", "-ec", START, cwd=world.export)
    return world.mount(*flags)


def all_at_once(world, script):
    """The pump sees only what the script leaves behind."""
    world.pump.pause()
    world.run("sh", "-ec", script, cwd=world.export)
    world.pump.resume()


def test_each_change_raises_what_a_local_disk_would_and_nothing_goes_back(world, export):
    mount = start(world)
    watcher = Inotifywait(world, mount.path)
    for script, events in STEPS:
        all_at_once(world, script)
        assert set(watcher.expect(*events) + watcher.until_marker(export)) == set(events), script
    status = mount.status()
    assert status["unsent"]["changes"] == 0 and status["fetched"]["pump"] == 0

    # The kernel must not hold a folder for dead that the desktop brings back.
    (world.dir / "outside/new").rename(export / "back")
    watcher.expect("MOVED_TO,ISDIR back")
    (mount / "back/from here").write_text("works")
    mount.cli("sync")
    assert_same_tree(mount.path, export)


def test_the_desktop_hears_no_echo_and_own_changes_are_heard_once(world, export):
    mount = start(world)
    here, there = Inotifywait(world, mount.path), Inotifywait(world, export)
    all_at_once(world, "echo more >>top; mv a/file other/; rm a/b/file")
    there.expect("DELETE a/b/file")
    here.expect(*written("top"), "MOVED_TO other/file", "DELETE a/b/file")
    mount.cli("sync")
    assert there.until_marker(export) == []
    here.until_marker(export)

    world.run("sh", "-ec", "echo own >own; mv own other/; mkdir made; rm top", cwd=mount.path)
    here.expect("DELETE top")
    mount.cli("sync")
    assert here.until_marker(export) == []


def test_saves_by_rename_reach_a_watcher_of_the_folder_and_of_the_file(world, export):
    mount = start(world)
    of_folder = Inotifywait(world, mount.path)
    saves = ["echo {} >.top.tmp; mv .top.tmp top", "mv top top~; echo {} >top; rm top~"]
    for number, save in enumerate(saves):
        of_file = Inotifywait(world, mount.path, mount / "top")
        all_at_once(world, save.format(number))
        assert of_folder.expect("CLOSE_WRITE top") == ["MOVED_TO top", *written("top")]
        assert content(mount / "top") == b"%d\n" % number
        of_file.expect("DELETE_SELF top")

    all_at_once(world, "mv top top.1; echo rotated >top")
    assert of_folder.expect("CLOSE_WRITE top") == [*moved("top", "top.1"), "CREATE top", *written("top")]
    all_at_once(world, "mv top t; mv top.1 top; mv t top.1; mv a t; mv other a; mv t other")
    of_folder.expect("MOVED_TO top", "MOVED_TO top.1", "MOVED_TO,ISDIR a", "MOVED_TO,ISDIR other")
    of_folder.until_marker(export)
    assert_same_tree(mount.path, export)


def test_a_file_is_not_closed_before_its_writer_closes_it(world, export):
    mount = start(world)
    watcher = Inotifywait(world, mount.path)
    with open(export / "download", "wb", buffering=0) as file:
        assert watcher.expect("CREATE download") + watcher.until_marker(export) == ["CREATE download"]
        file.write(b"half")
        assert watcher.expect("MODIFY download") + watcher.until_marker(export) == ["MODIFY download"]
    watcher.expect("CLOSE_WRITE download")


def test_gio_and_watchdog_hear_changes(world, export):
    mount = start(world)
    gio = Watcher(world, mount.path, ["stdbuf", "-oL", "gio", "monitor", "-d", mount / "a"])
    watchdog = start_watchdog(world, mount.path)

    def is_watching():
        (export / "a/b/c/file").touch()
        return "modified a/b/c/file" in watchdog.heard()
    wait_for("watchdog has gone through the tree", is_watching)
    for script, for_gio, for_watchdog in [
        ("echo new >a/new", "a: a/new: created", "created a/new"),
        ("echo more >>a/file", "a: a/file: changes done", "modified a/file"),
        ("mv a/new a/renamed", "a: a/new: renamed to a/renamed", "moved a/new a/renamed"),
        ("rm a/renamed", "a: a/renamed: deleted", "deleted a/renamed"),
        ("mkdir -p a/x/y; echo deep >a/x/y/file", "a: a/x: created", "created a/x/y/file"),
        ("mv a/b other/", "a: a/b: moved out", "moved a/b/c/file other/b/c/file"),
    ]:
        all_at_once(world, script)
        gio.expect(for_gio)
        watchdog.expect(for_watchdog)


def test_another_laptops_changes_and_a_conflict_are_heard(world, export):
    mount, other = start(world), world.mount()
    watcher = Inotifywait(world, mount.path)
    for script, events in STEPS[:5] + [("rm other/renamed", ["DELETE other/renamed"])]:
        world.run("sh", "-ec", script, cwd=other.path)
        watcher.expect(*events)

    mount.disconnect()
    (mount / "top").write_text("the laptop's")
    watcher.expect("CLOSE_WRITE top")
    (export / "top").write_text("the desktop's own")
    mount.reconnect()
    [copy] = wait_for("the conflict copy", lambda: [path.name for path in export.glob("*.conflict-*")])
    wait_for("the copy is heard of", lambda: {f"CREATE {copy}", f"MOVED_TO {copy}"} & set(watcher.heard()))
    watcher.expect("CLOSE_WRITE top")
    await_same_tree(mount.path, export)


def test_a_watcher_does_not_keep_a_remade_folder_from_being_merged(world, export):
    mount = start(world)
    watcher = Inotifywait(world, mount.path)
    mount.disconnect()
    (mount / "other/ours").write_text("ours")
    world.run("sh", "-ec", "rmdir other; touch spacer; mkdir other; echo theirs >other/theirs", cwd=export)
    mount.link.delay(0.15)
    mount.reconnect()
    mount.cli("sync")
    assert sorted(path.name for path in (export / "other").iterdir()) == ["ours", "theirs"]
    watcher.until_marker(export)
    (export / "other/later").touch()
    watcher.expect("CREATE other/later")


@pytest.mark.parametrize("away", ["link", "pump"])
def test_changes_made_during_an_absence_are_heard(world, export, away):
    mount = start(world)
    watcher = Inotifywait(world, mount.path)
    leave, come_back = {"link": (mount.disconnect, mount.reconnect),
                        "pump": (world.pump.kill, world.pump.start)}[away]
    leave()
    world.run("sh", "-ec", "echo more >>top; echo new >other/new; rm a/file; mv a/b/file a/b/renamed",
              cwd=export)
    come_back()
    events = [*written("top"), "CREATE other/new", *written("other/new"), "DELETE a/file",
              *moved("a/b/file", "a/b/renamed")]
    assert set(watcher.expect(*events) + watcher.until_marker(export)) == set(events)


def test_the_first_releases_pump_is_enough(world, export):
    from_release(world.start_pump(start=False)).start()
    watcher = Inotifywait(world, start(world).path)
    for script, events in STEPS[:6]:
        all_at_once(world, script)
        watcher.expect(*events)


def test_a_watched_folder_that_was_never_listed_gets_listed(world, export):
    mount = start(world, "-o", "listing.background=off")
    watcher = Inotifywait(world, mount.path, mount / "other")

    def is_heard():
        (export / "other/file").write_text("again")
        return "CLOSE_WRITE other/file" in watcher.heard()
    wait_for("a write is heard", is_heard)


def test_the_setting_turns_events_off_and_on(world, export):
    mount = start(world, "-o", "events=off")
    watcher = Inotifywait(world, mount.path)
    all_at_once(world, "echo more >>top; mv a/b other/; rm a/file")
    await_same_tree(mount.path, export)
    mount.cli("config", "set", "events", "auto")
    assert watcher.until_marker(export) == []
    mount.try_cli("config", "set", "events", "loud").assert_refused("off|auto")


def test_a_watcher_that_follows_a_storm_knows_the_names_that_are_left(world, export):
    folders = [world.folder(f"export/{name}") for name in ("a", "b", "a/c")]
    mount = world.mount()
    watcher, chance = Inotifywait(world, mount.path), random.Random(1)
    for step in range(600):
        path, other = (chance.choice(folders) / str(chance.randrange(40)) for _ in range(2))
        if not path.exists() or chance.random() < 0.3:
            path.write_text(str(step))
        elif chance.random() < 0.7:
            path.rename(other)
        else:
            path.unlink()
        if step % 20 == 0:
            (mount / other.relative_to(export)).exists()
        if step % 100 == 0:
            wait_for("the mount keeps up", lambda: len(watcher.heard()) >= step // 10)

    def believed():
        names = set()
        for kind, name in map(str.split, watcher.heard()):
            if kind in ("CREATE", "MOVED_TO"):
                names.add(name)
            elif kind in ("DELETE", "MOVED_FROM"):
                names.discard(name)
        return names
    left = {str(path.relative_to(export)) for path in export.rglob("*") if path.is_file()}
    await_same_tree(mount.path, export)
    wait_for("the watcher has heard it all", lambda: believed() == left)
