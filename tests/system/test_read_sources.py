"""A read goes to the source that should finish it first, and to the other if that one fails."""
import random

from harness.staging import PLAIN, await_state, entry, metric, read_all


def test_a_far_surrogate_serves_large_files_and_the_desktop_small_ones(world, surrogate):
    sizes = {"video": 6 << 20, "note": 3000, "letter": 3000, "memo": 3000}
    for name, size in sizes.items():
        (world.export / name).write_bytes(random.Random(name).randbytes(size))
    far = world.proxy(surrogate.port)
    far.delay(0.2)
    mount = world.mount(*PLAIN, surrogates=[far], start=False)
    mount.link.delay(0.04)
    mount.start()
    await_state(mount, "active")
    mount.stage()
    mount.link.throttle(1_250_000)

    assert read_all(world, mount, ["note"]) == 3000 and metric(surrogate, "served_blobs_total") == 0
    # The desktop falls silent while the link still counts as up.
    mount.link.black_hole("down")
    assert read_all(world, mount, ["letter"]) == 0
    mount.link.restore()
    mount.await_state("connected")

    read_all(world, mount, ["video"])
    assert metric(surrogate, "served_blobs_total") > 80 and entry(mount)["state"] == "active"
    mount.link.cut()
    assert read_all(world, mount, ["memo"]) == 0
