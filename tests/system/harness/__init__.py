"""Real pumps, surrogates and mounts on loopback. Start with World; conftest.py has the fixtures."""
from .process import Process, Result, programs_folder
from .programs import Mount, Pump, Surrogate, is_mounted
from .proxy import Proxy
from .trees import (CHUNK, KIB, MIB, assert_same_tree, await_same_tree, content, disk_use, files_under, fill,
                    noise, snapshot)
from .waiting import wait_for
from .world import World

__all__ = ["CHUNK", "KIB", "MIB", "Mount", "Process", "Proxy", "Pump", "Result", "Surrogate", "World",
           "assert_same_tree", "await_same_tree", "content", "disk_use", "files_under", "fill", "is_mounted",
           "noise", "programs_folder", "snapshot", "wait_for"]
