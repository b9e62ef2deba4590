"""Exports that are not a roomy local disk: unwatchable, unmounted, full."""
import os

import pytest

from harness import KIB, MIB, assert_same_tree, content, noise, wait_for

SHORT_TTL = ("--estimator", "static", "--ttl", "200ms")
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount a tmpfs")


def test_changes_behind_sshfs_show_after_the_time_to_live(world, behind):
    (behind / "folder").mkdir()
    for name in ("edited", "removed", "folder/same-size"):
        (behind / name).write_bytes(b"old")
    pump = world.start_pump(*SHORT_TTL)
    mount = world.mount()
    assert_same_tree(mount.path, behind, times=False)
    (behind / "edited").write_bytes(b"new and longer")
    (behind / "folder/same-size").write_bytes(b"new")
    (behind / "removed").unlink()
    (behind / "folder/added").write_bytes(b"added")
    for name in ("edited", "removed", "folder/same-size", "folder/added"):
        wait_for(f"{name} shows", lambda: content(mount / name) == content(behind / name))
    assert pump.log().count("cannot be watched") == 1


def test_work_reaches_the_folder_behind_sshfs(world, behind):
    (behind / "log").write_bytes(b"one\n")
    world.start_pump(*SHORT_TTL)
    mount = world.mount()
    for script in ["mkdir -p a/b; echo x > a/b/f; echo two >> log; ln -s b a/link; chmod 600 log",
                   "mv a c; echo y >> c/b/f; echo z > c/b/t; mv c/b/t c/b/g; echo three > t; mv t log",
                   "rm c/link; echo more >> c/b/g"]:
        world.run("sh", "-ec", script, cwd=mount.path)
        mount.cli("sync")
    assert mount.status()["conflicts"] == 0
    assert {str(path.relative_to(behind)): content(path) for path in behind.rglob("*")} == {
        "log": b"three\n", "c": None, "c/b": None, "c/b/f": b"x\ny\n", "c/b/g": b"z\nmore\n"}


@pytest.mark.parametrize("behind", ["dcache_timeout=600,attr_timeout=600,entry_timeout=600"], indirect=True)
def test_the_cache_of_sshfs_hides_no_conflict(world, behind):
    (behind / "file").write_bytes(b"base")
    world.start_pump("--estimator", "static", "--ttl", "10m")
    mount = world.mount()
    assert content(mount / "file") == b"base"
    (behind / "file").write_bytes(b"from behind")
    (mount / "file").write_bytes(b"from the laptop")
    mount.cli("sync")
    assert sorted(map(content, behind.iterdir())) == [b"from behind", b"from the laptop"]


def test_with_no_watches_left_changes_still_show(world, export):
    if world.run("unshare", "-Ur", "true", check=False).returncode:
        pytest.skip("user namespaces are off, so the kernel's limit on watches cannot be lowered")
    folders = [export / str(number) for number in range(6)]
    for folder in folders:
        folder.mkdir()
    pump = world.start_pump("--watches", "100", *SHORT_TTL, start=False)
    limit = 'echo 3 > /proc/sys/user/max_inotify_watches; exec "$@"'
    pump.argv[:0] = ["unshare", "-Ur", "sh", "-c", limit, "-"]
    pump.start()
    mount = world.mount()
    assert_same_tree(mount.path, export)
    for folder in folders:
        (folder / "new").write_bytes(b"new")
    wait_for("every new file shows", lambda: all(content(mount / each.name / "new") for each in folders))
    assert pump.log().count("max_user_watches") == 1
    assert "stagefs_pump_folders_watched 3\n" in pump.cli("metrics")


@needs_root
def test_an_unmounted_export_is_an_outage_and_not_a_deletion(world, export):
    disk = world.folder("disk")
    world.run("mount", "-t", "tmpfs", "tmpfs", disk)
    (disk / "file").write_bytes(b"kept")
    world.run("mount", "--bind", disk, export)
    mount = world.mount()
    assert content(mount / "file") == b"kept"
    wait_for("the pump lets go of the disk", lambda: not world.run("umount", export, check=False).returncode)
    (mount / "written").write_bytes(b"meanwhile")
    mount.await_state("disconnected")
    assert content(mount / "file") == b"kept" and os.listdir(export) == []
    world.run("mount", "--bind", disk, export)
    mount.await_state("connected")
    mount.cli("sync")
    assert content(disk / "written") == b"meanwhile"


@needs_root
def test_a_full_export_refuses_whole_changes_and_takes_them_once_there_is_room(world, export):
    world.run("mount", "-t", "tmpfs", "-o", "size=1M", "tmpfs", export)
    (export / "grown").write_bytes(b"base")
    mount = world.mount()
    data = noise(1200 * KIB)
    (mount / "new").write_bytes(data)
    with open(mount / "grown", "r+b") as file:
        file.write(data)
    (mount / "small").write_bytes(b"fits")
    assert "space" in mount.try_cli("sync").stderr
    assert {path.name: content(path) for path in export.iterdir()} == {"grown": b"base", "small": b"fits"}
    world.run("mount", "-o", f"remount,size={4 * MIB}", export)
    wait_for("the changes go through", lambda: not mount.try_cli("sync").returncode)
    assert content(export / "new") == content(export / "grown") == data
    assert mount.status()["conflicts"] == 0


@needs_root
def test_with_the_state_on_a_full_disk_a_device_can_still_connect_and_delete(world):
    disk = world.folder("disk")
    world.run("mount", "-t", "tmpfs", "-o", "size=4M", "tmpfs", disk)
    export = world.folder("disk/export")
    pump = world.start_pump(export=export, start=False)
    pump.state = pump.argv[pump.argv.index("--state") + 1] = disk / "state"
    pump.start()
    mount = world.mount()
    pump.stop()
    mount.await_state("disconnected")
    with pytest.raises(OSError, match="No space"):
        (export / "hog").write_bytes(bytes(4 * MIB))
    pump.start()
    mount.await_state("connected")
    wait_for("the file shows", (mount / "hog").exists)
    (mount / "hog").unlink()
    mount.cli("sync")
    assert os.listdir(export) == []


def test_a_link_that_sshfs_will_not_read_does_not_spoil_its_folder(world, behind):
    (behind / "file").write_bytes(b"data")
    (behind / "link").symlink_to("/outside")
    mount = world.mount()
    assert sorted(os.listdir(mount.path)) == ["file", "link"] and content(mount / "file") == b"data"
    on_mount, on_desktop = (world.run("readlink", "-v", "link", cwd=root, check=False)
                            for root in (mount.path, world.export))
    assert on_mount == on_desktop
