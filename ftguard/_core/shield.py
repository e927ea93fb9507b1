"""The watchdog's interrupt, and the sections that it must not enter."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from typing import Any, Protocol


class Owner(Protocol):
    def postpone(self) -> None:
        """Give the code time to unwind before it is interrupted again."""


class Shield:
    """One thread's protection. While `depth` is above zero, no interrupt is sent to it."""

    __slots__ = ("deferred", "depth", "stopping", "target")

    def __init__(self) -> None:
        self.depth = 0
        self.deferred: Callable[[], None] | None = None  # raises the interrupt that had to wait
        self.stopping: Callable[[], None] | None = None  # likewise, a supervisor's SIGTERM
        self.target: Owner | None = None  # the deadline for which the latest interrupt was sent

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *exc_info: object) -> None:
        try:
            if self.depth == 1 and (self.stopping or self.deferred):
                self._deliver()
        finally:
            self.depth -= 1

    def _deliver(self) -> None:
        stop, self.stopping = self.stopping, None
        if stop is not None:
            stop()
        # An interrupt must not replace a Ctrl-C or a cancellation that is on its way out.
        if isinstance(sys.exception(), Exception | None):
            interrupt, self.deferred = self.deferred, None
            if interrupt is not None:
                interrupt()


class Interrupt(BaseException):
    """Unwinds code whose deadline has passed; its watchdog turns it into WatchdogTimeout."""

    def __init__(self, *args: object) -> None:
        super().__init__("a watchdog's deadline has passed; let this exception go on")
        self.owner = _local.shield.target  # another thread can send only the class
        if self.owner is not None:
            self.owner.postpone()

    def __reduce__(self) -> tuple[Any, ...]:  # it travels as the cause of a WatchdogTimeout
        return Interrupt.__new__, (Interrupt, *self.args), {"owner": None}


class _Local(threading.local):
    def __init__(self) -> None:
        self.shield = Shield()


_local = _Local()


def shielded() -> Shield:
    """`with shielded():` holds interrupts back until the block ends. Never await inside it."""
    return _local.shield
