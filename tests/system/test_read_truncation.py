"""The desktop truncates a file while programs here read it."""
import contextlib
import os
import random
import subprocess
import sys

from harness import KIB, wait_for

ROUNDS = int(os.environ.get("STAGEFS_TRUNCATIONS", 25))
SIZE = 1024 * KIB

# Reads until its input ends, and then prints what went wrong. The file never holds anything but "x".
READER = """
import os, random, select, sys
path, way, size = sys.argv[1], sys.argv[2], int(sys.argv[3])
fd, chance, faults, reads = os.open(path, os.O_RDONLY), random.Random(sys.argv[4]), [], 0
print(flush=True)
while not select.select([0], [], [], 0.0002)[0]:
    offset = 0 if way == "whole" else chance.randrange(size)
    if way == "stat":
        os.fstat(fd)
    elif way == "reopen":
        os.close(fd)
        fd = os.open(path, os.O_RDONLY)
    elif way == "uncached":
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    try:
        data = os.pread(fd, size - offset if way == "whole" else 100_000, offset)
        reads += bool(data)
        if b"\\0" in data:
            faults.append(f"{way}: {data.count(0)} zeroes from {offset + data.index(0)}")
    except OSError as error:
        faults.append(f"{way}: {error}")
print(faults if reads else "it read nothing")
"""


def test_readers_get_neither_zeroes_nor_errors(world, export):
    ways = ["whole", "stat", "reopen", "uncached", "uncached", "random"]
    (export / "file").write_bytes(b"x" * SIZE)
    mount = world.mount()
    chance = random.Random(1)
    with open(export / "file", "ab", buffering=0) as writer, contextlib.ExitStack() as stack:
        readers = []
        for seed, way in enumerate(ways):
            command = [sys.executable, "-c", READER, mount / "file", way, str(SIZE), str(seed)]
            readers.append(stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE,
                                                                stdout=subprocess.PIPE, text=True)))
            stack.callback(readers[-1].kill)
        for reader in readers:
            reader.stdout.readline()
        for _ in range(ROUNDS):
            size = chance.randrange(SIZE // 2)
            writer.truncate(size)
            wait_for("the file shrinks", lambda: (mount / "file").stat().st_size == size)
            writer.write(b"x" * (SIZE - size))
            wait_for("the file grows", lambda: (mount / "file").stat().st_size == SIZE)
        assert [reader.communicate(timeout=60)[0].strip() for reader in readers] == ["[]"] * len(ways)
