"""After a change on the desktop, only what the cache lacks is fetched."""
import errno
import os
import random
import shutil

import pytest

from harness import CHUNK, KIB, MIB, assert_same_tree, fill, noise, wait_for
from harness.release import from_release

OLD = noise(3 * MIB + 777)


def traffic(mount):
    return mount.link.bytes_up + mount.link.bytes_down


def await_change(mount, export, name="f"):
    def key(path):
        status = path.stat()
        return status.st_size, status.st_ctime_ns
    wait_for("the change shows", lambda: (mount / name).exists() and key(mount / name) == key(export / name))
    # The writer's close is reported later, and would outdate a read under way. Callbacks come in order.
    marker = export.stat().st_mtime_ns - 10 ** 9
    os.utime(export, ns=(marker, marker))
    wait_for("all before it has been heard", lambda: mount.path.stat().st_mtime_ns == marker)


def cost_of_reading(mount, export, name="f"):
    """The bytes on the link for reading the file, once its change has shown."""
    before = traffic(mount)
    await_change(mount, export, name)
    wait_for("the content is the desktop's",
             lambda: (mount / name).read_bytes() == (export / name).read_bytes())
    return traffic(mount) - before


def mount_with(world, data, *flags):
    (world.export / "f").write_bytes(data)
    mount = world.mount(*flags)
    assert (mount / "f").read_bytes() == data
    return mount


def save(export, data, how="rename"):
    if how == "rewrite":
        (export / "f").write_bytes(data)
        return
    (export / "new").write_bytes(data)
    if how == "backup":
        (export / "f").rename(export / "f~")
    (export / "new").rename(export / "f")


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def await_cached(mount, name="f"):
    wait_for("it is cached again",
             lambda: "cached" in mount.cli("where", name).replace("partly cached", ""), 60)


