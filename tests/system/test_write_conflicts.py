"""Two sides change the same thing, and the data of both survives."""
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

import pytest

from harness import CHUNK, assert_same_tree, await_same_tree, noise, snapshot, wait_for
from harness.writing import (NO_READAHEAD, append, assert_synced, files_of, fsync, go_online, mount_offline,
                             opened, patch, put, save_by_rename, unsent)

BEFORE = {"f.txt": b"base", "d/e/g": b"deep"}
MARK = re.compile(r"\.conflict-[\w-]+?-\d{8}-\d{6}")


@dataclass
class Case:
    """`changed` is how the outcome differs from BEFORE, with * for the mark of a copy."""
    ours: Callable
    theirs: Callable
    changed: dict
    kinds: str


def write(name, data):
    return lambda root: put(root, {name: data})


def add(name, data):
    return lambda root: append(root / name, data)


def save(name, data):
    return lambda root: save_by_rename(root / name, data)


def move(source, target):
    return lambda root: (root / source).rename(root / target)


def remove(name):
    return lambda root: shutil.rmtree(root / name) if (root / name).is_dir() else (root / name).unlink()


def chmod(name):
    return lambda root: (root / name).chmod(0o600)


def both(*steps):
    return lambda root: [step(root) for step in steps]


F = "f.txt"
EDITED = {F: b"theirs", "f*.txt": b"ours"}
CASES = {
    "rewrite-rewrite": Case(write(F, b"ours"), write(F, b"theirs"), EDITED, "edit-edit"),
    "save-save": Case(save(F, b"ours"), save(F, b"theirs"), EDITED, "edit-edit"),
    "save-rewrite": Case(save(F, b"ours"), write(F, b"theirs"), EDITED, "edit-edit"),
    "rewrite-save": Case(write(F, b"ours"), save(F, b"theirs"), EDITED, "edit-edit"),
    "saves-save": Case(both(save(F, b"1"), add(F, b"2"), save(F, b"ours")), save(F, b"theirs"), EDITED,
                       "edit-edit"),
    "append-append": Case(add(F, b"+1"), add(F, b"+2"), {F: b"base+2", "f*.txt": b"base+1"}, "edit-edit"),
    "edit-delete": Case(add(F, b"+1"), remove(F), {F: b"base+1"}, "edit-delete"),
    "save-delete": Case(save(F, b"ours"), remove(F), {F: b"ours"}, "edit-delete"),
    "delete-edit": Case(remove(F), add(F, b"+2"), {F: b"base+2"}, "delete-edit"),
    "delete-save": Case(remove(F), save(F, b"theirs"), {F: b"theirs"}, "delete-edit"),
    "delete-delete": Case(remove(F), remove(F), {F: None}, ""),
    "create-create": Case(write("n", b"1"), write("n", b"2"), {"n": b"2", "n*": b"1"}, "create-create"),
    "create-mkdir": Case(write("n", b"1"), write("n/x", b"2"), {"n/x": b"2", "n*": b"1"}, "create-create"),
    "mkdir-create": Case(write("n/x", b"1"), write("n", b"2"), {"n": b"2", "n*/x": b"1"}, "create-create"),
    "mkdir-mkdir": Case(write("n/m/x", b"1"), write("n/m/y", b"2"), {"n/m/x": b"1", "n/m/y": b"2"}, ""),
    "rename-edit": Case(move(F, "n"), add(F, b"+2"), {F: None, "n": b"base+2"}, ""),
    "rename-save": Case(move(F, "n"), save(F, b"theirs"), {F: None, "n": b"theirs"}, ""),
    "edit-rename": Case(add(F, b"+1"), move(F, "d/n"), {F: None, "d/n": b"base+1"}, ""),
    "rename-delete": Case(move(F, "n"), remove(F), {F: None, "n": b"base"}, "edit-delete"),
    "delete-rename": Case(remove(F), move(F, "n"), {F: None, "n": b"base"}, "delete-edit"),
    "rename-rename": Case(move(F, "a"), move(F, "b"), {F: None, "a": b"base"}, ""),
    "rename-create": Case(move(F, "n"), write("n", b"2"), {F: None, "n": b"2", "n*": b"base"},
                          "create-create"),
    "rename-over-edit": Case(move("d/e/g", F), add(F, b"+2"),
                             {"d/e/g": None, F: b"base+2", "f*.txt": b"deep"}, "edit-edit"),
    "edit-chmod": Case(add(F, b"+1"), chmod(F), {F: b"base+1"}, ""),
    "chmod-edit": Case(chmod(F), add(F, b"+2"), {F: b"base+2"}, ""),
    "create-in-removed": Case(write("d/e/n", b"1"), remove("d"), {"d/e/g": None, "d/e/n": b"1"},
                              "edit-delete"),
    "edit-in-removed": Case(add("d/e/g", b"+1"), remove("d"), {"d/e/g": b"deep+1"}, "edit-delete"),
    "move-into-removed": Case(move(F, "d/e/f"), remove("d"), {F: None, "d/e/g": None, "d/e/f": b"base"},
                              "edit-delete"),
    "create-in-replaced": Case(write("d/n", b"1"), both(remove("d"), write("d", b"2")),
                               {"d/e/g": None, "d": b"2", "d*/n": b"1"}, "edit-edit"),
    "create-in-remade": Case(write("d/n", b"1"), both(remove("d"), write("d/x", b"2")),
                             {"d/e/g": None, "d/x": b"2", "d/n": b"1"}, "edit-delete"),
    "create-in-renamed": Case(write("d/e/n", b"1"), move("d", "m"),
                              {"d/e/g": None, "m/e/g": b"deep", "m/e/n": b"1"}, ""),
    "remove-around-create": Case(remove("d"), write("d/e/n", b"2"), {"d/e/g": None, "d/e/n": b"2"},
                                 "delete-edit"),
    "remove-around-edit": Case(remove("d"), add("d/e/g", b"+2"), {"d/e/g": b"deep+2"},
                               "delete-edit"),
    "rename-around-edit": Case(move("d", "m"), add("d/e/g", b"+2"), {"d/e/g": None, "m/e/g": b"deep+2"}, ""),
    "rename-folder-delete": Case(move("d", "m"), remove("d"), {"d/e/g": None}, "edit-delete"),
    "rename-in-removed": Case(move("d/e/g", "d/e/n"), remove("d"), {"d/e/g": None, "d/e/n": b"deep"},
                              "edit-delete"),
    "each-into-the-other": Case(move("d", "empty/d"), move("empty", "d/empty"), {}, "rename"),
    "save-aside-edit": Case(both(move(F, "f~"), write(F, b"ours"), remove("f~")), write(F, b"theirs"), EDITED,
                            "create-create"),
    "save-aside-delete": Case(both(move(F, "f~"), write(F, b"ours"), remove("f~")), remove(F), {F: b"ours"},
                              ""),
    "edit-and-rename-edit": Case(both(add(F, b"+1"), move(F, "n")), add(F, b"+2"),
                                 {F: b"base+2", "n": b"base+1"}, "delete-edit"),
    "rename-and-edit-edit": Case(both(move(F, "n"), add("n", b"+1")), add(F, b"+2"),
                                 {F: b"base+2", "n": b"base+1"}, "delete-edit"),
    "swap-edit": Case(both(move(F, "x"), move("d/e/g", F), move("x", "d/e/g")), add(F, b"+2"),
                      {F: b"deep", "d/e/g": b"base+2"}, ""),
    "replace-by-folder-edit": Case(both(remove(F), write(F + "/x", b"1")), add(F, b"+2"),
                                   {F: b"base+2", "f*.txt/x": b"1"}, "create-create delete-edit"),
    "link-edit": Case(lambda root: os.link(root / F, root / "n"), add(F, b"+2"),
                      {F: b"base+2", "n": b"base+2"}, ""),
    "truncate-edit": Case(lambda root: os.truncate(root / F, 2), add(F, b"+2"),
                          {F: b"base+2", "f*.txt": b"ba"}, "edit-edit"),
}


