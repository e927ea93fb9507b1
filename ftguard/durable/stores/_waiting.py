"""One allowance of time for all the waits of a store operation."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

from ftguard._core import blocking
from ftguard.errors import StoreError

# Since when (by time.monotonic) the caller has queued for a lock in front of the store.
queued_since: ContextVar[float | None] = ContextVar("ftguard.queued_since", default=None)

_FIRST_PAUSE = 0.0002
_WAIT = 0.05
_QUEUE_WAIT = 0.25  # hundreds of threads that woke more often would slow the one at work


class Unavailable(StoreError):
    """The store did not answer in time. A write may or may not have been committed."""


class OutOfTime(Exception):
    """The allowance is spent. The store turns this into `Unavailable`, and names the cause."""


class Patience:
    """Starts at the first wait. Its methods also raise once the caller wants to leave."""

    __slots__ = ("_deadline", "_pause", "_slices", "_spent", "_timeout", "has_waited")

    def __init__(self, timeout: float, spent: float = 0.0) -> None:
        self.has_waited = False  # for the database, rather than in the queue for a turn
        self._timeout = timeout
        self._spent = spent
        self._deadline = 0.0
        self._slices: Iterator[float] | None = None
        self._pause = _FIRST_PAUSE

    def next_wait(self) -> float:
        """How many seconds to wait for the database before asking again."""
        self.has_waited = True
        return min(self._time_left(), _WAIT)

    def next_wait_in_queue(self, moved_at: float) -> float:
        """Time before `moved_at` does not count: it went to the work of callers further ahead."""
        return min(self._time_left(moved_at), _QUEUE_WAIT)

    def _time_left(self, moved_at: float = -math.inf) -> float:
        now = time.monotonic()
        is_first = self._slices is None
        if self._slices is None:
            self._slices = blocking.slices(None)
            self._deadline = now + self._timeout - self._spent
        self._deadline = max(self._deadline, moved_at + self._timeout)
        next(self._slices)
        if now >= self._deadline and not is_first:
            raise OutOfTime
        return max(0.0, self._deadline - now)

    def pause(self, longest: float) -> None:
        """Sleep between two tries, a little longer each time."""
        time.sleep(min(self.next_wait(), self._pause))
        self._pause = min(2 * self._pause, longest)
