"""Mounts that are not running: listing, remounting and forgetting them, and the work that they hold."""
import json
import os
import re
import shutil

import pytest

from harness import content, is_mounted, programs_folder, wait_for
from harness.release import release_folder
from harness.writing import files_of, go_online, mount_offline


class Laptop:
    """Mounts in the background, with default state folders. Its `ssh` runs the pump here, for any host."""

    def __init__(self, world):
        self.world, self.machine, self.path = world, world.machine("laptop"), world.folder("my mount")
        self.machine.env["PATH"] = f"{programs_folder()}:/usr/bin:/bin"
        ssh = self.machine.home / "fake ssh"
        ssh.write_text('#!/bin/sh\nfor last; do :; done\n'
                       f'export HOME={world.dir}\ncd && exec sh -c "$last"\n')
        ssh.chmod(0o755)
        self.ssh = ("-o", "ssh_command='./fake ssh'")

    def run(self, *argv, **options):
        return self.machine.run("stagefs", *argv, **options)

    def mount(self, source, *flags, **options):
        flags += () if source.startswith("stagefs://") else self.ssh
        return self.run("mount", "-o", "discovery=off", *flags, source, self.path, cwd=self.machine.home,
                        **options)

    def leave_unsent(self, name):
        """Writes a file offline, and unmounts. Returns the state folder."""
        os.listdir(self.path)
        self.run("-C", self.path, "offline")
        (self.path / name).write_text("only here")
        state = self.status()["state_folder"]
        self.run("unmount", self.path)
        return state

    def status(self):
        return json.loads(self.run("-C", self.path, "status", "--json").stdout)

    def known(self):
        return {each["source"]: each for each in json.loads(self.run("mounts", "--json").stdout)["mounts"]}

    def assert_told_of(self, state, mounted, words):
        sync, doctor = self.run("sync", self.path), self.run("doctor", self.path, check=False)
        for text, label in [(mounted.stderr, "warning"), (sync.stderr, "warning"),
                            (self.run("status", self.path).stdout, "STRANDED"), (doctor.stdout, "FAULT")]:
            assert re.search(f"{label}.*{words} this same folder.* 1 unsent change .9 B. in {state}", text)
        assert doctor.returncode == 1


@pytest.fixture
def laptop(world):
    laptop = Laptop(world)
    yield laptop
    if is_mounted(laptop.path):
        laptop.run("unmount", laptop.path)


def test_unsent_work_follows_the_export_from_name_to_name(world, laptop):
    invitation = world.pump.invite()
    laptop.mount("desktop:export")
    laptop.run("-C", laptop.path, "config", "set", "cache.size", "7M")
    sources = ["me@desktop:export", invitation, f"other-name:{world.export}", invitation]
    for number, source in enumerate(sources):
        laptop.leave_unsent(f"note{number}")
        said = laptop.mount(source).stderr
        assert "taking along its 1 unsent change" in said and "warning" not in said
        assert laptop.run("sync", laptop.path).stderr == ""
        assert files_of(world.export) == {f"note{each}": b"only here" for each in range(number + 1)}
    status = laptop.status()
    assert (status["cache"]["limit"], status["stranded"], len(laptop.known())) == (7 << 20, [], 1)

    laptop.run("unmount", laptop.path)
    laptop.run("remount", laptop.path)
    assert laptop.status()["state"] != "disconnected" and content(laptop.path / "note0") == b"only here"


