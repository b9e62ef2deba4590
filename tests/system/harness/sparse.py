"""Making sparse files, and finding their holes."""
import ctypes
import errno
import os

KEEP_SIZE, ZERO = 1, 16
PUNCH = 2 | KEEP_SIZE
LIBC = ctypes.CDLL(None, use_errno=True)


def fallocate(fd, mode, offset, size):
    if LIBC.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(size)):
        raise OSError(ctypes.get_errno(), "fallocate")


def punch(path, offset, size, mode=PUNCH):
    with open(path, "r+b", buffering=0) as file:
        fallocate(file.fileno(), mode, offset, size)


def make_sparse(path, size, pieces):
    """`pieces` maps offsets to bytes."""
    with open(path, "wb", buffering=0) as file:
        for offset, data in pieces.items():
            os.pwrite(file.fileno(), data, offset)
        file.truncate(size)


def data_ranges(fd):
    ranges, end = [], 0
    while True:
        try:
            start = os.lseek(fd, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return ranges
        end = os.lseek(fd, start, os.SEEK_HOLE)
        ranges.append((start, end))


def pieces_of(path):
    """The inverse of make_sparse."""
    with open(path, "rb", buffering=0) as file:
        fd = file.fileno()
        return {start: os.pread(fd, end - start, start) for start, end in data_ranges(fd)}


def assert_holes_are_zeroes(path):
    """A copy that skips the holes, as cp and tar do, has the file's content."""
    pieces, whole = pieces_of(path) if path.is_file() else {}, path.read_bytes()
    copy = bytearray(len(whole))
    for start, data in pieces.items():
        copy[start:start + len(data)] = data
    assert copy == whole and (path.stat().st_blocks or not any(whole))
