"""A guard's voice: its events and its counts."""

from __future__ import annotations

from collections import Counter
from typing import Any

from ftguard._core import clock
from ftguard.events import Event, EventKind, Stats, _publish


class Reporter:
    """Whatever keeps one as `_reporter` works with `stats()`."""

    __slots__ = ("_events", "calls", "name", "technique")

    def __init__(self, name: str, technique: str) -> None:
        self.name = name
        self.technique = technique
        self.calls = 0
        self._events: dict[str, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Reporter, (self.name, self.technique)

    def emit(
        self,
        kind: EventKind,
        /,
        *,
        version: str | None = None,
        attempt: int | None = None,
        error: BaseException | None = None,
        **detail: str | float | None,
    ) -> None:
        """Report one event. Only the error's type goes out: its message may hold arguments."""
        self._events.setdefault(kind, 0)
        self._events[kind] += 1
        cause = None if error is None else type(error).__name__
        _publish(
            Event(kind, self.name, self.technique, clock.wall(), version, attempt, cause, detail)
        )

    def stats(self) -> Stats:
        return Stats(self.calls, Counter(self._events))
