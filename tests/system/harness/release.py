"""The programs of the first release, which `make release-programs` builds."""
import os
from pathlib import Path
from typing import TypeVar

from .process import PROGRAMS, Process

P = TypeVar("P", bound=Process)


def built_release() -> Path | None:
    folder = Path(os.environ.get("STAGEFS_RELEASE_BIN") or Path(__file__).parents[3] / "build/release")
    return folder.resolve() if all((folder / name).exists() for name in PROGRAMS) else None


def release_folder() -> Path:
    import pytest  # here, as the benchmark runs without it
    return built_release() or pytest.skip("`make release-programs` needs a clone with that commit")


def from_release(process: P) -> P:
    """Makes `process` and its commands use the first release's program, from its next start."""
    process.machine.programs = release_folder()
    return process


def upgrade(process: Process) -> None:
    """Makes `process` and its commands use the program under test, from its next start."""
    process.machine.programs = None
