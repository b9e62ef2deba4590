"""Two laptops and the desktop all write. They converge, and nothing is lost that its remover had not seen.

Every write is one line that is never used again. STAGEFS_MODEL_SEEDS makes it longer.
"""
import errno
import os
import random
import re
import shutil

import pytest

from harness import await_same_tree, files_under
from harness.calls import exchange, rename_no_replace
from test_model_one_laptop import SEEDS

ROUNDS = 12
LINE = re.compile(rb"<\w+>")
EXPECTED_ERRORS = {errno.ENOENT, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENOTEMPTY, errno.EINVAL,
                   errno.EHOSTUNREACH, errno.ESTALE}


class Writers:
    def __init__(self, seed):
        self.random, self.count, self.owed, self.history = random.Random(seed), 0, set(), []

    def path(self, root):
        return root.joinpath(*self.random.choices(["x", "y"], k=self.random.choice([0, 0, 1, 1, 2])),
                             self.random.choice(["a.txt", "b.txt", "c"]))

    def folder(self, root):
        return root.joinpath(*self.random.choices(["x", "y"], k=self.random.choice([1, 1, 2])))

    def write(self, path, mode):
        self.count += 1
        line = b"<line%d>" % self.count
        with open(path, mode) as file:
            file.write(line)
        self.owed.add(line)

    def destroy(self, path, action):
        """Reads the file before destroying it, and records its lines as removed on purpose."""
        files = files_under(path) if path.is_dir() else [path] if path.exists() else []
        seen = {line for file in files for line in LINE.findall(file.read_bytes())}
        action()
        self.owed -= seen

    def save_by_rename(self, path):
        temporary = path.with_name(f"new{self.count}")
        self.write(temporary, "xb")
        self.destroy(path, lambda: os.rename(temporary, path))

    def act(self, root, alone):
        """Destroys files only if `alone`. Otherwise a line could arrive between the read and the removal."""
        path, other = self.path(root), self.path(root)
        folder, other_folder = self.folder(root), self.folder(root)
        actions = [
            ("append", lambda: self.write(path, "ab")),
            ("append", lambda: self.write(path, "ab")),
            ("create", lambda: self.write(path, "xb")),
            ("read", path.read_bytes),
            ("mkdir", folder.mkdir),
            ("rmdir", folder.rmdir),
            ("chmod", lambda: path.chmod(self.random.choice([0o600, 0o644]))),
            ("rename", lambda: rename_no_replace(path, other)),
            ("rename folder", lambda: rename_no_replace(folder, other_folder)),
            ("exchange", lambda: exchange(path, other)),
            ("exchange folders", lambda: exchange(folder, other_folder)),
            ("tag", lambda: os.setxattr(path, "user.tag", b"%d" % self.count)),
        ] + alone * [
            ("overwrite", lambda: self.destroy(path, lambda: self.write(path, "wb"))),
            ("save", lambda: self.save_by_rename(path)),
            ("unlink", lambda: self.destroy(path, path.unlink)),
            ("replace", lambda: path == other or self.destroy(other, lambda: os.rename(path, other))),
            ("remove tree", lambda: self.destroy(folder, lambda: shutil.rmtree(folder))),
        ]
        name, action = self.random.choice(actions)
        try:
            action()
            self.history.append(f"{name} {path} {other} {folder} {other_folder} ({self.count})")
        except OSError as error:
            assert error.errno in EXPECTED_ERRORS, (name, error)


def converge(world, laptops):
    for laptop in laptops:
        laptop.cli("online")
    for laptop in laptops:
        laptop.cli("sync")
    for laptop in laptops:
        await_same_tree(laptop.path, world.export)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("seed", SEEDS)
def test_three_writers_converge_and_lose_nothing(world, seed):
    laptops, writers = [world.mount(), world.mount()], Writers(seed)
    for laptop in laptops:
        laptop.link.delay(0.01)
    for _ in range(ROUNDS):
        for laptop in laptops:
            laptop.cli("offline")
        for _ in range(60):
            writers.act(writers.random.choice([world.export, *(laptop.path for laptop in laptops)]), True)
        if writers.random.random() < 0.3:
            world.pump.restart()
        for laptop in laptops:
            laptop.cli("online")
        for _ in range(writers.random.choice([0, 60])):
            writers.act(writers.random.choice(laptops).path, False)
        converge(world, laptops)
        found = {line for file in files_under(world.export) for line in LINE.findall(file.read_bytes())}
        assert not writers.owed - found, "\n".join(writers.history).replace(str(world.dir), "")
        assert not list(world.export.rglob("stagefs-moving-*"))
        writers.history.clear()
    assert writers.count > 100 and any(laptop.status()["conflicts"] for laptop in laptops)