def text(size, seed):
    """Lines of a log, which compress to about a fifth."""
    choose = random.Random(seed)
    return "".join(f"2024-05-01 worker {choose.randrange(9)} answered request "
                   f"{choose.randrange(10 ** 9)} in time\n"
                   for _ in range(size // 50)).encode()[:size]


@pytest.mark.parametrize("size", [100, 100 * KIB, len(OLD)])
def test_a_new_version_of_the_same_bytes_fetches_nothing(world, export, size):
    mount = mount_with(world, OLD[:size])
    for change in (lambda: os.utime(export / "f"), lambda: (export / "f").chmod(0o600),
                   lambda: os.link(export / "f", export / "link"), lambda: save(export, OLD[:size])):
        change()
        assert cost_of_reading(mount, export) < 10 * KIB
    assert mount.fetched() == size


def test_edits_in_place_cost_their_size(world, export):
    mount = mount_with(world, OLD)
    for offset, data in (len(OLD), b"a line\n"), (MIB + 5, noise(4096, 1)), (CHUNK - 2, b"across"):
        overwrite(export / "f", offset, data)
        assert cost_of_reading(mount, export) < 16 * KIB
    os.truncate(export / "f", 2 * MIB + 99)
    assert cost_of_reading(mount, export) < 8 * KIB


@pytest.mark.parametrize("how", ["rename", "backup", "rewrite"])
def test_shifted_data_is_found(world, export, how):
    mount = mount_with(world, OLD)
    data = b"title\n" + OLD
    for data in data, data[:MIB] + data[MIB + 100_000:], data[2 * MIB:]:
        save(export, data, how)
        assert cost_of_reading(mount, export) < 50 * KIB
    if how == "backup":
        assert cost_of_reading(mount, export, "f~") < 8 * KIB


def test_a_shift_of_more_than_a_part_is_found(world, export):
    mount = mount_with(world, OLD)
    added = noise(9 * MIB + 1, 1)
    save(export, added + OLD, "rewrite")
    assert cost_of_reading(mount, export) < len(added) + 200 * KIB
    wait_for("the old chunks go", lambda: mount.status()["cache"]["bytes"] < len(added + OLD) + CHUNK)


def test_a_full_cache_gives_up_the_chunks_that_were_used(world, export):
    data = noise(10 * MIB)
    mount = mount_with(world, data, "--cache", "12M")
    save(export, b"title\n" + data, "rewrite")
    assert cost_of_reading(mount, export) < 200 * KIB


@pytest.mark.parametrize("make, size", [(noise, 2 * MIB), (text, 2 * MIB), (noise, 200 * KIB)])
def test_nothing_in_common_costs_two_percent_more_at_most(world, export, make, size):
    mount = mount_with(world, make(3 * MIB, 1))
    (export / "other").write_bytes(make(size, 2))
    await_change(mount, export, "other")
    plain = cost_of_reading(mount, export, "other")
    save(export, make(size, 2))
    await_change(mount, export)
    assert cost_of_reading(mount, export) <= plain * 1.02


def test_one_spot_of_a_large_file_costs_one_parts_digests(world, export):
    mount = mount_with(world, OLD * 8)
    overwrite(export / "f", 8 * len(OLD), b"a line\n")
    await_change(mount, export)
    before = traffic(mount)
    with open(mount / "f", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 100, 3 * len(OLD)) == OLD[:100]
    assert traffic(mount) - before < 6 * KIB
    assert "partly cached" in mount.cli("where", "f")


def test_old_bytes_are_not_shown_offline_even_after_a_kill(world, export):
    mount = mount_with(world, OLD)
    times = (export / "f").stat()
    overwrite(export / "f", 0, b"changed")
    os.utime(export / "f", ns=(times.st_atime_ns, times.st_mtime_ns))
    await_change(mount, export)
    (mount / "commit").touch()
    mount.cli("sync")
    mount.kill()
    mount.link.cut()
    mount.start(connected=False)
    with pytest.raises(OSError) as raised:
        (mount / "f").read_bytes()
    assert raised.value.errno == errno.EHOSTUNREACH
    mount.reconnect()
    cost_of_reading(mount, export)
    assert mount.fetched() <= CHUNK


def test_an_own_write_does_not_revive_an_old_chunk(world, export):
    mount = mount_with(world, OLD)
    overwrite(export / "f", len(OLD), b"longer")
    overwrite(export / "f", 20_000, b"theirs")
    await_change(mount, export)
    overwrite(mount / "f", 10, b"ours")
    mount.cli("sync")
    expected = OLD[:10] + b"ours" + OLD[14:20_000] + b"theirs" + OLD[20_006:] + b"longer"
    assert (mount / "f").read_bytes() == expected
    assert mount.fetched() < len(OLD) + 2 * CHUNK


def test_a_touched_file_becomes_readable_offline_by_itself(world, export):
    mount = mount_with(world, OLD)
    os.utime(export / "f")
    await_change(mount, export)
    await_cached(mount)
    mount.disconnect()
    assert (mount / "f").read_bytes() == OLD
    assert mount.fetched() == len(OLD)


def test_a_restored_folder_keeps_the_cache(world, export):
    names = fill(export, 3, 3 * CHUNK) + fill(export, 3, 1000, "data/small")
    mount = world.mount()
    assert_same_tree(mount.path, export)
    mount.stop()
    shutil.copytree(export / "data", export / "restored")
    shutil.rmtree(export / "data")
    (export / "restored").rename(export / "data")
    mount.start()
    for name in names:
        await_change(mount, export, name)
    assert (mount / names[0]).read_bytes() == (export / names[0]).read_bytes()
    for name in names:
        await_cached(mount, name)
    mount.disconnect()
    assert_same_tree(mount.path, export)
    assert mount.fetched() == 0


def test_a_pinned_log_costs_its_new_lines(world, export):
    mount = mount_with(world, OLD, "--cache", "4M")
    mount.cli("pin", "f")
    before = traffic(mount)
    for number in range(5):
        overwrite(export / "f", len(OLD) + 7 * number, b"a line\n")
        await_change(mount, export)
        await_cached(mount)
    assert traffic(mount) - before < 40 * KIB
    save(export, noise(len(OLD) - MIB, 1), "rewrite")
    await_change(mount, export)
    await_cached(mount)
    mount.disconnect()
    assert (mount / "f").read_bytes() == (export / "f").read_bytes()


def test_a_file_that_keeps_growing_can_be_read(world, export):
    mount = mount_with(world, OLD[:MIB])
    mount.link.delay(0.03)
    writer = world.spawn("sh", "-c", f"while echo line >>'{export}/f'; do sleep 0.1; done")
    for offset in range(3):
        overwrite(export / "f", offset * 5 * CHUNK, b"changed")
        with open(mount / "f", "rb", buffering=0) as file:
            wait_for("the edit shows", lambda: os.pread(file.fileno(), 7, offset * 5 * CHUNK) == b"changed")
    writer.kill()


def test_a_pump_of_the_first_release_sends_whole_chunks(world, export):
    (export / "f").write_bytes(OLD[:MIB])
    pump = world.start_pump(start=False)
    from_release(pump).start()
    mount = world.mount(pump=pump)
    cost_of_reading(mount, export)
    overwrite(export / "f", 5, b"changed")
    assert cost_of_reading(mount, export) > MIB
    assert mount.status()["cache"]["bytes"] == MIB
