"""Asks a mount for its status over its control socket. Tests poll, and a process for each poll is slow."""
import json
import os
import socket
import struct
from pathlib import Path
from typing import Any

from .waiting import PATIENCE

VERSION, REPLY_PRINT = 1, 1


def sized(data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + data


def status_request() -> bytes:
    no_options_operands_or_input = bytes(12)
    return sized(struct.pack(">I", VERSION) + sized(b"status\0") + no_options_operands_or_input)


def ask_status(state: Path) -> dict[str, Any]:
    """Raises OSError if no mount answers."""
    folder = os.open(state, os.O_PATH)
    with socket.socket(socket.AF_UNIX) as control:
        control.settimeout(PATIENCE)
        try:
            control.connect(f"/proc/self/fd/{folder}/control")
        finally:
            os.close(folder)
        control.sendall(status_request())
        with control.makefile("rb") as replies:
            while size := replies.read(4):
                reply = replies.read(int.from_bytes(size, "big"))
                if reply[0] == REPLY_PRINT:
                    return json.loads(reply[5:-1])
    raise ConnectionResetError("the mount gave no status")
