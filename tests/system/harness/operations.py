"""The operation fuzzer's vocabulary: what can be done to a folder, and a seeded choice among it."""
import errno
import fcntl
import os
import random
import shutil
import stat
import struct
import subprocess

from .calls import exchange, rename_no_replace, set_xattrs, xattrs_of
from .sparse import KEEP_SIZE, PUNCH, ZERO, assert_holes_are_zeroes, fallocate
from .trees import CHUNK, noise

SET_TIMES = 10**18  # times before this were set on purpose, and must agree
SHARED = noise(5 * CHUNK) + bytes(2 * CHUNK) + noise(CHUNK, 1)  # cuts of it have much in common
NOISE = noise(16 * CHUNK, 2)
WRITERS, READERS = range(4), range(4, 6)  # the slots for open files
FLOCK = struct.Struct("hhqqi4x")


def facts(status):
    is_folder = stat.S_ISDIR(status.st_mode)
    return (status.st_mode, None if is_folder else (status.st_size, status.st_nlink),
            None if is_folder or status.st_mtime_ns > SET_TIMES else status.st_mtime_ns)


class Side:
    """A folder, with its open files and a process that works in it. Each method is one operation."""

    def __init__(self, root, is_plain=False):
        self.root, self.is_plain, self.files, self.shell = root, is_plain, {}, None

    def run(self, operation):
        """Returns the operation's result, or the name of its errno."""
        try:
            return getattr(self, operation[0])(*operation[1:])
        except OSError as error:
            return errno.errorcode.get(error.errno, "error")

    def open(self, slot, path, flags):
        self.close(slot)
        self.files[slot] = os.open(self.root / path, flags, 0o644)

    def close(self, *slots):
        for slot in slots:
            if slot in self.files:
                os.close(self.files.pop(slot))

    def enter(self, path):
        self.leave()
        self.shell = subprocess.Popen(["sleep", "infinity"], cwd=self.root / path)

    def leave(self):
        if self.shell:
            self.shell.kill()
            self.shell.wait()
        self.shell = None

    def getcwd(self):
        """This looks nothing up, so it shows only what the kernel has been told."""
        if self.shell:
            path = os.readlink(f"/proc/{self.shell.pid}/cwd")
            return "removed" if path.endswith(" (deleted)") else os.path.relpath(path, self.root)

    def on_file(self, slot, name, *arguments):
        result = getattr(os, name)(self.files[slot], *arguments) if slot in self.files else None
        return facts(result) if result and name == "fstat" else result

    def zero(self, slot, mode, offset, size):
        if slot in self.files:
            fd = self.files[slot]
            if self.is_plain and size and mode & KEEP_SIZE and offset >= os.fstat(fd).st_size:
                return  # it changes no byte, and file systems differ on whether it changes the mtime
            if self.is_plain and mode & ZERO:  # the plain folder may be on tmpfs, which can only punch
                fallocate(fd, mode & KEEP_SIZE, offset, size)
                mode = PUNCH
            fallocate(fd, mode, offset, size)

    def flock(self, slot, kind):
        if slot in self.files:
            fcntl.flock(self.files[slot], kind | fcntl.LOCK_NB)

    def lock_range(self, slot, kind, start, size):
        if slot in self.files:
            fcntl.fcntl(self.files[slot], fcntl.F_OFD_SETLK, FLOCK.pack(kind, os.SEEK_SET, start, size, 0))

    def check_holes(self, path):
        assert_holes_are_zeroes(self.root / path)

    def write(self, path, mode, offset, data):
        with open(self.root / path, mode, buffering=0) as file:
            if mode == "r+b":
                file.seek(offset)
            return file.write(data)

    def save(self, path, data):
        """As an editor does. The mount gives the new file the old one's extended attributes by itself."""
        draft, path = self.root / "draft", self.root / path
        draft.write_bytes(data)
        try:
            if self.is_plain and path.is_file():
                set_xattrs(draft, xattrs_of(path))
            os.rename(draft, path)
        except OSError:
            draft.unlink()
            raise

    def copy(self, source, start, size, path, offset):
        with open(self.root / source, "rb") as reader, open(self.root / path, "r+b") as writer:
            done = 0
            while done < size and (copied := os.copy_file_range(reader.fileno(), writer.fileno(), size - done,
                                                                start + done, offset + done)):
                done += copied
            return done

    def read(self, path):
        return (self.root / path).read_bytes()

    def on_path(self, name, path, *arguments):
        result = getattr(os, name)(self.root / path, *arguments)
        return facts(result) if name == "lstat" else sorted(result) if name == "listdir" else result

    def xattrs(self, path):
        return xattrs_of(self.root / path)

    def file_xattrs(self, slot):
        return xattrs_of(self.files[slot]) if slot in self.files else None

    def utime(self, path, time):
        os.utime(self.root / path, ns=(time, time), follow_symlinks=False)

    def symlink(self, path, target):
        os.symlink(target, self.root / path)

    def rename(self, old, new):
        """A file whose extended attributes have been listed keeps its own, so this is no editor's save."""
        os.listxattr(self.root / old, follow_symlinks=False)
        os.rename(self.root / old, self.root / new)

    def rename_no_replace(self, old, new):
        rename_no_replace(self.root / old, self.root / new)

    def exchange(self, one, other):
        exchange(self.root / one, self.root / other)

    def link(self, old, new):
        os.link(self.root / old, self.root / new, follow_symlinks=False)

    def remove_tree(self, path):
        shutil.rmtree(self.root / path)

    def look(self, path):
        """All that can be seen of one name."""
        is_folder = (self.root / path).is_dir()
        return (self.on_path("lstat", path), self.xattrs(path),
                self.run(("on_path", "listdir", path) if is_folder else ("read", path)))


