"""What a running program has used, from /proc. CPU time and memory do not depend on the machine's load."""
import os
from pathlib import Path

from harness import Process


def cpu_seconds(process: Process) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(") ")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory(process: Process, field: str) -> float:
    """In MiB. `field` is one of /proc/PID/status, such as VmHWM."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(field + ":"))


def descriptors(process: Process) -> int:
    return len(os.listdir(f"/proc/{process.pid}/fd"))
