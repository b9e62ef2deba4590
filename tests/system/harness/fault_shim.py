"""Starts a program under fault_shim.c, to fail its Nth write or sync, or to see their order."""
import mmap
import signal
import struct

import pytest

from .process import programs_folder

MESSAGES = {13: "CHANGE", 15: "DURABLE", 16: "FORGET"}
PLAN = struct.Struct("iii")
LANES, LAST_PIECE = 4, 0x10


class FaultShim:
    """Preloads the shim into `process`, which must not have been started yet."""

    def __init__(self, world, process, trace=False, slow_reads=False):
        library = programs_folder() / "fault_shim.so"
        if not library.exists():
            pytest.skip(f"there is no {library}: `make system` builds it, but not beside a sanitizer")
        plan, self.trace = process.machine.home / "plan", process.machine.home / "trace"
        with open(plan, "w+b") as file:
            file.truncate(PLAN.size)
            self.plan = world.cleanups.enter_context(mmap.mmap(file.fileno(), PLAN.size))
        process.argv[:0] = ["env", f"LD_PRELOAD={library}", f"SHIM_ROOT={world.dir}/", f"SHIM_PLAN={plan}",
                            *(["SHIM_SLOW_READS=1"] if slow_reads else []),
                            *([f"SHIM_TRACE={self.trace}"] if trace else [])]

    def fail(self, number, error, spare_databases=False):
        self.plan[:] = PLAN.pack(number, error, spare_databases)

    def kill_at(self, number, spare_databases=False):
        self.fail(number, -signal.SIGKILL, spare_databases)

    def disarm(self):
        """Returns whether the fault has struck."""
        countdown, *_ = PLAN.unpack(self.plan)
        self.fail(0, 0)
        return countdown <= 0

    def events(self):
        """Such as "write export/file", "sync export", "synced export" and "send DURABLE"; in order."""
        events, stream, midway = [], None, set()
        for line in self.trace.read_text().split("\n")[:-1]:
            if not line.startswith("send "):
                events.append(line)
                continue
            data = bytes.fromhex(line[5:])
            stream = data[8:] if data.startswith(b"stagefs") else stream + data
            while len(stream) >= (end := 4 + int.from_bytes(stream[1:4], "big")):
                lane = stream[0] & ~LAST_PIECE
                if lane < LANES and lane not in midway:
                    events.append(f"send {MESSAGES.get(stream[5], stream[5])}")
                (midway.discard if stream[0] & LAST_PIECE else midway.add)(lane)
                stream = stream[end:]
        return events
