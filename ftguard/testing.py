"""Switches for tests of guarded code. Each is a context manager that covers all threads."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from ftguard._core import clock as _clock
from ftguard._core.clock import Clock
from ftguard.events import Event, subscribe

__all__ = ["Clock", "FakeClock", "capture_events", "seeded", "skip_waits", "use_clock"]

_T = TypeVar("_T")
_C = TypeVar("_C", bound=Clock)


class FakeClock(Clock):
    """Time that moves only when a guard waits or the test calls `advance`.

    Args:
        start: What `now()` gives at first.

    Attributes:
        waits: The seconds of each wait so far.

    Example:
        ```python
        with use_clock(FakeClock()) as clock:
            breaker.open()
            clock.advance(30)
            assert breaker.state == "half-open"
        ```
    """

    def __init__(self, start: float = 0.0) -> None:
        self.waits: list[float] = []
        self._advanced = start
        self._epoch = _clock.wall()

    def advance(self, seconds: float) -> None:
        """Move the time on.

        Args:
            seconds: By how much.
        """
        self._advanced += seconds

    def now(self) -> float:
        """`start`, plus all the time that has been waited or advanced."""
        return self._advanced

    def wall(self) -> float:
        """The time at which this clock was made, plus `now()`."""
        return self._epoch + self._advanced

    def sleep(self, seconds: float) -> None:
        """Note the wait and move the time on, without waiting.

        Args:
            seconds: The length of the wait.
        """
        self.waits.append(seconds)
        self.advance(seconds)

    async def async_sleep(self, seconds: float) -> None:
        """As `sleep`, and let other tasks run.

        Args:
            seconds: The length of the wait.
        """
        self.sleep(seconds)
        await super().async_sleep(0)


class _SkippingClock(FakeClock):
    """Another clock, plus the waits skipped so far, so that time budgets still run out."""

    def __init__(self, base: Clock) -> None:
        super().__init__()
        self._base = base

    def now(self) -> float:
        return self._base.now() + self._advanced

    def wall(self) -> float:
        return self._base.wall() + self._advanced


@contextmanager
def _pushed(stack: list[_T], item: _T) -> Iterator[None]:
    stack.append(item)
    try:
        yield
    finally:
        stack.remove(item)


@contextmanager
def use_clock(clock: _C) -> Iterator[_C]:
    """Give guards another clock inside a `with` block. Watchdogs and timeouts stay on real time.

    Args:
        clock: The clock, such as `FakeClock()`.

    Yields:
        That clock.

    Raises:
        TypeError: `clock` is not a `Clock`.
    """
    if not isinstance(clock, Clock):
        raise TypeError("use_clock() takes a Clock, such as FakeClock()")
    installed: Clock = clock
    with _pushed(_clock.clocks, installed):
        yield clock


@contextmanager
def skip_waits() -> Iterator[list[float]]:
    """Skip the guards' waits inside a `with` block, and leave every check on.

    Skipped time still counts against budgets such as `within`.

    Yields:
        A list that collects the seconds of each skipped wait.
    """
    with use_clock(_SkippingClock(_clock.clocks[-1])) as clock:
        yield clock.waits


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Make the guards' randomness, such as jitter, repeatable inside a `with` block.

    Args:
        seed: The same seed gives the same draws.
    """
    with _pushed(_clock.generators, random.Random(seed)):
        yield


@contextmanager
def capture_events() -> Iterator[list[Event]]:
    """Collect every guard's events inside a `with` block.

    Yields:
        The list that they are added to.
    """
    events: list[Event] = []
    with subscribe(events.append):
        yield events