def test_work_never_goes_to_another_export_and_is_never_forgotten_silently(world, laptop):
    other = world.folder("other")
    laptop.mount("desktop:export", "--cache", "5M")
    state = laptop.leave_unsent("note")
    assert re.search(f"note +stranded .*{state}", laptop.run("doctor", "-C", other, check=False).stdout)
    laptop.mount("desktop:other", "--state", state, check=False).assert_refused("another desktop", status=1)
    assert laptop.mount("desktop:other").stderr == laptop.run("sync", laptop.path).stderr == ""
    assert [each["same_export"] for each in laptop.status()["stranded"]] == ["no"]
    assert os.listdir(other) == []

    known = laptop.known()
    assert known["desktop:export"] == {
        "mountpoint": str(laptop.path), "source": "desktop:export", "state_folder": state, "mounted": False,
        "unsent": {"changes": 1, "bytes": 9}, "set_aside": False, "trouble": ""}
    assert known["desktop:other"]["mounted"]
    assert f"{state}\n  Not mounted; 1 unsent change (9 B)" in laptop.run("mounts").stdout
    for name, words in [(laptop.path, "several"), (other, "no mount is known"), ("desktop:other", "unmount"),
                        (state, "--discard-unsent")]:
        laptop.run("forget", name, check=False).assert_refused(words, status=1)
    other_state = laptop.leave_unsent("given up")
    assert "discarded 1 unsent change" in laptop.run("forget", "--discard-unsent", "desktop:other").stderr
    assert not os.path.exists(other_state)

    laptop.run("remount", laptop.path, cwd=other)
    assert laptop.status()["cache"]["limit"] == 5 << 20
    laptop.run("unmount", laptop.path)
    assert files_of(world.export) == {"note": b"only here"}

    shutil.copytree(state, other_state, ignore=shutil.ignore_patterns("control"))
    with open(f"{other_state}/state.db", "r+b") as database:
        database.write(b"damaged")
    laptop.run("forget", other_state, check=False).assert_refused("unknown amount")
    laptop.run("forget", "--discard-unsent", other_state)
    assert laptop.run("forget", laptop.path).stderr == ""
    assert laptop.known() == {} and not os.path.exists(state)


def test_work_in_a_named_state_folder_is_pointed_out_and_can_change_names(world, laptop):
    laptop.mount("desktop:export", "--state", world.dir / "named")
    state = laptop.leave_unsent("note")
    laptop.assert_told_of(state, laptop.mount("me@desktop:export"), "is")
    laptop.run("unmount", laptop.path)
    assert laptop.mount("renamed:export", "--state", state).stderr == ""
    laptop.run("unmount", laptop.path)
    assert files_of(world.export) == {"note": b"only here"}
    assert "left for you" in laptop.run("forget", state).stderr
    assert os.path.exists(f"{state}/state.db") and list(laptop.known()) == ["me@desktop:export"]


def test_a_change_that_was_on_its_way_stays_with_its_device(world, laptop):
    link = world.proxy(world.pump.port)
    laptop.mount(world.pump.invite(address=link.address))
    os.listdir(laptop.path)
    link.black_hole("down")
    (laptop.path / "note").write_text("only here")
    wait_for("the desktop has it", (world.export / "note").exists)
    state = laptop.status()["state_folder"]
    link.cut()
    laptop.run("unmount", laptop.path)
    laptop.assert_told_of(state, laptop.mount("desktop:export"), "is")


def test_work_that_the_first_release_left_is_pointed_out_and_sent(world, laptop):
    laptop.machine.programs = release_folder()
    laptop.mount("desktop:export", "-o", "port=2222")
    state = laptop.leave_unsent("note")
    laptop.machine.programs = None
    laptop.assert_told_of(state, laptop.mount("me@desktop:export"), "may be")
    laptop.run("unmount", laptop.path)

    laptop.run("remount", state, check=False).assert_refused("mount point", status=1)
    laptop.run("remount", *laptop.ssh, "-o", "discovery=off", state, laptop.path, cwd=laptop.machine.home)
    assert laptop.status()["source"] == "[desktop]:2222:export"
    assert laptop.run("sync", laptop.path).stderr == "" and files_of(world.export) == {"note": b"only here"}


def test_the_work_of_a_killed_mount_is_listed(mount):
    os.listdir(mount.path)
    mount.cli("offline")
    (mount / "note").write_text("only here")
    mount.kill()
    assert "Not mounted; 1 unsent change (9 B)" in mount.machine.run("stagefs", "mounts").stdout


def test_unsent_work_waits_while_the_pump_serves_another_folder(world, export):
    mount, other = mount_offline(world, {}), world.folder("other")
    (mount / "new").write_bytes(b"for the export")

    def serve(folder):
        world.pump.stop()
        world.pump.argv[-1] = folder
        world.pump.start()
        mount.try_cli("online")

    serve(other)
    wait_for("the mount objects", lambda: "unsent changes to 'export'" in mount.cli("status"))
    serve(export)
    go_online(mount)
    assert (files_of(export), files_of(other)) == ({"new": b"for the export"}, {})