def outcome(root):
    return {MARK.sub("*", name): data for name, data in files_of(root).items()}


def before_with(changed):
    return {path: data for path, data in (BEFORE | changed).items() if data is not None}


def folder_for_each(cases):
    return {f"{case}/{name}": data for case in cases for name, data in BEFORE.items()}


def reintegrate(mount, export):
    go_online(mount)
    mount.cli("sync")
    assert unsent(mount) == {"changes": 0, "bytes": 0, "refused": 0}
    await_same_tree(mount.path, export)
    return mount.status()["conflict_list"]


@pytest.mark.parametrize("rival", ["desktop", "desktop, with both programs restarted", "second laptop"])
def test_each_kind_of_conflict_keeps_both_sides(world, export, rival):
    (export / "each-into-the-other/empty").mkdir(parents=True)
    mount = mount_offline(world, folder_for_each(CASES))
    second = world.mount() if rival == "second laptop" else None
    for name, case in CASES.items():
        case.ours(mount / name)
        case.theirs((second or export) / name)
    (mount / "bystander").write_bytes(b"goes on")
    if second:
        assert_synced(second, export)
    if "restarted" in rival:
        mount.kill()
        world.pump.restart()
        mount.start()
    conflicts = reintegrate(mount, export)
    kinds = {name: {each["kind"] for each in conflicts if each["path"].startswith(name + "/")}
             for name in CASES}
    assert {name: outcome(export / name) for name in CASES} == {
        name: before_with(case.changed) for name, case in CASES.items()}
    assert kinds == {name: set(case.kinds.split()) for name, case in CASES.items()}
    assert (export / "bystander").read_bytes() == b"goes on"
    if second:
        await_same_tree(second.path, export)
        assert second.status()["conflicts"] == 0


