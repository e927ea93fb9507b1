"""The messages on a worker's private pipe."""

from __future__ import annotations

import signal
import struct
import time
from typing import NamedTuple

CALL, STARTED, RETURNED, RAISED, UNLOADABLE, LOG, EVENT, BEAT, DATA = range(9)
ENDINGS = (RETURNED, RAISED, UNLOADABLE)

# Makes a worker write out its stack and die, even while C code holds the GIL.
DUMP_SIGNAL: int = (
    signal.SIGRTMAX - 1 if hasattr(signal, "SIGRTMAX") else getattr(signal, "SIGUSR2", 0)
)

BEAT_GAP = 0.01  # seconds after a heartbeat in which further ones are not sent

_HEADER = struct.Struct("=BdQ")


class Message(NamedTuple):
    kind: int
    sent_at: float  # the monotonic clock is the same in every process
    payload: bytes


def frame(kind: int, payload: bytes = b"") -> memoryview:
    return memoryview(_HEADER.pack(kind, time.monotonic(), len(payload)) + payload)


class Inbox:
    """Cuts a stream of bytes into messages."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def feed(self, data: bytes) -> None:
        self._bytes += data

    def arriving(self) -> int | None:
        """The kind of the message that has begun to arrive."""
        return self._bytes[0] if self._bytes else None

    def take(self) -> Message | None:
        if len(self._bytes) < _HEADER.size:
            return None
        kind, sent_at, size = _HEADER.unpack_from(self._bytes)
        end = _HEADER.size + size
        if len(self._bytes) < end:
            return None
        payload = bytes(memoryview(self._bytes)[_HEADER.size : end])
        del self._bytes[:end]
        return Message(kind, sent_at, payload)