class Chooser:
    """Chooses operations that suit the `plain` folder. It leaves out what the desktop's disk `lacks`."""

    def __init__(self, seed, plain, lacks=()):
        self.random, self.plain, self.lacks = random.Random(seed), plain, lacks
        self.pick = self.random.choice
        self.on_mount, self.on_desktop = self.table(self.mount_choices()), self.table(self.desktop_choices())

    def table(self, choices):
        """Each choice is a weight, a function that makes the operation, and what it needs of the disk."""
        possible = [(make, weight) for weight, make, *needs in choices if not set(needs) & set(self.lacks)]
        makers, weights = zip(*possible)
        return lambda: self.random.choices(makers, weights)[0]()

    def path(self, existing):
        """`existing` is the chance that it names something that is there."""
        folder = ""
        while True:
            entries = sorted((entry.name, entry.is_dir()) for entry in os.scandir(f"{self.plain}/{folder}"))
            folders = [name for name, is_folder in entries if is_folder]
            if folders and folder.count("/") < 3 and self.random.random() < 0.5:
                folder += self.pick(folders) + "/"
            elif entries and self.random.random() < existing:
                return folder + self.pick(entries)[0]
            else:
                return folder + self.pick("abcdefg")

    def folder(self):
        return os.path.dirname(self.path(0)) or self.old()

    def old(self):
        return self.path(0.95)

    def new(self):
        return self.path(0.2)

    def either(self):
        return self.path(0.55)

    def writer(self):
        return self.pick(WRITERS)

    def slot(self):
        return self.pick([*WRITERS, *READERS])

    def size(self):
        return self.pick([0, 1, 100, 4096, 5000, CHUNK, self.random.randrange(3 * CHUNK)])

    def data(self):
        start = self.random.randrange(len(NOISE) - 3 * CHUNK)
        return NOISE[start:start + self.size()]

    def similar_data(self):
        """Large enough for the mount to look for a base on the desktop."""
        start = self.size()
        edit = start + 2 * CHUNK
        return SHARED[start:edit] + b"edit" + SHARED[edit + self.size():len(SHARED) - self.size()]

    def name(self):
        return self.pick(["user.a", "user.b", "user.xdg.tags", "user.\udcff \n"])

    def value(self):
        return self.random.randbytes(self.pick([0, 1, 20, 600]))

    def xattr_edit(self):
        """The name of a call, and its arguments after the file."""
        if self.random.random() < 0.3:
            return "removexattr", self.name()
        return "setxattr", self.name(), self.value(), self.pick([0, 0, 0, os.XATTR_CREATE, os.XATTR_REPLACE])

    def xattr_edit_by_path(self):
        call, *arguments = self.xattr_edit()
        return "on_path", call, self.old(), *arguments

    def copy(self):
        """The range ends within the file, so that a copy to the same file can be repeated."""
        source = self.old()
        size = (self.plain / source).stat().st_size if (self.plain / source).is_file() else 0
        start = self.pick([0, self.random.randint(0, size)])
        length = self.pick([size - start, self.random.randint(0, size - start)])
        return "copy", source, start, length, self.old(), self.size()

    def utime(self):
        path = self.old()
        if "symlink times" in self.lacks and (self.plain / path).is_symlink():
            return "on_path", "lstat", path
        if "fine times" in self.lacks:  # even seconds, after 1980
            return "utime", path, self.random.randrange(SET_TIMES // 2, SET_TIMES, 2 * 10**9)
        return "utime", path, self.random.randrange(SET_TIMES)

    def mount_choices(self):
        pick, size, old, new, writer, slot = self.pick, self.size, self.old, self.new, self.writer, self.slot
        open_flags = [os.O_RDWR | flags for flags in (0, os.O_CREAT, os.O_CREAT | os.O_TRUNC, os.O_APPEND)]
        return [
            (8, lambda: ("write", new(), pick(["wb", "xb"]), 0, self.data())),
            (8, lambda: ("write", old(), pick(["wb", "ab", "r+b"]), size(), self.data())),
            (2, lambda: ("write", old(), pick(["wb", "r+b"]), 0, self.similar_data())),
            (3, lambda: ("save", old(), pick([self.similar_data, self.data])())),
            (4, self.copy),
            (8, lambda: ("read", old())),
            (4, lambda: ("open", writer(), self.either(), pick(open_flags))),
            (1, lambda: ("open", pick(READERS), old(), os.O_RDONLY)),
            (1, lambda: ("close", slot())),
            (6, lambda: ("on_file", writer(), "pwrite", self.data(), size())),
            (5, lambda: ("on_file", slot(), "pread", size(), size())),
            (4, lambda: ("zero", writer(), pick([PUNCH, PUNCH, ZERO, ZERO | KEEP_SIZE]), size(), size())),
            (3, lambda: ("check_holes", old())),
            (2, lambda: ("on_file", writer(), "ftruncate", size())),
            (2, lambda: ("on_file", writer(), pick(["fstat", "fstat", "fsync"]))),
            (1, lambda: ("flock", slot(), pick([fcntl.LOCK_SH, fcntl.LOCK_EX, fcntl.LOCK_UN]))),
            (1, lambda: ("lock_range", slot(), pick([fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK]), size(),
                         size())),
            (1, lambda: ("enter", self.folder())),
            (2, lambda: ("getcwd",)),
            (5, lambda: ("on_path", "mkdir", new())),
            (7, lambda: ("on_path", pick(["unlink", "unlink", "rmdir"]), old())),
            (7, lambda: ("on_path", pick(["lstat", "lstat", "listdir", "readlink"]), old())),
            (2, lambda: ("on_path", "truncate", old(), size())),
            (2, lambda: ("on_path", "chmod", old(), pick([0o700, 0o755, 0o750])), "modes"),
            (2, self.utime),
            (1, lambda: ("symlink", new(), f"no/such/place/{size()}"), "symlinks"),
            (10, lambda: (pick(["rename", "rename", "rename_no_replace"]), old(), self.either())),
            (5, lambda: ("exchange", old(), old()), "exchange"),
            (3, lambda: ("link", old(), new()), "links"),
            (6, self.xattr_edit_by_path, "xattrs"),
            (2, lambda: ("on_file", writer(), *self.xattr_edit()), "xattrs"),
            (4, lambda: ("xattrs", old()), "xattrs"),
            (1, lambda: ("file_xattrs", writer()), "xattrs"),
            (0.3, lambda: ("remove_tree", old())),
        ]

    def desktop_choices(self):
        return [
            (2, lambda: ("write", self.either(), self.pick(["wb", "ab"]), 0, self.data())),
            (2, lambda: ("save", self.old(), self.similar_data())),
            (1, lambda: ("on_path", self.pick(["unlink", "mkdir"]), self.either())),
            (3, lambda: ("rename", self.pick([self.old, self.folder])(), self.either())),
            (2, lambda: ("exchange", self.old(), self.old()), "exchange"),
            (2, self.xattr_edit_by_path, "xattrs"),
        ]