def test_a_conflict_that_only_the_pump_can_see(world, export):
    """The laptop sends its change before the callback for the desktop's change arrives."""
    put(export, BEFORE)
    mount = world.mount()
    snapshot(mount.path)
    mount.link.black_hole()
    append(mount / F, b"+1")
    put(mount.path, {"after": b"after"})
    sent = mount.link.bytes_up
    append(export / F, b"+2")
    mount.link.black_hole("down")
    wait_for("the change reaches the pump", lambda: mount.link.bytes_up > sent + 150)
    mount.link.restore()
    assert [each["kind"] for each in reintegrate(mount, export)] == ["edit-edit"]
    assert outcome(export) == BEFORE | {F: b"base+2", "f*.txt": b"base+1", "after": b"after"}


def test_a_file_that_stays_open_goes_on_into_its_copy(world, export):
    mount = mount_offline(world, {F: b"base"})
    with opened(mount / F, os.O_RDWR | os.O_APPEND) as fd:
        os.write(fd, b"+1")
        append(export / F, b"+theirs")
        reintegrate(mount, export)
        os.write(fd, b"+2")
        assert os.pread(fd, 100, 0) == b"base+1+2"
    assert len(reintegrate(mount, export)) == 1
    assert outcome(export) == {F: b"base+theirs", "f*.txt": b"base+1+2"}


def test_writing_to_an_open_file_that_the_desktop_has_taken_away(world, export):
    put(export, {"removed": b"base", "saved": b"base"})
    mount = world.mount()
    with open(mount / "removed", "r+b", 0) as removed, open(mount / "saved", "r+b", 0) as saved:
        assert removed.read() == saved.read() == b"base"
        (export / "removed").unlink()
        save_by_rename(export / "saved", b"theirs")
        await_same_tree(mount.path, export)
        for file in removed, saved:
            file.write(b"+1")
    reintegrate(mount, export)
    assert outcome(export) == {"removed": b"base+1", "saved": b"theirs", "saved*": b"base+1"}


