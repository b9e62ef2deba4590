"""Mounting and unmounting, and each way in which starting a program can be refused."""
import errno
import os
import signal

import pytest

from harness import content, is_mounted, wait_for


def attempt(mount, replacing=None, foreground=True):
    """Runs the mount's command to its end, with some of its words replaced."""
    argv = [(replacing or {}).get(word, word) for word in mount.argv if foreground or word != "--foreground"]
    return mount.machine.run(*argv, check=False)


def refused(mount, *words, replacing=None):
    for foreground in True, False:
        result = attempt(mount, replacing, foreground)
        result.assert_refused(*words)
        assert mount.source[-38:-6] not in result.stderr, "the token was printed"
        assert not is_mounted(mount.path)


def test_mount_returns_once_it_works_and_unmount_frees_the_state(world, export):
    (export / "file").write_text("hello")
    mount = world.mount(start=False)
    for _ in range(2):
        assert attempt(mount, foreground=False).returncode == 0
        assert (mount / "file").read_text() == "hello"
        assert mount.status()["state"] == "connected"
        mount.machine.run("stagefs", "unmount", mount.path)
        assert not is_mounted(mount.path)


def test_relative_paths_and_the_default_state_folder_work_in_the_background(world, export, pump):
    (export / "file").write_text("hello")
    laptop = world.machine("laptop")
    (laptop.home / "my files,1").mkdir()
    laptop.run("stagefs", "mount", "-o", "discovery=off", f" {pump.invite()}\r\n", "my files,1/",
               cwd=laptop.home)
    assert (laptop.home / "my files,1/file").read_text() == "hello"
    assert "cached" in laptop.run("stagefs", "where", "file", cwd=laptop.home / "my files,1").stdout
    laptop.run("stagefs", "unmount", "my files,1", cwd=laptop.home)
    assert not is_mounted(laptop.home / "my files,1")


def test_each_way_of_ending_a_mount_is_clean(world, mount):
    mount.unmount()
    for end in (lambda: mount.send_signal(signal.SIGINT), lambda: world.run("fusermount3", "-u", mount.path)):
        mount.start()
        end()
        assert mount.wait() == 0 and not is_mounted(mount.path)


def test_an_ordinary_user_gets_in_while_the_first_listing_is_on_its_way(world):
    (world.export / "file").write_bytes(b"data")
    mount = world.mount(start=False)
    mount.link.delay(1)
    mount.start(connected=False)
    ordinary = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    assert world.run(*ordinary, "cat", mount / "file").stdout == "data"


def test_a_busy_mount_is_left_working(world, export):
    (export / "file").write_text("hello")
    mount = world.mount()
    with open(mount / "file") as file:
        mount.machine.run("stagefs", "unmount", mount.path, check=False).assert_refused(str(mount.path))
        assert file.read() == "hello"
    mount.unmount()


def test_a_stale_mount_is_cleaned_up_by_the_next(world, export):
    (export / "file").write_text("hello")
    mount = world.mount()
    with open(mount / "file", "rb", buffering=0):
        mount.kill(leave_stale=True)
        with pytest.raises(OSError) as caught:
            os.listdir(mount.path)
        assert caught.value.errno == errno.ENOTCONN
        mount.start()
    assert (mount / "file").read_text() == "hello"
    mount.unmount()


def test_unmount_removes_a_stale_mount(mount):
    mount.kill(leave_stale=True)
    mount.machine.run("stagefs", "unmount", mount.path)
    assert not is_mounted(mount.path)


def test_status_has_the_promised_fields(world):
    status = world.mount("--cache", "16M").status()
    assert status["state"] == "connected" and status["surrogates"] == [] and status["conflicts"] == 0
    for group, fields in {"cache": {"bytes": 0, "limit": 16 << 20}, "fetched": {"surrogate": 0, "pump": 0},
                          "staging": {"files": 0, "bytes": 0, "pending": 0},
                          "unsent": {"changes": 0, "bytes": 0}}.items():
        assert fields.items() <= status[group].items()


def test_a_mistyped_invitation_is_refused(world):
    mount = world.mount(start=False)
    for text in mount.source[:-9], mount.source[:-9] + "x" + mount.source[-8:]:
        refused(mount, "invitation", replacing={mount.source: text})
    mount.start()


def test_a_used_invitation_is_refused(world, mount, export):
    refused(world.mount(source=mount.source, start=False), "invitation", "used")
    (export / "file").write_text("still mine")
    wait_for("the first laptop goes on", lambda: content(mount / "file") == b"still mine")


def test_an_expired_invitation_is_refused(world, pump):
    refused(world.mount(source=pump.invite("--expires", "1ms"), start=False), "invitation", "expired")


def test_a_pump_with_another_key_is_refused(world):
    mount = world.mount()
    mount.stop()
    mount.link.retarget(world.start_pump().port)
    refused(mount, "key")


def test_a_first_mount_needs_its_pump(world, pump):
    port = world.free_port()
    refused(world.mount(source=pump.invite(address=f"127.0.0.1:{port}"), start=False), str(port))


def test_a_bad_mount_point_is_refused_before_the_invitation_is_spent(world):
    mount = world.mount(start=False)
    (world.dir / "plain-file").touch()
    for path in world.dir / "plain-file/below", world.dir / "plain-file":
        refused(mount, str(path), replacing={mount.path: path})
    world.mount(source=mount.source)


def test_a_state_folder_or_mount_point_in_use_is_refused(world, mount):
    attempt(mount, {mount.path: world.folder("second")}).assert_refused(str(mount.state), "in use")
    other = world.mount(start=False)
    attempt(other, {other.path: mount.path}).assert_refused(str(mount.path))
    assert mount.status()["state"] == "connected"


@pytest.mark.parametrize("flag, value", [
    ("--cache", "lots"), ("--cache", "-5M"), ("--surrogate", "ftp://127.0.0.1"), ("--surrogate", "http://"),
    ("-o", "no_such_option")])
def test_a_bad_size_url_or_option_is_named(world, flag, value):
    refused(world.mount(flag, value, start=False), value)


def test_a_machine_without_fuse_is_told_so(world):
    unshare = ["unshare", "--mount"] + (["--map-root-user"] if os.geteuid() else [])
    if world.run(*unshare, "true", check=False).returncode:
        pytest.skip("hiding /dev/fuse needs a mount namespace, which this user may not make")
    mount = world.mount(start=False)
    mount.argv[:0] = [*unshare, "sh", "-ec", 'mount -t tmpfs none /dev; : >/dev/null; exec "$@"', "sh"]
    refused(mount, "/dev/fuse")


def test_the_pump_refuses_a_missing_folder_and_a_port_or_state_in_use(world, pump):
    other = world.start_pump(start=False)
    for old, new in [(other.export, world.dir / "absent"), (other.address, pump.address),
                     (other.state, pump.state)]:
        attempt(other, {old: new}).assert_refused(str(new).rpartition(":")[2])
