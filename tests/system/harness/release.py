"""The programs of the first release, which `make release-programs` builds."""
import os
from pathlib import Path
from typing import TypeVar

import pytest

from .process import PROGRAMS, Process

P = TypeVar("P", bound=Process)


def release_folder() -> Path:
    folder = Path(os.environ.get("STAGEFS_RELEASE_BIN") or Path(__file__).parents[3] / "build/release")
    if not all((folder / name).exists() for name in PROGRAMS):
        pytest.skip(f"the release is not in {folder}: `make release-programs` needs a clone with its commit")
    return folder.resolve()


def from_release(process: P) -> P:
    """Makes `process` and its commands use the first release's program, from its next start."""
    process.machine.programs = release_folder()
    return process


def upgrade(process: Process) -> None:
    """Makes `process` and its commands use the program under test, from its next start."""
    process.machine.programs = None
