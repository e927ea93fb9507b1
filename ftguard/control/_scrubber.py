"""`Scrubber`: repairs idle data before a second upset can join the first."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol, Self

from ftguard._core import clock, options
from ftguard._core.objects import Resource
from ftguard.control._critical import Critical
from ftguard.control._ecc import EccBuffer
from ftguard.errors import CorruptState


class Scrubbable(Protocol):
    def scrub(self) -> int: ...


def checked_items(option: str, items: Any) -> tuple[Scrubbable, ...]:
    alone = isinstance(items, EccBuffer) or not isinstance(items, Iterable)
    found: tuple[Any, ...] = (items,) if alone else tuple(items)
    for item in found:
        if not isinstance(item, Critical | EccBuffer):
            raise TypeError(
                f"{option} takes Criticals and EccBuffers; got a {type(item).__name__}. "
                "For a class attribute, give Pid.gain.of(pid)."
            )
    return found


def scrub_all(items: Iterable[Scrubbable]) -> int:
    """Scrub every item, and only then raise for the first that is lost."""
    repaired, lost = 0, []
    for item in items:
        try:
            repaired += item.scrub()
        except CorruptState as error:
            lost.append(error)
    if lost:
        raise lost[0]
    return repaired


class Scrubber(Resource):
    """Scrubs `items` every so often: in a thread inside `with`, or whenever `poll` finds it due.

    In the thread, which keeps real time, a lost item is an event, and whoever reads it gets the
    error.

    Args:
        *items: The `Critical`s and `EccBuffer`s.
        every: The time between scrubs, in seconds or as a `timedelta`.

    Raises:
        TypeError: There are no items, or one is of another type.
    """

    def __init__(self, *items: Critical[Any] | EccBuffer, every: options.Duration) -> None:
        if not items:
            raise TypeError("name what to scrub, as in Scrubber(gain, table, every=60)")
        self._items = checked_items("Scrubber", items)
        self._every = options.seconds("every", every)
        self._last: float | None = None
        self._running: tuple[threading.Thread, threading.Event] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Scrubber, every=self._every), self._items

    def poll(self) -> int:
        """Scrub if it is time to.

        Returns:
            The number of repairs.

        Raises:
            CorruptState: An item is lost. The others have been scrubbed.
        """
        now = clock.now()
        if self._last is not None and 0 <= now - self._last < self._every:
            return 0
        try:
            return scrub_all(self._items)
        except CorruptState:
            now = self._last  # type: ignore[assignment]  # still due, so that asking again raises again
            raise
        finally:
            self._last = now

    def __enter__(self) -> Self:
        if self._running is not None:
            raise RuntimeError("this Scrubber is running already; one `with` block is enough")
        stop = threading.Event()
        thread = threading.Thread(
            target=self._scrub_until, args=(stop,), name="ftguard scrubber", daemon=True
        )
        thread.start()
        self._running = thread, stop
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._running is not None:
            (thread, stop), self._running = self._running, None
            stop.set()
            thread.join()

    def _scrub_until(self, stop: threading.Event) -> None:
        while not stop.wait(self._every):
            with suppress(CorruptState):  # it was reported, and whoever reads the item gets it
                scrub_all(self._items)
