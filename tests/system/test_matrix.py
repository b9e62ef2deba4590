"""The model test and the main tests of writing, on each kind of desktop. `make matrix` runs all of it."""
import os

import pytest

import test_model_one_laptop as model
import test_write_conflicts as conflicts
import test_write_offline as offline
import test_write_operations as operations
from harness.desktop_kinds import FULL, KINDS, Desktop
from harness.fuzzer import compare_with_a_plain_folder

STEPS, SEEDS = (model.STEPS, model.SEEDS) if FULL else (250, [0])
SCRIPT_NEEDS = {"creating": {"odd names"}, "symlinks": {"long symlinks", "fine times"},
                "hard_links": {"links"}, "fifos_and_sockets": {"fifos"}, "modes_and_times": {"fine times"},
                "using_files_that_have_no_name": {"modes"}}
# Only an inode number tells a rename on the desktop from a removal, or a new folder from an old one.
CASE_NEEDS = {"link-edit": {"links"}} | dict.fromkeys(
    ["edit-rename", "delete-rename", "rename-rename", "create-in-renamed", "create-in-remade",
     "each-into-the-other"], {"lasting inodes"})
OTHERS = [  # a test, and what it needs
    (offline.test_the_state_follows_the_link_and_changes_go_unasked, set()),
    (offline.test_a_paired_laptop_mounts_and_works_with_no_network, set()),
    (offline.test_a_miss_invents_nothing_and_is_fetched_when_the_link_returns, set()),
    (offline.test_unsent_data_fills_the_cache_and_no_more, set()),
    (conflicts.test_a_file_that_stays_open_goes_on_into_its_copy, set()),
    (conflicts.test_a_copy_whose_base_was_never_cached_says_so, set()),
    (conflicts.test_a_conflict_ends_when_its_copy_is_dealt_with_by_hand, set()),
    (conflicts.test_a_laptops_own_changes_never_conflict, {"links", "modes"}),
    (operations.test_a_file_that_was_never_read_can_be_read_after_its_removal, {"lasting inodes"}),
    (operations.test_inode_numbers_and_times_hold_still, {"links", "symlinks", "modes", "folder links"}),
]


def sample(quick, *others):
    return [quick, *others] if FULL else [quick]


@pytest.mark.timeout(300 + STEPS // 10)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("place", sample("inside", "root"))
@pytest.mark.parametrize("kind", KINDS)
def test_model(world, monkeypatch, kind, place, seed):
    folder = "disk" if place == "inside" else ""
    desktop = Desktop(world, monkeypatch, kind, folder)
    if kind == "btrfs":
        desktop.divide("work", "other")
        folder = os.path.join(folder, "work")
    compare_with_a_plain_folder(world, seed, STEPS, folder, desktop.disk.lacks, desktop.reboot)


@pytest.mark.parametrize("pace", sample("offline", "each step sent"))
@pytest.mark.parametrize("kind", KINDS)
def test_operations(world, monkeypatch, kind, pace):
    desktop = Desktop(world, monkeypatch, kind)
    monkeypatch.setattr(operations, "SCRIPTS", [
        each for each in operations.SCRIPTS
        if not desktop.disk.lacks & SCRIPT_NEEDS.get(each.__name__, set())])
    if "folder links" in desktop.disk.lacks:
        monkeypatch.setattr(operations, "folder_links", os.path.isdir)
    desktop.divide("renaming", "hard_links", "removing")
    desktop.when_a_laptop_returns(reboot=True)
    operations.test_operations_match_a_local_disk(world, world.export, pace)


@pytest.mark.parametrize("rival", sample("desktop, rebooted", "desktop", "second laptop"))
@pytest.mark.parametrize("kind", KINDS)
def test_conflicts(world, monkeypatch, kind, rival):
    desktop = Desktop(world, monkeypatch, kind)
    monkeypatch.setattr(conflicts, "CASES", {name: case for name, case in conflicts.CASES.items()
                                             if not desktop.disk.lacks & CASE_NEEDS.get(name, set())})
    desktop.divide("append-append", "delete-edit", "rename-edit", "edit-in-removed")
    desktop.when_a_laptop_returns(reboot="rebooted" in rival)
    conflicts.test_each_kind_of_conflict_keeps_both_sides(world, world.export, rival)


def others():
    """In the quick pass, each kind of desktop gets one of them."""
    for number, (kind, disk) in enumerate(KINDS.items()):
        fitting = [test for test, needs in OTHERS if not needs & disk.lacks]
        for test in fitting if FULL else [fitting[number % len(fitting)]]:
            yield pytest.param(kind, test, id=f"{kind}-{test.__name__}")


@pytest.mark.parametrize("kind, test", others())
def test_others(world, monkeypatch, kind, test):
    Desktop(world, monkeypatch, kind).when_a_laptop_returns(reboot=True)
    test(world, world.export)
