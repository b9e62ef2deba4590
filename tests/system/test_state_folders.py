"""State on a home that two hosts share, and on file systems that cannot hold it."""
import fcntl
import os
import shutil
import subprocess

import pytest

from harness import content, programs_folder, wait_for
from harness.surrogate_client import Client, make_blobs

LOCK = ".stagefs-lock"
ON_OTHER_HOST = ["unshare", "-Ur", "--uts", "sh", "-c", 'hostname elsewhere && exec "$@"', "-"]


def shared_view(world, folder):
    """What a second NFS client has: the same regular files, but its own folder locks, sockets and FIFOs."""
    view = world.folder("view")
    for path in sorted(folder.rglob("*")):
        if path.is_dir():
            (view / path.relative_to(folder)).mkdir()
        elif path.is_file():
            os.link(path, view / path.relative_to(folder))
    return view


def start_on(world, program, folder, *wrapper):
    """Runs a program that is expected to refuse the folder."""
    listen = ["--listen", "127.0.0.1:0"]
    argv = {"mount": lambda: ["stagefs", "mount", "-f", "-o", "discovery=off", "--state", folder,
                              world.pump.invite(), world.folder("mnt")],
            "pump": lambda: ["stagefs-pump", "serve", *listen, "--state", folder, world.export],
            "surrogate": lambda: ["stagefs-surrogate", "--no-announce", *listen, "--dir", folder]}[program]()
    return world.run(*wrapper, *argv, check=False, seconds=20)


@pytest.fixture
def far_pump(world):
    if subprocess.run([*ON_OTHER_HOST, "true"]).returncode:
        pytest.skip("user namespaces are off, so no process can have another host name")
    pump = world.start_pump(start=False)
    pump.argv[:0] = ON_OTHER_HOST
    pump.start()
    return pump


@pytest.fixture
def exfat(world):
    if os.geteuid() or not (shutil.which("mkfs.exfat") and shutil.which("mount.exfat-fuse")):
        pytest.skip("mounting exFAT needs root, exfatprogs and exfat-fuse")
    image, path = world.dir / "exfat.img", world.folder("exfat")
    world.run("truncate", "-s", "64M", image)
    world.run("mkfs.exfat", image)
    loop = world.run("losetup", "--find", "--show", image, check=False)
    if loop.returncode:
        pytest.skip(f"exFAT needs a loop device: {loop.stderr}")
    world.cleanups.callback(world.run, "losetup", "--detach", loop.stdout.strip())
    mounted = world.run("mount.exfat-fuse", loop.stdout.strip(), path, check=False)
    if mounted.returncode:
        pytest.skip(f"cannot mount exFAT: {mounted.stderr}")
    return path


@pytest.mark.parametrize("program", ["mount", "pump"])
def test_the_lock_holds_across_hosts(world, program):
    folder = world.mount().state if program == "mount" else world.pump.state
    view = shared_view(world, folder)
    start_on(world, program, view).assert_refused(str(view), "in use", status=1)


@pytest.mark.parametrize("program", ["mount", "pump", "surrogate"])
def test_the_lock_of_the_first_release_is_respected(world, program):
    folder = os.open(world.folder("old"), os.O_RDONLY)
    world.cleanups.callback(os.close, folder)
    fcntl.flock(folder, fcntl.LOCK_EX)
    start_on(world, program, world.dir / "old").assert_refused("in use", status=1)


def test_every_locked_folder_has_both_locks(pump, mount):
    [device] = [path.parent for path in pump.state.rglob("logbook.db")]
    for folder in mount.state, pump.state, device:
        assert subprocess.run(["flock", "--nonblock", folder, "true"]).returncode == 1
        with open(folder / LOCK, "r+") as file, pytest.raises(BlockingIOError):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert (pump.state / "pairing" / LOCK).exists()


def test_commands_name_the_host_of_the_pump(world, far_pump):
    world.mount()
    device = far_pump.cli("devices").split()[0]
    view = shared_view(world, far_pump.state)
    for command in ["metrics"], ["revoke", device]:
        world.run("stagefs-pump", *command, "--state", view, check=False).assert_refused("host elsewhere")
    start_on(world, "pump", view).assert_refused("host elsewhere")


def test_an_intent_log_of_another_host_waits_for_its_device(world, far_pump):
    mount = world.mount()
    assert not (mount / "note").exists()  # the folder must be listed before the link goes
    mount.disconnect()
    (mount / "note").write_text("kept")
    far_pump.kill()
    [device] = [path.parent for path in far_pump.state.rglob("logbook.db")]
    del far_pump.argv[:len(ON_OTHER_HOST)]
    far_pump.start()
    world.mount()
    assert content(device / LOCK).startswith(b"elsewhere\n")
    mount.reconnect()
    wait_for("the change arrives", lambda: content(world.export / "note") == b"kept")


@pytest.mark.parametrize("program", ["mount", "pump"])
def test_exfat_is_refused_with_cause_and_cure(world, exfat, program):
    state = exfat / "state"
    start_on(world, program, state).assert_refused(str(state), "no sockets", "no file permissions", "--state")
    assert os.listdir(state) == []


def test_exfat_gets_no_key_and_is_refused_over_ssh(world, exfat):
    world.run("stagefs-pump", "invite", "--state", exfat, check=False).assert_refused("no file permissions")
    options = ("discovery=off,ssh_command=sh -c 'for last; do :; done; exec sh -c \"$last\"',"
               f"pump_command={programs_folder()}/stagefs-pump --state {exfat}")
    world.run("stagefs", "mount", "-o", options, f"desk:{world.export}", world.folder("mnt"),
              check=False).assert_refused(str(exfat), "no file permissions", "pump_command")
    assert os.listdir(exfat) == []


def test_a_surrogate_works_on_exfat(world, exfat):
    surrogate = world.start_surrogate("--dir", exfat / "blobs")
    client, blobs = Client(surrogate.port).register(), make_blobs(3)
    assert client.stage(blobs).status == 200 and client.get_many(blobs) == blobs


@pytest.mark.parametrize("program", ["mount", "pump"])
def test_a_file_system_without_locks_is_refused(world, program):
    if not shutil.which("strace"):
        pytest.skip("strace is needed to make locks fail")
    folder = world.folder("lockless")
    no_locks = ["env", "ASAN_OPTIONS=detect_leaks=0", "strace", "-o", "/dev/null", "-P", folder / LOCK,
                "-e", "inject=/^fcntl:error=ENOLCK"]
    start_on(world, program, folder, *no_locks).assert_refused(str(folder), "has no locks", "local disk")
