"""The messages on a worker's private pipe."""

from __future__ import annotations

import signal
import struct
import time
from collections import deque

CALL, STARTED, RETURNED, RAISED, UNLOADABLE, LOG, EVENT, BEAT, DATA = range(9)
ENDINGS = (RETURNED, RAISED, UNLOADABLE)

# Makes a worker write out its stack and die, even while C code holds the GIL.
DUMP_SIGNAL: int = (
    signal.SIGRTMAX - 1 if hasattr(signal, "SIGRTMAX") else getattr(signal, "SIGUSR2", 0)
)

BEAT_GAP = 0.01  # seconds after a heartbeat in which further ones are not sent

_HEADER = struct.Struct("=BdQ")


# Its kind, when it was sent (the monotonic clock is the same in every process), and its payload.
Message = tuple[int, float, bytes]


def frame(kind: int, payload: bytes = b"") -> bytes:
    return _HEADER.pack(kind, time.monotonic(), len(payload)) + payload


class Inbox:
    """Cuts a stream of bytes into `messages`."""

    def __init__(self) -> None:
        self.messages: deque[Message] = deque()
        self._parts: list[bytes] = []
        self._missing = 0

    def feed(self, data: bytes) -> None:
        if self._parts:
            self._parts.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return
            data, self._parts = b"".join(self._parts), []
        start, size = 0, len(data)
        while start < size:
            end = body = start + _HEADER.size
            if body <= size:
                kind, sent_at, length = _HEADER.unpack_from(data, start)
                end += length
            if end > size:
                self._parts, self._missing = [data[start:]], end - size
                return
            self.messages.append((kind, sent_at, data[body:end]))
            start = end

    def arriving(self) -> int | None:
        """The kind of the message that has begun to arrive."""
        return self._parts[0][0] if self._parts else None
