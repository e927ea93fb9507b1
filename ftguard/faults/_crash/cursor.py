"""Memory in which a job shows the tracer which of the user's lines each thread is at."""

from __future__ import annotations

import mmap
import os
import tempfile
from enum import IntEnum

from ftguard.faults._crash.places import Place
from ftguard.faults._injection.spared import spared

_SLOTS = 1024
_SLOT_SIZE = 2048
_LATEST = _SLOTS  # the slot of the line that any thread reached last
_COUNTERS = (_SLOTS + 1) * _SLOT_SIZE

UNSCOPED = Place("", 0, "outside modules=")
IMPORTING = Place("", 0, "importing")


class Stage(IntEnum):
    STARTING = 0
    TRACED = 1  # set by the tracer; the job sets the others
    REFUSED = 2  # likewise
    RUNNING = 3
    DYING = 4  # the job's next watched call is its last
    OVER = 5


def _unnamed_file() -> int:
    # Not os.memfd_create, which conda's builds of Python lack.
    descriptor, path = tempfile.mkstemp(prefix="ftguard-")
    os.unlink(path)
    return descriptor


class Cursor:
    """The tracer makes one for each run, and the job opens it by its `path`."""

    def __init__(self, path: str | None = None) -> None:
        self._fd = _unnamed_file() if path is None else os.open(path, os.O_RDWR)
        self.path = path or f"/proc/{os.getpid()}/fd/{self._fd}"
        os.ftruncate(self._fd, _COUNTERS + 16)
        self._memory = mmap.mmap(self._fd, 0)
        self._counters = memoryview(self._memory)[_COUNTERS:].cast("q")

    def close(self) -> None:
        self._counters.release()
        self._memory.close()
        spared(os.close, self._fd)

    @property
    def stage(self) -> int:
        return self._counters[0]

    @stage.setter
    def stage(self, stage: int) -> None:
        self._counters[0] = stage

    @property
    def lines(self) -> int:
        """How many lines that are points the job has reached."""
        return self._counters[1]

    @lines.setter
    def lines(self, count: int) -> None:
        self._counters[1] = count

    def show(self, thread: int, place: Place | None, *, latest: bool = False) -> None:
        text = b"\0"
        if place is not None:
            fields = f"{thread}\0{place.line}\0{place.function}\0{place.file}\0"
            text = fields.encode(errors="surrogatepass")[:_SLOT_SIZE]
        for slot in (thread % _SLOTS, _LATEST) if latest else (thread % _SLOTS,):
            self._memory[slot * _SLOT_SIZE : slot * _SLOT_SIZE + len(text)] = text

    def place_of(self, thread: int) -> Place | None:
        owner, place = self._read(thread % _SLOTS)
        return place if owner == thread else None

    def latest(self) -> Place:
        # A running thread may be writing this slot: two equal readings are not torn.
        reading = self._read(_LATEST)
        while (again := self._read(_LATEST)) != reading:
            reading = again
        return reading[1] or Place("<unknown>", 0, "<unknown>")

    def _read(self, slot: int) -> tuple[int, Place | None]:
        text = self._memory[slot * _SLOT_SIZE : (slot + 1) * _SLOT_SIZE]
        try:
            thread, line, *names, _ = text.split(b"\0", 4)
            function, file = (name.decode(errors="surrogatepass") for name in names)
            return int(thread), Place(file, int(line), function)
        except ValueError:
            return 0, None
