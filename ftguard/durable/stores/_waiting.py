"""One allowance of time for all the waits of a store operation."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextvars import ContextVar

from ftguard._core import blocking
from ftguard.errors import StoreError

# Since when (by time.monotonic) the caller has queued for a lock in front of the store.
queued_since: ContextVar[float | None] = ContextVar("ftguard.queued_since", default=None)

_FIRST_PAUSE = 0.0002


class Unavailable(StoreError):
    """The store did not answer in time. A write may or may not have been committed."""


class OutOfTime(Exception):
    """The allowance is spent. The store turns this into `Unavailable`, and names the cause."""


class Patience:
    """Starts at the first wait. Its methods also raise once the caller wants to leave."""

    __slots__ = ("_pause", "_slices", "_timeout")

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._slices: Iterator[float] | None = None
        self._pause = _FIRST_PAUSE

    def next_wait(self) -> float:
        """How many seconds to wait before asking again."""
        if self._slices is None:
            self._slices = blocking.slices(self._timeout)
        if (seconds := next(self._slices, None)) is None:
            raise OutOfTime
        return seconds

    def pause(self, longest: float) -> None:
        """Sleep between two tries, a little longer each time."""
        time.sleep(min(self.next_wait(), self._pause))
        self._pause = min(2 * self._pause, longest)
