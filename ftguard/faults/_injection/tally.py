"""A fault's counts, which are one and the same in every process that carries the fault."""

from __future__ import annotations

import os
import struct
import tempfile
import threading
from contextlib import suppress

CALLS, FIRED, ITEMS = 0, 1, 2
_COUNTS = struct.Struct("3q")


class Tally:
    """In memory until another process needs it; from then on in a file, which outlives a kill.

    The owner deletes the file to tell the others that the fault is over.
    """

    def __init__(self, path: str | None = None) -> None:
        self._lock = threading.RLock()
        self._counts = [0, 0, 0]
        self._path = path
        self._owner = None if path else os.getpid()
        self._closed = False

    @property
    def is_over(self) -> bool:
        return self._closed or (self._path is not None and not os.path.exists(self._path))

    def add(self, which: int, amount: int = 1) -> int:
        """The new count."""
        with self._lock:
            if self._closed:
                return self._counts[which]
            if self._path is None:
                self._counts[which] += amount
            else:
                with suppress(FileNotFoundError):
                    self._add_in_file(self._path, which, amount)
            return self._counts[which]

    def _add_in_file(self, path: str, which: int, amount: int) -> None:
        import fcntl

        # Opened each time: a daemon closes the descriptors that it inherits.
        file = os.open(path, os.O_RDWR)
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
            self._counts = list(_COUNTS.unpack(os.pread(file, _COUNTS.size, 0)))
            self._counts[which] += amount
            os.pwrite(file, _COUNTS.pack(*self._counts), 0)
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # a fork in another thread would hold on to it
            os.close(file)

    def share(self) -> str | None:
        """The path by which another process joins in, unless the fault is over."""
        with self._lock:
            if self._path is None and not self._closed:
                file, path = tempfile.mkstemp(prefix="ftguard-fault-")
                try:
                    os.write(file, _COUNTS.pack(*self._counts))
                finally:
                    os.close(file)
                self._path = path
            return None if self._closed else self._path

    def close(self) -> None:
        with self._lock:
            self.add(CALLS, 0)
            self._closed = True
            if self._path is not None and self._owner == os.getpid():
                with suppress(FileNotFoundError):
                    os.unlink(self._path)

    def after_fork(self) -> None:
        self._lock = threading.RLock()
