"""The harness itself: the other tests are worth only as much as its checks."""
import os
import socket
import time

import pytest

from harness import World, assert_same_tree, wait_for


@pytest.mark.parametrize("script, fault", [
    ("exit 3", "ended with 3"),
    ("kill -SEGV $$", "ended with -11"),
    ("echo 'a.c:1:1: runtime error: overflow'", "runtime error"),
    ("echo '==1==ERROR: LeakSanitizer: leaks' >${ASAN_OPTIONS##*log_path=}.1", "LeakSanitizer"),
])
def test_a_misbehaving_program_is_a_fault(script, fault):
    world = World()
    process = world.spawn("sh", "-c", f"ulimit -c 0; {script}")
    wait_for("it ends", lambda: not process.is_running())
    faults = world.close()
    world.remove()
    assert any(fault in each for each in faults)


@pytest.mark.parametrize("change", [
    lambda path: path.write_text("two") and os.utime(path, ns=(1, 1)),
    lambda path: os.utime(path, ns=(1, 2)),
    lambda path: path.chmod(0o700),
    lambda path: path.unlink(),
], ids=["content", "mtime", "mode", "absence"])
def test_tree_comparison_sees_a_difference(world, change):
    for name in "ab":
        (world.folder(f"{name}/deep") / "file").write_text("one")
        os.utime(world.dir / name / "deep/file", ns=(1, 1))
    assert_same_tree(world.dir / "a", world.dir / "b")
    change(world.dir / "b/deep/file")
    with pytest.raises(AssertionError):
        assert_same_tree(world.dir / "a", world.dir / "b")


def test_the_proxy_delays_holds_cuts_and_counts(world):
    with socket.create_server(("127.0.0.1", world.free_port())) as listener:
        link = world.proxy(listener.getsockname()[1])
        with socket.create_connection(("127.0.0.1", link.port)) as near, listener.accept()[0] as far:
            link.delay(0.1)
            start = time.monotonic()
            near.send(b"up")
            assert far.recv(9) == b"up" and time.monotonic() - start >= 0.05

            link.black_hole("down")
            far.send(b"down")
            wait_for("the bytes are caught", lambda: link.is_holding)
            assert (link.bytes_up, link.bytes_down) == (2, 0)
            link.restore()
            assert near.recv(9) == b"down" and link.bytes_down == 4

            link.cut()
            assert near.recv(9) == b"" and far.recv(9) == b""
            with pytest.raises(ConnectionResetError):
                with socket.create_connection(("127.0.0.1", link.port)) as late:
                    late.recv(9)
            assert link.connections == 1
