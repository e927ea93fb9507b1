"""What guards report: one `Event` for each fault, to listeners and to the `ftguard` logger."""

from __future__ import annotations

import logging
import os
import threading
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from itertools import zip_longest
from typing import Any, Literal, Self

__all__ = ["Event", "EventKind", "Stats", "Subscription", "subscribe"]

EventKind = Literal[
    "fallback",  # an alternate failed, and the next one takes over
    "retry",  # an attempt failed, and the same code runs again
    "dissent",  # a version was outvoted, or lost its vote
    "disagreement",  # two runs of the same code differ
    "locked_out",
    "reinstated",
    "timeout",
    "restart",
    "repaired",  # redundant data was damaged, and is whole again
    "unreasonable",
    "sequence_error",
    "recovery",  # a computation block took one of its recovery cases
    "overrun",
    "resumed",  # work goes on from what a store holds
    "damaged",  # a stored record failed its checksum
    "duplicate",  # a repeated call got the recorded result
    "in_doubt",
    "gave_up",  # the guard could not mask the fault, and raises
]

_ROUTINE = frozenset({"reinstated", "resumed", "duplicate"})
_log = logging.getLogger("ftguard")


@dataclass(frozen=True, slots=True)
class Event:
    """One thing that a guard did. It never holds an argument, a result or an error's message.

    Attributes:
        kind: What happened, such as `"retry"` or `"fallback"`.
        guard: The guard's name.
        technique: The guard's type, such as `"recovery_block"`.
        time: When it happened, in seconds since the epoch.
        version: The name of the function that it concerns, where a guard has several.
        attempt: The number of the attempt that it concerns, counted from 1.
        error: The name of the exception's class, if there was one.
        detail: Further facts, such as the coming wait.
    """

    kind: EventKind
    guard: str
    technique: str
    time: float
    version: str | None = None
    attempt: int | None = None
    error: str | None = None
    detail: Mapping[str, str | float | None] = field(default_factory=dict)
    _error_type: str | None = field(default=None, repr=False, compare=False)  # with its module

    def __setstate__(self, state: list[Any]) -> None:
        for each, value in zip_longest(fields(self), state):  # 0.1.0 had one field fewer
            object.__setattr__(self, each.name, value)

    def __str__(self) -> str:
        facts = {"version": self.version, "attempt": self.attempt, "error": self.error}
        shown = [f"{k}={v}" for k, v in {**facts, **self.detail}.items() if v is not None]
        summary = f"{self.guard} [{self.technique}]: {self.kind}"
        return f"{summary} ({', '.join(shown)})" if shown else summary


@dataclass(frozen=True, slots=True)
class Stats:
    """What a guard has done in this process; `stats()` gives it.

    Attributes:
        calls: How often the guard was called.
        events: How many events of each kind it has emitted.
    """

    calls: int
    events: Counter[str]


class Subscription:
    """What `subscribe()` returns. Call it, or leave its `with` block, to unsubscribe.

    Args:
        listener: The function that gets the events.
    """

    def __init__(self, listener: Callable[[Event], object]) -> None:
        self._listener = listener

    def __call__(self) -> None:
        _subscriptions.pop(self, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self()


# Changed and copied in single operations, so there is no lock for a fork to catch held.
_subscriptions: dict[Subscription, None] = {}
_notifying: set[int] = set()  # threads, or greenlets once gevent has patched `get_ident`

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_notifying.clear)


def subscribe(listener: Callable[[Event], object]) -> Subscription:
    """Call `listener` with every guard's events.

    Args:
        listener: A plain function of one `Event`. It runs in the guard's thread, so keep it short.
            If it raises, that is logged and breaks nothing.

    Returns:
        The subscription, which lasts until it is called or its `with` block ends.

    Raises:
        TypeError: `listener` is not a plain function.

    Example:
        ```python
        with subscribe(print):
            fetch()
        ```
    """
    from inspect import iscoroutinefunction

    if not callable(listener) or iscoroutinefunction(listener):
        raise TypeError("subscribe() takes a plain function of one event, such as events.append")
    subscription = Subscription(listener)
    _subscriptions[subscription] = None
    return subscription


def _publish(event: Event) -> None:
    level = logging.INFO if event.kind in _ROUTINE else logging.WARNING
    with suppress(Exception):  # a broken log handler must not stop a recovery
        _log.log(level, "%s", event, extra={"ftguard_event": event})
    _notify(event)


def _notify(event: Event) -> None:
    # A listener that is itself guarded would otherwise hear of its own faults without end.
    here = threading.get_ident()
    if here in _notifying:
        return
    try:
        _notifying.add(here)
        for subscription in tuple(_subscriptions):
            try:
                subscription._listener(event)
            except Exception as error:
                name = getattr(subscription._listener, "__qualname__", "of events")
                # No traceback: it would show the masked exception, which can hold arguments.
                with suppress(Exception):
                    _log.error("the listener %s raised %s", name, type(error).__name__)
    finally:
        _notifying.discard(here)
