"""`make lint-structure` on small made-up trees, and `make compile_commands.json`."""
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness.writing import put

ROOT = Path(__file__).parents[2]


def faults_in(root, files):
    put(root, {name: text.encode() for name, text in files.items()})
    result = subprocess.run([sys.executable, "-B", ROOT / "scripts/check_structure.py", root],
                            capture_output=True, text=True)
    assert result.returncode == (1 if result.stderr else 0)
    return result.stderr.splitlines()[:-1]


@pytest.mark.parametrize("source, header, fault", [
    ("client-proxy/main.c", '"client-proxy/state/a.h"', None),
    ("client-proxy/cache/a.c", '"client-proxy/cache/a.h"', None),
    ("client-proxy/hoard/a.c", '"predict/a.h"', None),
    ("predict/example/a.c", '"predict/a.h"', None),
    ("pump/base/a.c", '"common/proto/a.h"', None),
    ("common/base/a.c", "<net/if.h>", None),
    ("client-proxy/fuse/a.h", '"client-proxy/mount/a.h"', "fuse may not use mount"),
    ("client-proxy/settings/a.c", '"client-proxy/control/a.h"', "settings may not use control"),
    ("common/tunnel/a.c", '"common/proto/a.h"', "tunnel may not use proto"),
    ("pump/base/a.c", "<pump/cli/a.h>", "base may not use cli"),
    ("pump/base/a.c", '"pump/base/../cli/a.h"', "base may not use cli"),
    ("pump/cli/a.c", '"predict/a.h"', "pump may not use predict"),
    ("surrogate/main.c", '"pump/base/a.h"', "surrogate may not use pump"),
    ("common/base/a.c", '"surrogate/config/a.h"', "common may not use surrogate"),
    ("pump/cli/a.c", '"pump/misc/a.h"', "its folder is not in ORDER"),
    ("pump/base/a.c", '"../cli/a.h"', "its folder is not in ORDER"),
])
def test_includes_follow_the_order_of_folders(tmp_path, source, header, fault):
    expected = [f"{source}:2: includes {header[1:-1]}, but {fault}"] if fault else []
    assert faults_in(tmp_path, {source: f"\n#include {header}\n"}) == expected


@pytest.mark.parametrize("source", ["pump/misc/a.c", "pump/a.c"])
def test_a_file_outside_the_known_folders_is_refused(tmp_path, source):
    assert faults_in(tmp_path, {source: ""}) == [f"{source}:1: its folder is not in ORDER"]


def test_a_struct_tag_is_defined_once(tmp_path):
    assert faults_in(tmp_path, {
        "pump/base/a.c": "struct job {\n\tint a;\n};\n",
        "pump/base/b.c": 'struct job;\n/* struct job { */\nchar *text = "struct job {";\nstruct job b = {0};',
        "tests/unit/a.c": "struct job {\n\tint c;\n};\n",
    }) == []
    assert faults_in(tmp_path, {"common/base/a.h": "/*\n */\nstruct job\n{\n\tint d;\n};\n"}) == [
        "common/base/a.h:3: struct job is also defined at pump/base/a.c:1"]


def test_compile_commands_lists_every_source_with_a_command_that_works(tmp_path):
    tree = tmp_path / "a tree"
    for folder in ("common", "mk", "surrogate"):
        shutil.copytree(ROOT / folder, tree / folder)
    shutil.copy(ROOT / "Makefile", tree)
    subprocess.run(["make", "-s", "-C", tree, "compile_commands.json"], check=True)
    entries = {entry["file"]: entry for entry in json.loads((tree / "compile_commands.json").read_text())}
    assert set(entries) == {str(path.relative_to(tree)) for path in tree.rglob("*.c")}
    # This file uses STAGEFS_VERSION, whose quotes must survive.
    entry = entries["surrogate/http/pages.c"]
    subprocess.run([*shlex.split(entry["command"]), "-fsyntax-only"], cwd=entry["directory"], check=True)