def test_a_rename_of_what_neither_side_has_any_more_is_reported(world, export):
    put(export, {"uncached": b"gone", "target": b"target"})
    mount = world.mount(*NO_READAHEAD)
    os.listdir(mount.path)
    mount.cli("offline")
    (mount / "uncached").rename(mount / "target")
    (export / "uncached").unlink()
    assert [(each["path"], each["kind"]) for each in reintegrate(mount, export)] == [("target", "rename")]
    assert files_of(export) == {"target": b"target"}


def test_the_copy_of_a_255_byte_name_fits(world, export):
    names = ["a" * 251 + ".txt", "a" * 250 + "b.txt", "é" * 127 + "x", "b." + "c" * 253]
    mount = mount_offline(world, dict.fromkeys(names, b"base"))
    for name in names:
        put(mount.path, {name: name.encode()})
        put(export, {name: b"theirs"})
    copies = {each["path"]: each["copy"] for each in reintegrate(mount, export)}
    assert files_of(export) == dict.fromkeys(names, b"theirs") | {copies[n]: n.encode() for n in names}
    assert copies[names[0]].endswith(".txt")


def test_a_copy_whose_base_was_never_cached_says_so(world, export):
    base = noise(3 * CHUNK)
    put(export, {"edited.bin": base, "removed.bin": base})
    mount = world.mount(*NO_READAHEAD)
    snapshot(mount.path, data=False)
    mount.cli("offline")
    for name in "edited.bin", "removed.bin":
        patch(mount / name, CHUNK, b"ours")
    put(export, {"edited.bin": b"theirs"})
    (export / "removed.bin").unlink()
    assert [each["partial"] for each in reintegrate(mount, export)] == [True, True]
    copy = bytes(CHUNK) + b"ours" + bytes(2 * CHUNK - 4)
    assert outcome(export) == {"edited.bin": b"theirs", "edited*-partial.bin": copy,
                               "removed*-partial.bin": copy}
    assert mount.cli("conflicts").count("(partial") == 2
    mount.try_cli("conflicts", "resolve", "edited.bin", "--keep", "laptop").assert_refused("partial")
    assert (mount / "edited.bin").read_bytes() == b"theirs"


def test_a_partial_copy_keeps_its_mark_through_later_renames_and_links(world, export):
    put(export, {"edited": noise(2 * CHUNK), "target": b"target"})
    mount = world.mount(*NO_READAHEAD)
    os.listdir(mount.path)
    mount.cli("offline")
    patch(mount / "edited", 0, b"ours")
    os.link(mount / "edited", mount / "twin")
    (mount / "edited").rename(mount / "target")
    put(export, {"edited": b"theirs"})
    assert [each["partial"] for each in reintegrate(mount, export)] == [True]
    copy = b"ours".ljust(2 * CHUNK, b"\0")
    assert outcome(export) == {"edited": b"theirs", "target": b"target", "target*-partial": copy,
                               "twin*-partial": copy}


@pytest.mark.parametrize("theirs", [Path.rename, os.link])
@pytest.mark.parametrize("ours", [Path.unlink, lambda path: save_by_rename(path, b"new")], ids=["rm", "save"])
def test_an_open_file_that_outlives_its_removal_is_an_ordinary_file_again(world, export, ours, theirs):
    mount = mount_offline(world, {"file": b"base"})
    with opened(mount / "file", os.O_RDWR) as fd:
        ours(mount / "file")
        os.write(fd, b"scratch")
        theirs(export / "file", export / "survivor")
        reintegrate(mount, export)
        append(mount / "survivor", b"+1")
        assert (mount / "survivor").stat().st_nlink == 1
        reintegrate(mount, export)
        assert (export / "survivor").read_bytes() == b"base+1"


