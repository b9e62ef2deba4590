"""A mount shows what the desktop has, whatever the names, sizes and shapes."""
import errno
import mmap
import os
import random
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import CHUNK, MIB, assert_same_tree, fill, noise, wait_for

ODD_NAMES = [b"\xc3\xa9", b"e\xcc\x81", b"\xff\xfe", b"a\nb", b" -x%20?#'\"", b"n" * 255, b"Case", b"case",
             b"...", b"back\\slash", b"\x1b[31m", b"'; DROP TABLE entries; --", b"007", b"7", b"7.0", b"*"]


def errno_of(action, *arguments):
    with pytest.raises(OSError) as caught:
        action(*arguments)
    return caught.value.errno


def test_odd_names_sizes_and_kinds_read_the_same(world, export):
    for size in 0, 1, 4095, 4096, CHUNK - 1, CHUNK, CHUNK + 1, 5 * CHUNK + 7:
        (export / f"size{size}").write_bytes(noise(size))
    for name in map(os.fsdecode, ODD_NAMES):
        (export / name).mkdir()
        (export / name / name).write_bytes(os.fsencode(name))
    (export / "empty").mkdir(0o710)
    (export / "zeroes").write_bytes(bytes(3 * CHUNK))
    (export / "zeroes").chmod(0o751)
    os.utime(export / "size1", ns=(0, -1_234_567_891))
    os.utime(export / "size4095", ns=(0, 5_000_000_000_123_456_789))
    for name, target in ("link", "size1"), ("dangling", "/no/such"), ("loop", "loop"), ("long", "x/" * 2000):
        (export / name).symlink_to(target)
    os.mkfifo(export / "fifo")
    with socket.socket(socket.AF_UNIX) as unix:
        unix.bind(str(export / "socket"))
    assert_same_tree(world.mount().path, export)


def test_a_real_tree_reads_the_same(world, export):
    shutil.copytree("/usr/include/linux", export / "linux", symlinks=True)
    assert_same_tree(world.mount().path, export)


def test_a_wide_folder_lists_every_name_once(world, export):
    names = {f"{number:05}-{'x' * (number % 200)}" for number in range(5000)}
    for name in names:
        os.mknod(export / name)
    mount = world.mount()
    for _ in range(2):
        assert sorted(os.listdir(mount.path)) == sorted(names)


def test_a_path_longer_than_path_max_is_reached(world, export):
    def descend(root, make):
        folder = os.open(root, os.O_DIRECTORY)
        for _ in range(30):
            if make:
                os.mkdir("d" * 200, dir_fd=folder)
            parent, folder = folder, os.open("d" * 200, os.O_DIRECTORY, dir_fd=folder)
            os.close(parent)
        file = os.open("file", os.O_WRONLY | os.O_CREAT if make else os.O_RDONLY, dir_fd=folder)
        os.close(folder)
        return open(file, "wb" if make else "rb")

    with descend(export, make=True) as file:
        file.write(b"deep")
    with descend(world.mount().path, make=False) as file:
        assert file.read() == b"deep"


def test_hard_links_are_one_file(world, export):
    (export / "folder").mkdir()
    (export / "one").write_text("shared")
    os.link(export / "one", export / "folder/two")
    mount = world.mount()
    assert os.path.samefile(mount / "one", mount / "folder/two")
    assert (mount / "one").stat().st_nlink == 2
    assert (mount / "folder/two").read_text() == "shared"


def test_a_read_past_four_gibibytes_fetches_only_its_part(world, export):
    with open(export / "sparse", "wb") as file:
        file.seek(5 * 1024 * MIB - 2)
        file.write(b"edge")
    mount = world.mount()
    with open(mount / "sparse", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 100, 5 * 1024 * MIB - 4) == b"\0\0edge"
        assert os.pread(file.fileno(), 100, 6 * 1024 * MIB) == b""
    assert mount.fetched() < 16 * MIB


def test_many_readers_at_random_offsets_get_the_right_bytes(world, export):
    data = noise(8 * MIB)
    (export / "file").write_bytes(data)
    mount = world.mount("--cache", "2M")

    def read(seed):
        chance = random.Random(seed)
        with open(mount / "file", "rb", buffering=0) as file:
            for _ in range(20):
                offset, size = chance.randrange(len(data)), chance.randrange(1, 3 * CHUNK)
                assert os.pread(file.fileno(), size, offset) == data[offset:offset + size]

    with ThreadPoolExecutor(16) as readers:
        list(readers.map(read, range(16)))


def test_files_can_be_mapped_and_run(world, export):
    (export / "file").write_bytes(noise(3 * CHUNK + 5))
    shutil.copy(shutil.which("echo"), export / "echo")
    mount = world.mount()
    with open(mount / "file", "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped:
        assert mapped[:] == noise(3 * CHUNK + 5)
    assert world.run(mount / "echo", "hello").stdout == "hello\n"


def test_errors_are_those_of_a_local_disk(world, export):
    (export / "file").touch()
    (export / "loop").symlink_to("loop")
    mount = world.mount()
    for action, name in [(os.stat, "absent"), (os.stat, "file/below"), (os.stat, "n" * 256),
                         (os.stat, "loop"), (os.listdir, "file"), (os.readlink, "file"), (open, ".")]:
        assert errno_of(action, mount / name) == errno_of(action, export / name), (action, name)


def test_the_mount_has_the_size_of_the_desktops_disk(mount, export):
    def size(path):
        disk = os.statvfs(path)
        return disk.f_blocks * disk.f_frsize // MIB
    wait_for("statfs agrees", lambda: size(mount.path) == size(export))


def test_what_the_pump_may_not_read_gives_eacces_until_it_may(world, export):
    names = fill(export)
    (export / "data/0003").chmod(0)
    (export / "private").mkdir()
    (export / "private/file").write_text("hidden")
    (export / "private").chmod(0)
    pump = world.start_pump(start=False)
    if os.geteuid() == 0:
        pump.argv[:0] = ["setpriv", "--bounding-set=-dac_override,-dac_read_search", "--inh-caps=-all"]
    pump.start()
    mount = world.mount(surrogates=[world.start_surrogate()])
    mount.stage()
    assert errno_of((mount / "data/0003").read_bytes) == errno.EACCES
    assert errno_of(os.listdir, mount / "private") == errno.EACCES
    for name in names[:3] + names[4:]:
        assert (mount / name).read_bytes() == (export / name).read_bytes()
    assert mount.fetched("pump") == 0, "the unreadable file stopped staging"

    (export / "data/0003").chmod(0o644)
    (export / "private").chmod(0o755)
    wait_for("the modes change", lambda: all(
        (mount / name).stat().st_mode & 0o400 for name in ("data/0003", "private")))
    assert_same_tree(mount.path, export)
