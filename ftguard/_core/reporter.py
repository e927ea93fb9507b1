"""A guard's events and counts."""

from __future__ import annotations

from collections import Counter
from typing import Any

from ftguard._core import clock
from ftguard.events import Event, EventKind, Stats, _publish


class Reporter:
    """Whatever keeps one as `_reporter` works with `stats()`."""

    __slots__ = ("__weakref__", "_events", "calls", "name", "technique")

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
        self.count(kind)
        cause = None if error is None else type(error).__name__
        qualified = None if error is None else _qualified(type(error))
        facts = self.name, self.technique, clock.wall(), version, attempt, cause, detail, qualified
        _publish(Event(kind, *facts))

    def count(self, kind: EventKind) -> None:
        self._events.setdefault(kind, 0)
        self._events[kind] += 1

    def stats(self) -> Stats:
        return Stats(self.calls, Counter(self._events))


def _qualified(kind: type) -> str:
    module = kind.__module__
    return kind.__qualname__ if module == "builtins" else f"{module}.{kind.__qualname__}"