RESOLVED = {  # a case, the path to name, and what differs from BEFORE once the laptop's or desktop's is kept
    "rewrite-rewrite": (F, {F: b"ours"}, {F: b"theirs"}),
    "create-create": ("n", {"n": b"1"}, {"n": b"2"}),
    "edit-delete": (F, {F: b"base+1"}, {F: None}),
    "delete-edit": (F, {F: None}, {F: b"base+2"}),
}


@pytest.mark.parametrize("keep", ["laptop", "desktop", "both"])
def test_conflicts_are_listed_and_resolved(world, export, keep):
    mount = mount_offline(world, folder_for_each(RESOLVED))
    for name in RESOLVED:
        CASES[name].ours(mount / name)
        CASES[name].theirs(export / name)
    copies = [each["copy"] for each in reintegrate(mount, export)]
    mount.unmount()
    mount.start()
    listing = mount.cli("conflicts")
    assert len(listing.splitlines()) == mount.status()["conflicts"] == 4
    assert all(copy in listing for copy in copies) and "stagefs conflicts" in mount.cli("status")
    for name, (path, laptop, desktop) in RESOLVED.items():
        assert f"{name}/{path}: " in listing
        snapshot(mount / name)
        mount.cli("conflicts", "resolve", f"{name}/{path}", "--keep", keep)
        changed = {"laptop": laptop, "desktop": desktop, "both": CASES[name].changed}[keep]
        assert outcome(mount / name) == before_with(changed)
    assert mount.cli("conflicts") == ""
    assert_synced(mount, export)


def test_a_conflict_ends_when_its_copy_is_dealt_with_by_hand(world, export):
    mount = mount_offline(world, {"a": b"base", "b": b"base"})
    put(mount.path, {"a": b"ours", "b": b"ours"})
    put(export, {"a": b"theirs", "b": b"theirs"})
    first, second = reintegrate(mount, export)
    mount.try_cli("conflicts", "resolve", "c", "--keep", "both").assert_refused("no conflict at c")
    mount.try_cli("conflicts", "resolve", "a", "--keep", "mine").assert_refused("laptop", "desktop", "both")
    mount.try_cli("conflicts", "resolve", "a").assert_refused("--keep")
    (mount / first["copy"]).unlink()
    (mount / second["copy"]).rename(mount / "b")
    assert_synced(mount, export)
    assert files_of(export) == {"a": b"theirs", "b": b"ours"}


def test_a_laptops_own_changes_never_conflict(world, export):
    local, mount = world.folder("local"), world.mount()
    mount.link.delay(0.02)
    for turn in range(40):
        for root in local, mount.path:
            save_by_rename(root / "saved", b"turn %d" % turn)
            append(root / "log", b"turn %d\n" % turn)
            os.link(root / "log", root / "twin")
            (root / "twin").chmod(0o600 + turn % 8)
            (root / "twin").rename(root / f"old{turn}")
            if turn % 3:
                (root / "log").unlink()
        fsync(mount / "saved")
        if turn % 13 == 12:
            mount.link.cut()
            mount.link.restore()
    assert_synced(mount, export)
    assert_same_tree(export, local, times=False)


def test_a_folder_that_is_put_back_elsewhere_forgets_its_old_place(world, export):
    mount = mount_offline(world, {"gone/folder/old": b"old"})
    (mount / "new").mkdir()
    (mount / "gone/folder").rename(mount / "new/folder")
    (export / "gone").rename(world.dir / "outside")
    go_online(mount)
    for data in b"one", b" two":
        append(mount / "new/folder/file", data)
        mount.cli("sync")
    assert files_of(export) == {"new/folder/file": b"one two"}
    assert [conflict["path"] for conflict in mount.status()["conflict_list"]] == ["new/folder"]
