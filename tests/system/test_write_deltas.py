"""Uploads send only what the desktop lacks, however a file is saved or copied."""
import errno
import os
import random

import pytest

from harness import KIB, MIB, content, noise, wait_for
from harness.release import from_release
from harness.writing import (THROUGH, assert_synced, fails_with, go_online, mount_offline, opened, patch, put,
                             unsent)

SIZE = 3 * MIB
OLD = random.Random(1).randbytes(SIZE)
NEW = b"title\n" + OLD[:MIB] + b"an edit" + OLD[MIB + 100:]


def text(seed, size):
    generator = random.Random(seed)
    words = [generator.randbytes(4).hex() for _ in range(200)]
    return " ".join(generator.choices(words, k=size // 9)).encode()


def upload_cost(mount, action):
    """The bytes that go to the desktop for what `action` changes."""
    before = mount.link.bytes_up
    action()
    mount.cli("sync")
    return mount.link.bytes_up - before


def shell(world, mount, script):
    return lambda: world.run("sh", "-ec", f'cd "$1"; new="$2" D="$3"; {script}', "sh",
                             mount.path, world.dir / "new", world.export)


def while_offline(mount, action):
    return lambda: (mount.cli("offline"), action(), mount.cli("online"))


def kept_files(pump):
    """What the pump has open that has no name."""
    folder = f"/proc/{pump.pid}/fd"
    targets = (os.path.realpath(f"{folder}/{fd}") for fd in os.listdir(folder))
    return [target for target in targets if target.endswith("(deleted)") and "/export" in target]


SAVES = {
    "rewrite": 'cat "$new" > f',
    "overwrite": 'dd if="$new" of=f bs=64k conv=notrunc status=none; truncate -r "$new" f',
    "temporary file": 'cat "$new" > t; mv t f',
    "from another folder": 'cat "$new" > folder/t; mv folder/t f',
    "sent before its rename": 'cat "$new" > t; while ! test -e "$D"/t; do sleep 0.02; done; mv t f',
    "backup": 'mv f f~; cat "$new" > f; rm f~',
    "backup elsewhere": 'mv f folder/old; cat "$new" > f',
    "unlink": 'rm f; cat "$new" > f',
    "unlink that is sent": 'rm f; while test -e "$D"/f; do sleep 0.02; done; cat "$new" > f',
    "rsync": 'rsync -I "$new" f',
}


@pytest.mark.parametrize("flags", [(), THROUGH, ("-o", "cache.size=4M")], ids=["plain", "through", "pieces"])
def test_every_way_of_saving_sends_only_what_is_new(world, export, flags):
    (world.dir / "new").write_bytes(NEW)
    (export / "folder").mkdir()
    mount = world.mount(*flags)
    for number, (way, script) in enumerate(SAVES.items()):
        if flags and way in ("from another folder", "sent before its rename", "temporary file"):
            script = "head -c 1 f > /dev/null; " + script  # with no name to go by, the read shows the base
        (export / "next").write_bytes(OLD + bytes(number))
        (export / "next").rename(export / "f")
        wait_for("the old file shows",
                 lambda: (mount / "f").exists() and (mount / "f").stat().st_size == SIZE + number)
        save = shell(world, mount, script)
        if not flags and way == "from another folder":  # only the rename shows the base; it may come late
            save = while_offline(mount, save)
        cost = upload_cost(mount, save)
        assert content(export / "f") == NEW, way
        assert cost < 100 * KIB, way
    assert_synced(mount, export)


def test_sed_sends_only_the_lines_that_it_changed(world, export):
    put(export, {"f": text(1, SIZE).replace(b"0 ", b"\n")})
    mount = world.mount()
    assert upload_cost(mount, shell(world, mount, "sed -i -e 1d -e '5000s/^/more/' f")) < 50 * KIB
    assert_synced(mount, export)


def test_saves_made_offline_are_deltas_after_a_restart(world, export):
    (world.dir / "new").write_bytes(NEW)
    mount = mount_offline(world, {name: OLD for name in "abc"})
    shell(world, mount, 'cat "$new" > a; mv b b~; cat "$new" > b; cat "$new" > t; mv t c')()
    mount.stop()
    assert upload_cost(mount, mount.start) < 200 * KIB
    assert [content(export / name) == NEW for name in "abc"] == [True] * 3


def test_the_search_follows_long_insertions_deletions_and_moves(world, export):
    old = noise(20 * MIB)
    put(export, {"f": old})
    mount = world.mount()
    new = old[14 * MIB:] + random.Random(2).randbytes(5 * MIB) + old[77:6 * MIB]
    assert upload_cost(mount, lambda: put(mount.path, {"f": new})) < 5 * MIB + 300 * KIB
    assert content(export / "f") == new


@pytest.mark.parametrize("make", [lambda seed: random.Random(seed).randbytes(SIZE),
                                  lambda seed: text(seed, SIZE),
                                  lambda seed: text(seed, 300 * KIB), lambda seed: text(seed, 500) * 9000],
                         ids=["noise", "text", "short text", "repeats"])
def test_nothing_in_common_costs_at_most_two_percent_more(world, export, make):
    mount = world.mount()
    put(export, {"f": make(1)})
    (export / "folder").mkdir()
    wait_for("it shows", (mount / "folder").exists)
    plain = upload_cost(mount, lambda: put(mount.path, {"folder/g": make(2)}))
    assert upload_cost(mount, lambda: put(mount.path, {"f": make(2)})) < plain * 1.02 + 200
    assert content(export / "f") == make(2)


def test_small_writes_and_runs_of_new_files_are_not_searched_for(world, export):
    put(export, {"read": OLD[:200 * KIB], "small": OLD[:100 * KIB]})
    mount = world.mount()
    assert upload_cost(mount, lambda: put(mount.path, {"small": OLD[:100 * KIB]})) > 100 * KIB
    content(mount / "read")
    costs = [upload_cost(mount, lambda: put(mount.path, {f"new{n}": OLD[-200 * KIB:]})) for n in range(6)]
    assert max(costs[3:]) + KIB < min(costs[:3]), "the guessing goes on"


def test_a_removed_file_is_kept_only_for_a_moment(world, export, pump):
    put(export, {"f": OLD})
    mount = world.mount()
    (mount / "f").unlink()
    mount.cli("sync")
    assert kept_files(pump)
    mount.cli("offline")
    wait_for("it is let go", lambda: not kept_files(pump))


def test_copies_are_made_on_the_desktop(world, export):
    put(export, {"f": OLD, "g": b"old", **{f"tree/{n}": noise(20_000 + n) for n in range(10)}})
    mount = world.mount()
    for script in ("cp f new", "cp f g", "(echo title; cat f f) > twice", "cp -r tree again",
                   "cp f t; mv t u; rm new", "cp f v; echo x | dd of=v bs=1 seek=99999 conv=notrunc"):
        assert upload_cost(mount, shell(world, mount, script)) < 10_000, script
    assert upload_cost(mount, shell(world, mount, "cat f >> tree/0")) < 100 * KIB, "O_APPEND gives no hint"
    assert content(export / "twice") == b"title\n" + OLD + OLD and content(export / "g") == OLD
    assert_synced(mount, export)


@pytest.mark.parametrize("online", [True, False])
def test_any_range_is_copied_exactly(world, export, online):
    files = {name: bytearray(noise(300_000 + number)) for number, name in enumerate("abc")}
    mount = mount_offline(world, files)
    if online:
        go_online(mount)
    generator = random.Random(3)
    for _ in range(60):
        source, target = generator.choices("abc", k=2)
        start, offset, size = (generator.randrange(400_000) for _ in range(3))
        data = files[source][start:start + size]
        if source == target and abs(start - offset) < len(data):
            continue
        with opened(mount / source, os.O_RDONLY) as reader, opened(mount / target, os.O_WRONLY) as writer:
            assert os.copy_file_range(reader, writer, size, start, offset) == len(data)
        if data:
            files[target] = files[target].ljust(offset, b"\0")
            files[target][offset:offset + len(data)] = data
        patch(mount / source, start // 2, b"x")
        files[source][start // 2] = ord("x")
        assert content(mount / target) == files[target]
    go_online(mount)
    assert_synced(mount, export)
    assert all(content(export / name) == data for name, data in files.items())


@pytest.mark.parametrize("then", ["patched", "cut", "changed on the desktop"])
def test_a_large_write_stays_cached_and_later_changes_win(world, export, then):
    mount = world.mount()
    mount.cli("pin", ".")  # a pin must not fetch what is on its way to the cache
    mount.cli("offline")
    data = bytearray(OLD * 12 + b"end")
    put(mount.path, {"f": data})
    os.link(mount / "f", mount / "link")  # keeps the next write from being merged
    at = len(data) - MIB
    if then == "cut":
        os.truncate(mount / "f", at)
        os.truncate(mount / "f", len(data))
        data[at:] = bytes(MIB)
    else:
        data[at:at + 5] = b"later"
    if then == "patched":
        patch(mount / "f", at, b"later")
    go_online(mount)
    mount.cli("sync")
    if then == "changed on the desktop":
        patch(export / "f", at, b"later")
        wait_for("it shows", lambda: content(mount / "f") == data)
    else:
        wait_for("it is cached", lambda: mount.cli("where", "f") == "f: cached\n")
        assert mount.fetched() == 0
    mount.restart()
    assert content(mount / "f") == data and mount.fetched() == 0


def test_a_file_larger_than_the_cache_is_copied(world, export):
    put(export, {"f": OLD * 3})
    mount = world.mount("-o", "cache.size=2M")
    assert upload_cost(mount, shell(world, mount, "cp f g")) < 100 * KIB
    assert content(export / "g") == OLD * 3


def test_a_copy_that_cannot_be_read_or_stored_fails_at_the_call(world, export):
    put(export, {"cached": OLD, "not cached": OLD[1:]})
    mount = world.mount("-o", "cache.size=5M", "-o", "readahead.files=0")
    mount.cli("pin", mount / "cached")
    content(mount / "cached")
    mount.cli("offline")
    with opened(mount / "g", os.O_WRONLY | os.O_CREAT) as target:
        with opened(mount / "not cached", os.O_RDONLY) as source, fails_with(errno.EHOSTUNREACH):
            os.copy_file_range(source, target, SIZE)
        with opened(mount / "cached", os.O_RDONLY) as source:
            copied = os.copy_file_range(source, target, SIZE)
            with fails_with(errno.ENOSPC):
                os.copy_file_range(source, target, SIZE)
    go_online(mount)
    mount.cli("sync")
    assert 0 < copied < SIZE and content(export / "g") == OLD[:copied]


@pytest.mark.parametrize("change", ["removed", "rewritten with its old mtime"])
def test_a_copy_arrives_when_its_source_is_not_as_it_was(world, export, change):
    mount = mount_offline(world, {"f": OLD})
    shell(world, mount, "cp f g; echo later > later; mv g h")()
    old = (export / "f").stat()
    if change == "removed":
        (export / "f").unlink()
    else:
        patch(export / "f", 2 * MIB, b"other")
        os.utime(export / "f", ns=(old.st_atime_ns, old.st_mtime_ns))
    cost = upload_cost(mount, lambda: go_online(mount))
    assert_synced(mount, export)
    assert content(export / "h") == OLD and (change == "removed" or cost < 100 * KIB)


@pytest.mark.parametrize("dies", ["laptop", "pump", "base"])
def test_a_delta_upload_survives_the_loss_of(world, export, pump, dies):
    put(export, {"f": OLD})
    mount = world.mount()
    new = OLD[:MIB] + random.Random(2).randbytes(MIB) + OLD[MIB:]
    mount.link.throttle(MIB)
    before = mount.link.bytes_up
    put(mount.path, {"f.tmp": new})
    wait_for("it is under way", lambda: mount.link.bytes_up - before > 300 * KIB)
    if dies == "base":
        (export / "f").write_bytes(b"other")
    else:
        victim = mount if dies == "laptop" else pump
        victim.kill()
        victim.start()
    mount.link.throttle(0)
    wait_for("all is sent", lambda: not unsent(mount)["changes"])
    assert content(export / "f.tmp") == new
    assert dies == "base" or mount.link.bytes_up - before < 2 * MIB
    assert_synced(mount, export)


def test_a_pump_of_the_first_release_gets_plain_bytes(world, export):
    put(export, {"f": OLD})
    pump = from_release(world.start_pump(start=False))
    pump.start()
    mount = world.mount(pump=pump)
    assert upload_cost(mount, shell(world, mount, "cp f g; echo 1 | cat - f > t; mv t f; rm g")) > SIZE
    assert_synced(mount, export)
    assert content(export / "f") == b"1\n" + OLD
