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
    """Time that moves only when a guard waits or the test calls `advance`."""

    def __init__(self, start: float = 0.0) -> None:
        self.waits: list[float] = []
        self._advanced = start
        self._epoch = _clock.wall()

    def advance(self, seconds: float) -> None:
        self._advanced += seconds

    def now(self) -> float:
        return self._advanced

    def wall(self) -> float:
        return self._epoch + self._advanced

    def sleep(self, seconds: float) -> None:
        self.waits.append(seconds)
        self.advance(seconds)

    async def async_sleep(self, seconds: float) -> None:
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
    """Give guards this clock. Watchdogs and timeouts stay on real time."""
    if not isinstance(clock, Clock):
        raise TypeError("use_clock() takes a Clock, such as FakeClock()")
    installed: Clock = clock
    with _pushed(_clock.clocks, installed):
        yield clock


@contextmanager
def skip_waits() -> Iterator[list[float]]:
    """Skip the guards' waits, leaving every check on. Gives the list of skipped seconds."""
    with use_clock(_SkippingClock(_clock.clocks[-1])) as clock:
        yield clock.waits


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Make the guards' randomness, such as jitter, repeatable."""
    with _pushed(_clock.generators, random.Random(seed)):
        yield


@contextmanager
def capture_events() -> Iterator[list[Event]]:
    """Gives a list that collects every guard's events."""
    events: list[Event] = []
    with subscribe(events.append):
        yield events
