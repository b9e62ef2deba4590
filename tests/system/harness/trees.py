"""Making and comparing folders of files."""
import hashlib
import os
import random
import stat
from pathlib import Path

from .waiting import wait_for

KIB, MIB = 1024, 1024 * 1024
CHUNK = 64 * KIB


def noise(size: int, seed: int | str = 0) -> bytes:
    """Incompressible bytes, the same for the same seed."""
    return random.Random(seed).randbytes(size)


def fill(root: Path, count: int = 10, size: int = 20_000, folder: str = "data") -> list[Path]:
    """Writes files of noise, and returns their paths relative to `root`."""
    (root / folder).mkdir(parents=True, exist_ok=True)
    names = [Path(folder, f"{number:04}") for number in range(count)]
    for name in names:
        (root / name).write_bytes(noise(size, str(name)))
    return names


def content(path: Path) -> bytes | None:
    """The file's bytes, or None if there is no such file."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def files_under(folder: Path) -> list[Path]:
    """Every file in the folder and below, except lock files. A program may be removing them meanwhile."""
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return sorted(path for path in paths if path.is_file() and path.name != ".stagefs-lock")


def disk_use(folder: Path) -> int:
    """Bytes of disk that the files under `folder` take, while a program may be changing them."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            try:
                total += os.lstat(os.path.join(parent, name)).st_blocks * 512
            except FileNotFoundError:
                pass
    return total


def snapshot(root: Path, times: bool = True, data: bool = True) -> dict[str, dict[str, object]]:
    """Every entry's type and mode. Non-folders also have size, mtime, and link target or hash."""
    found: dict[str, dict[str, object]] = {}
    folders = [""]
    while folders:
        folder = folders.pop()
        for name in os.listdir(root / folder):
            relative = os.path.join(folder, name)
            status = os.lstat(root / relative)
            assert relative not in found, f"{relative!r} is listed twice"
            facts = found.setdefault(relative, {})
            facts["mode"] = stat.filemode(status.st_mode)
            if stat.S_ISDIR(status.st_mode):
                folders.append(relative)
                continue
            facts["size"] = status.st_size
            if times:
                facts["mtime"] = status.st_mtime_ns
            if stat.S_ISLNK(status.st_mode):
                facts["target"] = os.readlink(root / relative)
            elif stat.S_ISREG(status.st_mode) and data:
                facts["hash"] = hashlib.sha256((root / relative).read_bytes()).hexdigest()[:16]
    return found


def assert_same_tree(one: Path, other: Path, times: bool = True, data: bool = True) -> None:
    __tracebackhide__ = True
    left, right = snapshot(one, times, data), snapshot(other, times, data)
    differences = [f"{name!r}: {left.get(name)} against {right.get(name)}"
                   for name in sorted(left.keys() | right.keys()) if left.get(name) != right.get(name)]
    assert not differences, f"{one} and {other} differ:\n" + "\n".join(differences[:20])


def await_same_tree(mounted: Path, other: Path, after: str = "the last change") -> None:
    """Waits for changes on their way to show. Until they do, a read may fail."""
    __tracebackhide__ = True
    trouble = None

    def same() -> bool:
        nonlocal trouble
        try:
            assert_same_tree(mounted, other)
        except (AssertionError, OSError) as error:
            trouble = error
            return False
        return True

    try:
        wait_for("the trees agree", same)
    except AssertionError:
        raise AssertionError(f"still stale after {after}: {trouble}") from None
