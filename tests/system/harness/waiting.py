"""Waiting on a condition. The deadlines are generous: they catch hangs, and do not measure speed."""
import time
from typing import Callable, TypeVar

PATIENCE = 30.0
T = TypeVar("T")


def wait_for(what: str, holds: Callable[[], T], seconds: float = PATIENCE) -> T:
    """Returns the first true result of `holds`."""
    __tracebackhide__ = True
    deadline, pause = time.monotonic() + seconds, 0.003
    while not (result := holds()):
        if time.monotonic() > deadline:
            raise AssertionError(f"not within {seconds:g} s: {what}")
        time.sleep(pause)
        pause = min(pause * 1.4, 0.1)
    return result
