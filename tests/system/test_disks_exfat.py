"""On exFAT, the mount refuses at the call what the desktop would refuse later."""
import errno
import os

import pytest

from harness import snapshot
from harness.disks import Exfat
from harness.writing import assert_synced, fails_with, files_of, go_online, mount_offline, put
from test_write_conflicts import outcome, reintegrate
from test_write_programs import GIT


@pytest.fixture
def mount(world, export):
    """An offline laptop, with exFAT at `card`."""
    Exfat(world, export / "card")
    put(export / "card", {"img.jpg": b"image", "été": b"summer", "folder/file": b"file"})
    return mount_offline(world, {})


def finish(mount, export):
    go_online(mount)
    assert_synced(mount, export)


def test_links_and_special_files_are_refused_there_and_only_there(mount, export):
    put(mount.path, {"file": b"file", "card/made/file": b"file"})
    makers = [lambda folder: os.link(folder / "file", folder / "twin"),
              lambda folder: os.symlink("file", folder / "link"), lambda folder: os.mkfifo(folder / "fifo")]
    for make in makers:
        make(mount.path)
        for folder in "card/folder", "card/made":
            with fails_with(errno.EPERM):
                make(mount / folder)
    finish(mount, export)


def test_a_name_that_differs_only_in_case_is_taken(mount, export):
    card = mount / "card"
    put(card, {"new": b"new"})
    for name in "IMG.jpg", "ÉTÉ", "Folder", "NEW":
        for make in os.mkdir, lambda path: path.touch(exist_ok=False):
            with fails_with(errno.EEXIST):
                make(card / name)
    put(mount.path, {"name": b"lower", "NAME": b"upper"})
    finish(mount, export)


def test_such_names_from_both_sides_are_a_conflict(mount, export):
    put(mount.path, {"card/folder/notes": b"ours"})
    put(export, {"card/folder/NOTES": b"theirs"})
    assert [each["kind"] for each in reintegrate(mount, export)] == ["create-create"]
    found = {name.lower(): data for name, data in outcome(export / "card/folder").items()}
    assert found == {"file": b"file", "notes": b"theirs", "notes*": b"ours"}


def test_a_rename_can_change_only_the_case(world, mount, export):
    world.run("mv", "img.jpg", "IMG.jpg", cwd=mount / "card")
    (mount / "card/folder").rename(mount / "card/Folder")
    finish(mount, export)
    assert files_of(export / "card") == {"IMG.jpg": b"image", "été": b"summer", "Folder/file": b"file"}


@pytest.mark.parametrize("script", [
    "mv img.jpg aside; mkdir IMG.jpg; rm aside",
    "mv img.jpg aside; mkdir IMG.jpg; mv aside folder/",
    "rm img.jpg; mkdir IMG.jpg; touch IMG.jpg/file; mv IMG.jpg moved; echo new > img.jpg"])
def test_a_name_is_freed_before_another_spelling_takes_it(world, mount, export, script):
    world.run("sh", "-ec", script, cwd=mount / "card")
    shown = files_of(mount / "card")
    finish(mount, export)
    assert files_of(export / "card") == shown and "cannot send" not in mount.log()


def test_forbidden_characters_are_refused(mount, export):
    for character in '"*:<>?\\|\n\x01':
        path = mount / f"card/a{character}b"
        for make in os.mkdir, type(path).touch, (mount / "card/img.jpg").rename:
            with fails_with(errno.EINVAL):
                make(path)
    put(mount.path, {"a:b": b"not on the card"})
    finish(mount, export)


def test_modes_and_times_show_at_once_as_the_desktop_will_have_them(mount, export):
    card = mount / "card"
    put(card, {"written": b"written", "dated": b"dated"})
    (card / "private").touch(0o600)
    (card / "closed").mkdir(0o700)
    (card / "img.jpg").chmod(0o700)
    os.utime(card / "dated", ns=(0, 1_500_000_001_987_654_321))
    shown = snapshot(card)
    go_online(mount)
    mount.cli("sync")
    assert snapshot(export / "card") == shown
    assert_synced(mount, export)


def test_git_leaves_a_sound_repository(world, mount, export):
    for argv in ("init",), ("add", "."), ("commit", "-m", "First"):
        world.run(*GIT, "-C", mount / "card", *argv)
    go_online(mount)
    mount.try_cli("sync")
    world.run(*GIT, "-C", export / "card", "fsck", "--strict")
    assert world.run(*GIT, "-C", export / "card", "show", "HEAD:folder/file").stdout == "file"
    assert_synced(mount, export)
